"""The fingers of PAHMT's examples: everyday postures, pinches, random curls, or recorded ones."""

import numpy as np
from numpy.random import Generator

from stgae_jax.datasets import postures
from stgae_jax.datasets.fingers import FPS, draw_fingers
from stgae_jax.datasets.generator import generate_angles, random_shape
from stgae_jax.datasets.signals import log_uniform
from stgae_jax.kinematics.anatomy import HIGH, LOW, Shape, standard_size
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.kinematics.hand import Hand

# The kinds of generated motion. Random curls keep any possible pose from being ruled out.
_CURL_SHARE = 0.35
_PINCH_SHARE = 0.25  # the rest goes from one everyday posture to the next
_TRACKED_SHAPE_SHARE = 0.7  # of the hands have their joints about where MediaPipe puts them
_PACE_SECONDS = (0.2, 1.2)  # that a move takes

_PINCHED_CHANCES = (0.7, 0.16, 0.08, 0.06)  # of each finger, the index first
_PINCH_GAPS = (3.0, 15.0)  # mm between the tips: from nail to nail, to pad on pad
_PINCH_BENDS = np.radians([[15, 10, 5], [65, 70, 50]])  # the least and most at a finger's joints
_PINCH_STEPS = 5  # of damped least squares
_DAMPING = 100.0  # mm² for each radian²
_NUDGE = 1e-3  # radians, for the finite differences


def draw_pair(
    rng: Generator, library: np.ndarray, recorded: list[Hand], recorded_share: float, frames: int
) -> tuple[np.ndarray, Shape]:
    """Draw one person's (frames, 2, 21) finger angles, and the proportions of both hands.

    Args:
        rng: the source of all randomness.
        library: (P, 21) everyday postures.
        recorded: hands that were fitted to recordings. It may be empty.
        recorded_share: the chance that those are replayed.
        frames: the length, at 30 fps.
    """
    if recorded and rng.random() < recorded_share:
        left, right = (draw_fingers(rng, recorded, 1, frames) for _ in "lr")
        return np.stack([left.angles, right.angles], 1), left.shape
    shape = draw_shape(rng)

    def hand() -> np.ndarray:
        kind = rng.random()
        if kind < _CURL_SHARE:
            return generate_angles(rng, frames, FPS)
        if kind < _CURL_SHARE + _PINCH_SHARE:
            return pinching(rng, library, shape, frames)
        return _wandering(rng, library, frames, liveliness=min(1, rng.uniform(0, 3)))

    return np.stack([hand(), hand()], 1), shape


def draw_shape(rng: Generator) -> Shape:
    """Draw a hand's proportions, at the standard size."""
    as_tracked = rng.random() < _TRACKED_SHAPE_SHARE
    return standard_size(postures.varied_shape(rng) if as_tracked else random_shape(rng))


def pinching(rng: Generator, library: np.ndarray, shape: Shape, frames: int) -> np.ndarray:
    """Draw (frames, 21) angles of a hand of this shape that opens and closes a pinch.

    It moves at random among a posture of the (P, 21) `library`, the same with the thumb's tip on a
    fingertip, and a second posture.
    """
    finger = 1 + rng.choice(4, p=_PINCHED_CHANCES)
    opened, other = library[rng.integers(len(library), size=2)]
    start = opened.astype(float)
    start[4 * finger + 2 : 4 * finger + 5] = rng.uniform(*_PINCH_BENDS)
    closed = _closed(start, shape, finger, rng.uniform(*_PINCH_GAPS))
    return _wandering(rng, np.stack([closed, closed, closed, opened, other]), frames, liveliness=1)


def _closed(angles: np.ndarray, shape: Shape, finger: int, gap: float) -> np.ndarray:
    """Change (21,) angles a little, so that the thumb's tip lies `gap` mm from this finger's.

    The palm is rigid, so the thumb often cannot reach the little finger, and then only comes near.
    """
    nudges = _NUDGE * np.eye(22, 21, -1)  # the first row is the pose itself
    for _ in range(_PINCH_STEPS):
        points = forward_kinematics(angles + nudges, shape).points
        apart = points[:, 4 * finger + 4] - points[:, 4]
        miss = apart[0] * (1 - gap / np.linalg.norm(apart[0]))
        jacobian = (apart[1:] - apart[0]) / _NUDGE
        step = jacobian @ np.linalg.solve(jacobian.T @ jacobian + _DAMPING * np.eye(3), miss)
        angles = np.clip(angles - step, LOW, HIGH)
    return angles


def _wandering(rng: Generator, stops: np.ndarray, frames: int, liveliness: float) -> np.ndarray:
    """Draw (frames, 21) angles that move among (P, 21) postures at a random pace."""
    time, pace = np.arange(frames) / FPS, log_uniform(rng, *_PACE_SECONDS)
    return postures.wandering_angles(rng, stops, time, pace, liveliness)

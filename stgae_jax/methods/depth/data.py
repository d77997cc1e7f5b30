"""The depth prior's examples: true hands before a camera, and what MediaPipe makes of them.

An example is a few moments of one clip, each three frames long. Points are in mm as the camera
sees them: x and y in the picture, at the hand's distance, and z along the line of sight.

Some examples come straight from films. There are too few films to learn hands from, so the rest
are generated, and get their errors from a linear model of the films'.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from tqdm import trange

from stgae_jax.datasets import postures
from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.film.takes import EXAMPLES, Film, read_films
from stgae_jax.datasets.fingers import FPS, fitted_hands
from stgae_jax.datasets.generator import generate_angles
from stgae_jax.datasets.real_arms import palm_axes
from stgae_jax.datasets.signals import drift
from stgae_jax.datasets.sources import recorded
from stgae_jax.datasets.windows import Sequence
from stgae_jax.errors import InputError
from stgae_jax.methods.depth.network import NEIGHBOUR_SECONDS
from stgae_jax.motion.image_landmarks import with_world_depth
from stgae_jax.motion.skeleton import Skeleton

_HAND = Skeleton.named("mediapipe21")
_POSTURES = 30_000
_ODD_SHARE = 0.1  # of the postures: random curls, so that no possible pose is ruled out
_CALM_SHARE = 0.3  # of the generated hands: they hardly turn, which hides their proportions
_WORLD_SHARE = 0.25  # of the examples: their depth is that of the world landmarks
_DISTANCES = 250, 1500  # mm
_FOUND = 14.0  # mm in the picture: a frame that is further off on average missed the hand's pose
_RIDGE = 3e4  # mm²


class Pair(NamedTuple):
    """(T, 21, 3) each. What was tracked is NaN where the hand was lost."""

    truth: np.ndarray
    tracked: np.ndarray
    fps: float


def examples(config: DataConfig, seed: int) -> list[Sequence]:
    """Make the examples, each with the truth as its view and MediaPipe's answer as `tracked`."""
    if config.window % 3:
        raise InputError("For the depth prior, data.window must divide by 3: a moment's frames.")
    plan, rng = config.generated, np.random.default_rng([seed, 0])
    stored = read_films(plan.films_path or EXAMPLES)
    with_world = [x._replace(image=with_world_depth(x.image, x.world)) for x in stored]
    kinds = [list(filmed_pairs(x)) for x in (stored, with_world)]
    biases = [TrackerBias.fitted(films) for films in kinds]
    library = _posture_library(rng, config)

    def example() -> Sequence:
        kind = int(rng.random() < _WORLD_SHARE)
        film, bias = kinds[kind][rng.integers(len(kinds[kind]))], biases[kind]
        frames = _some_moments(rng, film, config.window // 3)
        truth, tracked = film.truth[frames], film.tracked[frames]
        if rng.random() > plan.films_share:
            unexplained = _turned(tracked - bias.tracked(truth), _heading(truth).conj())
            calm = rng.random() < _CALM_SHARE
            # An error follows the pose and the view, so on a calm hand most of it stays.
            passing = rng.uniform(0.1, 0.6) if calm else rng.uniform(0.6, 1)
            unexplained = passing * unexplained + np.sqrt(1 - passing**2) * unexplained[1]
            truth = _generated(rng, library, frames, calm)
            tracked = bias.tracked(truth) + _turned(unexplained, _heading(truth))
        truth, tracked = (x[None].astype(np.float32) for x in (truth, tracked))
        return Sequence(truth, _HAND, film.fps, tracked=tracked)

    return [example() for _ in trange(plan.sequences, desc="Making examples", disable=None)]


def filmed_pairs(films: list[Film]) -> Iterator[Pair]:
    """Yield the films in which the hand was often found, with MediaPipe's own idea of a joint.

    A mesh's skeleton is its maker's choice: one has the wrist a centimetre further back than
    MediaPipe has. That is no error of depth, so each shoot's mean offset is made part of the truth.
    """
    shoots = defaultdict(list)
    for film in films:
        pair = Pair(as_seen(film.joints), _centred(film.in_mm()), film.fps)
        if _found(pair).mean() > 0.3:
            shoots[film.seed].append(pair)
    if not shoots:
        raise InputError("MediaPipe found the hand in too few of the films' frames to learn from.")
    for pairs in shoots.values():
        truth, tracked = _found_frames(pairs)
        # Only x and y are believed, and the many views show the offset from all sides.
        axes = palm_axes(truth)[..., :2].mT.reshape(-1, 3)
        offsets = np.linalg.lstsq(axes, (tracked - truth)[..., :2].mT.reshape(-1, 21))[0]
        yield from (x._replace(truth=x.truth + offsets.T @ palm_axes(x.truth)) for x in pairs)


def as_seen(joints: np.ndarray) -> np.ndarray:
    """Project (T, 21, 3) mm in a camera's axes, at the scale of the clip's mean distance."""
    distance, ranges = joints[..., 2].mean(), np.linalg.norm(joints, axis=-1, keepdims=True)
    depth = ranges / ranges.mean(1, keepdims=True)
    return distance * _centred(np.concatenate([joints[..., :2] / joints[..., 2:], depth], -1))


class TrackerBias(NamedTuple):
    """What MediaPipe makes of a true hand on average, as a linear map for each way of facing."""

    weights: np.ndarray

    @classmethod
    def fitted(cls, films: list[Pair]) -> "TrackerBias":
        truth, tracked = _found_frames(films)
        causes = cls._causes(truth)
        errors = _turned(tracked - truth, _heading(truth).conj()).reshape(-1, 63)
        ridge = _RIDGE * np.eye(causes.shape[1])
        return cls(np.linalg.solve(causes.T @ causes + ridge, causes.T @ errors))

    def tracked(self, truth: np.ndarray) -> np.ndarray:
        errors = (self._causes(truth) @ self.weights).reshape(truth.shape)
        return truth + _turned(errors, _heading(truth))

    @staticmethod
    def _causes(truth: np.ndarray) -> np.ndarray:
        pose = _turned(truth, _heading(truth).conj()).reshape(-1, 63)
        pose = np.column_stack([pose, np.full(len(pose), 100)]).astype(float)
        facing = palm_axes(truth)[:, 2, 2:]
        return np.hstack([pose, pose * facing, pose * facing**2])


def _posture_library(rng: Generator, config: DataConfig) -> np.ndarray:
    """Gather rows of 21 angles: everyday postures, odd ones, and those of `data.path`."""
    plan = config.generated
    count = min(_POSTURES, 10 * plan.sequences)
    parts = [postures.everyday_postures(rng, count)]
    parts += [generate_angles(rng, 8, 1) for _ in range(round(_ODD_SHARE * count / 8))]
    if config.path:
        people = [
            x for x in recorded(config.path, config) if x.subject not in plan.fingers_left_out
        ]
        real = np.concatenate([hand.angles for hand in fitted_hands(people)])
        parts.append(real[rng.integers(len(real), size=round(plan.fingers_share * count))])
    return np.concatenate(parts)


def _some_moments(rng: Generator, film: Pair, count: int) -> np.ndarray:
    """Pick the frames of `count` moments, from all of a film or from a part."""
    seen = np.flatnonzero(np.isfinite(film.tracked[:, 0, 0]))
    span = round(len(seen) * min(1, rng.uniform(0.1, 1.6)))
    own = seen[rng.integers(len(seen) - span + 1) + rng.integers(span, size=count)]
    # Some recordings have only a few frames a second.
    seconds = NEIGHBOUR_SECONDS if rng.random() < 0.8 else rng.uniform(0.1, 0.5)
    step = max(1, round(seconds * film.fps))
    return np.clip(own[:, None] + [-step, 0, step], 0, len(film.truth) - 1).ravel()


def _generated(rng: Generator, library: np.ndarray, frames: np.ndarray, calm: bool) -> np.ndarray:
    """Draw a hand at these frames, with its own proportions, pace and distance."""
    time, pace = np.arange(frames.max() + 2) / FPS, np.exp(rng.uniform(np.log(0.15), np.log(1.2)))
    liveliness = min(1, rng.uniform(0, 1.5 if calm else 4))
    angles = postures.wandering_angles(rng, library, time, pace, liveliness)
    hand = postures.posed(rng, angles[frames], postures.varied_shape(rng, rng.uniform(0.5, 1.3)))
    swing = rng.uniform(0, 0.12) if calm else rng.uniform(0.1, 0.8)
    hand = _centred(hand) @ postures.turning(rng, time, pace, swing)[frames].mT
    nearing = swing * rng.uniform(0, 0.5) * drift(rng, time, 0.2, 3, 1)[frames]
    hand[..., 2] += np.exp(rng.uniform(*np.log(_DISTANCES)) + nearing.clip(-0.4, 0.7))
    return as_seen(hand)


def _found(pair: Pair) -> np.ndarray:
    return np.linalg.norm((pair.tracked - pair.truth)[..., :2], axis=-1).mean(1) < _FOUND


def _found_frames(pairs: list[Pair]) -> tuple[np.ndarray, np.ndarray]:
    """Return the truth and what was tracked, in all frames in which the hand's pose was found."""
    truth = np.concatenate([x.truth[_found(x)] for x in pairs])
    return truth, np.concatenate([x.tracked[_found(x)] for x in pairs])


def _centred(points: np.ndarray) -> np.ndarray:
    return points - points.mean(1, keepdims=True)


def _heading(hand: np.ndarray) -> np.ndarray:
    """Return the palm's direction in the picture, as (T, 1) complex numbers of length 1."""
    along = hand[:, [9]] - hand[:, [0]]
    return np.exp(1j * np.arctan2(along[..., 1], along[..., 0]))


def _turned(points: np.ndarray, turn: np.ndarray) -> np.ndarray:
    places = (points[..., 0] + 1j * points[..., 1]) * turn
    return np.stack([places.real, places.imag, points[..., 2]], -1)

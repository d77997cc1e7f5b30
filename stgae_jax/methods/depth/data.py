"""The depth prior's training examples: true hands before a camera, and MediaPipe's landmarks.

An example is a few "moments" of one clip, each a frame with a neighbour before and after it.
`variation` augments it in each training step. Points are in mm as the camera sees them: x and y in
the picture, at the hand's distance, and z along the line of sight.

A "film" is a rendered hand that MediaPipe has tracked, and a "shoot" is the films that `stgae film`
made with one seed. Some examples come straight from films. There are too few films to learn hands
from, so the rest are generated, and get their errors from a linear model of the films'.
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
_WORLD_SHARE = 0.25  # of the examples: their depth is that of the world landmarks

# The films, and the linear model of their errors.
_MAX_FOUND_ERROR = 14.0  # mm in the picture: a frame that is further off on average missed the pose
_MIN_FOUND_SHARE = 0.3  # of a film's frames must have the pose found
_RIDGE = 3e4  # mm²: the penalty on the model's squared weights
_INTERCEPT = 100  # mm: its constant regressor, about as large as the coordinates beside it

# The moments of one example. Each pair is a range to draw from.
_SPAN_SHARE = (0.1, 1.6)  # of a film over which they are spread; above 1 is all of it
_USUAL_RATE_SHARE = 0.8  # of the examples have their neighbours `NEIGHBOUR_SECONDS` away
_SPARSE_NEIGHBOUR_SECONDS = (0.1, 0.5)  # in the rest, since some recordings have few frames

# The library of postures.
_MAX_POSTURES = 30_000
_POSTURES_PER_EXAMPLE = 10
_ODD_SHARE = 0.1  # of the postures: random curls, so that no possible pose is ruled out
_ODD_PER_DRAW = 8  # postures, a second apart in one random motion


class _Temperament(NamedTuple):
    """The ranges from which a calm or a lively generated hand draws its behaviour."""

    liveliness: tuple[float, float]  # how far it leaves its first posture; above 1 counts as 1
    swing: tuple[float, float]  # radians by which the whole hand turns
    changing_error: tuple[float, float]  # the weight of the error that differs between frames


# The generated hands. An error follows the pose and the view, so on a calm hand most of it stays.
_CALM = _Temperament(liveliness=(0, 1.5), swing=(0, 0.12), changing_error=(0.1, 0.6))
_LIVELY = _Temperament(liveliness=(0, 4), swing=(0.1, 0.8), changing_error=(0.6, 1))
_CALM_SHARE = 0.3  # they hardly turn, which hides their proportions
_PACES = (0.15, 1.2)  # seconds from one posture to the next
_SHAPE_VARIETY = (0.5, 1.3)  # factors on the usual spread of proportions
_DISTANCES = (250, 1500)  # mm from the camera
# The logarithm of that distance drifts.
_DRIFT_PER_SWING = (0, 0.5)  # its standard deviation, for each radian of swing
_DRIFT_HERTZ = 0.2  # above which its spectrum falls
_DRIFT_SLOPE = 3  # the power of the frequency by which it falls
_DRIFT_LIMITS = (-0.4, 0.7)


class FilmPair(NamedTuple):
    """A film's true joints and MediaPipe's landmarks, both in mm about each frame's centre."""

    truth: np.ndarray  # (T, 21, 3)
    tracked: np.ndarray  # (T, 21, 3), NaN where the hand was lost
    fps: float


def examples(config: DataConfig, seed: int) -> list[Sequence]:
    """Make `config.generated.sequences` examples, each of `config.window` frames.

    Each `Sequence` has the true joints as its only view, and MediaPipe's landmarks, real or
    simulated, as `tracked`. Every three successive frames are a moment.

    Raises:
        InputError: if the window does not divide by 3, or there are no usable films.
    """
    if config.window % 3:
        raise InputError("For the depth prior, data.window must divide by 3: a moment's frames.")
    plan = config.generated
    rng = np.random.default_rng([seed, 0])
    stored = read_films(plan.films_path or EXAMPLES)
    with_world = [x._replace(image=with_world_depth(x.image, x.world)) for x in stored]
    # The films twice: with the depth of the image landmarks, and with that of the world landmarks.
    kinds = [list(filmed_pairs(x)) for x in (stored, with_world)]
    biases = [TrackerBias.fitted(films) for films in kinds]
    library = _posture_library(rng, config)

    def example() -> Sequence:
        """Draw moments of a film, and keep its hand or put a generated one in its place."""
        kind = int(rng.random() < _WORLD_SHARE)
        film = kinds[kind][rng.integers(len(kinds[kind]))]
        bias = biases[kind]
        frames = _draw_moments(rng, film, config.window // 3)
        truth, tracked = film.truth[frames], film.tracked[frames]
        if rng.random() > plan.films_share:
            # What the linear model leaves of the film's error goes onto a generated hand.
            residual = _rotated(tracked - bias.tracked(truth), _heading(truth).conj())
            temperament = _CALM if rng.random() < _CALM_SHARE else _LIVELY
            changing = rng.uniform(*temperament.changing_error)
            lasting = residual[1]  # that of the first moment's own frame
            residual = changing * residual + np.sqrt(1 - changing**2) * lasting
            truth = _generate_hand(rng, library, frames, temperament)
            tracked = bias.tracked(truth) + _rotated(residual, _heading(truth))
        truth, tracked = (x[None].astype(np.float32) for x in (truth, tracked))
        return Sequence(truth, _HAND, film.fps, tracked=tracked)

    return [example() for _ in trange(plan.sequences, desc="Making examples", disable=None)]


def filmed_pairs(films: list[Film]) -> Iterator[FilmPair]:
    """Yield the films in which the pose was often found, with the truth at MediaPipe's own joints.

    A mesh's skeleton is its maker's choice: one has the wrist a centimetre further back than
    MediaPipe has. That is no error of depth, so each shoot's mean offset of each joint, in the
    palm's axes, is made part of the truth.
    """
    shoots = defaultdict(list)
    for film in films:
        pair = FilmPair(as_seen(film.joints), _centred(film.in_mm()), film.fps)
        if _pose_found(pair).mean() > _MIN_FOUND_SHARE:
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
    """Return (T, 21, 3) joints, in mm in a camera's axes, as perfect image landmarks would be.

    x and y are projected, and z is the distance along each joint's ray, at the same scale. Each
    frame is centred, and the unit is a mm at the clip's mean distance.
    """
    distance = joints[..., 2].mean()
    ranges = np.linalg.norm(joints, axis=-1, keepdims=True)
    depth = ranges / ranges.mean(1, keepdims=True)
    projected = joints[..., :2] / joints[..., 2:]
    return distance * _centred(np.concatenate([projected, depth], -1))


class TrackerBias(NamedTuple):
    """A linear model of MediaPipe's mean error for a true hand, by its pose and how it faces.

    Poses and errors are first rotated in the picture so that the palm points along x.
    """

    weights: np.ndarray  # from `_regressors` to the errors of all 21 * 3 coordinates

    @classmethod
    def fitted(cls, films: list[FilmPair]) -> "TrackerBias":
        """Fit the model by ridge regression, to the frames in which MediaPipe found the pose."""
        truth, tracked = _found_frames(films)
        regressors = cls._regressors(truth)
        errors = _rotated(tracked - truth, _heading(truth).conj()).reshape(-1, 21 * 3)
        ridge = _RIDGE * np.eye(regressors.shape[1])
        return cls(np.linalg.solve(regressors.T @ regressors + ridge, regressors.T @ errors))

    def tracked(self, truth: np.ndarray) -> np.ndarray:
        """Return the landmarks that MediaPipe gives on average for (T, 21, 3) true joints."""
        errors = (self._regressors(truth) @ self.weights).reshape(truth.shape)
        return truth + _rotated(errors, _heading(truth))

    @staticmethod
    def _regressors(truth: np.ndarray) -> np.ndarray:
        """Return each frame's rotated joints and a constant, times 1, f and f².

        f is the z of the palm's normal, which tells how far the palm or the back faces the camera.
        """
        pose = _rotated(truth, _heading(truth).conj()).reshape(-1, 21 * 3)
        pose = np.column_stack([pose, np.full(len(pose), _INTERCEPT)]).astype(float)
        facing = palm_axes(truth)[:, 2, 2:]
        return np.hstack([pose, pose * facing, pose * facing**2])


def _posture_library(rng: Generator, config: DataConfig) -> np.ndarray:
    """Return (K, 21) joint angles: everyday postures, random ones, and any from `config.path`."""
    plan = config.generated
    count = min(_MAX_POSTURES, _POSTURES_PER_EXAMPLE * plan.sequences)
    parts = [postures.everyday_postures(rng, count)]
    odd_draws = round(_ODD_SHARE * count / _ODD_PER_DRAW)
    parts += [generate_angles(rng, _ODD_PER_DRAW, 1) for _ in range(odd_draws)]
    if config.path:
        people = [
            x for x in recorded(config.path, config) if x.subject not in plan.fingers_left_out
        ]
        real = np.concatenate([hand.angles for hand in fitted_hands(people)])
        parts.append(real[rng.integers(len(real), size=round(plan.fingers_share * count))])
    return np.concatenate(parts)


def _draw_moments(rng: Generator, film: FilmPair, count: int) -> np.ndarray:
    """Draw `count` moments from all of a film or a part, and return their 3 * count frames.

    A moment's own frame is always one in which the hand was tracked.
    """
    seen = np.flatnonzero(np.isfinite(film.tracked[:, 0, 0]))
    span = round(len(seen) * min(1, rng.uniform(*_SPAN_SHARE)))
    start = rng.integers(len(seen) - span + 1)
    middles = seen[start + rng.integers(span, size=count)]
    usual_rate = rng.random() < _USUAL_RATE_SHARE
    seconds = NEIGHBOUR_SECONDS if usual_rate else rng.uniform(*_SPARSE_NEIGHBOUR_SECONDS)
    step = max(1, round(seconds * film.fps))
    return np.clip(middles[:, None] + [-step, 0, step], 0, len(film.truth) - 1).ravel()


def _generate_hand(
    rng: Generator, library: np.ndarray, frames: np.ndarray, temperament: _Temperament
) -> np.ndarray:
    """Generate a moving hand, and return it at these frames as a camera would see it.

    It moves among the `library`'s postures, with random proportions, pace, view and distance.
    """
    time = np.arange(frames.max() + 2) / FPS
    pace = np.exp(rng.uniform(*np.log(_PACES)))
    liveliness = min(1, rng.uniform(*temperament.liveliness))
    angles = postures.wandering_angles(rng, library, time, pace, liveliness)
    shape = postures.varied_shape(rng, rng.uniform(*_SHAPE_VARIETY))
    hand = postures.posed(rng, angles[frames], shape)

    swing = rng.uniform(*temperament.swing)
    hand = _centred(hand) @ postures.turning(rng, time, pace, swing)[frames].mT
    drift_size = swing * rng.uniform(*_DRIFT_PER_SWING)
    log_drift = drift_size * drift(rng, time, _DRIFT_HERTZ, _DRIFT_SLOPE, 1)[frames]
    hand[..., 2] += np.exp(rng.uniform(*np.log(_DISTANCES)) + log_drift.clip(*_DRIFT_LIMITS))
    return as_seen(hand)


def _pose_found(pair: FilmPair) -> np.ndarray:
    """Mark the frames in which the landmarks lie near the true joints in the picture."""
    error = np.linalg.norm((pair.tracked - pair.truth)[..., :2], axis=-1).mean(1)
    return error < _MAX_FOUND_ERROR


def _found_frames(pairs: list[FilmPair]) -> tuple[np.ndarray, np.ndarray]:
    """Return the truth and what was tracked, in all frames in which the hand's pose was found."""
    truth = np.concatenate([x.truth[_pose_found(x)] for x in pairs])
    return truth, np.concatenate([x.tracked[_pose_found(x)] for x in pairs])


def _centred(points: np.ndarray) -> np.ndarray:
    """Subtract each frame's mean joint from (T, 21, 3) points."""
    return points - points.mean(1, keepdims=True)


def _heading(hand: np.ndarray) -> np.ndarray:
    """Return the palm's direction in the picture, as (T, 1) complex numbers of length 1."""
    along = hand[:, [9]] - hand[:, [0]]  # from the wrist to the middle finger's knuckle
    return np.exp(1j * np.arctan2(along[..., 1], along[..., 0]))


def _rotated(points: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Rotate (T, 21, 3) points about z, by the angles of (T, 1) complex numbers of length 1."""
    positions = (points[..., 0] + 1j * points[..., 1]) * rotation
    return np.stack([positions.real, positions.imag, points[..., 2]], -1)

"""Many pairs from few films: a tracker's errors are scaled, and moved to other motion and layouts.

No filter can tell a tracker's slow bias from motion, so the bias is made part of the truth.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.film.takes import Take
from stgae_jax.motion.gaps import find_missing, interpolate
from stgae_jax.motion.skeleton import Skeleton, ancestry

_SLOW = 0.45  # seconds: the error that a blur this long leaves is bias
_LEAST_SEEN = 0.75


class Errors(NamedTuple):
    """In mm, for the 21 joints of MediaPipe."""

    truth: np.ndarray  # (T, 21, 3)
    bias: np.ndarray  # the same
    jitter: np.ndarray  # the same, NaN where the hand is lost
    score: np.ndarray  # (T,)
    fps: float


def split_errors(takes: list[Take]) -> list[Errors]:
    errors = []
    for take in takes:
        lost, error = find_missing(take.tracked), take.tracked - take.truth
        if 1 - lost.mean() >= _LEAST_SEEN:
            bias = gaussian_filter1d(interpolate(error, lost), _SLOW * take.fps, axis=0)
            score = np.nan_to_num(take.score, nan=np.nanmedian(take.score))
            errors.append(Errors(take.truth, bias, error - bias, score, take.fps))
    return errors


def as_filmed(rng: Generator, films: list[Errors], frames: int) -> Errors:
    """A film with its own errors: as they were, or as a better tracker would have had them."""
    film = _stretch(rng, films[rng.integers(len(films))], frames)
    if rng.random() < 0.6:
        return film
    scale = np.exp(rng.uniform(np.log(0.12), 0))
    bias = np.sqrt(scale) * film.bias + _pose_bias(rng, film.truth)
    return film._replace(bias=bias, jitter=scale * film.jitter)


def borrowed(rng: Generator, films: list[Errors], hand: np.ndarray, fps: float) -> Errors:
    """The errors of a film at about this rate, on another (T, 21, 3) hand."""
    distances = np.abs(np.log([film.fps / fps for film in films]))
    near = np.flatnonzero(distances <= distances.min() + 0.3)
    film = _stretch(rng, films[rng.choice(near)], len(hand))
    scale = np.exp(rng.uniform(np.log(0.08), np.log(1.3)))
    # Other trackers are better or worse in depth.
    axes = scale * np.array([[1], [1], [rng.uniform(0.4, 1.2)]])
    axes = axes * Rotation.from_quat(rng.standard_normal(4)).as_matrix()
    bias = (film.bias - film.bias.mean(0)) @ axes + _pose_bias(rng, hand)
    return Errors(hand, bias, film.jitter @ axes, film.score, fps)


def _stretch(rng: Generator, film: Errors, frames: int) -> Errors:
    """So many frames, played to and fro if the film has fewer."""
    last = len(film.truth) - 1
    played = rng.integers(max(last + 1 - frames, 0) + 1) + np.arange(frames)
    order = last - np.abs(played % (2 * last) - last)
    return Errors(*(x[order] for x in film[:4]), film.fps)  # type: ignore[call-arg]


def _pose_bias(rng: Generator, hand: np.ndarray) -> np.ndarray:
    """A tracker's bias depends on the pose, so it moves as quickly as the fingers do."""
    pose = (hand - hand[:, :1]).reshape(len(hand), -1)
    causes = np.tanh((pose - pose.mean(0)) @ rng.normal(0, 1 / 160, (pose.shape[1], 8)))
    effects = ancestry(Skeleton.named("mediapipe21")) @ rng.normal(0, 1, (8, 21, 3))
    return rng.uniform(0, 2.5) * np.tensordot(causes, effects * rng.lognormal(0, 0.5, 3), 1)

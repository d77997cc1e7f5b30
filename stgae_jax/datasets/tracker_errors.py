"""Many pairs from few films: a tracker's errors are scaled, and moved to other motion and layouts.

No filter can tell a tracker's slow bias from motion, so the bias is made part of the truth. So is
a rhythm that the error shares with the hand: that is a tremor or tap, as the tracker distorts it.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.film.takes import Take
from stgae_jax.datasets.smooth_motion import rhythm
from stgae_jax.motion.gaps import interpolate
from stgae_jax.motion.missing import find_missing
from stgae_jax.motion.skeleton import Skeleton, ancestry

_SLOW = 0.45  # seconds: the error that a blur this long leaves is bias
_LEAST_SEEN = 0.75
_PEAK, _TRUE_PEAK = 1.5, 5.0  # times the power of the frequencies around it
_TREMOR_SHARE = 0.25
_POOR_SHARE = 0.2  # of borrowed errors: those of a far hand or a poor camera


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
            whole = interpolate(error, lost)
            bias = gaussian_filter1d(whole, _SLOW * take.fps, axis=0)
            bias += _rhythms_in(whole - bias, take.truth, take.fps)
            score = np.nan_to_num(take.score, nan=np.nanmedian(take.score))
            errors.append(Errors(take.truth, bias, error - bias, score, take.fps))
    return errors


def as_filmed(rng: Generator, films: list[Errors], frames: int) -> Errors:
    """A film with its own errors: as they were, or as a better tracker would have had them."""
    film = _stretch(rng, films[rng.integers(len(films))], frames)
    tremor = _distorted_tremor(rng, film.truth, film.fps)
    if rng.random() < 0.6:
        return film._replace(bias=film.bias + tremor)
    scale = np.exp(rng.uniform(np.log(0.12), 0))
    bias = np.sqrt(scale) * film.bias + _pose_bias(rng, film.truth) + tremor
    return film._replace(bias=bias, jitter=scale * film.jitter)


def borrowed(rng: Generator, films: list[Errors], hand: np.ndarray, fps: float) -> Errors:
    """The errors of a film at about this rate, on another (T, 21, 3) hand."""
    distances = np.abs(np.log([film.fps / fps for film in films]))
    near = np.flatnonzero(distances <= distances.min() + 0.3)
    film = _stretch(rng, films[rng.choice(near)], len(hand))
    scale = np.exp(rng.uniform(*np.log((0.7, 1.8) if rng.random() < _POOR_SHARE else (0.08, 1.3))))
    # Other trackers are better or worse in depth.
    axes = scale * np.array([[1], [1], [rng.uniform(0.4, 1.2)]])
    axes = axes * Rotation.from_quat(rng.standard_normal(4)).as_matrix()
    # Bias follows the pose, so on a hand at rest it rests too.
    liveliness = min(1, _speed(hand) / _speed(film.truth))
    bias = liveliness * (film.bias - film.bias.mean(0)) @ axes + _pose_bias(rng, hand)
    bias += _distorted_tremor(rng, hand, fps)
    return Errors(hand, bias, film.jitter @ axes, film.score, fps)


def _speed(hand: np.ndarray) -> float:
    return float(np.median(np.linalg.norm(np.diff(hand, axis=0), axis=-1))) + 1e-6


def _stretch(rng: Generator, film: Errors, frames: int) -> Errors:
    """Take this many frames of a film, played to and fro if it has fewer."""
    last = len(film.truth) - 1
    played = rng.integers(max(last + 1 - frames, 0) + 1) + np.arange(frames)
    order = last - np.abs(played % (2 * last) - last)
    return Errors(*(x[order] for x in film[:4]), film.fps)  # type: ignore[call-arg]


def _rhythms_in(error: np.ndarray, truth: np.ndarray, fps: float) -> np.ndarray:
    """The narrow peaks above 2 Hz that the spectra of two (T, 21, 3) arrays share."""
    spectrum = np.fft.rfft(error, axis=0)
    moves = np.fft.rfft(np.hanning(len(truth))[:, None, None] * np.gradient(truth, axis=0), axis=0)
    # Noise has peaks too, by chance. A model that learns to keep those smooths too little.
    real = (_prominence(moves) > _TRUE_PEAK) & (np.fft.rfftfreq(len(error), 1 / fps) > 2)
    share = real * np.maximum(0, 1 - np.sqrt(_PEAK / _prominence(spectrum)))
    return np.fft.irfft(share[:, None, None] * spectrum, len(error), axis=0)


def _prominence(spectrum: np.ndarray) -> np.ndarray:
    power = (np.abs(spectrum) ** 2).sum((1, 2)) + 1e-9
    return power / median_filter(power, 21, mode="nearest")


def _distorted_tremor(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """In some clips. Through a tracker a tremor is not rigid: it stretches and bends the hand."""
    if rng.random() > _TREMOR_SHARE:
        return np.zeros_like(hand)
    wave = rhythm(rng, np.arange(len(hand)) / fps, rng.uniform(3, 8))
    late = np.roll(wave, round(fps / 20))
    tremor, arms = np.zeros(hand.shape), (hand - hand[:, :1]) / 100
    for curve, share in ((wave, 1), (late, rng.uniform(0, 0.5))):
        shift, stretch, bend = rng.random(3) * (0.7, 0.7, 0.35)
        own = ancestry(Skeleton.named("mediapipe21")) @ rng.normal(0, bend, (21, 3))
        way = rng.normal(0, shift, 3) + arms @ rng.normal(0, stretch, (3, 3)) + own
        tremor += share * curve[:, None, None] * way
    return np.exp(rng.uniform(np.log(1.5), np.log(18))) * tremor


def _pose_bias(rng: Generator, hand: np.ndarray) -> np.ndarray:
    """A tracker's bias depends on the pose, so it moves as quickly as the fingers do."""
    pose = (hand - hand[:, :1]).reshape(len(hand), -1)
    causes = np.tanh((pose - pose.mean(0)) @ rng.normal(0, 1 / 160, (pose.shape[1], 8)))
    effects = ancestry(Skeleton.named("mediapipe21")) @ rng.normal(0, 1, (8, 21, 3))
    return rng.uniform(0, 3.5) * np.tensordot(causes, effects * rng.lognormal(0, 0.5, 3), 1)

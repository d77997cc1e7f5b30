"""Many pairs from few films: a tracker's errors are scaled, and moved to other motion and layouts.

No filter can tell a tracker's slow bias from motion, so the bias is made part of the truth. So is
a rhythm that the error shares with the hand: that is a tremor or tap, as the tracker distorts it.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.film.takes import Take
from stgae_jax.datasets.signals import drift
from stgae_jax.datasets.smooth_motion import rhythm
from stgae_jax.motion.gaps import interpolate
from stgae_jax.motion.missing import find_missing
from stgae_jax.motion.skeleton import Skeleton, ancestry, parent_or_self

_SLOW = 0.45  # seconds: the error that a blur this long leaves is bias
_LEAST_SEEN = 0.75
_PEAK, _TRUE_PEAK = 1.5, 5.0  # times the power of the frequencies around it
_TREMOR_SHARE = 0.25
_POOR_SHARE = 0.2  # of borrowed errors: those of a far hand or a poor camera
_FITTED_LEVELS = 0.25, 4.0  # times the following:
_FITTED_SHARES = 0.013, 0.006, 0.6  # radians at a joint and at the wrist, and mm
_MOST_STEADIED = 0.03  # seconds: the blur of a tracker's own filter
_MOST_DELAY = 0.025  # seconds, by which a fitted finger leads or lags
_BRISK = 80.0  # mm a second, below which a tracker's jitter does not grow
_MOST_MISTIMED = 0.25  # of a frame


class Errors(NamedTuple):
    """In mm, for the 21 joints of MediaPipe."""

    truth: np.ndarray  # (T, 21, 3)
    bias: np.ndarray  # the same
    jitter: np.ndarray  # the same, NaN where the hand is lost
    score: np.ndarray  # (T,)
    fps: float


def split_errors(takes: list[Take], plane_seconds: float = _SLOW) -> list[Errors]:
    """Split the error of each film in which the hand is mostly seen into bias and jitter.

    `plane_seconds` is the blur that parts them in x and y. There, slow error looks like a small,
    slow swing, and a model that learns to remove the one shrinks the other.
    """
    seconds = plane_seconds, plane_seconds, _SLOW
    errors = []
    for take in takes:
        lost, error = find_missing(take.tracked), take.tracked - take.truth
        if 1 - lost.mean() >= _LEAST_SEEN:
            whole = interpolate(error, lost)
            blurs = map(gaussian_filter1d, whole.T, take.fps * np.array(seconds))
            bias = np.stack([*blurs]).T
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
    jitter = _unrest(rng, hand, fps) * film.jitter @ axes + _mistiming(rng, hand)
    return Errors(hand, bias, jitter, film.score, fps)


def fitted(rng: Generator, hand: np.ndarray, fps: float) -> Errors:
    """Return the errors of a hand model that is fitted to each frame: no bone changes its length.

    Its angles, turn and place shake a little, and more while the hand moves. Some trackers filter
    that into a wobble. Each finger also leads or lags a little, by turns.
    """
    skeleton, lasting = Skeleton.named("mediapipe21"), rng.uniform(0, 0.6)
    white = rng.standard_normal((len(hand), len(skeleton) + 1, 3))
    white *= np.exp(rng.uniform(0, 0.5) * rng.standard_normal((*white.shape[:2], 1)))
    noise = lfilter([np.sqrt(1 - lasting**2)], [1, -lasting], white, axis=0)
    if rng.integers(2):
        noise = gaussian_filter1d(noise, rng.uniform(0.3, 1) * _MOST_STEADIED * fps, axis=0)
        noise /= noise.std()
    noise *= np.exp(rng.uniform(*np.log(_FITTED_LEVELS))) * _unrest(rng, hand, fps)[:, :1]
    bend, turn, shift = rng.lognormal(0, 0.6, 3) * _FITTED_SHARES
    lines = ancestry(skeleton)
    sizes = np.select([lines.sum(1) == 1, lines.sum(1) > 2], [turn, bend])
    bones = hand - hand[:, parent_or_self(skeleton)]
    jitter = lines @ np.cross(lines @ (sizes[:, None] * noise[:, 1:]), bones)
    jitter += shift * noise[:, :1] * rng.lognormal(0, 0.4, 3) + _mistiming(rng, hand)
    delays = drift(rng, np.arange(len(hand)) / fps, 3, 1.5, 5).repeat(4, 1)[..., None]
    bending = fps * np.gradient(hand[:, 1:] - hand[:, 1::4].repeat(4, 1), axis=0)
    jitter[:, 1:] += rng.random() * _MOST_DELAY * delays * bending
    bias = _pose_bias(rng, hand) * rng.random() ** 2
    return Errors(hand, bias, jitter, np.ones(len(hand)), fps)


def _unrest(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Return (T, 21, 1) factors of about 1, by which a tracker's jitter grows with the speed."""
    speeds = fps * np.linalg.norm(np.gradient(hand, axis=0), axis=-1, keepdims=True)
    speeds = gaussian_filter1d(speeds + speeds.mean(1, keepdims=True), 0.07 * fps, axis=0)
    return ((speeds + _BRISK) / (speeds.mean() + _BRISK)) ** rng.uniform(0, 1)


def _mistiming(rng: Generator, hand: np.ndarray) -> np.ndarray:
    """Return the error of frames that a camera takes a little early or late. Half have none."""
    late = rng.integers(2) * rng.uniform(0, _MOST_MISTIMED) * rng.standard_normal((len(hand), 1, 1))
    return late * np.gradient(hand, axis=0)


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

"""A tracker's errors for training: taken from films and reused on other motion, or simulated.

A film (see `datasets.film`) is known motion that was rendered and then tracked by MediaPipe, so its
error is known. `split_errors` parts that into bias and jitter. `as_filmed` and `borrowed` make many
training pairs from few films, and `fitted` simulates a headset's tracker. `tracked_sequences`
chooses among the three.

Jitter is the error that a model should remove. Bias is the error that it should leave, and so it
is made part of the truth: no filter can tell a slow error from motion. A rhythm that the error
shares with the hand is bias too, as it is a tremor or a tap that the tracker distorts.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.film.takes import Take
from stgae_jax.datasets.landmarks import FINGER_BASES
from stgae_jax.datasets.signals import Range, drift, log_uniform
from stgae_jax.datasets.smooth_motion import rhythm
from stgae_jax.motion.gaps import interpolate
from stgae_jax.motion.missing import find_missing
from stgae_jax.motion.skeleton import Skeleton, ancestry, parent_or_self

# Splitting a film's error.
_BIAS_SECONDS = 0.45  # the error that survives a Gaussian blur this wide is bias
_MIN_SEEN_SHARE = 0.75  # of a film's frames, for it to be used
_MIN_RHYTHM_HERTZ = 2
_PEAK_NEIGHBOURHOOD = 21  # frequency bins, whose median power a peak is measured against
_ERROR_PEAK = 1.5  # times that median, for a peak in the error
_MOTION_PEAK = 5.0  # likewise, for a peak in the true motion

# Reusing it. A scale is a factor on the film's errors.
_UNCHANGED_SHARE = 0.6  # of the films that keep their own motion
_BETTER_TRACKER_SCALE = Range(0.12, 1)
_BORROWED_SCALE = Range(0.08, 1.3)
_POOR_SCALE = Range(0.7, 1.8)
_POOR_SHARE = 0.2  # of borrowed errors: those of a far hand or a poor camera
_DEPTH_SCALE = Range(0.4, 1.2)  # other trackers are better or worse in depth
_RATE_TOLERANCE = 0.3  # in the logarithm of the frame rate, beyond the nearest film's
_TREMOR_SHARE = 0.25
_TREMOR_HERTZ = Range(3, 8)
_TREMOR_MM = Range(1.5, 18)

# Simulated errors.
_FITTED_SCALE = Range(0.25, 4.0)  # a factor on the next three
_FITTED_JOINT_RADIANS = 0.013
_FITTED_WRIST_RADIANS = 0.006
_FITTED_SHIFT_MM = 0.6
_MAX_PERSISTENCE = 0.6  # the share of a frame's jitter that is still there in the next
_MAX_FILTER_SECONDS = 0.03  # the blur of a tracker's own filter
_MAX_DELAY_SECONDS = 0.025  # by which a fitted finger leads or lags
_BRISK_SPEED = 80.0  # mm a second, below which a tracker's jitter hardly grows
_SPEED_BLUR_SECONDS = 0.07
_MAX_MISTIMING_FRAMES = 0.25


class Errors(NamedTuple):
    """A hand's true motion, and a tracker's errors in it. The tracker reports the three's sum."""

    truth: np.ndarray  # (T, N, 3) in mm; in this module, MediaPipe's 21 joints
    bias: np.ndarray  # the same: the error that a model should leave
    jitter: np.ndarray  # the same: the error that it should remove; NaN where the hand is lost
    score: np.ndarray  # (T,) the tracker's confidence
    fps: float


def split_errors(takes: list[Take], plane_seconds: float = _BIAS_SECONDS) -> list[Errors]:
    """Split the error of each film in which the hand is mostly seen into bias and jitter.

    The bias is the blurred error, plus any rhythm that the error shares with the true motion.
    `plane_seconds` is the width of that blur in x and y. There, slow error looks like a small,
    slow swing, and a model that learns to remove the one shrinks the other.
    """
    blur_seconds = np.array([plane_seconds, plane_seconds, _BIAS_SECONDS])  # for x, y and z
    errors = []
    for take in takes:
        lost = find_missing(take.tracked)
        if 1 - lost.mean() < _MIN_SEEN_SHARE:
            continue
        error = take.tracked - take.truth
        filled = interpolate(error, lost)
        blurred_axes = map(gaussian_filter1d, filled.T, take.fps * blur_seconds)
        bias = np.stack([*blurred_axes]).T
        bias += _shared_rhythms(filled - bias, take.truth, take.fps)
        score = np.nan_to_num(take.score, nan=np.nanmedian(take.score))
        errors.append(Errors(take.truth, bias, error - bias, score, take.fps))
    return errors


def as_filmed(rng: Generator, films: list[Errors], frames: int) -> Errors:
    """Draw `frames` of a random film with its own motion and errors.

    The errors are either as they were, or scaled down to those of a better tracker. Some draws
    also get a tremor, which counts as bias.
    """
    film = _excerpt(rng, films[rng.integers(len(films))], frames)
    tremor = _distorted_tremor(rng, film.truth, film.fps)
    if rng.random() < _UNCHANGED_SHARE:
        return film._replace(bias=film.bias + tremor)
    scale = log_uniform(rng, *_BETTER_TRACKER_SCALE)
    bias = np.sqrt(scale) * film.bias + _pose_bias(rng, film.truth) + tremor
    return film._replace(bias=bias, jitter=scale * film.jitter)


def borrowed(rng: Generator, films: list[Errors], hand: np.ndarray, fps: float) -> Errors:
    """Give a (T, 21, 3) hand the errors of a random film whose frame rate is near `fps`.

    The errors are scaled and rotated at random, and the jitter grows where this hand moves fast.
    """
    rate_distances = np.abs(np.log([film.fps / fps for film in films]))
    near = np.flatnonzero(rate_distances <= rate_distances.min() + _RATE_TOLERANCE)
    film = _excerpt(rng, films[rng.choice(near)], len(hand))

    is_poor = rng.random() < _POOR_SHARE
    scale = log_uniform(rng, *(_POOR_SCALE if is_poor else _BORROWED_SCALE))
    axis_scales = scale * np.array([[1], [1], [rng.uniform(*_DEPTH_SCALE)]])
    transform = axis_scales * Rotation.from_quat(rng.standard_normal(4)).as_matrix()

    # Bias follows the pose, so on a hand at rest it rests too.
    liveliness = min(1, _median_step(hand) / _median_step(film.truth))
    bias = liveliness * (film.bias - film.bias.mean(0)) @ transform + _pose_bias(rng, hand)
    bias += _distorted_tremor(rng, hand, fps)
    jitter = _speed_gain(rng, hand, fps) * film.jitter @ transform + _mistiming(rng, hand)
    return Errors(hand, bias, jitter, film.score, fps)


def fitted(rng: Generator, hand: np.ndarray, fps: float) -> Errors:
    """Give a (T, 21, 3) hand the errors of a tracker that fits a hand model to each frame.

    The model's joint angles, orientation and position shake a little, so to first order no bone
    changes its length. Each finger also leads or lags a little, by turns.
    """
    skeleton = Skeleton.named("mediapipe21")
    noise = _fitting_noise(rng, hand, fps)
    position_noise, angle_noise = noise[:, :1], noise[:, 1:]
    usual_sizes = _FITTED_JOINT_RADIANS, _FITTED_WRIST_RADIANS, _FITTED_SHIFT_MM
    joint_size, wrist_size, shift_size = rng.lognormal(0, 0.6, 3) * usual_sizes

    # Multiplying by `chains` sums over a joint and all joints between it and the wrist.
    chains = ancestry(skeleton)
    depth = chains.sum(1)  # 1 at the wrist, and 2 at the knuckles, which are fixed to the palm
    angle_sizes = np.select([depth == 1, depth > 2], [wrist_size, joint_size])
    bones = hand - hand[:, parent_or_self(skeleton)]
    # A small rotation w moves the end of a bone b by the cross product of w and b.
    bone_rotations = chains @ (angle_sizes[:, None] * angle_noise)
    jitter = chains @ np.cross(bone_rotations, bones)
    jitter += shift_size * position_noise * rng.lognormal(0, 0.4, 3) + _mistiming(rng, hand)

    time = np.arange(len(hand)) / fps
    delays = drift(rng, time, hertz=3, slope=1.5, channels=5).repeat(4, 1)[..., None]
    from_knuckles = hand[:, 1:] - hand[:, FINGER_BASES].repeat(4, 1)
    finger_velocity = fps * np.gradient(from_knuckles, axis=0)
    jitter[:, 1:] += rng.random() * _MAX_DELAY_SECONDS * delays * finger_velocity
    bias = _pose_bias(rng, hand) * rng.random() ** 2
    return Errors(hand, bias, jitter, np.ones(len(hand)), fps)


def _fitting_noise(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Draw (T, 22, 3) unitless noise: a row for the hand's position, then one for each joint.

    It is heavy-tailed, correlated from frame to frame, and larger while the hand moves. In half
    of the draws it is blurred into a wobble, as by a tracker's own filter.
    """
    persistence = rng.uniform(0, _MAX_PERSISTENCE)
    white = rng.standard_normal((len(hand), 1 + hand.shape[1], 3))
    white *= np.exp(rng.uniform(0, 0.5) * rng.standard_normal((*white.shape[:2], 1)))
    noise = lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], white, axis=0)
    if rng.integers(2):
        noise = gaussian_filter1d(noise, rng.uniform(0.3, 1) * _MAX_FILTER_SECONDS * fps, axis=0)
        noise /= noise.std()
    noise *= log_uniform(rng, *_FITTED_SCALE) * _speed_gain(rng, hand, fps)[:, :1]
    return noise


def _speed_gain(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Return (T, 21, 1) factors of about 1, by which a tracker's jitter grows with the speed.

    The speed that counts is the joint's own plus the whole hand's. How much it counts is random.
    """
    speeds = fps * np.linalg.norm(np.gradient(hand, axis=0), axis=-1, keepdims=True)
    speeds = speeds + speeds.mean(1, keepdims=True)
    speeds = gaussian_filter1d(speeds, _SPEED_BLUR_SECONDS * fps, axis=0)
    return ((speeds + _BRISK_SPEED) / (speeds.mean() + _BRISK_SPEED)) ** rng.uniform(0, 1)


def _mistiming(rng: Generator, hand: np.ndarray) -> np.ndarray:
    """Draw the (T, 21, 3) error of frames that a camera takes a little early or late.

    In half of the draws the camera is on time, and the error is zero.
    """
    deviation = rng.integers(2) * rng.uniform(0, _MAX_MISTIMING_FRAMES)
    frames_late = deviation * rng.standard_normal((len(hand), 1, 1))
    return frames_late * np.gradient(hand, axis=0)


def _median_step(hand: np.ndarray) -> float:
    """Return the median distance that a joint moves in a frame. It is never quite zero."""
    return float(np.median(np.linalg.norm(np.diff(hand, axis=0), axis=-1))) + 1e-6


def _excerpt(rng: Generator, film: Errors, frames: int) -> Errors:
    """Take this many frames of a film from a random start, played to and fro if it has fewer."""
    last = len(film.truth) - 1
    start = rng.integers(max(last + 1 - frames, 0) + 1)
    played = start + np.arange(frames)
    order = last - np.abs(played % (2 * last) - last)
    return Errors(
        film.truth[order], film.bias[order], film.jitter[order], film.score[order], film.fps
    )


def _shared_rhythms(error: np.ndarray, truth: np.ndarray, fps: float) -> np.ndarray:
    """Return the part of a (T, 21, 3) error that oscillates along with the true motion.

    That is the error's narrow spectral peaks, at frequencies where the truth's velocity peaks too.
    """
    error_spectrum = np.fft.rfft(error, axis=0)
    taper = np.hanning(len(truth))[:, None, None]
    velocity_spectrum = np.fft.rfft(taper * np.gradient(truth, axis=0), axis=0)
    hertz = np.fft.rfftfreq(len(error), 1 / fps)
    # Noise has peaks too, by chance. A model that learns to keep those smooths too little.
    is_real = (_prominence(velocity_spectrum) > _MOTION_PEAK) & (hertz > _MIN_RHYTHM_HERTZ)
    above_floor = np.maximum(0, 1 - np.sqrt(_ERROR_PEAK / _prominence(error_spectrum)))
    share = is_real * above_floor
    return np.fft.irfft(share[:, None, None] * error_spectrum, len(error), axis=0)


def _prominence(spectrum: np.ndarray) -> np.ndarray:
    """Return each frequency's power in an (F, 21, 3) spectrum, over the median power around it."""
    power = (np.abs(spectrum) ** 2).sum((1, 2)) + 1e-9
    return power / median_filter(power, _PEAK_NEIGHBOURHOOD, mode="nearest")


def _distorted_tremor(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Draw the (T, 21, 3) offsets of a tremor as a tracker shows it. Most draws give zeros.

    Through a tracker a tremor is not rigid: it also stretches and bends the hand.
    """
    if rng.random() > _TREMOR_SHARE:
        return np.zeros_like(hand)
    wave = rhythm(rng, np.arange(len(hand)) / fps, rng.uniform(*_TREMOR_HERTZ))
    delayed_wave = np.roll(wave, round(fps / 20))  # by 50 ms, so that joints move in ellipses
    from_wrist = (hand - hand[:, :1]) / 100  # of about unit length
    chains = ancestry(Skeleton.named("mediapipe21"))
    tremor = np.zeros(hand.shape)
    for curve, share in ((wave, 1), (delayed_wave, rng.uniform(0, 0.5))):
        shift_size, stretch_size, bend_size = rng.random(3) * (0.7, 0.7, 0.35)
        bend = chains @ rng.normal(0, bend_size, (21, 3))  # a joint takes its children along
        shift = rng.normal(0, shift_size, 3)
        stretch = from_wrist @ rng.normal(0, stretch_size, (3, 3))
        tremor += share * curve[:, None, None] * (shift + stretch + bend)
    return log_uniform(rng, *_TREMOR_MM) * tremor


def _pose_bias(rng: Generator, hand: np.ndarray) -> np.ndarray:
    """Draw a (T, 21, 3) bias in mm that is a random, smooth function of the hand's pose.

    A tracker's bias depends on the pose, so it moves as quickly as the fingers do. The function
    is a network with one hidden layer and random weights.
    """
    hidden_units = 8
    pose = (hand - hand[:, :1]).reshape(len(hand), -1)
    input_weights = rng.normal(0, 1 / 160, (pose.shape[1], hidden_units))  # for each mm
    hidden = np.tanh((pose - pose.mean(0)) @ input_weights)
    chains = ancestry(Skeleton.named("mediapipe21"))  # a joint takes its children along
    output_weights = chains @ rng.normal(0, 1, (hidden_units, 21, 3))
    size = rng.uniform(0, 3.5)
    axis_scales = rng.lognormal(0, 0.5, 3)
    return size * np.tensordot(hidden, output_weights * axis_scales, 1)

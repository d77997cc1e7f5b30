"""Random curves that move as people do, from which the generators build hand motion.

Each function takes `time`, the (T,) evenly spaced times of the frames in seconds, and returns a
curve without a unit. The caller scales it to an angle or a distance.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

MAX_CYCLES_PER_FRAME = 0.4
"""The fastest oscillation that is generated. Above 0.5 it would alias."""


class Range(NamedTuple):
    """The limits between which a random value is drawn."""

    low: float
    high: float


_FLICK_SECONDS = Range(0.05, 0.35)  # for the way out
_TREMOR_HERTZ = Range(4, 11)
_HOLD_SECONDS = Range(0.45, 2)  # from one switch of pose to the next
_SWITCH_SECONDS = Range(0.01, 0.16)
_IMPACT_SHARPNESS = 6  # of the soft maximum that stops a tap on its surface


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Draw a number between `low` and `high` whose logarithm is uniformly distributed."""
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def reaches(rng: Generator, time: np.ndarray, seconds: float, channels: int) -> np.ndarray:
    """Draw a (T, channels) curve of minimum-jerk moves between random targets in [0, 1].

    A move takes about `seconds`. All channels move together, and sometimes rest between moves.
    """
    count = int(3 * time[-1] / seconds) + 8  # ample moves to cover the clip
    ends = np.cumsum(seconds * rng.lognormal(0, 0.5, count))
    targets = rng.beta(0.8, 0.8, (count, channels))
    # A rest is a move to the previous target.
    resting = rng.random(count) < rng.uniform(0, 0.5)
    targets = targets[np.maximum.accumulate(np.where(resting, 0, np.arange(count)))]
    start = rng.uniform(ends[0], ends[2])
    progress = np.interp(time + start, ends, np.arange(count))
    move = np.minimum(progress.astype(int), count - 2)
    s = (progress - move)[:, None]  # the share of the move's time that has passed
    return targets[move] + (targets[move + 1] - targets[move]) * s**3 * (10 - 15 * s + 6 * s**2)


def progress_through_moves(
    rng: Generator, time: np.ndarray, seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the timing of a series of moves, each of about `seconds` and followed by a rest.

    Returns:
        For each frame, the index of the current move, and the share of its distance that is
        covered. That share follows the minimum-jerk profile 10 s^3 - 15 s^4 + 6 s^5.
    """
    count = int(4 * time[-1] / seconds) + 8  # ample moves to cover the clip
    ends = np.cumsum(seconds * rng.lognormal(0.3, 0.4, count))
    start = rng.uniform(0, ends[0])
    progress = np.interp(time + start, np.r_[0, ends], np.arange(count + 1))
    move = progress.astype(int)
    moving_share = rng.uniform(0.3, 1, count + 1)  # the remainder of a move's time is a rest
    s = np.minimum((progress - move) / moving_share[move], 1)
    return move, s**3 * (10 - 15 * s + 6 * s**2)


def drift(
    rng: Generator, time: np.ndarray, hertz: float, slope: float, channels: int
) -> np.ndarray:
    """Draw (T, channels) low-passed Gaussian noise of unit variance.

    Its amplitude spectrum is flat up to `hertz`, and then falls as f^-slope.
    """
    # The FFT makes a periodic signal. Only a part is kept, so that its end is not its start.
    size = 4 * len(time)
    frequencies = np.fft.rfftfreq(size, time[1] - time[0])
    gain = (1 + (frequencies / hertz) ** 2) ** (-slope / 2)
    spectrum = np.fft.rfft(rng.standard_normal((size, channels)), axis=0) * gain[:, None]
    return np.fft.irfft(spectrum, size, axis=0)[: len(time)] / np.sqrt(np.mean(gain**2))


def taps(rng: Generator, time: np.ndarray, hertz: float) -> np.ndarray:
    """Draw a (T, 1) curve in about [0, 1] of tapping at about `hertz`, which comes in bouts.

    The bottom of each stroke may be cut off, as when a finger hits a surface.
    """
    rate = hertz * np.exp(0.15 * drift(rng, time, hertz=0.5, slope=3, channels=1))
    cycles = rng.random() + np.cumsum(rate, 0) * (time[1] - time[0])
    stroke = np.sin(2 * np.pi * cycles)
    surface = rng.uniform(-1.5, 0)  # below -1, the stroke never reaches it
    bouts = 1 / (1 + np.exp(-3 * drift(rng, time, hertz=0.4, slope=3, channels=1)))
    sharpness = _IMPACT_SHARPNESS
    stopped = np.logaddexp(sharpness * stroke, sharpness * surface) / sharpness
    return bouts * (stopped + 1) / 2


def flicks(rng: Generator, time: np.ndarray, channels: int) -> np.ndarray:
    """Draw a (T, channels) curve that is zero but for a few quick moves of about unit size.

    Each move goes out and comes back. Half of them are held for a while in between.
    """
    curve = np.zeros((len(time), channels))
    frame_seconds = time[1] - time[0]
    per_second = rng.uniform(0.1, 0.9)
    for _ in range(1 + rng.poisson(per_second * time[-1])):
        out_seconds = max(log_uniform(rng, *_FLICK_SECONDS), 1.8 * frame_seconds)
        back_seconds = out_seconds * rng.uniform(1, 2) ** rng.integers(3)
        held_seconds = rng.exponential(0.8) * rng.integers(2)
        since_start = time - rng.uniform(0, time[-1])
        rise = np.clip(since_start / out_seconds, 0, 1)
        fall = np.clip((since_start - out_seconds - held_seconds) / back_seconds, 0, 1)
        profile = (np.cos(np.pi * fall) - np.cos(np.pi * rise)) / 2
        curve += profile[:, None] * rng.normal(0, 1, channels)
    return curve


def shake(rng: Generator, time: np.ndarray) -> np.ndarray:
    """Draw a (T, 1) tremor of about unit amplitude, whose rate and amplitude may wander."""
    frame_seconds = time[1] - time[0]
    rate_drift, size_drift = (rng.random() * drift(rng, time, hertz=0.25, slope=3, channels=2)).T
    hertz = rng.uniform(*_TREMOR_HERTZ) * (1 + 0.12 * rate_drift)
    hertz = np.minimum(hertz, MAX_CYCLES_PER_FRAME / frame_seconds)
    phase = 2 * np.pi * (rng.random() + np.cumsum(hertz) * frame_seconds)
    return ((1 + 0.3 * size_drift) * np.sin(phase))[:, None]


def switches(rng: Generator, time: np.ndarray, channels: int) -> np.ndarray:
    """Draw a (T, channels) curve in [0, 1] that holds a level, then snaps to another.

    A level is either 0 or well above a half. A switch takes one frame or a few.
    """
    count = int(3 * time[-1]) + 2  # ample switches to cover the clip
    starts = np.cumsum(rng.uniform(*_HOLD_SECONDS, count)) - 1
    is_high = np.round(rng.random((count + 1, channels)))
    levels = is_high * rng.uniform(0.6, 1, (count + 1, channels))
    # At each switch, some channels keep the level that they had.
    kept = rng.random(levels.shape) < rng.uniform(0, 0.6)
    kept[0] = False
    last_change = np.maximum.accumulate(~kept * np.arange(count + 1)[:, None])
    levels = np.take_along_axis(levels, last_change, 0)
    durations = np.maximum(time[1] - time[0], rng.uniform(*_SWITCH_SECONDS, count))
    progress = np.clip((time[:, None] - starts) / durations, 0, 1)
    eased = (1 - np.cos(np.pi * progress)) / 2
    return levels[0] + eased @ np.diff(levels, axis=0)

"""Random curves that move as people do. Each is (T, channels), for (T,) times in seconds."""

import numpy as np
from numpy.random import Generator


def reaches(rng: Generator, time: np.ndarray, seconds: float, channels: int) -> np.ndarray:
    """Minimum-jerk moves between targets in [0, 1], with rests between some of them."""
    count = int(3 * time[-1] / seconds) + 8
    ends = np.cumsum(seconds * rng.lognormal(0, 0.5, count))
    targets = rng.beta(0.8, 0.8, (count, channels))
    resting = rng.random(count) < rng.uniform(0, 0.5)
    targets = targets[np.maximum.accumulate(np.where(resting, 0, np.arange(count)))]
    progress = np.interp(time + rng.uniform(ends[0], ends[2]), ends, np.arange(count))
    move = np.minimum(progress.astype(int), count - 2)
    s = (progress - move)[:, None]
    return targets[move] + (targets[move + 1] - targets[move]) * s**3 * (10 - 15 * s + 6 * s**2)


def progress_through_moves(
    rng: Generator, time: np.ndarray, seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return (T,) the number of the current move, and (T,) how much of it is done.

    Each move has a minimum-jerk profile, and some are followed by a rest.
    """
    count = int(4 * time[-1] / seconds) + 8
    ends = np.cumsum(seconds * rng.lognormal(0.3, 0.4, count))
    place = np.interp(time + rng.uniform(0, ends[0]), np.r_[0, ends], np.arange(count + 1))
    move = place.astype(int)
    s = np.minimum((place - move) / rng.uniform(0.3, 1, count + 1)[move], 1)
    return move, s**3 * (10 - 15 * s + 6 * s**2)


def drift(
    rng: Generator, time: np.ndarray, hertz: float, slope: float, channels: int
) -> np.ndarray:
    """Unit Gaussian noise whose amplitude is flat up to `hertz`, then falls as f^-slope."""
    size = 4 * len(time)
    frequencies = np.fft.rfftfreq(size, time[1] - time[0])
    gain = (1 + (frequencies / hertz) ** 2) ** (-slope / 2)
    spectrum = np.fft.rfft(rng.standard_normal((size, channels)), axis=0) * gain[:, None]
    return np.fft.irfft(spectrum, size, axis=0)[: len(time)] / np.sqrt(np.mean(gain**2))


def taps(rng: Generator, time: np.ndarray, hertz: float) -> np.ndarray:
    """(T, 1) in [0, 1]: bouts of a rhythm, whose strokes may stop dead on a surface."""
    rate = hertz * np.exp(0.15 * drift(rng, time, 0.5, 3, 1))
    stroke = np.sin(2 * np.pi * (rng.random() + np.cumsum(rate, 0) * (time[1] - time[0])))
    floor = rng.uniform(-1.5, 0)
    bouts = 1 / (1 + np.exp(-3 * drift(rng, time, 0.4, 3, 1)))
    return bouts * (np.logaddexp(6 * stroke, 6 * floor) / 6 + 1) / 2


def flicks(rng: Generator, time: np.ndarray, channels: int) -> np.ndarray:
    """Rare quick moves of about unit size: there and back, or there, held, and back."""
    curve, frame = np.zeros((len(time), channels)), time[1] - time[0]
    for _ in range(1 + rng.poisson(rng.uniform(0.1, 0.9) * time[-1])):
        there = max(np.exp(rng.uniform(np.log(0.05), np.log(0.35))), 1.8 * frame)
        back = there * rng.uniform(1, 2) ** rng.integers(3)
        held = rng.exponential(0.8) * rng.integers(2)
        since = time - rng.uniform(0, time[-1])
        rise, fall = (np.clip(x, 0, 1) for x in (since / there, (since - there - held) / back))
        shape = (np.cos(np.pi * fall) - np.cos(np.pi * rise)) / 2
        curve += shape[:, None] * rng.normal(0, 1, channels)
    return curve


def shake(rng: Generator, time: np.ndarray) -> np.ndarray:
    """(T, 1): a tremor of unit size, steady or wandering."""
    pace, swell = (rng.random() * drift(rng, time, 0.25, 3, 2)).T
    hertz = np.minimum(rng.uniform(4, 11) * (1 + 0.12 * pace), 0.4 / (time[1] - time[0]))
    phase = 2 * np.pi * (rng.random() + np.cumsum(hertz) * (time[1] - time[0]))
    return ((1 + 0.3 * swell) * np.sin(phase))[:, None]


def switches(rng: Generator, time: np.ndarray, channels: int) -> np.ndarray:
    """In [0, 1]: poses that are held, each reached from the last in a frame or a few."""
    frame, count = time[1] - time[0], int(3 * time[-1]) + 2
    starts = np.cumsum(rng.uniform(0.45, 2, count)) - 1
    targets = np.round(rng.random((count + 1, channels))) * rng.uniform(
        0.6, 1, (count + 1, channels)
    )
    kept = rng.random(targets.shape) < rng.uniform(0, 0.6)
    kept[0] = False
    targets = np.take_along_axis(
        targets, np.maximum.accumulate(~kept * np.arange(count + 1)[:, None]), 0
    )
    spans = np.maximum(frame, rng.uniform(0.01, 0.16, count))
    progress = np.clip((time[:, None] - starts) / spans, 0, 1)
    return targets[0] + (1 - np.cos(np.pi * progress)) / 2 @ np.diff(targets, axis=0)

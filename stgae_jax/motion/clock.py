"""Time: the frame rate, where clips break, and resampling. NumPy only."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Float
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.motion.gaps import interpolate
from stgae_jax.motion.missing import find_missing
from stgae_jax.motion.shapes import NumpyMotion, shape_checked

FPS_RANGE = (1.0, 2000.0)
_LONGEST_PAUSE = 1.0  # seconds; after a longer one, and at least _PAUSE_FRAMES, a new clip starts
_PAUSE_FRAMES = 10
_PROBE_FRAMES = 20_000
_CUT = 40.0  # mm that the joints move, on average, from one take's end to the next one's start


def rate_of(time: np.ndarray) -> float | None:
    """The frames per second between pauses and dropped frames, if the time stamps tell."""
    steps = np.diff(time)
    steps = steps[steps >= 0]
    if not steps.any():
        return None
    ordinary = steps[steps <= 3 * np.quantile(steps[steps > 0], 0.9)]
    median, mean = np.median(ordinary), ordinary.mean()
    # Frames that arrive in bursts have a median step of almost zero.
    if median <= 0.6 * mean:
        return float(1 / mean)
    # Rounded stamps step 33, 33, 34.
    single = ordinary[np.abs(ordinary - median) <= 0.4 * median]
    return float(1 / (single.mean() if len(single) else median))


def checked_time(time: ArrayLike, frames: int) -> np.ndarray:
    try:
        seconds = np.asarray(time, float)
    except (TypeError, ValueError):
        raise InputError("time must be numbers: the seconds of each frame.") from None
    if seconds.shape != (frames,) or not np.isfinite(seconds).all():
        raise InputError(f"time must be {frames} finite numbers, one for each frame.")
    return seconds


def is_restart(step: Any) -> Any:
    """For a clock's step in frames. A small step back is a frame that came out of order."""
    return step < -2


def split_clips(
    frames: int,
    fps: float | None = None,
    *,
    starts: Iterable[int] = (),
    counters: Iterable[np.ndarray | None] = (),
    time: np.ndarray | None = None,
    absent: np.ndarray | None = None,
    max_gap: float | None = None,
) -> list[slice]:
    """The stretches that are cleaned apart.

    A clip begins at each of `starts`, where one of `counters` restarts, where `time` restarts or
    pauses, and at both ends of an absence that is too long to fill.
    """
    cuts = {0, frames, *starts}
    for counter in counters:
        if counter is not None and (rate := rate_of(counter)):
            cuts.update(np.flatnonzero(is_restart(np.diff(counter) * rate)) + 1)
    if fps and time is not None:
        steps, pause = np.diff(time), max(_LONGEST_PAUSE, _PAUSE_FRAMES / fps)
        cuts.update(np.flatnonzero(is_restart(steps * fps) | (steps > pause)) + 1)
    if fps and absent is not None and max_gap is not None:
        edges = np.flatnonzero(np.diff(absent, prepend=False, append=False)).reshape(-1, 2)
        cuts.update(edges[np.diff(edges)[:, 0] > max(max_gap * fps + 1e-6, fps / 4)].ravel())
    return [slice(a, b) for a, b in pairwise(sorted(map(int, cuts)))]


def resample(values: np.ndarray, places: np.ndarray, degree: int, axis: int = 0) -> np.ndarray:
    """The values at fractional frames, on straight lines (degree 1) or a cubic spline (3)."""
    frames = np.arange(values.shape[axis])
    if len(frames) == 1:
        return np.repeat(values, len(places), axis)
    degree = min(degree, len(frames) - 1)
    return scipy.interpolate.make_interp_spline(frames, values, degree, axis=axis)(places)


@shape_checked
def on_even_clock(
    joints: NumpyMotion,
    confidence: Float[np.ndarray, "T N"],
    time: Float[np.ndarray, " T"] | None,
    fps: float,
) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """One clip with its frames 1 / fps apart, and the function that takes a result back.

    Each frame gets a slot, and dropped frames leave slots empty. A sample slides along its path to
    its slot's time and back; interpolating instead would smear each outlier over its neighbours.
    """
    ticks = np.zeros(1) if time is None else (time - time[0]) * fps
    if np.abs(ticks - np.arange(len(ticks))).max() < 0.02 or len(joints) < 5:
        return joints, confidence, lambda result: result
    if not _stamps_fit_motion(joints[:_PROBE_FRAMES], ticks[:_PROBE_FRAMES]):
        ticks = _sample_ticks(ticks)
    slots = np.cumsum(np.maximum(1, np.round(np.diff(ticks, prepend=-1)))).astype(int) - 1
    grid = np.full((slots[-1] + 1, *joints.shape[1:]), np.nan, joints.dtype)
    sure = np.full(grid.shape[:2], np.nan, np.float32)
    grid[slots], sure[slots] = joints, confidence

    lead, ndimage = ticks - slots, scipy.ndimage
    early = lead - ndimage.gaussian_filter1d(lead, 4, mode="nearest")
    rough = ndimage.median_filter(interpolate(grid, find_missing(grid)), 5, axes=0, mode="nearest")
    velocity = np.gradient(ndimage.gaussian_filter1d(rough, 1, axis=0, mode="nearest"), axis=0)
    slide = (early[:, None, None] * velocity[slots]).astype(joints.dtype)
    grid[slots] -= slide
    return grid, sure, lambda result: result[slots] + slide


def _stamps_fit_motion(joints: np.ndarray, ticks: np.ndarray) -> bool:
    """Whether the hand moves more smoothly by the stamps than by the frame count.

    It does not if the stamps tell when frames arrived, rather than when they were taken.
    """
    steps, moves = np.diff(ticks), np.diff(np.where(np.isfinite(joints), joints, np.nan), axis=0)
    share = np.clip(steps[:-1] / np.maximum(steps[:-1] + steps[1:], 1e-6), 0, 1)[:, None, None]
    by_stamps, by_count = (
        np.nansum(np.linalg.norm(moves[:-1] - s * (moves[:-1] + moves[1:]), axis=-1))
        for s in (share, 0.5)
    )
    return bool(by_stamps <= 1.05 * by_count)


def _sample_ticks(arrivals: np.ndarray) -> np.ndarray:
    """Whole ticks for frames that came late or in bursts. Only a lasting delay is a drop."""
    count = np.arange(len(arrivals))
    delay = np.minimum.accumulate((arrivals - count)[::-1])[::-1]
    return count + np.floor(delay - delay[0] + 0.25)


@shape_checked
def lasting_jumps(joints: NumpyMotion) -> list[int]:
    """Where the hand jumps and stays. One that jumps back at once is noise."""

    def far(lag: int) -> np.ndarray:
        moves = np.linalg.norm(joints[lag:] - joints[:-lag], axis=-1).mean(-1)
        return np.pad(moves > _CUT, (0, lag - 1), constant_values=True)

    if len(joints) < 3:
        return []
    return (np.flatnonzero(far(1) & far(2) & np.roll(far(2), 1)) + 1).tolist()

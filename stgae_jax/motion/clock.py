"""Time: the frame rate, where clips break, and resampling. NumPy only."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.motion.gaps import interpolate
from stgae_jax.motion.missing import find_missing
from stgae_jax.motion.shapes import NumpyMotion, shape_checked

FPS_RANGE = (1.0, 2000.0)
USUAL_FPS = 30.0
"""The rate by which gaps and losses are timed where a model needs none, and none is given."""

RESTART = -2
"""Frames: a clock that steps back by less has only let a frame come out of order."""

_LONGEST_PAUSE = 1.0  # seconds; after a longer one, and at least _PAUSE_FRAMES, a new clip starts
_PAUSE_FRAMES = 10
_PROBE_FRAMES = 20_000
_MOST_DROPPED = 4  # frames taken for each that is kept
_EVEN = 0.02  # of a frame: stamps that stray less than this need no placing
_FEWEST_PLACED = 5  # frames
_CLOCK_BLUR = 4  # frames: a clock that runs early or late for longer than this has drifted
_LEAST_FRESH = 0.6  # of the frames: the models have not learned to fill more gaps than the rest


def rate_of(time: np.ndarray) -> float | None:
    """The frames per second between pauses and dropped frames, if the time stamps tell."""
    steps = np.diff(time)
    steps = steps[steps >= 0]
    if not steps.any():
        return None
    ordinary = steps[steps <= 3 * np.quantile(steps[steps > 0], 0.9)]
    median, mean = np.median(ordinary), ordinary.mean()
    # With many frames dropped, the steps are still whole multiples of the shortest.
    short = ordinary[ordinary <= 1.4 * np.quantile(ordinary, 0.15)].mean()
    if 0 < mean <= _MOST_DROPPED * short:
        multiples = ordinary / short
        if np.mean(np.abs(multiples - np.round(multiples)) < 0.15) > 0.95:
            return float(np.round(multiples).sum() / ordinary.sum())
    # Frames that arrive in bursts have many steps of almost zero.
    if median <= 0.6 * mean or np.quantile(ordinary, 0.3) <= 0.25 * mean:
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


def checked_clock(
    time: ArrayLike | None, fps: float | None, frames: int, live: bool
) -> tuple[np.ndarray | None, float | None]:
    """Return a user's time stamps, and the rate that they show.

    A given `fps` guards against stamps in another unit. `live`, it is also the rate, since a stream
    cannot know that of the frames which are still to come.
    """
    if time is None:
        return None, fps
    seconds = checked_time(time, frames)
    found = rate_of(seconds)
    if found is None and fps is None:
        raise InputError("time does not rise from frame to frame, so it gives no rate. Give fps.")
    if found == 1 and fps is None:
        raise InputError("time rises by 1, as frame numbers do. Give it in seconds, or give fps=1.")
    if found and (not FPS_RANGE[0] <= found <= FPS_RANGE[1] or (fps and not 0.2 < found / fps < 5)):
        raise InputError(f"time shows {found:.3g} frames per second. It must be in seconds.")
    return seconds, (fps or found) if live else (found or fps)


def is_restart(step: Any) -> Any:
    """Tell whether a clock has started again, from its step in frames."""
    return step < RESTART


def split_clips(
    frames: int, starts: Iterable[int] = (), counters: Iterable[np.ndarray | None] = ()
) -> list[slice]:
    """Split frames into clips: at each of `starts`, and wherever one of `counters` restarts."""
    edges = {0, frames, *starts}
    for counter in counters:
        if counter is not None and (rate := rate_of(counter)):
            edges.update(np.flatnonzero(is_restart(np.diff(counter) * rate)) + 1)
    return [slice(a, b) for a, b in pairwise(sorted(map(int, edges)))]


def clock_breaks(time: np.ndarray, fps: float) -> np.ndarray:
    """Return the frames at which the time stamps start again, or go on after a pause."""
    steps, pause = np.diff(time), max(_LONGEST_PAUSE, _PAUSE_FRAMES / fps)
    return np.flatnonzero(is_restart(steps * fps) | (steps > pause)) + 1


def resample(values: np.ndarray, places: np.ndarray, degree: int, axis: int = 0) -> np.ndarray:
    """The values at fractional frames, on straight lines (degree 1) or a cubic spline (3)."""
    frames = np.arange(values.shape[axis])
    if len(frames) == 1:
        return np.repeat(values, len(places), axis)
    degree = min(degree, len(frames) - 1)
    return scipy.interpolate.make_interp_spline(frames, values, degree, axis=axis)(places)


class EvenClip(NamedTuple):
    """A clip whose frames are 1 / fps apart, with NaN where the tracker gave none."""

    joints: np.ndarray
    confidence: np.ndarray
    fps: float
    restore: Callable[[np.ndarray], np.ndarray]  # takes a result back to the clip's own frames


@shape_checked
def on_even_clock(
    joints: NumpyMotion,
    confidence: Float[np.ndarray, "T N"],
    seconds: Float[np.ndarray, " T"],
    fps: float,
    repeats: Bool[np.ndarray, " T"],
) -> EvenClip:
    """Put one clip on an even clock. The frames in `repeats` only show an earlier pose again."""
    ticks = (seconds - seconds[0]) * fps
    seen = ~find_missing(joints).all(1) if repeats.any() else repeats
    if (fresh := seen & ~repeats).sum() >= _FEWEST_PLACED:
        share = fresh.sum() / seen.sum()
        # A tracker that now and then skips a frame keeps its rate. A slower one has its own.
        if share < _LEAST_FRESH or not _stamps_fit_motion(joints[fresh], ticks[fresh]):
            return _at_own_rate(joints, confidence, ticks * share, fps * share, fresh)
        joints = np.where(repeats[:, None, None], np.nan, joints)
    if np.abs(ticks - np.arange(len(ticks))).max() < _EVEN or len(joints) < _FEWEST_PLACED:
        return EvenClip(joints, confidence, fps, lambda result: result)
    grid, sure, slots, slide = _in_slots(joints, confidence, ticks)
    return EvenClip(grid, sure, fps, lambda result: result[slots] + slide)


def _at_own_rate(
    joints: np.ndarray, confidence: np.ndarray, ticks: np.ndarray, fps: float, fresh: np.ndarray
) -> EvenClip:
    """Keep only the `fresh` frames. A result is read off at all the frames' times."""
    ticks = ticks - ticks[fresh][0]
    grid, sure, slots, _ = _in_slots(joints[fresh], confidence[fresh], ticks[fresh])
    lead = scipy.ndimage.gaussian_filter1d(ticks[fresh] - slots, _CLOCK_BLUR, mode="nearest")
    places = np.clip(ticks - np.interp(ticks, ticks[fresh], lead), 0, slots[-1])

    def restore(result: np.ndarray) -> np.ndarray:
        lost = find_missing(result)
        sampled = resample(interpolate(result, lost), places, 3).astype(result.dtype)
        sampled[lost[np.round(places).astype(int)]] = np.nan
        return sampled

    return EvenClip(grid, sure, max(fps, FPS_RANGE[0]), restore)


def _in_slots(
    joints: np.ndarray, confidence: np.ndarray, ticks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Give each frame a slot of an even clock. Dropped frames leave slots empty.

    A sample slides along its path to its slot's time: interpolating would smear each outlier over
    its neighbours. Returns the slots' joints and confidence, and each frame's slot and slide.
    """
    if not _stamps_fit_motion(joints, ticks):
        ticks = _sample_ticks(ticks)
    slots = np.cumsum(np.maximum(1, np.round(np.diff(ticks, prepend=-1)))).astype(int) - 1
    grid = np.full((slots[-1] + 1, *joints.shape[1:]), np.nan, joints.dtype)
    sure = np.full(grid.shape[:2], np.nan, np.float32)
    grid[slots], sure[slots] = joints, confidence

    lead, ndimage = ticks - slots, scipy.ndimage
    early = lead - ndimage.gaussian_filter1d(lead, _CLOCK_BLUR, mode="nearest")
    rough = ndimage.median_filter(interpolate(grid, find_missing(grid)), 5, axes=0, mode="nearest")
    velocity = np.gradient(ndimage.gaussian_filter1d(rough, 1, axis=0, mode="nearest"), axis=0)
    slide = (early[:, None, None] * velocity[slots]).astype(joints.dtype)
    grid[slots] -= slide
    return grid, sure, slots, slide


def _stamps_fit_motion(joints: np.ndarray, ticks: np.ndarray) -> bool:
    """Whether the hand moves more smoothly by the stamps than by the frame count.

    It does not if the stamps tell when frames arrived, rather than when they were taken.
    """
    steps, moves = np.diff(ticks[:_PROBE_FRAMES]), np.diff(joints[:_PROBE_FRAMES], axis=0)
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

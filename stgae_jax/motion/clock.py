"""Time stamps: the frame rate that they show, where they break, and evening them out.

The models expect frames at a steady rate, but trackers drop frames, repeat them and deliver them
late. `pipeline/prepare.py` splits a recording into clips where its clock breaks, and
`pipeline/clean.py` puts each clip on an even clock for the model. All of this is NumPy.

"Ticks" are times in units of one frame. A "slot" is one frame of the even clock.
"""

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
"""The lowest and the highest frame rate that is accepted."""

USUAL_FPS = 30.0
"""The rate by which gaps and losses are timed where a model needs none, and none is given."""

RESTART = -2
"""Frames: a clock that steps back by less has only let a frame come out of order."""

# A new clip starts after a pause that is longer than both of these.
_LONGEST_PAUSE = 1.0  # seconds
_PAUSE_FRAMES = 10

# For estimating the rate from the steps between stamps.
_PAUSE_FACTOR = 3  # a step of over so many long steps (the 90th percentile) is a pause
_SHORT_STEP_SPREAD = 1.4  # steps within this factor of a short one (the 15th) span a single frame
_MOST_DROPPED = 4  # frames taken for each that is kept
_WHOLE_TOLERANCE = 0.15  # of a frame: a step this near to a whole number of frames counts as one
_WHOLE_SHARE = 0.95  # of the steps, which must be whole for the frames to be counted
_BURST_MEDIAN = 0.6  # of the mean step: a median step under this shows bursts
_BURST_SHORT = 0.25  # of the mean step: so does a 30th percentile under this
_SINGLE_TOLERANCE = 0.4  # of the median step: steps this near to it span a single frame
_RATE_MISMATCH = 5  # stamps whose rate is off from the given one by this factor are not seconds

# For putting a clip on an even clock.
_EVEN = 0.02  # of a frame: stamps that stray less than this need no placing
_FEWEST_PLACED = 5  # frames: a shorter clip is left as it is
_CLOCK_BLUR = 4  # frames: a clock that runs early or late for longer than this has drifted
_LEAST_FRESH = 0.6  # of the frames: the models have not learned to fill more gaps than the rest
_MEDIAN_FRAMES = 5  # the running median that keeps outliers out of a velocity
_PROBE_FRAMES = 20_000  # the most frames in which the stamps are compared with the motion
_STAMPS_BENEFIT = 1.05  # stamps are believed unless they make the motion this much rougher
_DROP_TOLERANCE = 0.25  # of a frame, by which a delay may fall short and still count as a drop


def rate_of(time: np.ndarray) -> float | None:
    """Estimate the frames per second from (T,) time stamps in seconds, or None if they never rise.

    Pauses, steps backwards and dropped frames do not lower the rate.
    """
    steps = np.diff(time)
    steps = steps[steps >= 0]
    if not steps.any():
        return None
    ordinary = steps[steps <= _PAUSE_FACTOR * np.quantile(steps[steps > 0], 0.9)]
    median, mean = np.median(ordinary), ordinary.mean()

    # With many frames dropped, the steps are still whole multiples of the shortest.
    shortest = ordinary[ordinary <= _SHORT_STEP_SPREAD * np.quantile(ordinary, 0.15)].mean()
    if 0 < mean <= _MOST_DROPPED * shortest:
        multiples = ordinary / shortest
        is_whole = np.abs(multiples - np.round(multiples)) < _WHOLE_TOLERANCE
        if np.mean(is_whole) > _WHOLE_SHARE:
            return float(np.round(multiples).sum() / ordinary.sum())

    # Frames that arrive in bursts have many steps of almost zero, and only their mean tells.
    if median <= _BURST_MEDIAN * mean or np.quantile(ordinary, 0.3) <= _BURST_SHORT * mean:
        return float(1 / mean)

    # Rounded stamps step by 33, 33 and 34 ms, so the median alone would be off.
    single = ordinary[np.abs(ordinary - median) <= _SINGLE_TOLERANCE * median]
    return float(1 / (single.mean() if len(single) else median))


def checked_time(time: ArrayLike, frames: int) -> np.ndarray:
    """Return a user's time stamps as floats, or raise `InputError` unless each frame has one."""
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
    """Check a user's time stamps and frame rate against each other, and settle the rate.

    Args:
        time: the seconds of each frame, or None.
        fps: the rate that the user gave, or None. It guards against stamps in another unit.
        frames: how many frames the motion has.
        live: prefer `fps` to the rate that the stamps show, since a stream cannot know the rate of
            the frames which are still to come. Otherwise the stamps decide.

    Returns:
        The stamps as an array, or None without any, and the rate.

    Raises:
        InputError: if the stamps do not fit the frames, seem not to be seconds, or give no rate.
    """
    if time is None:
        return None, fps
    seconds = checked_time(time, frames)
    found = rate_of(seconds)
    if found is None and fps is None:
        raise InputError("time does not rise from frame to frame, so it gives no rate. Give fps.")
    if found == 1 and fps is None:
        raise InputError("time rises by 1, as frame numbers do. Give it in seconds, or give fps=1.")
    if found:
        lowest, highest = FPS_RANGE
        fits_given = not fps or 1 / _RATE_MISMATCH < found / fps < _RATE_MISMATCH
        if not (lowest <= found <= highest and fits_given):
            raise InputError(f"time shows {found:.3g} frames per second. It must be in seconds.")
    return seconds, (fps or found) if live else (found or fps)


def is_restart(step: Any) -> Any:
    """Tell whether a clock's step, in frames, goes back so far that the clock has started again."""
    return step < RESTART


def split_clips(
    frames: int, starts: Iterable[int] = (), counters: Iterable[np.ndarray | None] = ()
) -> list[slice]:
    """Split a recording of so many frames into clips, and return a slice for each.

    A clip begins at each frame in `starts`, and wherever one of the `counters` starts again. A
    counter is a (T,) array of time stamps or frame numbers, in any unit, or None.
    """
    edges = {0, frames, *starts}
    for counter in counters:
        if counter is not None and (rate := rate_of(counter)):
            edges.update(np.flatnonzero(is_restart(np.diff(counter) * rate)) + 1)
    return [slice(a, b) for a, b in pairwise(sorted(map(int, edges)))]


def clock_breaks(time: np.ndarray, fps: float) -> np.ndarray:
    """Return the frames at which the time stamps start again, or go on after a pause."""
    steps = np.diff(time)
    pause = max(_LONGEST_PAUSE, _PAUSE_FRAMES / fps)
    return np.flatnonzero(is_restart(steps * fps) | (steps > pause)) + 1


def resample(values: np.ndarray, places: np.ndarray, degree: int, axis: int = 0) -> np.ndarray:
    """Return the values at the fractional frames in `places`, along `axis`.

    They are interpolated by a spline of this degree: 1 for straight lines, or 3 for a cubic.
    """
    frames = np.arange(values.shape[axis])
    if len(frames) == 1:
        return np.repeat(values, len(places), axis)
    degree = min(degree, len(frames) - 1)
    return scipy.interpolate.make_interp_spline(frames, values, degree, axis=axis)(places)


class EvenClip(NamedTuple):
    """A clip whose frames are 1 / fps apart. It may have more or fewer frames than the original.

    Attributes:
        joints: (S, N, 3) motion, with NaN in the slots for which the tracker gave no frame.
        confidence: (S, N) confidences of those samples.
        fps: the rate of the slots.
        restore: a function that takes an (S, N, 3) result back to the original frames.
    """

    joints: np.ndarray
    confidence: np.ndarray
    fps: float
    restore: Callable[[np.ndarray], np.ndarray]


class _Slotted(NamedTuple):
    """T frames that have been placed in the S slots of an even clock."""

    joints: np.ndarray  # (S, N, 3), NaN in empty slots
    confidence: np.ndarray  # (S, N), NaN in empty slots
    slots: np.ndarray  # (T,) the slot of each frame
    shifts: np.ndarray  # (T, N, 3) from each sample's place at its slot's time to that at its own


@shape_checked
def on_even_clock(
    joints: NumpyMotion,
    confidence: Float[np.ndarray, "T N"],
    seconds: Float[np.ndarray, " T"],
    fps: float,
    repeats: Bool[np.ndarray, " T"],
) -> EvenClip:
    """Put one clip on an even clock, so that a model can take it.

    Dropped frames become gaps, and so do occasional repeats. If many frames are repeats, the
    tracker is slower than the recording, and the clip gets the tracker's own rate.

    Args:
        joints: the motion, with NaN for what is lost.
        confidence: the tracker's confidence in each sample.
        seconds: each frame's time stamp.
        fps: the rate that the stamps show.
        repeats: true for the frames that only show an earlier pose again.
    """
    ticks = (seconds - seconds[0]) * fps
    # Without repeats no frame counts as seen, which skips their handling.
    seen = ~find_missing(joints).all(1) if repeats.any() else repeats
    fresh = seen & ~repeats
    if fresh.sum() >= _FEWEST_PLACED:
        share = fresh.sum() / seen.sum()
        # A tracker that now and then skips a frame keeps its rate. A slower one has its own.
        if share < _LEAST_FRESH or not _stamps_fit_motion(joints[fresh], ticks[fresh]):
            return _at_own_rate(joints, confidence, ticks * share, fps * share, fresh)
        joints = np.where(repeats[:, None, None], np.nan, joints)
    if np.abs(ticks - np.arange(len(ticks))).max() < _EVEN or len(joints) < _FEWEST_PLACED:
        return EvenClip(joints, confidence, fps, lambda result: result)
    even = _in_slots(joints, confidence, ticks)
    slots, shifts = even.slots, even.shifts
    return EvenClip(even.joints, even.confidence, fps, lambda result: result[slots] + shifts)


def _at_own_rate(
    joints: np.ndarray, confidence: np.ndarray, ticks: np.ndarray, fps: float, fresh: np.ndarray
) -> EvenClip:
    """Make an even clip of only the `fresh` frames, which are those that show a new pose.

    `ticks` and `fps` are at the rate of the fresh frames. The clip's `restore` interpolates a
    result at the times of all frames, so that it moves on where the input repeated itself.
    """
    ticks = ticks - ticks[fresh][0]
    even = _in_slots(joints[fresh], confidence[fresh], ticks[fresh])
    # The stamps drift slowly against the slots. Without that drift, they give each frame's place.
    drift = scipy.ndimage.gaussian_filter1d(ticks[fresh] - even.slots, _CLOCK_BLUR, mode="nearest")
    places = np.clip(ticks - np.interp(ticks, ticks[fresh], drift), 0, even.slots[-1])

    def restore(result: np.ndarray) -> np.ndarray:
        lost = find_missing(result)
        sampled = resample(interpolate(result, lost), places, degree=3).astype(result.dtype)
        sampled[lost[np.round(places).astype(int)]] = np.nan
        return sampled

    return EvenClip(even.joints, even.confidence, max(fps, FPS_RANGE[0]), restore)


def _in_slots(joints: np.ndarray, confidence: np.ndarray, ticks: np.ndarray) -> _Slotted:
    """Give each frame a slot of an even clock. Dropped frames leave slots empty.

    A frame is seldom taken exactly at its slot's time, so each sample is moved there along its
    smoothed velocity. Interpolating would smear each outlier over its neighbours.
    """
    if not _stamps_fit_motion(joints, ticks):
        ticks = _sample_ticks(ticks)
    slot_steps = np.maximum(1, np.round(np.diff(ticks, prepend=-1)))
    slots = np.cumsum(slot_steps).astype(int) - 1
    even_joints = np.full((slots[-1] + 1, *joints.shape[1:]), np.nan, joints.dtype)
    even_joints[slots] = joints
    even_confidence = np.full(even_joints.shape[:2], np.nan, np.float32)
    even_confidence[slots] = confidence

    ndimage = scipy.ndimage
    # How long after its slot's time each frame was taken, apart from the clock's slow drift.
    offsets = ticks - slots
    lateness = offsets - ndimage.gaussian_filter1d(offsets, _CLOCK_BLUR, mode="nearest")
    bridged = interpolate(even_joints, find_missing(even_joints))
    robust = ndimage.median_filter(bridged, _MEDIAN_FRAMES, axes=0, mode="nearest")
    velocity = np.gradient(ndimage.gaussian_filter1d(robust, 1, axis=0, mode="nearest"), axis=0)
    shifts = (lateness[:, None, None] * velocity[slots]).astype(joints.dtype)
    even_joints[slots] -= shifts
    return _Slotted(even_joints, even_confidence, slots, shifts)


def _stamps_fit_motion(joints: np.ndarray, ticks: np.ndarray) -> bool:
    """Tell whether the hand moves about as smoothly by its time stamps as by the frame count.

    It does not if the stamps tell when frames arrived, rather than when they were taken. Smoothness
    is judged by how far each frame lies from the linear interpolation between its neighbours.
    """
    steps = np.diff(ticks[:_PROBE_FRAMES])
    moves = np.diff(joints[:_PROBE_FRAMES], axis=0)

    def roughness(share: np.ndarray | float) -> float:
        """Sum how far each frame is from this share of the way between its two neighbours."""
        residuals = moves[:-1] - share * (moves[:-1] + moves[1:])
        return np.nansum(np.linalg.norm(residuals, axis=-1))

    by_stamps = np.clip(steps[:-1] / np.maximum(steps[:-1] + steps[1:], 1e-6), 0, 1)
    return bool(roughness(by_stamps[:, None, None]) <= _STAMPS_BENEFIT * roughness(0.5))


def _sample_ticks(arrivals: np.ndarray) -> np.ndarray:
    """Estimate the whole ticks at which frames were taken, from those at which they arrived.

    Frames that came late or in bursts are put one tick apart. Only a delay that is never caught up
    counts as dropped frames.
    """
    count = np.arange(len(arrivals))
    # The lasting part of a frame's delay is the least delay of any frame from there on.
    delay = np.minimum.accumulate((arrivals - count)[::-1])[::-1]
    return count + np.floor(delay - delay[0] + _DROP_TOLERANCE)

"""Where a hand's way breaks: cuts, after which it stays elsewhere, and false detections.

A jab has a run-up. A glitch is a step there and a step back. A cut is a step that stays.
Motion has NaN for what is lost. Distances are in hand sizes: the joints' mean distance from their
centre, which is about 5 cm. `stream/screening.py` applies the same limits without the future.
"""

import warnings
from typing import Any

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Bool, Float

from stgae_jax.motion.missing import by_blocks
from stgae_jax.motion.shapes import NumpyMotion, shape_checked

LEAP = 2.0
"""Hand sizes: a hand that is found this far from where it should be may be something else."""

DRIFT = 2.0
"""Hand sizes a second, which a hand at rest may cover while it is lost."""

STRAY = 30.0
"""Hand sizes: nothing that belongs to a hand is this far from it."""

MEMORY = 2.0
"""The seconds for which a lost hand is expected near where it was."""

LONGEST_GLITCH = 0.4
"""Seconds: a sighting that lasts longer is the hand."""

_THERE_AND_BACK = LONGEST_GLITCH + 1e-6  # with room for rounding
_LEAST_JUMP = 0.5  # hand sizes
_ACCELERATION = 400.0  # hand sizes per second squared, or 20 m/s², which few hands exceed
_TIMES_THE_CHANGE = 3.0  # a one-frame outlier has 1.5, and a jab 0.5
_TIMES_THE_USUAL = 6.0  # which noise along a single axis reaches once in 20,000 frames
_USUAL_FRAMES = 31  # over which the usual excess is taken
_SHORTEST_CLIP = 3  # frames: a jump that is nearer to a recording's end is an outlier
_SIZE_IN_STEPS = 15.0  # for one or two points, which have no size of their own
_SPEED_SECONDS = 0.15  # over which a hand's speed is taken, beside a loss
_INSTANT = 1e-9  # seconds, for frames that share a time stamp
_PROBES = 25  # frames that show a hand's size


def is_jump(excess: Any, change: Any, usual: Any, size: Any, seconds: Any) -> Any:
    """Tell whether a step is a jump, which neither noise nor a real hand makes.

    Args:
        excess: how far the step goes beyond the mean of the steps before and after it.
        change: how much those two differ.
        usual: the usual excess of the steps around it.
        size: the hand's size.
        seconds: how long the step took.
    """
    abrupt = (excess > _TIMES_THE_CHANGE * change) & (excess > _TIMES_THE_USUAL * usual)
    return abrupt & (excess > size * (_LEAST_JUMP + reach_in(seconds)))


def reach_in(seconds: Any) -> Any:
    """Return how many of its sizes a hand can move, from rest to rest, in this time."""
    return _ACCELERATION * seconds * seconds / 4


@shape_checked
def find_cuts(
    joints: NumpyMotion, seconds: Float[np.ndarray, " T"], size: float
) -> Bool[np.ndarray, " T"]:
    """Mark each frame in which the hand is suddenly somewhere else, and stays there.

    Where a cut has one frame in between, as a blend of two pictures gives, both frames are marked.
    """
    frames, cuts = _sightings(joints), np.zeros(len(joints), bool)
    steps = np.nan_to_num(_steps(joints, frames))
    cuts[frames[_lasting_jumps(joints, frames, steps, seconds, size)]] = True
    for first in (0, 1):
        # Two steps together are no shorter than the way that they cover.
        doubles = (steps[:-1] + steps[1:])[first::2]
        for jump in _lasting_jumps(joints, frames[first::2], doubles, seconds, 2 * size):
            both = frames[first + 2 * jump - 1 :][:2]
            cuts[both] |= not cuts[both].any()
    return cuts


def _lasting_jumps(
    joints: np.ndarray, frames: np.ndarray, steps: np.ndarray, seconds: np.ndarray, size: float
) -> np.ndarray:
    """Return which of the sightings in these frames are reached by a jump that nothing undoes."""
    times, lasting = seconds[frames], []
    for jump in np.flatnonzero(_jumps(joints, frames, steps, seconds, size)):
        first, last = np.searchsorted(times, times[jump] + np.array([-1, 1]) * _THERE_AND_BACK)
        near = joints[frames[max(first - 1, 0) : last]]
        # The way back may take two steps.
        ways = np.concatenate([near[1:] - near[:-1], near[2:] - near[:-2]])
        own = joints[frames[jump]] - joints[frames[jump - 1]]
        undone = (mean_distance(ways, -own) < mean_distance(own, 0) / 2).any()
        if not undone and _SHORTEST_CLIP <= jump <= len(frames) - _SHORTEST_CLIP:
            lasting.append(jump)
    return np.array(lasting, int)


@shape_checked
def find_false_detections(
    joints: NumpyMotion, seconds: Float[np.ndarray, " T"], size: float
) -> Bool[np.ndarray, " T"]:
    """Mark brief sightings that are too far from the hand's way to be the hand.

    They must also lie beside a loss, be left by a jump back, or be a `STRAY`. Any other brief
    sighting may be a short scene between two cuts.
    """
    frames, false = _sightings(joints), np.zeros(len(joints), bool)
    steps = np.append(0, np.nan_to_num(_steps(joints, frames)))
    after_loss = np.diff(frames, prepend=-1, append=len(joints)) > 1
    if len(frames) < 2 or not (after_loss.any() or (steps > LEAP * size).any()):
        return false
    jumps, times = _jumps(joints, frames, steps[1:], seconds, size), seconds[frames]
    breaks = after_loss[:-1] | jumps | (steps > 2 * LEAP * size)
    interval = max(np.median(np.diff(seconds)), _INSTANT)
    speeds, recent = steps * ~breaks / interval, max(2, round(_SPEED_SECONDS / interval))

    brief, lasting = list[np.ndarray](), list[np.ndarray]()
    for run in np.split(np.arange(len(frames)), np.flatnonzero(breaks[1:]) + 1):
        (lasting if np.ptp(times[run]) + interval > _THERE_AND_BACK else brief).append(run)
    starts = [run[0] for run in lasting]
    for run in brief if lasting else ():
        # An edge is the nearer end of a lasting run. Its last sighting is the nearest of all.
        place = int(np.searchsorted(starts, run[0]))
        edges = [x[-recent:] for x in lasting[max(place - 1, 0) : place]]
        edges += [x[recent - 1 :: -1] for x in lasting[place : place + 1]]
        ends = [edges[0][-1], edges[-1][-1]]
        (first, last), centres = (np.nanmean(joints[frames[x]], 1) for x in (ends, run))
        detours = _distances_from_line(centres, first, last)
        apart = np.abs(times[run, None] - times[ends]).min(1)
        speed = max(DRIFT * size, *(np.median(speeds[x]) for x in (*edges, run)))

        beside_loss = after_loss[[run[0], run[-1] + 1]].any()
        returns = len(edges) == 2 and np.linalg.norm(last - first) < detours.min() / 2
        at_an_end = min(run[-1] + 1, len(frames) - run[0]) < _SHORTEST_CLIP
        stray = (detours > size * (STRAY + reach_in(apart))).all() and (returns or at_an_end)
        if returns and jumps[run[0]]:
            false[frames[run]] = (detours > LEAP / 2 * size).all()
        elif beside_loss or stray:
            false[frames[run]] = (detours > LEAP * size + speed * apart).all()
    return false


def _distances_from_line(points: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    way, offsets = last - first, points - first
    shares = np.clip(offsets @ way / (way @ way or 1), 0, 1)
    return np.linalg.norm(offsets - shares[:, None] * way, axis=-1)


def _jumps(
    joints: np.ndarray, frames: np.ndarray, steps: np.ndarray, seconds: np.ndarray, size: float
) -> np.ndarray:
    """Mark the sightings in these frames that most joints reach by a jump.

    `steps` are the mean distances between them, or upper bounds of those.
    """
    jumps = np.zeros(len(frames), bool)
    if len(frames) < 2 * _SHORTEST_CLIP:
        return jumps
    # Only a step that is long, or much shorter than its neighbours, needs a closer look.
    suspects = np.flatnonzero(scipy.ndimage.maximum_filter1d(steps, 3) > _LEAST_JUMP * size / 2)
    if not len(suspects):
        return jumps
    intervals = np.diff(seconds[frames])
    intervals = np.maximum(intervals, np.median(intervals) / 2 + _INSTANT)

    def velocities(index: np.ndarray) -> np.ndarray:
        # The first and the last step have one neighbour, which counts twice.
        index = len(steps) - 1 - np.abs(len(steps) - 1 - np.abs(index))
        return (joints[frames[index + 1]] - joints[frames[index]]) / intervals[index, None, None]

    def excess_and_change(index: np.ndarray) -> np.ndarray:
        before, own, after = (velocities(index + shift) for shift in (-1, 0, 1))
        vectors = np.stack([own - (before + after) / 2, after - before], 1)
        return intervals[index, None, None] * np.linalg.norm(vectors, axis=-1)

    excess, change = by_blocks(excess_and_change, suspects).swapaxes(0, 1)
    judged = np.isfinite(excess).sum(1)
    likely = 2 * is_jump(excess, change, 0, size, intervals[suspects, None]).sum(1) > judged
    for row in np.flatnonzero(likely):
        step = suspects[row]
        around = np.arange(len(steps))[max(step - _USUAL_FRAMES // 2, 0) :][:_USUAL_FRAMES]
        others = excess_and_change(around[np.abs(around - step) > 1])[:, 0]
        usual = np.median(others[np.isfinite(others)]) if np.isfinite(others).any() else 0
        certain = is_jump(excess[row], change[row], usual, size, intervals[step])
        jumps[step + 1] = 2 * certain.sum() > judged[row]
    return jumps


def _sightings(joints: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.isnan(joints[..., 0]).all(1))


def _steps(joints: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Return how far the joints move, on average, from each of these frames to the next."""
    if len(frames) == len(joints):
        return by_blocks(mean_distance, joints[:-1], joints[1:])
    return by_blocks(lambda a, b: mean_distance(joints[a], joints[b]), frames[:-1], frames[1:])


def usual_size(joints: np.ndarray) -> float:
    """Return the hand size of (T, N, 3) motion. For one or two points, their motion sets it."""
    frames = _sightings(joints)
    if len(frames) < 2:
        return 0.0
    if joints.shape[1] < 3:
        with warnings.catch_warnings(action="ignore"):
            return _SIZE_IN_STEPS * float(np.nan_to_num(np.nanmedian(_steps(joints, frames))))
    return float(np.median([size_of(joints[t]) for t in frames[:: len(frames) // _PROBES + 1]]))


def size_of(pose: np.ndarray) -> float:
    """Return the mean distance from their centre of the (N, 3) joints that are seen."""
    seen = pose[np.isfinite(pose).all(-1)]
    return float(np.linalg.norm(seen - seen.mean(0), axis=-1).mean()) if len(seen) else 0.0


def mean_distance(a: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    """Return the mean distance of the joints that both (..., N, 3) poses have, or NaN."""
    with np.errstate(invalid="ignore", over="ignore"):
        differences = a - b
        x, y, z = (differences[..., axis] for axis in range(3))
        lengths = np.sqrt(x * x + y * y + z * z)
    if np.isfinite(total := lengths.sum(-1)).all():
        return total / lengths.shape[-1]
    counts = np.isfinite(lengths).sum(-1)
    return np.where(np.isfinite(lengths), lengths, 0).sum(-1) / np.where(counts, counts, np.nan)

"""Where a hand's way breaks: cuts, after which it stays elsewhere, and false detections.

A jab has a run-up. A glitch is a step there and a step back. A cut is a step that stays.
Distances are in hand sizes: the joints' mean distance from their centre, which is about 5 cm.
`stream/screening.py` applies the same limits without the future.
"""

import warnings
from typing import Any

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Bool, Float

from stgae_jax.motion.missing import by_blocks, find_missing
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

_LEAST_JUMP = 0.5  # hand sizes
_ACCELERATION = 400.0  # hand sizes per second squared, or 20 m/s², which few hands exceed
_ABRUPTNESS = 5.0  # times the unrest of the motion around it
_UNREST_FRAMES = 31  # over which the usual unrest is taken
_SHORTEST_CLIP = 3  # frames: a jump that is nearer to a recording's end is an outlier
_SIZE_IN_STEPS = 15.0  # for one or two points, which have no size of their own
_SPEED_SECONDS = 0.15  # over which a hand's speed is taken, beside a loss
_PROBES = 50  # frames that show a hand's size


def is_jump(excess: Any, unrest: Any, size: Any, seconds: Any) -> Any:
    """Tell whether a step is a jump, which neither noise nor a real hand makes.

    Args:
        excess: how far the step goes beyond what the steps before and after it suggest.
        unrest: how much those two differ, or how large the excess usually is if that is more.
        size: the hand's size.
        seconds: how long the step took.
    """
    return (excess > _ABRUPTNESS * unrest) & (excess > size * (_LEAST_JUMP + reach_in(seconds)))


def reach_in(seconds: Any) -> Any:
    """Return how many of its sizes a hand can move, from rest to rest, in this time."""
    return _ACCELERATION * seconds * seconds / 4


@shape_checked
def find_cuts(
    joints: NumpyMotion, seconds: Float[np.ndarray, " T"], size: float
) -> Bool[np.ndarray, " T"]:
    """Mark each frame in which the hand is suddenly somewhere else, and stays there."""
    frames, cuts = _sightings(joints), np.zeros(len(joints), bool)
    jumps = np.flatnonzero(_jumps(joints, frames, seconds, size))
    before, after = frames[jumps - 1], frames[jumps]
    steps, lasting = joints[after] - joints[before], np.ones(len(jumps), bool)
    for there in range(len(jumps)):
        soon = np.searchsorted(seconds[before], seconds[after[there]] + LONGEST_GLITCH, "right")
        for back in range(there + 1, soon):
            left = mean_distance(steps[there], -steps[back])
            if lasting[there] and left < mean_distance(steps[there], 0) / 2:
                lasting[[there, back]] = False
    inside = (jumps >= _SHORTEST_CLIP) & (jumps <= len(frames) - _SHORTEST_CLIP)
    cuts[after[lasting & inside]] = True
    return cuts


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
    gaps = np.diff(frames, prepend=-1, append=len(joints)) > 1
    if not (gaps.any() or (steps > LEAP * size).any()) or not len(frames):
        return false
    jumps = _jumps(joints, frames, seconds, size)
    breaks = gaps[:-1] | jumps | (steps > 2 * LEAP * size)
    runs = np.split(np.arange(len(frames)), np.flatnonzero(breaks[1:]) + 1)
    times, interval = seconds[frames], np.median(np.diff(seconds, prepend=seconds[0] - 1))
    speeds = steps * ~breaks / max(interval, 1e-9)
    is_lasting = [times[run[-1]] - times[run[0]] + interval > LONGEST_GLITCH + 1e-6 for run in runs]
    lasting = [run for run, lasts in zip(runs, is_lasting, strict=True) if lasts]
    starts, recent = (
        [run[0] for run in lasting],
        max(2, round(_SPEED_SECONDS / max(interval, 1e-9))),
    )

    def centre(sightings: np.ndarray) -> np.ndarray:
        return np.nanmean(joints[frames[sightings]], (0, 1))

    for run in (x for x, lasts in zip(runs, is_lasting, strict=True) if lasting and not lasts):
        # Each edge is the nearer end of a lasting run, and finishes with its nearest sighting.
        place = int(np.searchsorted(starts, run[0]))
        edges = [x[-recent:] for x in lasting[max(place - 1, 0) : place]]
        edges += [x[recent - 1 :: -1] for x in lasting[place : place + 1]]
        first, last = centre(edges[0][-1:]), centre(edges[-1][-1:])
        way, offset = last - first, centre(run) - first
        detour = np.linalg.norm(offset - way * np.clip(offset @ way / (way @ way or 1), 0, 1))
        apart = min(np.abs(times[run] - times[edge[-1]]).min() for edge in edges)
        speed = max(DRIFT * size, *(np.median(speeds[edge]) for edge in edges))

        beside_loss = gaps[[run[0], run[-1] + 1]].any()
        returns = len(edges) == 2 and np.linalg.norm(way) < detour / 2
        at_an_end = min(run[-1] + 1, len(frames) - run[0]) < _SHORTEST_CLIP
        stray = detour > size * (STRAY + reach_in(apart)) and (returns or at_an_end)
        if beside_loss or stray or (returns and jumps[run[0]]):
            false[frames[run]] = detour > LEAP * size + speed * apart
    return false


def _jumps(joints: np.ndarray, frames: np.ndarray, seconds: np.ndarray, size: float) -> np.ndarray:
    """Mark the sightings in these frames that most joints reach by a jump."""
    jumps = np.zeros(len(frames), bool)
    if len(frames) < 2 * _SHORTEST_CLIP:
        return jumps
    # Only a step that is long, or much shorter than its neighbours, needs a closer look.
    steps = np.nan_to_num(_steps(joints, frames))
    suspects = np.flatnonzero(scipy.ndimage.maximum_filter1d(steps, 3) > _LEAST_JUMP * size / 4)
    intervals = np.diff(seconds[frames])
    intervals = np.maximum(intervals, np.median(intervals) / 2 + 1e-9)

    def excess_and_unrest(index: np.ndarray) -> np.ndarray:
        before, own, after = (
            (joints[frames[i + 1]] - joints[frames[i]])
            * (intervals[index] / intervals[i])[:, None, None]
            for i in (np.abs(index - 1), index, len(steps) - 1 - np.abs(len(steps) - 2 - index))
        )
        return np.linalg.norm([own - (before + after) / 2, after - before], axis=-1).swapaxes(0, 1)

    excess, unrest = by_blocks(excess_and_unrest, suspects).swapaxes(0, 1)
    judged = np.isfinite(excess).sum(1)
    likely = 2 * is_jump(excess, unrest, size, intervals[suspects, None]).sum(1) > judged
    for row in np.flatnonzero(likely):
        step = suspects[row]
        around = np.arange(len(steps))[max(step - _UNREST_FRAMES // 2, 0) :][:_UNREST_FRAMES]
        usual = np.nanmedian(excess_and_unrest(around)[:, 0])
        certain = is_jump(excess[row], np.maximum(unrest[row], usual), size, intervals[step])
        jumps[step + 1] = 2 * certain.sum() > judged[row]
    return jumps


def _sightings(joints: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~find_missing(joints).all(1))


def _steps(joints: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Return how far the joints move, on average, from each of these frames to the next."""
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
        lengths = np.sqrt(np.einsum("...i,...i", differences, differences))
    counts = np.isfinite(lengths).sum(-1)
    return np.where(np.isfinite(lengths), lengths, 0).sum(-1) / np.where(counts, counts, np.nan)

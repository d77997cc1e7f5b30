"""Finding where a hand's path breaks: cuts, and false detections.

`pipeline/prepare.py` splits a recording at its cuts and drops its false detections, so that a model
does not smooth across them. `stream/screening.py` applies the same limits without the future.

- A jump is a step that is too abrupt for a hand. A jab is none, since it has a run-up.
- A cut is a jump after which the hand stays in its new place. A glitch jumps there and back.
- A false detection is a brief run of frames, far from the hand's path, that shows something else.

Motion has NaN for what is lost, and a "seen" frame is one with any joint. Distances are in hand
sizes: the joints' mean distance from their centre, which is about 5 cm.
"""

import warnings
from typing import Any

import numpy as np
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
"""Seconds: a detection that lasts longer than this is the hand."""

_THERE_AND_BACK = LONGEST_GLITCH + 1e-6  # with room for rounding
_LEAST_JUMP = 0.5  # hand sizes by which a jump exceeds what a hand can reach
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

    The arguments are numbers, or arrays that broadcast. All lengths are in the motion's unit.

    Args:
        excess: how far the step goes beyond the mean of the steps before and after it.
        change: how much those two neighbouring steps differ.
        usual: the usual excess of the steps around it, which shows the noise.
        size: the hand's size.
        seconds: how long the step took.
    """
    abrupt = (excess > _TIMES_THE_CHANGE * change) & (excess > _TIMES_THE_USUAL * usual)
    return abrupt & (excess > size * (_LEAST_JUMP + reach_in(seconds)))


def reach_in(seconds: Any) -> Any:
    """Return how many of its sizes a hand can move, from rest to rest, in this time.

    It speeds up for half of the time t and brakes for the other half, which covers a t² / 4.
    """
    return _ACCELERATION * seconds * seconds / 4


@shape_checked
def find_cuts(
    joints: NumpyMotion, seconds: Float[np.ndarray, " T"], size: float
) -> Bool[np.ndarray, " T"]:
    """Mark each frame in which the hand is suddenly somewhere else, and stays there.

    Where a cut has one frame in between, as a blend of two pictures gives, both frames are marked.

    Args:
        joints: the motion, with NaN for what is lost.
        seconds: each frame's time.
        size: the hand's size, from `usual_size`.
    """
    frames = _seen_frames(joints)
    cuts = np.zeros(len(joints), bool)
    steps = np.nan_to_num(_step_lengths(joints, frames))
    cuts[frames[_lasting_jumps(joints, frames, steps, seconds, size)]] = True
    # A cut that takes two steps is a single jump among the even frames, or among the odd ones.
    for first in (0, 1):
        # Two steps together are no shorter than the way that they cover.
        doubles = (steps[:-1] + steps[1:])[first::2]
        for jump in _lasting_jumps(joints, frames[first::2], doubles, seconds, 2 * size):
            both = frames[first + 2 * jump - 1 :][:2]
            if not cuts[both].any():
                cuts[both] = True
    return cuts


def _lasting_jumps(
    joints: np.ndarray, frames: np.ndarray, steps: np.ndarray, seconds: np.ndarray, size: float
) -> np.ndarray:
    """Return the indices into `frames` of those that are reached by a jump which nothing undoes.

    A jump is undone if about the opposite step is taken within `LONGEST_GLITCH`, before or after
    it. A jump at the very start or end is left out too. The arguments are those of `_find_jumps`.
    """
    times = seconds[frames]
    lasting = []
    for jump in np.flatnonzero(_find_jumps(joints, frames, steps, seconds, size)):
        first, last = np.searchsorted(times, times[jump] + np.array([-1, 1]) * _THERE_AND_BACK)
        near = joints[frames[max(first - 1, 0) : last]]
        # The way back may take two steps.
        moves = np.concatenate([near[1:] - near[:-1], near[2:] - near[:-2]])
        jump_move = joints[frames[jump]] - joints[frames[jump - 1]]
        undone = (mean_distance(moves, -jump_move) < mean_distance(jump_move, 0) / 2).any()
        if not undone and _SHORTEST_CLIP <= jump <= len(frames) - _SHORTEST_CLIP:
            lasting.append(jump)
    return np.array(lasting, int)


@shape_checked
def find_false_detections(
    joints: NumpyMotion, seconds: Float[np.ndarray, " T"], size: float
) -> Bool[np.ndarray, " T"]:
    """Mark the brief runs of frames that are too far from the hand's path to be the hand.

    The seen frames are split into runs at each loss, jump and long step. Lasting runs are the hand.
    A brief one is false if it is far from them, and also lies beside a loss, is a jump there and
    back, or is a `STRAY`. Any other brief run may be a short scene between two cuts.

    Args:
        joints: the motion, with NaN for what is lost.
        seconds: each frame's time.
        size: the hand's size, from `usual_size`.
    """
    frames = _seen_frames(joints)
    is_false = np.zeros(len(joints), bool)
    # From here on, arrays and runs are indexed by the seen frames alone.
    steps = np.append(0, np.nan_to_num(_step_lengths(joints, frames)))
    after_loss = np.diff(frames, prepend=-1, append=len(joints)) > 1
    if len(frames) < 2 or not (after_loss.any() or (steps > LEAP * size).any()):
        return is_false
    times = seconds[frames]
    jumps = _find_jumps(joints, frames, steps[1:], seconds, size)
    breaks = after_loss[:-1] | jumps | (steps > 2 * LEAP * size)
    interval = max(np.median(np.diff(seconds)), _INSTANT)
    speeds = steps * ~breaks / interval
    edge_frames = max(2, round(_SPEED_SECONDS / interval))

    brief: list[np.ndarray] = []
    lasting: list[np.ndarray] = []
    for run in np.split(np.arange(len(frames)), np.flatnonzero(breaks[1:]) + 1):
        duration = np.ptp(times[run]) + interval
        (lasting if duration > _THERE_AND_BACK else brief).append(run)
    if not lasting:
        return is_false

    starts = [run[0] for run in lasting]
    for run in brief:
        # An edge is the nearer end of the lasting run before or after, in order towards this run.
        place = int(np.searchsorted(starts, run[0]))
        edges = [before[-edge_frames:] for before in lasting[max(place - 1, 0) : place]]
        edges += [after[edge_frames - 1 :: -1] for after in lasting[place : place + 1]]
        ends = [edges[0][-1], edges[-1][-1]]

        # The hand is expected on the line from where it was last to where it is next.
        came_from, goes_to = np.nanmean(joints[frames[ends]], 1)
        centres = np.nanmean(joints[frames[run]], 1)
        detours = _distances_from_line(centres, came_from, goes_to)
        time_apart = np.abs(times[run, None] - times[ends]).min(1)
        speed = max(DRIFT * size, *(np.median(speeds[part]) for part in (*edges, run)))

        beside_loss = after_loss[[run[0], run[-1] + 1]].any()
        returns = len(edges) == 2 and np.linalg.norm(goes_to - came_from) < detours.min() / 2
        at_an_end = min(run[-1] + 1, len(frames) - run[0]) < _SHORTEST_CLIP
        out_of_reach = (detours > size * (STRAY + reach_in(time_apart))).all()
        if returns and jumps[run[0]]:
            is_false[frames[run]] = (detours > LEAP / 2 * size).all()
        elif beside_loss or (out_of_reach and (returns or at_an_end)):
            is_false[frames[run]] = (detours > LEAP * size + speed * time_apart).all()
    return is_false


def _distances_from_line(points: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the distance of each of the (P, 3) points from the line segment between two others."""
    segment = last - first
    offsets = points - first
    shares = np.clip(offsets @ segment / (segment @ segment or 1), 0, 1)
    return np.linalg.norm(offsets - shares[:, None] * segment, axis=-1)


def _find_jumps(
    joints: np.ndarray, frames: np.ndarray, steps: np.ndarray, seconds: np.ndarray, size: float
) -> np.ndarray:
    """Mark those of `frames` that most joints reach by a jump from the one before.

    Args:
        joints: (T, N, 3) motion.
        frames: F rising indices of seen frames.
        steps: (F - 1,) mean distances from each of them to the next, or upper bounds of those.
        seconds: (T,) times.
        size: the hand's size.

    Returns:
        (F,) booleans.
    """
    jumps = np.zeros(len(frames), bool)
    if len(frames) < 2 * _SHORTEST_CLIP:
        return jumps
    # Only a step that is long, or much shorter than its neighbours, needs a closer look.
    suspects = np.flatnonzero(np.convolve(steps > _LEAST_JUMP * size / 2, np.ones(3), "same"))
    if not len(suspects):
        return jumps
    intervals = np.diff(seconds[frames])
    intervals = np.maximum(intervals, np.median(intervals) / 2 + _INSTANT)

    def velocities(index: np.ndarray) -> np.ndarray:
        """Return each joint's velocity in these steps. Indices beyond the ends are mirrored."""
        last = len(steps) - 1
        index = last - np.abs(last - np.abs(index))
        return (joints[frames[index + 1]] - joints[frames[index]]) / intervals[index, None, None]

    def excess_and_change(index: np.ndarray) -> np.ndarray:
        """Return (steps, 2, N): each joint's `excess` and `change`, as `is_jump` takes them."""
        before, own, after = (velocities(index + shift) for shift in (-1, 0, 1))
        vectors = np.stack([own - (before + after) / 2, after - before], 1)
        return intervals[index, None, None] * np.linalg.norm(vectors, axis=-1)

    excess, change = by_blocks(excess_and_change, suspects).swapaxes(0, 1)
    joints_seen = np.isfinite(excess).sum(1)
    # The usual excess is costly, so it is found only for the steps that are jumps without it.
    jumping = is_jump(excess, change, 0, size, intervals[suspects, None])
    for row in np.flatnonzero(2 * jumping.sum(1) > joints_seen):
        step = suspects[row]
        around = np.arange(len(steps))[max(step - _USUAL_FRAMES // 2, 0) :][:_USUAL_FRAMES]
        others = excess_and_change(around[np.abs(around - step) > 1])[:, 0]
        usual = np.median(others[np.isfinite(others)]) if np.isfinite(others).any() else 0
        certain = is_jump(excess[row], change[row], usual, size, intervals[step])
        jumps[step + 1] = 2 * certain.sum() > joints_seen[row]
    return jumps


def _seen_frames(joints: np.ndarray) -> np.ndarray:
    """Return the indices of the frames in which at least one joint is seen."""
    return np.flatnonzero(~np.isnan(joints[..., 0]).all(1))


def _step_lengths(joints: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Return how far the joints move, on average, from each of these frames to the next."""
    if len(frames) == len(joints):
        return by_blocks(mean_distance, joints[:-1], joints[1:])
    return by_blocks(lambda a, b: mean_distance(joints[a], joints[b]), frames[:-1], frames[1:])


def usual_size(joints: np.ndarray) -> float:
    """Return the median hand size of (T, N, 3) motion, or 0 if fewer than two frames are seen.

    One or two points have no size of their own, so they get a multiple of their median step.
    """
    frames = _seen_frames(joints)
    if len(frames) < 2:
        return 0.0
    if joints.shape[1] < 3:
        with warnings.catch_warnings(action="ignore"):
            return _SIZE_IN_STEPS * float(
                np.nan_to_num(np.nanmedian(_step_lengths(joints, frames)))
            )
    probes = frames[:: len(frames) // _PROBES + 1]
    return float(np.median([size_of(joints[frame]) for frame in probes]))


def size_of(pose: np.ndarray) -> float:
    """Return the size of an (N, 3) pose: its seen joints' mean distance from their centre, or 0."""
    seen = pose[np.isfinite(pose).all(-1)]
    return float(np.linalg.norm(seen - seen.mean(0), axis=-1).mean()) if len(seen) else 0.0


def mean_distance(a: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    """Return the mean distance between the matching joints of two (..., N, 3) poses.

    Only joints that both poses have are counted. With none, the result is NaN.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        differences = a - b
        x, y, z = (differences[..., axis] for axis in range(3))
        lengths = np.sqrt(x * x + y * y + z * z)
    total = lengths.sum(-1)
    if np.isfinite(total).all():
        return total / lengths.shape[-1]
    counts = np.isfinite(lengths).sum(-1)
    return np.where(np.isfinite(lengths), lengths, 0).sum(-1) / np.where(counts, counts, np.nan)

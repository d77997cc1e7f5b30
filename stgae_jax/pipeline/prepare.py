"""The first stage: decide once which samples are real, whose they are, and where clips are cut.

The rules themselves are in `motion/`. This applies them in the order in which they depend on
each other, and `clean` takes the result.

A "slot" is a hand's place in the tracker's output, which two hands may trade. A "repeat" is a frame
in which a slow tracker gives its last pose again. A "cut" is a jump after which the hand stays
somewhere else.
"""

from typing import NamedTuple

import numpy as np

from stgae_jax.motion.clock import clock_breaks, split_clips
from stgae_jax.motion.continuity import find_cuts, find_false_detections, usual_size
from stgae_jax.motion.identity import find_duplicates, slots_of_hands
from stgae_jax.motion.limbs import mirror_pairs, sources_of_limbs
from stgae_jax.motion.losses import find_frozen, find_losses, find_repeats
from stgae_jax.motion.missing import find_lost, find_missing
from stgae_jax.motion.skeleton import Skeleton

_BRIEFEST_ABSENCE = 0.25  # seconds: a hand that is back sooner is cleaned as one clip
_AXES_SIZE = 0.4  # in place of a hand's size, so that a joint jumps from about 20 degrees


class Clip(NamedTuple):
    """A stretch of frames that is cleaned by itself."""

    frames: slice
    seconds: np.ndarray  # the time of each of those frames
    fps: float

    def part(self, start: int, stop: int) -> "Clip":
        """Return the clip from `start` up to `stop`, which count from this one's first frame."""
        first = self.frames.start
        return Clip(slice(first + start, first + stop), self.seconds[start:stop], self.fps)


class Prepared(NamedTuple):
    """One hand, body or set of points, ready to be cleaned."""

    joints: np.ndarray  # (T, N, 3) with NaN for all that is not real
    clips: list[Clip]  # they leave out the frames in which the hand is absent
    repeats: np.ndarray  # (T,) the frames in which a slow tracker repeats its pose
    dropped: np.ndarray  # (T,) the false detections
    cuts: np.ndarray  # (T,) the first frame after each cut


def clips_by_clock(frames: slice, fps: float, time: np.ndarray | None) -> list[Clip]:
    """Split some of a recording's frames into clips, wherever its clock restarts or pauses.

    `time` is the seconds of all the recording's frames. Without it, they are 1 / fps apart.
    """
    count = frames.stop - frames.start
    whole = Clip(frames, np.arange(count) / fps if time is None else time[frames], fps)
    parts = split_clips(count, clock_breaks(whole.seconds, fps))
    return [whole.part(part.start, part.stop) for part in parts]


def identify(
    hands: np.ndarray, clips: list[Clip], in_space: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Follow several hands through a recording in which the tracker may trade their slots.

    Args:
        hands: (T, H, N, 3) the points in each of H slots, with NaN for what is lost.
        clips: the stretches of frames, each of which is followed by itself.
        in_space: whether the points are positions. Only then can a hand be a duplicate of another,
            since two hands' rotations may well be alike.

    Returns:
        Two (T, H) arrays: the slot that each hand is in, and whether each slot only duplicates
        another slot's hand.
    """
    slots = np.tile(np.arange(hands.shape[1]), (len(hands), 1))
    duplicates = np.zeros(slots.shape, bool)
    for frames, _, fps in clips:
        duplicates[frames] = in_space and find_duplicates(hands[frames])
        slots[frames] = slots_of_hands(_without(hands[frames], duplicates[frames]), fps)
    return slots, duplicates


def identify_limbs(joints: np.ndarray, skeleton: Skeleton, clips: list[Clip]) -> np.ndarray | None:
    """Find the frames in which a tracker has traded a body's left and right limbs.

    Returns:
        (T, N) for each joint, the index in `joints` at which its sample was given. It is None if
        nothing was traded, or if the skeleton has no mirrored limbs.
    """
    if not mirror_pairs(skeleton):
        return None
    of_clips = []
    for clip in clips:
        motion = joints[clip.frames]
        motion = _without(motion, find_lost(motion, skeleton))
        of_clips.append(sources_of_limbs(motion, skeleton, clip.fps))
    sources = np.concatenate(of_clips)
    return sources if (sources != np.arange(len(skeleton))).any() else None


def prepare(
    joints: np.ndarray,
    skeleton: Skeleton,
    clips: list[Clip],
    max_gap: float | None,
    keep_false_detections: bool = False,
) -> Prepared:
    """Find what is lost, repeated, falsely detected or cut in (T, N, 3) motion.

    Args:
        joints: as the tracker gave them. They are not changed.
        skeleton: of the N joints.
        clips: from `clips_by_clock`. Nothing is decided across two of them.
        max_gap: the seconds for which a hand may be absent within a clip. None is for ever.
        keep_false_detections: do not look for false detections, and so drop none.

    Returns:
        The motion with NaN for all that is not real, and the clips in which to clean it.
    """
    lost = np.zeros(joints.shape[:2], bool)
    repeats, dropped, cuts = np.zeros((3, len(joints)), bool)
    for frames, seconds, _ in clips:
        lost[frames] = find_losses(joints[frames], skeleton) > 0
        repeats[frames] = find_repeats(joints[frames], ~lost[frames])

        # A repeat would make each of a slow tracker's steps look like a jump.
        fresh = np.flatnonzero(~repeats[frames])
        motion = _without(joints[frames], lost[frames])
        if len(fresh) < len(motion):
            motion = motion[fresh]
        times = np.maximum.accumulate(seconds[fresh])
        size = usual_size(motion)
        is_false = np.zeros(len(fresh), bool)
        if skeleton.bones and not keep_false_detections:
            is_false = find_false_detections(motion, times, size)
        cuts[frames.start + fresh] = find_cuts(_without(motion, is_false), times, size)

        # A false detection's repeats are dropped with it.
        last_fresh = np.cumsum(~repeats[frames]) - 1
        dropped[frames] = is_false[last_fresh]
    joints = _without(joints, lost | dropped[:, None])
    return Prepared(joints, _present_clips(joints, clips, cuts, max_gap), repeats, dropped, cuts)


def prepare_axes(ends: np.ndarray, clips: list[Clip], max_gap: float | None) -> Prepared:
    """Prepare the (T, J, 3, 3) ends of rotations' axes, as (T, 3J, 3) points.

    This is `prepare` for rotations. It finds frozen frames, repeats and cuts, but no false
    detections. A cut in any joint is one for all: a camera's cut may turn only the root.
    """
    points = ends.reshape(len(ends), -1, 3).copy()
    repeats, dropped, cuts = np.zeros((3, len(ends)), bool)
    for frames, seconds, _ in clips:
        motion = points[frames]
        motion[find_frozen(motion, ~find_missing(motion))] = np.nan
        repeats[frames] = find_repeats(motion, ~find_missing(motion))
        fresh = np.flatnonzero(~repeats[frames])
        times = np.maximum.accumulate(seconds[fresh])
        for joint in np.split(motion[fresh], ends.shape[1], 1):
            cuts[frames.start + fresh] |= find_cuts(joint, times, _AXES_SIZE)
    return Prepared(points, _present_clips(points, clips, cuts, max_gap), repeats, dropped, cuts)


def _present_clips(
    joints: np.ndarray, clips: list[Clip], cuts: np.ndarray, max_gap: float | None
) -> list[Clip]:
    """Split clips at the (T,) cuts and at long absences, and trim each to where the hand is seen.

    A part in which the hand is never seen is left out. With no `max_gap`, only cuts split and
    nothing is trimmed, so the hand is filled in throughout.
    """
    present = ~find_missing(joints).all(1)
    result = []
    for clip in clips:
        seen = np.flatnonzero(present[clip.frames])
        starts = np.flatnonzero(cuts[clip.frames])
        if max_gap is not None:
            absences = np.diff(clip.seconds[seen]) - 1 / clip.fps
            half_a_frame = 0.5 / clip.fps
            too_long = absences > max(max_gap, _BRIEFEST_ABSENCE) + half_a_frame
            starts = np.append(starts, seen[1:][too_long])
        for part in split_clips(len(clip.seconds), starts):
            first, stop = np.searchsorted(seen, [part.start, part.stop])
            seen_in_part = seen[first:stop].tolist()
            if not seen_in_part:
                continue
            if max_gap is None:
                result.append(clip.part(part.start, part.stop))
            else:
                result.append(clip.part(seen_in_part[0], seen_in_part[-1] + 1))
    return result


def _without(values: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Return the values with NaN wherever `lost`, a mask of their first axes, is true.

    The argument is not changed. If it has those NaN already, it is returned without a copy.
    """
    if np.isnan(values[lost]).all():
        return values
    values = values.copy()
    values[lost] = np.nan
    return values

"""The first stage: decide once which samples are real, whose they are, and where clips are cut.

The rules themselves are in `motion/`. This applies them in the order in which they depend on
each other.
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
    seconds: np.ndarray  # of each of them
    fps: float

    def part(self, start: int, stop: int) -> "Clip":
        """Return the clip of these frames, counted from this one's start."""
        first = self.frames.start
        return Clip(slice(first + start, first + stop), self.seconds[start:stop], self.fps)


class Prepared(NamedTuple):
    """One hand, body or set of points, ready to be cleaned."""

    joints: np.ndarray  # (T, N, 3) with NaN for all that is not real
    clips: list[Clip]  # they leave out the frames in which it is absent
    repeats: np.ndarray  # (T,) the frames in which a slow tracker repeats its pose
    dropped: np.ndarray  # (T,) the false detections
    cuts: np.ndarray  # (T,) the first frame after each cut


def clips_by_clock(frames: slice, fps: float, time: np.ndarray | None) -> list[Clip]:
    """Split some of a recording's frames where its `time` restarts or pauses."""
    count = frames.stop - frames.start
    whole = Clip(frames, np.arange(count) / fps if time is None else time[frames], fps)
    parts = split_clips(count, clock_breaks(whole.seconds, fps))
    return [whole.part(part.start, part.stop) for part in parts]


def identify(
    hands: np.ndarray, clips: list[Clip], in_space: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Tell apart (T, H, N, 3) hands, which have NaN for what is lost.

    Only hands `in_space` can be duplicates: two hands' rotations may well be alike.

    Returns:
        For each frame and hand, the slot that it is in. Then, for each frame and slot, whether it
        only repeats another slot's hand.
    """
    slots = np.tile(np.arange(hands.shape[1]), (len(hands), 1))
    duplicates = np.zeros(slots.shape, bool)
    for frames, _, fps in clips:
        duplicates[frames] = in_space and find_duplicates(hands[frames])
        slots[frames] = slots_of_hands(_without(hands[frames], duplicates[frames]), fps)
    return slots, duplicates


def identify_limbs(joints: np.ndarray, skeleton: Skeleton, clips: list[Clip]) -> np.ndarray | None:
    """Return the joint under whose name each of a body's samples was given, if any was traded."""
    if not mirror_pairs(skeleton):
        return None
    parts = [_without(joints[x.frames], find_lost(joints[x.frames], skeleton)) for x in clips]
    sources = np.concatenate(
        [
            sources_of_limbs(part, skeleton, clip.fps)
            for part, clip in zip(parts, clips, strict=True)
        ]
    )
    return sources if (sources != np.arange(len(skeleton))).any() else None


def prepare(
    joints: np.ndarray,
    skeleton: Skeleton,
    clips: list[Clip],
    max_gap: float | None,
    keep_sightings: bool = False,
) -> Prepared:
    """Find what is lost, repeated, falsely detected or cut in (T, N, 3) motion.

    Args:
        joints: as the tracker gave them. They are not changed.
        skeleton: of the N joints.
        clips: from `clips_by_clock`. Nothing is decided across two of them.
        max_gap: the seconds for which a hand may be absent within a clip. None is for ever.
        keep_sightings: drop no false detections.
    """
    lost = np.zeros(joints.shape[:2], bool)
    repeats, dropped, cuts = np.zeros((3, len(joints)), bool)
    for frames, seconds, _ in clips:
        lost[frames] = find_losses(joints[frames], skeleton) > 0
        repeats[frames] = find_repeats(joints[frames], ~lost[frames])
        # A repeat would make each of a slow tracker's steps look like a jump.
        fresh = np.flatnonzero(~repeats[frames])
        motion = _without(joints[frames], lost[frames])
        motion = motion[fresh] if len(fresh) < len(motion) else motion
        times, size = np.maximum.accumulate(seconds[fresh]), usual_size(motion)
        false = np.zeros(len(fresh), bool)
        if skeleton.bones and not keep_sightings:
            false = find_false_detections(motion, times, size)
        cuts[frames.start + fresh] = find_cuts(_without(motion, false), times, size)
        dropped[frames] = false[np.cumsum(~repeats[frames]) - 1]
    joints = _without(joints, lost | dropped[:, None])
    return Prepared(joints, _present_clips(joints, clips, cuts, max_gap), repeats, dropped, cuts)


def prepare_axes(ends: np.ndarray, clips: list[Clip], max_gap: float | None) -> Prepared:
    """Prepare the (T, J, 3, 3) ends of rotations' axes, as (T, 3J, 3) points.

    A cut in any joint is one for all: a camera's cut may turn only the root.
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
    """Split clips at the cuts and at long absences, and trim each to the hand's sightings.

    With no `max_gap`, nothing is trimmed, so the hand is filled in throughout.
    """
    present, result = ~find_missing(joints).all(1), []
    for clip in clips:
        seen, starts = np.flatnonzero(present[clip.frames]), np.flatnonzero(cuts[clip.frames])
        if max_gap is not None:
            absences = np.diff(clip.seconds[seen]) - 1 / clip.fps
            long = absences > max(max_gap, _BRIEFEST_ABSENCE) + 0.5 / clip.fps
            starts = np.append(starts, seen[1:][long])
        for part in split_clips(len(clip.seconds), starts):
            own = seen[slice(*np.searchsorted(seen, [part.start, part.stop]))].tolist()
            if own:
                ends = (part.start, part.stop) if max_gap is None else (own[0], own[-1] + 1)
                result.append(clip.part(*ends))
    return result


def _without(values: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Put NaN where the mask, which covers the first axes, is true. It copies only if it must."""
    if np.isnan(values[lost]).all():
        return values
    values = values.copy()
    values[lost] = np.nan
    return values

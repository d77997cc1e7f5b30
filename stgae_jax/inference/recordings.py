"""Cleaning a whole file: each of its hands, bodies and loose points, in each of its clips."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.files import PathLike
from stgae_jax.formats.recording import (
    Loss,
    Recording,
    clip_rates,
    in_image_coordinates,
    loose_points,
    to_square_pixels,
)
from stgae_jax.formats.tables.export import FILLED, MEASURED, MISSING, REPLACED
from stgae_jax.inference.denoise import denoise
from stgae_jax.inference.models import open_model
from stgae_jax.inference.options import for_other_skeletons
from stgae_jax.motion.clock import split_clips
from stgae_jax.motion.layouts import HAND_LAYOUTS
from stgae_jax.motion.missing import find_missing
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.motion.slots import swapped_frames

_MOST_LOOSE = 48  # points that are cleaned together
_LEAST_CONFIDENCE = 0.01
_OUTLIER = 4.0  # a sample is replaced, not just smoothed, if it moves this many times the usual
_LEAST_OUTLIER = 0.05  # and this share of its part's size


class Cleaned(NamedTuple):
    recording: Recording
    flags: np.ndarray


def denoise_recording(
    recording: Recording,
    *,
    remove_tremor: bool = False,
    strength: float = 1.0,
    max_gap: float | None = 1.0,
    aspect: float | None = None,
    mend_swaps: bool = True,
    model: PathLike = "default",
) -> Cleaned:
    """Clean what `read` returned, as `stgae denoise` does.

    Args:
        recording: it is not changed.
        remove_tremor: also remove a 4-12 Hz shake of the hand.
        strength: from 0 to 10, as in `denoise`.
        max_gap: gaps of more seconds than this stay missing. None fills every gap.
        aspect: the image's width over its height, for MediaPipe's image coordinates.
        mend_swaps: put back two hands that traded slots.
        model: a shipped model's name, a training run's folder, or the STGAE authors' .h5.

    Returns:
        The clean recording, and (T, P) flags: 0 measured (and smoothed), 1 replaced (an outlier,
        or the other hand), 2 filled, 3 still missing.

    Raises:
        InputError: if the rate is not known, an option is out of range, or the model does not
            fit the recording.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> from tempfile import TemporaryDirectory
        >>> folder = TemporaryDirectory()
        >>> pose = np.random.default_rng(0).normal(0, 30, (21, 3))  # mm
        >>> noisy = pose + np.random.default_rng(1).normal(0, 2, (60, 21, 3))
        >>> np.save(path := f"{folder.name}/hand.npy", noisy)
        >>> recording = sj.read(path, skeleton="mediapipe21", fps=30)
        >>> recording.joints[20:25, 8] = np.nan
        >>> clean, flags = sj.denoise_recording(recording)
        >>> int(np.sum(flags == 2))
        5
        >>> folder.cleanup()
    """
    stretch = to_square_pixels(aspect)
    joints = (recording.joints * stretch).astype(recording.joints.dtype)
    replaced, notes = np.zeros(joints.shape[:2], bool), list(recording.notes)
    opened = open_model(model)
    confidence = _file_confidence(recording) if opened.config.reads_confidence else None
    if mend_swaps and (frames := _mend_swaps(recording, joints, confidence, replaced)):
        notes.append(f"Two hands had traded slots in {frames:,} frames, and were put back.")
    if aspect is None and in_image_coordinates(recording):
        notes.append("These look like image coordinates. For the best result, give --aspect.")

    groups = [(part.skeleton, part.points) for part in recording.parts]
    if opened.config.any_skeleton:
        groups = [
            group
            for group in (*groups, *_loose_groups(recording))
            for group in _moving(*group, joints)
        ]
    elif not groups:
        raise InputError(
            "This model needs its own skeleton, and none was found. Give --skeleton. "
            + for_other_skeletons(opened)
        )
    else:
        known = [opened.skeleton] if opened.skeleton else HAND_LAYOUTS.values()
        groups = [x for x in groups if any(x[0].parents == y.parents for y in known)] or groups
        if others := joints.shape[1] - sum(len(points) for _, points in groups):
            notes.append(
                f"This model does not know {others} of the points, so they are left as they are."
            )

    result = joints.copy()
    for skeleton, points in groups:
        clean = partial(
            denoise, skeleton=skeleton, remove_tremor=remove_tremor, strength=strength, model=opened
        )
        sure = None if confidence is None else confidence[:, points]
        result[:, points] = _in_clips(clean, recording, joints[:, points], sure, max_gap)
        result[:, points] = _with_constants_kept(joints[:, points], result[:, points])
        replaced[:, points] |= _outliers(joints[:, points], result[:, points])

    conditions = [find_missing(result), find_missing(joints), replaced]
    flags = np.select(conditions, [MISSING, FILLED, REPLACED], MEASURED).astype(np.uint8)
    if aspect is not None:
        result = (result / stretch).astype(result.dtype)
    # Frozen and collapsed hands look like data, so those that stay missing are written as missing.
    losses = recording.origin.losses
    origin = replace(
        recording.origin, losses=losses * ~np.isin(losses, (Loss.FROZEN, Loss.COLLAPSED))
    )
    return Cleaned(replace(recording, joints=result, notes=tuple(notes), origin=origin), flags)


def _file_confidence(recording: Recording) -> np.ndarray | None:
    """(T, P) up to 1. Reading has dropped what is to count as missing, so none of it is 0."""
    values = recording.origin.content.confidence
    if values is None or values.shape != recording.joints.shape[:2]:
        return None
    # A tracker's states may count 0, 1, 2.
    highest = np.fmax.reduce(values, initial=1)
    return np.maximum(values / highest, _LEAST_CONFIDENCE).astype(np.float32)


def _mend_swaps(
    recording: Recording, joints: np.ndarray, confidence: np.ndarray | None, moved: np.ndarray
) -> int:
    """In place, for each two hands that differ only in their side or number."""
    families = defaultdict(list)
    for part in recording.parts:
        if part.is_hand:
            families[part.skeleton.parents, re.sub(r"left|right|[\d ]", "", part.name)].append(
                part.points
            )
    count = 0
    for pair in (np.array(family) for family in families.values() if len(family) == 2):
        for clip in recording.clips:
            frames = np.flatnonzero(swapped_frames(joints[clip][:, pair], recording.fps or np.inf))
            frames = frames[:, None, None] + clip.start
            joints[frames, pair] = joints[frames, pair[::-1]]
            if confidence is not None:
                confidence[frames, pair] = confidence[frames, pair[::-1]]
            moved[frames, pair], count = True, count + len(frames)
    return count


def _loose_groups(recording: Recording) -> Iterator[tuple[Skeleton, np.ndarray]]:
    points = loose_points(recording)
    if len(points):
        for group in np.array_split(points, -(-len(points) // _MOST_LOOSE)):
            yield Skeleton([-1] * len(group)), group


def _moving(
    skeleton: Skeleton, points: np.ndarray, joints: np.ndarray
) -> list[tuple[Skeleton, np.ndarray]]:
    """Without points on no bone that are never seen or never move, such as a sensor's origin."""
    tracks = joints[:, points]
    moves = (np.fmax.reduce(tracks) > np.fmin.reduce(tracks)).any(-1)
    gappy = find_missing(tracks).any(0) & ~find_missing(tracks).all(0)
    kept = np.flatnonzero(moves | gappy | np.isin(range(len(points)), skeleton.bones)).tolist()
    if len(kept) < len(points) and kept:
        parents = (skeleton.parents[joint] for joint in kept)
        skeleton = Skeleton([kept.index(parent) if parent >= 0 else -1 for parent in parents])
    return [(skeleton, points[kept])] if kept else []


def _in_clips(
    clean: Callable[..., np.ndarray],
    recording: Recording,
    joints: np.ndarray,
    confidence: np.ndarray | None,
    max_gap: float | None,
) -> np.ndarray:
    """A hand that comes back after a gap too long to fill starts afresh."""
    result, absent = joints.copy(), np.asarray(find_missing(joints).all(1))
    max_gap = max_gap if find_missing(joints).any() else None
    for clip, fps in zip(recording.clips, clip_rates(recording), strict=True):
        for part in split_clips(len(joints[clip]), fps, absent=absent[clip], max_gap=max_gap):
            span = slice(clip.start + part.start, clip.start + part.stop)
            if not absent[span].all():
                time, sure = (x if x is None else x[span] for x in (recording.time, confidence))
                result[span] = clean(
                    joints[span], fps=fps, time=time, max_gap=max_gap, confidence=sure
                )
    return result


def _with_constants_kept(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """A coordinate that is fixed by definition, such as the depth of MediaPipe's wrist."""
    low, high = np.fmin.reduce(before), np.fmax.reduce(before)
    fixed = high - low <= 1e-4 * np.fmax.reduce(high - low, None)
    return np.where(fixed & np.isfinite(after), np.where(np.isnan(before), low, before), after)


def _outliers(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    moves = np.linalg.norm(after - before, axis=-1)
    seen = np.isfinite(moves)
    if not seen.any():
        return seen
    pose = after[seen.sum(1).argmax()]
    size = np.nanmean(np.linalg.norm(pose - np.nanmean(pose, 0), axis=-1))
    return moves > max(_OUTLIER * np.median(moves[seen]), _LEAST_OUTLIER * size)

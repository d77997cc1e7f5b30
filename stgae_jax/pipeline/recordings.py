"""Cleaning a whole file: each of its hands, bodies and loose points, in each of its clips."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.recording import (
    Event,
    Loss,
    Recording,
    Rotations,
    clip_rates,
    in_image_coordinates,
    loose_points,
    to_square_pixels,
)
from stgae_jax.formats.registry import is_video
from stgae_jax.formats.tables.export import FILLED, MEASURED, MISSING, REPLACED
from stgae_jax.kinematics.rotation_forms import as_matrices, in_form_of
from stgae_jax.models.options import for_other_skeletons
from stgae_jax.models.weights import open_model
from stgae_jax.motion.clock import split_clips
from stgae_jax.motion.identity import ghost_frames, slots_of_hands
from stgae_jax.motion.layouts import HAND_LAYOUTS
from stgae_jax.motion.missing import find_missing
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.pipeline.points import denoise
from stgae_jax.pipeline.rotations import along_bones, clean_matrices, sharpened
from stgae_jax.registry import provided_by
from stgae_jax.system import PathLike

_MOST_LOOSE = 48  # points that are cleaned together
_USUAL_FPS = 30  # only for how long a hand is remembered, with a model that needs no rate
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
    correct_depth: bool | None = None,
    depth_model: PathLike = "depth",
) -> Cleaned:
    """Clean what `read` returned, as `stgae denoise` does.

    Args:
        recording: it is not changed.
        remove_tremor: also remove a 4-12 Hz shake of the hand.
        strength: from 0 to 10, as in `denoise`.
        max_gap: gaps of more seconds than this stay missing. None fills every gap.
        aspect: the image's width over its height, for MediaPipe's image coordinates.
        mend_swaps: put back hands that traded slots.
        model: a shipped model's name, a training run's folder, or the STGAE authors' .h5.
        correct_depth: first give one camera's image landmarks a truer depth, as the function of
            this name does. None does so for a video, unless `strength` is 0.
        depth_model: the folder of a depth prior's training run, in place of the shipped one.

    Returns:
        The clean recording, and (T, P) flags: 0 measured (and smoothed), 1 replaced (an outlier,
        a false detection or another hand), 2 filled, 3 still missing.

    Raises:
        InputError: if the rate is not known, an option is out of range, the model does not fit
            the recording, or its depth is to be corrected and is not one camera's.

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
    events, notes = np.zeros(joints.shape[:2], np.uint8), list(recording.notes)
    opened = open_model(model)
    confidence = _file_confidence(recording) if opened.config.reads_confidence else None
    # Our own tracker knew more of who is who than the points tell.
    sources = (
        _sources(recording, joints) if mend_swaps and not is_video(recording.origin.path) else None
    )
    if sources is not None:
        joints = np.take_along_axis(joints, sources[..., None], 1)
        confidence = None if confidence is None else np.take_along_axis(confidence, sources, 1)
        events[sources != np.arange(joints.shape[1])] = Event.SWAPPED
        notes.append(
            f"Hands had traded slots in {events.any(1).sum():,} frames, and were put back."
        )
    if strength and (frames := _drop_ghosts(recording, joints, events)):
        notes.append(
            f"{frames:,} frames were false detections, far from the hand, and were dropped."
        )
    if correct_depth or (correct_depth is None and strength and is_video(recording.origin.path)):
        correct = provided_by("depth", "recordings", "correct_recording")
        notes += correct(recording, joints, aspect, depth_model, asked=bool(correct_depth))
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

    result, replaced = joints.copy(), events > 0
    any_points = partial(denoise, remove_tremor=remove_tremor, strength=strength, model=opened)
    for skeleton, points in groups:
        clean = partial(any_points, skeleton=skeleton)
        sure = None if confidence is None else confidence[:, points]
        result[:, points] = _in_clips(clean, recording, joints[:, points], sure, max_gap)
        result[:, points] = _with_constants_kept(joints[:, points], result[:, points])
        replaced[:, points] |= _outliers(joints[:, points], result[:, points])

    conditions = [find_missing(result), find_missing(joints) & (events != Event.DROPPED), replaced]
    flags = np.select(conditions, [MISSING, FILLED, REPLACED], MEASURED).astype(np.uint8)
    if aspect is not None:
        result = (result / stretch).astype(result.dtype)
    # Frozen and collapsed hands look like data, so those that stay missing are written as missing.
    losses = recording.origin.losses
    losses = losses * ~np.isin(losses, (Loss.FROZEN, Loss.COLLAPSED))
    origin = replace(recording.origin, losses=losses, events=events)
    if (rotations := origin.content.rotations) and opened.config.any_skeleton:
        before = joints / stretch
        origin.rotations = _in_step(
            recording, rotations, sources, before, result, any_points, max_gap
        )
        notes.append(
            f"{len(rotations.points)} rotations beside the positions were cleaned with them."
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


def clean_rotations(
    recording: Recording,
    matrices: np.ndarray,
    clean: partial[np.ndarray],
    max_gap: float | None,
) -> np.ndarray:
    """(T, J, 3, 3), on the recording's clock and clip by clip."""

    def in_clips(points: np.ndarray, skeleton: Skeleton) -> np.ndarray:
        return _in_clips(partial(clean, skeleton=skeleton), recording, points, None, max_gap)

    result, options = clean_matrices(matrices, in_clips), clean.keywords
    if recording.fps and options["strength"] == 1 and not options["remove_tremor"]:
        return sharpened(matrices, result, recording.clips, recording.fps)
    return result


def _in_step(
    recording: Recording,
    rotations: Rotations,
    sources: np.ndarray | None,
    before: np.ndarray,
    after: np.ndarray,
    clean: partial[np.ndarray],
    max_gap: float | None,
) -> np.ndarray:
    """Rotations trade slots and are lost with their points, and follow the cleaned bones."""
    values, points = rotations.values.copy(), rotations.points
    owned = np.flatnonzero(points >= 0)
    if sources is not None:
        of_point = np.full(before.shape[1], -1)
        of_point[points[owned]] = owned
        others = of_point[sources[:, points[owned]]]
        frames = np.arange(len(values))[:, None]
        values[:, owned] = values[frames, np.where(others < 0, owned, others)]
    raw = as_matrices(values)
    raw[:, owned] = np.where(
        find_missing(before)[:, points[owned], None, None], np.nan, raw[:, owned]
    )
    result = clean_rotations(recording, raw, clean, max_gap)
    bones = [part.points[list(bone)] for part in recording.parts for bone in part.skeleton.bones]
    for index in owned:
        # A fingertip turns with the bone that ends at it.
        own = [x for x in bones if x[0] == points[index]] or [
            x for x in bones if x[1] == points[index]
        ]
        if own:
            new, old = (np.diff(x[:, np.array(own)], axis=2)[:, :, 0] for x in (after, before))
            result[:, index] = along_bones(result[:, index], raw[:, index], new, old)
    return in_form_of(result, values)


def _sources(recording: Recording, joints: np.ndarray) -> np.ndarray | None:
    """(T, P): where each point's numbers are, if parts that differ in side or number traded."""
    families = defaultdict(list)
    for part in recording.parts:
        kind = re.sub(r"left|right|[\d ]", "", part.name)
        families[part.skeleton.parents, kind].append(part.points)
    own = np.arange(joints.shape[1])
    sources = np.tile(own, (len(joints), 1))
    for hands in (np.array(family) for family in families.values() if len(family) > 1):
        for clip in recording.clips:
            slots = slots_of_hands(joints[clip][:, hands], recording.fps or _USUAL_FPS)
            sources[clip, hands] = hands[slots]
    return sources if (sources != own).any() else None


def _drop_ghosts(recording: Recording, joints: np.ndarray, events: np.ndarray) -> int:
    """In place."""
    for part, clip in product(recording.parts, recording.clips):
        ghosts = ghost_frames(joints[clip][:, part.points], recording.fps or _USUAL_FPS)
        samples = np.ix_(np.flatnonzero(ghosts) + clip.start, part.points)
        joints[samples], events[samples] = np.nan, Event.DROPPED
    return int((events == Event.DROPPED).any(1).sum())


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

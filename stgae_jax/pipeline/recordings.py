"""Cleaning a whole file: each of its hands, bodies and loose points goes through the pipeline.

`denoise_recording` takes what `read` returned, and gives what `write` takes. A recording has P
points. A "part" is those of them that form one hand or body, and the others are "loose". An
"event" is what cleaning found at a sample: a swap, a false detection or a cut.
"""

import math
import re
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.recording import (
    Event,
    Flag,
    Recording,
    Rotations,
    clip_rates,
    in_image_coordinates,
    loose_points,
    to_square_pixels,
)
from stgae_jax.kinematics.rotation_forms import as_matrices, in_form_of
from stgae_jax.models.options import (
    LONGEST_GAP,
    SLOWEST_SMOOTHED,
    Options,
    checked_options,
    for_other_skeletons,
)
from stgae_jax.models.weights import Model, ModelSource, open_model
from stgae_jax.motion.clock import USUAL_FPS
from stgae_jax.motion.continuity import size_of
from stgae_jax.motion.layouts import HAND_LAYOUTS
from stgae_jax.motion.losses import runs_of
from stgae_jax.motion.missing import find_missing
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.pipeline.clean import clean_prepared, model_cleaner
from stgae_jax.pipeline.prepare import (
    Clip,
    Prepared,
    clips_by_clock,
    identify,
    identify_limbs,
    prepare,
)
from stgae_jax.pipeline.rotations import along_bones, clean_rotations, rotation_options
from stgae_jax.system import PathLike

_MOST_LOOSE = 48  # points that are cleaned together
_LEAST_CONFIDENCE = 0.01  # reading has dropped what is to count as missing
_OUTLIER = 4.0  # a sample is replaced, not just smoothed, if it moves this many times the usual
_LEAST_OUTLIER = 0.05  # and this share of its part's size


class Cleaned(NamedTuple):
    """A clean recording, and what cleaning did to each of its samples."""

    recording: Recording
    flags: np.ndarray  # (T, P) a `Flag` for each sample


class Group(NamedTuple):
    """Points of a recording that a model cleans together."""

    skeleton: Skeleton
    points: np.ndarray  # the recording's index of each of the skeleton's joints


@runtime_checkable
class DepthPrior(Protocol):
    """The config of a model that corrects one camera's depth."""

    def correct_recording(
        self, model: Model, recording: Recording, aspect: float | None, asked: bool
    ) -> list[str]:
        """Correct the depth of the recording's joints in place, and return notes for the user."""


def denoise_recording(
    recording: Recording,
    *,
    remove_tremor: bool = False,
    strength: float = 1.0,
    max_gap: float | None = LONGEST_GAP,
    aspect: float | None = None,
    mend_swaps: bool = True,
    model: ModelSource = "default",
    correct_depth: bool | None = None,
    depth_model: PathLike = "depth",
) -> Cleaned:
    """Clean what `read` returned, as `stgae denoise` does.

    Args:
        recording: it is not changed.
        remove_tremor: also remove a 4-12 Hz shake of the hand.
        strength: from 0 to 10, as in `denoise`.
        max_gap: gaps of more seconds than this stay missing, as does a hand before it is first
            seen and after it is last seen. Infinity or None fills them all.
        aspect: the image's width over its height, for MediaPipe's image coordinates.
        mend_swaps: put back hands, and a body's limbs, that traded slots.
        model: a shipped model's name, a training run's folder, a weights file, a denoiser from
            `load`, or the STGAE authors' .h5.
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
    opened = open_model(model)
    clips = clips_of(recording)
    # Image coordinates are cleaned with the same unit on every axis, and scaled back afterwards.
    stretch = to_square_pixels(aspect).astype(recording.joints.dtype)
    joints = recording.joints * stretch
    notes: list[str] = []
    if aspect is None and in_image_coordinates(recording):
        notes.append("These look like image coordinates. For the best result, give --aspect.")

    # Prepare: whose each sample is, which are real, and where the clips are cut.
    events = np.zeros(joints.shape[:2], np.uint8)
    confidence = recording.confidence
    sources = None
    if mend_swaps:
        sources = _mend_swaps(recording, clips, joints, events, limbs=bool(strength))
    if sources is not None and confidence is not None:
        confidence = np.take_along_axis(confidence, sources, 1)
    prepared_groups = []
    for skeleton, points in _groups(recording, joints, opened, notes):
        options = checked_options(opened, skeleton, recording.fps, remove_tremor, strength, max_gap)
        prepared = prepare(joints[:, points], skeleton, clips, options.max_gap, not strength)
        joints[:, points] = prepared.joints
        events[np.ix_(prepared.cuts, points)] = Event.CUT
        events[np.ix_(prepared.dropped, points)] = Event.DROPPED
        # The group's own copy is let go: it is taken from `joints` again, once depth is corrected.
        prepared_groups.append((points, options, prepared._replace(joints=joints[:0])))
    notes += _rate_notes(recording.fps, [prepared for *_, prepared in prepared_groups])
    if correct_depth or (correct_depth is None and strength and recording.from_video):
        notes += _correct_depth(
            replace(recording, joints=joints), aspect, depth_model, correct_depth
        )

    # Clean each group, and restore its clock and its long gaps.
    result = joints.copy()
    replaced = np.isin(events, (Event.SWAPPED, Event.DROPPED))
    cleaner = model_cleaner(opened)
    for points, options, prepared in prepared_groups:
        given = joints[:, points]
        scores = None
        if confidence is not None and opened.config.reads_confidence:
            scores = np.maximum(confidence[:, points], _LEAST_CONFIDENCE)
        clean = clean_prepared(prepared._replace(joints=given), options, cleaner, scores)
        result[:, points] = clean
        replaced[:, points] |= _outliers(given, clean) & ~prepared.repeats[:, None]

    rotations = recording.rotations
    if rotations and opened.config.any_skeleton:
        options = rotation_options(opened, recording.fps, remove_tremor, strength, max_gap)
        rotations = _rotations_put_back(rotations, sources)
        before, after = joints / stretch, result / stretch
        rotations = _clean_beside_positions(recording, rotations, before, after, options, opened)
        notes.append(
            f"{len(rotations.points)} rotations beside the positions were cleaned with them."
        )

    missing = find_missing(result)
    filled = find_missing(joints) & (events != Event.DROPPED)
    flags = np.select(
        [missing, filled, replaced], [Flag.MISSING, Flag.FILLED, Flag.REPLACED], Flag.MEASURED
    )
    result /= stretch
    cleaned = replace(
        recording,
        joints=result,
        notes=(*recording.notes, *event_notes(events), *notes),
        confidence=None,  # it was the tracker's, and says nothing of these samples
        rotations=rotations,
        events=events,
    )
    return Cleaned(cleaned, flags.astype(np.uint8))


def event_notes(events: np.ndarray) -> list[str]:
    """Return a sentence for the user on each kind of event in (T, P) events, with its count."""
    swapped, dropped, cuts = (
        (events == x).any(1) for x in (Event.SWAPPED, Event.DROPPED, Event.CUT)
    )
    counts = {
        "Frames in which hands or limbs had traded slots, and were put back": swapped.sum(),
        "Frames with a false detection, which was dropped": dropped.sum(),
        "Cuts or teleports, across which nothing was smoothed": len(runs_of(cuts)),
    }
    return [f"{what}: {count:,}." for what, count in counts.items() if count]


def _rate_notes(fps: float | None, groups: list[Prepared]) -> list[str]:
    """Return notes for the user if a slow tracker repeats poses, or the frame rate is very low."""
    notes = []
    if repeats := max((group.repeats.sum() for group in groups), default=0):
        notes.append(
            f"{repeats:,} frames repeat a slower tracker's pose, and were cleaned at its rate."
        )
    if fps and fps < SLOWEST_SMOOTHED:
        notes.append(f"Below {SLOWEST_SMOOTHED:g} fps, motion is smoothed little or not at all.")
    return notes


def clips_of(recording: Recording) -> list[Clip]:
    """Return a recording's clips, split further where its time stamps pause."""
    return [
        clip
        for frames, fps in zip(recording.clips, clip_rates(recording), strict=True)
        for clip in clips_by_clock(frames, fps or USUAL_FPS, recording.time)
    ]


def _mend_swaps(
    recording: Recording, clips: list[Clip], joints: np.ndarray, events: np.ndarray, limbs: bool
) -> np.ndarray | None:
    """Put hands that traded slots back in their own, and drop a hand that duplicates another.

    Two parts can trade slots if they have the same bones, and their names differ only in side or
    number.

    Args:
        recording: the recording, of which the parts are read.
        clips: the stretches of frames, each of which is followed by itself.
        joints: (T, P, 3) positions, which are changed in place.
        events: (T, P) events, in which what was swapped or dropped is marked in place.
        limbs: whether to put back a body's left and right limbs too.

    Returns:
        (T, P) the point at which each sample was given, or None if none has moved.
    """
    alike_parts = defaultdict(list)
    if not recording.identities_known:
        for part in recording.parts:
            kind = re.sub(r"left|right|[\d ]", "", part.name)
            alike_parts[part.skeleton.parents, kind].append(part.points)

    unmoved = np.arange(joints.shape[1])
    sources = np.tile(unmoved, (len(joints), 1))
    for hands in (np.array(parts) for parts in alike_parts.values() if len(parts) > 1):
        slots, duplicates = identify(joints[:, hands], clips)
        sources[:, hands] = hands[slots]
        for points, frames in zip(hands, duplicates.T, strict=True):
            joints[np.ix_(frames, points)] = np.nan
            events[np.ix_(frames, points)] = Event.DROPPED
    if limbs:
        for part in recording.parts:
            part_sources = sources[:, part.points]
            body = np.take_along_axis(joints, part_sources[..., None], 1)
            if (limb_sources := identify_limbs(body, part.skeleton, clips)) is not None:
                sources[:, part.points] = np.take_along_axis(part_sources, limb_sources, 1)

    if (sources == unmoved).all():
        return None
    joints[:] = np.take_along_axis(joints, sources[..., None], 1)
    events[:] = np.take_along_axis(events, sources, 1)
    events[(sources != unmoved) & (events == Event.NONE)] = Event.SWAPPED
    return sources


def _groups(
    recording: Recording, joints: np.ndarray, model: Model, notes: list[str]
) -> list[Group]:
    """Split a recording's points into the groups that this model can clean.

    A model for any skeleton gets each part, and the loose points in batches. Another model gets the
    parts with a skeleton that it knows, or all parts if it knows none. A note on the points that it
    leaves out is appended to `notes`.

    Raises:
        InputError: if the model needs a skeleton, and the recording has none.
    """
    groups = [Group(part.skeleton, part.points) for part in recording.parts]
    if model.config.any_skeleton:
        if len(loose := loose_points(recording)):
            batches = np.array_split(loose, math.ceil(len(loose) / _MOST_LOOSE))
            groups += [Group(Skeleton([-1] * len(points)), points) for points in batches]
        return [active for group in groups if (active := _without_idle_points(group, joints))]
    if not groups:
        raise InputError(
            "This model needs its own skeleton, and none was found. Give --skeleton. "
            + for_other_skeletons(model)
        )
    skeletons = [model.skeleton] if model.skeleton else list(HAND_LAYOUTS.values())
    known = [skeleton.parents for skeleton in skeletons]
    groups = [group for group in groups if group.skeleton.parents in known] or groups
    if others := joints.shape[1] - sum(len(group.points) for group in groups):
        notes.append(
            f"This model does not know {others} of the points, so they are left as they are."
        )
    return groups


def _without_idle_points(group: Group, joints: np.ndarray) -> Group | None:
    """Return a group without the points that need no cleaning, or None if no point is left.

    Such a point is on no bone, never moves, and has no gap to fill, as a sensor's origin.
    """
    skeleton, points = group
    tracks = joints[:, points]
    moves = (np.fmax.reduce(tracks) > np.fmin.reduce(tracks)).any(-1)
    missing = find_missing(tracks)
    has_gap = missing.any(0) & ~missing.all(0)
    on_a_bone = np.isin(range(len(points)), skeleton.bones)
    kept = np.flatnonzero(moves | has_gap | on_a_bone).tolist()
    if not kept:
        return None
    if len(kept) < len(points):
        parents = (skeleton.parents[joint] for joint in kept)
        skeleton = Skeleton([kept.index(parent) if parent >= 0 else -1 for parent in parents])
    return Group(skeleton, points[kept])


def _correct_depth(
    recording: Recording, aspect: float | None, depth_model: PathLike, asked: bool | None
) -> list[str]:
    """Open a depth prior, let it correct the recording's joints in place, and return its notes.

    `asked` is whether the user asked for the correction, rather than leaving it to the default.
    """
    model = open_model(depth_model)
    if not isinstance(model.config, DepthPrior):
        raise InputError(
            f"This needs a depth model, and {str(depth_model)!r} is {model.config.method}."
        )
    return model.config.correct_recording(model, recording, aspect, bool(asked))


def _outliers(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Mark the samples of (T, N, 3) motion that cleaning has moved much further than the rest."""
    moves = np.linalg.norm(after - before, axis=-1)
    seen = np.isfinite(moves)
    if not seen.any():
        return seen
    fullest_frame = seen.sum(1).argmax()
    size = size_of(after[fullest_frame])
    return moves > max(_OUTLIER * np.median(moves[seen]), _LEAST_OUTLIER * size)


def _rotations_put_back(rotations: Rotations, sources: np.ndarray | None) -> Rotations:
    """Move each rotation to the slot that its point was moved to.

    `sources` is the (T, P) result of `_mend_swaps`. A rotation stays where it is if it belongs to
    no point, or if its point's source has no rotation.
    """
    if sources is None:
        return rotations
    values, points = rotations.values.copy(), rotations.points
    attached = np.flatnonzero(points >= 0)
    rotation_of_point = np.full(sources.shape[1], -1)
    rotation_of_point[points[attached]] = attached
    source_rotations = rotation_of_point[sources[:, points[attached]]]
    source_rotations = np.where(source_rotations < 0, attached, source_rotations)
    values[:, attached] = values[np.arange(len(values))[:, None], source_rotations]
    return Rotations(values, points)


def _clean_beside_positions(
    recording: Recording,
    rotations: Rotations,
    before: np.ndarray,
    after: np.ndarray,
    options: Options,
    model: Model,
) -> Rotations:
    """Clean the rotations that a file has beside its positions, so that the two still agree.

    A rotation counts as lost wherever its point is. One that followed its bones in the tracker's
    output is turned to follow the clean bones.

    Args:
        recording: the recording, of which the parts and the clock are read.
        rotations: its rotations, with any swaps put back.
        before: (T, P, 3) its positions before the model ran, with NaN for what is not real.
        after: (T, P, 3) its clean positions.
        options: from `rotation_options`.
        model: a model that takes any skeleton.
    """
    values, points = rotations
    attached = np.flatnonzero(points >= 0)
    raw = as_matrices(values)
    point_is_lost = find_missing(before)[:, points[attached], None, None]
    raw[:, attached] = np.where(point_is_lost, np.nan, raw[:, attached])
    of_parts = [np.flatnonzero(np.isin(points, part.points)) for part in recording.parts]
    result, _ = clean_rotations(raw, of_parts, clips_of(recording), options, model)

    bones = [part.points[list(bone)] for part in recording.parts for bone in part.skeleton.bones]
    for index in attached:
        starting = [bone for bone in bones if bone[0] == points[index]]
        ending = [bone for bone in bones if bone[1] == points[index]]
        # A fingertip turns with the bone that ends at it.
        if own_bones := starting or ending:
            parents, children = np.array(own_bones).T
            clean_bones = after[:, children] - after[:, parents]
            raw_bones = before[:, children] - before[:, parents]
            result[:, index] = along_bones(result[:, index], raw[:, index], clean_bones, raw_bones)
    return Rotations(in_form_of(result, values), points)

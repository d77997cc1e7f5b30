"""Cleaning a whole file: each of its hands, bodies and loose points goes through the pipeline."""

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
from stgae_jax.models.weights import Model, open_model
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
    recording: Recording
    flags: np.ndarray


class Group(NamedTuple):
    """Points of a recording that a model cleans together."""

    skeleton: Skeleton
    points: np.ndarray


@runtime_checkable
class DepthPrior(Protocol):
    """The config of a model that corrects one camera's depth."""

    def correct_recording(
        self, model: Model, recording: Recording, aspect: float | None, asked: bool
    ) -> list[str]:
        """Correct the recording's joints in place, and return notes."""


def denoise_recording(
    recording: Recording,
    *,
    remove_tremor: bool = False,
    strength: float = 1.0,
    max_gap: float | None = LONGEST_GAP,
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
        max_gap: gaps of more seconds than this stay missing, as does a hand before it is first
            seen and after it is last seen. Infinity or None fills them all.
        aspect: the image's width over its height, for MediaPipe's image coordinates.
        mend_swaps: put back hands, and a body's limbs, that traded slots.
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
    opened, clips = open_model(model), clips_of(recording)
    stretch = to_square_pixels(aspect).astype(recording.joints.dtype)
    joints, notes = recording.joints * stretch, list[str]()
    if aspect is None and in_image_coordinates(recording):
        notes.append("These look like image coordinates. For the best result, give --aspect.")

    # Prepare: whose each sample is, which are real, and where the clips are cut.
    events, confidence = np.zeros(joints.shape[:2], np.uint8), recording.confidence
    sources = None
    if mend_swaps:
        sources = _put_back(recording, clips, joints, events, limbs=bool(strength))
    if sources is not None and confidence is not None:
        confidence = np.take_along_axis(confidence, sources, 1)
    groups, stages = _groups(recording, joints, opened, notes), []
    for skeleton, points in groups:
        options = checked_options(opened, skeleton, recording.fps, remove_tremor, strength, max_gap)
        prepared = prepare(joints[:, points], skeleton, clips, options.max_gap, not strength)
        joints[:, points] = prepared.joints
        events[np.ix_(prepared.cuts, points)] = Event.CUT
        events[np.ix_(prepared.dropped, points)] = Event.DROPPED
        stages.append((points, options, prepared._replace(joints=joints[:0])))
    notes += _rate_notes(recording.fps, [prepared for *_, prepared in stages])
    if correct_depth or (correct_depth is None and strength and recording.from_video):
        notes += _correct_depth(
            replace(recording, joints=joints), aspect, depth_model, correct_depth
        )

    # Clean each group, and restore its clock and its long gaps.
    result, replaced = joints.copy(), np.isin(events, (Event.SWAPPED, Event.DROPPED))
    for points, options, prepared in stages:
        given, weights = joints[:, points], None
        if confidence is not None and opened.config.reads_confidence:
            weights = np.maximum(confidence[:, points], _LEAST_CONFIDENCE)
        clean = clean_prepared(
            prepared._replace(joints=given), options, model_cleaner(opened), weights
        )
        result[:, points] = clean
        replaced[:, points] |= _outliers(given, clean) & ~prepared.repeats[:, None]

    rotations = recording.rotations
    if rotations and opened.config.any_skeleton:
        options = rotation_options(opened, recording.fps, remove_tremor, strength, max_gap)
        before, after = joints / stretch, result / stretch
        rotations = _in_step(recording, _moved(rotations, sources), before, after, options, opened)
        notes.append(
            f"{len(rotations.points)} rotations beside the positions were cleaned with them."
        )

    conditions = [find_missing(result), find_missing(joints) & (events != Event.DROPPED), replaced]
    flags = np.select(conditions, [Flag.MISSING, Flag.FILLED, Flag.REPLACED], Flag.MEASURED)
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
    """Count for people what cleaning has found, from (T, P) events."""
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


def _put_back(
    recording: Recording, clips: list[Clip], joints: np.ndarray, events: np.ndarray, limbs: bool
) -> np.ndarray | None:
    """Give hands and `limbs` their own slots in `joints`, drop duplicates, and mark `events`.

    Parts can trade slots if they differ only in side or number. Returns the (T, P) point that each
    sample came from, or None if none has moved.
    """
    families = defaultdict(list)
    for part in () if recording.identities_known else recording.parts:
        kind = re.sub(r"left|right|[\d ]", "", part.name)
        families[part.skeleton.parents, kind].append(part.points)
    own = np.arange(joints.shape[1])
    sources = np.tile(own, (len(joints), 1))
    for hands in (np.array(family) for family in families.values() if len(family) > 1):
        slots, duplicates = identify(joints[:, hands], clips)
        sources[:, hands] = hands[slots]
        for points, frames in zip(hands, duplicates.T, strict=True):
            joints[np.ix_(frames, points)], events[np.ix_(frames, points)] = np.nan, Event.DROPPED
    for part in recording.parts if limbs else ():
        slots = sources[:, part.points]
        body = np.take_along_axis(joints, slots[..., None], 1)
        if (names := identify_limbs(body, part.skeleton, clips)) is not None:
            sources[:, part.points] = np.take_along_axis(slots, names, 1)
    if (sources == own).all():
        return None
    joints[:] = np.take_along_axis(joints, sources[..., None], 1)
    events[:] = np.take_along_axis(events, sources, 1)
    events[(sources != own) & (events == Event.NONE)] = Event.SWAPPED
    return sources


def _groups(
    recording: Recording, joints: np.ndarray, model: Model, notes: list[str]
) -> list[Group]:
    """Return what this model can clean of the recording. A note is added about the rest."""
    groups = [Group(part.skeleton, part.points) for part in recording.parts]
    if model.config.any_skeleton:
        if len(loose := loose_points(recording)):
            shares = np.array_split(loose, -(-len(loose) // _MOST_LOOSE))
            groups += [Group(Skeleton([-1] * len(points)), points) for points in shares]
        return [moving for group in groups if (moving := _moving(group, joints))]
    if not groups:
        raise InputError(
            "This model needs its own skeleton, and none was found. Give --skeleton. "
            + for_other_skeletons(model)
        )
    known = [x.parents for x in ([model.skeleton] if model.skeleton else HAND_LAYOUTS.values())]
    groups = [group for group in groups if group.skeleton.parents in known] or groups
    if others := joints.shape[1] - sum(len(group.points) for group in groups):
        notes.append(
            f"This model does not know {others} of the points, so they are left as they are."
        )
    return groups


def _moving(group: Group, joints: np.ndarray) -> Group | None:
    """Leave out points on no bone that are never seen or never move, such as a sensor's origin."""
    skeleton, points = group
    tracks = joints[:, points]
    moves = (np.fmax.reduce(tracks) > np.fmin.reduce(tracks)).any(-1)
    gappy = find_missing(tracks).any(0) & ~find_missing(tracks).all(0)
    kept = np.flatnonzero(moves | gappy | np.isin(range(len(points)), skeleton.bones)).tolist()
    if len(kept) < len(points) and kept:
        parents = (skeleton.parents[joint] for joint in kept)
        skeleton = Skeleton([kept.index(parent) if parent >= 0 else -1 for parent in parents])
    return Group(skeleton, points[kept]) if kept else None


def _correct_depth(
    recording: Recording, aspect: float | None, depth_model: PathLike, asked: bool | None
) -> list[str]:
    model = open_model(depth_model)
    if not isinstance(model.config, DepthPrior):
        raise InputError(
            f"This needs a depth model, and {str(depth_model)!r} is {model.config.method}."
        )
    return model.config.correct_recording(model, recording, aspect, bool(asked))


def _outliers(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Mark the samples that cleaning has moved much further than the others."""
    moves = np.linalg.norm(after - before, axis=-1)
    seen = np.isfinite(moves)
    if not seen.any():
        return seen
    size = size_of(after[seen.sum(1).argmax()])
    return moves > max(_OUTLIER * np.median(moves[seen]), _LEAST_OUTLIER * size)


def _moved(rotations: Rotations, sources: np.ndarray | None) -> Rotations:
    """Let rotations trade slots as their points did."""
    if sources is None:
        return rotations
    values, points = rotations.values.copy(), rotations.points
    owned, of_point = np.flatnonzero(points >= 0), np.full(sources.shape[1], -1)
    of_point[points[owned]] = owned
    others = of_point[sources[:, points[owned]]]
    values[:, owned] = values[np.arange(len(values))[:, None], np.where(others < 0, owned, others)]
    return Rotations(values, points)


def _in_step(
    recording: Recording,
    rotations: Rotations,
    before: np.ndarray,
    after: np.ndarray,
    options: Options,
    model: Model,
) -> Rotations:
    """Clean the rotations beside positions. They are lost with their points, and follow bones."""
    values, points = rotations
    owned, raw = np.flatnonzero(points >= 0), as_matrices(values)
    raw[:, owned] = np.where(
        find_missing(before)[:, points[owned], None, None], np.nan, raw[:, owned]
    )
    of_parts = [np.flatnonzero(np.isin(points, part.points)) for part in recording.parts]
    result = clean_rotations(raw, of_parts, clips_of(recording), options, model)[0]
    bones = [part.points[list(bone)] for part in recording.parts for bone in part.skeleton.bones]
    for index in owned:
        starting, ending = ([x for x in bones if x[end] == points[index]] for end in (0, 1))
        # A fingertip turns with the bone that ends at it.
        if own := starting or ending:
            new, old = (np.diff(x[:, np.array(own)], axis=2)[:, :, 0] for x in (after, before))
            result[:, index] = along_bones(result[:, index], raw[:, index], new, old)
    return Rotations(in_form_of(result, values), points)

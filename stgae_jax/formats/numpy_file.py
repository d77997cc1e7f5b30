"""Recordings in .npy and .npz files."""

import math
import warnings
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.arrays import read_arrays, write_arrays
from stgae_jax.formats.files import MAX_POINTS, check_size, check_version
from stgae_jax.formats.missing import add_confidence, confidence_scope
from stgae_jax.formats.naming import (
    FRAME,
    POSE_PARAMETER,
    RATE,
    ROTATION,
    holds_no_position,
    length_unit,
    names_time,
    squashed,
    unique_names,
)
from stgae_jax.formats.parts.by_name import parts_by_name
from stgae_jax.formats.parts.by_shape import shape_cost
from stgae_jax.formats.recording import (
    OWN_CONFIDENCE,
    Content,
    Declared,
    Hints,
    Recording,
    Turn,
    own_confidence,
    stored_joints,
)
from stgae_jax.formats.rotations import add_turns, refuse_rotations
from stgae_jax.formats.unnamed import MATRIX_FIELDS, Reading, find_reading, holds, in_fields
from stgae_jax.kinematics.rotation_forms import are_rotations
from stgae_jax.motion.skeleton import Skeleton, check_motion, kind_of, layout_name

FORMAT_VERSION = 1
_MOST_HANDS = 4
_FEWEST_POINTS = 5  # in an array that is not called "joints": (T, 3, 3) holds rotations


Arrays = dict[str, np.ndarray]


def read_numpy(path: Path, hints: Hints) -> Content:
    arrays = read_arrays(path)

    def save(file: BinaryIO, new: Arrays) -> None:
        if path.suffix.lower() == ".npy":
            np.save(file, new["joints"])
        else:
            write_arrays(file, arrays | new)

    return motion_in(arrays, hints, save)


def motion_in(arrays: Arrays, hints: Hints, save: Callable[[BinaryIO, Arrays], None]) -> Content:
    """`save` gets the arrays that have changed."""
    if (version := arrays.get("format_version")) is not None:
        check_version(check_number("format_version", version, 0), FORMAT_VERSION, "It")
    own = "format_version" in arrays or "parents" in arrays
    names = _rotation_names(arrays) if hints.rotations else _motion_names(arrays)
    if len(names) == 1 and not (own or hints.rotations) and _is_stack_of_clips(arrays[names[0]]):
        return _clips_in(arrays, names[0], hints, save)
    time_axes = {name: 0 if own or hints.rotations else _time_axis(arrays[name]) for name in names}
    frames = {name: np.moveaxis(arrays[name], axis, 0) for name, axis in time_axes.items()}
    readings = {name: _reading(array, hints) for name, array in frames.items()}
    # After each array's points come its rotations' triples.
    turns = {name: reading.turns() for name, reading in readings.items()}
    turned = len({x.shape[1] for x in turns.values()}) == 1 and all(x.size for x in turns.values())
    columns = [(name, reading.axes) for name, reading in readings.items()]
    count = sum(len(places) for _, places in columns)
    columns += [(name, x.reshape(-1, 3)) for name, x in turns.items() if turned]
    blocks = [frames[name].reshape(len(frames[name]), -1)[:, places] for name, places in columns]
    if len({block.shape[::2] for block in blocks}) > 1:
        raise _unclear(arrays)
    stacked = np.concatenate(blocks, 1)
    axes, bounds = stacked.shape[2], np.cumsum([block.shape[1] for block in blocks])[:-1]
    check_size(*stacked.shape[:2])

    def rewrite(file: BinaryIO, joints: np.ndarray, changed: np.ndarray) -> None:
        updated, new = np.where(changed[..., None], joints[..., :axes], stacked), {}
        for (name, places), points in zip(columns, np.split(updated, bounds, 1), strict=True):
            kind = frames[name].dtype if frames[name].dtype.kind == "f" else float
            if name not in new:
                new[name] = frames[name].astype(kind, order="C")
            new[name].reshape(len(points), -1)[:, places] = points
        save(file, {name: np.moveaxis(x, 0, time_axes[name]) for name, x in new.items()})

    joints = np.zeros((*stacked.shape[:2], 3), np.float32 if stacked.dtype == np.float32 else float)
    joints[..., :axes] = stacked
    content = Content("NumPy arrays", joints[:, :count], rewrite, planar=axes == 2, arrays=arrays)
    name, reading = next(iter(readings.items()))
    content.axes_named = own or hints.columns is not None or reading.fields != "xyz"
    content.all_positions = own or hints.columns is not None or "joints" in arrays
    content.arrangement = str(reading) if frames[name].ndim == 2 else reading.in_words()
    if time_axes[name]:
        content.arrangement += f", with the frames along axis {time_axes[name]}"
    if len(readings) > 1:
        content.names = [f"{name}_{i}" for name, r in readings.items() for i in range(len(r.axes))]
    if all(reading.confidence is not None for reading in readings.values()):
        sure = [frames[x].reshape(len(joints), -1)[:, r.confidence] for x, r in readings.items()]
        add_confidence(content, "visibility", np.hstack(sure))
    _add_description(content, arrays)
    if turned:
        triples = np.arange(count, joints.shape[1]).reshape(count, -1).tolist()
        add_turns(content, joints, [Turn(tuple(x), point) for point, x in enumerate(triples)])
    return content


def export_npy(file: BinaryIO, recording: Recording) -> None:
    np.save(file, stored_joints(recording))


def export_npz(file: BinaryIO, recording: Recording) -> None:
    write_arrays(file, as_arrays(recording))


def as_arrays(recording: Recording) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "joints": stored_joints(recording),
        "joint_names": recording.names,
        "offsets": [0, *(clip.stop for clip in recording.clips)],
    }
    known = {name: getattr(recording, name) for name in ("fps", "time", "unit")}
    known[OWN_CONFIDENCE] = own_confidence(recording)
    arrays |= {name: value for name, value in known.items() if value is not None}
    for part in recording.parts:
        if np.array_equal(part.points, range(len(recording.names))):
            arrays["parents"] = part.skeleton.parents
    return arrays


def _motion_names(arrays: dict[str, np.ndarray]) -> list[str]:
    if "joints" in arrays:
        return ["joints"]
    shapes = {
        name: array.shape
        for name, array in arrays.items()
        if array.dtype.kind == "f" and not (ROTATION.search(name) or holds_no_position(name))
    }
    shaped = [
        n
        for n, s in shapes.items()
        if (len(s) > 2 and s[-1] in (2, 3, 4) and s[-2] >= _FEWEST_POINTS)
        or _matrix_fields(arrays[n])
    ]
    # A camera's one pose is no motion.
    longest = max((shapes[name][0] for name in shaped), default=0)
    shaped = [name for name in shaped if shapes[name][0] == longest or shapes[name][-2:] != (4, 4)]
    if any(shapes[name][-2:] != (4, 4) for name in shaped):
        shaped = [name for name in shaped if shapes[name][-2:] != (4, 4)]
    # Beside arrays of points, a flat one is more likely a model's parameters.
    flat = [n for n, s in shapes.items() if len(s) == 2 and s[1] >= 3 * _FEWEST_POINTS]
    if not shaped and len(flat) != 1:
        raise _unclear(arrays)
    return shaped or flat


def _rotation_names(arrays: Arrays) -> list[str]:
    for name, array in arrays.items():
        if FRAME.fullmatch(squashed(name)) and len(np.unique(array)) < 0.9 * array.size:
            raise InputError(f"By {name!r}, several rows share a frame. Save each hand apart.")
    named = [name for name in arrays if name == "joints" or POSE_PARAMETER.search(name)]
    names = [name for name in named if arrays[name].dtype.kind == "f" and arrays[name].ndim > 1]
    names = [name for name in names if name != "joints"] or names or _motion_names(arrays)
    longest = max(len(arrays[name]) for name in names)
    return [name for name in names if len(arrays[name]) == longest]


def _unclear(arrays: dict[str, np.ndarray]) -> InputError:
    return InputError(
        "It is not clear which array holds the joints. Call it 'joints'. "
        f"It has: {', '.join(arrays) or 'none'}. For rotations, give --rotations."
    )


def _is_stack_of_clips(array: np.ndarray) -> bool:
    """(clips, frames, ...), in which the second axis is too long and too smooth to be hands."""
    flat_frames = array.ndim == 3 and array.shape[2] >= 3 * _FEWEST_POINTS and len(array) > 3
    with_points = array.ndim == 4 and array.shape[2] >= _FEWEST_POINTS and array.shape[3] < 5
    if array.dtype.kind != "f" or not (flat_frames or with_points) or min(array.shape[:2]) < 2:
        return False
    # ST-GCN's (3, frames, points, people) has the axes first.
    if array.shape[1] <= _MOST_HANDS or (array.shape[0] == 3 and array.shape[-1] < 3):
        return False
    with warnings.catch_warnings(action="ignore"):
        across, along = (np.nanmean(np.abs(np.diff(array[:40, :40], axis=x))) for x in (0, 1))
    return bool(along < across)


def _clips_in(
    arrays: Arrays, name: str, hints: Hints, save: Callable[[BinaryIO, Arrays], None]
) -> Content:
    shape = arrays[name].shape
    joined = arrays | {name: arrays[name].reshape(-1, *shape[2:])}
    content = motion_in(
        joined, hints, lambda file, new: save(file, {name: new[name].reshape(shape)})
    )
    content.clip_starts = list(range(0, len(content.joints), shape[1]))
    content.arrangement += f", in {shape[0]} clips"
    return content


def _time_axis(array: np.ndarray) -> int:
    """The first, unless only another leaves frames that hold a hand or a body."""
    if array.dtype.kind not in "fiu":
        raise InputError(f"Joints must be numbers, not {array.dtype}.")
    if not array.size or array.ndim not in (2, 3, 4, 5):
        check_motion(array.shape)
    longest = int(np.argmax(array.shape))
    if not longest or array.ndim == 2 or _matrix_fields(array):
        return 0

    def cost(axis: int) -> float:
        frames = np.moveaxis(array, axis, 0)
        places = _places(frames.shape[1:])
        if places is None or len(places) > MAX_POINTS:
            return np.inf
        frames = frames[:: len(frames) // 100 + 1]
        return shape_cost(frames.reshape(len(frames), -1)[:, places])

    return longest if cost(0) == np.inf > cost(longest) else 0


def _matrix_fields(array: np.ndarray) -> str:
    """Where the translation is, if these are 4 x 4 poses."""
    if array.ndim < 3 or array.shape[-2:] != (4, 4):
        return ""
    poses = array[:: len(array) // 100 + 1].reshape(-1, 16)
    return next((fields for fields in MATRIX_FIELDS if holds(fields, poses)), "")


def _places(shape: tuple[int, ...]) -> np.ndarray | None:
    """(P, 2 to 4): where each point's numbers are in a flattened frame of this shape."""
    places = np.arange(math.prod(shape)).reshape(shape)
    for axis in (-1, -2):
        if shape[axis] in (2, 3, 4):
            return np.moveaxis(places, axis, -1).reshape(-1, shape[axis])
    return None


def _reading(frames: np.ndarray, hints: Hints) -> Reading:
    check_size(len(frames), frames[0].size // 16)
    flat = frames.reshape(len(frames), -1)
    if hints.columns is None and (fields := _matrix_fields(frames)):
        return in_fields(np.arange(flat.shape[1]), fields)
    quaternions = frames.shape[-1] == 4 and are_rotations(
        frames[:: len(frames) // 100 + 1].reshape(-1, 4)
    )
    if frames.ndim == 2 or hints.columns is not None or hints.rotations:
        return find_reading(flat, hints)
    if quaternions and (frames[..., :3] < 0).any():
        raise refuse_rotations("quaternions")
    places = _places(frames.shape[1:])
    if places is not None and frames.shape[-1] not in (2, 3, 4):
        # Points across the last axis must prove themselves: (T, 2, 63) is two flat hands.
        places = places if shape_cost(flat[:: len(flat) // 100 + 1][:, places]) < np.inf else None
    if places is None:
        if frames.shape[-1] < 5 or hints.joints == frames.shape[-1]:
            check_motion(frames.shape)
        return find_reading(flat, hints)
    if frames.ndim == 4 and frames.shape[1] == 3 and frames.shape[3] == 2:
        sample, other = (
            flat[:: len(flat) // 100 + 1],
            np.arange(flat.shape[1]).reshape(frames.shape[1:]).T.reshape(-1, 3),
        )
        places = min(places, other, key=lambda x: shape_cost(sample[:, x]))
    indexed = places.shape[1] == 4 and holds("ixyz", flat[:100, places.ravel()])
    return in_fields(places.ravel(), "ixyz" if indexed else "xyzc"[: places.shape[1]])


def _add_description(content: Content, arrays: dict[str, np.ndarray]) -> None:
    frames, count = content.joints.shape[:2]
    if (offsets := arrays.get("offsets")) is not None:
        cuts = offsets.tolist() if offsets.ndim == 1 and offsets.dtype.kind in "iu" else []
        if cuts[:1] != [0] or cuts[-1] != frames or any(a >= b for a, b in pairwise(cuts)):
            raise InputError(f"offsets must be whole numbers that rise from 0 to {frames}.")
        content.clip_starts = cuts
    for name, array in arrays.items():
        if name in ("joint_names", "names") and array.shape == (count,):
            content.names = unique_names(array.astype(str).tolist())
        elif array.shape == (frames, count) and array.dtype.kind in "fbiu":
            if confidence_scope(name) in ("", "s", "keypoints", "joints", "points"):
                add_confidence(content, name, array)
        elif name in ("unit", "units"):
            content.unit = length_unit(str(array))
        elif RATE.fullmatch(squashed(name)):
            _add_rates(content, array)
        elif names_time(name)[0] and array.dtype.kind in "fiu" and array.ndim == 1:
            if len(array) != frames:
                raise InputError(f"{name} has {len(array)} values, for {frames} frames.")
            content.stamps, content.stamp_unit = array.astype(float), names_time(name)[1]
    if "format_version" in arrays:
        content.stamp_unit = "s"
    if "parents" in arrays:
        skeleton = Skeleton(arrays["parents"])
        check_motion(content.joints.shape, skeleton)
        layout = layout_name(Skeleton(skeleton.parents, content.names))
        skeleton = Skeleton.named(layout) if layout else Skeleton(skeleton.parents, content.names)
        # The points' names may say which hand it is.
        named = parts_by_name(content.names or ())
        name = named[0].name if len(named) == 1 and named[0].is_hand else kind_of(skeleton)
        content.parts = [Declared(name, skeleton, np.arange(count))]


def _add_rates(content: Content, array: np.ndarray) -> None:
    rates = tuple(check_number("fps", rate, 1e-3) for rate in array.ravel().tolist())
    if len(rates) not in (1, len(content.clip_starts) - 1) or not rates:
        raise InputError(f"fps has {len(rates)} values. Give one, or one for each sequence.")
    content.fps = float(np.median(rates))
    content.clip_rates = rates if len(set(rates)) > 1 else None

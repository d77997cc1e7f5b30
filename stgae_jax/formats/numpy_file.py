"""Recordings in .npy and .npz files."""

from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.arrays import read_arrays, write_arrays
from stgae_jax.formats.files import check_size, check_version
from stgae_jax.formats.missing import add_confidence
from stgae_jax.formats.naming import (
    RATE,
    ROTATION,
    holds_no_position,
    length_unit,
    names_time,
    squashed,
    unique_names,
)
from stgae_jax.formats.parts.by_shape import shape_cost
from stgae_jax.formats.recording import Content, Declared, Recording
from stgae_jax.motion.skeleton import Skeleton, check_motion, kind_of, layout_name

FORMAT_VERSION = 1
# MediaPipe Holistic, flattened with or without the face, starts with 33 x (x, y, z, visibility).
_HOLISTIC_WIDTHS = (258, 1662)
_FEWEST_POINTS = 5  # in an array that is not called "joints": (T, 3, 3) holds rotations


def read_numpy(path: Path, skeleton_size: int | None) -> Content:
    arrays = read_arrays(path)
    if (version := arrays.get("format_version")) is not None:
        check_version(check_number("format_version", version, 0), FORMAT_VERSION, "It")
    columns = {name: _columns(arrays[name], skeleton_size) for name in _motion_names(arrays)}
    blocks = [arrays[name].reshape(len(arrays[name]), -1)[:, c] for name, c in columns.items()]
    if len({block.shape[::2] for block in blocks}) > 1:
        raise _unclear(arrays)
    stacked = np.concatenate(blocks, 1)
    axes = min(stacked.shape[2], 3)

    def rewrite(file: BinaryIO, joints: np.ndarray, changed: np.ndarray) -> None:
        updated, new = np.where(changed[..., None], joints[..., :axes], stacked[..., :axes]), {}
        bounds = np.cumsum([len(c) for c in columns.values()])[:-1]
        for (name, c), points in zip(columns.items(), np.split(updated, bounds, 1), strict=True):
            kind = arrays[name].dtype if arrays[name].dtype.kind == "f" else float
            new[name] = arrays[name].astype(kind, order="C")
            new[name].reshape(len(points), -1)[:, c[:, :axes]] = points
        if path.suffix.lower() == ".npy":
            np.save(file, new["joints"])
        else:
            write_arrays(file, arrays | new)

    joints = np.zeros((*stacked.shape[:2], 3), np.float32 if stacked.dtype == np.float32 else float)
    joints[..., :axes] = stacked[..., :axes]
    content = Content("NumPy arrays", joints, rewrite, planar=axes == 2, arrays=arrays)
    content.axes_named = "format_version" in arrays or "parents" in arrays
    if stacked.shape[2] == 4:
        add_confidence(content, "visibility", stacked[..., 3])
    if len(blocks) > 1:
        content.names = [f"{name}_{i}" for name, c in columns.items() for i in range(len(c))]
    _add_description(content, arrays)
    return content


def export_npy(file: BinaryIO, recording: Recording) -> None:
    np.save(file, recording.joints[..., : 2 if recording.origin.content.planar else 3])


def export_npz(file: BinaryIO, recording: Recording) -> None:
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "joints": recording.joints[..., : 2 if recording.origin.content.planar else 3],
        "joint_names": recording.names,
        "offsets": [0, *(clip.stop for clip in recording.clips)],
    }
    known = {name: getattr(recording, name) for name in ("fps", "time", "unit")}
    arrays |= {name: value for name, value in known.items() if value is not None}
    for part in recording.parts:
        if np.array_equal(part.points, range(len(recording.names))):
            arrays["parents"] = part.skeleton.parents
    write_arrays(file, arrays)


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
        if len(s) > 2 and s[-1] in (2, 3, 4) and s[-2] >= _FEWEST_POINTS
    ]
    # Beside arrays of points, a flat one is more likely a model's parameters.
    flat = [n for n, s in shapes.items() if len(s) == 2 and s[1] >= 3 * _FEWEST_POINTS]
    if not shaped and len(flat) != 1:
        raise _unclear(arrays)
    return shaped or flat


def _unclear(arrays: dict[str, np.ndarray]) -> InputError:
    return InputError(
        "It is not clear which array holds the joints. Call it 'joints'. "
        f"It has: {', '.join(arrays) or 'none'}."
    )


def _columns(array: np.ndarray, skeleton_size: int | None) -> np.ndarray:
    """(P, 2 to 4): where each point's numbers are in a flattened frame."""
    if array.dtype.kind not in "fiu":
        raise InputError(f"Joints must be numbers, not {array.dtype}.")
    if not array.size or array.ndim not in (2, 3, 4):
        check_motion(array.shape)
    places = np.arange(array[0].size)
    check_size(len(array), len(places) // 4)
    if array.ndim > 2:
        strides = [array.shape[-1]] if array.shape[-1] in (2, 3, 4) else []
    elif len(places) in _HOLISTIC_WIDTHS:
        return np.concatenate([places[:132].reshape(-1, 4)[:, :3], places[132:].reshape(-1, 3)])
    else:
        strides = _flat_strides(array, skeleton_size)
    if not strides:
        check_motion(array.shape)
    check_size(len(array), len(places) // strides[0])
    return places.reshape(-1, strides[0])


def _flat_strides(array: np.ndarray, skeleton_size: int | None) -> list[int]:
    """How many numbers a point may have, the likeliest first: 42 are 14 x 3, or 21 x 2."""
    costs = {}
    for stride in (stride for stride in (3, 2, 4) if array.shape[1] % stride == 0):
        points = array.reshape(len(array), -1, stride)
        fits = skeleton_size and points.shape[1] % skeleton_size == 0
        costs[stride] = 0 if fits else shape_cost(points)
    return [s for s in sorted(costs, key=lambda s: costs[s]) if s == 3 or costs[s] < np.inf]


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
        layout = layout_name(skeleton)
        skeleton = Skeleton.named(layout) if layout else Skeleton(skeleton.parents, content.names)
        content.parts = [Declared(kind_of(skeleton), skeleton, np.arange(count))]


def _add_rates(content: Content, array: np.ndarray) -> None:
    rates = tuple(check_number("fps", rate, 1e-3) for rate in array.ravel().tolist())
    if len(rates) not in (1, len(content.clip_starts) - 1) or not rates:
        raise InputError(f"fps has {len(rates)} values. Give one, or one for each sequence.")
    content.fps = float(np.median(rates))
    content.clip_rates = rates if len(set(rates)) > 1 else None

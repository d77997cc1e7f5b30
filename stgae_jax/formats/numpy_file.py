"""Recordings in .npy and .npz files."""

from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.arrays import read_arrays, write_arrays
from stgae_jax.formats.content import Content, Declared
from stgae_jax.formats.limits import check_size
from stgae_jax.formats.naming import (
    NO_POSITION,
    RATE,
    ROTATION,
    length_unit,
    names_time,
    squashed,
    unique_names,
)
from stgae_jax.formats.recording import Recording
from stgae_jax.formats.tables.roles import as_confidence
from stgae_jax.formats.versions import check_version
from stgae_jax.motion.skeleton import Skeleton, check_motion, layout_name

FORMAT_VERSION = 1
_FEWEST_POINTS = 5  # in an array that is not called "joints": (T, 3, 3) holds rotations


def read_numpy(path: Path) -> Content:
    arrays = read_arrays(path)
    if (version := arrays.get("format_version")) is not None:
        check_version(check_number("format_version", version, 0), FORMAT_VERSION, "It")
    motions = {name: _as_points(arrays[name]) for name in _motion_names(arrays)}
    stacked = np.concatenate(list(motions.values()), 1)
    axes = min(stacked.shape[2], 3)

    def rewrite(file: BinaryIO, joints: np.ndarray, changed: np.ndarray) -> None:
        kind = stacked.dtype if stacked.dtype.kind == "f" else float
        updated, new = stacked.astype(kind), dict(arrays)
        updated[changed, :axes] = joints[changed, :axes]
        bounds = np.cumsum([points.shape[1] for points in motions.values()])[:-1]
        for name, points in zip(motions, np.split(updated, bounds, 1), strict=True):
            new[name] = points.reshape(arrays[name].shape)
        if path.suffix.lower() == ".npy":
            np.save(file, new["joints"])
        else:
            write_arrays(file, new)

    joints = np.zeros((*stacked.shape[:2], 3), np.float32 if stacked.dtype == np.float32 else float)
    joints[..., :axes] = stacked[..., :axes]
    content = Content("NumPy arrays", joints, rewrite, planar=axes == 2, arrays=arrays)
    if stacked.shape[2] == 4:
        content.confidence = np.stack(
            [as_confidence("visibility", x) for x in stacked[..., 3].T.astype(float)], 1
        )
    if len(motions) > 1:
        content.names = [f"{name}_{i}" for name, x in motions.items() for i in range(x.shape[1])]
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
    found = {
        name: array
        for name, array in arrays.items()
        if array.dtype.kind == "f"
        and array.ndim > 1
        and not (ROTATION.search(name) or NO_POSITION.search(name))
        if (
            array.shape[-1] in (2, 3, 4) and array.shape[-2] >= _FEWEST_POINTS
            if array.ndim > 2
            else array.shape[1] % 3 == 0 and array.shape[1] >= 3 * _FEWEST_POINTS
        )
    }
    if not found or len({_as_points(array).shape[::2] for array in found.values()}) > 1:
        raise InputError(
            f"It is not clear which array holds the joints. Call it 'joints'. "
            f"It has: {', '.join(arrays) or 'none'}."
        )
    return list(found)


def _as_points(array: np.ndarray) -> np.ndarray:
    """(T, P, 2 to 4), from that, from (T, hands, N, …), or from flat (T, 3N)."""
    if array.dtype.kind not in "fiu":
        raise InputError(f"Joints must be numbers, not {array.dtype}.")
    flat = array.ndim == 2 and array.shape[1] % 3 == 0
    if array.size == 0 or not (flat or (array.ndim in (3, 4) and array.shape[-1] in (2, 3, 4))):
        check_motion(array.shape)
    points = array.reshape(len(array), -1, 3 if flat else array.shape[-1])
    check_size(*points.shape[:2])
    return points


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
        content.parts = [Declared("hand" if layout else "skeleton", skeleton, np.arange(count))]


def _add_rates(content: Content, array: np.ndarray) -> None:
    rates = tuple(check_number("fps", rate, 1e-3) for rate in array.ravel().tolist())
    if len(rates) not in (1, len(content.clip_starts) - 1) or not rates:
        raise InputError(f"fps has {len(rates)} values. Give one, or one for each sequence.")
    content.fps = float(np.median(rates))
    content.clip_rates = rates if len(set(rates)) > 1 else None

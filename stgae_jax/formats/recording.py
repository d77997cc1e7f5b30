"""A recording, and NumPy files as recordings."""

from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from stgae_jax.errors import InputError, check_choice, check_number
from stgae_jax.formats.arrays import read_arrays, write_arrays
from stgae_jax.formats.files import PathLike, written_whole
from stgae_jax.motion.skeleton import Skeleton, as_skeleton, check_motion, layout_name

SUFFIXES = (".npy", ".npz")


@dataclass(frozen=True, eq=False)
class Recording:
    joints: np.ndarray  # (T, N, 3) in the file's unit, NaN where missing
    skeleton: Skeleton | None
    clips: tuple[slice, ...]  # the stretches between cuts
    rates: tuple[float | None, ...]  # each clip's frames per second
    time: np.ndarray | None = None  # (T,) seconds
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # the file's other arrays


def read(
    path: PathLike, skeleton: Skeleton | str | None = None, fps: float | None = None
) -> Recording:
    """Read an .npy or .npz. `skeleton` and `fps` take the place of the file's own."""
    check_choice("file type", Path(path).suffix.lower(), SUFFIXES)
    arrays = read_arrays(path)
    try:
        joints = _take_joints(arrays)
        skeleton = _stored_skeleton(arrays) if skeleton is None else as_skeleton(skeleton)
        check_motion(joints.shape, skeleton)
        clips = _clips(arrays.get("offsets"), len(joints))
        rates = _rates(arrays.get("fps") if fps is None else np.array(fps), len(clips))
        time = arrays.get("time")
        if time is not None and time.shape != joints.shape[:1]:
            raise InputError(f"time has the shape {time.shape}, for {len(joints)} frames.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Recording(joints, skeleton, clips, rates, time, arrays)


def write(path: PathLike, recording: Recording) -> None:
    """Write an .npy, or an .npz that keeps the other arrays of the file that was read."""
    suffix = Path(path).suffix.lower()
    check_choice("file type", suffix, SUFFIXES)
    if suffix == ".npz":
        write_arrays(path, {"joints": recording.joints, **recording.extras})
    else:
        with written_whole(path) as file:
            np.save(file, recording.joints)


def _take_joints(arrays: dict[str, np.ndarray]) -> np.ndarray:
    if "joints" not in arrays:
        raise InputError(f"No array is called 'joints'. It has: {', '.join(arrays) or 'none'}.")
    joints = arrays.pop("joints")
    if joints.dtype.kind not in "fiu":
        raise InputError(f"Joints must be numbers, not {joints.dtype}.")
    return joints


def _stored_skeleton(arrays: dict[str, np.ndarray]) -> Skeleton | None:
    if "parents" not in arrays:
        return None
    skeleton = Skeleton(arrays["parents"], arrays.get("joint_names"))
    name = layout_name(skeleton)
    return Skeleton.named(name) if name else skeleton


def _clips(offsets: np.ndarray | None, frames: int) -> tuple[slice, ...]:
    if offsets is None:
        return (slice(0, frames),)
    cuts = offsets.tolist() if offsets.ndim == 1 and offsets.dtype.kind in "iu" else []
    if cuts[:1] != [0] or cuts[-1] != frames or any(a >= b for a, b in pairwise(cuts)):
        raise InputError(f"offsets must be whole numbers that rise from 0 to {frames}.")
    return tuple(slice(start, stop) for start, stop in pairwise(cuts))


def _rates(fps: np.ndarray | None, clips: int) -> tuple[float | None, ...]:
    if fps is None:
        return (None,) * clips
    if fps.size not in (1, clips):
        raise InputError(f"fps has {fps.size} values, for {clips} sequences.")
    return tuple(check_number("fps", rate, 1e-3) for rate in np.resize(fps, clips).tolist())

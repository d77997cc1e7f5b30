"""Named arrays in NumPy's and MATLAB's files. Nothing is ever unpickled."""

import zipfile
import zlib
from collections.abc import Mapping

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.files import PathLike, existing_file, written_whole

_DAMAGE = (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error, MemoryError)


def read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    """All arrays of an .npz. The one array of an .npy is called "joints"."""
    path = existing_file(path)
    try:
        with path.open("rb") as file:
            content = np.load(file, allow_pickle=False)
            return {"joints": content} if isinstance(content, np.ndarray) else dict(content)
    except _DAMAGE as error:
        cause = str(error)
        if "pickle" in cause:
            cause = "it is another kind of file, or holds Python objects, which are unsafe to load"
        raise InputError(f"Cannot read {path} as NumPy arrays: {cause}.") from None


def write_arrays(path: PathLike, arrays: Mapping[str, np.ndarray]) -> None:
    """An .npz. Unlike `np.savez` it takes any name, "file" too."""
    with written_whole(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_nyu_cameras(path: PathLike) -> np.ndarray:
    """`joint_xyz` of NYU's joint_data.mat: (cameras, T, 36, 3) in mm."""
    from scipy.io import loadmat, matlab

    path = existing_file(path)
    try:
        content = loadmat(path, variable_names=["joint_xyz"])
    except (*_DAMAGE, matlab.MatReadError, NotImplementedError, IndexError, TypeError) as error:
        raise InputError(f"Cannot read {path} as a MATLAB file: {error}.") from None
    joints = content.get("joint_xyz")
    if joints is None or joints.ndim != 4 or joints.shape[2:] != (36, 3):
        raise InputError(
            f"{path} has no joint_xyz of shape (cameras, frames, 36, 3), as NYU's has."
        )
    return joints

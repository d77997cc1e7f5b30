"""Named arrays in NumPy's and MATLAB's files. Nothing is ever unpickled."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from stgae_jax.errors import InputError
from stgae_jax.formats.files import check_bytes, existing_file
from stgae_jax.system import PathLike

_DAMAGE = (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)
_DAMAGE_TO_ARCHIVES = (NotImplementedError, RuntimeError, SyntaxError, TypeError, IndexError)


def read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    """All arrays of an .npz. The one array of an .npy is called "joints"."""
    path = existing_file(path)
    try:
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                return {"joints": _read_array(file, path.stat().st_size)}
            with zipfile.ZipFile(file) as archive:
                check_bytes(sum(member.file_size for member in archive.infolist()))
                return {
                    member.filename.removesuffix(".npy"): _read_array(
                        archive.open(member), member.file_size
                    )
                    for member in archive.infolist()
                }
    except _DAMAGE + _DAMAGE_TO_ARCHIVES as error:
        raise InputError(f"Cannot read {path} as NumPy arrays: {str(error).rstrip('.')}.") from None


def write_arrays(file: BinaryIO, arrays: Mapping[str, Any]) -> None:
    """An .npz. Unlike `np.savez` it takes any name, "file" too."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_matlab(path: PathLike) -> dict[str, Any]:
    from scipy.io import loadmat, matlab, whosmat

    try:
        check_bytes(8 * sum(math.prod(shape) for _, shape, _ in whosmat(path)))
        return {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
    except (*_DAMAGE, *_DAMAGE_TO_ARCHIVES, matlab.MatReadError) as error:
        raise InputError(f"It cannot be read as a MATLAB file: {str(error).rstrip('.')}.") from None


def _read_array(file: IO[bytes], size: int) -> np.ndarray:
    """The header is checked first, since NumPy would take all the memory that it claims."""
    file.seek(0)
    if file.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
        raise ValueError("it is another kind of file")
    file.seek(0)
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError("it holds Python objects, which are unsafe to load. Save plain arrays")
    check_bytes(math.prod(shape) * dtype.itemsize)
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"it is cut off before the end of its {shape} array")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)

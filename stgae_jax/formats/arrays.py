"""Named arrays in NumPy's and MATLAB's files. Nothing is ever unpickled."""

import io
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from stgae_jax.errors import InputError
from stgae_jax.formats.files import check_bytes, existing_file
from stgae_jax.system import PathLike

_DAMAGE = (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)
_DAMAGE_TO_ARCHIVES = (NotImplementedError, RuntimeError, SyntaxError, TypeError, IndexError)


class Stored(NamedTuple):
    """An array of which only the header has been read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]


def read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    """Read all arrays of an .npz. The one array of an .npy is called "joints"."""
    with _named_if_damaged(path), existing_file(path).open("rb") as file:
        return {name: stored.load() for name, stored in stored_arrays(file, path).items()}


def stored_arrays(file: IO[bytes], path: PathLike) -> dict[str, Stored]:
    """List the arrays of an open .npz or .npy, and load none of them yet."""
    with _named_if_damaged(path):
        if file.read(2) != b"PK":
            return {"joints": _stored(file, file.seek(0, io.SEEK_END), path)}
        archive = zipfile.ZipFile(file)
        check_bytes(sum(member.file_size for member in archive.infolist()))
        return {
            member.filename.removesuffix(".npy"): _stored(
                archive.open(member), member.file_size, path
            )
            for member in archive.infolist()
        }


@contextmanager
def _named_if_damaged(path: PathLike) -> Iterator[None]:
    """Turn the errors of a damaged file into an `InputError` that names it."""
    try:
        yield
    except InputError as error:
        raise error.about(path) from None
    except _DAMAGE + _DAMAGE_TO_ARCHIVES as error:
        raise InputError(f"Cannot read {path} as NumPy arrays: {str(error).rstrip('.')}.") from None


def write_arrays(file: BinaryIO, arrays: Mapping[str, Any]) -> None:
    """Write arrays as an .npz. Unlike `np.savez`, this takes any name, "file" too."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_matlab(path: PathLike) -> dict[str, Any]:
    """Read all variables of a .mat file, after checking their size."""
    from scipy.io import loadmat, matlab, whosmat

    try:
        check_bytes(8 * sum(math.prod(shape) for _, shape, _ in whosmat(path)))
        return {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
    except (*_DAMAGE, *_DAMAGE_TO_ARCHIVES, matlab.MatReadError) as error:
        raise InputError(f"It cannot be read as a MATLAB file: {str(error).rstrip('.')}.") from None


def _stored(file: IO[bytes], size: int, path: PathLike) -> Stored:
    """Check an array's header, since NumPy would take all the memory that it claims."""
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

    def load() -> np.ndarray:
        with _named_if_damaged(path):
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)

    return Stored(shape, dtype, load)

"""NumPy's .npy and .npz files."""

import io
from pathlib import Path
from typing import BinaryIO

import numpy as np

from stgae_jax.formats.arrays import stored_arrays, write_arrays
from stgae_jax.formats.columns import Arrays, Field, plain_arrays
from stgae_jax.formats.exports import as_arrays
from stgae_jax.formats.recording import Recording, stored_joints


def read_numpy(path: Path) -> Arrays:
    """Read an .npz's arrays, or the one array of an .npy, which is called "joints"."""
    data = path.read_bytes()
    stored = stored_arrays(io.BytesIO(data), path)
    fields = [Field((name, *[None] * len(x.shape)), *x) for name, x in stored.items()]

    def save(file: BinaryIO, changed: dict) -> None:
        arrays = {name: array for (name, *_), array in changed.items()}
        if not data.startswith(b"PK"):
            np.save(file, arrays["joints"]) if arrays else file.write(data)
        else:
            write_arrays(file, {x: arrays[x] if x in arrays else stored[x].load() for x in stored})

    return plain_arrays("NumPy arrays", fields, save)


def export_npy(file: BinaryIO, recording: Recording) -> None:
    """Write a recording's joints alone."""
    np.save(file, stored_joints(recording))


def export_npz(file: BinaryIO, recording: Recording) -> None:
    """Write a recording in our own format, with its names, clock and skeleton."""
    write_arrays(file, as_arrays(recording))

"""What became of each sample, and the file that records it."""

from pathlib import Path

import numpy as np

from stgae_jax.errors import check_choice
from stgae_jax.formats.files import PathLike, written_whole
from stgae_jax.formats.recording import Recording
from stgae_jax.formats.tables.export import write_frames

FLAGS = ("measured", "replaced", "filled", "missing")
MEASURED, REPLACED, FILLED, MISSING = range(len(FLAGS))


def check_flags_path(path: PathLike) -> None:
    check_choice("file type for flags", Path(path).suffix.lower(), (".csv", ".npy"))


def write_flags(path: PathLike, recording: Recording, flags: np.ndarray) -> None:
    """A table of words with a column for each point, or the (T, P) array of their indices."""
    check_flags_path(path)
    with written_whole(path) as file:
        if Path(path).suffix.lower() == ".npy":
            np.save(file, flags)
        else:
            rows = ([FLAGS[flag] for flag in frame.tolist()] for frame in flags)
            write_frames(file, recording, recording.names, rows)

"""Each kind of file, by its suffix."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

from stgae_jax.errors import InputError, check_choice
from stgae_jax.formats.bvh.reading import read_bvh
from stgae_jax.formats.bvh.writing import export_bvh
from stgae_jax.formats.c3d_file import export_c3d, read_c3d
from stgae_jax.formats.codecs.delimited import read_delimited
from stgae_jax.formats.codecs.excel import export_excel, read_sheets
from stgae_jax.formats.codecs.folder import picture_files
from stgae_jax.formats.codecs.hdf5 import export_hdf5, read_hdf5
from stgae_jax.formats.codecs.json_text import read_json
from stgae_jax.formats.codecs.numpy_file import export_npy, export_npz, read_numpy
from stgae_jax.formats.codecs.parquet import export_parquet, read_parquet
from stgae_jax.formats.columns import Arrays, Table
from stgae_jax.formats.exports import export_json, export_table
from stgae_jax.formats.nyu_file import export_mat, read_mat
from stgae_jax.formats.pose_file import export_pose, read_pose
from stgae_jax.formats.recording import Content, Recording
from stgae_jax.formats.trc_file import export_trc, read_trc
from stgae_jax.system import PathLike


class Format(NamedTuple):
    """How one kind of file is read, and how a new one is written."""

    # A format that says what it holds gives its content. A codec gives columns, or sheets of them.
    read: Callable[[Path], Content | Table | Arrays | list[Callable[[], Table]]]
    export: Callable[[BinaryIO, Recording], None]
    needs: tuple[str, ...] = ()  # what a new file must state
    drops: tuple[str, ...] = ()  # what it cannot hold
    general: bool = False  # in a folder of recordings, such a file may hold anything else
    growth: float = 1  # times its size, in memory while it is read


def _table(separator: str) -> Format:
    return Format(read_delimited, partial(export_table, separator=separator), growth=3.5)


def _json(one_per_line: bool) -> Format:
    return Format(read_json, partial(export_json, one_per_line=one_per_line), growth=8)


_EXTRAS = ("time stamps", "cuts between clips", "confidences")
FORMATS = {
    ".csv": _table(","),
    ".tsv": _table("\t"),
    ".txt": _table("\t"),
    ".dat": _table("\t"),
    ".json": _json(False),
    ".jsonl": _json(True),
    ".ndjson": _json(True),
    ".npy": Format(read_numpy, export_npy, drops=("names", "rate", *_EXTRAS)),
    ".npz": Format(read_numpy, export_npz),
    ".parquet": Format(read_parquet, export_parquet, general=True),
    ".xlsx": Format(read_sheets, export_excel, general=True),
    ".h5": Format(read_hdf5, export_hdf5, general=True),
    ".hdf5": Format(read_hdf5, export_hdf5, general=True),
    ".pose": Format(read_pose, export_pose, ("fps",), _EXTRAS, True),
    ".trc": Format(read_trc, export_trc, ("fps", "unit"), _EXTRAS[1:]),
    ".c3d": Format(read_c3d, export_c3d, ("fps", "unit"), _EXTRAS),
    ".bvh": Format(read_bvh, export_bvh, ("fps",), _EXTRAS),
    ".mat": Format(read_mat, export_mat, drops=("rate", *_EXTRAS)),
}

VIDEOS = (
    ".mp4", ".mov", ".m4v", ".mkv", ".webm", ".avi", ".mts", ".m2ts", ".mpg", ".mpeg", ".wmv",
    ".3gp", ".flv", ".ogv", ".gif", ".ts", ".m2t", ".vob", ".asf", ".qt", ".3g2", ".f4v",
)  # fmt: skip
# A video's pictures may have a file of time stamps or a calibration beside them, and recordings
# may each have a few thumbnails. This ratio tells the two kinds of folder apart.
_PICTURES_PER_OTHER_FILE = 10


def is_video(path: PathLike) -> bool:
    """Tell whether this is a video file, or a folder with a picture for each frame."""
    path = Path(path)
    if not path.is_dir():
        return path.suffix.lower() in VIDEOS
    pictures = len(picture_files(path))
    if pictures < 2:
        return False
    suffixes = {*FORMATS, *VIDEOS}
    others = sum(x.suffix.lower() in suffixes and x.name[0] != "." for x in path.rglob("*"))
    return pictures >= _PICTURES_PER_OTHER_FILE * others


def format_of(path: PathLike) -> Format:
    """Return the format that a path's suffix stands for, and refuse any other."""
    suffix = Path(path).suffix.lower()
    if suffix in VIDEOS:
        raise InputError(
            f"{path} is a video, which holds no landmarks. `stgae track` and `sj.track` find "
            "them in one, and --overlay draws them on one."
        )
    check_choice("file type", suffix, FORMATS)
    return FORMATS[suffix]

"""HDF5, by h5py: SLEAP's analysis files, DeepLabCut's tables, and plain arrays."""

import io
import pickletools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError, import_extra
from stgae_jax.formats.files import check_bytes, check_size
from stgae_jax.formats.missing import add_confidence
from stgae_jax.formats.naming import unique_names
from stgae_jax.formats.numpy_file import Arrays, as_arrays, motion_in
from stgae_jax.formats.recording import Content, Hints, Recording
from stgae_jax.formats.tables.columns import Edit, Sheet
from stgae_jax.formats.tables.sheet import read_sheet

Save = Callable[[BinaryIO, Arrays], None]
_DEEPLABCUT_FIELDS = ("x", "y", "z", "likelihood")


def read_hdf5(path: Path, hints: Hints) -> Content:
    data, h5py = path.read_bytes(), _h5py()
    try:
        with h5py.File(io.BytesIO(data), "r") as source:
            arrays, labels = _arrays_and_labels(source)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"It cannot be read as HDF5: {str(error).rstrip('.')}.") from None

    def save(file: BinaryIO, new: Arrays) -> None:
        copy = io.BytesIO(data)
        with h5py.File(copy, "r+") as target:
            for name, array in new.items():
                if array.dtype != target[name].dtype:
                    attributes = dict(target.pop(name).attrs)
                    target.create_dataset(name, data=array).attrs.update(attributes)
                target[name][...] = array
        file.write(copy.getbuffer())

    if "tracks" in arrays and "node_names" in arrays:
        return _sleap(arrays, save)
    if labels:
        return _deeplabcut(arrays, labels, hints, save)
    content = motion_in(arrays, hints, save)
    content.kind = "HDF5 arrays"
    return content


def export_hdf5(file: BinaryIO, recording: Recording) -> None:
    h5py, buffer = _h5py(), io.BytesIO()
    with h5py.File(buffer, "w") as target:
        for name, value in as_arrays(recording).items():
            array = np.asarray(value)
            target[name] = array.astype(h5py.string_dtype()) if array.dtype.kind == "U" else array
    file.write(buffer.getbuffer())


def _h5py() -> Any:
    return import_extra("h5py", "formats", "An HDF5 file")


def _arrays_and_labels(source: Any) -> tuple[Arrays, dict[str, bytes]]:
    """And for each table of pandas', the attribute that names its columns."""
    h5py, datasets = _h5py(), {}
    # Links are not followed, and data that lies in other files is passed over.
    source.visititems(
        lambda name, x: datasets.update({name: x} if isinstance(x, h5py.Dataset) else {})
    )
    datasets = {name: x for name, x in datasets.items() if x.shape is not None}
    datasets = {name: x for name, x in datasets.items() if not (x.external or x.is_virtual)}
    check_bytes(sum(x.size * x.dtype.itemsize for x in datasets.values()))
    arrays, labels = {}, {}
    for name, dataset in datasets.items():
        text = h5py.check_string_dtype(dataset.dtype)
        arrays[name] = (
            np.array(dataset.asstr("utf-8", "replace")[()], str)
            if text
            else np.asarray(dataset[()])
        )
        if "values_block_0_kind" in dataset.attrs:
            labels[name] = bytes(dataset.attrs["values_block_0_kind"])
        elif name.endswith("/block0_values"):
            labels[name] = b""
    return arrays, labels


def _sleap(arrays: Arrays, save: Save) -> Content:
    """It stores (tracks, 2, nodes, frames), for MATLAB's sake."""
    tracks, nodes = arrays["tracks"], arrays["node_names"].ravel().tolist()
    if tracks.ndim != 4 or tracks.shape[1:3] != (2, len(nodes)) or not tracks.size:
        raise InputError(
            f"Its tracks have the shape {tracks.shape}, not (tracks, 2, nodes, frames)."
        )
    points = tracks.transpose(3, 0, 2, 1)
    frames, count = len(points), len(tracks) * len(nodes)
    check_size(frames, count)

    def rewrite(file: BinaryIO, joints: np.ndarray, changed: np.ndarray) -> None:
        marks = changed.reshape(*points.shape[:3], 1)
        new = np.where(marks, joints[..., :2].reshape(points.shape), points)
        updated = {"tracks": new.transpose(1, 3, 2, 0).astype(np.result_type(tracks, np.float32))}
        if (occupied := arrays.get("track_occupancy")) is not None and occupied.shape == new.shape[
            :2
        ]:
            updated["track_occupancy"] = np.isfinite(new).any((2, 3)).astype(occupied.dtype)
        save(file, updated)

    owners = arrays.get("track_names", np.array([])).ravel().tolist()
    owners = owners if len(owners) == len(tracks) else [f"track_{i}" for i in range(len(tracks))]
    names = [
        f"{owner}_{node}" if len(owners) > 1 else str(node) for owner in owners for node in nodes
    ]
    joints = np.pad(points.reshape(frames, count, 2).astype(float), ((0, 0), (0, 0), (0, 1)))
    content = Content("SLEAP analysis HDF5", joints, rewrite, unique_names(names), planar=True)
    scores = arrays.get("point_scores")
    if scores is not None and scores.shape == (len(tracks), len(nodes), frames):
        add_confidence(content, "point_scores", scores.reshape(count, frames).T)
    return content


def _deeplabcut(arrays: Arrays, labels: dict[str, bytes], hints: Hints, save: Save) -> Content:
    """A pandas table of one block of numbers, in either of pandas' formats."""
    name, stored = next(iter(labels.items()))
    try:
        if stored:
            values, columns = arrays[name]["values_block_0"], _columns_in(stored)
        else:
            stem, values = name.removesuffix("values") + "items_", arrays[name]
            levels = range(sum(key.startswith(f"{stem}level") for key in arrays))
            tiers = [arrays[f"{stem}level{i}"][arrays[f"{stem}label{i}"]].tolist() for i in levels]
            columns = [list(column) for column in zip(*tiers, strict=True)]
        if values.ndim != 2 or len(columns) != values.shape[1] or values.dtype.kind != "f":
            raise ValueError
    except (KeyError, ValueError, IndexError):
        raise InputError(
            "It is a pandas table, but not DeepLabCut's. Save it as .parquet or .csv."
        ) from None
    # The first level is the scorer, which all columns share.
    header = ["_".join(map(str, column[1:])) for column in columns]

    def write(file: BinaryIO, _: np.ndarray, edits: Iterator[Edit]) -> None:
        new = arrays[name].copy()
        cells = new["values_block_0"] if stored else new
        for edit in edits:
            cells[edit.row, list(edit.columns)] = edit.values
        save(file, {name: new})

    def text(column: int) -> list[str]:
        return list(map(str, values[:, column]))

    wordy = np.zeros(values.shape, bool)
    sheet = Sheet(header, values.astype(float), wordy, text, lambda row: f"row {row + 1}")
    content = read_sheet(sheet, hints, write)
    content.kind = "DeepLabCut HDF5"
    return content


def _columns_in(stored: bytes) -> list[list[str]]:
    """pandas pickles the columns' names. Its strings are only listed here: nothing is run."""
    columns: list[list[str]] = [[]]
    memo: dict[Any, str | None] = {}
    last = None
    for opcode, argument, _ in pickletools.genops(stored):
        if "PUT" in opcode.name or opcode.name == "MEMOIZE":
            memo[len(memo) if argument is None else argument] = last
            continue
        is_text = "UNICODE" in opcode.name or "STRING" in opcode.name
        last = memo[argument] if "GET" in opcode.name else argument if is_text else None
        if last is not None:
            columns[-1].append(last)
            if last in _DEEPLABCUT_FIELDS and len(columns[-1]) > 2:
                columns.append([])
    return columns[:-1]

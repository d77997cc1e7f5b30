"""A folder with a file for each frame, as OpenPose and many scripts write them."""

import io
import math
import re
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.arrays import read_arrays
from stgae_jax.formats.codecs.json_text import read_document, read_json
from stgae_jax.formats.codecs.json_tree import tree_arrays
from stgae_jax.formats.columns import Arrays, Field, plain_arrays
from stgae_jax.formats.files import check_bytes, check_numbers
from stgae_jax.formats.naming import is_clock

_MOST_HANDS, _MOST_POINTS, _PROBES = 4, 600, 5
_WIDEST_POINT = 24  # values: a 4 x 4 pose, with a position, a quaternion and a name
_MOST_SKIPPED = 3  # numbers from one file to the next, if they count frames
_UNIX_TIME = 1e9  # larger numbers in a name are time stamps
PICTURES = (".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm")


class SplitName(NamedTuple):
    """A file's name without its suffix. These sort naturally, with frame_9 before frame_10."""

    words: tuple[str, ...]  # the text around the numbers
    numbers: tuple[int, ...]


def split_at_numbers(path: Path) -> SplitName:
    """Split a file's name into its numbers and the text around them."""
    pieces = re.split(r"(\d+)", path.stem.casefold())
    return SplitName(tuple(pieces[::2]), tuple(map(int, pieces[1::2])))


def picture_files(folder: Path) -> list[Path]:
    """List the pictures that lie directly in a folder, in natural order and without hidden ones."""
    named = (x for x in folder.glob("*") if x.suffix.lower() in PICTURES and x.name[0] != ".")
    return sorted(sorted(x for x in named if not x.is_dir()), key=split_at_numbers)


def frame_files(folder: Path) -> dict[int, Path]:
    """List a folder's frames by their numbers. Recordings of their own are no frames."""
    alike: dict[tuple[str, ...], list[Path]] = defaultdict(list)
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in (".json", ".npy") and path.is_file() and path.name[0] != ".":
            alike[*split_at_numbers(path).words, path.suffix.lower()].append(path)
    frames = [x for paths in alike.values() for x in _series(paths) if _are_frames([*x.values()])]
    if len(frames) > 1:
        firsts = ", ".join(next(iter(series.values())).name for series in frames[:3])
        raise InputError(
            f"{folder} has the frames of several recordings ({firsts}). Give each a folder of "
            "its own."
        )
    return dict(sorted(frames[0].items())) if frames else {}


def _series(paths: list[Path]) -> list[dict[int, Path]]:
    """Sort files whose names differ only in numbers by the one that takes the most values."""
    numbers = [split_at_numbers(path).numbers for path in paths]
    counts = [len(set(column)) for column in zip(*numbers, strict=True)]
    if len(paths) < 2 or not counts:
        return []
    counter = len(counts) - 1 - int(np.argmax(counts[::-1]))
    if counts[counter] == len(paths):  # the others may be time stamps, which change with it
        return [{own[counter]: path for own, path in zip(numbers, paths, strict=True)}]
    series: dict[tuple[int, ...], dict[int, Path]] = defaultdict(dict)
    for own, path in zip(numbers, paths, strict=True):
        series[own[:counter] + own[counter + 1 :]][own[counter]] = path
    return [files for files in series.values() if len(files) > 1]


def read_frames(files: dict[int, Path]) -> Arrays:
    """Read the files as arrays whose first axis runs over them."""
    paths, numbers = list(files.values()), list(files)
    check_bytes(sum(path.stat().st_size for path in paths))
    is_numpy = paths[0].suffix.lower() == ".npy"
    arrays = (_read_arrays if is_numpy else _read_documents)(paths)
    if np.median(np.diff(numbers)) <= _MOST_SKIPPED or numbers[0] > _UNIX_TIME:
        arrays.keys[("joints", None) if is_numpy else (None,)] = [*map(str, numbers)]
    kind = f"a folder with a {paths[0].suffix.lower()} file for each frame"
    return arrays._replace(kind=kind, frames_first=True)


def _are_frames(paths: list[Path]) -> bool:
    """Tell, from a few of these files, whether each holds one frame."""
    probes = paths[:: len(paths) // _PROBES + 1]
    try:
        if paths[0].suffix.lower() == ".json":
            return all(path.stat().st_size < 2**20 and _is_one_frame(path) for path in probes)
        shapes = {np.load(path, mmap_mode="r", allow_pickle=False).shape for path in probes}
    except (OSError, ValueError, EOFError, AttributeError):
        return False
    shapes = {shape for shape in shapes if 0 not in shape}
    # Recordings of one point have the same form, but differ in length.
    return len({shape[-2:] for shape in shapes}) == 1 and all(map(_is_shape_of_frame, shapes))


def _is_one_frame(path: Path) -> bool:
    """Tell whether no list in a JSON file is long, holds many points in each item, or is timed."""
    series = defaultdict(list)
    for field in read_json(path).fields:
        if "people" in field.path[:1]:  # OpenPose may find any number of them
            return True
        for axis, length in enumerate(field.shape):
            steps = [i for i, step in enumerate(field.path) if not isinstance(step, str)]
            if length > _MOST_HANDS:
                series[field.path[: steps[axis] + 1], length].append(
                    (field, field.shape[axis + 1 :])
                )
    for (_, length), members in series.items():
        width = sum(math.prod(shape) for _, shape in members)
        timed = any(is_clock(str(field.path[-1])) for field, shape in members if not shape)
        if width > _WIDEST_POINT or (width > 1 and length > _MOST_POINTS) or (timed and length > 8):
            return False
    return True


def _is_shape_of_frame(shape: tuple[int, ...]) -> bool:
    """Tell whether this is a flat list or a list of points, for all hands or for each."""
    has_points = len(shape) > 1 and shape[-1] in (2, 3, 4) and shape[-2] <= _MOST_POINTS
    hands = shape[: -2 if has_points else -1]
    return bool(shape) and len(hands) <= 1 and max(hands, default=1) <= _MOST_HANDS


def _read_arrays(paths: list[Path]) -> Arrays:
    """Stack .npy files of one frame each. A file may have fewer hands than the others."""
    arrays = [read_arrays(path)["joints"] for path in paths]
    model = max(arrays, key=lambda array: array.size)
    check_numbers(len(paths), model.size)
    frames = np.full((len(paths), *model.shape), np.nan)
    for frame, array, path in zip(frames, arrays, paths, strict=True):
        fewer = (
            array.ndim == model.ndim > 1 and array.shape[1:] == model.shape[1:] and array.ndim == 3
        )
        if array.dtype.kind not in "fiu" or (
            array.size and array.shape != model.shape and not fewer
        ):
            raise InputError(
                f"{path.name} holds {array.dtype} {array.shape}, unlike the other frames."
            )
        frame.reshape(-1)[: array.size] = array.ravel()

    field = Field(("joints", *[None] * frames.ndim), frames.shape, frames.dtype, lambda: frames)

    def save(file: BinaryIO, changed: dict) -> None:
        new = changed.get(field.path, frames)
        with zipfile.ZipFile(file, "w") as archive:
            for path, array, old, frame in zip(paths, arrays, frames, new, strict=True):
                kind = array.dtype if array.dtype.kind == "f" else float
                same = np.array_equal(old, frame, equal_nan=True)
                with archive.open(path.name, "w") as member:
                    np.save(member, array if same else frame.astype(kind))

    return plain_arrays("", [field], save)


def _read_documents(paths: list[Path]) -> Arrays:
    """Read JSON files of one frame each as one list."""
    documents, roots = [], []
    for path in paths:
        try:
            documents.append(read_document(path))
            roots.append(documents[-1].parsed())
        except InputError as error:
            raise error.about(path.name) from None

    def save(file: BinaryIO, roots: Any) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            for path, document, root in zip(paths, documents, roots, strict=True):
                document.write(buffer := io.BytesIO(), root)
                archive.writestr(path.name, buffer.getvalue())

    return tree_arrays("", roots, lambda: [x.parsed() for x in documents], save)

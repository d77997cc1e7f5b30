"""A folder with a file for each frame, as OpenPose and many scripts write them."""

import copy
import io
import re
import zipfile
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.arrays import read_arrays
from stgae_jax.formats.files import check_bytes
from stgae_jax.formats.landmarks.document import read_document
from stgae_jax.formats.landmarks.file import read_tree
from stgae_jax.formats.landmarks.series import is_one_frame
from stgae_jax.formats.numpy_file import Arrays, motion_in
from stgae_jax.formats.recording import Content, Hints

_NUMBERED = re.compile(r"(.*?)(\d+)(\D*\.(?:json|npy))", re.IGNORECASE)
_MOST_HANDS, _MOST_POINTS, _PROBES = 4, 600, 5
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
    """By their numbers, in order. Empty if the folder's files are recordings of their own."""
    series: dict[str, dict[int, Path]] = defaultdict(dict)
    for path in sorted(folder.iterdir()):
        if (match := _NUMBERED.fullmatch(path.name)) and path.is_file() and path.name[0] != ".":
            series[f"{match[1]}*{match[3]}"][int(match[2])] = path
    frames = {name: x for name, x in series.items() if len(x) > 1 and _are_frames([*x.values()])}
    if len(frames) > 1:
        raise InputError(
            f"{folder} has the frames of several recordings ({', '.join([*frames][:3])}). Give "
            "each a folder of its own."
        )
    return dict(sorted(next(iter(frames.values()), {}).items()))


def read_frames(files: dict[int, Path], hints: Hints) -> Content:
    paths = list(files.values())
    check_bytes(sum(path.stat().st_size for path in paths))
    read = _read_arrays if paths[0].suffix.lower() == ".npy" else _read_documents
    content = read(paths, hints)
    content.kind = f"a folder with a {paths[0].suffix.lower()} file for each frame"
    if content.frame_numbers is None:
        numbers = np.array(list(files), float)
        if np.median(np.diff(numbers)) < 4:
            content.frame_numbers = numbers
        elif content.stamps is None and numbers[0] > 1e9:
            content.stamps = numbers
    return content


def _are_frames(paths: list[Path]) -> bool:
    probes = paths[:: len(paths) // _PROBES + 1]
    try:
        if paths[0].suffix.lower() == ".json":
            small = all(path.stat().st_size < 2**20 for path in probes)
            return small and all(is_one_frame(read_document(path).root) for path in probes)
        shapes = {np.load(path, mmap_mode="r", allow_pickle=False).shape for path in probes}
    except (OSError, ValueError, EOFError, AttributeError):
        return False
    shapes = {shape for shape in shapes if 0 not in shape}
    # Recordings of one point have the same form, but differ in length.
    return len({shape[-2:] for shape in shapes}) == 1 and all(map(_is_shape_of_frame, shapes))


def _is_shape_of_frame(shape: tuple[int, ...]) -> bool:
    """A flat list or a list of points, for all hands or for each."""
    has_points = len(shape) > 1 and shape[-1] in (2, 3, 4) and shape[-2] <= _MOST_POINTS
    hands = shape[: -2 if has_points else -1]
    return bool(shape) and len(hands) <= 1 and max(hands, default=1) <= _MOST_HANDS


def _read_arrays(paths: list[Path], hints: Hints) -> Content:
    arrays = [read_arrays(path)["joints"] for path in paths]
    model = max(arrays, key=lambda array: array.size)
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

    def save(file: BinaryIO, new: Arrays) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            for path, array, old, frame in zip(paths, arrays, frames, new["joints"], strict=True):
                kind = array.dtype if array.dtype.kind == "f" else float
                same = np.array_equal(old, frame, equal_nan=True)
                with archive.open(path.name, "w") as member:
                    np.save(member, array if same else frame.astype(kind))

    return motion_in({"joints": frames}, hints, save)


def _read_documents(paths: list[Path], hints: Hints) -> Content:
    documents = []
    for path in paths:
        try:
            documents.append(read_document(path))
        except InputError as error:
            raise error.about(path.name) from None

    def save(file: BinaryIO, roots: Any) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            for path, document, root in zip(paths, documents, roots, strict=True):
                document.write(buffer := io.BytesIO(), root)
                archive.writestr(path.name, buffer.getvalue())

    roots = [document.root for document in documents]
    return read_tree(roots, hints, save, partial(copy.deepcopy, roots), are_frames=True)

"""Reading a folder with a picture for each frame as a video, for `frames.Video`.

Data sets and machine-vision cameras store videos so. The numbers in the files' names give the
frames' order.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import av
import cv2
import numpy as np
from PIL import Image, UnidentifiedImageError

from stgae_jax.errors import InputError
from stgae_jax.formats.codecs.folder import PICTURES, picture_files, split_at_numbers
from stgae_jax.formats.files import MAX_PIXELS, check_picture_size


class PictureFolder:
    """The pictures of a folder in order, each with its time. All are checked when it is opened.

    Attributes:
        fps: frames per second, as the user gave them.
        times: each picture's seconds since the first.
        notes: what the user should know, such as that pictures were left out.
    """

    def __init__(self, folder: Path, fps: float | None) -> None:
        pictures = picture_files(folder)
        if not pictures:
            raise InputError(f"{folder} is a folder with no pictures ({', '.join(PICTURES)}).")
        self._files = _one_series(folder, pictures)
        if fps is None:
            raise InputError(
                f"{folder} is a folder of pictures, which state no frame rate. Give --fps, or "
                "fps= in Python."
            )
        _check_pictures(self._files)
        numbers = _frame_numbers(self._files)
        self.fps = float(fps)
        self.times = numbers / fps
        self.notes = list[str]()
        if strays := sorted(set(pictures) - set(self._files)):
            self.notes.append(
                f"Pictures that are not named like the frames are left out: {len(strays):,}, such "
                f"as {strays[0].name}."
            )
        if skipped := numbers[-1] + 1 - len(numbers):
            self.notes.append(f"The names skip {skipped:,} numbers, which count as dropped frames.")

    def frames(self) -> Iterator[tuple[av.VideoFrame, float, float]]:
        """Yield each picture, with its time and its pixels' width over their height, which is 1."""
        for path, time in zip(self._files, self.times.tolist(), strict=True):
            yield av.VideoFrame.from_ndarray(_decode_picture(path), "bgr24"), time, 1.0


def _one_series(folder: Path, pictures: list[Path]) -> list[Path]:
    """Return the pictures whose names differ only in their numbers, without a stray thumbnail.

    Raises:
        InputError: if the folder holds the pictures of several videos.
    """
    by_words = defaultdict(list)
    for path in pictures:
        by_words[split_at_numbers(path).words].append(path)
    series = [paths for paths in by_words.values() if len(paths) > 1] or [pictures]
    examples = (
        [paths[0] for paths in series] if len(series) > 1 else _same_moment_pictures(series[0])
    )
    if examples:
        raise InputError(
            f"{folder} has the pictures of several videos, such as {examples[0].name} and "
            f"{examples[1].name}. Give each a folder of its own."
        )
    return series[0]


def _same_moment_pictures(files: list[Path]) -> list[Path]:
    """Return examples of pictures that show the same moment, or an empty list if there are none.

    Such are 7.jpg and 7.png, or cam0_7.jpg and cam1_7.jpg where all cameras have the same frames.
    """
    names = [split_at_numbers(path) for path in files]
    for index, (one, other) in enumerate(pairwise(names)):
        if one == other:
            return files[index : index + 2]
    # A name's last number counts the frames, and any before it may name a camera.
    cameras = defaultdict[tuple[int, ...], dict[tuple[int, ...], Path]](dict)
    for path, name in zip(files, names, strict=True):
        cameras[name.numbers[:-1]][name.numbers[-1:]] = path
    first, *others = cameras.values()
    if others and len(first) > 1 and all(other.keys() == first.keys() for other in others):
        return [next(iter(camera.values())) for camera in cameras.values()]
    return []


def _frame_numbers(files: list[Path]) -> np.ndarray:
    """Return each file's frame number, from 0.

    Where most names count up in ones, a skipped number is a dropped frame. Otherwise the files are
    taken for successive frames.
    """
    counters = [split_at_numbers(path).numbers[-1:] or (0,) for path in files]
    steps = [later - earlier for (earlier,), (later,) in pairwise(counters)]
    if steps.count(1) > len(steps) / 2 and min(steps) > 0:
        return np.cumsum([0, *steps])
    return np.arange(len(files))


def _check_pictures(files: list[Path]) -> None:
    """Refuse a broken picture, or one of another size than the first."""
    first_height, first_width, _ = _decode_picture(files[0]).shape
    for path in files[1:]:
        height, width, _ = _decode_picture(path).shape
        if (width, height) != (first_width, first_height):
            raise InputError(
                f"{path} is {width} by {height} pixels, and {files[0].name} is {first_width} by "
                f"{first_height}. The pictures of a video must have one size."
            )


def _decode_picture(path: Path) -> np.ndarray:
    """Return a picture as (H, W, 3) bytes of blue, green and red, turned as its EXIF tag says."""
    try:
        # Pillow reads only the header for this.
        quietly = warnings.catch_warnings(action="ignore")
        with suppress(UnidentifiedImageError), quietly, Image.open(path) as header:
            check_picture_size(path, *header.size)
        # Unlike this, `cv2.imread` fills a JPEG that is cut off with grey.
        pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR)
    except Image.DecompressionBombError:
        raise InputError(f"{path} is larger than the limit of {MAX_PIXELS:,} pixels.") from None
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (OSError, cv2.error):  # an empty or a damaged file
        pixels = None
    if pixels is None:
        raise InputError(f"{path} is no picture, or it is cut off. Replace it, or remove it.")
    return pixels

"""Where `stgae live` gets its pictures: a camera, or a video.

A camera does not wait. So a thread reads it, and only its newest picture is handed on.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.video.frames import Video

_LONGEST_SIDE = 1920  # pixels, to which a larger video is shrunk
_PATIENCE = 5.0  # seconds without a picture, after which a camera counts as gone


class Frame(NamedTuple):
    """One picture of a source."""

    number: int  # from 0. It skips the pictures that were dropped.
    seconds: float
    picture: np.ndarray  # (height, width, 3) upright RGB
    zoom: float = 1.0  # the source's own pixels in one of this picture's


def is_camera(source: str) -> bool:
    """Tell whether a source is a camera's number or device, and not a video."""
    path = Path(source)
    return (
        path.is_char_device()
        or (source.isdecimal() and not path.exists())
        or source.startswith("/dev/")
    )


def video_frames(video: Video) -> Iterator[Frame]:
    """Yield all of a video's frames, upright and with square pixels."""
    for number, picture in enumerate(video.pictures(_LONGEST_SIDE)):
        zoom = max(1.0, float(picture.size.max()) / _LONGEST_SIDE)
        to_pixels, pixels = picture.to_pixels * [zoom, zoom, 1], picture.pixels
        if not np.allclose(to_pixels, np.eye(2, 3), atol=1e-3):
            # OpenCV counts from the first pixel's centre, and `Picture` from its corner.
            to_pixels[:, 2] += to_pixels[:, :2].sum(1) / 2 - 0.5
            size = np.round(picture.size / zoom).astype(int).tolist()
            pixels = cv2.warpAffine(
                pixels, to_pixels, size, flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            )
        yield Frame(number, picture.time, pixels, zoom)


def at_own_pace(frames: Iterator[Frame]) -> Iterator[Frame]:
    """Yield each frame no sooner than its time, as a camera would."""
    start = time.monotonic()
    for frame in frames:
        time.sleep(max(0, start + frame.seconds - time.monotonic()))
        yield frame


def open_camera(source: str) -> Any:
    """Open a camera by its number or its device, and return OpenCV's capture.

    Raises:
        InputError: if it is missing, may not be used, or gives no picture.
    """
    if sys.platform == "linux":
        device = Path(f"/dev/video{int(source)}" if source.isdecimal() else source)
        if not device.exists():
            others = ", ".join(sorted(map(str, Path("/dev").glob("video*")))) or "none"
            raise InputError(
                f"There is no camera {source}. Plug it in. The cameras here: {others}."
            )
        if not os.access(device, os.R_OK | os.W_OK):
            raise InputError(f"You may not use the camera {device}. Join the group 'video'.")
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    # With any other backend, OpenCV would take a path for a file or an address.
    capture = (
        cv2.VideoCapture(int(source))
        if source.isdecimal()
        else cv2.VideoCapture(source, cv2.CAP_V4L2)
    )
    if not (capture.isOpened() and capture.read()[0]):
        capture.release()
        raise InputError(
            f"The camera {source} gives no picture. Close any other program that uses it, and "
            "check that this one is allowed to."
        )
    return capture


def camera_frames(capture: Any, source: str) -> Iterator[Frame]:
    """Yield an open camera's frames, with the times at which they came, until it is unplugged."""
    start, number = time.monotonic(), 0
    try:
        while (answer := capture.read())[0]:
            seconds = time.monotonic() - start
            yield Frame(number, seconds, cv2.cvtColor(answer[1], cv2.COLOR_BGR2RGB))
            number += 1
    finally:
        capture.release()
    raise InputError(f"The camera {source} has stopped. Was it unplugged?")


def newest_of(frames: Iterator[Frame], patience: float | None = _PATIENCE) -> Iterator[Frame]:
    """Read frames on a thread, and yield the newest whenever one is wanted. The rest are dropped.

    Raises:
        InputError: if no frame comes for `patience` seconds. The source's own errors pass through.
    """
    changed = threading.Condition()
    newest: list[Frame] = []
    ending: list[Exception | None] = []  # gets one entry, when either side is done

    def read() -> None:
        failure = None
        try:
            for frame in frames:
                with changed:
                    if ending:
                        return
                    newest[:] = [frame]
                    changed.notify()
        except Exception as error:  # it is raised again in the thread that asks for frames
            failure = error
        with changed:
            ending.append(failure)
            changed.notify()

    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    try:
        while True:
            with changed:
                if not changed.wait_for(lambda: newest or ending, patience):
                    raise InputError(f"The camera has given no picture for {patience:g} seconds.")
                if not newest:
                    break
                frame = newest.pop()
            yield frame
        if ending[0]:
            raise ending[0]
    finally:
        ending.append(None)
        reader.join(1)  # a thread that is still inside OpenCV would crash Python's exit

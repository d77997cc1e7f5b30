"""A video's pictures and their times, as a player shows them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.files import MAX_PIXELS, check_picture_size, existing_file
from stgae_jax.system import PathLike
from stgae_jax.video.picture_folder import PictureFolder

# A playlist that is named like a video would make FFmpeg open other files and addresses.
_ONLY_THIS_FILE = {
    "format_whitelist": "mov,matroska,avi,mpegts,mpeg,asf,flv,ogg,gif",
    "protocol_whitelist": "none",
}
_SLACK = 0.25  # seconds by which a header may overstate the length
# Cameras write tags in any encoding. PyAV 19 takes them all, and has dropped the option for that.
_PYAV_MAJOR = int(av.__version__.split(".")[0])
_ANY_METADATA: dict[str, Any] = {"metadata_errors": "ignore"} if _PYAV_MAJOR < 19 else {}
# These containers store only when a frame is decoded. FFmpeg makes up presentation times from
# that, which B-frames put out of order. The decoding time at which a frame comes out is right.
_WITHOUT_PRESENTATION_TIMES = ("avi", "asf")
# These state no length. Their 33-bit clock starts anywhere, and FFmpeg makes the times before it
# wraps negative, so the last time says nothing about a cut.
_WITHOUT_LENGTH = ("mpegts", "mpeg")


class Picture(NamedTuple):
    """Places are in the square pixels of the upright video, from its top left corner."""

    pixels: np.ndarray  # (H, W, 3) RGB, as stored: perhaps on its side, squeezed or shrunk
    size: np.ndarray  # the upright width and height
    to_pixels: np.ndarray  # (2, 3), from a place to a column and a row
    time: float


class Video:
    """A video file, or a folder with a picture for each frame.

    It is checked when it is opened, so that bad input costs no tracking.
    """

    def __init__(self, path: PathLike, mirrored: bool = False, fps: float | None = None) -> None:
        self.path, self._mirrored, self._fps = Path(path), mirrored, fps
        self.damaged = list[float]()  # the times of frames that did not decode whole
        self.notes = list[str]()  # what the user should know about how it is read
        self._folder = PictureFolder(self.path, fps) if self.path.is_dir() else None
        if self._folder:
            self.count, self.stated_fps = len(self._folder.times), self._folder.fps
            self.notes += self._folder.notes
            return
        with _opened(existing_file(path)) as (container, stream):
            self.count = _count_frames(self.path, container, stream)
            self.stated_fps = float(fps or stream.guessed_rate or stream.average_rate or 30)

    def pictures(self, longest: int) -> Iterator[Picture]:
        """Yield each picture, shrunk to at most `longest` pixels a side.

        Times are seconds from the first picture.
        """
        to_rgb, upright = av.video.reformatter.VideoReformatter(), None
        frames = self._folder.frames() if self._folder else self._decoded_frames()
        for frame, time, pixel_aspect in frames:
            size, to_unit = upright = upright or _upright(frame, pixel_aspect, self._mirrored)
            shrink = max(1, max(frame.width, frame.height) / longest)
            width, height = (max(1, round(x / shrink)) for x in (frame.width, frame.height))
            rgb = to_rgb.reformat(frame, width, height, "rgb24", interpolation="AREA")
            yield Picture(rgb.to_ndarray(), size, np.c_[[width, height]] * to_unit, time)
        if upright is None:
            raise InputError(f"{self.path} has no pictures that can be decoded.")

    def _decoded_frames(self) -> Iterator[tuple[av.VideoFrame, float, float]]:
        """Yield each frame of the file, with its time and its pixels' width over their height."""
        start, last, self.damaged = None, -1 / self.stated_fps, []
        with _opened(self.path) as (container, stream):
            stream.codec_context.thread_type = "AUTO"
            for packet in container.demux(stream):
                try:
                    frames = packet.decode()
                except av.InvalidDataError:
                    frames = []
                    self.damaged.append(max(last, 0))
                for frame in frames:
                    stamp = None if self._fps else _time_stamp(frame, container, stream)
                    start = stamp if start is None else start
                    time = -np.inf if stamp is None or start is None else stamp - start
                    last = time if time > last else last + 1 / self.stated_fps
                    self.damaged += [last] * frame.is_corrupt
                    yield frame, last, float(stream.sample_aspect_ratio or 1)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """Open a video file, and give its container and its stream of pictures."""
    try:
        with (
            path.open("rb") as file,
            av.open(file, "r", container_options=_ONLY_THIS_FILE, **_ANY_METADATA) as container,
        ):
            cover = av.stream.Disposition.attached_pic
            streams = [x for x in container.streams.video if not x.disposition & cover]
            if not streams or streams[0].codec_context is None:
                raise InputError(f"{path} has no pictures, or is cut off before them.")
            decoder = streams[0].codec_context
            check_picture_size(path, decoder.width, decoder.height)
            decoder.options = {"max_pixels": str(MAX_PIXELS)}  # a later picture may be larger
            yield container, streams[0]
    except (av.FFmpegError, OSError) as error:
        if isinstance(error, PermissionError):
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        raise InputError(
            f"{path} is no video, or it is cut off before its index ({error.strerror})."
        ) from None


def _time_stamp(frame: Any, container: Any, stream: Any) -> float | None:
    """Return when a frame is shown, in seconds on the file's clock, if the file says."""
    ticks = frame.dts if container.format.name in _WITHOUT_PRESENTATION_TIMES else frame.pts
    return None if ticks is None else ticks * float(stream.time_base)


def _count_frames(path: Path, container: Any, stream: Any) -> int:
    """Count the frames without decoding them, and refuse a file that is cut off."""
    count, end, whole = 0, 0.0, True
    for packet in container.demux():
        if packet.size:
            count, whole = count + (packet.stream is stream), not packet.is_corrupt
            stamp = packet.dts if packet.pts is None else packet.pts
            end = max(end, ((stamp or 0) + (packet.duration or 0)) * float(packet.time_base))
    stated = (container.duration or 0) / av.time_base
    if container.format.name == "avi":
        # FFmpeg shortens an AVI's duration to fit its bytes, but not its count.
        stated = stream.frames * float(stream.time_base)
    if container.format.name not in _WITHOUT_LENGTH and end < stated - _SLACK:
        where = f"after {end:.1f} of its {stated:.1f} seconds"
    elif not whole:
        where = f"after {count:,} frames"
    else:
        return count
    raise InputError(
        f"{path} is cut off {where}. Copy it again, or keep what is there with: "
        f"ffmpeg -i {path.name} mended.mp4"
    )


def _upright(frame: Any, pixel_aspect: float, mirrored: bool) -> tuple[np.ndarray, np.ndarray]:
    """The shown size, and the (2, 3) map from a place to the stored picture's unit square."""
    turn = np.eye(2)
    if (flag := frame.side_data.get("DISPLAYMATRIX")) is not None:
        stated = np.frombuffer(flag, np.int32).reshape(3, 3)[:2, :2].astype(float)
        quarters = np.sign(stated) * (np.abs(stated) > 0.9 * np.abs(stated).max())
        turn = quarters if abs(np.linalg.det(quarters)) == 1 else turn
    turn = turn * [-1 if mirrored else 1, 1]
    stored = np.array([frame.width * pixel_aspect, frame.height])
    size, linear = np.abs(stored @ turn), turn / stored[:, None]
    return size, np.c_[linear, 0.5 - linear @ size / 2]

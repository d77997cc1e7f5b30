"""Decoding a video into pictures and their times, for tracking and for overlays.

A file may store its pictures on their side, flipped, or with pixels that are not square. "Upright"
means as a player shows them. The pixels are left as they are stored, and each `Picture` carries the
map from upright positions to them.
"""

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
_LENGTH_TOLERANCE = 0.25  # seconds by which a header may overstate the length
_ASSUMED_FPS = 30  # for a file that states no rate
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
    """One frame of a video.

    Positions in it are in the square pixels of the upright video, from its top left corner.
    """

    pixels: np.ndarray  # (H, W, 3) RGB, as stored: perhaps on its side, squeezed or shrunk
    size: np.ndarray  # the upright width and height
    to_pixels: np.ndarray  # (2, 3) affine map from an upright (x, y, 1) to a column and a row
    time: float  # seconds since the first picture


class Video:
    """A video file, or a folder with a picture for each frame.

    It is checked when it is opened, so that bad input costs no tracking. `mirrored` flips it from
    left to right, and `fps` replaces its time stamps.

    Attributes:
        path: the file or the folder.
        count: the number of frames.
        stated_fps: the frames per second that the user or the file states.
        damaged: the seconds of the frames that did not decode whole, in the latest reading.
        notes: what the user should know about how it is read.
    """

    def __init__(self, path: PathLike, mirrored: bool = False, fps: float | None = None) -> None:
        self.path = Path(path)
        self._mirrored = mirrored
        self._fps = fps
        self.damaged = list[float]()
        self.notes = list[str]()
        self._folder = PictureFolder(self.path, fps) if self.path.is_dir() else None
        if self._folder:
            self.count = len(self._folder.times)
            self.stated_fps = self._folder.fps
            self.notes += self._folder.notes
            return
        with _opened(existing_file(path)) as (container, stream):
            self.count = _count_frames(self.path, container, stream)
            self.stated_fps = float(
                fps or stream.guessed_rate or stream.average_rate or _ASSUMED_FPS
            )

    def pictures(self, longest: int) -> Iterator[Picture]:
        """Yield each picture, shrunk to at most `longest` pixels a side.

        Times are seconds from the first picture.
        """
        to_rgb = av.video.reformatter.VideoReformatter()
        geometry = None  # the first frame's holds for all
        frames = self._folder.frames() if self._folder else self._decoded_frames()
        for frame, time, pixel_aspect in frames:
            geometry = geometry or _upright_geometry(frame, pixel_aspect, self._mirrored)
            size, to_unit_square = geometry
            shrink = max(1, max(frame.width, frame.height) / longest)
            width, height = (max(1, round(x / shrink)) for x in (frame.width, frame.height))
            rgb = to_rgb.reformat(frame, width, height, "rgb24", interpolation="AREA")
            yield Picture(rgb.to_ndarray(), size, np.c_[[width, height]] * to_unit_square, time)
        if geometry is None:
            raise InputError(f"{self.path} has no pictures that can be decoded.")

    def _decoded_frames(self) -> Iterator[tuple[av.VideoFrame, float, float]]:
        """Yield each frame of the file, with its time and its pixels' width over their height.

        Times count from the first stamp, and always rise: a frame whose stamp is missing or out of
        order comes one interval after the last. Damage is recorded in `damaged`.
        """
        first_stamp = None
        time = -1 / self.stated_fps
        self.damaged = []
        with _opened(self.path) as (container, stream):
            stream.codec_context.thread_type = "AUTO"
            for packet in container.demux(stream):
                try:
                    frames = packet.decode()
                except av.InvalidDataError:
                    frames = []
                    self.damaged.append(max(time, 0))
                for frame in frames:
                    stamp = None if self._fps else _time_stamp(frame, container, stream)
                    if first_stamp is None:
                        first_stamp = stamp
                    stated = None if stamp is None or first_stamp is None else stamp - first_stamp
                    if stated is not None and stated > time:
                        time = stated
                    else:
                        time += 1 / self.stated_fps
                    if frame.is_corrupt:
                        self.damaged.append(time)
                    yield frame, time, float(stream.sample_aspect_ratio or 1)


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
    count = 0
    end = 0.0  # seconds at which the last packet of any stream ends
    last_is_whole = True
    for packet in container.demux():
        if packet.size:
            count += packet.stream is stream
            last_is_whole = not packet.is_corrupt
            stamp = packet.dts if packet.pts is None else packet.pts
            end = max(end, ((stamp or 0) + (packet.duration or 0)) * float(packet.time_base))
    stated = (container.duration or 0) / av.time_base
    if container.format.name == "avi":
        # FFmpeg shortens an AVI's duration to fit its bytes, but not its count.
        stated = stream.frames * float(stream.time_base)
    if container.format.name not in _WITHOUT_LENGTH and end < stated - _LENGTH_TOLERANCE:
        where = f"after {end:.1f} of its {stated:.1f} seconds"
    elif not last_is_whole:
        where = f"after {count:,} frames"
    else:
        return count
    raise InputError(
        f"{path} is cut off {where}. Copy it again, or keep what is there with: "
        f"ffmpeg -i {path.name} mended.mp4"
    )


def _upright_geometry(
    frame: Any, pixel_aspect: float, mirrored: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return a frame's upright width and height, and the map from upright positions to stored ones.

    The (2, 3) affine map leads to the unit square, so it holds however the picture is shrunk.
    """
    orientation = np.eye(2)
    if (flag := frame.side_data.get("DISPLAYMATRIX")) is not None:
        stated = np.frombuffer(flag, np.int32).reshape(3, 3)[:2, :2].astype(float)
        # Only quarter turns and flips are followed, so round each entry to -1, 0 or 1.
        rounded = np.sign(stated) * (np.abs(stated) > 0.9 * np.abs(stated).max())
        if abs(np.linalg.det(rounded)) == 1:
            orientation = rounded
    orientation = orientation * [-1 if mirrored else 1, 1]
    stored_size = np.array([frame.width * pixel_aspect, frame.height])
    size = np.abs(stored_size @ orientation)
    linear = orientation / stored_size[:, None]
    offset = 0.5 - linear @ size / 2  # maps the centre to the centre
    return size, np.c_[linear, offset]

"""A copy of a video with results drawn on it: the cleaned skeletons, or the fitted hands."""

from collections.abc import Callable
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
from tqdm import tqdm

from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole
from stgae_jax.formats.fitted_hands import Take
from stgae_jax.formats.recording import Recording
from stgae_jax.video.camera import Camera
from stgae_jax.video.frames import Picture, Video

Colour = tuple[int, int, int]

_LONGEST = 1920  # pixels a side
_TICK = Fraction(1, 90_000)
_FINE = 4  # OpenCV's bits for parts of a pixel
_LINE = 1 / 90  # of a hand's size in the picture: about a seventh of a finger's width
_COLOURS = {"tracked": (255, 130, 30), "cleaned": (40, 230, 255), "filled": (230, 130, 255)}
_FINGERS = ((255, 110, 90), (255, 210, 60), (110, 235, 110), (70, 200, 255), (215, 140, 255))
_WHITE, _PANEL, _PALM_FILL = (235, 235, 235), (28, 30, 36), (70, 74, 86)
_PALM = [0, 1, 5, 9, 13, 17]
_SIDE_WIDTH = 0.7  # of the picture's height
_SIDE_SPAN = 1.45  # hand lengths across a side view


def write_overlay(path: Path, video: Video, before: Recording, after: Recording) -> None:
    """Draw the tracked and the cleaned skeletons on a video."""

    def draw(canvas: np.ndarray, zoom: float, frame: int) -> np.ndarray:
        for part in before.parts:
            tracked, cleaned = (zoom * x.joints[frame, part.points, :2] for x in (before, after))
            kind = "cleaned" if np.isfinite(tracked).any() else "filled"
            width, bones = _line_width(cleaned, canvas), np.array(part.skeleton.bones)
            _lines(canvas, cleaned[bones], _COLOURS[kind], width + 1)
            _lines(canvas, tracked[bones], _COLOURS["tracked"], max(1, width // 3))
            if part.is_hand and np.isfinite(cleaned[0]).all():
                _label(canvas, part.name, cleaned[0], _COLOURS[kind])
        for row, (name, colour) in enumerate(_COLOURS.items()):
            _label(canvas, name, np.zeros(2), colour, row)
        return canvas

    _write_video(path, video, before.fps, draw)


def write_fit_overlay(path: Path, video: Video, takes: list[Take], fov: float | None) -> None:
    """Draw the fitted hands on a video, and next to it as seen from the side, where depth shows."""
    joints = [take.hand.joints() for take in takes]

    def draw(canvas: np.ndarray, zoom: float, frame: int) -> np.ndarray:
        height, width, _ = canvas.shape
        camera = Camera.of_picture(np.array([width, height]), fov)
        side = np.full((height, 2 * round(_SIDE_WIDTH * height / 2), 3), _PANEL, np.uint8)
        for take, own, panel in zip(takes, joints, np.array_split(side, len(takes)), strict=True):
            if not take.hand.seen[frame]:
                _label(panel, f"{take.name}: not seen", np.zeros(2), _WHITE, scale_of=canvas)
                continue
            places = camera.pixels(own[frame])
            _hand(canvas, places, own[frame, :, 2], _line_width(places, canvas))
            _side_view(panel, canvas, take, own[frame])
        return np.hstack([canvas, side])

    _write_video(path, video, takes[0].fps, draw)


def _side_view(panel: np.ndarray, canvas: np.ndarray, take: Take, joints: np.ndarray) -> None:
    """Draw a hand as seen from the camera's right, at one scale, and keep it in the middle."""
    size, about = np.array(panel.shape[1::-1]), joints - joints.mean(0)
    scale = size.min() / (_SIDE_SPAN * take.hand.length)
    places = size / 2 - scale * about[:, [2, 1]]
    outline = cv2.convexHull(places[_PALM].round().astype(np.int32))
    cv2.fillConvexPoly(panel, outline, _PALM_FILL, cv2.LINE_AA)
    _hand(panel, places, about[:, 0], max(1, round(size.min() / 70)))
    away = f"< camera, {np.linalg.norm(joints[0]):.0f} cm"
    for row, text in enumerate([f"{take.name}, from the side", away]):
        _label(panel, text, np.zeros(2), _WHITE, row, canvas)


def _hand(canvas: np.ndarray, places: np.ndarray, nearness: np.ndarray, width: int) -> None:
    """Draw a colour for each finger, and the nearer bones over the further ones."""
    _lines(canvas, places[np.c_[_PALM, np.roll(_PALM, -1)]], _WHITE, max(1, width // 2))
    starts = [4 * finger + bone for finger in range(5) for bone in (1, 2, 3)]
    for start in sorted(starts, key=lambda x: nearness[x] + nearness[x + 1]):
        _lines(canvas, places[None, start : start + 2], _FINGERS[(start - 1) // 4], width)


def _write_video(
    path: Path,
    video: Video,
    fps: float | None,
    draw: Callable[[np.ndarray, float, int], np.ndarray],
) -> None:
    """Save H.264 with no sound, upright, and with the video's own times.

    `draw` gets a picture, how much it was shrunk, and its number.
    """
    container = {".mkv": "matroska"}.get(suffix := path.suffix.lower(), suffix[1:])
    pictures = tqdm(
        video.pictures(_LONGEST), "Drawing", video.count, leave=False, unit="frame", disable=None
    )
    try:
        with written_whole(path) as file, av.open(file, "w", container) as output:
            rate = Fraction(fps or 30).limit_denominator(1001)
            stream = output.add_stream("h264", rate, options={"crf": "20", "preset": "veryfast"})
            codec = stream.codec_context
            stream.time_base = codec.time_base = _TICK
            for number, picture in enumerate(pictures):
                frame = av.VideoFrame.from_ndarray(draw(*_upright(picture), number), "rgb24")
                if not codec.is_open:
                    codec.width, codec.height = frame.width, frame.height
                frame.pts, frame.time_base = round(picture.time / _TICK), _TICK
                output.mux(stream.encode(frame))
            output.mux(stream.encode())
    except av.FFmpegError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _upright(picture: Picture) -> tuple[np.ndarray, float]:
    """Return the picture as a player shows it, and how much it was shrunk."""
    zoom = min(1, _LONGEST / picture.size.max())
    size = 2 * np.ceil(zoom * picture.size / 2).astype(int)  # H.264 needs even sides
    linear, origin = picture.to_pixels[:, :2] / zoom, picture.to_pixels[:, 2]
    matrix = np.c_[linear, origin + linear.sum(1) / 2 - 0.5]
    canvas = cv2.warpAffine(
        picture.pixels,
        matrix,
        size.tolist(),
        flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
        borderMode=cv2.BORDER_REPLICATE,
    )
    return canvas, zoom


def _line_width(places: np.ndarray, canvas: np.ndarray) -> int:
    """Choose a width that leaves the fingers visible, however small the hand is."""
    size = np.nan_to_num(np.fmax.reduce(places) - np.fmin.reduce(places)).max()
    return max(1, round(min(_LINE * size, max(canvas.shape) / 280)))


def _lines(canvas: np.ndarray, ends: np.ndarray, colour: Colour, width: int) -> None:
    """Draw (L, 2, 2) lines, without those that have a lost end."""
    ends = ends[np.isfinite(ends).all((1, 2))] - 0.5
    fine = (ends * 2**_FINE).round().astype(np.int32)
    cv2.polylines(canvas, list(fine), False, colour, width, cv2.LINE_AA, _FINE)


def _label(
    canvas: np.ndarray,
    text: str,
    corner: np.ndarray,
    colour: Colour,
    row: int = 0,
    scale_of: np.ndarray | None = None,
) -> None:
    """Write a row of text below and right of a corner, in a size that suits the whole picture."""
    size = max(1, round(len(canvas if scale_of is None else scale_of) / 600))
    for shift, shade in ((size, (0, 0, 0)), (0, colour)):
        place = (corner + size * np.array([8, 20 * (row + 1)]) + shift).astype(int).tolist()
        cv2.putText(
            canvas, text, place, cv2.FONT_HERSHEY_SIMPLEX, 0.55 * size, shade, size, cv2.LINE_AA
        )

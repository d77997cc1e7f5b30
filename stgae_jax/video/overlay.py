"""Writing a copy of a video with results drawn on it, for the commands' `--overlay`.

`stgae denoise` draws the tracked and the cleaned skeletons, and `stgae fit` the fitted hands. A
canvas is an upright (H, W, 3) RGB picture, which the drawing functions change in place.
"""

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

_MAX_SIDE = 1920  # pixels: a larger video is shrunk
_TICK = Fraction(1, 90_000)  # seconds: the unit of the written time stamps, as in MPEG
_SUBPIXEL_BITS = 4  # OpenCV draws at whole numbers, of which so many bits are a pixel's fraction

# The width of a line.
_LINE_SHARE = 1 / 90  # of a hand's size in the picture: about a seventh of a finger's width
_WIDEST_LINES_PER_PICTURE = 280  # so many of the widest lines fill the picture's longer side
_LINES_PER_SIDE_VIEW = 70  # so many fill a side view's shorter side

# Text grows in whole steps with the picture's height. The other sizes are those of the first step.
_HEIGHT_PER_TEXT_STEP = 600  # pixels
_TEXT_INDENT = 8  # pixels
_TEXT_ROW_HEIGHT = 20  # pixels
_FONT_SCALE = 0.55

_COLOURS = {"tracked": (255, 130, 30), "cleaned": (40, 230, 255), "filled": (230, 130, 255)}
_FINGER_COLOURS = ((255, 110, 90), (255, 210, 60), (110, 235, 110), (70, 200, 255), (215, 140, 255))
_WHITE = (235, 235, 235)
_BLACK = (0, 0, 0)
_PANEL_COLOUR = (28, 30, 36)
_PALM_COLOUR = (70, 74, 86)

_PALM_OUTLINE = [0, 1, 5, 9, 13, 17]  # the wrist, and each finger's first joint
_SIDE_VIEW_WIDTH = 0.7  # of the picture's height
_SIDE_VIEW_SPAN = 1.45  # hand lengths across a side view


def write_overlay(path: Path, video: Video, before: Recording, after: Recording) -> None:
    """Save a copy of a video with the skeletons from `before` and `after` cleaning drawn on it.

    Both recordings are in the video's pixels. A skeleton that cleaning filled in, where none was
    tracked, has its own colour.
    """

    def draw(canvas: np.ndarray, zoom: float, frame: int) -> np.ndarray:
        for part in before.parts:
            tracked, cleaned = (zoom * x.joints[frame, part.points, :2] for x in (before, after))
            kind = "cleaned" if np.isfinite(tracked).any() else "filled"
            width = _line_width(cleaned, canvas)
            bones = np.array(part.skeleton.bones)
            _draw_lines(canvas, cleaned[bones], _COLOURS[kind], width + 1)
            _draw_lines(canvas, tracked[bones], _COLOURS["tracked"], max(1, width // 3))
            if part.is_hand and np.isfinite(cleaned[0]).all():
                _draw_label(canvas, part.name, cleaned[0], _COLOURS[kind])
        for row, (name, colour) in enumerate(_COLOURS.items()):
            _draw_label(canvas, name, np.zeros(2), colour, row)
        return canvas

    _write_video(path, video, before.fps, draw)


def write_fit_overlay(path: Path, video: Video, takes: list[Take], fov: float | None) -> None:
    """Save a copy of a video with the fitted hands on it, and beside it their views from the side.

    The side views show the depth. `takes` are in cm about the camera, and `fov` is the field of
    view in degrees with which they were fitted.
    """
    joints = [take.hand.joints() for take in takes]

    def draw(canvas: np.ndarray, zoom: float, frame: int) -> np.ndarray:
        height, width, _ = canvas.shape
        camera = Camera.of_picture(np.array([width, height]), fov)
        side_width = 2 * round(_SIDE_VIEW_WIDTH * height / 2)  # H.264 needs even sides
        side_views = np.full((height, side_width, 3), _PANEL_COLOUR, np.uint8)
        panels = np.array_split(side_views, len(takes))
        for take, hand, panel in zip(takes, joints, panels, strict=True):
            if not take.hand.seen[frame]:
                _draw_label(panel, f"{take.name}: not seen", np.zeros(2), _WHITE, scale_of=canvas)
                continue
            pixels = camera.pixels(hand[frame])
            _draw_hand(canvas, pixels, hand[frame, :, 2], _line_width(pixels, canvas))
            _draw_side_view(panel, canvas, take, hand[frame])
        return np.hstack([canvas, side_views])

    _write_video(path, video, takes[0].fps, draw)


def _draw_side_view(panel: np.ndarray, canvas: np.ndarray, take: Take, joints: np.ndarray) -> None:
    """Draw a hand's (21, 3) joints in the middle of `panel`, as seen from the camera's right.

    Labels give its name and its distance, in a size that suits `canvas`, the video's own picture.
    """
    size = np.array(panel.shape[1::-1])  # width and height
    centred = joints - joints.mean(0)
    scale = size.min() / (_SIDE_VIEW_SPAN * take.hand.length)
    pixels = size / 2 - scale * centred[:, [2, 1]]
    outline = cv2.convexHull(pixels[_PALM_OUTLINE].round().astype(np.int32))
    cv2.fillConvexPoly(panel, outline, _PALM_COLOUR, cv2.LINE_AA)
    _draw_hand(panel, pixels, centred[:, 0], max(1, round(size.min() / _LINES_PER_SIDE_VIEW)))
    distance = f"< camera, {np.linalg.norm(joints[0]):.0f} cm"
    for row, text in enumerate([f"{take.name}, from the side", distance]):
        _draw_label(panel, text, np.zeros(2), _WHITE, row, canvas)


def _draw_hand(canvas: np.ndarray, pixels: np.ndarray, nearness: np.ndarray, width: int) -> None:
    """Draw a hand at (21, 2) pixels: the palm's outline, and each finger in its own colour.

    Bones whose joints have a higher (21,) `nearness` are drawn over the others.
    """
    palm_edges = np.c_[_PALM_OUTLINE, np.roll(_PALM_OUTLINE, -1)]
    _draw_lines(canvas, pixels[palm_edges], _WHITE, max(1, width // 2))
    # Each finger has four joints in a row, and a bone leads from each of the first three.
    starts = [4 * finger + bone for finger in range(5) for bone in (1, 2, 3)]
    for start in sorted(starts, key=lambda x: nearness[x] + nearness[x + 1]):
        colour = _FINGER_COLOURS[(start - 1) // 4]
        _draw_lines(canvas, pixels[None, start : start + 2], colour, width)


def _write_video(
    path: Path,
    video: Video,
    fps: float | None,
    draw: Callable[[np.ndarray, float, int], np.ndarray],
) -> None:
    """Save a video with drawings on it as H.264: upright, with no sound, and with its own times.

    `draw` gets a canvas, the factor by which it was scaled and the frame's number. It returns the
    picture to write.
    """
    suffix = path.suffix.lower()
    container = "matroska" if suffix == ".mkv" else suffix[1:]
    pictures = tqdm(
        video.pictures(_MAX_SIDE), "Drawing", video.count, leave=False, unit="frame", disable=None
    )
    try:
        with written_whole(path) as file, av.open(file, "w", container) as output:
            rate = Fraction(fps or 30).limit_denominator(1001)  # as in NTSC's 30000 / 1001
            stream = output.add_stream("h264", rate, options={"crf": "20", "preset": "veryfast"})
            codec = stream.codec_context
            stream.time_base = codec.time_base = _TICK
            for number, picture in enumerate(pictures):
                canvas, zoom = _upright_canvas(picture)
                frame = av.VideoFrame.from_ndarray(draw(canvas, zoom, number), "rgb24")
                if not codec.is_open:
                    codec.width, codec.height = frame.width, frame.height
                frame.pts, frame.time_base = round(picture.time / _TICK), _TICK
                output.mux(stream.encode(frame))
            output.mux(stream.encode())
    except av.FFmpegError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _upright_canvas(picture: Picture) -> tuple[np.ndarray, float]:
    """Return the picture as a player shows it, and the factor, at most 1, by which it is scaled."""
    zoom = min(1, _MAX_SIDE / picture.size.max())
    size = 2 * np.ceil(zoom * picture.size / 2).astype(int)  # H.264 needs even sides
    linear, origin = picture.to_pixels[:, :2] / zoom, picture.to_pixels[:, 2]
    # OpenCV counts from the first pixel's centre, and we count from its corner.
    matrix = np.c_[linear, origin + linear.sum(1) / 2 - 0.5]
    canvas = cv2.warpAffine(
        picture.pixels,
        matrix,
        size.tolist(),
        flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
        borderMode=cv2.BORDER_REPLICATE,
    )
    return canvas, zoom


def _line_width(pixels: np.ndarray, canvas: np.ndarray) -> int:
    """Choose a line width for a skeleton at (N, 2) pixels that leaves its fingers visible."""
    size = np.nan_to_num(np.fmax.reduce(pixels) - np.fmin.reduce(pixels)).max()
    widest = max(canvas.shape) / _WIDEST_LINES_PER_PICTURE
    return max(1, round(min(_LINE_SHARE * size, widest)))


def _draw_lines(canvas: np.ndarray, ends: np.ndarray, colour: Colour, width: int) -> None:
    """Draw lines between (L, 2, 2) pairs of pixels, except those with an end that is NaN."""
    ends = ends[np.isfinite(ends).all((1, 2))] - 0.5  # from the first pixel's centre
    fixed_point = (ends * 2**_SUBPIXEL_BITS).round().astype(np.int32)
    cv2.polylines(canvas, list(fixed_point), False, colour, width, cv2.LINE_AA, _SUBPIXEL_BITS)


def _draw_label(
    canvas: np.ndarray,
    text: str,
    corner: np.ndarray,
    colour: Colour,
    row: int = 0,
    scale_of: np.ndarray | None = None,
) -> None:
    """Write text on the given `row` below and right of a corner.

    Its size suits the canvas, or the picture `scale_of` if the canvas is only a panel beside that.
    """
    height = len(canvas if scale_of is None else scale_of)
    size = max(1, round(height / _HEIGHT_PER_TEXT_STEP))
    start = corner + size * np.array([_TEXT_INDENT, _TEXT_ROW_HEIGHT * (row + 1)])
    font = cv2.FONT_HERSHEY_SIMPLEX
    # A shadow comes first, so that the text shows on any background.
    for shift, shade in ((size, _BLACK), (0, colour)):
        position = (start + shift).astype(int).tolist()
        cv2.putText(canvas, text, position, font, _FONT_SCALE * size, shade, size, cv2.LINE_AA)

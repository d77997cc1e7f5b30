"""The options that say how to read a file or track a video, shared by the commands that do.

`add_file_options` declares them, and `read_file` follows them to return a `Recording`.
"""

import argparse
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stgae_jax.cli.batch import Job, UnreadableError
from stgae_jax.errors import InputError, check_choice
from stgae_jax.formats.files import existing_file

if TYPE_CHECKING:
    from stgae_jax.formats.recording import Recording
    from stgae_jax.video.tracking import Tracked

ASPECT_HELP = "for image coordinates: width over height, as 16:9, 1280x720 or 1.78"
# These are passed on to `formats.reading.read`, whose arguments have the same names.
_READ_OPTIONS = (
    "skeleton", "fps", "unit", "time_unit", "min_confidence", "order", "camera", "columns",
)  # fmt: skip
_NOT_FOR_VIDEOS = (
    "skeleton", "unit", "time_unit", "order", "camera", "columns", "aspect", "picture_size",
)  # fmt: skip
_ONLY_FOR_VIDEOS = ("hands", "side", "mirrored", "models", "body")
_HEADER_BYTES = 4096  # of a table, which are searched for its columns' names


def add_video_options(parser: argparse.ArgumentParser, body: bool, side: bool = True) -> None:
    """Add the options for tracking a video. `body` and `side` say whether those are among them."""
    add = parser.add_argument_group("videos").add_argument
    add(
        "--hands",
        type=int,
        metavar="N",
        help="how many to keep: those that move most (default: all, up to four at once)",
    )
    if side:
        add("--side", choices=("left", "right"), help="keep only the hands of this side")
    add(
        "--mirrored",
        action="store_true",
        help="it is a mirror image, as some selfies are: flip it back",
    )
    add(
        "--models",
        type=Path,
        metavar="PATH",
        help="offline: MediaPipe 0.10.21's wheel, or a folder of its models",
    )
    if body:
        add("--body", action="store_true", help="also track one person's pose")


def add_depth_options(parser: argparse.ArgumentParser, model: bool = True) -> None:
    """Add the options for correcting one camera's depth. With `model`, --depth-model is too."""
    add = parser.add_argument_group("one camera's depth").add_argument
    add(
        "--correct-depth",
        action=argparse.BooleanOptionalAction,
        help="mend the depth of MediaPipe's image landmarks (default: only for a video)",
    )
    if model:
        add(
            "--depth-model",
            default="depth",
            metavar="RUN",
            help="the folder of a depth prior's run",
        )


def add_file_options(
    parser: argparse.ArgumentParser, body: bool = False, side: bool = True
) -> None:
    """Add the options that `read_file` follows. `body` and `side` say whether those are too."""
    add_video_options(parser, body, side)
    add = parser.add_argument_group("reading, where the file does not tell").add_argument
    add("--fps", type=float, help="frames per second")
    add("--skeleton", help="a layout such as mediapipe21, or a JSON file with parents")
    add("--unit", help="mm, cm or m: what the numbers are in, for formats that state it")
    add("--time-unit", help="s, ms, us, ns or ticks: what the time stamps are in")
    add("--min-confidence", type=float, default=0.3, help="less counts as missing (default: 0.3)")
    add("--columns", help="the coordinates' columns, as 2-64, 'tip_*' or 2-64:xyc (c: confidence)")
    add("--order", help="axes: a frame is all x, all y, all z; points: it is x, y, z for each")
    add(
        "--camera",
        type=lambda text: text.split(","),
        metavar="FX,FY,CX,CY",
        help="for (u, v, depth)",
    )


def read_file(path: Path, arguments: argparse.Namespace, **overrides: Any) -> "Recording":
    """Read a file, or track a video, with the command's options and any `overrides` of them.

    How a file was read is printed, except under `stgae info`, which reports that itself.

    Raises:
        UnreadableError: No motion could be had from it.
    """
    from tqdm import tqdm

    from stgae_jax.formats.reading import read
    from stgae_jax.formats.recording import how_read
    from stgae_jax.formats.registry import is_video

    if is_video(path):
        return read_video(path, arguments).recording
    options = {name: getattr(arguments, name) for name in _READ_OPTIONS} | overrides
    try:
        recording = read(path, **options)
    except InputError as error:
        # A caller may act on a more exact type.
        raise UnreadableError(*error.args) if type(error) is InputError else error from None
    if unused := [f"--{x}" for x in _ONLY_FOR_VIDEOS if vars(arguments).get(x)]:
        recording.notes += (f"Only a video takes {' or '.join(unused)}, so that is not used.",)
    if arguments.command != "info" and not is_quiet(arguments):
        tqdm.write(how_read(recording))
    return recording


def is_quiet(arguments: argparse.Namespace) -> bool:
    """Tell whether a table is to stand in for the lines that are printed about each file."""
    return arguments.command == "denoise" and arguments.summary is not None


def read_video(path: Path, arguments: argparse.Namespace) -> "Tracked":
    """Track a video with the command's options.

    A batch may pass over a video that shows nothing to track, or all videos if their extra is not
    installed. A broken video always counts as a failure.
    """
    from stgae_jax.video.api import NothingFoundError, check_extra, tracked

    given = vars(arguments)
    try:
        check_extra()
    except InputError as error:
        raise UnreadableError(*error.args) from None
    try:
        found = tracked(
            path,
            arguments.hands,
            given.get("body", arguments.command == "lift"),
            arguments.mirrored,
            arguments.fps,
            arguments.models,
            side=given.get("side"),
        )
    except NothingFoundError as error:
        raise UnreadableError(*error.args) from None
    if unused := [f"--{x.replace('_', '-')}" for x in _NOT_FOR_VIDEOS if given.get(x)]:
        found.recording.notes += (f"A video needs no {' or '.join(unused)}, so that is not used.",)
    return found


def parse_aspect(text: str | None) -> float | None:
    """Turn --aspect, such as "16:9", "1280x720" or "1.78", into width over height."""
    if text is None:
        return None
    try:
        width, height = [*re.split("[:x/]", text, maxsplit=1), "1"][:2]
        return float(width) / float(height)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"--aspect must be like 16:9, 1280x720 or 1.78, not {text!r}.") from None


def parse_size(text: str | None) -> tuple[int, int] | None:
    """Turn --picture-size, such as "1280x720", into a width and a height in pixels."""
    if text is None:
        return None
    if not (found := re.fullmatch(r"([1-9]\d{1,4})[xX:]([1-9]\d{1,4})", text.strip())):
        raise InputError(f"--picture-size must be in pixels, like 1280x720, not {text!r}.")
    return int(found[1]), int(found[2])


def overlay_of(job: Job, arguments: argparse.Namespace) -> Path | None:
    """Return where a job's overlay video goes: None without --overlay, or if it has no video."""
    from stgae_jax.formats.registry import is_video

    return job.beside(arguments.overlay, ".overlay.mp4") if is_video(job.source) else None


def check_overlays(paths: Iterable[Path | None], arguments: argparse.Namespace) -> None:
    """Refuse, before any work, an overlay that cannot be made."""
    from stgae_jax.video.api import check_extra

    overlays = list(filter(None, paths))
    if arguments.overlay and not overlays:
        raise InputError("--overlay draws on a video, and no input is one.")
    for path in overlays:
        check_choice("type of overlay", path.suffix.lower(), (".mp4", ".mov", ".mkv"))
        if path.exists() and any(x.exists() and path.samefile(x) for x in arguments.inputs):
            raise InputError(f"{path} is an input, which an overlay never replaces.")
        check_extra()


def is_table_of_angles(path: Path, columns: Iterable[str] = ()) -> bool:
    """Tell whether a file is a table of a hand's joint angles, such as `stgae fit` writes.

    It is if it is a text table whose start names one of `columns`, or by default any angle.
    """
    from stgae_jax.kinematics.anatomy import ANGLE_NAMES

    if path.is_dir() or existing_file(path).suffix.lower() not in (".csv", ".tsv", ".txt"):
        return False
    with path.open("rb") as file:
        # Without its zero bytes, UTF-16 text matches too.
        start = file.read(_HEADER_BYTES).replace(b"\0", b"").lower()
    return any(name.encode() in start for name in columns or ANGLE_NAMES)

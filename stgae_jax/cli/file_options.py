"""The options that say how to read a file, shared by the commands that read one."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stgae_jax.errors import InputError

if TYPE_CHECKING:
    from stgae_jax.formats.recording import Recording
from collections.abc import Iterable

from stgae_jax.formats.files import existing_file

ASPECT_HELP = "for image coordinates: width over height, as 16:9, 1280x720 or 1.78"
_NAMES = ("skeleton", "fps", "unit", "time_unit", "min_confidence", "order", "camera")


def add_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading, where the file does not tell").add_argument
    add("--fps", type=float, help="frames per second")
    add("--skeleton", help="a layout such as mediapipe21, or a JSON file with parents")
    add("--unit", help="mm, cm or m: what the numbers are in, for formats that state it")
    add("--time-unit", help="s, ms, us, ns or ticks: what the time stamps are in")
    add("--min-confidence", type=float, default=0.3, help="less counts as missing (default: 0.3)")
    add("--order", help="axes: a frame is all x, all y, all z; points: it is x, y, z for each")
    add(
        "--camera",
        type=lambda text: text.split(","),
        metavar="FX,FY,CX,CY",
        help="for (u, v, depth)",
    )


def read_file(path: Path, arguments: argparse.Namespace, **overrides: Any) -> "Recording":
    from stgae_jax.formats.reading import read

    return read(path, **{name: getattr(arguments, name) for name in _NAMES} | overrides)


def parse_aspect(text: str | None) -> float | None:
    if text is None:
        return None
    try:
        width, height = [*re.split("[:x/]", text, maxsplit=1), "1"][:2]
        return float(width) / float(height)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"--aspect must be like 16:9, 1280x720 or 1.78, not {text!r}.") from None


def is_table_of_angles(path: Path, columns: Iterable[str] = ()) -> bool:
    """Whether its start has any of these columns, or by default the name of any angle."""
    from stgae_jax.kinematics.anatomy import ANGLE_NAMES

    if existing_file(path).suffix.lower() not in (".csv", ".tsv", ".txt"):
        return False
    with path.open("rb") as file:
        start = file.read(4096).replace(b"\0", b"").lower()
    return any(name.encode() in start for name in columns or ANGLE_NAMES)

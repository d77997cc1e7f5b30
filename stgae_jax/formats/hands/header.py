"""Telling a table of angles from a recording, without the slow imports that reading it takes."""

from collections.abc import Iterable
from pathlib import Path

from stgae_jax.formats.files import existing_file
from stgae_jax.motion.hand.anatomy import ANGLE_NAMES


def is_table_of_angles(path: Path, columns: Iterable[str] = ANGLE_NAMES) -> bool:
    """Whether it starts with any of these."""
    if existing_file(path).suffix.lower() not in (".csv", ".tsv", ".txt"):
        return False
    with path.open("rb") as file:
        start = file.read(4096).replace(b"\0", b"").lower()
    return any(name.encode() in start for name in columns)

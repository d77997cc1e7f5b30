"""Text files as lines, which can be written back in their own encoding and line ends."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, NamedTuple

from stgae_jax.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(r"[\x00-\x08]")
_LINE_END = re.compile(r"(\r*\n|\r)")


class Text(NamedTuple):
    lines: list[str]
    ends: list[str]  # each line's own; the last is empty
    encoding: str
    mark: bytes

    @property
    def newline(self) -> str:
        return self.ends[0] or "\n"

    def write(self, file: BinaryIO, pieces: Iterable[str]) -> None:
        file.write(self.mark)
        file.writelines(piece.encode(self.encoding) for piece in pieces)


def read_text(path: Path) -> Text:
    data = path.read_bytes()
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    content, encoding = _decoded(data[len(mark) :], _MARKS.get(mark))
    del data  # as large as the lines will be
    if len(_CONTROL.findall(content[:2000])) > 0.02 * len(content[:2000]):
        raise InputError("It is not text. A spreadsheet must be saved as CSV.")
    if not content or content.isspace():
        raise InputError("It is empty.")
    end = "\r\n" if "\r" in content else "\n"
    lines = content.split(end)
    if not any("\r" in line or "\n" in line for line in lines):
        return Text(lines, [end] * (len(lines) - 1) + [""], encoding, mark)
    pieces = _LINE_END.split(content)
    return Text(pieces[::2], [*pieces[1::2], ""], encoding, mark)


def is_remark(line: str) -> bool:
    """A blank line, a comment, or the fence around text that was copied from a page."""
    return not line or line.isspace() or line.lstrip().startswith(("#", "//", "```"))


def _decoded(data: bytes, declared: str | None) -> tuple[str, str]:
    # Any code page survives Latin-1 byte for byte, and digits read the same in all of them.
    candidates = (
        [declared] if declared else [*_wide_encodings(data[:200]), "utf-8", "cp1252", "latin-1"]
    )
    for encoding in candidates:
        try:
            return data.decode(encoding), encoding
        except UnicodeDecodeError:
            continue
    raise InputError(f"It is marked as {declared} text, but is damaged.")


def _wide_encodings(start: bytes) -> list[str]:
    """UTF-16 without a mark shows by the zero in every other byte."""
    halves = {"utf-16-le": start[1::2], "utf-16-be": start[::2]}
    return [name for name, half in halves.items() if half.count(0) > 0.8 * len(half)]

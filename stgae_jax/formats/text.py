"""Text files as lines, which can be written back in their own encoding and line ends."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, NamedTuple

from charset_normalizer import from_bytes

from stgae_jax.errors import InputError

# Each names its byte order, so that a file is written back as it came. Any other code page
# survives as Latin-1 byte for byte, and digits read the same in all of them.
_ENCODINGS = ["utf_8", "cp1252", "latin_1", "utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_BYTE_ORDER_MARK = "\ufeff"
_CONTROL = re.compile(r"[\x00-\x08]")
_LINE_END = re.compile(r"(\r*\n|\r)")


class Text(NamedTuple):
    """A text file's lines, with what is needed to write them back as they were."""

    lines: list[str]
    ends: list[str]  # each line's own; the last is empty
    encoding: str = "utf_8"
    mark: str = ""  # the byte-order mark, if it has one

    @property
    def newline(self) -> str:
        """The line end for new lines."""
        return self.ends[0] or "\n"

    def write(self, file: BinaryIO, pieces: Iterable[str]) -> None:
        """Write pieces of text in the file's own encoding."""
        file.write(self.mark.encode(self.encoding))
        file.writelines(piece.encode(self.encoding) for piece in pieces)


def read_text(path: Path) -> Text:
    """Read a text file in whichever encoding it was saved."""
    # Tables and JSON have so much punctuation that the library's usual threshold would refuse them.
    match = from_bytes(path.read_bytes(), threshold=2, cp_isolation=_ENCODINGS).best()
    content, encoding = (match.raw.decode(match.encoding), match.encoding) if match else ("\0", "")
    del match  # it holds the bytes, which are as large as the lines will be
    if len(_CONTROL.findall(content[:2000])) > 0.02 * len(content[:2000]):
        raise InputError("It is not text. A spreadsheet must be saved as CSV.")
    mark = _BYTE_ORDER_MARK * content.startswith(_BYTE_ORDER_MARK)
    content = content.removeprefix(mark)
    if not content or content.isspace():
        raise InputError("It is empty.")
    end = "\r\n" if "\r" in content else "\n"
    lines = content.split(end)
    if not any("\r" in line or "\n" in line for line in lines):
        return Text(lines, [end] * (len(lines) - 1) + [""], encoding, mark)
    pieces = _LINE_END.split(content)
    return Text(pieces[::2], [*pieces[1::2], ""], encoding, mark)


def is_remark(line: str) -> bool:
    """Tell a blank line, a comment, or the fence around text that was copied from a page."""
    return not line or line.isspace() or line.lstrip().startswith(("#", "//", "```"))

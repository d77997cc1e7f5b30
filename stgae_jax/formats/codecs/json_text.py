"""JSON and JSON Lines as a tree, which is written back in the same style."""

import json
import re
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from stgae_jax.errors import InputError
from stgae_jax.formats.codecs.json_tree import tree_arrays
from stgae_jax.formats.columns import Arrays
from stgae_jax.formats.files import MAX_NESTING, check_nesting
from stgae_jax.formats.text import Text, is_remark, read_text

# Strings are matched too, so that nothing inside one is taken for a comma.
_LAST_COMMA = re.compile(r'("(?:[^"\\]|\\.)*")|,(\s*[\]}])')


class Document(NamedTuple):
    """A JSON file's text, from which its tree can be made and written back."""

    text: Text
    rows: list[int]  # the lines that hold JSON
    one_per_line: bool

    def parsed(self) -> Any:
        """Return a new tree. That of JSON Lines is the list of the lines' values."""
        lines = self.text.lines
        if self.one_per_line or len(self.rows) == 1:
            values = [_parsed(lines[row].rstrip(", \t"), row) for row in self.rows]
            return values if self.one_per_line else values[0]
        return _parsed("\n".join("" if is_remark(line) else line for line in lines), 0)

    def write(self, file: BinaryIO, root: Any) -> None:
        """Write a tree with the file's own indentation, separators and encoding."""
        lines, ends, first = list(self.text.lines), list(self.text.ends), self.rows[0]
        start = "\n".join(line[:2000] for line in lines[first : first + 3])[:2000]
        style: dict[str, Any] = {"ensure_ascii": all(line.isascii() for line in lines)}
        if ", " not in start and '": ' not in start:
            style["separators"] = ",", ":"
        if self.one_per_line:
            values = [json.dumps(value, **style) for value in root]
            # Records that were added go with the last line.
            values[len(self.rows) - 1 :] = [self.text.newline.join(values[len(self.rows) - 1 :])]
            for row, value in zip(self.rows, values, strict=True):
                lines[row] = value
        else:
            indent = re.search(r"\n([ \t]*)", start) if len(self.rows) > 1 else None
            body = json.dumps(root, indent=indent and indent[1], **style)
            del root
            lines[first : self.rows[-1] + 1] = [body.replace("\n", self.text.newline)]
            del ends[first : self.rows[-1]]
        self.text.write(file, chain.from_iterable(zip(lines, ends, strict=True)))


def read_json(path: Path) -> Arrays:
    """Read a JSON or JSON Lines file as arrays."""
    document = read_document(path)
    kind = "JSON Lines" if document.one_per_line else "JSON"
    return tree_arrays(kind, document.parsed(), document.parsed, document.write)


def read_document(path: Path) -> Document:
    """Read a file's text, and find whether it is one JSON value or one on each line."""
    text = read_text(path)
    rows = [row for row, line in enumerate(text.lines) if not is_remark(line)]
    if not rows:
        raise InputError("It is empty.")
    first = text.lines[rows[0]]
    # A lone line is a record if the suffix says so, unless it is a whole list of them.
    may_be_lines = len(rows) > 1 or (path.suffix.lower() != ".json" and first.lstrip()[0] != "[")
    return Document(text, rows, may_be_lines and _is_whole_value(first))


def _is_whole_value(line: str) -> bool:
    try:
        _parsed(line.rstrip(", \t"), 0)
    except InputError:
        return False
    return True


def _parsed(source: str, first_row: int) -> Any:
    """Parse JSON that starts on this line of its file. A comma after the last item is allowed."""
    try:
        try:
            return json.loads(source)
        except json.JSONDecodeError:
            return json.loads(_LAST_COMMA.sub(lambda match: match[1] or match[2], source))
    except json.JSONDecodeError as error:
        raise InputError(
            f"It is not JSON at line {first_row + error.lineno}, column {error.colno}: "
            f"{error.msg}. If the recording was cut off, remove its last frame."
        ) from None
    except RecursionError:
        check_nesting(MAX_NESTING + 1)
    except ValueError as error:
        raise InputError(f"It is not JSON: {error}") from None

"""JSON text as a tree, written back in the same style; and any recording as new JSON."""

import json
import math
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.files import MAX_NESTING, check_nesting
from stgae_jax.formats.numbers import decimals_for, parse_number
from stgae_jax.formats.recording import OWN_CONFIDENCE, Recording, own_confidence, stored_joints
from stgae_jax.formats.text import Text, is_remark, read_text

# Strings are matched too, so that nothing inside one is taken for a comma.
_LAST_COMMA = re.compile(r'("(?:[^"\\]|\\.)*")|,(\s*[\]}])')


class Document(NamedTuple):
    root: Any  # for JSON Lines, the list of the lines' values
    text: Text
    rows: list[int]  # the lines that hold JSON
    one_per_line: bool

    def parsed(self) -> Any:
        """A new tree."""
        lines = self.text.lines
        if self.one_per_line or len(self.rows) == 1:
            values = [_parsed(lines[row].rstrip(", \t"), row) for row in self.rows]
            return values if self.one_per_line else values[0]
        return _parsed("\n".join("" if is_remark(line) else line for line in lines), 0)

    def write(self, file: BinaryIO, root: Any) -> None:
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
            lines[first : self.rows[-1] + 1] = [body.replace("\n", self.text.newline)]
            del ends[first : self.rows[-1]]
        self.text.write(file, chain.from_iterable(zip(lines, ends, strict=True)))


def read_document(path: Path) -> Document:
    text = read_text(path)
    rows = [row for row, line in enumerate(text.lines) if not is_remark(line)]
    if not rows:
        raise InputError("It is empty.")
    try:
        may_be_lines = len(rows) > 1 or path.suffix.lower() != ".json"
        document = Document(None, text, rows, may_be_lines and _is_whole_value(text.lines[rows[0]]))
        root = document.parsed()
    except RecursionError:
        check_nesting(MAX_NESTING + 1)
    return document._replace(root=root)


def as_number(value: Any) -> float | None:
    """A JSON number, also as text. NaN for null, and None for anything else."""
    if value is None:
        return math.nan
    if isinstance(value, str):
        return parse_number(value)
    if isinstance(value, float) or (type(value) is int and abs(value) < 1e300):
        return float(value)
    return None


def _is_whole_value(line: str) -> bool:
    try:
        _parsed(line.rstrip(", \t"), 0)
    except InputError:
        return False
    return True


def _parsed(source: str, first_row: int) -> Any:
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
    except ValueError as error:
        raise InputError(f"It is not JSON: {error}") from None


def export_json(file: BinaryIO, recording: Recording, one_per_line: bool) -> None:
    settings = {name: value for name in ("fps", "unit") if (value := getattr(recording, name))}
    clips = [list(_frames(recording, clip)) for clip in recording.clips]
    if one_per_line:
        lines = (json.dumps(settings | frame) for clip in clips for frame in clip)
    else:
        body = (
            {"frames": clips[0]} if len(clips) == 1 else {"clips": [{"frames": c} for c in clips]}
        )
        lines = (json.dumps(whole) for whole in [settings | body])
    file.writelines(f"{line}\n".encode() for line in lines)


def _frames(recording: Recording, clip: slice) -> Iterator[dict[str, Any]]:
    """Frames are numbered from 0 in each clip, which marks the cuts."""
    joints, confidence = stored_joints(recording), own_confidence(recording)
    decimals, numbers = decimals_for(recording.joints), recording.origin.content.frame_numbers
    for index, frame in enumerate(range(clip.start, clip.stop)):
        known = numbers is not None and np.isfinite(numbers[frame])
        timing: dict[str, Any] = {
            "frame": int(numbers[frame]) if known and numbers is not None else index
        }
        if recording.time is not None:
            timing["time_s"] = float(recording.time[frame])
        pose = joints[frame].astype(float).round(decimals).tolist()
        points = [
            dict(zip("xyz", p if np.isfinite(p).all() else [None] * len(p), strict=False))
            for p in pose
        ]
        if confidence is not None:
            for point, value in zip(points, confidence[frame].tolist(), strict=True):
                point[OWN_CONFIDENCE] = round(value, 7) if math.isfinite(value) else None
        yield timing | {"points": dict(zip(recording.names, points, strict=True))}

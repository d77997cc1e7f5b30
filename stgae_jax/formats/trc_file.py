"""TRC: markers as text, under a header of five lines."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.codecs.delimited import rewrite_rows
from stgae_jax.formats.codecs.grid import Grid, as_grid
from stgae_jax.formats.columns import Label, Table
from stgae_jax.formats.detection.detect import assembled
from stgae_jax.formats.detection.kinds import Evidence, Kind, Vector
from stgae_jax.formats.files import check_size
from stgae_jax.formats.naming import (
    as_text_cell,
    from_text_cell,
    length_unit,
    squashed,
    unique_names,
)
from stgae_jax.formats.numbers import formatter, parse_number, unquoted
from stgae_jax.formats.recording import Content, Recording, timeline
from stgae_jax.formats.text import is_remark, read_text

_GAP = "NaN"  # readers that part cells at any white space would miss an empty one
_SETTINGS = "DataRate CameraRate NumFrames NumMarkers Units"
_HEADER_LINES = 30  # at most, with blank ones between


def read_trc(path: Path) -> Content:
    """Read a TRC file's markers. Its rows count, whatever its header says of their number."""
    grid = as_grid(read_text(path))
    lines = grid.text.lines
    top = [row for row in range(min(len(lines), _HEADER_LINES)) if lines[row].strip()]
    filled = [[cell for cell in grid.cells(row) if cell] or [""] for row in top]
    starts = [squashed(cells[0]) for cells in filled]
    if "frame" not in starts or "datarate" not in starts[: starts.index("frame") - 1]:
        raise InputError(
            "It is not TRC: the header lines that start with DataRate and Frame# are missing."
        )
    keys, titles = starts.index("datarate"), starts.index("frame")
    settings = dict(zip(map(squashed, filled[keys]), filled[keys + 1], strict=False))
    frames, markers, fps = (
        parse_number(settings.get(key, ""), grid.decimal_comma and "," in settings.get(key, ""))
        for key in ("numframes", "nummarkers", "datarate")
    )
    check_size(frames or 0, markers or 0)

    rows = [row for row in range(top[titles] + 1, len(lines)) if _is_frame(grid, row)]
    if not rows:
        raise InputError("It has a header, but no rows of numbers.")
    names = _marker_names(grid, top[titles])
    if not names:
        raise InputError("The line that starts with Frame# names no marker.")
    check_size(len(rows), len(names))
    values, wordy = grid.numbers(rows, 3 + 3 * len(names))

    written = grid
    if frames != len(rows) and "numframes" in settings:
        written = _with_frame_count(grid, top[keys + 1], [*settings].index("numframes"), len(rows))
    labels: list[Label] = [("frame",), ("time (s)",), *((x, a) for x in names for a in "xyz")]
    table = Table(
        labels,
        values[:, :-1],
        wordy[:, :-1],
        partial(grid.column, rows),
        lambda row: f"line {rows[row] + 1}",
        partial(rewrite_rows, written, np.array(rows), blank=_GAP),
        "TRC",
    )
    columns = np.arange(2, len(labels)).reshape(-1, 3).tolist()
    content = assembled(
        table,
        [Vector((i,), tuple(x), Kind.POSITION, Evidence.STATED) for i, x in enumerate(columns)],
    )
    content.names = unique_names(map(from_text_cell, names))
    content.unit = length_unit(settings.get("units", ""))
    content.fps = fps if fps and 0 < fps < np.inf else None
    if np.isfinite(values[:, -1]).any():
        content.notes.append("Some rows go on beyond the named markers; that is left as it is.")
    if frames != len(rows):
        content.notes.append(
            f"The header's frame count is wrong; all {len(rows):,} frames are read."
        )
    return content


def export_trc(file: BinaryIO, recording: Recording) -> None:
    """Write a recording as a new TRC file."""
    frames, count, _ = recording.joints.shape
    fps, spell = f"{recording.fps:g}", formatter(recording.joints, _GAP)
    # OpenSim refuses times that do not rise.
    time = timeline(recording)
    assert time is not None
    # Most readers part the names at any white space.
    names = unique_names(re.sub(r"\s", "_", name) for name in recording.names)

    def lines() -> Iterator[list[object]]:
        yield ["PathFileType", 4, "(X/Y/Z)", "markers.trc"]
        yield [*_SETTINGS.split(), "OrigDataRate", "OrigDataStartFrame", "OrigNumFrames"]
        yield [fps, fps, frames, count, recording.unit, fps, 1, frames]
        yield ["Frame#", "Time", *(cell for name in names for cell in (as_text_cell(name), "", ""))]
        yield ["", "", *(f"{axis}{i + 1}" for i in range(count) for axis in "XYZ")]
        yield []
        for frame, (seconds, pose) in enumerate(zip(time, recording.joints, strict=True), 1):
            yield [frame, f"{seconds:.6f}", *spell(pose.ravel().tolist())]

    file.writelines(("\t".join(map(str, cells)) + "\n").encode() for cells in lines())


def _with_frame_count(grid: Grid, row: int, setting: int, count: int) -> Grid:
    """Return the text with the header's number of frames corrected."""
    place = [place for place, cell in enumerate(grid.cells(row)) if cell][setting]
    lines = list(grid.text.lines)
    lines[row] = grid.edited(lines[row], [place], [str(count)])
    return grid._replace(text=grid.text._replace(lines=lines))


def _is_frame(grid: Grid, row: int) -> bool:
    line = grid.text.lines[row]
    first = None if is_remark(line) else parse_number(grid.raw_cells(line[:200])[0])
    return first is not None and bool(np.isfinite(first))


def _marker_names(grid: Grid, row: int) -> list[str]:
    """Return the names that stand in every third cell, or else simply one after the other."""
    line = grid.text.lines[row]
    cells = [unquoted(cell) for cell in line.split("\t")] if "\t" in line else grid.cells(row)
    cells = cells[2:]
    if any(cells[1::3] + cells[2::3]):
        return [cell for cell in cells if cell]
    names = [cell or f"marker_{i + 1}" for i, cell in enumerate(cells[::3])]
    return names[:-1] if len(cells) % 3 == 1 and not cells[-1] else names

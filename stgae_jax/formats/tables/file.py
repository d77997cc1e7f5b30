"""Reading a table, and writing it back."""

import re
from collections.abc import Iterator
from functools import cache, partial
from itertools import groupby
from pathlib import Path
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.files import MAX_POINTS, check_size
from stgae_jax.formats.naming import FRAME, squashed
from stgae_jax.formats.numbers import formatter, parse_number
from stgae_jax.formats.recording import Content
from stgae_jax.formats.tables.arrangement import Arrangement, Edit
from stgae_jax.formats.tables.columns import Sheet, find_points
from stgae_jax.formats.tables.grid import SPACES, Grid, as_grid
from stgae_jax.formats.tables.header import find_header
from stgae_jax.formats.tables.unnamed import invent_header
from stgae_jax.formats.text import is_remark, read_text

_VECTOR = re.compile(r"[(\[]\s*-?[\d.]+(e-?\d+)?[,; ]\s*-?\d")
_MOST_COLUMNS = 10 * MAX_POINTS


def read_table(path: Path, joints: int | None) -> Content:
    grid = as_grid(read_text(path))
    lines = grid.text.lines
    widest = len(grid.raw_cells(max(lines, key=len)))
    if widest > _MOST_COLUMNS:
        check_size(1, widest // 3)
    header = find_header(grid)
    rows = _candidate_rows(grid, header.body)
    width = len(header.names) or widest
    check_size(len(rows), width // 10)
    if not header.names and any(_VECTOR.search(lines[row]) for row in rows[:: len(rows) // 20 + 1]):
        raise InputError(
            "Its cells hold whole vectors, such as (1, 2, 3). Give each coordinate a column of its "
            "own, such as wrist_x."
        )
    values, wordy = grid.numbers(rows.tolist(), width + 1)
    if _has_row_numbers(header.names, values, wordy):
        # R numbers the rows, and gives that column no name.
        header = header._replace(names=["", *header.names])
        values, wordy = grid.numbers(rows.tolist(), width + 2)
    names = header.names or invent_header(
        values[:, :-1], wordy[:, :-1], joints, header.marker_names
    )
    if np.isfinite(values[:, -1]).any():
        raise InputError(
            f"Line {rows[np.isfinite(values[:, -1]).argmax()] + 1} has more cells than the header "
            f"has names ({width}). If numbers have decimal commas, save it with semicolons."
        )
    kept = _data_rows(values[:, :-1], wordy[:, :-1], names)
    rows, values, wordy = rows[kept], values[kept, :-1], wordy[kept, :-1]
    if not len(rows):
        raise InputError("It has a header, but no rows of numbers.")
    column = cache(partial(grid.column, rows.tolist()))
    sheet = Sheet(names, values, wordy, column, lambda row: f"line {rows[row] + 1}")
    content = Arrangement(sheet).content(partial(rewrite_rows, grid, rows))
    content.fps, content.unit = content.fps or header.fps, content.unit or header.unit
    if not header.names:
        content.kind, content.axes_named = f"{content.kind} without a header", False
    return content


def _has_row_numbers(names: list[str], values: np.ndarray, wordy: np.ndarray) -> bool:
    """Whether each row has one cell more than the header, and starts with its number."""
    longer = (np.isfinite(values[:, -1]) | wordy[:, -1]).all()
    numbered = len(values) > 1 and np.array_equal(values[:, 0], np.arange(len(values)) + 1)
    return bool(names and longer and numbered and not FRAME.fullmatch(squashed(names[0])))


def _candidate_rows(grid: Grid, body: range) -> np.ndarray:
    """Without remarks, and without the bare separators that spreadsheets leave below the data."""
    lines = grid.text.lines

    def holds_cells(line: str) -> bool:
        if line.startswith("#"):
            return parse_number(grid.raw_cells(line)[0]) is not None
        return not is_remark(line) or (grid.separator == "\t" and line.startswith("\t"))

    rows = [row for row in body if holds_cells(lines[row])]
    while rows and not lines[rows[-1]].strip(',;|"\t '):
        rows.pop()
    return np.array(rows, int)


def _data_rows(values: np.ndarray, wordy: np.ndarray, names: list[str]) -> np.ndarray:
    """Rows without a number are footers or repeated headers, or else frames with nothing seen."""
    kept = (~np.isnan(values)).any(1)
    columns = [column for point in find_points(names).points for column in point.columns]
    others = np.delete(values, columns, 1)
    if not kept.any():
        return kept
    if not np.isfinite(others).any():
        kept |= ~wordy[:, columns].any(1)
    # A spreadsheet's "Average" stands where the other rows have a number.
    counting = np.delete(np.arange(len(names)), columns)[np.isfinite(others[kept]).mean(0) > 0.5]
    for row in np.flatnonzero(kept)[::-1]:
        if not wordy[row, counting].any():
            break
        kept[row] = False
    return kept


def rewrite_rows(
    grid: Grid,
    rows: np.ndarray,
    file: BinaryIO,
    joints: np.ndarray,
    edits: Iterator[Edit],
    blank: str = "",
) -> None:
    """`rows` are the lines that the edits' rows stand for."""
    lines, ends = grid.text.lines, grid.text.ends
    spaced = grid.separator == SPACES
    spell = formatter(joints, blank or "nan" * spaced, "," if grid.decimal_comma else ".")

    def new_line(edit: Edit, copies: dict[int, int]) -> str:
        cells = grid.raw_cells(lines[rows[edit.row]])
        cells = [" nan" * spaced] * max(len(cells), max(copies, default=0) + 1)
        for column, row in copies.items():
            cells[column] = "".join(grid.raw_cells(lines[rows[row]])[column : column + 1])
        return grid.separator.join(cells)

    def pieces() -> Iterator[str]:
        done = 0
        for row, group in groupby(edits, lambda edit: rows[edit.row]):
            yield from (lines[i] + ends[i] for i in range(done, row))
            versions, done = [lines[row]], row + 1
            for edit in group:
                if edit.copies is not None:
                    versions.append(new_line(edit, edit.copies))
                versions[-1] = grid.edited(versions[-1], edit.columns, spell(edit.values))
            yield grid.text.newline.join(versions) + ends[row]
        yield from (lines[i] + ends[i] for i in range(done, len(lines)))

    grid.text.write(file, pieces())

"""Reading a table, and writing it back."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import groupby, islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.files import MAX_POINTS, check_size
from stgae_jax.formats.naming import FRAME, squashed
from stgae_jax.formats.numbers import decimals_for, formatter, parse_number, spelled_rows
from stgae_jax.formats.recording import Content, Hints
from stgae_jax.formats.tables.columns import Edit, Sheet, find_points
from stgae_jax.formats.tables.grid import SPACES, Grid, as_grid
from stgae_jax.formats.tables.header import find_header
from stgae_jax.formats.tables.sheet import read_sheet, with_second_hand_named
from stgae_jax.formats.text import is_remark, read_text

_MOST_COLUMNS = 10 * MAX_POINTS
_EDITS_AT_ONCE = 200


def read_table(path: Path, hints: Hints) -> Content:
    grid = as_grid(read_text(path))
    return read_grid(grid, hints, partial(rewrite_rows, grid))


def read_grid(
    grid: Grid,
    hints: Hints,
    write: Callable[[np.ndarray, BinaryIO, np.ndarray, Iterator[Edit]], None],
) -> Content:
    """`write` first gets the lines that the edits' rows stand for."""
    lines = grid.text.lines
    widest = len(grid.raw_cells(max(lines, key=len)))
    if widest > _MOST_COLUMNS:
        check_size(1, widest // 3)
    header = find_header(grid)
    rows, names = _candidate_rows(grid, header.body), header.names
    if not len(rows):
        raise InputError("It has a header, but no rows of numbers.")
    check_size(len(rows), max(len(names), widest) // 10)
    values, wordy = grid.numbers(rows.tolist(), max(len(names), widest) + 1)
    if _has_row_numbers(names, values[:, : len(names) + 1], wordy[:, : len(names) + 1]):
        # R numbers the rows, and gives that column no name.
        names = ["", *names]
    named = bool(find_points(names).points)
    used = np.flatnonzero(np.isfinite(values).any(0)).max(initial=0) + 1
    filled = np.flatnonzero(~np.isnan(values).all(0) | wordy.any(0)).max(initial=0) + 1
    # One empty cell at the end is a stray separator. More may be a joint that is never seen.
    width = max(len(names), used if named else filled if widest == filled + 1 else widest)
    column = cache(partial(grid.column, rows.tolist()))
    sheet = Sheet(
        names + [""] * (width - len(names)),
        values[:, :width],
        wordy[:, :width],
        column,
        lambda row: f"line {rows[row] + 1}",
    )
    if named and width > len(names) and hints.columns is None:
        sheet = with_second_hand_named(sheet, len(names))
    content = read_sheet(sheet, hints, partial(write, rows), header.marker_names)
    content.fps, content.unit = content.fps or header.fps, content.unit or header.unit
    content.kind += "" if names else " without a header"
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
    style = blank or "nan" * spaced, "," if grid.decimal_comma else "."
    spell, decimals = formatter(joints, *style), decimals_for(joints)

    def with_texts() -> Iterator[tuple[Edit, Any]]:
        while some := list(islice(edits, _EDITS_AT_ONCE)):
            values, texts = [edit.values for edit in some], list[Any]()
            if grid.has_vectors:
                texts = [
                    [x if isinstance(x, str) else spell([x])[0] for x in row] for row in values
                ]
            yield from zip(
                some, texts or spelled_rows(values, decimals, *style, grid.joiner), strict=True
            )

    def new_line(edit: Edit, copies: dict[int, int]) -> str:
        cells = grid.raw_cells(lines[rows[edit.row]])
        cells = [" nan" * spaced] * max(len(cells), max(copies, default=0) + 1)
        for column, row in copies.items():
            cells[column] = "".join(grid.raw_cells(lines[rows[row]])[column : column + 1])
        return grid.separator.join(cells)

    def pieces() -> Iterator[str]:
        done, numbers = 0, rows.tolist()
        for row, group in groupby(with_texts(), lambda pair: numbers[pair[0].row]):
            yield from (lines[i] + ends[i] for i in range(done, row))
            versions, done = [lines[row]], row + 1
            for edit, texts in group:
                if edit.copies is not None:
                    versions.append(new_line(edit, edit.copies))
                versions[-1] = grid.edited(versions[-1], edit.columns, texts)
            yield grid.text.newline.join(versions) + ends[row]
        yield from (lines[i] + ends[i] for i in range(done, len(lines)))

    grid.text.write(file, pieces())

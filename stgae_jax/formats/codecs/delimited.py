"""CSV and its kin. Written back, every cell but the changed ones keeps its bytes."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from operator import add
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.codecs.cells import with_cells_spread
from stgae_jax.formats.codecs.grid import SPACES, Grid, as_grid
from stgae_jax.formats.codecs.header import find_header
from stgae_jax.formats.columns import Edits, Label, Table
from stgae_jax.formats.files import check_numbers
from stgae_jax.formats.naming import FRAME, squashed
from stgae_jax.formats.numbers import parse_number, spelled_rows
from stgae_jax.formats.text import is_remark, read_text

UNNAMED: Label = ("",)
"""The label of a column that the header does not name, or that lies beyond its end."""


def read_delimited(path: Path) -> Table:
    """Read a text table, whatever parts its cells."""
    grid = as_grid(read_text(path))
    return table_in(grid, partial(rewrite_rows, grid), "")


def table_in(grid: Grid, write: Callable[..., None], kind: str) -> Table:
    """Find the table among a grid's lines. `write` first gets the line of each of its rows."""
    widest = len(grid.raw_cells(max(grid.text.lines, key=len)))
    check_numbers(1, widest)
    header = find_header(grid)
    rows, names = _candidate_rows(grid, header.body), header.names
    if not len(rows):
        raise InputError("It has a header, but no rows of numbers.")
    check_numbers(len(rows), max(len(names), widest))
    values, wordy = grid.numbers(rows.tolist(), max(len(names), widest) + 1)
    if _has_row_numbers(names, values[:, : len(names) + 1], wordy[:, : len(names) + 1]):
        # R numbers the rows, and gives that column no name.
        names = ["", *names]
    used = np.flatnonzero(np.isfinite(values).any(0)).max(initial=0) + 1
    filled = np.flatnonzero(~np.isnan(values).all(0) | wordy.any(0)).max(initial=0) + 1
    # One empty cell at the end is a stray separator. More may be a joint that is never seen.
    width = max(
        len(names), used if header.names_axes else filled if widest == filled + 1 else widest
    )
    table = Table(
        [(name,) for name in names] + [UNNAMED] * (width - len(names)),
        values[:, :width],
        wordy[:, :width],
        cache(partial(grid.column, rows.tolist())),
        lambda row: f"line {rows[row] + 1}",
        partial(write, rows),
        kind=kind,
        arrangement=() if names else ("no header",),
        typed=True,
        facts=header.facts | {"header width": len(names)} if width > len(names) else header.facts,
    )
    return with_cells_spread(table)


def _has_row_numbers(names: list[str], values: np.ndarray, wordy: np.ndarray) -> bool:
    """Tell whether each row has one cell more than the header, and starts with its number."""
    longer = (np.isfinite(values[:, -1]) | wordy[:, -1]).all()
    numbered = len(values) > 1 and np.array_equal(values[:, 0], np.arange(len(values)) + 1)
    return bool(names and longer and numbered and not FRAME.fullmatch(squashed(names[0])))


def _candidate_rows(grid: Grid, body: range) -> np.ndarray:
    """Return the body's lines, without remarks and the bare separators below the data."""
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
    edits: Iterable[Edits],
    decimals: int,
    blank: str = "",
) -> None:
    """Save a grid with edits to the table whose `rows` are these lines. `blank` spells a gap."""
    lines, ends = grid.text.lines, grid.text.ends
    style = decimals, blank or "nan" * (grid.separator == SPACES), ".,"[grid.decimal_comma]

    def pieces() -> Iterator[str]:
        done, numbers = 0, rows.tolist()
        for batch in edits:
            edited, versions = _edited_lines(grid, rows, batch, style), dict[int, list[str]]()
            anchors = batch.anchors.tolist()
            for row in sorted(edited):
                line = numbers[row if row < len(rows) else anchors[row - len(rows)]]
                versions.setdefault(line, [lines[line]] * (row >= len(rows))).append(edited[row])
            for line in sorted(versions):
                yield from map(add, lines[done:line], ends[done:line])
                yield grid.text.newline.join(versions[line]) + ends[line]
                done = line + 1
        yield from map(add, lines[done:], ends[done:])

    grid.text.write(file, pieces())


def _edited_lines(
    grid: Grid, rows: np.ndarray, edits: Edits, style: tuple[int, str, str]
) -> dict[int, str]:
    """Return the text of each row that one batch changes or adds."""
    lines, empty = grid.text.lines, " nan" * (grid.separator == SPACES)

    def cells_of(row: int) -> list[str]:
        return grid.raw_cells(lines[rows[row]])

    copied = {len(rows) + i: [empty] * len(cells_of(x)) for i, x in enumerate(edits.anchors)}
    for row, column, source_row, source_column in edits.copies.tolist():
        cells = copied[row] = copied.get(row) or cells_of(row)
        cells += [empty] * (column + 1 - len(cells))
        cells[column] = "".join(cells_of(source_row)[source_column : source_column + 1])
    edited = {row: grid.separator.join(cells) for row, cells in copied.items()}
    for row, places, texts in _spelled(edits, style, grid.joiner):
        line = edited[row] if row in edited else lines[rows[row]]
        edited[row] = grid.edited(line, places, texts)
    return edited


def _spelled(
    edits: Edits, style: tuple[int, str, str], joiner: str
) -> Iterator[tuple[int, range | list[int], str | list[str]]]:
    """Yield each edited row with its columns and their text, which is joined if all are numbers."""
    if not len(edits.rows):
        return
    rows, columns, values = edits[:3]
    if (np.diff(places := rows * (columns.max() + 1) + columns) < 0).any():
        order = np.argsort(places, kind="stable")
        rows, columns, values = rows[order], columns[order], values[order]
    starts = np.flatnonzero(np.diff(rows, prepend=-1)).tolist()
    stops = np.array([*starts[1:], len(rows)])
    spans = [*map(slice, starts, stops.tolist())]
    texts: list[Any]
    if values.dtype == object:
        numbers = [[math.nan if isinstance(x, str) else x] for x in values]
        cells = zip(values, spelled_rows(numbers, *style, joiner), strict=True)
        every = [value if isinstance(value, str) else number for value, number in cells]
        texts = [every[span] for span in spans]
    else:
        texts = spelled_rows([values[span] for span in spans], *style, joiner)
    ends = np.stack([rows[starts], columns[starts], columns[stops - 1] + 1], 1).tolist()
    for span, text, (row, first, stop) in zip(spans, texts, ends, strict=True):
        # Neighbouring cells can be replaced at once.
        together = stop - first == span.stop - span.start
        yield row, range(first, stop) if together else columns[span].tolist(), text

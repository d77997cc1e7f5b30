"""Cells that hold a vector or a printed landmark, such as (1, 2, 3) or Landmark(x=1, y=2, z=3)."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import BinaryIO, NamedTuple

import numpy as np

from stgae_jax.formats.columns import Edits, Label, Table, title
from stgae_jax.formats.files import check_numbers
from stgae_jax.formats.naming import unique_names

_NUMBER = r"(?<![\w.])(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan|NaN|None|null)(?![\w.])"
_WRAPPED = r"(?:np\.float\d+\()?"
_FIELD = re.compile(rf"""(?:(\w+)['"]*\s*[=:]\s*{_WRAPPED})?({_NUMBER})""")
VECTOR = re.compile(
    rf"""[(\[<]\s*{_WRAPPED}{_NUMBER}\)?(?:[,;\s]|/(?= ))\s*{_WRAPPED}{_NUMBER}|"""
    rf"""\b[xX]['"]*\s*[=:]\s*{_WRAPPED}{_NUMBER}\)?[,;\s]+['"]*[yY]['"]*\s*[=:]"""
)
# Unity follows the system's language: (0,11, -0,08, 0,52).
_DECIMAL_COMMAS = re.compile(r"\d,\d+(?:[,;/] |;)-?\d+,\d+(?:[,;/] |;|[)\]])")
_INNER_LIST = re.compile(r"[(\[][^()\[\]]*[)\]]")
_LEAST_SHARE = 0.05  # of a column's cells of text, which must be vectors


class _VectorColumn(NamedTuple):
    """A column of such cells, with the numbers that were found in them."""

    cells: list[str]  # with decimal points
    model: str  # a cell that has all the numbers
    decimal_comma: bool
    keys: list[str]  # each number's, or empty
    values: np.ndarray  # (R, numbers)
    odd: np.ndarray  # (R,) cells that are neither a vector nor a way to say that there is none


def with_cells_spread(table: Table) -> Table:
    """Give each number of such a cell a column of its own, after the others."""
    found = (_parsed(table, column) for column in np.flatnonzero(table.has_text()).tolist())
    spread = dict(filter(None, found))
    if not spread:
        return table
    width, own_text, own_write = len(table.labels), table.text, table.write
    names = unique_names(title(table.labels[x]) or f"point_{i}" for i, x in enumerate(spread))
    labels = [("",) if column in spread else x for column, x in enumerate(table.labels)]
    for name, vectors in zip(names, spread.values(), strict=True):
        labels += _labels(name, vectors.keys, vectors.model)
    sources = [(column, place) for column, x in spread.items() for place in range(len(x.keys))]
    values = np.hstack([table.values, *(x.values for x in spread.values())])
    odd = (np.repeat(x.odd[:, None], len(x.keys), 1) for x in spread.values())
    wordy = np.hstack([table.wordy, *odd])
    values[:, [*spread]], wordy[:, [*spread]] = np.nan, False

    def gathered(edits: Edits, decimals: int) -> Edits:
        inside: dict[tuple[int, int], dict[int, str]] = defaultdict(dict)
        cells: list[tuple[int, int, float | str]] = []
        for row, column, value in zip(*(x.tolist() for x in edits[:3]), strict=True):
            if column < width:
                cells.append((row, column, value))
            else:
                source, place = sources[column - width]
                inside[row, source][place] = f"{value:.{decimals}f}"
        cells += [(row, x, _edited(spread[x], row, new)) for (row, x), new in inside.items()]
        rows, columns, new = np.array(cells, object).reshape(-1, 3).T
        copied = (edits.copies[:, 1] < width) & ~np.isin(edits.copies[:, 1], [*spread])
        return Edits(
            rows.astype(int), columns.astype(int), new, edits.copies[copied], edits.anchors
        )

    def write(file: BinaryIO, edits: Iterable[Edits], decimals: int) -> None:
        own_write(file, (gathered(batch, decimals) for batch in edits), decimals)

    def text(column: int) -> list[str]:
        return own_text(column if column < width else sources[column - width][0])

    how = (*table.arrangement, "a vector in each cell")
    return replace(
        table, labels=labels, values=values, wordy=wordy, text=text, write=write, arrangement=how
    )


def _parsed(table: Table, column: int) -> tuple[int, _VectorColumn] | None:
    """Return a column with the numbers in its cells, or None if it holds no vectors."""
    cells, wordy = table.text(column), table.wordy[:, column]
    commas = not any("." in cell for cell in cells) and any(map(_DECIMAL_COMMAS.search, cells))
    if commas:
        cells = [re.sub(r"(?<=\d),(?=\d)", ".", cell) for cell in cells]
    found = [_FIELD.findall(cell) if VECTOR.search(cell) else [] for cell in cells]
    sizes = np.array([len(fields) for fields in found])
    if np.count_nonzero(sizes) < max(1, _LEAST_SHARE * wordy.sum()):
        return None
    check_numbers(len(cells), len(table.labels) + sizes.max())
    values = np.full((len(cells), sizes.max()), np.nan)
    for row, fields in enumerate(found):
        values[row, : len(fields)] = [np.nan if x[0] in "nN" else float(x) for _, x in fields]
    odd = wordy & (sizes == 0) & [bool(re.search(r"\d", cell)) for cell in cells]
    keys = [key for key, _ in found[sizes.argmax()]]
    return column, _VectorColumn(cells, cells[sizes.argmax()], commas, keys, values, odd)


def _labels(name: str, keys: list[str], model: str) -> list[Label]:
    """Label a cell's numbers by their keys, or by their places if they have none."""
    if not all(keys):
        sizes = [len(_FIELD.findall(inner)) for inner in _INNER_LIST.findall(model)]
        if len(sizes) > 1 and set(sizes) == {len(keys) / len(sizes)} != {1}:
            return [(name, *place) for place in np.ndindex(len(sizes), sizes[0])]
        return [(name, place) for place in range(len(keys))]
    several, counts, labels = len(set(keys)) < len(keys), Counter[str](), list[Label]()
    for key in keys:
        labels.append((name, counts[key], key) if several else (name, key))
        counts[key] += 1
    return labels


def _edited(column: _VectorColumn, row: int, numbers: dict[int, str]) -> str:
    """Return a cell with new numbers. One that lacks them takes the form of the column's model."""
    cell = column.cells[row] if row < len(column.cells) else ""
    fields = list(_FIELD.finditer(cell)) if VECTOR.search(cell) else []
    if len(fields) <= max(numbers):
        own = [field[2] for field in fields]
        cell, fields = column.model, list(_FIELD.finditer(column.model))
        numbers = dict(enumerate(own + ["nan"] * (len(fields) - len(own)))) | numbers
    for place in sorted(numbers, reverse=True):
        start, stop = fields[place].span(2)
        cell = cell[:start] + numbers[place] + cell[stop:]
    return cell.replace(".", ",") if column.decimal_comma else cell

"""Parquet tables, by pyarrow."""

import json
from collections.abc import Iterable
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError, import_extra
from stgae_jax.formats.codecs.cells import with_cells_spread
from stgae_jax.formats.columns import Edits, Label, Table, in_one_batch
from stgae_jax.formats.exports import table_columns
from stgae_jax.formats.files import check_numbers
from stgae_jax.formats.numbers import parse_column
from stgae_jax.formats.recording import Recording


def read_parquet(path: Path) -> Table:
    """Read a Parquet table. A cell that holds a list is spread over several columns."""
    arrow, parquet = _pyarrow()
    try:
        with parquet.ParquetFile(path) as source:
            check_numbers(source.metadata.num_rows, source.metadata.num_columns)
            table = source.read()
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"It cannot be read as Parquet: {str(error).rstrip('.')}.") from None
    if not table.num_rows or not table.num_columns:
        raise InputError("It has no rows.")

    @cache
    def text(place: int) -> list[str]:
        column = table.column(place)
        if arrow.types.is_nested(column.type):
            return ["" if x is None else json.dumps(x, default=str) for x in column.to_pylist()]
        try:
            return column.cast(arrow.string()).fill_null("").to_pylist()
        except arrow.ArrowException:
            return ["?"] * len(column)

    shape = table.num_rows, table.num_columns
    values, wordy = np.empty(shape), np.zeros(shape, bool)
    for place, column in enumerate(table.columns):
        if _holds_numbers(column):
            values[:, place] = column.cast(arrow.float64(), safe=False).to_numpy()
        else:
            values[:, place], wordy[:, place] = parse_column(text(place), False)
    labels: list[Label] = [
        ("" if x.startswith("__index_level_") else x,) for x in table.column_names
    ]
    write = partial(_rewrite, table)
    return with_cells_spread(
        Table(labels, values, wordy, text, lambda row: f"row {row + 1}", write, "Parquet")
    )


def export_parquet(file: BinaryIO, recording: Recording) -> None:
    """Write a recording as a new wide table."""
    arrow, parquet = _pyarrow()
    parquet.write_table(arrow.table(table_columns(recording)), file)


def _pyarrow() -> tuple[Any, Any]:
    parquet = import_extra("pyarrow.parquet", "formats", "A Parquet file")
    return import_extra("pyarrow", "formats", "A Parquet file"), parquet


def _holds_numbers(column: Any) -> bool:
    types = _pyarrow()[0].types
    return any(x(column.type) for x in (types.is_floating, types.is_integer, types.is_boolean))


def _rewrite(table: Any, file: BinaryIO, batches: Iterable[Edits], _: int) -> None:
    """Save an Arrow table with edits, in its own schema."""
    (arrow, parquet), count = _pyarrow(), table.num_rows
    edits, arrays = in_one_batch(batches, count), []
    order = np.argsort(np.append(np.arange(count), edits.anchors), kind="stable")
    for place, column in enumerate(table.columns):
        # A copied cell is taken from its source's column, which is put behind this one.
        picks, pieces = np.append(np.arange(count), np.full(len(edits.anchors), -1)), [column]
        copies = edits.copies[edits.copies[:, 1] == place]
        for source in np.unique(copies[:, 3]).tolist():
            rows, _, source_rows, _ = copies[copies[:, 3] == source].T
            picks[rows] = source_rows + count * len(pieces)
            pieces.append(table.column(source).cast(column.type))
        whole = arrow.chunked_array([x for piece in pieces for x in piece.chunks], column.type)
        column = whole.take(arrow.array(picks, mask=picks < 0))
        if (own := edits.columns == place).any():
            column = _edited(column, edits.rows[own], edits.values[own])
        arrays.append(column.take(order))
    result = arrow.table(arrays, names=table.column_names, metadata=table.schema.metadata)
    parquet.write_table(result, file)


def _edited(column: Any, rows: np.ndarray, new: np.ndarray) -> Any:
    """Return an Arrow column with new values in some rows."""
    arrow = _pyarrow()[0]
    if _holds_numbers(column):
        values = column.cast(arrow.float64(), safe=False).to_numpy().copy()
        nulls = column.is_null().to_numpy().copy()
        values[rows] = new
        nulls[rows] = np.isnan(values[rows])
        # Flags and states keep their type. Whole pixels do not, once they have fractions.
        fits = arrow.types.is_floating(column.type) or not (values[~nulls] % 1).any()
        kind = column.type if fits else arrow.float64()
        return arrow.array(values, mask=nulls).cast(kind, safe=False)
    cells, nested = column.to_pylist(), arrow.types.is_nested(column.type)
    for row, value in zip(rows.tolist(), new.tolist(), strict=True):
        cells[row] = json.loads(value.replace("nan", "NaN")) if nested else str(value)
    try:
        return arrow.array(cells, column.type)
    except arrow.ArrowException:  # They were whole numbers.
        return arrow.array(cells)

"""Parquet tables, by pyarrow."""

import json
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError, import_extra
from stgae_jax.formats.files import check_bytes
from stgae_jax.formats.numbers import parse_column
from stgae_jax.formats.recording import Content, Hints, Recording
from stgae_jax.formats.tables.columns import Edit, Sheet
from stgae_jax.formats.tables.export import table_columns
from stgae_jax.formats.tables.sheet import read_sheet


def read_parquet(path: Path, hints: Hints) -> Content:
    arrow, parquet = _pyarrow()
    try:
        with parquet.ParquetFile(path) as source:
            check_bytes(8 * source.metadata.num_rows * source.metadata.num_columns)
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
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    sheet = Sheet(names, values, wordy, text, lambda row: f"row {row + 1}")
    content = read_sheet(sheet, hints, partial(_rewrite, table))
    content.kind = f"Parquet, {content.kind}"
    return content


def export_parquet(file: BinaryIO, recording: Recording) -> None:
    arrow, parquet = _pyarrow()
    parquet.write_table(arrow.table(table_columns(recording)), file)


def _pyarrow() -> tuple[Any, Any]:
    parquet = import_extra("pyarrow.parquet", "formats", "A Parquet file")
    return import_extra("pyarrow", "formats", "A Parquet file"), parquet


def _holds_numbers(column: Any) -> bool:
    types = _pyarrow()[0].types
    return any(x(column.type) for x in (types.is_floating, types.is_integer, types.is_boolean))


def _rewrite(table: Any, file: BinaryIO, _: np.ndarray, edits: Iterator[Edit]) -> None:
    arrow, parquet = _pyarrow()
    anchors = list(range(table.num_rows))
    changes: dict[int, dict[int, float | str]] = defaultdict(dict)
    sources: dict[int, dict[int, int]] = defaultdict(dict)
    for row, columns, values, copies in edits:
        if copies is not None:
            anchors.append(row)
            row = len(anchors) - 1
            for column, source in copies.items():
                sources[column][row] = source
        for column, value in zip(columns, values, strict=True):
            changes[column][row] = value
    order, added, arrays = (
        np.argsort(anchors, kind="stable"),
        range(table.num_rows, len(anchors)),
        [],
    )
    for place, column in enumerate(table.columns):
        if added:
            rows = [*range(table.num_rows), *map(sources[place].get, added)]
            column = column.take(arrow.array(rows, arrow.int64()))
        arrays.append((_edited(column, changes[place]) if place in changes else column).take(order))
    result = arrow.table(arrays, names=table.column_names, metadata=table.schema.metadata)
    parquet.write_table(result, file)


def _edited(column: Any, changes: dict[int, Any]) -> Any:
    arrow, rows = _pyarrow()[0], list(changes)
    if _holds_numbers(column):
        values = column.cast(arrow.float64(), safe=False).to_numpy().copy()
        nulls = column.is_null().to_numpy().copy()
        values[rows] = list(changes.values())
        nulls[rows] = np.isnan(values[rows])
        kind = column.type if arrow.types.is_floating(column.type) else arrow.float64()
        return arrow.array(values, mask=nulls).cast(kind, safe=False)
    cells, nested = column.to_pylist(), arrow.types.is_nested(column.type)
    for row, value in changes.items():
        cells[row] = json.loads(value.replace("nan", "NaN")) if nested else str(value)
    try:
        return arrow.array(cells, column.type)
    except arrow.ArrowException:  # They were whole numbers.
        return arrow.array(cells)

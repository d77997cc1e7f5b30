"""JSON that is a table: flat records, as pandas saves them."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.formats.landmarks.document import as_number
from stgae_jax.formats.recording import Content, Hints
from stgae_jax.formats.tables.columns import Edit, Sheet, find_points
from stgae_jax.formats.tables.sheet import read_sheet

Records = list[dict[str, Any]]


def as_records(node: Any) -> tuple[Records, Callable[[Records], Any]] | None:
    """A table in any of pandas' orientations, and the way back to that orientation."""
    table: tuple[Any, Callable[[Records], Any]] = node, list
    if isinstance(node, dict) and all(
        isinstance(node.get(key), list) for key in ("columns", "data")
    ):
        rows = [row if isinstance(row, list) else [row] for row in node["data"]]
        table = (
            [dict(zip(map(str, node["columns"]), row, strict=False)) for row in rows],
            partial(_as_rows, node),
        )
    elif isinstance(node, dict) and node and all(isinstance(x, dict) for x in node.values()):
        index = list(next(iter(node.values())))
        if all(list(column) == index for column in node.values()):
            table = (
                [{name: x[row] for name, x in node.items()} for row in index],
                partial(_as_columns, index),
            )
    records = table[0]
    flat = isinstance(records, list) and all(
        isinstance(record, dict) and not any(isinstance(x, dict | list) for x in record.values())
        for record in records
    )
    return table if flat and find_points(_header(records)).points else None


def _as_rows(node: dict[str, Any], records: Records) -> dict[str, Any]:
    grown = "index" in node and len(records) != len(node["data"])
    index = {"index": list(range(len(records)))} if grown else {}
    return node | index | {"data": [list(record.values()) for record in records]}


def _as_columns(index: list[str], records: Records) -> dict[str, Any]:
    rows = index if len(index) == len(records) else range(len(records))
    return {
        name: {row: x[name] for row, x in zip(rows, records, strict=True)} for name in records[0]
    }


def read_records(
    records: list[dict[str, Any]], hints: Hints, save: Callable[[BinaryIO, list[Any]], None]
) -> Content:
    header = _header(records)
    numbers = [[as_number(record.get(key)) for key in header] for record in records]
    sheet = Sheet(
        header,
        np.array(numbers, float),
        np.equal(np.array(numbers, object), np.array(None)),
        lambda column: [str(record.get(header[column], "")) for record in records],
        lambda row: f"record {row + 1}",
    )

    def write(file: BinaryIO, joints: np.ndarray, edits: Iterator[Edit]) -> None:
        edited, added = list(records), defaultdict(list)
        for row, columns, values, copies in edits:
            cells = {
                header[c]: x if isinstance(x, str) or np.isfinite(x) else None
                for c, x in zip(columns, values, strict=True)
            }
            if copies is None:
                edited[row] = edited[row] | cells
            else:
                copied = {header[c]: records[source].get(header[c]) for c, source in copies.items()}
                added[row].append(dict.fromkeys(header) | copied | cells)
        save(file, [new for row, record in enumerate(edited) for new in (record, *added[row])])

    return read_sheet(sheet, hints, write)


def _header(records: list[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for record in records for key in record))

"""JSON that is a table: a list of flat objects, as pandas saves one."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.formats.content import Content
from stgae_jax.formats.landmarks.document import as_number
from stgae_jax.formats.tables.arrangement import Arrangement, Edit
from stgae_jax.formats.tables.columns import find_points
from stgae_jax.formats.tables.roles import Sheet


def are_records(node: Any) -> bool:
    return (
        isinstance(node, list)
        and all(isinstance(item, dict) for item in node)
        and not any(isinstance(x, dict | list) for item in node for x in item.values())
        and bool(find_points(_header(node)).points)
    )


def read_records(
    records: list[dict[str, Any]], save: Callable[[BinaryIO, list[Any]], None]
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
        for row, values, copies in edits:
            cells = {header[c]: x if np.isfinite(x) else None for c, x in values.items()}
            if copies is None:
                edited[row] = edited[row] | cells
            else:
                copied = {header[c]: records[source].get(header[c]) for c, source in copies.items()}
                added[row].append(dict.fromkeys(header) | copied | cells)
        save(file, [new for row, record in enumerate(edited) for new in (record, *added[row])])

    return Arrangement(sheet).content(write)


def _header(records: list[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for record in records for key in record))

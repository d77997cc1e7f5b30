"""What a codec hands to the detector: labelled columns, and a way to write changed cells back.

A codec knows one container, such as CSV or HDF5, and nothing of what the numbers mean. It gives a
`Table` if the container has rows. Otherwise it gives `Arrays`, in which the detector finds the axis
that runs over frames, and so makes a table of them too.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from types import EllipsisType
from typing import Any, BinaryIO, NamedTuple

import numpy as np

Label = tuple[str | int, ...]
"""Where a column is in its row: ("wrist_x",) in a CSV, or ("hands", 0, "landmarks", 8, "x")."""

Path = tuple[str | EllipsisType | None, ...]
"""Where an array is in its file: keys, with None for an axis and ... for numbered keys."""

FEWEST_NUMBERED = 5
"""Fewer keys that differ only in a number are more likely hands or people than an axis."""

_NO_ROWS, _NO_COPIES = np.zeros(0, int), np.zeros((0, 4), int)
_SAMPLED_ROWS = 4000


class Edits(NamedTuple):
    """Changed cells. Writers get them in batches, which follow each other down the table.

    A batch may add rows. They are numbered on from the table's last row.
    """

    rows: np.ndarray  # (n,)
    columns: np.ndarray  # (n,)
    values: np.ndarray  # (n,) numbers, or objects where some are text
    copies: np.ndarray = _NO_COPIES  # (m, 4): a row and a column, then those to copy there
    anchors: np.ndarray = _NO_ROWS  # for each new row, the one that it follows

    def moved(self, locate: Callable[[np.ndarray, np.ndarray], tuple[Any, Any]]) -> "Edits":
        """Return these edits for another table, in which `locate` finds each row and column."""
        copies = np.column_stack([*locate(*self.copies.T[:2]), *locate(*self.copies.T[2:])])
        return Edits(*locate(self.rows, self.columns), self.values, copies, self.anchors)


Write = Callable[[BinaryIO, Iterable[Edits], int], None]
"""Save a table with its edits. The last argument is how many decimals a new number needs."""


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of labelled columns, whichever container holds them."""

    labels: list[Label]
    values: np.ndarray  # (R, C), NaN where a cell is no number
    wordy: np.ndarray  # (R, C), true where a cell holds other text
    text: Callable[[int], list[str]]  # a column's cells
    place: Callable[[int], str]  # a row, for people: "line 7"
    write: Write
    kind: str = ""  # the container, for people
    arrangement: tuple[str, ...] = ()  # how its numbers were found to lie, for people
    facts: dict[str, Any] = field(default_factory=dict)  # what the file holds beside its rows
    notes: tuple[str, ...] = ()
    nested: bool = False  # its rows are trees, in which any branch may be absent
    adds_rows: bool = True
    typed: bool = False  # people may have typed footers and other rows that are no frames
    # Takes a column and a label that differs from its own in a position. Returns a new column.
    add_column: Callable[[int, Label], int] | None = None

    def has_text(self) -> np.ndarray:
        """Mark the columns in which any cell holds text."""
        return np.asarray(self.wordy.any(0))

    def sample(self, columns: Any) -> np.ndarray:
        """Return these columns of evenly spread rows, or of all rows if those show nothing."""
        some = self.values[:: len(self.values) // _SAMPLED_ROWS + 1][:, columns]
        return (some if np.isfinite(some).any() else self.values[:, columns]).astype(float)

    def of_rows(self, rows: np.ndarray) -> "Table":
        """Return the table of only these rows, which must be in order."""
        count, text, place, write = len(self.values), self.text, self.place, self.write

        def unfiltered(edits: Edits) -> Edits:
            sources = np.append(rows, count + np.arange(len(edits.anchors)))
            moved = edits.moved(lambda own, columns: (sources[own], columns))
            return moved._replace(anchors=rows[edits.anchors])

        return replace(
            self,
            values=self.values[rows],
            wordy=self.wordy[rows],
            text=cache(lambda column: np.array(text(column), object)[rows].tolist()),
            place=lambda row: place(rows[row]),
            write=lambda file, edits, decimals: write(file, map(unfiltered, edits), decimals),
        )


class Field(NamedTuple):
    """One array of a file. It is loaded on demand, so that its size can be checked first."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]  # numbers, text, or objects where it has both
    given: Callable[[], np.ndarray] | None = None  # where ragged lists really have an item
    dimensions: tuple[str, ...] = ()  # the axes' names, if the file states them


class FieldEdit(NamedTuple):
    """Changed cells of one array."""

    field: Field
    indices: np.ndarray  # (axes, n). In a tree, they may lie beyond the field's shape.
    values: np.ndarray  # (n,)
    sources: tuple[Field, np.ndarray] | None = None  # cells to copy, in place of `values`


NewItems = dict[tuple[Path, tuple[int, ...]], int]
"""For each new item of a tree's lists, by its path and indices: the position that it follows."""


class Arrays(NamedTuple):
    """Named arrays, or a tree whose lists are taken as their axes."""

    kind: str
    fields: list[Field]
    write: Callable[[BinaryIO, Iterable[FieldEdit], NewItems, int], None]
    keys: dict[Path, list[str]]  # the names of an axis's items, where they have any
    nested: bool = False
    frames_first: bool = False  # the container shows that the first axis runs over frames
    notes: tuple[str, ...] = ()


def title(label: Sequence[object]) -> str:
    """Spell a label or a path as one name."""
    return "_".join(str(step) for step in label if isinstance(step, str | int) and step != "")


def last_name(label: Sequence[object]) -> str:
    """Return the last step of a label or a path that is no index."""
    return next((step for step in reversed(label) if isinstance(step, str)), "")


def in_one_batch(batches: Iterable[Edits], rows: int) -> Edits:
    """Join batches of edits to a table of so many rows."""
    parts, added = [Edits(_NO_ROWS, _NO_ROWS, np.zeros(0))], 0
    for edits in batches:
        parts.append(edits.moved(lambda own, x, by=added: (own + by * (own >= rows), x)))  # type: ignore[misc]
        added += len(edits.anchors)
    return Edits(*map(np.concatenate, zip(*parts, strict=True)))


def plain_arrays(
    kind: str, fields: list[Field], save: Callable[[BinaryIO, dict[Path, np.ndarray]], None]
) -> Arrays:
    """Describe a container of rectangular arrays. `save` gets those that have changed.

    Many arrays of one shape whose names differ only in a number, such as frame_0, frame_1 and so
    on, count as one array with a further axis, as such keys do in JSON.
    """
    alike: dict[tuple, list[Field]] = defaultdict(list)
    for own in fields:
        steps = (re.sub(r"\d+", "#", x) if isinstance(x, str) else x for x in own.path)
        alike[*steps, own.shape, own.dtype].append(own)
    fields, keys, stacks = [], {}, {}
    for group in alike.values():
        forks = [
            i for i, x in enumerate(zip(*(x.path for x in group), strict=True)) if len({*x}) > 1
        ]
        if len(group) < FEWEST_NUMBERED or len(forks) > 1:
            fields += group
            continue
        (depth,), first = forks, group[0]
        group.sort(key=lambda own: [*map(int, re.findall(r"\d+", title(own.path)))])
        path = (*first.path[:depth], ..., *first.path[depth + 1 :])
        keys[path[: depth + 1]], stacks[path] = [str(x.path[depth]) for x in group], group
        fields.append(
            Field(path, (len(group), *first.shape), first.dtype, partial(_stacked, group))
        )

    def write(file: BinaryIO, edits: Iterable[FieldEdit], *_: object) -> None:
        changed: dict[Path, np.ndarray] = {}
        for own, indices, values, sources in edits:
            if own.path not in changed:
                changed[own.path] = own.load().copy()
            new = sources[0].load()[*sources[1]] if sources else values
            # Flags and states keep their type. Whole pixels do not, once they have fractions.
            if changed[own.path].dtype.kind != "f" and not sources and (new % 1 != 0).any():
                changed[own.path] = changed[own.path].astype(float)
            changed[own.path][*indices] = new
        for path in stacks.keys() & changed:
            changed |= zip((own.path for own in stacks[path]), changed.pop(path), strict=True)
        save(file, changed)

    return Arrays(kind, fields, write, keys)


def _stacked(fields: list[Field]) -> np.ndarray:
    return np.stack([own.load() for own in fields])

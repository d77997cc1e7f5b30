"""Arrays and JSON trees as a table: a row for each frame, and a column for each other index."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from stgae_jax.formats.columns import Arrays, Edits, Field, FieldEdit, Label, NewItems, Path, Table
from stgae_jax.formats.detection.time_axis import (
    WIDEST_POINT,
    as_numbers,
    main_field,
    row_axes,
    series_of,
)
from stgae_jax.formats.files import MAX_COLUMNS, MAX_POINTS, check_numbers
from stgae_jax.formats.naming import is_clock, words

_LARGEST_FACT = 100_000  # items
_MOST_SKIPPED = 3  # from one numbered key to the next, if the numbers count frames
# Lists of frames under these keys run side by side. Under other keys, they follow each other.
_TRACKS = {"left", "right", "wrist", "world", "hand", "hands", "pose", "face", "landmarks"}

_Key = tuple[Path, tuple[int, ...]]
"""A column: its field's path, and its indices along the axes that do not run over rows."""


class _Member(NamedTuple):
    """A field that has a value, or an array of them, for each row."""

    field: Field
    axes: tuple[int, ...]  # those that run over rows: any of clips, then that of frames


class _Block(NamedTuple):
    """Rows that come from the same fields. A file has several if its clips have keys."""

    members: dict[Path, _Member]  # by their paths, without the key that names the clip
    indices: np.ndarray  # (row axes, rows)


def as_table(arrays: Arrays) -> Table:
    """Find which axis runs over frames, and return the arrays that have it as a table."""
    arrays = arrays._replace(fields=[x._replace(load=cache(x.load)) for x in arrays.fields])
    main = main_field(arrays)
    axes = row_axes(main, arrays)
    blocks = [_block(arrays, *clip, axes) for clip in _clips(arrays, main, axes)]
    count = sum(block.indices.shape[1] for block in blocks)
    check_numbers(count, max(sum(map(_width, x.members.values())) for x in blocks))

    columns: dict[_Key, int] = {}
    pieces, start = [], 0
    for block in blocks:
        rows = slice(start, start := start + block.indices.shape[1])
        for path, member in block.members.items():
            indices, cells = _cells(member, block.indices)
            own = [columns.setdefault((path, index), len(columns)) for index in indices]
            pieces.append((rows, own, cells))
    members = {path: member for block in blocks for path, member in block.members.items()}
    labels = [_label(arrays, path, members[path], index) for path, index in columns]
    for label, numbers in _implied_columns(arrays, main, blocks, labels).items():
        pieces.append((slice(0, count), [len(labels)], numbers[:, None]))
        labels.append(label)
    values, wordy, texts = _filled(pieces, count, len(labels))

    def text(column: int) -> list[str]:
        if column in texts:
            return ["" if cell is None else str(cell) for cell in texts[column]]
        return ["" if math.isnan(x) else f"{x:.15g}" for x in values[:, column].tolist()]

    keys: list[_Key | None] = [*columns, *[None] * (len(labels) - len(columns))]
    writer = _Writer(arrays, blocks, keys, [*labels])
    is_transposed = len(axes) == 1 and axes[0] > 0
    return Table(
        labels,
        values,
        wordy,
        text,
        lambda row: f"{'record' if arrays.nested else 'row'} {row + 1}",
        writer.write,
        kind=arrays.kind,
        arrangement=(f"the frames along axis {axes[0]}",) * is_transposed,
        facts=_facts(arrays, {member.field.path for x in blocks for member in x.members.values()}),
        notes=arrays.notes,
        nested=arrays.nested,
        adds_rows=arrays.nested and not (is_transposed or arrays.frames_first),
        add_column=writer.add_column if arrays.nested else None,
    )


def _clips(
    arrays: Arrays, main: Field, axes: tuple[int, ...]
) -> list[tuple[Field, list[Field], int | None]]:
    """Return, for each clip that has a key of its own: its main field, its fields, and that step.

    Such clips are lists that hold the same as the main one, under other keys.
    """
    fields, last = arrays.fields, axes[-1]
    series = series_of(main, last)

    def form(field: Field) -> tuple:
        below = field.path[len(series_of(field, last)) :]
        return below, () if arrays.nested else field.shape[last + 1 :]

    alike = [x for x in fields if len(x.shape) == len(main.shape) and form(x) == form(main)]
    steps = zip(*(series_of(field, last) for field in alike), strict=False)
    fork = next((depth for depth, own in enumerate(steps) if len(set(own)) > 1), None)
    if fork is None:
        return [(main, fields, None)]
    width = sum(math.prod(x.shape[last + 1 :]) for x in fields if series_of(x, last) == series)
    named = any(_TRACKS.intersection(words(str(field.path[fork]))) for field in alike)
    equal = len({field.shape[: last + 1] for field in alike}) == 1
    if width <= WIDEST_POINT or (equal and (named or not arrays.nested)):
        return [(main, fields, None)]
    firsts = {field.path[: fork + 1]: field for field in reversed(alike)}
    return [
        (first, [x for x in fields if x.path[: fork + 1] == start], fork)
        for start, first in sorted(firsts.items(), key=lambda item: alike.index(item[1]))
    ]


def _block(
    arrays: Arrays, main: Field, fields: list[Field], fork: int | None, axes: tuple[int, ...]
) -> _Block:
    """Gather the fields that have as many rows as the main one."""
    lengths, members = [main.shape[axis] for axis in axes], {}
    for field in fields:
        # Beside a transposed array, a clock or a score may have the frames first or last.
        options = [axes, (0,), (len(field.shape) - 1,)] if axes[0] else [axes]
        for own in options if field.shape and field.dtype.kind in "fiubOUS" else ():
            member = _Member(field, own)
            if max(own) < len(field.shape) and [field.shape[axis] for axis in own] == lengths:
                # Pictures and the like may be stored beside the motion.
                widest = MAX_COLUMNS if arrays.nested or field.dtype.kind == "f" else MAX_POINTS
                if field is main or _width(member) <= widest:
                    members[tuple(x for i, x in enumerate(field.path) if i != fork)] = member
                break
    exists = np.ones(lengths, bool)
    if len(axes) > 1 and arrays.nested:
        check_numbers(exists.size, sum(map(_width, members.values())))
        # Clips differ in length, and each ends with its last frame that holds anything.
        given = [x.field.given().reshape(*lengths, -1).any(-1) for x in members.values()]  # type: ignore[misc]
        exists = np.logical_or.accumulate(np.any(given, 0)[..., ::-1], -1)[..., ::-1]
    return _Block(members, np.array(np.nonzero(exists)))


def _other_lengths(member: _Member) -> list[int]:
    """Return the shape of what a field holds for one row."""
    return [length for axis, length in enumerate(member.field.shape) if axis not in member.axes]


def _width(member: _Member) -> int:
    return math.prod(_other_lengths(member))


def _cells(member: _Member, rows: np.ndarray) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """Return a field's columns as their indices, and as (rows, columns) cells."""
    field, axes = member

    def by_row(array: np.ndarray) -> np.ndarray:
        array = np.moveaxis(array, axes, range(len(axes)))
        return (array[*rows] if len(axes) > 1 else array).reshape(rows.shape[1], _width(member))

    indices, cells = [*product(*map(range, _other_lengths(member)))], by_row(field.load())
    if field.given and not (exists := by_row(field.given()).any(0)).all():
        # Lists of several lengths leave columns that no frame has.
        return [indices[i] for i in np.flatnonzero(exists)], cells[:, exists]
    return indices, cells


def _label(arrays: Arrays, path: Path, member: _Member, index: tuple[int, ...]) -> Label:
    """Return the label of a field's column, with the keys that its indices stand for."""
    field, places, label = member.field, iter(index), list[str | int]()
    axes = iter(range(len(field.shape)))
    for step in path:
        if isinstance(step, str):
            label.append(step)
        elif (axis := next(axes)) not in member.axes:
            place, keys = next(places), arrays.keys.get(series_of(field, axis))
            key = keys[place] if keys and place < len(keys) else str(place)
            label.append(int(key) if key.isdecimal() else key)
    # A list of one number stands for that number.
    is_wrapped = path[-1] is None and field.shape[-1] == 1 and label[-1:] == [0]
    return tuple(label[:-1] if is_wrapped else label) or ("",)


def _implied_columns(
    arrays: Arrays, main: Field, blocks: list[_Block], labels: list[Label]
) -> dict[Label, np.ndarray]:
    """Return the clips' numbers, and the clock that the frames' keys give if no column does."""
    implied: dict[Label, np.ndarray] = {}
    starts = np.concatenate([np.diff(block.indices[-1], prepend=np.inf) <= 0 for block in blocks])
    if starts.sum() > 1:
        implied[("clip",)] = np.cumsum(starts).astype(float)
    axis = next(x.axes[-1] for block in blocks for x in block.members.values() if x.field is main)
    keys = arrays.keys.get(series_of(main, axis)) if len(blocks) == 1 else None
    if keys and not any(len(label) == 1 and is_clock(str(label[0])) for label in labels):
        digits = ["".join(x for x in key if x in "0123456789.").strip(".") for key in keys]
        numbers = as_numbers(np.array(digits, object))[0]
        counts = not (numbers % 1).any() and np.median(np.diff(numbers)) <= _MOST_SKIPPED
        implied[("frame" if counts else "time",)] = numbers[blocks[0].indices[-1]]
    return implied


def _filled(
    pieces: list[tuple[slice, list[int], np.ndarray]], rows: int, columns: int
) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """Return the table's numbers, which cells hold text, and the columns that have any."""
    widest = max((cells for *_, cells in pieces), key=lambda cells: cells.size)
    # Large time stamps need double precision, so single is kept only where all is in it.
    is_single = all(x.dtype == np.float32 or x.dtype.kind in "bUS" for *_, x in pieces)
    if len(pieces) == 1 and widest.dtype in (np.float32, np.float64):
        return widest, np.broadcast_to(False, widest.shape), {}
    values = np.full((rows, columns), np.nan, np.float32 if is_single else float)
    wordy = np.zeros(values.shape, bool)
    texts: dict[int, np.ndarray] = defaultdict(lambda: np.full(rows, None, object))
    for span, own, cells in pieces:
        if cells.dtype.kind in "OUS":
            cells = np.char.decode(cells, "latin-1") if cells.dtype.kind == "S" else cells
            values[span, own], wordy[span, own] = as_numbers(cells)
            for column, text in zip(own, cells.T, strict=True):
                texts[column][span] = text
        else:
            values[span, own] = cells
    return values, wordy, dict(texts)


def _facts(arrays: Arrays, in_table: set[Path]) -> dict[str, Any]:
    """Return the small fields by their last keys. Of two with one key, the outer one counts."""
    facts: dict[str, Any] = {}
    for field in sorted(arrays.fields, key=lambda field: -len(field.path)):
        keys = [step for step in field.path if isinstance(step, str)]
        if not keys:
            continue
        if field.path in in_table and field.given:
            # A first record may hold settings, and each frame may repeat the names.
            if field.dtype == object or field.given()[1:].sum() == 0:
                facts[keys[-1]] = field.load()[0]
        elif math.prod(field.shape) <= _LARGEST_FACT:
            facts[keys[-1]] = field.load()
    return facts


class _Writer:
    """Turns edits of the table into edits of the fields that it was made from."""

    def __init__(
        self, arrays: Arrays, blocks: list[_Block], keys: list[_Key | None], labels: list[Label]
    ) -> None:
        self._write, self._blocks, self._keys, self._labels = arrays.write, blocks, keys, labels
        self._indices = np.hstack([block.indices for block in blocks])
        self._block_of = np.repeat(range(len(blocks)), [x.indices.shape[1] for x in blocks])
        for block in blocks:
            for member in block.members.values():
                member.field.load.cache_clear()  # type: ignore[attr-defined]

    def add_column(self, column: int, label: Label) -> int:
        """Add a column like this one, for an item beyond the end of one of its lists."""
        if label not in self._labels:
            (path, index), old = self._keys[column], self._labels[column]  # type: ignore[misc]
            step = next(i for i, (a, b) in enumerate(zip(old, label, strict=True)) if a != b)
            axis = sum(isinstance(x, int) for x in old[:step])
            self._keys.append((path, (*index[:axis], int(label[step]), *index[axis + 1 :])))
            self._labels.append(label)
        return self._labels.index(label)

    def write(self, file: BinaryIO, batches: Iterable[Edits], decimals: int) -> None:
        """Save the arrays with the table's edits."""
        new: NewItems = {}
        edits = (edit for batch in batches for edit in self._field_edits(batch, new))
        self._write(file, edits, new, decimals)

    def _field_edits(self, edits: Edits, new: NewItems) -> Iterator[FieldEdit]:
        """Yield one batch as edits of fields, and enter its new rows in `new`."""
        added = self._indices[:, edits.anchors]
        # A new item has a place that no other has, until it is moved behind its anchor.
        added[-1] = len(self._block_of) + len(new) + np.arange(len(edits.anchors))
        rows = np.hstack([self._indices, added]) if added.size else self._indices
        blocks = np.append(self._block_of, self._block_of[edits.anchors])
        for anchor, index in zip(edits.anchors.tolist(), added.T.tolist(), strict=True):
            members = self._blocks[blocks[anchor]].members.values()
            for series, (field, _) in {series_of(x.field, x.axes[-1]): x for x in members}.items():
                new[series, tuple(index)] = int(self._indices[-1, anchor])
                if series == field.path:  # lists beside each other must stay equally long
                    yield FieldEdit(field, np.array([index]).T, np.full(1, np.nan))
        targets, sources = edits.copies.T[:2], edits.copies.T[2:]
        for field, indices, own in self._by_field(rows, blocks, *targets):
            for source, found, some in self._by_field(rows, blocks, *sources[:, own]):
                yield FieldEdit(field, indices[:, some], np.zeros(len(some)), (source, found))
        for field, indices, own in self._by_field(rows, blocks, edits.rows, edits.columns):
            yield FieldEdit(field, indices, edits.values[own])

    def _by_field(
        self, row_indices: np.ndarray, blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> Iterator[tuple[Field, np.ndarray, np.ndarray]]:
        """Yield each field that these cells lie in, their indices in it, and which they are."""
        paths = [*dict.fromkeys(key[0] for key in self._keys if key)]
        numbers = {path: number for number, path in enumerate(paths)}
        path_of = np.array([numbers[key[0]] if key else -1 for key in self._keys])
        groups = np.where(path_of[columns] < 0, -1, blocks[rows] * len(paths) + path_of[columns])
        order = np.argsort(groups, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            if not len(own) or groups[own[0]] < 0:
                continue
            block, path = divmod(int(groups[own[0]]), len(paths))
            if not (member := self._blocks[block].members.get(paths[path])):
                continue
            field, axes = member
            others = [axis for axis in range(len(field.shape)) if axis not in axes]
            lookup = np.zeros((len(self._keys), len(others)), int)
            for column in np.flatnonzero(path_of == path):
                lookup[column] = self._keys[column][1]  # type: ignore[index]
            indices = np.empty((len(field.shape), len(own)), int)
            indices[[*axes]], indices[others] = row_indices[:, rows[own]], lookup[columns[own]].T
            yield field, indices, own

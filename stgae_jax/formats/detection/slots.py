"""Hands and joints that are listed in any order, each with a label that says which it is.

A tracker puts a hand into the first free slot of its list, so one slot may hold now the left hand
and now the right. Here each label gets columns of its own, whichever slot its numbers are in.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import BinaryIO, NamedTuple

import numpy as np

from stgae_jax.formats.columns import Edits, Label, Table, last_name
from stgae_jax.formats.files import check_numbers
from stgae_jax.formats.naming import are_sides, distinct_labels, in_usual_spelling, squashed

_TRACK_KEYS = ("trackid", "personid")
# The first of these that tells a list's items apart is used.
_NAME_KEYS = ("handedness", "side", "hand", "label", "name", "joint", "jointname", "type")
_LABEL_KEYS = _TRACK_KEYS + _NAME_KEYS
_SIDE_COLUMN = re.compile("handedness|label|side|type", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*)(\d+)[\W_]*(.*)")
_NO_HANDS = re.compile("pose|face", re.IGNORECASE)
_MOST_HANDS = 4


class _Split(NamedTuple):
    """A column's label, parted at the index of its slot."""

    before: Label
    slot: int
    after: Label


class _Labelled(NamedTuple):
    """A list whose items have labels."""

    before: Label
    columns: dict[int, int]  # for each slot, the column of its label
    depth: int | None  # of the slot's index in a column's label, or None if it is within a name
    has_siblings: bool  # the labels hold for the lists beside this one too
    rank: int


def with_slots_named(table: Table) -> Table:
    """Give each labelled hand or joint its own columns, from the outermost list inwards."""
    tried: set[tuple[Label, int]] = set()
    while lists := [x for x in _labelled_lists(table) if (x.before, x.rank) not in tried]:
        first = min(lists, key=lambda x: (len(x.before), x.rank))
        tried.add((first.before, first.rank))
        table = _by_label(table, first) or table
    return table


def _split(label: Label, depth: int | None) -> _Split | None:
    """Part a label at the index at this depth, or else at the number in its name."""
    if depth is None:
        match = _NUMBERED.fullmatch(str(label[0])) if len(label) == 1 else None
        return _Split((match[1],), int(match[2]), (match[3],)) if match else None
    if depth < len(label) and isinstance(slot := label[depth], int):
        return _Split(label[:depth], slot, label[depth + 1 :])
    return None


def _labelled_lists(table: Table) -> list[_Labelled]:
    """Find the lists whose items have a side, a name or a track's number."""
    found: dict[tuple[Label, Label], _Labelled] = {}
    has_text = table.has_text()
    for column, label in enumerate(table.labels):
        key = squashed(last_name(label))
        if not (has_text[column] or key in _TRACK_KEYS):
            continue
        steps = [i for i, step in enumerate(label) if "handedness" in str(step).lower()]
        depth: int | None = len(label) - 2
        siblings, rank = False, _LABEL_KEYS.index(key) if key in _LABEL_KEYS else None
        if len(label) == 1:
            is_side = _SIDE_COLUMN.search(key) and are_sides(table.text(column))
            depth, siblings, rank = None, True, 0 if is_side else None
        elif steps and are_sides(table.text(column)):
            # MediaPipe lists the hands' sides beside the hands.
            siblings = not (steps[0] and isinstance(label[steps[0] - 1], int))
            depth, rank = steps[0] + (1 if siblings else -1), 0
        if rank is not None and (split := _split(label, depth)):
            entry = _Labelled(split.before, {}, depth, siblings, rank)
            found.setdefault((split.before, split.after), entry).columns[split.slot] = column
    return [*found.values()]


def _members(table: Table, labelled: _Labelled) -> dict[tuple[Label, Label], dict[int, int]]:
    """Return, for each thing that a slot holds, its column in each slot."""
    members: dict[tuple[Label, Label], dict[int, int]] = defaultdict(dict)
    slots: dict[Label, set[int]] = defaultdict(set)
    for column, label in enumerate(table.labels):
        if (split := _split(label, labelled.depth)) and split.before[:-1] == labelled.before[:-1]:
            members[split.before, split.after][split.slot] = column
            slots[split.before].add(split.slot)

    def belongs(before: Label) -> bool:
        is_sibling = labelled.has_siblings and not _NO_HANDS.search(last_name(before))
        return before == labelled.before or (is_sibling and slots[before] == set(labelled.columns))

    return {key: columns for key, columns in members.items() if belongs(key[0])}


def _names_in_slots(table: Table, labelled: _Labelled, slots: list[int]) -> np.ndarray:
    """Return (rows, slots) labels, which are empty where a slot has none."""
    names = np.full((len(table.values), len(slots)), "", object)
    for slot, column in labelled.columns.items():
        cells = table.text(column)
        if squashed(last_name(table.labels[column])) in _TRACK_KEYS:
            cells = [f"person {cell}" if cell.isdecimal() else "" for cell in cells]
        names[:, slots.index(slot)] = cells
    return np.array(in_usual_spelling(names.ravel().tolist()), object).reshape(names.shape)


def _sources(names: np.ndarray, occupied: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the labels, and the (rows, labels) slot that each has in each row, or -1."""
    names[(names == "") & occupied] = None
    rows = [*map(tuple, names.tolist())]
    distinct = {row: iter(distinct_labels(filter(None, row))) for row in dict.fromkeys(rows)}
    named = {row: [name and next(own) for name in row] for row, own in distinct.items()}
    labels = [*dict.fromkeys(name for row in named.values() for name in row if name)]
    slots = {}
    for row, own in named.items():
        # A hand without a label takes one that the frame does not use.
        free = (label for label in labels if label not in own)
        own = [next(free, "") if name is None else name for name in own]
        slots[row] = [own.index(label) if label in own else -1 for label in labels]
    return labels, np.array([slots[row] for row in rows], int)


def _by_label(table: Table, labelled: _Labelled) -> Table | None:
    """Return the table with a list's columns sorted by label, unless the labels tell nothing."""
    members = _members(table, labelled)
    slots = sorted({slot for columns in members.values() for slot in columns})
    grid = np.array([[columns.get(slot, -1) for columns in members.values()] for slot in slots])
    names = _names_in_slots(table, labelled, slots)
    kinds = set(names.flat) - {""}
    is_identity = labelled.rank <= _LABEL_KEYS.index("handedness") or are_sides(kinds)
    # A gesture's name, or a "type" that all items share, says nothing of which is which.
    are_few = len(kinds) <= len(slots) or len(slots) > _MOST_HANDS
    tells_apart = len(kinds) >= len(slots) / 2 and are_few
    if not kinds or not (is_identity or tells_apart) or (labelled.depth is None and len(slots) < 2):
        return None
    occupied = np.stack([np.isfinite(table.values[:, x[x >= 0]]).any(1) for x in grid], 1)
    labels, sources = _sources(names, occupied)
    return _regrouped(table, labelled, [*members], slots, grid, labels, sources)


def _regrouped(
    table: Table,
    labelled: _Labelled,
    members: list[tuple[Label, Label]],
    slots: list[int],
    grid: np.ndarray,
    labels: list[str],
    sources: np.ndarray,
) -> Table:
    """Put each label's members side by side, where the list was. `grid` has their old columns."""
    others = np.setdiff1d(range(len(table.labels)), grid)
    start, rows = int(np.searchsorted(others, grid[grid >= 0].min())), len(table.values)
    is_label = np.isin(grid, [*labelled.columns.values()]).any(0)
    shown = np.flatnonzero(~is_label)
    # For each new column: its old one, or else its label's and its member's number.
    old = np.insert(others, start, np.full(len(labels) * len(shown), -1))
    owner = np.insert(-np.ones_like(others), start, np.repeat(range(len(labels)), len(shown)))
    member = np.insert(-np.ones_like(others), start, np.tile(shown, len(labels)))
    check_numbers(rows, len(old))

    def gathered(cells: np.ndarray, absent: object) -> np.ndarray:
        result = np.full((rows, len(old)), absent, cells.dtype)
        result[:, old >= 0] = cells[:, others]
        for number, own in enumerate(sources.T):
            for slot in np.unique(own[own >= 0]):
                there, exists = np.flatnonzero(own == slot)[:, None], grid[slot, shown] >= 0
                columns = np.flatnonzero(owner == number)[exists]
                result[there, columns] = cells[there, grid[slot, shown][exists]]
        return result

    own_text, own_write = table.text, table.write
    own_labels, add_column = table.labels, table.add_column
    is_number = np.array(
        [last_name(after).lower() == "index" and len(after) < 3 for _, after in members]
    )
    to_copy = np.flatnonzero(is_label | is_number | table.has_text()[grid.max(0)]).tolist()

    def text(column: int) -> list[str]:
        if old[column] >= 0:
            return own_text(old[column])
        by_slot = [own_text(x) if x >= 0 else [""] * rows for x in grid[:, member[column]]]
        own = sources[:, owner[column]].tolist()
        return [by_slot[slot][row] if slot >= 0 else "" for row, slot in enumerate(own)]

    def column_in(slot: int, number: int) -> int:
        """Return a member's old column, which is added if no frame had so many slots."""
        if slot < len(slots) and grid[slot, number] >= 0:
            return int(grid[slot, number])
        model = int(grid[:, number].max())
        if not add_column or (depth := labelled.depth) is None:
            return -1
        index = slots[slot] if slot < len(slots) else slots[-1] + 1 + slot - len(slots)
        label = own_labels[model]
        return add_column(model, (*label[:depth], index, *label[depth + 1 :]))

    def in_slots(edits: Edits) -> Edits:
        taken = np.vstack([sources, np.full((len(edits.anchors), len(labels)), -1)])
        mine, copies = owner[edits.columns] >= 0, []
        pairs = np.stack([edits.rows[mine], owner[edits.columns[mine]]], 1)
        # A hand that is filled in takes a free slot, and its label from a frame that has it.
        for row, number in np.unique(pairs[taken[*pairs.T] < 0], axis=0).tolist():
            slot = taken[row, number] = min(set(range(len(labels))) - set(taken[row].tolist()))
            seen = np.flatnonzero(sources[:, number] >= 0)
            model = seen[len(seen) // 2]
            copies += [
                (row, column_in(slot, x), model, grid[taken[model, number], x]) for x in to_copy
            ]
        most = range(taken.max() + 1)
        lookup = np.array([[column_in(slot, x) for x in range(grid.shape[1])] for slot in most])

        def locate(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            slot = taken[rows, owner[columns]]
            moved = np.where(slot < 0, -1, lookup[slot, member[columns]])
            return rows, np.where(old[columns] < 0, moved, old[columns])

        moved = edits.moved(locate)
        all_copies = np.vstack([moved.copies, np.array(copies, int).reshape(-1, 4)])
        cells = (x[moved.columns >= 0] for x in moved[:3])
        return Edits(*cells, all_copies[(all_copies >= 0).all(1)], moved.anchors)  # type: ignore[call-arg]

    def write(file: BinaryIO, edits: Iterable[Edits], decimals: int) -> None:
        own_write(file, map(in_slots, edits), decimals)

    new_labels = [
        own_labels[column] if column >= 0 else (*members[x][0], labels[number], *members[x][1])
        for column, number, x in zip(old, owner, member, strict=True)
    ]
    values, wordy = gathered(table.values, np.nan), gathered(table.wordy, False)
    table = replace(table, labels=new_labels, values=values, wordy=wordy)
    return replace(table, text=cache(text), write=write, add_column=None)

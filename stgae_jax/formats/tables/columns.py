"""What a table's columns hold: points, and when a row is, whose it is and how sure.

An x is a coordinate if its name also occurs with a y in its place.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from stgae_jax.formats.missing import truth_value
from stgae_jax.formats.naming import (
    FRAME,
    RATE,
    ROTATION,
    holds_no_position,
    length_unit,
    names_time,
    sided,
    squashed,
    words,
)
from stgae_jax.formats.numbers import parse_timestamp
from stgae_jax.formats.parts.by_shape import medians

_BRACKETS = re.compile(r"\s*[(\[]([^)\]]*)[)\]]\s*$")
_POSITION = re.compile(r"[\W_]*(?:(?<![a-z])pos|Pos|POS|(?i:position))(?![a-z])")
_EDGES = "_ .:/-#"
_CLIP = re.compile(
    r"(clip|trial|take|sequence|seq|session|video|recording|episode)(id|idx|index|no|number|name)?"
)
_OWNER = re.compile(
    r"(hand|handedness|side|person|chirality|isleft|isright|body|track)(id|idx|index|no|number|label|type|side|name)?"
)
_KIND = re.compile(r"label|type|part|group|class|category|individuals?")
_JOINT = re.compile(
    r"(landmark|lm|joint|point|marker|keypoint|node|bodypart|bone)(id|idx|index|no|number|name|type)?"
)
_FINGER = re.compile(r"(finger|digit)(id|idx|index|name|type)?")
_MAYBE_JOINT = re.compile(r"name|label|id|idx|index")


class Point(NamedTuple):
    name: str
    columns: tuple[int, ...]  # x, y and, unless it is planar, z
    unit: str | None


class Points(NamedTuple):
    points: list[Point]
    notes: list[str]
    rotations: list[Point]  # with x, y, z and, for a quaternion, w


class _Vector(NamedTuple):
    before: str  # the name's text on either side of the axis
    after: str
    columns: dict[str, int]
    unit: str | None


def find_points(
    header: Sequence[str], values: np.ndarray | None = None, vouched: bool = False
) -> Points:
    """Unless they are `vouched` for, names such as "velocity" are no points, if `values` agree.

    A # before the axis vouches for that column.
    """
    vectors = _vectors(header)
    stems = {squashed(vector.before + vector.after) for vector in vectors}
    points, rotations, others = list[Point](), list[Point](), list[int]()
    doubted = [
        not (vouched or vector.before.endswith("#"))
        and (_is_rotation(vector, stems) or holds_no_position(_point_name(vector)))
        for vector in vectors
    ]
    if values is not None:
        doubted = _still_doubted(vectors, doubted, values)
    for vector, doubt in zip(vectors, doubted, strict=True):
        name, columns = _point_name(vector), vector.columns
        if doubt and _is_rotation(vector, stems):
            own = tuple(columns[axis] for axis in "xyzw" if axis in columns)
            rotations.append(Point(name, own, None))
        elif doubt or not {"x", "y"} <= set(columns):
            others += columns.values()
        else:
            points.append(
                Point(name, tuple(columns[a] for a in "xyz" if a in columns), vector.unit)
            )
    axes = max((len(point.columns) for point in points), default=3)
    others += [column for point in points if len(point.columns) < axes for column in point.columns]
    angles = [column for x in rotations if len(x.columns) < 4 for column in x.columns]
    notes = [
        f"{len(columns)} columns {what}, such as {header[min(columns)]!r}, and stay as they are."
        for what, columns in (
            ("hold rotations as angles", angles),
            ("are no whole position", others),
        )
        if columns
    ]
    return Points([point for point in points if len(point.columns) == axes], notes, rotations)


def _still_doubted(vectors: list[_Vector], doubted: list[bool], values: np.ndarray) -> list[bool]:
    """What travels with another point is a point too, even if it is called Box1 or Rotator."""
    spatial = [i for i, vector in enumerate(vectors) if set(vector.columns) == set("xyz")]
    if all(doubted[i] for i in spatial) or not any(doubted[i] for i in spatial) or len(values) < 10:
        return doubted
    columns = np.array([[vectors[i].columns[axis] for axis in "xyz"] for i in spatial])
    tracks = values[:: len(values) // 100 + 1][:, columns]
    tracks[~tracks.any(-1)] = np.nan
    known, result = tracks[:, [not doubted[i] for i in spatial]], list(doubted)

    def travel(x: np.ndarray) -> np.ndarray:
        return medians(np.linalg.norm(x - medians(x), axis=-1))

    reach = travel(known)
    for place, index in enumerate(spatial):
        if doubted[index]:
            result[index] = not (travel(known - tracks[:, place, None]) < 0.4 * reach).any()
    return result


def _vectors(header: Sequence[str]) -> list[_Vector]:
    """Columns whose names differ only in an axis. Where names repeat, the k-th go together."""
    split = [_without_unit(name) for name in header]
    places: dict[str, list[int]] = defaultdict(list)
    for column, (name, _) in enumerate(split):
        places[name.lower()].append(column)
    vectors = []
    for first, second in ("xy", "xz", "yz"):
        for column, (name, unit) in enumerate(split):
            for letter in reversed([m.start() for m in re.finditer(first, name, re.IGNORECASE)]):
                before, after = name[:letter], name[letter + 1 :]
                siblings = {axis: places[(before + axis + after).lower()] for axis in "xyzw"}
                if column in siblings[first] and siblings[second]:
                    siblings[first].remove(column)
                    columns = {
                        axis: found.pop(0)
                        for axis, found in siblings.items()
                        if found and axis != first
                    }
                    vectors.append(_Vector(before, after, columns | {first: column}, unit))
                    break
    return sorted(vectors, key=lambda vector: min(vector.columns.values()))


def _without_unit(name: str) -> tuple[str, str | None]:
    for pattern in (_BRACKETS, re.compile(r"(?i)(?<=[xyz])[_ ]([a-z]+)$")):
        if (match := pattern.search(name)) and (unit := length_unit(match[1])):
            return name[: match.start()], unit
    return name, None


def _point_name(vector: _Vector) -> str:
    before = re.sub(r"(?i)(^|[\W_])[tp]$", "", vector.before) if not vector.after else vector.before
    sides = _POSITION.sub("", before).rstrip(_EDGES), _POSITION.sub("", vector.after).strip(_EDGES)
    return "_".join(side for side in sides if side).lstrip("_. ")


def _is_rotation(vector: _Vector, stems: set[str]) -> bool:
    if "w" in vector.columns or any(map(ROTATION.match, words(vector.before + " " + vector.after))):
        return True
    # "rx" and "qx" are rotations only beside a position, since a marker may be called R.
    before, after = squashed(vector.before), squashed(vector.after)
    glued = vector.before[-1:].lower() in ("r", "q")
    return glued and any(before[:-1] + mark + after in stems for mark in ("", "t", "p"))


class Sheet(NamedTuple):
    """A table, whichever file holds it."""

    header: list[str]
    values: np.ndarray  # (R, C), NaN where a cell is no number
    wordy: np.ndarray  # (R, C): cells of other text
    text: Callable[[int], list[str]]  # a column's cells
    place: Callable[[int], str]  # a row, for people: "line 7"

    def of_rows(self, rows: list[int]) -> "Sheet":
        def text(column: int) -> list[str]:
            cells = self.text(column)
            return [cells[row] for row in rows]

        values, wordy = self.values[rows], self.wordy[rows]
        return Sheet(self.header, values, wordy, cache(text), lambda row: self.place(rows[row]))


class Roles(NamedTuple):
    frame: int | None
    time: int | None
    clip: int | None
    rate: int | None
    owners: list[int]
    joints: list[int]  # together they name a long table's joint


def names_a_role(name: str) -> bool:
    patterns = (FRAME, RATE, _CLIP, _OWNER, _KIND, _JOINT, _FINGER)
    return names_time(name)[0] or any(pattern.fullmatch(squashed(name)) for pattern in patterns)


def find_roles(sheet: Sheet, free: Sequence[int], points: int) -> Roles:
    """`points` is how many each row has."""
    names = {column: squashed(sheet.header[column]) for column in free}

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [column for column, name in names.items() if pattern.fullmatch(name)]

    def most_varied(columns: list[int]) -> int | None:
        """One that never changes is no clock."""
        counts = {column: len(np.unique(_as_stamps(sheet, column))) for column in columns}
        varied = [column for column in columns if counts[column] > 1 or len(sheet.values) == 1]
        return max(varied, key=lambda column: counts[column], default=None)

    joints = []
    # A row for each bone has both its ends, and may repeat the palm.
    if points <= 2 or (points <= 5 and named(_FINGER) and named(_JOINT)):
        # A long table's joints come round again; a column that numbers the rows does not.
        half = len(sheet.values) / 2
        repeating = [c for c in named(_MAYBE_JOINT) if 1 < len(set(sheet.text(c))) <= half]
        worded_first = sorted(named(_JOINT) or repeating, key=lambda c: not sheet.wordy[:, c].any())
        joints = named(_FINGER) + worded_first[:1]
    kinds = [c for c in named(_KIND) if c not in joints and (joints or are_sides(sheet.text(c)))]
    owners = named(_OWNER) + kinds
    if sides := [column for column in owners if are_sides(sheet.text(column))]:
        # A hand's place in the tracker's list changes when the other hand enters.
        owners = [c for c in owners if c == sides[0] or not (c in sides or "hand" in names[c])]
    frames = [c for c in named(FRAME) if np.isfinite(sheet.values[:, c]).any()]
    times = [c for c in free if names_time(sheet.header[c])[0]]
    return Roles(
        most_varied(frames),
        most_varied(times),
        next(iter(named(_CLIP)), None),
        next(iter(named(RATE)), None),
        owners,
        joints,
    )


def read_stamps(sheet: Sheet, column: int) -> tuple[np.ndarray, str | None]:
    stamps, unit = _as_stamps(sheet, column), names_time(sheet.header[column])[1]
    if sheet.wordy[:, column].mean() > 0.5:
        return stamps, "s"
    # ROS parts a stamp into whole seconds and the nanoseconds beyond them.
    if (
        unit == "ns"
        and column
        and names_time(sheet.header[column - 1])[1] == "s"
        and stamps.max() < 1e9
    ):
        return sheet.values[:, column - 1] + stamps / 1e9, "s"
    return stamps, unit


def read_confidence(sheet: Sheet, column: int) -> np.ndarray:
    values, wordy = sheet.values[:, column], sheet.wordy[:, column]
    if wordy.any():
        values = np.where(wordy, [truth_value(cell) for cell in sheet.text(column)], values)
    return values


def are_sides(cells: list[str]) -> bool:
    sides = {sided(cell).removesuffix("hand") for cell in set(cells)} - {""}
    return bool(sides) and sides <= {"left", "right"}


def _as_stamps(sheet: Sheet, column: int) -> np.ndarray:
    if sheet.wordy[:, column].mean() > 0.5:
        return np.array([parse_timestamp(cell) for cell in sheet.text(column)])
    return sheet.values[:, column]


class Edit(NamedTuple):
    """New values for a row's cells, or for a new row that follows it."""

    row: int
    columns: Sequence[int]
    values: Sequence[float | str] | np.ndarray
    # For a new row: the row that each of its other cells is copied from.
    copies: dict[int, int] | None = None


Undo = Callable[[Iterator[Edit], np.ndarray], Iterator[Edit]]
"""Edits of a sheet, and all the new joints -> edits of the sheet that it was made from."""

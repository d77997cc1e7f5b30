"""Which columns hold points. An x is a coordinate if its name also occurs with a y in its place."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from stgae_jax.formats.naming import ROTATION, holds_no_position, length_unit, squashed, words

_BRACKETS = re.compile(r"\s*[(\[]([^)\]]*)[)\]]\s*$")
_POSITION = re.compile(r"[\W_]*(?:(?<![a-z])pos|Pos|POS|(?i:position))(?![a-z])")
_EDGES = "_ .:/-"


class Point(NamedTuple):
    name: str
    columns: tuple[int, ...]  # x, y and, unless it is planar, z
    unit: str | None


class Points(NamedTuple):
    points: list[Point]
    notes: list[str]


class _Vector(NamedTuple):
    before: str  # the name's text on either side of the axis
    after: str
    columns: dict[str, int]
    unit: str | None


def find_points(header: Sequence[str]) -> Points:
    vectors = _vectors(header)
    stems = {squashed(vector.before + vector.after) for vector in vectors}
    points, rotations, others = list[Point](), list[int](), list[int]()
    for vector in vectors:
        name, columns = _point_name(vector), vector.columns
        if _is_rotation(vector, stems):
            rotations += columns.values()
        elif holds_no_position(name) or not {"x", "y"} <= set(columns):
            others += columns.values()
        else:
            points.append(
                Point(name, tuple(columns[a] for a in "xyz" if a in columns), vector.unit)
            )
    axes = max((len(point.columns) for point in points), default=3)
    others += [column for point in points if len(point.columns) < axes for column in point.columns]
    notes = [
        f"{len(columns)} columns {what}, such as {header[min(columns)]!r}, and stay as they are."
        for what, columns in (("hold rotations", rotations), ("are no whole position", others))
        if columns
    ]
    return Points([point for point in points if len(point.columns) == axes], notes)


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

"""The points inside one frame's JSON: finding them, and putting new values in their place."""

import copy
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, partial
from itertools import chain, repeat, zip_longest
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.files import check_nesting
from stgae_jax.formats.landmarks.document import as_number
from stgae_jax.formats.missing import FILLED_CONFIDENCE, confidence_scope, truth_value
from stgae_jax.formats.naming import (
    BODY_MODEL,
    POSE_PARAMETER,
    ROTATION,
    distinct_labels,
    holds_no_position,
    squashed,
    words,
)
from stgae_jax.formats.unnamed import Reading, in_fields

Path = tuple[str | int, ...]
"""Keys, places in lists, and the labels of lists' items."""

Lists = Mapping[int, Reading | None]
"""How a file's flat lists of each length are read, or None if they are no points."""

_NO_POINTS = re.compile(
    r"resolution|shape|connections?|edges|bones|links|parents|rect|roi|meta|colors"
)
_SHORTEST_FLAT = 15  # numbers: five points
_ONE_POINT = {2: "xy", 3: "xyz", 4: "xyzc", 7: "xyzqqqq"}
LABEL_KEYS = ("handedness", "side", "hand", "label", "name", "joint", "jointname", "type")
_TRACK_KEYS = ("idx", "track_id")  # AlphaPose's and MMPose's
_DEEPEST_SIDE = 4
_NO_NUMBERS = frozenset({dict, list, bool})
TRIPLES = ("~0", "~1", "~2")
"""The last step in the path of a rotation's triple."""


class Sample(NamedTuple):
    path: Path
    position: tuple[float, ...]  # two or three numbers
    confidences: dict[str, float]
    # Where setting these keys is all that moving the point takes: their holder, and the keys.
    slots: tuple[Any, Sequence[Any]] | None = None


def samples(
    node: Any,
    skipped: set[str],
    path: Path = (),
    sure: dict[str, float] | None = None,
    labels: list[str] | None = None,
    lists: Lists | None = None,
) -> Iterator[Sample]:
    """Every point under a node. The keys of rotations that are passed over go into `skipped`."""
    check_nesting(len(path))
    sure = sure or {}
    if isinstance(node, dict):
        for key, value in node.items():
            if not isinstance(value, dict | list) and _is_confidence(key):
                sure = sure | {key: _truth(value)}
        if columns := [node[key] for key in _axes(node)]:
            listed = all(isinstance(column, list) for column in columns)
            for index, numbers in enumerate(zip_longest(*columns) if listed else [columns]):
                place = (*path, index) if listed else path
                yield Sample(place, tuple(_coordinate(x, place) for x in numbers), sure)
            return
    elif is_flat(node) or _is_matrix(node):
        yield from _flat_samples(node, path, sure, lists)
        return
    if not labels and (plain := _plain_points(node, path, sure)):
        yield from plain
        return
    sides = listed_sides(node)[1]
    of_model = lists is not None and isinstance(node, dict) and any(map(_names_model, node))
    for step, child in children(node, labels):
        if of_model and POSE_PARAMETER.search(str(step)):
            skipped.add(str(step))
        elif isinstance(step, str) and (kind := other_kind(step)):
            if kind == "rotation" and lists is not None and (slots := _quaternion(child)):
                for mark, triple in zip(TRIPLES, slots, strict=False):
                    at = (*path, step, mark)
                    yield Sample(at, tuple(_coordinate(child[key], at) for key in triple), {})
            elif kind == "rotation":
                skipped.add(step)
        elif isinstance(child, dict | list) and not _repeats_position(node, child):
            scores = _scores_beside(node, child)
            for sample in samples(child, skipped, (*path, step), sure, sides, lists):
                last = sample.path[-1]
                if scores and isinstance(last, int) and last < len(scores):
                    sample = sample._replace(confidences=sure | {"score": _truth(scores[last])})
                yield sample


def _plain_points(node: Any, path: Path, sure: dict[str, float]) -> list[Sample]:
    """The usual hand, taken all at once: points of one form, which hold nothing but numbers."""
    named = isinstance(node, dict)
    if not (named or isinstance(node, list)) or (named and not _are_plain_names(tuple(node))):
        return []
    points = list(node.values()) if named else node
    kinds, keys = set(map(type, points)), tuple[Any, ...]()
    if kinds == {dict} and len(forms := set(map(tuple, points))) == 1:
        keys, scores = _fields_of(forms.pop())
        numbers = set(map(type, chain.from_iterable(map(dict.values, points))))
    elif kinds == {list} and set(map(len, points)) in ({2}, {3}):
        keys, scores = tuple(range(len(points[0]))), ()
        numbers = set(map(type, chain.from_iterable(points)))
    if not keys or not numbers <= {float, int}:
        return []
    if int in numbers and any(as_number(x[key]) is None for x in points for key in keys + scores):
        return []
    paths = [(*path, step) for step in (node if named else range(len(node)))]
    sures = [sure | {key: x[key] for key in scores} for x in points] if scores else repeat(sure)
    fields = zip(
        paths, map(itemgetter(*keys), points), sures, zip(points, repeat(keys)), strict=False
    )
    return list(map(_as_sample, fields))


_as_sample: Any = partial(tuple.__new__, Sample)  # several times as quick as `Sample`


@lru_cache(256)
def _are_plain_names(names: tuple[str, ...]) -> bool:
    return not any(other_kind(name) or _names_model(name) for name in names)


@lru_cache(256)
def _fields_of(keys: tuple[str, ...]) -> tuple[tuple[Any, ...], tuple[str, ...]]:
    """A point's axes, and its confidences."""
    return tuple(_axes(dict.fromkeys(keys))), tuple(filter(_is_confidence, keys))


def flat_lists(node: Any, path: Path = ()) -> Iterator[tuple[Path, list[Any]]]:
    """Those under a node that are long enough to need a `Reading`."""
    check_nesting(len(path))
    if is_flat(node) or _is_matrix(node):
        numbers = [holder[place] for holder, place in _slots(node)]
        if len(numbers) >= _SHORTEST_FLAT and not _openpose_fields(path):
            yield path, numbers
    elif not (isinstance(node, dict) and _axes(node)):
        for step, child in children(node):
            if isinstance(child, dict | list) and not (isinstance(step, str) and other_kind(step)):
                yield from flat_lists(child, (*path, step))


def _scores_beside(node: Any, points: Any) -> list[Any]:
    """MMPose lists the keypoints' scores apart from them."""
    for key, value in node.items() if isinstance(node, dict) else ():
        if _is_list_of_scores(key) and is_flat(value) and len(value) == len(points):
            return value
    return []


def _repeats_position(node: Any, child: Any) -> bool:
    """WebXR gives a pose both as a position and as a matrix."""
    if not (isinstance(node, dict) and "position" in node):
        return False
    return (len(child) == 16 and is_flat(child)) or _is_matrix(child)


def _quaternion(node: Any) -> list[list[Any]]:
    """The keys of its two triples, if it is one."""
    keys: list[Any] = list(range(len(node))) if is_flat(node) else []
    if isinstance(node, dict):
        keys = sorted(node, key=lambda key: "xyzw".find(key.lower()))
        keys = keys if "".join(keys).lower() == "xyzw" else []
    return [keys[:3], keys[3:] * 3] if len(keys) == 4 else []


def _is_matrix(node: Any) -> bool:
    """A 4 x 4 pose, by rows or by columns."""
    if not (isinstance(node, list) and len(node) == 4):
        return False
    square = all(is_flat(row) and len(row) == 4 for row in node)
    return square and [0, 0, 0, 1] in (node[3], [row[3] for row in node])


def _slots(node: list[Any]) -> list[tuple[list[Any], int]]:
    rows = node if node and isinstance(node[0], list) else [node]
    return [(row, place) for row in rows for place in range(len(row))]


def is_flat(node: Any) -> bool:
    """A list of numbers: one point, or many in a row."""
    return (
        isinstance(node, list)
        and _NO_NUMBERS.isdisjoint(map(type, node))
        and any(item is not None and as_number(item) is not None for item in node)
    )


def put(
    node: Any, example: Any, path: Path, position: list[float], lists: Lists, at: Path = ()
) -> Any:
    """The node with a point set. What it lacks is made after `example`, which has that point."""
    if len(path) == 1 and path[0] in TRIPLES and (keys := _quaternion(example)):
        node = node if type(node) is type(example) and node else copy.deepcopy(example)
        for key, value in zip(keys[TRIPLES.index(str(path[0]))], position, strict=True):
            node[key] = value
        return node
    listed = is_flat(example) or _is_matrix(example)
    holds_numbers = listed or (isinstance(example, dict) and bool(_axes(example)))
    if type(node) is not type(example) or not node:
        node = (
            _emptied(example, bool(_openpose_fields(at)))
            if holds_numbers or not path
            else type(example)()
        )
    if holds_numbers or not path:
        _set_position(
            node, example, path, position, _reading(example, at, lists) if listed else None
        )
        return node
    step, rest = path[0], path[1:]
    into = partial(put, position=position, lists=lists, at=(*at, step))
    model, present = dict(children(example))[step], dict(children(node))
    if isinstance(node, dict):
        if not node and any("keypoints" in key for key in example):
            # Readers of OpenPose and its kin expect every key of a person.
            node |= {key: _unseen(x) for key, x in example.items() if key != step}
        if not node:
            node |= {
                key: x
                for key, x in example.items()
                if key in _TRACK_KEYS or (squashed(key) in LABEL_KEYS and isinstance(x, str))
            }
        key, sides = listed_sides(example)
        if rest and rest[0] in sides and isinstance(model, list):
            model = model[sides.index(str(rest[0]))]
            place = _place_of_side(node, key, str(rest[0]), example[key][sides.index(str(rest[0]))])
            node[step] = into(node.get(step), [model] * (place + 1), (place, *rest[1:]))
        else:
            node[step] = into(node.get(step), model, rest)
    elif isinstance(step, int):
        node += [None] * (step + 1 - len(node))
        node[step] = into(node[step], model, rest)
    elif step in present:
        into(present[step], model, rest)
    else:
        node.append(into(None, model, rest))
    return node


def _place_of_side(node: dict[str, Any], key: str, side: str, entry: Any) -> int:
    """Where a hand is in the node's lists. One that it lacks is added to its list of sides."""
    sides = listed_sides(node)[1]
    if side not in sides:
        node[key] = [*(node.get(key) or []), copy.deepcopy(entry)]
    return [*sides, side].index(side)


def _unseen(value: Any) -> Any:
    return (
        [0] * len(value)
        if is_flat(value) and len(value) >= _SHORTEST_FLAT
        else copy.deepcopy(value)
    )


def _emptied(example: Any, scored: bool) -> Any:
    """A point, or numbers for many, with no value."""
    if _is_matrix(example):
        return copy.deepcopy(example)
    if isinstance(example, list):
        return [0 if scored else None] * len(example)
    measured = [key for key in example if key in _axes(example) or _is_confidence(key)]
    return copy.deepcopy(example) | dict.fromkeys(measured)


def _set_position(
    node: Any, example: Any, path: Path, position: list[float], reading: Reading | None
) -> None:
    slots: list[tuple[Any, Any]]
    if reading:
        node += [None] * (len(example) - len(node))
        every = _slots(node)
        point = path[0] if path and isinstance(path[0], int) else 0
        turned = path and path[-1] in TRIPLES
        columns = (
            reading.turns()[point, TRIPLES.index(str(path[-1]))] if turned else reading.axes[point]
        )
        slots = [every[column] for column in columns]
        if reading.confidence is not None and not turned and math.isfinite(sum(position)):
            holder, place = every[reading.confidence[point]]
            if holder[place] is None or (holder[place] == 0 and reading.fields == "xyc"):
                holder[place] = FILLED_CONFIDENCE
    elif path:
        for key in _axes(example):
            column = node.get(key) or []
            node[key] = column + [None] * (len(example[key]) - len(column))
        slots = [(node[key], path[0]) for key in _axes(example)]
    else:
        slots = [(node, key) for key in _axes(node) or _axes(example)]
    for (holder, place), value in zip(slots, position, strict=False):
        number = value if math.isfinite(value) else None
        old = holder.get(place) if isinstance(holder, dict) else holder[place]
        holder[place] = str(number) if isinstance(old, str) and number is not None else number


def _flat_samples(
    node: list[Any], path: Path, sure: dict[str, float], lists: Lists | None
) -> Iterator[Sample]:
    if not (reading := _reading(node, path, lists)):
        return
    plain = set(map(type, node)) == {float}
    numbers = node if plain else [_coordinate(x[place], path) for x, place in _slots(node)]
    plain = plain or set(map(type, node)) <= {float, int}
    scores = [] if reading.confidence is None else reading.confidence.tolist()
    name = "confidence" if _openpose_fields(path) else "visibility"
    turns = (
        reading.turns().tolist() if lists is not None and set(reading.fields) & set("qr") else []
    )
    for index, columns in enumerate(reading.axes.tolist()):
        own = {name: numbers[scores[index]]} if scores else {}
        slots = (node, columns) if plain and all(own.values()) else None
        place = path if len(reading.axes) == 1 else (*path, index)
        yield Sample(place, itemgetter(*columns)(numbers), sure | own, slots)
        for mark, triple in zip(TRIPLES, turns[index] if turns else (), strict=False):
            yield Sample((*place, mark), tuple(numbers[column] for column in triple), {})


def _reading(node: list[Any], path: Path, lists: Lists | None) -> Reading | None:
    """Without `lists` it only serves to count points."""
    count = 16 if isinstance(node[0], list) else len(node)
    if count < _SHORTEST_FLAT:
        return _in_fields(count, _ONE_POINT.get(count, ""))
    if (fields := _openpose_fields(path)) or lists is None:
        return _in_fields(
            count,
            fields or ("xyz" + "-" * 13 if count == 16 else "xyz" if count % 3 == 0 else "xy"),
        )
    return lists.get(count)


@lru_cache(256)
def _in_fields(count: int, fields: str) -> Reading | None:
    return in_fields(np.arange(count - count % len(fields)), fields) if fields else None


def _openpose_fields(path: Path) -> str:
    key = str(path[-1]) if path else ""
    return "xyc" if key.endswith("keypoints_2d") else "xyzc" if key.endswith("keypoints_3d") else ""


def _axes(node: dict[str, Any]) -> list[str]:
    keys = {key.lower(): key for key in node if len(key) == 1}
    if "x" not in keys or "y" not in keys or "w" in keys or "width" in node:
        return []
    return [keys[axis] for axis in "xyz" if axis in keys]


def _coordinate(value: Any, path: Path) -> float:
    number = as_number(value)
    if number is None:
        place = "/".join(map(str, path)) or "a point"
        raise InputError(
            f"At {place}, {str(value)[:40]!r} is no number. Correct it, or make it null to have "
            "it filled."
        )
    return number


def _truth(value: Any) -> float:
    number = float(value) if isinstance(value, bool) else as_number(value)
    return truth_value(str(value)) if number is None else number


@lru_cache(4096)
def _is_confidence(key: str) -> bool:
    return confidence_scope(key) == ""


@lru_cache(4096)
def _names_model(key: str) -> bool:
    return bool(BODY_MODEL.fullmatch(key))


@lru_cache(4096)
def _is_list_of_scores(key: str) -> bool:
    return confidence_scope(key) in ("", "s", "keypoints", "keypointss")


@lru_cache(4096)
def other_kind(key: str) -> str | None:
    """What a key holds, if it cannot be positions."""
    if any(map(ROTATION.match, words(key))):
        return "rotation"
    other = holds_no_position(key) or any(map(_NO_POINTS.fullmatch, words(key)))
    return "other" if other or _is_list_of_scores(key) else None


def children(node: Any, labels: list[str] | None = None) -> list[tuple[str | int, Any]]:
    """A list's items go by the given labels or by their own, if all have one."""
    if isinstance(node, dict):
        return list(node.items())
    if not isinstance(node, list):
        return []
    if not labels or len(labels) != len(node):
        labels = [label_of(item) for item in node]
    if node and all(labels) and len(set(labels)) >= len(labels) / 2:
        return list(zip(distinct_labels(labels), node, strict=True))
    return list(enumerate(node))


def label_of(item: Any) -> str:
    if not isinstance(item, dict):
        return ""
    for key in _TRACK_KEYS if "keypoints" in item else ():
        number = as_number(item[key][0] if is_flat(item.get(key)) else item.get(key))
        if number is not None and 0 <= number < 1e9:
            return f"person {number:.0f}"
    texts = {squashed(key): value for key, value in item.items() if isinstance(value, str)}
    return next((texts[key] for key in LABEL_KEYS if key in texts), "")


def listed_sides(node: Any) -> tuple[str, list[str]]:
    """MediaPipe names its hands in a list beside theirs: that list's key, and the sides."""
    for key, value in node.items() if isinstance(node, dict) else ():
        if isinstance(value, list) and "handedness" in key.lower():
            sides = [_side_in(entry, _DEEPEST_SIDE) for entry in value]
            if all(sides):
                return key, distinct_labels(sides)
    return "", []


def _side_in(node: Any, depth: int) -> str:
    if isinstance(node, str):
        return node if node.lower() in ("left", "right") else ""
    items = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return next(filter(None, (_side_in(item, depth - 1) for item in items if depth)), "")

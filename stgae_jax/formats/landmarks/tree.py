"""The points inside one frame's JSON: finding them, and putting new values in their place."""

import copy
import math
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import zip_longest
from typing import Any, NamedTuple

from stgae_jax.errors import InputError
from stgae_jax.formats.files import check_nesting
from stgae_jax.formats.landmarks.document import as_number
from stgae_jax.formats.missing import confidence_scope, truth_value
from stgae_jax.formats.naming import ROTATION, distinct_labels, holds_no_position, squashed, words

Path = tuple[str | int, ...]
"""Keys, places in lists, and the labels of lists' items."""

_NO_POINTS = re.compile(r"resolution|shape|connections?|edges|bones|parents|rect|roi")
_SHORTEST_FLAT = 15  # numbers: five points
LABEL_KEYS = ("handedness", "side", "hand", "label", "name", "joint", "jointname", "type")
_DEEPEST_SIDE = 4


class Sample(NamedTuple):
    path: Path
    position: tuple[float, ...]  # two or three numbers
    confidences: dict[str, float]


def samples(
    node: Any,
    skipped: set[str],
    path: Path = (),
    sure: dict[str, float] | None = None,
    labels: list[str] | None = None,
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
    elif is_flat(node):
        yield from _flat_samples(node, path, sure)
        return
    sides = listed_sides(node)[1]
    for step, child in children(node, labels):
        if isinstance(step, str) and (kind := other_kind(step)):
            skipped.update([step] if kind == "rotation" else [])
        elif isinstance(child, dict | list):
            yield from samples(child, skipped, (*path, step), sure, sides)


def is_flat(node: Any) -> bool:
    """A list of numbers: one point, or many in a row."""
    return (
        isinstance(node, list)
        and not any(isinstance(item, dict | list | bool) for item in node)
        and any(item is not None and as_number(item) is not None for item in node)
    )


def put(node: Any, example: Any, path: Path, position: list[float]) -> Any:
    """The node with a point set. What it lacks is made after `example`, which has that point."""
    holds_numbers = is_flat(example) or (isinstance(example, dict) and bool(_axes(example)))
    if type(node) is not type(example) or not node:
        node = _emptied(example) if holds_numbers or not path else type(example)()
    if holds_numbers or not path:
        _set_position(node, example, path, position)
        return node
    step, rest = path[0], path[1:]
    model, present = dict(children(example))[step], dict(children(node))
    if isinstance(node, dict):
        if not node:
            node |= {
                k: x for k, x in example.items() if squashed(k) in LABEL_KEYS and isinstance(x, str)
            }
        key, sides = listed_sides(example)
        if rest and rest[0] in sides and isinstance(model, list):
            model = model[sides.index(str(rest[0]))]
            place = _place_of_side(node, key, str(rest[0]), example[key][sides.index(str(rest[0]))])
            node[step] = put(node.get(step), [model] * (place + 1), (place, *rest[1:]), position)
        else:
            node[step] = put(node.get(step), model, rest, position)
    elif isinstance(step, int):
        node += [None] * (step + 1 - len(node))
        node[step] = put(node[step], model, rest, position)
    elif step in present:
        put(present[step], model, rest, position)
    else:
        node.append(put(None, model, rest, position))
    return node


def _place_of_side(node: dict[str, Any], key: str, side: str, entry: Any) -> int:
    """Where a hand is in the node's lists. One that it lacks is added to its list of sides."""
    sides = listed_sides(node)[1]
    if side not in sides:
        node[key] = [*(node.get(key) or []), copy.deepcopy(entry)]
    return [*sides, side].index(side)


def _emptied(example: Any) -> Any:
    """A point, or numbers for many, with no value."""
    if isinstance(example, list):
        return [None] * len(example)
    measured = [key for key in example if key in _axes(example) or _is_confidence(key)]
    return copy.deepcopy(example) | dict.fromkeys(measured)


def _set_position(node: Any, example: Any, path: Path, position: list[float]) -> None:
    slots: list[tuple[Any, Any]]
    if isinstance(node, list):
        node += [None] * (len(example) - len(node))
        start = int(path[0]) * _flat_stride(example) if path else 0
        slots = [(node, place) for place in range(start, len(node))[:3]]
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


def _flat_samples(node: list[Any], path: Path, sure: dict[str, float]) -> Iterator[Sample]:
    stride = _flat_stride(node)
    if not stride:
        return
    numbers = [_coordinate(item, path) for item in node]
    # OpenPose ends each point with its confidence.
    openpose = any("keypoints_" in str(step) for step in path)
    size = 2 if any("keypoints_2d" in str(step) for step in path) else min(stride, 3)
    for index, start in enumerate(range(0, len(node), stride)):
        extra = numbers[start + size : start + stride]
        own = {"confidence" if openpose else "visibility": extra[0]} if len(extra) == 1 else {}
        place = path if len(node) == stride else (*path, index)
        yield Sample(place, tuple(numbers[start : start + size]), sure | own)


def _flat_stride(node: list[Any]) -> int:
    """How many numbers each point has, or 0 if these are no points."""
    count = len(node)
    if count in (2, 3, 4, 7):
        return count
    if count < _SHORTEST_FLAT:
        return 0
    # OpenPose's hands, bodies and faces have 21, 25 and 70 points.
    return 4 if count in (84, 100, 280) else 2 if count == 42 else 3 * (count % 3 == 0)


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
def other_kind(key: str) -> str | None:
    """What a key holds, if it cannot be positions."""
    if any(map(ROTATION.match, words(key))):
        return "rotation"
    other = holds_no_position(key) or any(map(_NO_POINTS.fullmatch, words(key)))
    return "other" if other or confidence_scope(key) == "" else None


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

"""A JSON tree as arrays: the values at one path are an array, with an axis for each list above.

In `{"frames": [{"hands": [{"x": 1}, {"x": 2}]}, {"hands": []}]}`, the path frames, hands, x is an
array of the shape (2, 2), whose second row is absent. An object whose keys differ only in their
numbers, such as frame_0, frame_1 and so on, is an axis too.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, compress
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from stgae_jax.formats.columns import FEWEST_NUMBERED, Arrays, Field, FieldEdit, NewItems, Path
from stgae_jax.formats.files import check_nesting

_LONG_LIST = 15  # numbers: loggers fill such a list with zeros where they have no values
_MOST_HANDS = 4  # a list of no more objects or lists than this may have any length
_DIGITS = re.compile(r"\d+(?:\.\d+)?")


class _Nodes(NamedTuple):
    """All nodes at one path."""

    path: Path
    shape: tuple[int, ...]
    nodes: list[Any]
    indices: np.ndarray  # (axes, nodes)
    holders: list[Any]  # the object or the list that each is in

    def where(self, kept: list[bool]) -> "_Nodes":
        """Return only the nodes that are marked as kept."""
        if all(kept):
            return self
        nodes, holders = (list(compress(x, kept)) for x in (self.nodes, self.holders))
        return self._replace(nodes=nodes, indices=self.indices[:, kept], holders=holders)


class _Tree:
    """A tree that has been walked, level by level, and can then be edited."""

    def __init__(self, root: Any) -> None:
        self.top = [root]
        self.leaves: dict[Path, _Nodes] = {}
        self.keys: dict[Path, list[str]] = {}
        self._examples: dict[Path, Any] = {}  # for each path of an axis or a key, what holds it
        self._added: dict[tuple[Path, tuple[int, ...]], tuple[Any, dict[int, Any]]] = {}
        self._walk(_Nodes((), (), [root], np.zeros((0, 1), np.int32), [self.top]))

    def _walk(self, level: _Nodes) -> None:
        """Record the values at this level, and walk the levels below it."""
        check_nesting(len(level.path))
        kinds = set(map(type, level.nodes))
        for kind, children in ((dict, self._members), (list, self._items)):
            own = level if kinds == {kind} else level.where([type(x) is kind for x in level.nodes])
            for child in children(own) if any(own.nodes) else ():
                self._examples[child.path] = max(child.holders[:1000], key=len)
                self._walk(child)
        containers = kinds & {dict, list}
        if not containers or kinds - containers - {type(None)}:
            leaves = [type(x) not in containers for x in level.nodes] if containers else [True]
            self.leaves[level.path] = level.where(leaves)

    def _items(self, level: _Nodes) -> Iterator[_Nodes]:
        """Yield the level below some lists."""
        lengths = np.fromiter(map(len, level.nodes), int, len(level.nodes))
        places = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        yield _below(level, None, lengths, places, [*chain.from_iterable(level.nodes)])

    def _members(self, level: _Nodes) -> Iterator[_Nodes]:
        """Yield the levels below some objects: one for each key, or one for all numbered keys."""
        keys = list(dict.fromkeys(chain.from_iterable(level.nodes)))
        patterns = {_DIGITS.sub("#", key.removeprefix("-")) for key in keys}
        if len(keys) >= FEWEST_NUMBERED and len(patterns) == 1:
            keys.sort(key=lambda key: [*map(float, _DIGITS.findall(key))])
            ranks, self.keys[*level.path, ...] = {key: i for i, key in enumerate(keys)}, keys
            lengths = np.array([len(node) for node in level.nodes])
            places = np.array([ranks[key] for node in level.nodes for key in node])
            yield _below(level, ..., lengths, places, [x for n in level.nodes for x in n.values()])
            return
        all_have_all = sum(map(len, level.nodes)) == len(keys) * len(level.nodes)
        for key in keys:
            own = level if all_have_all else level.where([key in node for node in level.nodes])
            members = [node[key] for node in own.nodes]
            yield _Nodes((*level.path, key), level.shape, members, own.indices, own.nodes)

    def set(self, path: Path, indices: np.ndarray, values: list[Any], new: NewItems) -> None:
        """Put values at these (axes, n) indices of a path, and make what is absent on the way."""
        leaves = self.leaves[path]
        inside = (leaves.shape > indices.T).all(1)
        places = np.full(leaves.shape, -1, np.int32)
        places[*leaves.indices] = np.arange(len(leaves.nodes))
        found = np.where(inside, places[*(indices * inside)], -1).tolist()
        keys = self._steps(path, indices[-1].tolist())
        for number, (place, key, value) in enumerate(zip(found, keys, values, strict=True)):
            if place >= 0:
                holder = leaves.holders[place]
                value = str(value) if type(holder[key]) is str and value is not None else value
            else:
                holder, key = self._made(path, indices[:, number].tolist(), new)
            holder[key] = value

    def get(self, path: Path, indices: list[int]) -> Any:
        """Return the value at these indices of a path, or None if there is none."""
        node, places = self.top[0], iter(indices)
        try:
            for depth, step in enumerate(path, 1):
                node = node[
                    self._steps(path[:depth], [0 if isinstance(step, str) else next(places)])[0]
                ]
        except (LookupError, TypeError):
            return None
        return node

    def insert_added(self, new: NewItems) -> None:
        """Move the items that `set` has added into their lists."""
        for (path, indices), (holder, items) in self._added.items():
            if isinstance(holder, dict):
                holder.update((str(place), item) for place, item in items.items())
                continue
            following = defaultdict(list)
            for place, item in items.items():
                following[min(new[path, (*indices, place)], len(holder) - 1)].append(item)
            holder[:] = [x for place, old in enumerate(holder) for x in (old, *following[place])]

    def _steps(self, path: Path, places: list[int]) -> list[Any]:
        """Return the keys by which a path's last step reaches these places of its axis."""
        if path[-1] is None:
            return places
        keys = self.keys.get(path)
        return (
            [keys[x] if x < len(keys) else str(x) for x in places]
            if keys
            else [path[-1]] * len(places)
        )

    def _made(self, path: Path, indices: list[int], new: NewItems) -> tuple[Any, Any]:
        """Return the holder and the key of a cell. Absent branches are made like those present."""
        holder: Any = self.top
        key: Any = 0
        passed = 0
        for depth, step in enumerate(path, 1):
            example, node = self._examples[path[:depth]], _at(holder, key)
            if type(node) is not type(example) or node == []:
                node = holder[key] = _blank(example)
            holder, passed = node, passed + (not isinstance(step, str))
            if not isinstance(step, str) and (path[:depth], (*indices[:passed],)) in new:
                added = self._added.setdefault(
                    (path[:depth], (*indices[: passed - 1],)), (node, {})
                )
                holder, key = added[1], indices[passed - 1]
                continue
            key = self._steps(path[:depth], indices[passed - 1 : passed] or [0])[0]
            if step is None:
                places = range(len(node), key + 1)
                node += [_blank(example[min(i, len(example) - 1)], None, i) for i in places]
        return holder, key


def _at(holder: Any, key: Any) -> Any:
    return holder.get(key) if isinstance(holder, dict) else holder[key]


def _below(
    level: _Nodes, axis: Any, lengths: np.ndarray, places: np.ndarray, nodes: list
) -> _Nodes:
    """Return the level below some lists, from their lengths and their items' places."""
    indices = np.vstack([np.repeat(level.indices, lengths, 1), places], dtype=np.int32)
    holders = [*chain.from_iterable([x] * len(x) for x in level.nodes)]
    return _Nodes(
        (*level.path, axis), (*level.shape, int(places.max()) + 1), nodes, indices, holders
    )


def _blank(example: Any, nothing: int | None = None, place: int = 0) -> Any:
    """Return a branch of the example's form with no measurement in it.

    Text stays, and so do 0, 1 and -1, which fill matrices and stand for "unknown". So does a
    whole number that counts the items of a list, of which the example is at this `place`.
    """
    if isinstance(example, dict):
        return {key: _blank(value, None, place) for key, value in example.items()}
    if not isinstance(example, list):
        counts = type(example) is int and example - place in (0, 1)
        return example if isinstance(example, str) or example in (0, 1, -1) or counts else nothing
    holds_hands = any(isinstance(x, dict) or (isinstance(x, list) and len(x) > 4) for x in example)
    if holds_hands and len(example) <= _MOST_HANDS:
        return []
    if len(example) < _LONG_LIST and not isinstance(example[:1] and example[0], dict | list):
        return [_blank(x, None, place) for x in example]  # one point, perhaps with its number
    return [_blank(x, 0, i if isinstance(x, dict | list) else 0) for i, x in enumerate(example)]


def tree_arrays(
    kind: str, root: Any, fresh: Callable[[], Any], save: Callable[[BinaryIO, Any], None]
) -> Arrays:
    """Describe a tree. It is several times the size of its text, so `fresh` parses it again."""
    tree = _Tree(root)

    def write(file: BinaryIO, edits: Iterable[FieldEdit], new: NewItems, decimals: int) -> None:
        tree = _Tree(fresh())
        for field, indices, numbers, sources in edits:
            values = numbers.round(decimals).tolist()
            if sources:
                values = [tree.get(sources[0].path, x) for x in sources[1].T.tolist()]
            elif field.dtype.kind in "bi" and not (numbers % 1).any():  # a flag or a state
                values = numbers.astype(field.dtype).tolist()
            elif not np.isfinite(numbers).all():
                values = [x if math.isfinite(x) else None for x in values]
            tree.set(field.path, indices, values, new)
        tree.insert_added(new)
        top = tree.top
        del tree
        save(file, top.pop())  # so that it can be freed as soon as it is text

    return Arrays(kind, [*map(_field, tree.leaves.values())], write, tree.keys, nested=True)


def _field(leaves: _Nodes) -> Field:
    """Describe the values at one path as an array."""
    kinds = set(map(type, leaves.nodes)) - {type(None)}
    try:
        values = np.array(leaves.nodes, object if str in kinds else float)
    except OverflowError:
        values = np.array([str(x) for x in leaves.nodes], object)
    dtype = values.dtype if kinds not in ({bool}, {int}) else np.dtype(kinds.pop())
    load = partial(_dense, leaves.shape, leaves.indices)
    absent = None if values.dtype == object else np.nan
    return Field(
        leaves.path, leaves.shape, dtype, partial(load, values, absent), partial(load, True, False)
    )


def _dense(shape: tuple[int, ...], indices: np.ndarray, values: Any, absent: Any) -> np.ndarray:
    """Scatter values into an array of this shape, which is `absent` everywhere else."""
    array = np.full(shape, absent)
    array[*indices] = values if shape else np.ravel(values)[0]
    return array

"""Sorting a table's columns into vectors: by their axes' names, by their lists, or by a search."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.axes import named_axes
from stgae_jax.formats.columns import Label, Table, last_name, title
from stgae_jax.formats.detection.kinds import (
    Evidence,
    Kind,
    Vector,
    add_up_to_one,
    kind_by_name,
    names_a_model,
    names_a_place,
    names_an_angle,
)
from stgae_jax.formats.detection.parts.by_shape import shape_cost
from stgae_jax.formats.detection.roles import clock_role, long_roles, names_a_role
from stgae_jax.formats.detection.scores import names_scores
from stgae_jax.formats.detection.signatures import is_own_file, openpose_fields
from stgae_jax.formats.detection.unnamed import (
    Reading,
    chosen_columns,
    fields_of_points,
    find_reading,
    in_fields,
    in_order,
    rotations_in,
)
from stgae_jax.formats.naming import is_clock, squashed
from stgae_jax.formats.recording import Hints

# The rotations of MANO, SMPL, SMPL-H and SMPL-X: whole, without the root, and of both hands.
MODEL_JOINTS = (15, 16, 21, 22, 23, 24, 30, 32, 51, 52, 54, 55)
_SHORTEST_ROW = 15  # numbers: a shorter list is one point at most
_MOST_CLOCKS = 3
_KIND_OF_SIZE = {3: Kind.ANGLES, 4: Kind.QUATERNION, 9: Kind.MATRIX}
# As in rx, qx, sx (scale), vx (velocity) and ax (acceleration).
_KIND_OF_LETTER = dict.fromkeys("rq", Kind.ANGLES) | dict.fromkeys("sva", Kind.OTHER)
_NUMBERED = re.compile(r"(.*?[^\W\d_])[\W_]*(\d+)\]?")
_TRANSLATION = re.compile(r"trans(l|lation)?|th")


class _List(NamedTuple):
    """Columns whose labels differ only in the indices at their end."""

    stem: Label
    columns: np.ndarray  # in the shape of those indices


def find_vectors(table: Table, hints: Hints) -> tuple[Table, list[Vector]]:
    """Return a table's vectors, and the table with names for the clocks that were found."""
    finder = _Finder(table, hints)
    vectors = finder.chosen() if hints.columns is not None else finder.found()
    how = tuple(dict.fromkeys([*table.arrangement, *finder.how]))
    return replace(table, labels=finder.labels, arrangement=how), vectors


def named_vectors(labels: Sequence[Label]) -> list[Vector]:
    """Return the columns whose labels differ only in an axis, with what their names say."""
    groups: dict[tuple[Label, Label], dict[int, str]] = defaultdict(dict)
    for column, label in enumerate(labels):
        depths = [depth for depth, step in enumerate(label) if isinstance(step, str)]
        # An array's axes may be named before its points are, as in (hand, "x", joint).
        depth = next(
            (x for x in depths if label[x] in ("x", "y", "z")), depths[-1] if depths else -1
        )
        if depths:
            groups[label[:depth], label[depth + 1 :]][column] = str(label[depth])
    vectors, axes_of = [], cache(named_axes)
    for (before, after), names in groups.items():
        found, columns = axes_of(tuple(names.values())), [*names]
        spelled = {squashed(axes.before + axes.after) for axes in found}
        is_box = {"width", "height"} <= set(names.values())
        for axes in found:
            stem = (*before, *filter(None, [axes.name]), *after)
            order = "".join(axis for axis in "xyzw" if axis in axes.columns)
            kind = kind_by_name((*before, f"{axes.before} {axes.after}", *after), False)
            # A letter before the axis tells only beside a position, since a marker may be called R.
            rest = squashed(axes.before)[:-1], squashed(axes.after)
            beside = any(mark.join(rest) in spelled for mark in ("", "t", "p"))
            if order == "xyzw":
                kind = Kind.QUATERNION
            elif order not in ("xy", "xyz") or (is_box and order == "xy"):
                kind = Kind.OTHER
            elif beside:
                kind = _KIND_OF_LETTER.get(axes.before[-1:].lower(), kind)
            own = tuple(columns[axes.columns[axis]] for axis in order)
            vectors.append(Vector(stem, own, kind, Evidence.NAMED, unit=axes.unit))
    return sorted(vectors, key=lambda vector: min(vector.columns))


def _lists(stem: Label, members: dict[Label, int]) -> Iterator[_List]:
    """Yield rectangular lists from columns by their indices. Ragged ones are taken apart."""
    depths = {len(index) for index in members}
    steps = [sorted(set(axis)) for axis in zip(*members, strict=False)]
    is_dense = len(depths) == 1 and math.prod(map(len, steps)) == len(members)
    if is_dense and all(own[0] == 0 and own[-1] == len(own) - 1 for own in steps[:-1]):
        columns = [members[index] for index in sorted(members)]
        yield _List(stem, np.reshape(columns, [*map(len, steps)]))
        return
    for first, own in groupby(sorted(filter(None, members)), lambda index: index[0]):
        yield from _lists((*stem, first), {index[1:]: members[index] for index in own})


class _Finder:
    """One search for a table's vectors."""

    def __init__(self, table: Table, hints: Hints) -> None:
        self.labels, self.how = list(table.labels), list[str]()
        self._table, self._hints = table, hints
        self._numeric = ~table.has_text()
        for column in np.flatnonzero(~self._numeric):
            numbers = np.isfinite(table.values[:, column])
            self._numeric[column] = table.wordy[:, column].sum() <= numbers.sum()
        names = [str(step) for label in table.labels for step in label[-3:]]
        self._of_model = hints.rotations or names_a_model([*names, *table.facts])
        self._named = named_vectors(table.labels)

    def found(self) -> list[Vector]:
        """Return the vectors that the names and the numbers show."""
        lists, scalars = self._free_columns()
        vectors, rows = list(self._named), list[_List]()
        # A glove names a column for each joint's angle.
        angles = [column for column in scalars if names_an_angle(last_name(self.labels[column]))]
        vectors += [Vector(self.labels[x], (int(x),), Kind.ANGLES, Evidence.LISTED) for x in angles]
        scalars = np.setdiff1d(scalars, angles).astype(int)
        if is_own_file(self._table.facts) and not self._hints.rotations:
            joints = next((own for own in lists if own.stem == ("joints",)), None)
            if joints and joints.columns.ndim == 2 and joints.columns.shape[1] in (2, 3):
                return self._in_fields(joints, "xyz"[: joints.columns.shape[1]], Evidence.STATED)
        only = lists[0] if len(lists) == 1 and lists[0].columns.ndim == 1 else None
        if only and not self._named and self._is_unnamed_row(only):
            return self._searched(only.stem, only.columns, only.columns)
        for own in lists:
            if (found := self._from_list(own)) is not None:
                vectors += found
            else:
                rows += self._as_rows(own)
        vectors += self._from_rows(rows, vectors)
        if (
            len(scalars) > 1
            and all(x.kind is Kind.OTHER or len(x.columns) == 1 for x in vectors)
            and not self._table.nested
        ) or (len(scalars) >= _SHORTEST_ROW and not vectors):
            vectors += self._searched((), scalars, np.arange(len(self.labels)))
        # Lists keep their own order, since the columns of a transposed one are interleaved.
        starts = {x.stem: int(x.columns.min()) for x in lists}
        return sorted(vectors, key=lambda x: starts.get(_without_indices(x.stem), min(x.columns)))

    def chosen(self) -> list[Vector]:
        """Return the vectors that the user names. Numbers count within each list, if it has any."""
        (lists, scalars), columns = self._free_columns(list_numbered=False), self._hints.columns
        assert columns is not None
        names = [title(label) for label in self.labels]
        chosen, fields = chosen_columns(columns, names)
        if isinstance(columns, str) and columns.startswith(":"):
            groups = [_List(x.stem, np.array(x.columns)) for x in self._named] + lists
            groups = [x for x in groups if x.columns.size % len(fields) == 0]
            likely = [x for x in groups if self._kind_of(x) is Kind.POSITION]
            groups = likely or groups or lists[:1] or [_List((), scalars)]
            return [x for group in groups for x in self._stated(group, fields)]
        items = columns.split(":")[0] if isinstance(columns, str) else " ".join(map(str, columns))
        if lists and re.fullmatch(r"[\d\s,-]+", items):
            rows = [row for own in lists for row in self._as_rows(own)]
            longest = max(row.columns.size for row in rows)
            chosen, _ = chosen_columns(columns, [""] * longest)
            rows = [_List(x.stem, x.columns[chosen]) for x in rows if x.columns.size == longest]
            return [vector for row in rows for vector in self._stated(row, fields)]
        named = named_vectors([self.labels[column] for column in chosen])
        self._name_clocks(np.setdiff1d(scalars, chosen), chosen.min())
        if named and not (fields or self._hints.order or self._hints.rotations):
            axes = [tuple(chosen[[*x.columns[:3]]].tolist()) for x in named]
            own = [
                Vector(x.stem, c, Kind.POSITION, Evidence.STATED, unit=x.unit)
                for x, c in zip(named, axes, strict=True)
            ]
            return sorted(own, key=lambda vector: min(vector.columns))
        vectors = self._stated(_List((), chosen), fields)
        if len(named) == len(vectors):
            return [x._replace(stem=own.stem) for x, own in zip(vectors, named, strict=True)]
        return vectors

    def _free_columns(self, list_numbered: bool = True) -> tuple[list[_List], np.ndarray]:
        """Return the lists of numbers that have no named axes, and the other such columns."""
        taken = {column for vector in self._named for column in vector.columns}
        by_stem: dict[Label, dict[Label, int]] = defaultdict(dict)
        scalars = []
        for column, label in enumerate(self.labels):
            if column in taken:
                continue
            if list_numbered and isinstance(label[-1], str):
                label = self._as_numbered(label) or label
            if (depth := len(_without_indices(label))) < len(label):
                by_stem[label[:depth]][label[depth:]] = column
            elif self._numeric[column] and not names_a_role(last_name(label)):
                scalars.append(column)
        lists = [own for stem, members in by_stem.items() for own in _lists(stem, members)]
        lists = [
            x for x in lists if x.columns.size > 1 and not any(map(names_scores, map(str, x.stem)))
        ]
        return [x for x in lists if self._numeric[x.columns].mean() > 0.5], np.array(scalars, int)

    def _as_numbered(self, label: Label) -> Label | None:
        """Take columns such as pose_0, pose_1 as a list, if their name says what it holds."""
        if not (match := _NUMBERED.fullmatch(str(label[-1]))):
            return None
        stem = (*label[:-1], match[1])
        is_telling = kind_by_name(stem, self._of_model, True) is not Kind.POSITION
        is_telling |= names_scores(match[1]) or bool(_TRANSLATION.fullmatch(squashed(match[1])))
        return (*stem, int(match[2])) if is_telling else None

    def _kind_of(self, own: _List) -> Kind:
        return kind_by_name(own.stem, self._of_model, True)

    def _is_unnamed_row(self, own: _List) -> bool:
        """Tell whether a table's only list is the whole row, which may have clocks of its own."""
        if self._kind_of(own) is not Kind.POSITION or openpose_fields(own.stem):
            return False
        is_long = bool(long_roles(self._table.values[:, own.columns])) and len(own.stem) < 2
        return is_long or not self._table.nested or own.columns.size >= _SHORTEST_ROW

    def _from_list(self, own: _List) -> list[Vector] | None:
        """Return a list's vectors as far as its name and shape show them, or None if they don't."""
        (stem, columns), kind = own, self._kind_of(own)
        whole = [Vector(stem, tuple(columns.ravel().tolist()), kind, Evidence.LISTED)]
        if (fields := openpose_fields(stem)) and columns.size % len(fields) == 0:
            return [x._replace(lost=0) for x in self._in_fields(own, fields, Evidence.STATED)]
        if kind in (Kind.OTHER, Kind.WEIGHTS):
            return whole
        values = self._table.sample(columns)
        if add_up_to_one(values.reshape(len(values), -1)):
            return [whole[0]._replace(kind=Kind.CLASSES)]
        size = 16 if columns.shape[-2:] == (4, 4) else columns.shape[-1]
        fields = fields_of_points(values.reshape(len(values), -1, size), columns.ndim > 1)
        if len(fields) == 16:
            return self._in_fields(own, fields, Evidence.LISTED)
        is_named = kind is not Kind.POSITION
        found = rotations_in(values.reshape(len(values), -1), is_named or self._hints.rotations)
        is_triples = found is not None and found.shape[1] == 3
        # PCA weights are as many as their user chose.
        is_odd = columns.ndim == 1 and columns.size / 3 not in (1, *MODEL_JOINTS)
        if kind is Kind.POSE and is_odd and (found is None or is_triples):
            return [whole[0]._replace(kind=Kind.WEIGHTS)]
        if found is not None and (is_named or not is_triples):
            rotations = self._rotations(stem, columns.ravel()[found], columns.shape)
            stays_pose = kind is Kind.POSE and not self._hints.rotations
            return [x._replace(kind=kind) for x in rotations] if stays_pose else rotations
        if is_named:
            return whole
        if across := self._across_last_axis(own, values):
            return across
        if fields:
            return self._in_fields(own, fields, Evidence.LISTED)
        return None if columns.size >= _SHORTEST_ROW else [whole[0]._replace(kind=Kind.OTHER)]

    def _across_last_axis(self, own: _List, values: np.ndarray) -> list[Vector]:
        """Read (3, points) or ST-GCN's (3, points, people), if they form hands or bodies so."""
        shape: tuple[int, ...] = own.columns.shape
        places = np.arange(own.columns.size).reshape(shape)
        if len(shape) == 3 and shape[0] == 3 and shape[2] < 3:
            places = places.T
        elif len(shape) > 1 and shape[-2] in (2, 3, 4) and shape[-1] > 4:
            places = places.swapaxes(-1, -2)
        else:
            return []
        points = values.reshape(len(values), -1)[:, places.reshape(-1, places.shape[-1])]
        if shape_cost(points) == np.inf:
            return []
        turned = _List(own.stem, own.columns.ravel()[places])
        return self._in_fields(turned, "xyzc"[: places.shape[-1]], Evidence.NAMED)

    def _as_rows(self, own: _List) -> list[_List]:
        """Return a list as flat rows of points: each of its innermost lists, if those are long."""
        shape = own.columns.shape
        if shape[-1] < _SHORTEST_ROW or shape[-1] == 16:
            return [_List(own.stem, own.columns.ravel())]
        return [_List((*own.stem, *x), own.columns[x]) for x in np.ndindex(shape[:-1])]

    def _from_rows(self, rows: list[_List], others: list[Vector]) -> list[Vector]:
        """Search long lists. Beside other points, one must form a hand or be named as points."""
        by_length: dict[int, list[_List]] = defaultdict(list)
        for row in rows:
            by_length[row.columns.size].append(row)
        readings, formed, errors = {}, set(), []
        for length, alike in by_length.items():
            # A hand that is seldom seen is read as the other one is.
            values = np.vstack([self._table.sample(row.columns) for row in alike])
            try:
                readings[length] = find_reading(values, self._hints)
            except InputError as error:
                errors.append(error)
                continue
            points = values[:, readings[length].axes]
            if min(shape_cost(points), shape_cost(points[..., :2])) < np.inf:
                formed.add(length)
        kinds = [vector.kind for vector in others]
        has_points = bool(formed) or kinds.count(Kind.POSITION) > 4 or Kind.POSE in kinds
        if errors and not (readings or has_points):
            raise errors[0]
        vectors = []
        for stem, columns in rows:
            reading = readings.get(columns.size)
            if reading and (columns.size in formed or not has_points or names_a_place(stem)):
                vectors += self._from_reading(stem, columns, reading, Evidence.SEARCHED)
                self.how.append(reading.in_words())
            else:
                vectors.append(Vector(stem, tuple(columns.tolist()), Kind.OTHER, Evidence.LISTED))
        return vectors

    def _searched(self, stem: Label, free: np.ndarray, counted: np.ndarray) -> list[Vector]:
        """Search the `free` columns of a row. Messages number them by their place in `counted`."""
        values, wanted = self._table.values, self._hints.rotations
        if not wanted and (roles := long_roles(values[:, free])):
            for column, role in zip(free, roles, strict=False):
                self.labels[column] = (role,)
            axes = tuple(int(free[roles.index(axis)]) for axis in "xyz" if axis in roles)
            return [Vector((), axes, Kind.POSITION, Evidence.SEARCHED)]
        sample = self._table.sample(counted)
        usable = np.searchsorted(counted, free)
        if add_up_to_one(sample[:, usable]):
            return [Vector(stem, tuple(free.tolist()), Kind.CLASSES, Evidence.SEARCHED)]
        if (found := rotations_in(sample[:, usable], wanted)) is not None:
            self._name_clocks(free, free[found].min())
            return self._rotations(stem, free[found], (found.size,))
        if wanted:
            raise InputError(f"Its {len(free)} columns are no rotations. Name them with --columns.")
        markers = [x for key, x in self._table.facts.items() if squashed(key).endswith("names")]
        hints = self._hints._replace(joints=np.size(markers[0]) if markers else self._hints.joints)
        reading = find_reading(sample, hints, usable)
        self._name_clocks(free, counted[reading.span()[0] - 1])
        self.how.append(str(reading))
        return self._from_reading(stem, counted, reading, Evidence.SEARCHED)

    def _name_clocks(self, free: np.ndarray, first_point: int) -> None:
        """Name the rising columns before the points, unless a clock has a name already."""
        if not any(is_clock(last_name(x)) or "time" in last_name(x).lower() for x in self.labels):
            for column in free[free < first_point][:_MOST_CLOCKS]:
                if role := clock_role(self._table.values[:, column]):
                    self.labels[column] = (role,)

    def _stated(self, own: _List, fields: str) -> list[Vector]:
        """Return a list's vectors as the user describes them."""
        columns = own.columns.ravel()
        values = self._table.sample(columns)
        if self._hints.rotations and (found := rotations_in(values, True)) is not None:
            return self._rotations(own.stem, columns[found], own.columns.shape)
        reading = in_order(in_fields(np.arange(columns.size), fields or "xyz"), values, self._hints)
        self.how.append(reading.in_words())
        return self._from_reading(own.stem, columns, reading, Evidence.STATED, own.columns.shape)

    def _in_fields(self, own: _List, fields: str, evidence: Evidence) -> list[Vector]:
        """Return a list's vectors, where each point has the numbers that `fields` spells."""
        reading = in_fields(np.arange(own.columns.size), fields)
        if fields not in ("xy", "xyz") or own.columns.ndim > 1:
            self.how.append(reading.in_words())
        return self._from_reading(
            own.stem, own.columns.ravel(), reading, evidence, own.columns.shape
        )

    def _from_reading(
        self,
        stem: Label,
        columns: np.ndarray,
        reading: Reading,
        evidence: Evidence,
        shape: tuple[int, ...] = (),
    ) -> list[Vector]:
        """Return the points of a list's flattened `columns`, and the rotations between them."""
        stems, axes = _stems(stem, len(reading.axes), shape), columns[reading.axes].tolist()
        sure = reading.confidence
        scores = [None] * len(axes) if sure is None else columns[sure].tolist()
        vectors = [
            Vector(own, tuple(numbers), Kind.POSITION, evidence, score)
            for own, numbers, score in zip(stems, axes, scores, strict=True)
        ]
        turns = reading.rotations()
        return vectors + (self._rotations(stem, columns[turns], shape) if turns.size else [])

    def _rotations(self, stem: Label, columns: np.ndarray, shape: tuple[int, ...]) -> list[Vector]:
        """Return a vector for each row of (J, 3, 4 or 9) columns."""
        kind, stems = _KIND_OF_SIZE[columns.shape[1]], _stems(stem, len(columns), shape)
        pairs = zip(stems, columns.tolist(), strict=True)
        return [Vector(own, tuple(numbers), kind, Evidence.LISTED) for own, numbers in pairs]


def _without_indices(label: Label) -> Label:
    """Return a label without the indices at its end."""
    return label[: max((i for i, step in enumerate(label, 1) if isinstance(step, str)), default=0)]


def _stems(stem: Label, count: int, shape: tuple[int, ...]) -> list[Label]:
    """Return a label for each of a list's vectors: by the list's own axes, if those count them."""
    outer = next((shape[:i] for i in range(len(shape)) if math.prod(shape[:i]) == count), (count,))
    return [(*stem, *index) for index in np.ndindex(outer)]

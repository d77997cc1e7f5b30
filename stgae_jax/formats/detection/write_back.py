"""Changed motion as edits of the table that it was read from."""

from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from stgae_jax.formats.columns import Edits, Table
from stgae_jax.formats.detection.kinds import Vector
from stgae_jax.formats.detection.records import Frames
from stgae_jax.formats.detection.roles import Roles
from stgae_jax.formats.detection.scores import OwnScore
from stgae_jax.formats.numbers import decimals_for
from stgae_jax.formats.recording import Update
from stgae_jax.kinematics.rotation_forms import as_matrices, in_form_of

_CELLS_AT_ONCE = 50_000
_ROTATION_DECIMALS = 7


class StoredRotations(NamedTuple):
    """A file's rotations of one form."""

    places: np.ndarray  # (J,) among all its rotations
    columns: np.ndarray  # (rotations in a row, numbers)
    values: np.ndarray  # (T, J, ...)


class _Layer(NamedTuple):
    """New values for some of each row's vectors, by frame and track."""

    columns: np.ndarray  # (V, numbers)
    values: np.ndarray  # (T, tracks, V, numbers)
    marks: np.ndarray  # (T, tracks, V) those to write


class WriteBack(NamedTuple):
    """Where in a table each sample lies."""

    table: Table  # without its numbers, which are as large as the file
    frames: Frames
    roles: Roles
    free: list[int]  # the columns of no vector
    points: list[Vector]
    sources: np.ndarray  # for each track's each point, its place in the recording, or -1
    scores: list[OwnScore]
    rotations: list[StoredRotations]

    def rewrite(self, file: BinaryIO, update: Update) -> None:
        """Save the table with the cells that an update changes."""
        layers = [*self._point_layers(update), *self._rotation_layers(update.rotations)]
        decimals = decimals_for(update.joints) if self.points else 0
        self.table.write(
            file, self._edits(layers), max(decimals, _ROTATION_DECIMALS * bool(self.rotations))
        )

    def _point_layers(self, update: Update) -> Iterator[_Layer]:
        """Yield the changed coordinates, their twins, and the scores that must follow them."""
        if not self.points:
            return
        joints, changed, was_lost, _ = update
        if not np.array_equal(self.sources, range(joints.shape[1])):
            joints, was_lost = joints[:, self.sources], was_lost[:, self.sources]
            changed = changed[:, self.sources] & (self.sources >= 0)
        shape, columns = self.frames.rows.shape, np.array([x.columns for x in self.points])
        values, marks = (
            joints.reshape(*shape, -1, 3)[..., : columns.shape[1]],
            changed.reshape(*shape, -1),
        )
        seen = np.isfinite(values[..., 0])
        marks = marks & (seen | (self.frames.rows >= 0)[..., None])
        if any(point.lost == 0 for point in self.points):
            values = np.where(seen[..., None], values, [[point.lost] for point in self.points])
        yield _Layer(columns, values, marks)
        if twins := [place for place, point in enumerate(self.points) if point.twin]:
            columns = np.array([self.points[place].twin for place in twins])
            yield _Layer(columns, values[:, :, twins], marks[:, :, twins])
        if self.scores:
            points, columns, lost, filled = map(np.array, zip(*self.scores, strict=True))
            turned = marks & (was_lost.reshape(marks.shape) | ~seen)
            scores = np.where(seen[:, :, points], filled, lost)[..., None]
            yield _Layer(columns[:, None], scores, turned[:, :, points])

    def _rotation_layers(self, rotations: np.ndarray | None) -> Iterator[_Layer]:
        """Yield the changed rotations, each in the form in which the file stores it."""
        for places, columns, old in self.rotations if rotations is not None else ():
            new = rotations[:, places]  # type: ignore[index]
            # Rotations of several forms were handed out as matrices.
            before = as_matrices(old) if len(self.rotations) > 1 else old
            within = tuple(range(2, new.ndim))
            marks = (new != before).any(within) & np.isfinite(new).all(within)
            new = in_form_of(new, old) if len(self.rotations) > 1 else new
            shape = *self.frames.rows.shape, *columns.shape
            yield _Layer(columns, new.reshape(shape), marks.reshape(shape[:-1]))

    def _edits(self, layers: list[_Layer]) -> Iterator[Edits]:
        """Yield batches of edits in the order of the rows."""
        rows, _, firsts, _ = self.frames
        touched = np.any([layer.marks.any(-1) for layer in layers], 0)
        frames, tracks = np.nonzero(touched & ((rows >= 0) | self.table.adds_rows))
        # A new row follows its frame's last.
        anchors = np.where(rows < 0, np.maximum(rows.max(1), firsts)[:, None], rows)[frames, tracks]
        order = np.argsort(anchors, kind="stable")
        size = _CELLS_AT_ONCE // sum(layer.columns.size for layer in layers) + 1
        starts = np.unique(np.searchsorted(anchors[order], anchors[order][size::size]))
        models = self._models() if (rows[frames, tracks] < 0).any() else None
        for batch in np.split(order, starts):
            frame, track = frames[batch], tracks[batch]
            own, is_new = rows[frame, track], rows[frame, track] < 0
            own[is_new] = len(self.table.values) + np.arange(is_new.sum())
            cells = []
            for columns, values, marks in layers:
                marked, numbers = marks[frame, track], values[frame, track]
                if marked.all():  # as is usual, and several times as quick
                    cells.append(
                        (
                            own.repeat(columns.size),
                            np.tile(columns.ravel(), len(own)),
                            numbers.ravel(),
                        )
                    )
                else:
                    which, vector = np.nonzero(marked)
                    cells.append(
                        (
                            own[which].repeat(columns.shape[1]),
                            columns[vector].ravel(),
                            numbers[marked].ravel(),
                        )
                    )
            edits = Edits(*map(np.concatenate, zip(*cells, strict=True)))
            if models and is_new.any():
                of_frame, of_track, examples = models
                sources = np.stack([own, firsts[frame], examples[track]], 1)[is_new].tolist()
                copies = [
                    (row, column, example if column in of_track else first, column)
                    for row, first, example in sources
                    for column in of_frame | of_track
                ]
                edits = edits._replace(
                    copies=np.array(copies, int).reshape(-1, 4), anchors=anchors[batch][is_new]
                )
            yield edits

    def _models(self) -> tuple[set[int], set[int], np.ndarray]:
        """Return the columns that a new row copies from its frame and from its track's example."""
        rows, roles = self.frames.rows, self.roles
        seen, cells = rows >= 0, {column: np.array(self.table.text(column)) for column in self.free}

        def alike_along(axis: int) -> set[int]:
            models = np.broadcast_to(rows.max(axis, keepdims=True), rows.shape)
            return {c for c, x in cells.items() if (x[rows[seen]] == x[models[seen]]).all()}

        clocks = {column for column in (roles.frame, roles.time) if column is not None}
        # A track's first and last rows are the likeliest to carry another hand's label.
        examples = np.array([own[own >= 0][np.sum(own >= 0) // 2] for own in rows.T])
        return alike_along(1) | clocks, alike_along(0) | {*roles.owners, *roles.joints}, examples

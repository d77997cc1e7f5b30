"""A sheet as motion, and changed motion as edits of the sheet's cells."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.coordinates import read_exchanged
from stgae_jax.formats.files import check_size
from stgae_jax.formats.hand_records import mean_places
from stgae_jax.formats.missing import add_confidence, confidence_scope
from stgae_jax.formats.naming import sided, squashed, unique_names
from stgae_jax.formats.recording import Content, Turn
from stgae_jax.formats.rotations import refuse_rotations
from stgae_jax.formats.tables.columns import (
    Edit,
    Point,
    Sheet,
    are_sides,
    find_points,
    find_roles,
    read_confidence,
    read_stamps,
)
from stgae_jax.formats.tables.frames import sort_rows
from stgae_jax.motion.missing import by_blocks


class Arrangement:
    def __init__(self, sheet: Sheet, only_rotations: bool = False) -> None:
        self._sheet = sheet
        self._points, self._notes, rotations = find_points(sheet.header, sheet.values)
        positions = len(self._points)
        quaternions = [x for x in rotations if len(x.columns) == 4]
        if only_rotations and not quaternions:
            self._points = [x for x in rotations if len(x.columns) == 3] or self._points
        self._owners = [_owner(x, self._points) for x in quaternions]
        if self._points and len(self._points[0].columns) == 2:
            self._owners, quaternions = [], []
        if rotations and not (positions or only_rotations):
            raise refuse_rotations("rotations")
        for name, (*axes, real), _ in quaternions:
            self._points += [
                Point(f"{name} ~", tuple(axes), None),
                Point(f"{name} ~~", (real,) * 3, None),
            ]
        if not self._points:
            raise InputError("No columns are named like coordinates, such as wrist_x and wrist_y.")
        self._columns = np.array([point.columns for point in self._points])
        self._check_numbers()
        self._free = np.setdiff1d(range(len(sheet.header)), self._columns).tolist()
        roles = self._roles = find_roles(sheet, self._free, positions or len(rotations))
        self._stamps: np.ndarray | None = None
        self._stamp_unit: str | None = None
        if roles.time is not None:
            stamps, self._stamp_unit = read_stamps(sheet, roles.time)
            self._stamps = stamps.copy()  # a view would keep all of the sheet's numbers
        self._numbers = None if roles.frame is None else sheet.values[:, roles.frame].copy()
        counter = self._stamps if self._numbers is None else self._numbers
        columns = self._columns[: positions or None]
        places = by_blocks(
            lambda rows: mean_places(rows.T[columns].transpose(2, 0, 1)), sheet.values
        )
        self._frames = sort_rows(sheet, roles, counter, places)
        check_size(len(self._frames.rows), len(self._frames.tracks) * len(self._points))

    def content(self, write: Callable[[BinaryIO, np.ndarray, Iterator[Edit]], None]) -> Content:
        sheet, roles, (rows, tracks, firsts, relabelled) = self._sheet, self._roles, self._frames
        planar = self._columns.shape[1] == 2
        joints = self._per_point(sheet.values, self._columns)
        names = [
            "_".join(filter(None, (owner, point.name, joint))) or "point"
            for owner, joint in tracks
            for point in self._points
        ]
        content = Content(
            "long table" if rows.shape[1] > 1 else "wide table",
            np.pad(joints, ((0, 0), (0, 0), (0, 1))) if planar else joints,
            lambda file, joints, changed: write(file, joints, self._edits(joints, changed)),
            unique_names(names),
            unit=self._points[0].unit,
            stamps=None if self._stamps is None else self._stamps[firsts],
            stamp_unit=self._stamp_unit,
            frame_numbers=None if self._numbers is None else self._numbers[firsts],
            planar=planar,
            notes=list(self._notes),
        )
        if (
            roles.rate is not None
            and 0 < sheet.values[0, roles.rate] == sheet.values[-1, roles.rate]
        ):
            content.fps = float(sheet.values[0, roles.rate])
        if roles.clip is not None:
            labels = np.array(sheet.text(roles.clip))[firsts]
            starts = np.flatnonzero(labels[1:] != labels[:-1]) + 1
            # A "sequence" that changes in every row counts frames.
            content.clip_starts = starts.tolist() if len(starts) < len(labels) / 3 else []
        if relabelled:
            content.notes.append(
                f"In {relabelled:,} frames two hands have one label, which is kept."
            )
        first = len(self._points) - 2 * len(self._owners)
        content.turns = [
            Turn(
                (start + first + 2 * i, start + first + 2 * i + 1),
                start + owner if owner >= 0 else -1,
            )
            for start in range(0, len(names), len(self._points))
            for i, owner in enumerate(self._owners)
        ]
        self._add_confidence(content)
        # Writing needs only the text, and the numbers are as large as the file.
        self._sheet = sheet._replace(values=np.empty((0, 0)), wordy=np.empty((0, 0), bool))
        return self._by_slot_labels(content)

    def _check_numbers(self) -> None:
        columns = self._columns.ravel()
        if not np.asarray(self._sheet.wordy.any(0))[columns].any():
            return
        wordy = self._sheet.wordy[:, columns]
        rows, places = np.nonzero(wordy)
        # A logger may write "No hand" in place of a frame's numbers.
        remarks = (wordy.sum(1) == 1) & np.isnan(self._sheet.values[:, columns]).all(1)
        rows, places = rows[~remarks[rows]], places[~remarks[rows]]
        if len(rows):
            column = columns[places[0]]
            raise InputError(
                f"In {self._sheet.place(rows[0])}, {self._sheet.header[column]!r} is "
                f"{self._sheet.text(column)[rows[0]][:40]!r}, which is no number. Correct it, or "
                "empty the cell to have it filled."
            )

    def _per_point(
        self, values: np.ndarray, columns: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """(R, C) -> (T, P, ...) by a row's (points, ...) columns; NaN where a row is absent."""
        rows = self._frames.rows
        gathered = by_blocks(lambda some: values[some][:, columns], rows.ravel())
        gathered[rows.ravel() < 0] = np.nan
        return gathered.reshape(len(rows), -1, *gathered.shape[2:])

    def _add_confidence(self, content: Content) -> None:
        for column in self._free:
            title = self._sheet.header[column]
            if (scope := confidence_scope(title)) is not None and (
                covered := self._named(scope)
            ).any():
                values = np.where(covered, read_confidence(self._sheet, column)[:, None], np.nan)
                add_confidence(content, title, self._per_point(values))

    def _named(self, scope: str) -> np.ndarray:
        """Which of a row's points a name such as "left" or "left_wrist" stands for."""
        names = [sided(point.name).replace("hand", "") for point in self._points]
        if scope in names:
            return np.array([name == scope for name in names])
        return np.array([name.startswith(scope) for name in names])

    def _by_slot_labels(self, content: Content) -> Content:
        """Where two slots each have a column that names the side, put each side in one slot."""
        slots = {}
        for column in self._free:
            scope, found = re.subn(
                "handedness|label|side|type", "", sided(self._sheet.header[column])
            )
            if found and are_sides(cells := self._sheet.text(column)):
                slots[scope.replace("hand", "")] = np.array([sided(cell)[:1] for cell in cells])
        pair = [np.flatnonzero(self._named(scope)) for scope in slots]
        if (
            len(pair) != 2
            or len(pair[0]) != len(pair[1])
            or "" in slots
            or len(self._frames.tracks) > 1
        ):
            return content
        first, second = slots.values()
        usual = "l" if np.sum(first == "l") >= np.sum(first == "r") else "r"
        return read_exchanged(
            content, np.array(pair), np.where(first == "", second == usual, first != usual)
        )

    def _alike_columns(self, axis: int) -> list[int]:
        """The other columns whose cells are alike along the frames (0) or along the tracks (1)."""
        rows = self._frames.rows
        seen, models = rows >= 0, np.broadcast_to(rows.max(axis, keepdims=True), rows.shape)
        cells = {column: np.array(self._sheet.text(column)) for column in self._free}
        return [c for c, x in cells.items() if (x[rows[seen]] == x[models[seen]]).all()]

    def _edits(self, joints: np.ndarray, changed: np.ndarray) -> Iterator[Edit]:
        """In the order of the rows."""
        rows, _, firsts, _ = self._frames
        joints = joints.reshape(*rows.shape, -1, 3)[..., : self._columns.shape[1]]
        changed = changed.reshape(*rows.shape, -1)
        frames, tracks = np.nonzero(changed.any(-1))
        anchors = np.where(rows < 0, np.maximum(rows.max(1), firsts)[:, None], rows)[frames, tracks]
        roles, adding = self._roles, (rows[frames, tracks] < 0).any()
        of_track, of_frame = (self._alike_columns(axis) if adding else [] for axis in (0, 1))
        of_track += roles.owners + roles.joints
        of_frame += [column for column in (roles.frame, roles.time) if column is not None]
        # A track's first and last rows are the likeliest to carry another hand's label.
        examples = [own[own >= 0][np.sum(own >= 0) // 2] for own in rows.T]
        absent = rows[frames, tracks] < 0
        edits = np.stack(
            [anchors, frames, tracks, absent, np.asarray(changed.all(-1))[frames, tracks]], 1
        )
        every = _as_range(self._columns.ravel().tolist())
        for edit in edits[np.lexsort((absent, anchors))]:
            anchor, frame, track, is_new, whole = edit.tolist()
            columns, numbers, copies = every, joints[frame, track], None
            if not whole:
                which = changed[frame, track]
                columns, numbers = self._columns[which].ravel().tolist(), numbers[which]
            if is_new:
                copies = dict.fromkeys(of_frame, firsts[frame])
                copies |= dict.fromkeys(of_track, examples[track])
            yield Edit(anchor, columns, numbers.ravel().astype(float, copy=False), copies)


def _owner(rotation: Point, points: list[Point]) -> int:
    """The position of the same name, or else the one whose columns it follows."""
    stem = re.sub("rotation|orientation|quaternion|quat|rot|^q|q$", "", squashed(rotation.name))
    for test in (
        lambda point: squashed(point.name) == stem,
        lambda point: max(point.columns) + 1 == min(rotation.columns),
    ):
        if found := [place for place, point in enumerate(points) if test(point)]:
            return found[0]
    return 0 if len(points) == 1 else -1


def _as_range(columns: list[int]) -> Sequence[int]:
    """Neighbouring cells can be replaced at once."""
    span = range(columns[0], columns[-1] + 1)
    return span if columns == list(span) else columns

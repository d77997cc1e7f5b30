"""The columns that say when a row is, and whose it is."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stgae_jax.formats.columns import Label, Table
from stgae_jax.formats.naming import FRAME, RATE, are_sides, names_time, squashed
from stgae_jax.formats.numbers import parse_timestamp

_CLIP = re.compile(
    r"(clip|trial|take|sequence|seq|session|video|recording|episode)(id|idx|index|no|number|name)?"
)
_OWNER = re.compile(
    r"(hand|handedness|side|person|chirality|isleft|isright|body|track)"
    r"(id|idx|index|no|number|label|type|side|name)?"
)
_KIND = re.compile(r"label|type|part|group|class|category|individuals?")
_JOINT = re.compile(
    r"(landmark|lm|joint|point|marker|keypoint|node|bodypart|bone)(id|idx|index|no|number|name|type)?"
)
_FINGER = re.compile(r"(finger|digit)(id|idx|index|name|type)?")
_MAYBE_JOINT = re.compile(r"name|label|id|idx|index")
_IMAGE_NUMBER = re.compile(r"(\d+)\D*\.(jpe?g|png|bmp)$", re.IGNORECASE)


class Roles(NamedTuple):
    """Columns by what they say of their row."""

    frame: int | None
    time: int | None
    clips: list[int]
    rate: int | None
    owners: list[int]
    joints: list[int]  # together they name a long table's joint
    by_image: bool  # the frames are named as COCO's images are, with a row for each person

    def columns(self) -> set[int | None]:
        """Return all the columns that have a role."""
        return {self.frame, self.time, self.rate, *self.clips, *self.owners, *self.joints}


def names_a_role(name: str) -> bool:
    """Tell whether a column of this name says when or whose its row is."""
    patterns = (FRAME, RATE, _CLIP, _OWNER, _KIND, _JOINT, _FINGER)
    return names_time(name)[0] or any(pattern.fullmatch(squashed(name)) for pattern in patterns)


def find_roles(table: Table, free: Sequence[int], stems: Sequence[Label]) -> Roles:
    """Find the roles among the `free` columns of a table whose rows have points of these names."""
    labels = {
        c: table.labels[c] for c in free if not any(isinstance(x, int) for x in table.labels[c])
    }
    # What a hand says of itself inside a frame says nothing of the whole row.
    outer = {x for x in {y[:-1] for y in labels.values()} if all(s[: len(x)] == x for s in stems)}
    names = {c: squashed(str(label[-1])) for c, label in labels.items() if label[:-1] in outer}

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [column for column, name in names.items() if pattern.fullmatch(name)]

    frame = _clock(
        table, [c for c, x in labels.items() if FRAME.fullmatch(squashed(str(x[-1])))], names
    )
    time = _clock(table, [c for c, x in labels.items() if names_time(str(x[-1]))[0]], names)
    by_image = frame is not None and names.get(frame) == "imageid"
    joints, half = [], len(table.values) / 2
    clock = time if frame is None else frame
    repeats = clock is not None and len(np.unique(as_stamps(table, clock))) <= half
    # A row for each bone has both its ends, and may have those of every finger.
    if len(stems) <= 2 or (named(_JOINT) and (repeats or named(_FINGER)) and len(stems) <= 12):
        # A long table's joints come round again; a column that numbers the rows does not.
        repeating = [c for c in named(_MAYBE_JOINT) if 1 < len(set(table.text(c))) <= half]
        worded_first = sorted(named(_JOINT) or repeating, key=lambda c: not table.wordy[:, c].any())
        joints = named(_FINGER) + worded_first[:1]
    kinds = [c for c in named(_KIND) if c not in joints and (joints or are_sides(table.text(c)))]
    owners = named(_OWNER) + kinds + (named(re.compile("idx")) if by_image else [])
    if sides := [column for column in owners if are_sides(table.text(column))]:
        # A hand's place in the tracker's list changes when the other hand enters.
        owners = [c for c in owners if c == sides[0] or not (c in sides or "hand" in names[c])]
    return Roles(frame, time, named(_CLIP), next(iter(named(RATE)), None), owners, joints, by_image)


def _clock(table: Table, columns: list[int], outer: dict[int, str]) -> int | None:
    """Return the finest of these clocks. One that is nested deeper must rise, and comes second."""
    ranks = {}
    for column in columns:
        stamps = as_stamps(table, column)
        known = stamps[np.isfinite(stamps)]
        count = len(np.unique(known))
        rises = count > 1 and np.mean(np.diff(known) >= 0) > 0.9
        if (count > 1 or count == len(stamps)) and (column in outer or rises):
            ranks[column] = column in outer, count
    return max(ranks, key=lambda column: ranks[column], default=None)


def as_stamps(table: Table, column: int) -> np.ndarray:
    """Return a clock's numbers. Its cells may also be dates, or the names of numbered images."""
    if table.wordy[:, column].sum() <= np.isfinite(table.values[:, column]).sum():
        return table.values[:, column].astype(float)
    cells = table.text(column)
    images = map(_IMAGE_NUMBER.search, cells)
    return np.array(
        [float(x[1]) if x else parse_timestamp(cell) for x, cell in zip(images, cells, strict=True)]
    )


def read_stamps(table: Table, column: int) -> tuple[np.ndarray, str | None]:
    """Return a column's time stamps, and their unit if it shows."""
    stamps, unit = as_stamps(table, column), names_time(str(table.labels[column][-1]))[1]
    if table.wordy[:, column].mean() > 0.5:
        return stamps, "s"
    # ROS parts a stamp into whole seconds and the nanoseconds beyond them.
    follows_seconds = column and names_time(str(table.labels[column - 1][-1]))[1] == "s"
    if unit == "ns" and follows_seconds and stamps.max() < 1e9:
        return table.values[:, column - 1] + stamps / 1e9, "s"
    return stamps, unit


def clock_role(column: np.ndarray) -> str:
    """Return "frame" or "time" if a column without a name rises as one of those does."""
    known = column[np.isfinite(column)]
    steps = np.diff(known)
    if not len(steps) or np.mean(steps >= 0) < 0.9 or np.mean(steps > 0) < 0.02:
        return ""
    if not (known % 1).any() and np.median(steps) < 4:
        # A class's number rises too, but seldom.
        return "frame" if np.mean(steps > 0) >= 0.2 else ""
    return "time"


def long_roles(values: np.ndarray) -> list[str]:
    """Name the columns of a long table that has no header, or return none if it is not one.

    They are [frame, [hand,]] [landmark,] x, y, z: the frame stays while the landmark counts up.
    """
    values = values[:, : np.flatnonzero(np.isfinite(values).any(0)).max(initial=-1) + 1]
    if len(values) < 4 or not 3 <= values.shape[1] <= 7:
        return []
    steps, whole = np.diff(values, axis=0), ~(values % 1 > 0).any(0)
    stays = np.mean(steps == 0, 0) >= 0.5
    counts = whole & (np.mean(steps == 1, 0) >= 0.5) & (np.mean(steps < 0, 0) > 0)
    clock = ["time" if not whole[0] else "frame"] if stays[0] and np.any(steps[:, 0] > 0) else []
    for lead in (clock, [*clock, "hand"]) if clock else ([],):
        rest = values.shape[1] - len(lead) - 1
        if 2 <= rest <= 4 and counts[len(lead)]:
            return [*lead, "landmark", *("x", "y", "z", "visibility")[:rest]]
    return [*clock, "x", "y", "z"] if clock and values.shape[1] == 4 else []

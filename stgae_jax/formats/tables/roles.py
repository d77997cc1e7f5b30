"""What a table's other columns say: when a row is, whose it is, and how sure the tracker was."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stgae_jax.formats.confidence import truth_value
from stgae_jax.formats.naming import FRAME, RATE, names_time, sided, squashed
from stgae_jax.formats.numbers import parse_moment

_CLIP = re.compile(
    r"(clip|trial|take|sequence|seq|session|video|recording|episode)(id|idx|index|no|number|name)?"
)
_OWNER = re.compile(
    r"(hand|handedness|side|person|chirality|isleft|isright|body)(id|idx|index|no|number|label|type|side|name)?"
)
_KIND = re.compile(r"label|type|part|group|class|category|individuals?")
_JOINT = re.compile(
    r"(landmark|lm|joint|point|marker|keypoint|node|bodypart|bone)(id|idx|index|no|number|name)?"
)
_FINGER = re.compile(r"(finger|digit)(id|idx|index|name|type)?")
_MAYBE_JOINT = re.compile(r"name|label|id|idx|index")


class Sheet(NamedTuple):
    """A table, whichever file holds it."""

    header: list[str]
    values: np.ndarray  # (R, C), NaN where a cell is no number
    wordy: np.ndarray  # (R, C): cells of other text
    text: Callable[[int], list[str]]  # a column's cells
    place: Callable[[int], str]  # a row, for people: "line 7"


class Roles(NamedTuple):
    frame: int | None
    time: int | None
    clip: int | None
    rate: int | None
    owners: list[int]
    joints: list[int]  # together they name a long table's joint


def find_roles(sheet: Sheet, free: Sequence[int], one_point: bool) -> Roles:
    names = {column: squashed(sheet.header[column]) for column in free}

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [column for column, name in names.items() if pattern.fullmatch(name)]

    def most_varied(columns: list[int]) -> int | None:
        return max(columns, key=lambda c: len(np.unique(_as_stamps(sheet, c))), default=None)

    joints = []
    if one_point:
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
        return np.array([parse_moment(cell) for cell in sheet.text(column)])
    return sheet.values[:, column]

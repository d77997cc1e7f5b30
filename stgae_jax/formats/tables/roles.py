"""What a table's other columns say: when a row is, whose it is, and how sure the tracker was."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stgae_jax.formats.naming import FRAME, RATE, names_time, squashed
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
_MAYBE_JOINT = re.compile(r"name|label|id|idx|index")
_CONFIDENCE = re.compile(
    r"(is)?(confidence|conf|likelihood|score|visibility|visible|presence|probability|prob|"
    r"tracked|trackingstate|tracking|valid|detected|present)"
)
# MediaPipe has these fields for hands too, but leaves them at zero.
_OFTEN_UNSET = re.compile(r"visibility|presence")
_TRUTHS = dict.fromkeys(("true", "yes", "high", "tracked", "valid", "ok"), 1.0) | dict.fromkeys(
    ("false", "no", "low", "lost", "nottracked", "untracked", "invalid"), 0.0
)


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
    joint: int | None


def find_roles(sheet: Sheet, free: Sequence[int], one_point: bool) -> Roles:
    names = {column: squashed(sheet.header[column]) for column in free}

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [column for column, name in names.items() if pattern.fullmatch(name)]

    def most_varied(columns: list[int]) -> int | None:
        return (
            max(columns, key=lambda c: len(set(sheet.text(c))), default=None)
            if columns[1:]
            else next(iter(columns), None)
        )

    joint = None
    if one_point:
        # A long table's joints come round again; a column that numbers the rows does not.
        repeating = [
            c for c in named(_MAYBE_JOINT) if 1 < len(set(sheet.text(c))) <= len(sheet.values) / 2
        ]
        candidates = named(_JOINT) or repeating
        joint = max(candidates, key=lambda c: sheet.wordy[:, c].any(), default=None)
    kinds = [
        c for c in named(_KIND) if c != joint and (joint is not None or _are_sides(sheet.text(c)))
    ]
    frames = [c for c in named(FRAME) if np.isfinite(sheet.values[:, c]).any()]
    times = [c for c in free if names_time(sheet.header[c])[0]]
    return Roles(
        most_varied(frames),
        most_varied(times),
        next(iter(named(_CLIP)), None),
        next(iter(named(RATE)), None),
        named(_OWNER) + kinds,
        joint,
    )


def read_stamps(sheet: Sheet, column: int) -> tuple[np.ndarray, str | None]:
    if sheet.wordy[:, column].mean() > 0.5:
        return np.array([parse_moment(cell) for cell in sheet.text(column)]), "s"
    return sheet.values[:, column], names_time(sheet.header[column])[1]


def confidence_scope(name: str) -> str | None:
    """Whose confidence a name stands for, such as "left"; "" is everyone's, None is no one's."""
    name = squashed(name)
    if not _CONFIDENCE.search(name):
        return None
    return re.sub(r"hand(edness)?|position|detection", "", _CONFIDENCE.sub("", name))


def as_confidence(name: str, values: np.ndarray) -> np.ndarray:
    """From 0 to 1, or NaN where it says nothing."""
    highest = np.fmax.reduce(values, axis=None, initial=-np.inf)
    if highest <= 0 and _OFTEN_UNSET.search(name.lower()):
        return np.full_like(values, np.nan)
    return values / 100 if highest > 5 else values


def truth_value(text: str) -> float:
    return _TRUTHS.get(squashed(text), np.nan)


def read_confidence(sheet: Sheet, column: int) -> np.ndarray:
    values, wordy = sheet.values[:, column], sheet.wordy[:, column]
    if wordy.any():
        values = np.where(wordy, [truth_value(cell) for cell in sheet.text(column)], values)
    return values


def _are_sides(cells: list[str]) -> bool:
    return {squashed(cell).removesuffix("hand") for cell in set(cells)} <= {"left", "right", ""}

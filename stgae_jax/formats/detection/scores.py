"""The tracker's confidence: which columns hold it, for which points, and on what scale."""

import re
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stgae_jax.formats.columns import Label, Table, last_name, title
from stgae_jax.formats.detection.kinds import Vector, add_up_to_one
from stgae_jax.formats.naming import sided, squashed, words

_NEGATED = r"lost|missing|occluded|invalid"
_MEASURES = r"confidence|conf|likelihood|score|visibilit(?:y|ie)|presence|probabilit(?:y|ie)|prob"
_CONFIDENCE = re.compile(
    rf"(?:is|tracking|stgae)?({_NEGATED}|{_MEASURES}|visible|tracked|trackingstate|tracking|valid|"
    r"detected|present)s?"
)
_SHORT_FORMS = ("v", "vis", "c")
# MediaPipe has these fields for hands too, but leaves them at zero.
_OFTEN_UNSET = ("visibility", "visibilitie", "presence", "v", "vis")
_FILLER = re.compile(r"handedness|detection|(hand|position|landmark|keypoint|joint|point)s?")
_TRUE = re.compile("true|wahr|vrai|verdadero|yes|high|tracked|valid|ok")
_FALSE = re.compile("false|falsch|faux|falso|no|low|lost|nottracked|untracked|invalid")
_HIGHEST_SCORE = 1.5  # some trackers' scores pass 1 a little
_MOST_STATES = 3  # such as Kinect's "not tracked", "inferred" and "tracked"


class OwnScore(NamedTuple):
    """A column that holds the confidence of one point alone, and so must follow that point."""

    point: int
    column: int
    lost: float  # its value for a lost point
    filled: float  # and for one that has been filled in


class Scores(NamedTuple):
    """The confidence that a table gives for its points."""

    values: np.ndarray | None  # (rows, points) the lowest that holds for each, or NaN
    names: list[str]
    own: list[OwnScore]
    columns: set[int]  # all that are named as a confidence
    notes: list[str]


FILLED_CONFIDENCE = 0.5
"""What a filled point is given, since other programs hide a point whose confidence is low."""


@lru_cache(4096)
def confidence_word(name: str) -> str | None:
    """Return the word by which a name stands for a confidence, if it does."""
    if match := _CONFIDENCE.search(squashed(name)):
        return match[1]
    pieces = words(name)
    return next((x for x in pieces if x in _SHORT_FORMS and len(pieces) > 1), None)


def names_scores(name: str) -> bool:
    """Tell whether a list of this name holds scores. "tracked_points" does not."""
    return bool(re.search(rf"({_MEASURES}|mask)s?$", squashed(name)))


def find_scores(table: Table, points: list[Vector], free: list[int]) -> Scores:
    """Find the confidence of a row's points among the `free` columns, and their own."""
    families: dict[tuple[str, bool], list[tuple[int, list[int]]]] = defaultdict(list)
    for point, vector in enumerate(points):
        if vector.score is not None:
            families["visibility", True].append((vector.score, [point]))
    keys = [_key(vector.stem) for vector in points]
    shared = {step for vector in points for step in vector.stem}
    too_long: set[Label] = set()
    for column in free:
        label = table.labels[column]
        steps = [x for x in label if isinstance(x, str) and x not in shared and confidence_word(x)]
        # How sure MediaPipe is of a hand's side says nothing of the first landmark.
        if steps and not any("handedness" in str(step).lower() for step in label[:-1]):
            rest = (_without_confidence(steps[-1]) if x == steps[-1] else x for x in label)
            covered = _covered(_key(tuple(rest)), keys)
            if covered:
                family = str(confidence_word(steps[-1])), len(covered) == 1
                families[family].append((column, covered))
            elif isinstance(label[-1], int):
                too_long.add(label[:-1])
    # A list with more scores than there are points is of something else, such as classes.
    for members in families.values():
        members[:] = [x for x in members if table.labels[x[0]][:-1] not in too_long]
    families = {family: members for family, members in families.items() if members}

    scores = Scores(None, [], [], {column for x in families.values() for column, _ in x}, [])
    lowest = np.full((len(table.values), len(points) * bool(families)), np.nan, table.values.dtype)
    for (word, is_own), members in families.items():
        values = np.stack([_truth(table, column) for column, _ in members], 1)
        if len(members) > 1 and add_up_to_one(values):
            continue
        if word in _OFTEN_UNSET:
            is_set = np.fmax.reduce(values) > 0
            values, members = values[:, is_set], [members[i] for i in np.flatnonzero(is_set)]
        known = values[np.isfinite(values)]
        if not len(known):
            continue
        first = table.labels[members[0][0]]
        name = last_name(first) if confidence_word(last_name(first)) else title(first)
        name = "each point's own" if members[0][0] == points[members[0][1][0]].score else name
        # A whole frame's plain "score" may be a game's.
        if not (scale := _full_score(known, is_own or squashed(name) != "score")):
            scores.notes.append(
                f"The scores ({name}) run from {known.min():.3g} to {known.max():.3g}, which is no "
                "known scale of confidence. They are not used."
            )
            continue
        is_negated, are_states = bool(re.fullmatch(_NEGATED, word)), not (known % 1).any()
        values = np.minimum(values / scale, max(1, np.quantile(known / scale, 0.95)))
        for own, (column, covered) in zip(values.T, members, strict=True):
            lowest[:, covered] = np.fmin(
                lowest[:, covered], (1 - own if is_negated else own)[:, None]
            )
            if is_own and not table.wordy[:, column].any():
                filled = 1 if are_states and scale == 1 else FILLED_CONFIDENCE * scale
                ends = (scale, scale - filled) if is_negated else (0, filled)
                scores.own.append(OwnScore(covered[0], column, *ends))
        scores.names.append(name)
    return scores._replace(values=lowest if scores.names else None)


def _full_score(known: np.ndarray, may_be_percent: bool) -> float | None:
    """Return the value that stands for certainty. A few scores may lie beyond it."""
    low, high = np.quantile(known, (0.02, 0.95))
    are_states = known.max() <= _MOST_STATES and not (known % 1).any()
    if low >= -1 and (are_states or high <= _HIGHEST_SCORE):
        return 1
    return 100 if low >= 0 and 50 < known.max() <= 100 and may_be_percent else None


def _truth(table: Table, column: int) -> np.ndarray:
    """Return a column's numbers, with 1 and 0 for words such as "true" and "lost"."""
    values, wordy = table.values[:, column], table.wordy[:, column]
    if not wordy.any():
        return values
    cells = map(squashed, table.text(column))
    said = [1 if _TRUE.fullmatch(x) else 0 if _FALSE.fullmatch(x) else np.nan for x in cells]
    return np.where(wordy, said, values)


def _without_confidence(name: str) -> str:
    """Return what is left of a name such as "left_score" without its word for confidence."""
    if _CONFIDENCE.search(squashed(name)):
        return _CONFIDENCE.sub("", sided(name))
    return " ".join(word for word in words(name) if word not in _SHORT_FORMS)


def _key(label: Label) -> str:
    """Spell whom a label stands for. Numbers are fenced, so that 1 is no start of 10."""
    names = (_FILLER.sub("", sided(str(step))) for step in label)
    return "".join(re.sub(r"\d+", r"<\g<0>>", name) for name in names)


def _covered(scope: str, keys: list[str]) -> list[int]:
    """Return the points that a scope such as "left" or "leftwrist" stands for."""
    if exact := [point for point, key in enumerate(keys) if key == scope]:
        return exact
    if within := [point for point, key in enumerate(keys) if key.startswith(scope)]:
        return within
    # Scores may be kept apart from their points: scores/left/3 beside xyz/left/3.
    pattern = re.compile("".join(f".*{re.escape(x)}" for x in re.findall(r"<\d+>|[^<]+", scope)))
    return [point for point, key in enumerate(keys) if pattern.fullmatch(key)]

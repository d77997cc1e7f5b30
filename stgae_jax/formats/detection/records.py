"""Sorting a table's rows into frames and tracks.

A track is what one row describes in each frame: everything in a wide table, one hand where each
hand has its row, or one joint of one hand in a long table.
"""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stgae_jax.formats.files import check_size
from stgae_jax.formats.hand_records import group_into_frames
from stgae_jax.formats.naming import distinct_labels, words
from stgae_jax.formats.tables.columns import Roles, Sheet

Track = tuple[str, str]  # owner, joint


class Frames(NamedTuple):
    rows: np.ndarray  # (T, tracks), -1 where a track has no row
    tracks: list[Track]
    first_rows: np.ndarray  # (T,)
    relabelled: int  # frames in which two hands had one label


def sort_rows(sheet: Sheet, roles: Roles, counter: np.ndarray | None, places: np.ndarray) -> Frames:
    """`counter` is each row's frame number or time, and `places` the mean of its points."""
    count = len(sheet.values)
    owners, joints = (_joined_labels(sheet, columns) for columns in (roles.owners, roles.joints))
    keys = list(zip(owners, joints, strict=True))
    repeats = counter is not None and len(np.unique(counter)) < count
    if (
        counter is not None
        and repeats
        and (roles.joints or (len(set(owners)) > 1 and not _staggered(counter)))
    ):
        clips = (
            None
            if roles.clip is None
            else np.unique(sheet.text(roles.clip), return_inverse=True)[1]
        )
        frames = _by_counter(counter, clips, keys)
    elif roles.joints:
        frames = _by_repetition(keys)
        if counter is not None and frames[-1] > 2 and (np.diff(frames) >= 0).all():
            # One hand's frame and the other hand's next have no track in common.
            usual = np.median(np.diff(counter[np.unique(frames, return_index=True)[1]]))
            pauses = (np.diff(counter) > 0.7 * usual) & (usual > 0)
            frames = np.append(0, np.cumsum((np.diff(frames) > 0) | pauses))
    elif (grouped := group_into_frames(counter, owners, places)) is not None:
        frames = grouped
    else:
        # A spreadsheet may have sorted the rows. Times that only differ may be those of two clips.
        order = np.arange(count)
        if counter is not None and not repeats and roles.clip is None:
            numbered = roles.frame is not None and np.ptp(counter) == count - 1
            order = np.argsort(counter) if numbered or (np.diff(counter) < 0).all() else order
        return Frames(order[:, None], [("", "")], order, 0)

    # A row with neither a name nor coordinates only says that its frame exists.
    listed = [row for row, key in enumerate(keys) if any(key) or np.isfinite(places[row, 0])]
    relabelled = _tell_twins_apart(keys, frames, listed, places)
    tracks = _ordered([keys[row] for row in listed])
    check_size(frames.max() + 1, len(tracks))
    columns = {track: column for column, track in enumerate(tracks)}
    rows = np.full((frames.max() + 1, len(tracks)), -1)
    rows[frames[listed], [columns[keys[row]] for row in listed]] = listed
    return Frames(rows, tracks, np.unique(frames, return_index=True)[1], relabelled)


def _staggered(counter: np.ndarray) -> bool:
    """Whether a frame's rows often have times of their own, a moment apart."""
    steps = np.diff(counter)
    return bool(np.mean((steps > 0) & (steps < 0.1 * np.quantile(steps, 0.7))) > 0.02)


def _joined_labels(sheet: Sheet, columns: list[int]) -> list[str]:
    labels = [_unified(sheet.text(column)) for column in columns] or [[""] * len(sheet.values)]
    return [" ".join(filter(None, cells)) for cells in zip(*labels, strict=True)]


def _unified(labels: list[str]) -> list[str]:
    """Each label in its most common spelling: "LEFT" is "Left", and a spreadsheet's 3.0 is 3."""
    usual: dict[tuple[str, ...], str] = {}
    spellings = {}
    for label, _ in Counter(labels).most_common():
        plain = re.sub(r"^(\d+)[.,]0+$", r"\1", label)
        spellings[label] = usual.setdefault(tuple(words(plain)) or (plain,), plain)
    return [spellings[label] for label in labels]


def _by_counter(counter: np.ndarray, clips: np.ndarray | None, keys: list[Track]) -> np.ndarray:
    known = np.maximum.accumulate(np.where(np.isfinite(counter), np.arange(len(counter)), 0))
    counter = np.nan_to_num(counter[known])
    stamps = np.stack([np.zeros_like(counter) if clips is None else _in_order(clips), counter], 1)
    runs = np.cumsum(np.diff(stamps, axis=0, prepend=stamps[:1]).any(1))
    by_value = np.unique(stamps, axis=0, return_inverse=True)[1]

    def clashes(frames: np.ndarray) -> int:
        return len(keys) - len(set(zip(frames.tolist(), keys, strict=True)))

    # Rows may be in any order, unless the counter starts again for a new clip.
    frames = by_value if clashes(by_value) == clashes(runs) else runs
    most = max(Counter(zip(frames.tolist(), keys, strict=True)).values())
    return frames if most <= 4 else _by_repetition(keys)


def _in_order(labels: np.ndarray) -> np.ndarray:
    """Each label as the first row that has it."""
    _, firsts, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return firsts[inverse]


def _by_repetition(keys: list[Track]) -> np.ndarray:
    """A new frame starts when a track comes round again."""
    if (
        sum(a != b for a, b in itertools.pairwise(keys)) < len(set(keys)) < len(keys) / 2
        and keys[0][1]
    ):
        # Each joint's rows stand together.
        counters: dict[Track, Iterator[int]] = defaultdict(itertools.count)
        return np.array([next(counters[key]) for key in keys])
    frames, current, frame = [], set[Track](), 0
    for key in keys:
        if key in current:
            frame, current = frame + 1, set()
        current.add(key)
        frames.append(frame)
    return np.array(frames)


def _tell_twins_apart(
    keys: list[Track], frames: np.ndarray, listed: list[int], places: np.ndarray
) -> int:
    """Of two hands with one label in a frame, rename the one farther from where that label was."""
    groups: dict[tuple[int, str], list[int]] = defaultdict(list)
    for row in listed:
        groups[frames[row], keys[row][1]].append(row)
    reversed_in: dict[int, bool] = {}
    last_rows: dict[Track, int] = {}
    for (frame, joint), rows in groups.items():
        owners = [keys[row][0] for row in rows]
        if len(set(owners)) < len(owners):
            if owners == [owners[0]] * 2 and owners[0] and frame not in reversed_in:
                before = places[last_rows.get(keys[rows[0]], rows[0])]
                first, second = np.linalg.norm(places[rows] - before, axis=-1)
                reversed_in[frame] = second < first
            order = rows[::-1] if reversed_in.get(frame) and len(rows) == 2 else rows
            for row, owner in zip(order, distinct_labels(owners), strict=True):
                keys[row] = owner, joint
        last_rows.update((keys[row], row) for row in rows)
    return len(reversed_in)


def _ordered(keys: list[Track]) -> list[Track]:
    """Each owner's tracks together, and numbered joints by their number."""
    tracks = list(dict.fromkeys(keys))
    owners = list(dict.fromkeys(owner for owner, _ in tracks))
    return sorted(tracks, key=lambda t: (owners.index(t[0]), int(t[1]) if t[1].isdecimal() else -1))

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

from stgae_jax.formats.limits import check_size
from stgae_jax.formats.naming import distinct_labels, words
from stgae_jax.formats.tables.roles import Roles, Sheet

Track = tuple[str, str]  # owner, joint


class Frames(NamedTuple):
    rows: np.ndarray  # (T, tracks), -1 where a track has no row
    tracks: list[Track]
    first_rows: np.ndarray  # (T,)
    relabelled: int  # frames in which two hands had one label


def sort_rows(sheet: Sheet, roles: Roles, counter: np.ndarray | None, used: np.ndarray) -> Frames:
    """`counter` is each row's frame number or time. A row that is not `used` has no coordinates."""
    count = len(sheet.values)
    shared = counter is not None and _share_frames(counter)
    # Without a hand's label, stamps may repeat because a clock is coarse.
    if roles.joint is None and not (roles.owners and (shared or counter is None)):
        return Frames(np.arange(count)[:, None], [("", "")], np.arange(count), 0)
    labels = [_unified(sheet.text(column)) for column in roles.owners]
    owners = [" ".join(filter(None, cells)) for cells in zip(*labels, strict=True)]
    joints = [""] * count if roles.joint is None else _unified(sheet.text(roles.joint))
    keys = list(zip(owners or [""] * count, joints, strict=True))
    if counter is not None and shared:
        clips = (
            None
            if roles.clip is None
            else np.unique(sheet.text(roles.clip), return_inverse=True)[1]
        )
        frames = _by_counter(counter, clips, keys)
    else:
        frames = _by_repetition(keys)

    # A row with neither a name nor coordinates only says that its frame exists.
    listed = [row for row, key in enumerate(keys) if used[row] or any(key)]
    relabelled = _tell_twins_apart(keys, frames, listed)
    tracks = _ordered([keys[row] for row in listed])
    check_size(frames.max() + 1, len(tracks))
    places = {track: place for place, track in enumerate(tracks)}
    rows = np.full((frames.max() + 1, len(tracks)), -1)
    rows[frames[listed], [places[keys[row]] for row in listed]] = listed
    return Frames(rows, tracks, np.unique(frames, return_index=True)[1], relabelled)


def _share_frames(counter: np.ndarray) -> bool:
    return len(np.unique(counter)) < len(counter)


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


def _tell_twins_apart(keys: list[Track], frames: np.ndarray, listed: list[int]) -> int:
    """Rename the second of two hands that have one label in a frame."""
    groups: dict[tuple[int, str], list[int]] = defaultdict(list)
    for row in listed:
        groups[frames[row], keys[row][1]].append(row)
    relabelled = set()
    for (frame, joint), rows in groups.items():
        owners = [keys[row][0] for row in rows]
        if len(set(owners)) < len(owners):
            for row, owner in zip(rows, distinct_labels(owners), strict=True):
                keys[row] = owner, joint
            if any(owners):
                relabelled.add(frame)
    return len(relabelled)


def _ordered(keys: list[Track]) -> list[Track]:
    """Each owner's tracks together, and numbered joints by their number."""
    tracks = list(dict.fromkeys(keys))
    owners = list(dict.fromkeys(owner for owner, _ in tracks))
    return sorted(tracks, key=lambda t: (owners.index(t[0]), int(t[1]) if t[1].isdecimal() else -1))

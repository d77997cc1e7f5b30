"""Sorting a table's rows into frames and tracks.

A track is what one row describes in each frame: everything in a wide table, one hand where each
hand has its row, or one joint of one hand in a long table.
"""

import itertools
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stgae_jax.formats.columns import Table
from stgae_jax.formats.detection.roles import Roles
from stgae_jax.formats.files import check_size
from stgae_jax.formats.naming import distinct_labels, in_usual_spelling

_APART = 3.0  # another hand is this many times as far as the same hand a frame later
_MOST_ALIKE = 4  # rows in a frame for one joint; more show that the counter is too coarse

Track = tuple[str, str]  # owner, joint


class Frames(NamedTuple):
    """Which row of a table holds each track in each frame."""

    rows: np.ndarray  # (T, tracks), -1 where a track has no row
    tracks: list[Track]
    first_rows: np.ndarray  # (T,)
    relabelled: int  # frames in which two hands had one label


def sort_rows(table: Table, roles: Roles, counter: np.ndarray | None, places: np.ndarray) -> Frames:
    """Sort rows into frames, by their frame numbers or times and the mean of their points."""
    count = len(table.values)
    owners, joints = (_joined_labels(table, columns) for columns in (roles.owners, roles.joints))
    keys = list(zip(owners, joints, strict=True))
    repeats = counter is not None and len(np.unique(counter)) < count
    by_owner = len(set(owners)) > 1 and counter is not None and not _staggered(counter)
    if counter is not None and repeats and (roles.joints or roles.by_image or by_owner):
        clips = np.unique(_joined_labels(table, roles.clips), return_inverse=True)[1]
        frames = _by_counter(counter, clips, keys)
        most = max(Counter(zip(frames.tolist(), keys, strict=True)).values())
        frames = frames if most <= _MOST_ALIKE or roles.by_image else _by_repetition(keys)
    elif roles.joints:
        frames = _by_repetition(keys)
        if counter is not None and frames[-1] > 2 and (np.diff(frames) >= 0).all():
            # One hand's frame and the other hand's next have no track in common.
            usual = np.median(np.diff(counter[np.unique(frames, return_index=True)[1]]))
            pauses = (np.diff(counter) > 0.7 * usual) & (usual > 0)
            frames = np.append(0, np.cumsum((np.diff(frames) > 0) | pauses))
    elif (grouped := _group_into_frames(counter, owners, places)) is not None:
        frames = grouped
    else:
        # A spreadsheet may have sorted the rows. Times that only differ may be those of two clips.
        order = np.arange(count)
        if counter is not None and not repeats and not roles.clips:
            # Images are listed as text sorts them: 1, 10, 11, 2.
            numbered = roles.by_image or (roles.frame is not None and np.ptp(counter) == count - 1)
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
    """Tell whether a frame's rows often have times of their own, a moment apart."""
    steps = np.diff(counter)
    return bool(np.mean((steps > 0) & (steps < 0.1 * np.quantile(steps, 0.7))) > 0.02)


def _joined_labels(table: Table, columns: list[int]) -> list[str]:
    """Return each row's cells in these columns as one label."""
    if not columns:
        return [""] * len(table.values)
    labels = [in_usual_spelling(table.text(column)) for column in columns]
    return [" ".join(filter(None, cells)) for cells in zip(*labels, strict=True)]


def _by_counter(counter: np.ndarray, clips: np.ndarray, keys: list[Track]) -> np.ndarray:
    """Return each row's frame, where the rows of a frame share a number or a time."""
    known = np.maximum.accumulate(np.where(np.isfinite(counter), np.arange(len(counter)), 0))
    counter = np.nan_to_num(counter[known])
    stamps = np.stack([_in_order(clips), counter], 1)
    runs = np.cumsum(np.diff(stamps, axis=0, prepend=stamps[:1]).any(1))
    by_value = np.unique(stamps, axis=0, return_inverse=True)[1]

    def clashes(frames: np.ndarray) -> int:
        return len(keys) - len(set(zip(frames.tolist(), keys, strict=True)))

    # Rows may be in any order, unless the counter starts again for a new clip.
    return by_value if clashes(by_value) == clashes(runs) else runs


def _in_order(labels: np.ndarray) -> np.ndarray:
    """Replace each label by the first row that has it."""
    _, firsts, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return firsts[inverse]


def _by_repetition(keys: list[Track]) -> np.ndarray:
    """Return each row's frame, where a new frame starts when a track comes round again."""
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
    """Rename the farther of two hands with one label in a frame. Return how often."""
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
    """Return the tracks with each owner's together, and numbered joints by their number."""
    tracks = list(dict.fromkeys(keys))
    owners = list(dict.fromkeys(owner for owner, _ in tracks))
    return sorted(tracks, key=lambda t: (owners.index(t[0]), int(t[1]) if t[1].isdecimal() else -1))


def _group_into_frames(
    counter: np.ndarray | None, labels: list[str], places: np.ndarray
) -> np.ndarray | None:
    """Return each record's frame, or None if every record is a frame of its own.

    `counter` is their frame numbers or times, which may differ a little between the hands of one
    frame. `labels` are their hands' names or empty, and `places` their mean positions.
    """
    if len(places) < 4:
        return None
    differs = np.array(labels[1:]) != np.array(labels[:-1])
    if counter is not None and np.isfinite(counter).all():
        together = _together_in_time(counter, differs, places)
    elif differs.mean() > 0.2:
        together = differs
    else:
        together = np.full(len(differs), _alternate(places, np.arange(len(places) - 2)))
    # A frame has two hands at most.
    for record in np.flatnonzero(together[1:] & together[:-1]):
        together[record + 1] &= not together[record]
    return np.cumsum(np.append(0, ~together)) if together.any() else None


def _together_in_time(counter: np.ndarray, differs: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Tell whether each record shares its frame with the next."""
    steps = np.diff(counter)
    frame = np.quantile(np.abs(counter[2:] - counter[:-2]), 0.1)
    close = (steps >= 0) & (steps <= 0.3 * frame)
    if differs.mean() > 0.5:
        return close | (differs & (steps >= 0) & (steps <= 0.6 * frame))
    # One hand's frames may also come close together, in bursts or under a coarse clock.
    return close & ((close & differs).any() or _alternate(places, np.flatnonzero(close[:-1])))


def _alternate(places: np.ndarray, firsts: np.ndarray) -> bool:
    """Tell whether these records lie much nearer to the next but one than to the next."""
    with warnings.catch_warnings(action="ignore"):
        near, far = (
            np.nanmedian(np.linalg.norm(places[firsts + lag] - places[firsts], axis=-1))
            for lag in (2, 1)
        )
    return bool(far > _APART * near > 0)


def mean_places(points: np.ndarray) -> np.ndarray:
    """Average (R, N, C) points into (R, C), over those that are there. It is NaN if none is."""
    seen = np.isfinite(points)
    return np.where(seen, points, 0).sum(1) / np.where(seen.any(1), seen.sum(1), np.nan)

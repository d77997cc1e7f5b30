"""Which lists in a JSON tree run over time."""

import json
import math
import re
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.files import check_nesting
from stgae_jax.formats.hand_records import group_into_frames, mean_places
from stgae_jax.formats.landmarks.document import as_number
from stgae_jax.formats.landmarks.tree import (
    Path,
    is_flat,
    label_of,
    other_kind,
    samples,
)
from stgae_jax.formats.naming import (
    FRAME,
    names_time,
    squashed,
    words,
)

_FRAME_KEY = re.compile(r"\D*(\d+(?:\.\d+)?)\D*")
_IMAGE_NAME = re.compile(r"(\d+)\D*\.(jpe?g|png|bmp)$", re.IGNORECASE)
_MOST_HANDS, _MOST_POINTS = 4, 600
_PROBES = 30


class Series(NamedTuple):
    """Records are `holder[key]`. A frame is one of them, or with `grouped`, one for each hand."""

    name: str
    holder: Any
    keys: list[list[Any]]  # each frame's
    grouped: bool
    numbers: list[float] | None  # what the keys say, if the records are in an object
    around: dict[str, Any]  # the members of the objects that enclose it
    route: Path = ()  # from the root to the holder

    def within(self, root: Any) -> "Series":
        """The same series in a copy of its tree."""
        return self._replace(holder=reduce(getitem, self.route, root))

    def frames(self) -> list[Any]:
        records = [[self.holder[key] for key in keys] for keys in self.keys]
        return records if self.grouped else [record for (record,) in records]

    def heads(self) -> list[dict[str, Any]]:
        """The members of each frame's first record."""
        firsts = (self.holder[keys[0]] for keys in self.keys)
        return [record if isinstance(record, dict) else {} for record in firsts]

    def store(self, frames: list[Any]) -> None:
        """Put changed frames back. A hand's new record gets its frame's number and time."""
        changes = list(zip(self.keys, self.heads(), frames, strict=True))
        # From the end, so that new records move none that are still to come.
        for keys, head, frame in sorted(changes, key=lambda x: -x[0][-1] if self.grouped else 0):
            if self.grouped:
                clock = {key: value for key, value in head.items() if is_clock(key)}
                added = [record | clock for record in frame[len(keys) :] if record]
                self.holder[keys[-1] + 1 : keys[-1] + 1] = added
            else:
                self.holder[keys[0]] = frame


def is_clock(key: str) -> bool:
    return bool(FRAME.fullmatch(squashed(key)) or names_time(key)[0])


def frame_number(value: Any) -> float:
    """Also from an image's name, as AlphaPose gives it."""
    if (number := as_number(value)) is not None:
        return number
    name = isinstance(value, str) and _IMAGE_NAME.search(value)
    return float(name[1]) if name else np.nan


def is_one_frame(root: Any) -> bool:
    if isinstance(root, dict) and "people" in root:
        return True
    clocks = re.findall(r'"([^"]+)":', json.dumps(root))
    if sum(map(is_clock, clocks)) > 2 * _MOST_HANDS or _holds_frames(root):
        return False
    return sum(1 for _ in samples(root, set())) <= _MOST_POINTS


def find_clips(root: Any, are_frames: bool = False) -> list[list[Series]]:
    """Each clip's series, which run side by side. `are_frames` says that of the root's items."""
    if are_frames and _most_points(root):
        return [[Series("", root, [[key] for key in range(len(root))], False, None, {})]]
    clips = _clips(root, "", {}, ())
    if not clips:
        raise InputError(
            "No landmarks are in it. Each frame needs points such as [x, y, z] or "
            '{"x": …, "y": …, "z": …}.'
        )
    return clips


def _clips(node: Any, name: str, around: dict[str, Any], route: Path) -> list[list[Series]]:
    check_nesting(len(route))
    if isinstance(node, list):
        if _holds_clips(node):
            return [
                x for i, item in enumerate(node) for x in _clips(item, name, around, (*route, i))
            ]
        listed = None if is_flat(node) or not _most_points(node) else _listed(name, node, around)
        return [[listed._replace(route=route)]] if listed and listed.keys else []
    if not isinstance(node, dict):
        return []
    numbered = {key: _FRAME_KEY.fullmatch(key) for key in node}
    numbers = {key: float(match[1]) for key, match in numbered.items() if match}
    if len(numbers) == len(node) > _MOST_HANDS and not _holds_clips(list(node.values())):
        keys = sorted(node, key=lambda key: numbers[key])
        series = Series(
            name,
            node,
            [[key] for key in keys],
            False,
            [numbers[key] for key in keys],
            around,
            route,
        )
        return [[series]] if _most_points(series.frames()) else []

    found = {
        key: clips
        for key, value in node.items()
        if not other_kind(key)
        if (clips := _clips(value, f"{name} {key}".strip(), around | node, (*route, key)))
    }
    clips = [clip for group in found.values() for clip in group]
    lengths = {len(series.keys) for clip in clips for series in clip}
    tracks = any({"left", "right", "wrist", "world"} & set(words(key)) for key in found)
    tracks |= all(_most_points(clip[0].frames()) == 1 for clip in clips)
    if len(lengths) == 1 and len(found) > 1 and tracks:
        return [[series for clip in clips for series in clip]]
    return clips


def _listed(name: str, records: list[Any], around: dict[str, Any]) -> Series:
    """Records of another kind, such as a first line of settings, are no frames."""
    places = np.array([_mean_place(record) for record in records])
    members = [record if isinstance(record, dict) else {} for record in records]
    usual = {key for index in np.flatnonzero(np.isfinite(places[:, 0])) for key in members[index]}
    kept = []
    for index, own in enumerate(members):
        common = own.keys() & usual
        if not own or any(map(is_clock, common)) or len(common) > len(own) / 2:
            kept.append(index)
        else:
            around = around | own

    frames = None
    if all(members[index] for index in kept):
        clock = next(filter(is_clock, sorted(usual)), "")
        counter = np.array([frame_number(members[i].get(clock)) for i in kept], float)
        if squashed(clock) == "imageid" and np.isfinite(counter).all():
            # Images are listed as text sorts them: 1, 10, 11, 2.
            order = np.argsort(counter, kind="stable")
            kept, counter = [kept[i] for i in order], counter[order]
        if (
            "keypoints" in usual
            and 1 < len(set(counter)) < len(kept)
            and np.isfinite(counter).all()
        ):
            # A record for each person, of whom there may be many.
            frames = np.cumsum(np.diff(counter, prepend=counter[0]) != 0)
        else:
            frames = group_into_frames(counter, [label_of(members[i]) for i in kept], places[kept])
    cuts = range(1, len(kept)) if frames is None else np.flatnonzero(np.diff(frames)) + 1
    keys = [group.tolist() for group in np.split(np.array(kept, int), cuts)] if kept else []
    return Series(name, records, keys, frames is not None, None, around)


def _mean_place(record: Any) -> list[float]:
    points = [sample.position[:2] for sample in samples(record, set())]
    # NumPy is slow to start, and only needed where a point is missing.
    if points and math.isfinite(sum(place := [sum(x) / len(x) for x in zip(*points, strict=True)])):
        return place
    return mean_places(np.reshape(points, (1, -1, 2)))[0].tolist()


def _most_points(frames: list[Any]) -> int:
    probes = frames[:: len(frames) // _PROBES + 1]
    counts = (sum(1 for _ in samples(frame, set())) for frame in probes)
    return max(counts, default=0) or any(next(samples(frame, set()), None) for frame in frames)


def _holds_clips(items: list[Any]) -> bool:
    """Whether the first items hold frames, rather than being frames."""
    return any(_holds_frames(item) for item in items[:3])


def _holds_frames(node: Any) -> bool:
    if isinstance(node, dict):
        return any(map(_holds_frames, node.values()))
    if not isinstance(node, list) or is_flat(node):
        return False
    first = next((item for item in node if item), None)
    stamped = isinstance(first, dict) and any(map(is_clock, first))
    return (stamped or len(node) > _MOST_HANDS) and _most_points(node[:_PROBES]) > _MOST_HANDS


def side_by_side(clips: list[list[Series]]) -> list[tuple[Any, ...]]:
    return [frame for clip in clips for frame in zip(*(s.frames() for s in clip), strict=True)]

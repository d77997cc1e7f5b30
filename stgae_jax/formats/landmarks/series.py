"""Which lists in a JSON tree run over time."""

import re
from typing import Any, NamedTuple

from stgae_jax.errors import InputError
from stgae_jax.formats.landmarks.tree import is_flat, other_kind, samples
from stgae_jax.formats.limits import check_nesting
from stgae_jax.formats.naming import FRAME, names_time, squashed, words

_FRAME_KEY = re.compile(r"\D*(\d+(?:\.\d+)?)\D*")
_MOST_HANDS = 4
_PROBES = 30


class Series(NamedTuple):
    """Frames are `holder[key]`, for each of `keys`."""

    name: str
    holder: Any
    keys: list[Any]
    numbers: list[float] | None  # what the keys say, if the frames are in an object
    around: dict[str, Any]  # the members of the objects that enclose it

    def frames(self) -> list[Any]:
        return [self.holder[key] for key in self.keys]


def find_clips(root: Any) -> list[list[Series]]:
    """Each clip's series, which run side by side."""
    clips = _clips(root, "", {}, 0)
    if not clips:
        raise InputError(
            "No landmarks are in it. Each frame needs points such as [x, y, z] or "
            '{"x": …, "y": …, "z": …}.'
        )
    return clips


def _clips(node: Any, name: str, around: dict[str, Any], depth: int) -> list[list[Series]]:
    check_nesting(depth)
    if isinstance(node, list):
        if _holds_clips(node):
            return [clip for item in node for clip in _clips(item, name, around, depth + 1)]
        series = Series(name, node, list(range(len(node))), None, around)
        return [[series]] if not is_flat(node) and _most_points(node) else []
    if not isinstance(node, dict):
        return []
    numbered = {key: _FRAME_KEY.fullmatch(key) for key in node}
    numbers = {key: float(match[1]) for key, match in numbered.items() if match}
    if len(numbers) == len(node) > _MOST_HANDS and not _holds_clips(list(node.values())):
        keys = sorted(node, key=lambda key: numbers[key])
        series = Series(name, node, keys, [numbers[key] for key in keys], around)
        return [[series]] if _most_points(series.frames()) else []

    found = {
        key: clips
        for key, value in node.items()
        if not other_kind(key)
        if (clips := _clips(value, f"{name} {key}".strip(), around | node, depth + 1))
    }
    clips = [clip for group in found.values() for clip in group]
    lengths = {len(series.keys) for clip in clips for series in clip}
    tracks = any({"left", "right", "wrist", "world"} & set(words(key)) for key in found)
    tracks |= all(_most_points(clip[0].frames()) == 1 for clip in clips)
    if len(lengths) == 1 and len(found) > 1 and tracks:
        return [[series for clip in clips for series in clip]]
    return clips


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
    stamped = isinstance(first, dict) and any(
        FRAME.fullmatch(squashed(key)) or names_time(key)[0] for key in first
    )
    return (stamped or len(node) > _MOST_HANDS) and _most_points(node[:_PROBES]) > _MOST_HANDS

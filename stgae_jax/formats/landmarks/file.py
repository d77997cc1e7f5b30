"""Reading JSON landmarks with their times and settings, and writing them back."""

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from itertools import islice
from pathlib import Path as FilePath
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.files import check_size
from stgae_jax.formats.landmarks.document import Document, as_number, read_document
from stgae_jax.formats.landmarks.parameters import read_parameters
from stgae_jax.formats.landmarks.points import Address, Editor, sightings_in
from stgae_jax.formats.landmarks.records import as_records, read_records
from stgae_jax.formats.landmarks.series import Series, find_clips, frame_number, side_by_side
from stgae_jax.formats.landmarks.tree import TRIPLES, Lists, Path, flat_lists, samples
from stgae_jax.formats.missing import add_confidence
from stgae_jax.formats.naming import FRAME, RATE, length_unit, names_time, squashed, unique_names
from stgae_jax.formats.numbers import decimals_for, parse_timestamp
from stgae_jax.formats.parts.by_shape import shape_cost
from stgae_jax.formats.recording import Content, Hints, Turn
from stgae_jax.formats.rotations import add_turns, refuse_rotations
from stgae_jax.formats.unnamed import Reading, find_reading

_PROBES = 300
_POINT_KEY = re.compile(r"point|landmark|joint(?!.?angle)|marker|face|hand|pos|coord|vert")


def read_json(path: FilePath, hints: Hints) -> Content:
    document = read_document(path)
    nested = document.one_per_line and len(document.root) == 1
    if nested and isinstance(document.root[0], list):
        document = document._replace(root=document.root[0], one_per_line=False)
    # The tree is several times the size of its text, so it is parsed again for writing.
    bare = document._replace(root=None)
    content = _as_table(document, hints)
    content = content or read_tree(document.root, hints, bare.write, bare.parsed)
    content.kind = "JSON Lines" if document.one_per_line else "JSON"
    return content


def _as_table(document: Document, hints: Hints) -> Content | None:
    root = document.root
    if table := as_records(root):
        return read_records(table[0], hints, lambda file, new: document.write(file, table[1](new)))
    tables = {key: table for key, value in members_of(root).items() if (table := as_records(value))}
    if len(tables) != 1:
        return None
    ((key, (records, restore)),) = tables.items()
    content = read_records(
        records, hints, lambda file, new: document.write(file, root | {key: restore(new)})
    )
    add_settings(content, root)
    return content


def read_tree(
    tree: Any,
    hints: Hints,
    save: Callable[[BinaryIO, Any], None],
    fresh: Callable[[], Any],
    are_frames: bool = False,
) -> Content:
    """`fresh` gives a copy of the tree."""
    clips, skipped = find_clips(tree, are_frames), set[str]()
    if hints.rotations and (parameters := read_parameters(tree, hints, save, are_frames)):
        add_clock(parameters, clips)
        add_settings(parameters, clips[0][0].around | clips[0][0].heads()[0])
        return parameters
    frames = side_by_side(clips)
    lists, unclear = _read_lists(frames, hints)
    found = sightings_in(frames, skipped, lists)
    valued = np.isfinite(found.positions) & (np.arange(3) < found.axes[:, None])
    examples = found.first_frames(valued.any(1))
    check_size(len(frames), len(examples))
    if any("pose" in key for key in skipped) and len(examples) < 5 and not hints.rotations:
        raise refuse_rotations("a model's pose parameters")
    if not examples:
        raise unclear[0] if unclear else InputError("None of its points has a value.")
    is_position = np.array([not _is_triple(path) for _, path in found.addresses])[found.which]
    axes = int(found.axes[is_position].max()) if is_position.any() else 3
    firsts = found.first_frames(found.axes == axes)
    addresses = _ordered([address for address in found.addresses if address in firsts])
    triples = [address for address in addresses if _is_triple(address[1])]
    positions = [address for address in addresses if not _is_triple(address[1])]
    turns = _turns(triples, positions)
    addresses = positions + triples[: sum(len(turn.triples) for turn in turns)]
    check_size(len(frames), len(addresses))
    points = {address: point for point, address in enumerate(addresses)}

    columns = np.array([points.get(address, -1) for address in found.addresses])[found.which]
    kept = (columns >= 0) & (found.axes == axes)
    joints, sure = np.full((len(frames), len(points), 3), np.nan), dict[str, np.ndarray]()
    joints[found.frames[kept], columns[kept]] = found.positions[kept]
    for name, (rows, values) in found.confidences.items():
        if (own := kept[rows]).any():
            sure[name] = np.full(joints.shape[:2], np.nan)
            sure[name][found.frames[rows[own]], columns[rows[own]]] = values[own]
    editor = Editor(points, [frames[examples.get(x, firsts[x])][x[0]] for x in addresses], lists)
    outline = [[series._replace(holder=None, around={}) for series in clip] for clip in clips]

    def rewrite(file: BinaryIO, joints: np.ndarray, changed: np.ndarray) -> None:
        root, rounded = fresh(), joints[..., :axes].round(decimals_for(joints))
        copies = [[series.within(root) for series in clip] for clip in outline]
        edited = map(editor.edited, side_by_side(copies), rounded, changed)
        for clip in copies:
            own = list(islice(edited, len(clip[0].keys)))
            for place, series in enumerate(clip):
                series.store([frame[place] for frame in own])
        save(file, root)

    content = Content(
        "JSON", joints[:, : len(positions)], rewrite, _names(positions, clips[0]), planar=axes == 2
    )
    content.axes_named = '"z"' in json.dumps(frames[next(iter(examples.values()))]).lower()
    readings = [reading for reading in lists.values() if reading]
    if readings:
        content.arrangement = "; ".join(dict.fromkeys(x.in_words() for x in readings))
        content.axes_named = hints.columns is not None or all(x.fields != "xyz" for x in readings)
    if others := [str(count) for count, reading in lists.items() if not reading]:
        content.notes.append(
            f"Lists of {', '.join(others)} numbers are no points, and stay as they are."
        )
    for name, values in sure.items():
        add_confidence(content, name, values[:, : len(positions)])
    if skipped:
        content.notes.append(f"Rotations ({', '.join(sorted(skipped)[:3])}) are left as they are.")
    add_clock(content, clips)
    add_settings(content, clips[0][0].around | clips[0][0].heads()[0])
    add_turns(content, joints, turns)
    return content


def _is_triple(path: Path) -> bool:
    return bool(path) and path[-1] in TRIPLES


def _turns(triples: list[Address], positions: list[Address]) -> list[Turn]:
    """Only if all have one form. Each belongs to the point that is in its place or beside it."""
    groups: dict[Address, list[int]] = defaultdict(list)
    for index, (place, path) in enumerate(triples, len(positions)):
        groups[place, path[:-1]].append(index)
    if len({len(group) for group in groups.values()}) != 1:
        return []
    siblings = Counter((place, path[:-1]) for place, path in positions)
    points = {(place, path[:-1]): i for i, (place, path) in enumerate(positions)}
    points = {holder: i for holder, i in points.items() if siblings[holder] == 1}
    points |= {address: i for i, address in enumerate(positions)}
    return [
        Turn(tuple(group), points.get((place, path), points.get((place, path[:-1]), -1)))
        for (place, path), group in groups.items()
    ]


def _read_lists(frames: list[tuple[Any, ...]], hints: Hints) -> tuple[Lists, list[InputError]]:
    """And why some are not read. Beside points, a list must prove that it holds more of them."""
    rows: dict[int, list[list[float | None]]] = defaultdict(list)
    vouched = set()
    # Most files have none, which a few frames show.
    probes = frames[:: len(frames) // _PROBES + 1]
    any_seen = any(next(samples(list(frame), set()), None) for frame in probes)
    if any_seen and not any(next(flat_lists(list(frame)), None) for frame in probes):
        frames = []
    for path, numbers in (found for frame in frames for found in flat_lists(list(frame))):
        rows[len(numbers)].append([as_number(number) for number in numbers])
        if _POINT_KEY.search(str(path).lower()):
            vouched.add(len(numbers))
    lists, unclear, formed = dict[int, Reading | None](), [], set()
    for count, table in rows.items():
        values, lists[count] = np.array(table, float), None
        try:
            reading = lists[count] = find_reading(values, hints)
        except InputError as error:
            unclear.append(error)
            continue
        points = values[:, reading.axes]
        if len(reading.axes) == 1 or min(shape_cost(points), shape_cost(points[..., :2])) < np.inf:
            formed.add(count)
    if formed:
        lists = {count: x if count in formed | vouched else None for count, x in lists.items()}
    return lists, unclear


def _ordered(seen: list[Address]) -> list[Address]:
    """In the order of first sight, with the points of one holder together."""
    holders = {
        holder: rank
        for rank, holder in enumerate(dict.fromkeys((p, path[:-1]) for p, path in seen))
    }

    def rank(address: Address) -> tuple[int, int]:
        last = str(address[1][-1]) if address[1] else ""
        return holders[address[0], address[1][:-1]], int(last) if last.isdecimal() else -1

    return sorted(seen, key=rank)


def _names(addresses: list[Address], clip: list[Series]) -> list[str]:
    """Each point's path, without the steps that all share."""
    paths = [
        [*([clip[place].name] if place < len(clip) > 1 else []), *map(str, path)]
        for place, path in addresses
    ]
    shared = {
        step for step in paths[0] if not step.isdigit() and all(step in path for path in paths)
    }
    shared -= {step for step in shared if {"left", "right"} & set(step.lower().split())}
    names = [
        "_".join(step for step in path if step not in shared) or "".join(path[-1:])
        for path in paths
    ]
    return unique_names(
        f"point_{name}".strip("_") if name.isdigit() or not name else name for name in names
    )


def members_of(node: Any) -> dict[str, Any]:
    return node if isinstance(node, dict) else {}


def add_clock(content: Content, clips: list[list[Series]]) -> None:
    def counter(matches: Callable[[str], object]) -> tuple[str, np.ndarray | None]:
        """A member of each frame, or a list beside the frames."""
        title, values = "", []
        for series, *_ in clips:
            frames = series.heads()
            inside = dict.fromkeys(key for frame in frames[:50] for key in frame if matches(key))
            columns = {key: [frame.get(key) for frame in frames] for key in inside}
            columns |= {
                key: x
                for key, x in series.around.items()
                if matches(key) and isinstance(x, list) and len(x) == len(frames)
            }
            numbers = {key: [_seconds(x) for x in column] for key, column in columns.items()}
            usable = [key for key in sorted(numbers) if np.isfinite(numbers[key]).any()]
            if not usable:
                return "", None
            title = max(usable, key=lambda key: len(set(numbers[key])))
            if any(isinstance(x, str) and ":" in x for x in columns[title][:9]):
                content.stamp_unit = "s"
            values += numbers[title]
        return title, np.array(values)

    title, content.stamps = counter(lambda key: names_time(key)[0])
    content.stamp_unit = content.stamp_unit or names_time(title)[1]
    content.frame_numbers = counter(lambda key: FRAME.fullmatch(squashed(key)))[1]
    keys = np.array([number for clip in clips for number in clip[0].numbers or ()])
    if (
        len(keys) == len(content.joints)
        and content.stamps is None
        and content.frame_numbers is None
    ):
        counts = not (keys % 1).any() and np.median(np.diff(keys)) < 4
        content.frame_numbers, content.stamps = (keys, None) if counts else (None, keys)
    content.clip_starts = np.cumsum([len(clip[0].keys) for clip in clips]).tolist()


def _seconds(value: Any) -> float:
    if (number := as_number(value)) is not None:
        return number
    return (
        np.fmax(parse_timestamp(value), frame_number(value)) if isinstance(value, str) else math.nan
    )


def add_settings(content: Content, members: dict[str, Any]) -> None:
    nested = [
        members_of(value)
        for key, value in members.items()
        if key.lower().startswith(("meta", "info", "header"))
    ]
    for key, value in (item for group in (members, *nested) for item in group.items()):
        name, number = squashed(key), as_number(value)
        if RATE.fullmatch(name) and number and 0 < number < math.inf:
            content.fps = number
        elif name in ("unit", "units") and isinstance(value, str):
            content.unit = length_unit(value)
        elif name == "keypointid2name" and isinstance(value, dict) and value:
            people, rest = divmod(content.joints.shape[1], len(value))
            owners = [f"person{i + 1}_" * (people > 1) for i in range(0 if rest else people)]
            names = unique_names(f"{owner}{x}" for owner in owners for x in value.values())
            content.names = names or content.names
        elif (
            name.endswith("names")
            and isinstance(value, list)
            and len(value) == content.joints.shape[1]
        ):
            content.names = unique_names(map(str, value))

"""A recording as a new table, JSON or named arrays; and the flags of its samples as a table."""

import codecs
import csv
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import check_choice
from stgae_jax.formats.files import written_whole
from stgae_jax.formats.naming import as_text_cell
from stgae_jax.formats.numbers import decimals_for, formatter
from stgae_jax.formats.recording import (
    OWN_CONFIDENCE,
    Event,
    Flag,
    Recording,
    own_confidence,
    stored_joints,
)
from stgae_jax.system import PathLike

FORMAT_VERSION = 1
"""Of the arrays in our own .npz and HDF5 files."""

FLAGS = tuple(flag.name.lower() for flag in Flag)
EVENTS = tuple(event.name.lower().replace("_", " ") if event else "" for event in Event)


def export_table(file: BinaryIO, recording: Recording, separator: str) -> None:
    """Write a wide table with a header. Our own tracker's confidences follow the coordinates."""
    spell, joints = formatter(recording.joints, ""), stored_joints(recording)
    rows = (spell(pose.ravel().tolist()) for pose in joints)
    if confidences := _confidences(recording):
        scores = zip(*confidences.values(), strict=True)
        rows = (
            row + ["" if np.isnan(x) else str(x) for x in own]
            for row, own in zip(rows, scores, strict=True)
        )
    write_frames(file, recording, [*_coordinate_names(recording), *confidences], rows, separator)


def table_columns(recording: Recording) -> dict[str, np.ndarray]:
    """Return the same table, for formats that hold numbers."""
    columns = stored_joints(recording).reshape(len(recording.joints), -1).T
    coordinates = dict(zip(_coordinate_names(recording), columns, strict=True))
    return clock_columns(recording) | coordinates | _confidences(recording)


def _coordinate_names(recording: Recording) -> list[str]:
    axes = "xy" if recording.planar else "xyz"
    unit = f" ({recording.unit})" if recording.unit else ""
    return [f"{name}_{axis}{unit}" for name in recording.names for axis in axes]


def _confidences(recording: Recording) -> dict[str, np.ndarray]:
    if (values := own_confidence(recording)) is None:
        return {}
    return {
        f"{name}_{OWN_CONFIDENCE}": x for name, x in zip(recording.names, values.T, strict=True)
    }


def write_frames(
    file: BinaryIO,
    recording: Recording,
    names: Sequence[str],
    rows: Iterator[list[str]],
    separator: str = ",",
) -> None:
    """Write a row for each frame, after its clip, number and time as far as they are known."""
    clock = clock_columns(recording)
    writer = csv.writer(codecs.getwriter("utf-8")(file), delimiter=separator, lineterminator="\n")
    writer.writerow([*clock, *map(as_text_cell, names)])
    for timing, row in zip(
        zip(*(x.tolist() for x in clock.values()), strict=True), rows, strict=True
    ):
        writer.writerow([*timing, *row])


def clock_columns(recording: Recording) -> dict[str, np.ndarray]:
    """Return the columns that say when each frame is: its clip, its number and its time."""
    frames = np.arange(len(recording.joints))
    clock: dict[str, np.ndarray] = {}
    if len(recording.clips) > 1:
        clock["clip"] = np.searchsorted([clip.start for clip in recording.clips], frames, "right")
    numbers = recording.origin.content.frame_numbers
    whole = numbers is not None and np.isfinite(numbers).all()
    clock["frame"] = numbers.astype(np.int64) if numbers is not None and whole else frames
    if (time := recording.time) is not None or recording.fps:
        clock["time (s)"] = np.round(frames / (recording.fps or 1) if time is None else time, 9)
    return clock


def export_json(file: BinaryIO, recording: Recording, one_per_line: bool) -> None:
    """Write a recording as new JSON, or as JSON Lines with a frame on each."""
    settings = {name: value for name in ("fps", "unit") if (value := getattr(recording, name))}
    clips = [list(_frames(recording, clip)) for clip in recording.clips]
    if one_per_line:
        lines = (json.dumps(settings | frame) for clip in clips for frame in clip)
    else:
        body = (
            {"frames": clips[0]} if len(clips) == 1 else {"clips": [{"frames": c} for c in clips]}
        )
        lines = (json.dumps(whole) for whole in [settings | body])
    file.writelines(f"{line}\n".encode() for line in lines)


def _frames(recording: Recording, clip: slice) -> Iterator[dict[str, Any]]:
    """Yield a clip's frames as objects. Their numbers restart in each clip, to mark cuts."""
    joints, confidence = stored_joints(recording), own_confidence(recording)
    decimals, numbers = decimals_for(recording.joints), recording.origin.content.frame_numbers
    for index, frame in enumerate(range(clip.start, clip.stop)):
        known = numbers is not None and np.isfinite(numbers[frame])
        timing: dict[str, Any] = {
            "frame": int(numbers[frame]) if known and numbers is not None else index
        }
        if recording.time is not None:
            timing["time_s"] = float(recording.time[frame])
        pose = joints[frame].astype(float).round(decimals).tolist()
        points = [
            dict(zip("xyz", p if np.isfinite(p).all() else [None] * len(p), strict=False))
            for p in pose
        ]
        if confidence is not None:
            for point, value in zip(points, confidence[frame].tolist(), strict=True):
                point[OWN_CONFIDENCE] = round(value, 7) if math.isfinite(value) else None
        yield timing | {"points": dict(zip(recording.names, points, strict=True))}


def as_arrays(recording: Recording) -> dict[str, Any]:
    """Return the arrays of our own format."""
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "joints": stored_joints(recording),
        "joint_names": recording.names,
        "offsets": [0, *(clip.stop for clip in recording.clips)],
    }
    known = {name: getattr(recording, name) for name in ("fps", "time", "unit")}
    known[OWN_CONFIDENCE] = own_confidence(recording)
    arrays |= {name: value for name, value in known.items() if value is not None}
    for part in recording.parts:
        if np.array_equal(part.points, range(len(recording.names))):
            arrays["parents"] = part.skeleton.parents
    return arrays


def flag_summary(path: PathLike, recording: Recording, flags: np.ndarray) -> list[str]:
    """Return two lines: what a cleaned recording holds, and what became of its samples."""
    counts = np.bincount(flags.ravel(), minlength=len(FLAGS))
    parts = ", ".join(part.name for part in recording.parts) or "no known skeleton"
    rate = f" at {recording.fps:.4g} fps" if recording.fps else ""
    return [
        f"{path}: {len(flags):,} frames{rate}, {flags.shape[1]} points ({parts}).",
        "Samples: {:,} measured, {:,} replaced, {:,} filled, {:,} left missing.".format(*counts),
    ]


def check_flags_path(path: PathLike) -> None:
    """Refuse a path whose format cannot hold flags."""
    check_choice("file type for flags", Path(path).suffix.lower(), (".csv", ".npy"))


def write_flags(path: PathLike, recording: Recording, flags: np.ndarray) -> None:
    """Write (T, P) flags as a table of words, or as an array of their numbers."""
    check_flags_path(path)
    with written_whole(path) as file:
        if Path(path).suffix.lower() == ".npy":
            np.save(file, flags)
        else:
            events = events_of_parts(recording)
            rows = (
                [FLAGS[flag] for flag in own.tolist()] + [EVENTS[x[frame]] for x in events.values()]
                for frame, own in enumerate(flags)
            )
            write_frames(file, recording, [*recording.names, *(f"{x} event" for x in events)], rows)


def events_of_parts(recording: Recording) -> dict[str, np.ndarray]:
    """Return each frame's `Event`, for each part that has any."""
    events = recording.events
    found = {} if events is None else {x.name: events[:, x.points].max(1) for x in recording.parts}
    return {name: own for name, own in found.items() if own.any()}

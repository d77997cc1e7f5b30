"""New tables: of any recording, and of the flags that say what became of each sample."""

import codecs
import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import check_choice
from stgae_jax.formats.files import written_whole
from stgae_jax.formats.naming import as_text_cell
from stgae_jax.formats.numbers import formatter
from stgae_jax.formats.recording import (
    OWN_CONFIDENCE,
    Event,
    Flag,
    Recording,
    own_confidence,
    stored_joints,
)
from stgae_jax.system import PathLike

FLAGS = tuple(flag.name.lower() for flag in Flag)
EVENTS = tuple(event.name.lower() if event else "" for event in Event)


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
    return _clock(recording) | coordinates | _confidences(recording)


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
    """A row for each frame, after its clip, number and time as far as they are known."""
    clock = _clock(recording)
    writer = csv.writer(codecs.getwriter("utf-8")(file), delimiter=separator, lineterminator="\n")
    writer.writerow([*clock, *map(as_text_cell, names)])
    for timing, row in zip(
        zip(*(x.tolist() for x in clock.values()), strict=True), rows, strict=True
    ):
        writer.writerow([*timing, *row])


def _clock(recording: Recording) -> dict[str, np.ndarray]:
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


def check_flags_path(path: PathLike) -> None:
    check_choice("file type for flags", Path(path).suffix.lower(), (".csv", ".npy"))


def write_flags(path: PathLike, recording: Recording, flags: np.ndarray) -> None:
    """A table of words with a column for each point, or the (T, P) array of their indices."""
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
    """(T,) of `Event`, for each part that has any."""
    events = recording.events
    found = {} if events is None else {x.name: events[:, x.points].max(1) for x in recording.parts}
    return {name: own for name, own in found.items() if own.any()}

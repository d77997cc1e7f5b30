"""One self-contained web page that shows a recording before and after cleaning.

`stgae denoise --report` and `stgae demo` write it. This module gathers the data, and puts it and
two scripts into `assets/page.html`: `findings.js` fills the tables, and `page.js` plays the motion.
"""

import base64
import json
import math
import warnings
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from stgae_jax.formats.exports import EVENTS, FLAGS, clock_columns
from stgae_jax.formats.files import written_whole
from stgae_jax.formats.recording import Recording, timeline
from stgae_jax.motion.losses import runs_of
from stgae_jax.motion.moving_object import MeshSurface, MovingObject
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.pipeline.diagnosis import bone_variation, parts_and_loose_points
from stgae_jax.system import PathLike

_MOST_SAMPLES = 750_000  # frames times points that are drawn: a page of 25 MB
_OBJECT_POINTS = 4000  # on a held object's surface, which are drawn in place of its mesh
_LARGEST_CHANGES = 8  # that are listed
_LONGEST_EVENT = 90  # frames each way, beyond which a large change is listed again
_KINDS = (*FLAGS, *EVENTS[1:])  # what a sample can be marked as


class CameraRow(NamedTuple):
    """How one of several cameras did, and where it stands."""

    input: str  # the file's name
    camera: str  # its name in the calibration
    offset: float  # seconds by which it started after the first
    coverage: float  # the share of the frames in which it is used
    error: float | None  # the median reprojection error in pixels
    position: list[float]
    direction: list[float]  # a unit vector along which it looks
    up: list[float]  # a unit vector towards the top of its picture


def write_report(
    path: PathLike,
    title: str,
    before: Recording,
    after: Recording,
    flags: np.ndarray,
    held_object: MovingObject | None = None,
    cameras: Sequence[CameraRow] = (),
) -> None:
    """Write the page for one cleaned recording. Of a long one, only the start is drawn.

    Args:
        path: The HTML file to write.
        title: The page's heading.
        before: The recording as it was read.
        after: The cleaned recording.
        flags: (T, N) indices into `FLAGS`, which say what became of each sample.
        held_object: An object in the hands, to draw with them.
        cameras: The cameras that it was triangulated from.
    """
    groups = parts_and_loose_points(after)
    shown = min(len(flags), _MOST_SAMPLES // flags.shape[1])
    notes = list(after.notes)
    if shown < len(flags):
        notes.append(f"The first {shown:,} frames are drawn. The tables cover all {len(flags):,}.")
    # These are the columns of the flags file, so the two always name a moment alike.
    clock = clock_columns(after)
    steady_time = timeline(after)
    data = {
        "title": title,
        "frames": shown,
        "clock": {name: _as_base64(column, "<f8") for name, column in clock.items()},
        "playTimes": None if steady_time is None else _as_base64(steady_time[:shown], "<f8"),
        "unit": after.unit,
        "notes": notes,
        "kinds": _KINDS,
        "parts": [_part_data(*group, before, after, flags, shown) for group in groups],
        "object": held_object and _object_data(held_object, shown),
        "cameras": [row._asdict() for row in cameras],
    }
    assets = files(__package__) / "assets"
    page = (assets / "page.html").read_text("utf-8")
    scripts = ((assets / name).read_text("utf-8") for name in ("findings.js", "page.js"))
    page = page.replace("/*script*/", "\n".join(scripts))
    # With no "<" in it, no name in the data can end its script element.
    page = page.replace("/*data*/", json.dumps(data, allow_nan=False).replace("<", "\\u003c"))
    with written_whole(path) as file:
        file.write(page.encode())


def _part_data(
    name: str,
    skeleton: Skeleton,
    points: np.ndarray,
    before: Recording,
    after: Recording,
    flags: np.ndarray,
    shown: int,
) -> dict[str, Any]:
    """Return what the page needs of one part, such as a hand, whose joints are at `points`.

    That is its first `shown` frames before and after, and statistics over all frames.
    """
    old, new = before.joints[:, points], after.joints[:, points]
    seen = new[np.isfinite(new).all(-1)]
    # Far from the origin, float32 would round the motion away.
    origin = seen[0].astype(float) if len(seen) else np.zeros(3)
    # Both are measured on the same samples.
    both = [np.where(np.isnan(old + new), np.nan, x) for x in (old, new)]
    flags = flags[:, points]
    events = 0 * flags if after.events is None else after.events[:, points]
    # A sample's mark is its event if it has one, else its flag. Event 0 stands for none.
    marks = np.where(events, events + len(FLAGS) - 1, flags)
    counts = {word: int(np.sum(flags == code)) for code, word in enumerate(FLAGS)}
    counts |= {word: int((events == code).any(1).sum()) for code, word in enumerate(EVENTS) if code}
    moves = np.linalg.norm(new - old, axis=-1)
    return {
        "name": name,
        "joints": [after.names[point] for point in points],
        "tip": skeleton.names.index("index_tip") if "index_tip" in skeleton.names else 0,
        "bones": skeleton.bones,
        "origin": origin.tolist(),
        "before": _as_base64(old[:shown] - origin, "<f4"),
        "after": _as_base64(new[:shown] - origin, "<f4"),
        "flags": _as_base64(marks[:shown], "u1"),
        "counts": counts,
        "jitter": [_finite_or_none(jitter(x, after.clips)) for x in both],
        "boneVariation": [_finite_or_none(bone_variation(x, skeleton)) for x in both],
        "usualChange": float(np.nanmedian(moves)) if np.isfinite(moves).any() else None,
        "changes": _largest_changes(moves, marks),
        "spans": _spans(marks[:shown]),
    }


def _largest_changes(moves: np.ndarray, marks: np.ndarray) -> list[dict[str, Any]]:
    """List the samples that cleaning moved farthest, given (T, N) distances: one of each event."""
    moves = np.nan_to_num(moves)
    largest, changes = moves.max(1), list[dict[str, Any]]()
    while len(changes) < _LARGEST_CHANGES and largest.any():
        row = int(largest.argmax())
        joint = int(moves[row].argmax())
        kind = _KINDS[marks[row, joint]]
        changes.append({"row": row, "joint": joint, "size": float(largest[row]), "kind": kind})
        # The frames around it that were moved nearly as far belong to the same event.
        start, stop = next(x for x in runs_of(largest >= largest[row] / 2) if x[0] <= row < x[1])
        start, stop = max(start, row - _LONGEST_EVENT), min(stop, row + _LONGEST_EVENT)
        largest[max(0, start - 2) : stop + 2] = 0
    return changes


def _spans(marks: np.ndarray) -> list[dict[str, Any]]:
    """List each run of frames in which some joint has a mark, with the joint that has most."""
    spans = []
    for code, kind in enumerate(_KINDS[1:], 1):
        has_mark = marks == code
        for start, stop in runs_of(has_mark.any(1)):
            joint = int(has_mark[start:stop].sum(0).argmax())
            spans.append({"kind": kind, "first": start, "last": stop - 1, "joint": joint})
    return spans


def _object_data(held_object: MovingObject, shown: int) -> dict[str, Any]:
    """Return what the page needs of an object: points on its surface, and `shown` poses."""
    points, normals = MeshSurface(held_object.vertices, held_object.faces).samples(_OBJECT_POINTS)
    origin = held_object.translations[0]
    poses = np.dstack([held_object.rotations, held_object.translations - origin])[:shown]
    return {
        "origin": origin.tolist(),
        "points": _as_base64(np.hstack([points, normals]), "<f4"),
        "poses": _as_base64(poses, "<f4"),
    }


def _as_base64(values: np.ndarray, dtype: str) -> str:
    """Encode an array's bytes, as this type, in base64. Its shape is not kept."""
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _finite_or_none(value: float) -> float | None:
    """Return the value, or None for NaN and infinity, which JSON cannot hold."""
    return value if math.isfinite(value) else None


def jitter(joints: np.ndarray, clips: tuple[slice, ...]) -> float:
    """Return the mean acceleration of (T, N, 3) joints, in their unit for each frame squared.

    It is measured within each of the clips, and never across a cut. It is NaN if no joint is seen
    in three frames in a row.
    """
    accelerations = np.concatenate([np.diff(joints[clip], 2, axis=0) for clip in clips])
    with warnings.catch_warnings(action="ignore"):
        return float(np.nanmean(np.linalg.norm(accelerations, axis=-1)))

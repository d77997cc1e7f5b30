"""One self-contained web page that shows a recording before and after cleaning.

`stgae denoise --report` and `stgae demo` write it. This module gathers the data, and puts it and
the script `assets/page.js`, which draws it, into `assets/page.html`.
"""

import base64
import json
import math
import warnings
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from stgae_jax.formats.exports import EVENTS, FLAGS
from stgae_jax.formats.files import written_whole
from stgae_jax.formats.recording import Recording, loose_points
from stgae_jax.motion.moving_object import MeshSurface, MovingObject
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.system import PathLike

_MOST_SAMPLES = 750_000  # frames times points that are drawn: a page of 25 MB
_OBJECT_POINTS = 4000  # on a held object's surface, which are drawn in place of its mesh


class CameraRow(NamedTuple):
    """How one of several cameras did, and where it stands."""

    input: str  # the file's name
    camera: str  # its name in the calibration
    offset: float  # seconds by which it started after the first
    coverage: float  # the share of the frames in which it is used
    error: float | None  # the median reprojection error in pixels
    position: list[float]
    direction: list[float]  # a unit vector along which it looks


def write_report(
    path: PathLike,
    title: str,
    before: Recording,
    after: Recording,
    flags: np.ndarray,
    held_object: MovingObject | None = None,
) -> None:
    """Write the page for one cleaned recording. Of a long one, only the start is drawn.

    Args:
        path: The HTML file to write.
        title: The page's heading.
        before: The recording as it was read.
        after: The cleaned recording.
        flags: (T, N) indices into `FLAGS`, which say what became of each sample.
        held_object: An object in the hands, to draw with them.
    """
    groups = [(part.name, part.skeleton, part.points) for part in after.parts]
    if len(loose := loose_points(after)):
        groups.append(("other points", Skeleton([-1] * len(loose)), loose))
    shown = min(len(flags), _MOST_SAMPLES // flags.shape[1])
    notes = list(after.notes)
    if shown < len(flags):
        notes.append(f"The first {shown:,} frames are drawn. The table covers all {len(flags):,}.")
    data = {
        "title": title,
        "frames": shown,
        "fps": after.fps,
        "unit": after.unit,
        "notes": notes,
        "parts": [_part_data(*group, before, after, flags, shown) for group in groups],
        "object": held_object and _object_data(held_object, shown),
    }
    assets = files(__package__) / "assets"
    page = (assets / "page.html").read_text("utf-8")
    page = page.replace("/*script*/", (assets / "page.js").read_text("utf-8"))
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
    # A sample's mark is its event if it has one, else its flag. Event 0 stands for none.
    kinds = (*FLAGS, *EVENTS[1:])
    marks = flags[:, points]
    if (events := after.events) is not None:
        marks = np.where(events[:, points], events[:, points] + len(FLAGS) - 1, marks)
    counts = np.bincount(marks.ravel(), minlength=len(kinds))
    return {
        "name": name,
        "joints": [after.names[point] for point in points],
        "tip": skeleton.names.index("index_tip") if "index_tip" in skeleton.names else 0,
        "bones": skeleton.bones,
        "origin": origin.tolist(),
        "before": _as_base64(old[:shown] - origin, "<f4"),
        "after": _as_base64(new[:shown] - origin, "<f4"),
        "flags": _as_base64(marks[:shown], "u1"),
        "counts": dict(zip(kinds, counts.tolist(), strict=True)),
        "jitter": [_finite_or_none(jitter(x, after.clips)) for x in both],
        "boneVariation": [_finite_or_none(bone_variation(x, skeleton)) for x in both],
    }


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


def bone_variation(joints: np.ndarray, skeleton: Skeleton) -> float:
    """Return the bones' mean deviation from their median lengths, over the mean of those lengths.

    It is 0 for rigid bones, and NaN if no bone is ever seen.
    """
    parents, children = np.array(skeleton.bones, int).reshape(-1, 2).T
    lengths = np.linalg.norm(joints[:, children] - joints[:, parents], axis=-1)
    with warnings.catch_warnings(action="ignore"):
        usual = np.nanmedian(lengths, 0)
        return float(np.nanmean(np.abs(lengths - usual)) / np.nanmean(usual))

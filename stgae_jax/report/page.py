"""One self-contained page that shows a recording before and after."""

import base64
import json
import math
import warnings
from importlib.resources import files
from typing import Any

import numpy as np

from stgae_jax.formats.exports import EVENTS, FLAGS
from stgae_jax.formats.files import written_whole
from stgae_jax.formats.recording import Recording, loose_points
from stgae_jax.motion.moving_object import MeshSurface, MovingObject
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.system import PathLike

_MOST_SAMPLES = 750_000  # frames times points that are drawn: a page of 25 MB
_OBJECT_POINTS = 4000


def write_report(
    path: PathLike,
    title: str,
    before: Recording,
    after: Recording,
    flags: np.ndarray,
    thing: MovingObject | None = None,
) -> None:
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
        "parts": [_part(*group, before, after, flags, shown) for group in groups],
        "object": thing and _object(thing, shown),
    }
    assets = files(__package__) / "assets"
    page = (assets / "page.html").read_text("utf-8")
    page = page.replace("/*script*/", (assets / "page.js").read_text("utf-8"))
    # With no "<" in it, no name in the data can end its script element.
    page = page.replace("/*data*/", json.dumps(data, allow_nan=False).replace("<", "\\u003c"))
    with written_whole(path) as file:
        file.write(page.encode())


def _part(
    name: str,
    skeleton: Skeleton,
    points: np.ndarray,
    before: Recording,
    after: Recording,
    flags: np.ndarray,
    shown: int,
) -> dict[str, Any]:
    old, new = before.joints[:, points], after.joints[:, points]
    seen = new[np.isfinite(new).all(-1)]
    # Far from the origin, float32 would round the motion away.
    origin = seen[0].astype(float) if len(seen) else np.zeros(3)
    # Both are measured on the same samples.
    both = [np.where(np.isnan(old + new), np.nan, x) for x in (old, new)]
    kinds, marks = (*FLAGS, *EVENTS[1:]), flags[:, points]
    if (events := after.events) is not None:
        marks = np.where(events[:, points], events[:, points] + len(FLAGS) - 1, marks)
    counts = np.bincount(marks.ravel(), minlength=len(kinds))
    return {
        "name": name,
        "joints": [after.names[point] for point in points],
        "tip": skeleton.names.index("index_tip") if "index_tip" in skeleton.names else 0,
        "bones": skeleton.bones,
        "origin": origin.tolist(),
        "before": _packed(old[:shown] - origin, "<f4"),
        "after": _packed(new[:shown] - origin, "<f4"),
        "flags": _packed(marks[:shown], "u1"),
        "counts": dict(zip(kinds, counts.tolist(), strict=True)),
        "jitter": [_known(jitter(x, after.clips)) for x in both],
        "boneVariation": [_known(bone_variation(x, skeleton)) for x in both],
    }


def _object(thing: MovingObject, shown: int) -> dict[str, Any]:
    points, normals = MeshSurface(thing.vertices, thing.faces).samples(_OBJECT_POINTS)
    origin = thing.translations[0]
    poses = np.dstack([thing.rotations, thing.translations - origin])[:shown]
    return {
        "origin": origin.tolist(),
        "points": _packed(np.hstack([points, normals]), "<f4"),
        "poses": _packed(poses, "<f4"),
    }


def _packed(values: np.ndarray, kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()


def _known(value: float) -> float | None:
    return value if math.isfinite(value) else None


def jitter(joints: np.ndarray, clips: tuple[slice, ...]) -> float:
    """The mean length of the second difference, in the motion's unit. NaN if there is none."""
    bends = np.concatenate([np.diff(joints[clip], 2, axis=0) for clip in clips])
    with warnings.catch_warnings(action="ignore"):
        return float(np.nanmean(np.linalg.norm(bends, axis=-1)))


def bone_variation(joints: np.ndarray, skeleton: Skeleton) -> float:
    """The bones' mean deviation from their median lengths, as a share of those lengths."""
    parents, children = np.array(skeleton.bones, int).reshape(-1, 2).T
    lengths = np.linalg.norm(joints[:, children] - joints[:, parents], axis=-1)
    with warnings.catch_warnings(action="ignore"):
        usual = np.nanmedian(lengths, 0)
        return float(np.nanmean(np.abs(lengths - usual)) / np.nanmean(usual))

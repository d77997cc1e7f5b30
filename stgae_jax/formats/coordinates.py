"""Files whose numbers are not simply x, y, z for each point."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.missing import add_confidence
from stgae_jax.formats.parts.by_shape import sampled, shape_cost
from stgae_jax.formats.recording import Columns, Content
from stgae_jax.formats.unnamed import by_axis, in_fields

_PIXELS = 30  # x and y span at least this, if they are pixels
_HIGHEST_SCORE = 12  # RTMPose's scores are not bounded by 1


def axis_orders(joints: np.ndarray) -> list[np.ndarray]:
    """Ways to index flattened frames that hold all x, then all y, then all z."""
    return [reading.axes for reading in by_axis(in_fields(np.arange(joints[0].size), "xyz"))]


def read_axis_by_axis(content: Content) -> Content:
    frames, sample = len(content.joints), sampled(content.joints)
    sample = sample.reshape(len(sample), content.joints[0].size)
    plain = np.arange(sample.shape[1]).reshape(-1, 3)
    order = min(axis_orders(content.joints), key=lambda x: shape_cost(sample[:, x]), default=plain)
    back = np.argsort(order.ravel()).reshape(-1, 3)
    content = _converted(
        content, lambda x: x.reshape(frames, -1)[:, order], lambda x: x.reshape(frames, -1)[:, back]
    )
    return replace(content, arrangement="all x, then all y, then all z")


def read_through_camera(content: Content, camera: Sequence[float]) -> Content:
    """(u, v, depth) as x, y, z in the depth's unit, for a pinhole camera."""
    try:
        focal, centre = np.array(camera, float).reshape(2, 2)
        if not (focal.all() and np.isfinite([focal, centre]).all()):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(f"camera must be four numbers, fx,fy,cx,cy, not {camera!r}.") from None

    def metric(x: np.ndarray) -> np.ndarray:
        depth = np.where(x[..., 2:] > 0, x[..., 2:], np.nan)
        return np.concatenate([(x[..., :2] - centre) * depth / focal, depth], -1)

    def stored(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x[..., :2] * focal / x[..., 2:] + centre, x[..., 2:]], -1)

    return _converted(content, metric, stored)


def read_exchanged(content: Content, pair: np.ndarray, crossed: np.ndarray) -> Content:
    """With the (2, N) points of two hands exchanged in the (T,) frames that are `crossed`."""
    frames = np.flatnonzero(crossed)[:, None, None]

    def exchanged(values: np.ndarray) -> np.ndarray:
        values = values.copy()
        values[frames, pair] = values[frames, pair[::-1]]
        return values

    sure = None if content.confidence is None else exchanged(content.confidence)
    return replace(
        content,
        joints=exchanged(content.joints),
        confidence=sure,
        rewrite=lambda file, new, changed: content.rewrite(
            file, exchanged(new), exchanged(changed)
        ),
    )


def of_points(content: Content, sources: np.ndarray, names: list[str] | None = None) -> Content:
    """With fewer points. `sources` has, for each old point, the one that stands for it, or -1."""
    kept = np.unique(sources[sources >= 0])
    places = np.searchsorted(kept, sources)

    def rewrite(file: BinaryIO, new: np.ndarray, changed: np.ndarray) -> None:
        joints = np.where(sources[:, None] < 0, content.joints, new[:, places])
        content.rewrite(file, joints, changed[:, places] & (sources >= 0))

    names, rotations = names or content.names, content.rotations
    if rotations:
        owners = np.append(np.where(sources < 0, -1, places), -1)
        rotations = rotations._replace(points=owners[rotations.points])
    return replace(
        content,
        rotations=rotations,
        joints=content.joints[:, kept],
        confidence=None if content.confidence is None else content.confidence[:, kept],
        names=names and [names[point] for point in kept],
        rewrite=rewrite,
    )


def with_numbers_judged(content: Content) -> Content:
    """For points whose three numbers have no names, and may not be x, y and z."""
    joints = content.joints[:: len(content.joints) // 500 + 1]
    seen = np.isfinite(joints).all(-1) & (joints != joints[..., :1]).any(-1)
    if content.axes_named or content.planar or seen.sum() < 10 or joints.shape[1] < 5:
        return content
    x, y, _ = joints[seen].T
    firsts = np.fmax.reduce(joints[..., 0])
    if (
        np.isin(x, firsts).all()
        and np.mean(np.diff(firsts) == 1) > 0.9
        and len(set(y)) > len(firsts)
    ):
        return _without_first(content)
    if not _third_is_score(np.where(seen[..., None], joints, np.nan)):
        return content
    content.notes.append(
        "The third number of each point is taken as a confidence. If it is z, give --columns :xyz."
    )
    return _with_third_as_confidence(content)


def with_fields_given(content: Content, columns: Columns) -> Content:
    """For a file that has no columns, and whose points have three numbers each."""
    if (
        not isinstance(columns, str)
        or columns not in (":xyz", ":xyc")
        or content.planar
        or content.computed
    ):
        raise InputError(
            "--columns is for tables and arrays. For other points of three numbers it takes only "
            ":xyz, or :xyc if the third is a confidence."
        )
    content.all_positions = True
    return content if columns == ":xyz" else _with_third_as_confidence(content)


def _without_first(content: Content) -> Content:
    def rewrite(file: BinaryIO, new: np.ndarray, changed: np.ndarray) -> None:
        indices = np.fmax.reduce(content.joints[..., :1]) + np.zeros_like(new[..., :1])
        content.rewrite(file, np.concatenate([indices, new[..., :2]], -1), changed)

    joints = np.roll(content.joints, -1, -1) * np.array([1, 1, 0], np.int8)
    how = "index, x, y for each point"
    return replace(content, joints=joints, planar=True, rewrite=rewrite, arrangement=how)


def _with_third_as_confidence(content: Content) -> Content:
    def rewrite(file: BinaryIO, new: np.ndarray, changed: np.ndarray) -> None:
        content.rewrite(file, np.concatenate([new[..., :2], content.joints[..., 2:]], -1), changed)

    planar = replace(
        content, joints=content.joints * np.array([1, 1, 0], np.int8), planar=True, rewrite=rewrite
    )
    planar.arrangement = re.sub(r"\bz\b", "confidence", content.arrangement)
    add_confidence(planar, "the third number", content.joints[..., 2])
    return planar


def _third_is_score(joints: np.ndarray) -> bool:
    x, y, z = joints[np.isfinite(joints[..., 0])].T
    if z.min() < 0 or not 0 < z.max() <= 100:
        return False
    in_pixels = min(np.ptp(x), np.ptp(y)) >= max(_PIXELS, 10 * z.max())
    if in_pixels and z.max() <= _HIGHEST_SCORE:
        if _behaves_as_depth(joints):
            raise InputError(
                "Its x and y look like pixels, and the third number like a depth in another unit. "
                "Give --camera FX,FY,CX,CY; or --columns :xyz to take them as they are, or "
                "--columns :xyc if the third is a confidence."
            )
        return True
    # Fractions of the image beside a score, or pixels beside a percentage.
    like_a_score = 0.5 < z.max() <= 1.5 or z.max() > 50
    if not like_a_score or min(np.quantile(x, 0.1), np.quantile(y, 0.1)) < 0:
        return False
    in_plane = shape_cost(joints[..., :2])
    return in_plane < np.inf and (np.ptp(z) == 0 or 4 * in_plane < shape_cost(joints))


def _behaves_as_depth(joints: np.ndarray) -> bool:
    """As a bone shortens in the image, its ends part in depth. Scores do no such thing."""
    bones = np.diff(joints, axis=1) ** 2
    with warnings.catch_warnings(action="ignore"):
        across, along = (x - np.nanmean(x, 0) for x in (bones[..., :2].sum(-1), bones[..., 2]))
        correlation = np.nanmean(across * along, 0) / np.nanstd(across, 0) / np.nanstd(along, 0)
        if len(joints) >= 20 and np.nanmedian(correlation) < -0.3:
            return True
        # In a still hand that does not show. But its depth is then as steady as x and y are.
        jitter = np.nanmedian(np.abs(np.diff(joints, 2, axis=0)), (0, 1))
        spread = np.nanmedian(np.nanstd(joints, 1), 0)
        could_be = 1e-4 < spread[2] < 0.06 and not 0.9 < np.nanmax(joints[..., 2]) < 1.05
        return bool(could_be and jitter[2] / spread[2] < 2 * max(jitter[:2] / spread[:2]))


def _converted(
    content: Content,
    forth: Callable[[np.ndarray], np.ndarray],
    back: Callable[[np.ndarray], np.ndarray],
) -> Content:
    if content.planar or content.computed:
        raise InputError(
            "--order and --camera are for files that store three numbers for each point."
        )
    joints = forth(content.joints)

    def rewrite(file: BinaryIO, new: np.ndarray, changed: np.ndarray) -> None:
        touched = np.isnan(back(np.where(changed[..., None], np.nan, np.ones_like(new))))
        stored = np.where(touched, back(new), content.joints)
        content.rewrite(file, stored, touched.any(-1))

    return replace(content, joints=joints, rewrite=rewrite)

"""Files whose numbers are not simply x, y, z for each point."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.missing import add_confidence
from stgae_jax.formats.recording import Content

_PIXELS = 30  # x and y span at least this, if they are pixels


def axis_by_axis(joints: np.ndarray) -> np.ndarray:
    """The points of frames that were stored as all x, then all y, then all z."""
    return joints.reshape(len(joints), 3, -1).swapaxes(1, 2)


def read_axis_by_axis(content: Content) -> Content:
    def stored(x: np.ndarray) -> np.ndarray:
        return x.swapaxes(1, 2).reshape(content.joints.shape)

    return _converted(content, axis_by_axis, stored)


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


def with_numbers_judged(content: Content) -> Content:
    """For points whose three numbers have no names, and may not be x, y and z."""
    joints = content.joints[:: len(content.joints) // 500 + 1]
    seen = np.isfinite(joints).all(-1) & joints.any(-1)
    if content.axes_named or content.planar or seen.sum() < 10 or joints.shape[1] < 5:
        return content
    x, y, z = joints[seen].T
    firsts = np.fmax.reduce(joints[..., 0])
    if (
        np.isin(x, firsts).all()
        and np.mean(np.diff(firsts) == 1) > 0.9
        and len(set(y)) > len(firsts)
    ):
        raise InputError(
            "The first number of each point is its index, not its x. Save x, y, z alone."
        )
    in_pixels = min(np.ptp(x), np.ptp(y)) >= _PIXELS
    if not (in_pixels and z.min() >= 0 and 0 < z.max() <= 1):
        return content

    def rewrite(file: BinaryIO, new: np.ndarray, changed: np.ndarray) -> None:
        content.rewrite(file, np.concatenate([new[..., :2], content.joints[..., 2:]], -1), changed)

    planar = replace(
        content, joints=content.joints * np.array([1, 1, 0], np.int8), planar=True, rewrite=rewrite
    )
    planar.notes.append("Beside x and y in pixels, the third number is taken as a confidence.")
    add_confidence(planar, "the third number", content.joints[..., 2])
    return planar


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

"""Files whose numbers are not simply x, y, z for each point."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.content import Content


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

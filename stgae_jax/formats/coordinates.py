"""What `--order` and `--camera` ask for: other coordinates than the file stores."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.detection.parts.by_shape import sampled, shape_cost
from stgae_jax.formats.detection.unnamed import by_axis, in_fields
from stgae_jax.formats.recording import Content, Update


def axis_orders(joints: np.ndarray) -> list[np.ndarray]:
    """Return the ways to index flattened frames that hold all x, then all y, then all z."""
    return [reading.axes for reading in by_axis(in_fields(np.arange(joints[0].size), "xyz"))]


def read_axis_by_axis(content: Content) -> Content:
    """Take each frame's numbers as all x, then all y, then all z."""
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
    """Take (u, v, depth) as x, y, z in the depth's unit, for a pinhole camera."""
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
    """Return the content with its joints mapped `forth`. They are mapped `back` for writing."""
    if content.planar or content.computed:
        raise InputError(
            "--order and --camera are for files that store three numbers for each point."
        )
    joints = forth(content.joints)

    def rewrite(file: BinaryIO, update: Update) -> None:
        marked = np.where(update.changed[..., None], np.nan, np.ones_like(update.joints))
        touched = np.isnan(back(marked))
        stored = np.where(touched, back(update.joints), content.joints)
        content.rewrite(file, update._replace(joints=stored, changed=touched.any(-1)))

    return replace(content, joints=joints, rewrite=rewrite)

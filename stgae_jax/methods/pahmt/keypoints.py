"""What the network is given. Axes are the camera's: x right, y down, z away from it."""

from typing import Any, NamedTuple

from stgae_jax.motion.arms import MIRRORS, unit
from stgae_jax.motion.gaps import gap_ends


class Keypoints(NamedTuple):
    """The right side is mirrored in x."""

    hands: Any  # (T, 2, 21, 2) about the wrist, over the longer side of their box
    sizes: Any  # (T, 2) that side
    missed: Any  # (T, 2)
    arms: Any  # (T, 2, 3, 3) directions: to this shoulder from the other, upper arm, forearm


def preprocessed(hands: Any, missed: Any, arms: Any) -> Keypoints:
    """A missed hand holds its last frame, and before its first it is zero. NumPy or JAX."""
    xp, last = hands.__array_namespace__(), gap_ends(missed)[0]
    held = xp.take_along_axis(hands, xp.maximum(last, 0)[..., None, None], axis=0)
    held = xp.where(last[..., None, None] < 0, 0, held - held[:, :, :1])
    sizes = (held.max(2) - held.min(2)).max(-1)
    held = held / xp.where(sizes > 0, sizes, 1)[..., None, None]
    bones = xp.diff(xp.concatenate([arms[:, ::-1, :1], arms], axis=2), axis=2)
    bones = bones / (xp.abs(bones).max(-1, keepdims=True) + 1e-30)
    return Keypoints(held * MIRRORS[:, None, :2], sizes, missed, unit(bones) * MIRRORS[:, None])

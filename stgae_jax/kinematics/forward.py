"""From angles to points, for NumPy or JAX arrays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.kinematics.anatomy import FLAT, HINGE_POINTS, HINGES, STANDARD, THUMB_AXIS, Shape
from stgae_jax.motion.shapes import Angles, Rotations, shape_checked

_FINGER, _JOINT = np.array([hinge[:2] for hinge in HINGES]).T
_IS_FLEX = np.array([hinge.kind == "flex" for hinge in HINGES])
# Which angle is each finger's spread or flex at each joint. The one past the last is zero.
_SLOTS = np.full((3, 2, 5), len(HINGES))
_SLOTS[_JOINT, _IS_FLEX.astype(int), _FINGER] = range(len(HINGES))
_PLACES = np.arange(21)[:, None]
MOVED = ((_PLACES > HINGE_POINTS) & (_PLACES <= 4 * _FINGER + 4)).astype(np.float32)
"""(points, hinges): 1 where the hinge moves the point."""


class JointFrames(NamedTuple):
    points: Any  # (..., 21, 3)
    # (..., 5, 4, 3, 3): each finger's axes at rest and in its three bones. A bone lies along y.
    axes: Any


@shape_checked
def forward_kinematics(angles: Angles, shape: Shape = STANDARD) -> JointFrames:
    """Forward kinematics of (..., 21) radians, in the palm's axes."""
    xp = angles.__array_namespace__()
    padded = xp.concatenate([angles, xp.zeros_like(angles[..., :1])], axis=-1)
    cos, sin = xp.cos(padded)[..., _SLOTS, None], xp.sin(padded)[..., _SLOTS, None]
    rest = xp.broadcast_to(rest_axes(xp.asarray(shape.thumb_roll)), (*angles.shape[:-1], 5, 3, 3))
    x, y, z = (rest[..., axis] for axis in range(3))
    points, axes = [xp.broadcast_to(xp.asarray(shape.knuckles), x.shape)], [rest]
    for joint in range(3):
        c, s = cos[..., joint, 0, :, :], sin[..., joint, 0, :, :]
        x, y = c * x - s * y, c * y + s * x
        c, s = cos[..., joint, 1, :, :], sin[..., joint, 1, :, :]
        y, z = c * y - s * z, c * z + s * y
        points.append(points[-1] + shape.lengths[:, joint, None] * y)
        axes.append(xp.stack([x, y, z], axis=-1))
    fingers = xp.stack(points, axis=-2).reshape(*angles.shape[:-1], 20, 3)
    wrist = xp.zeros_like(fingers[..., :1, :])
    return JointFrames(xp.concatenate([wrist, fingers], axis=-2), xp.stack(axes, axis=-3))


def rest_axes(thumb_roll: Any) -> Any:
    """(5, 3, 3): the palm's own axes, but for the thumb."""
    xp = thumb_roll.__array_namespace__()
    across = np.cross(np.eye(3, dtype=np.float32), THUMB_AXIS)
    turn = xp.sin(thumb_roll) * across + (1 - xp.cos(thumb_roll)) * (across @ across)
    return np.eye(3, dtype=np.float32) + np.eye(5, dtype=np.float32)[0, :, None, None] * turn


def point_jacobian(hand: JointFrames) -> Float[Array, "21 3 21"]:
    """(21 points, 3, 21 hinges) for one pose. It is several times as quick as `jax.jacfwd`."""
    flex, spread = hand.axes[_FINGER, _JOINT + 1, :, 0], hand.axes[_FINGER, _JOINT, :, 2]
    axes = -jnp.where(_IS_FLEX[:, None], flex, spread).T
    arms = hand.points[..., None] - hand.points[HINGE_POINTS].T
    return MOVED[:, None] * jnp.cross(axes[None], arms, axis=1)


@shape_checked
def rotations_from_flat(angles: Angles, shape: Shape) -> Rotations:
    """(..., 21, 3, 3): how the bone that starts at each point has turned from the FLAT pose."""
    now, flat = (forward_kinematics(x, shape).axes[..., [1, 2, 3, 3], :, :] for x in (angles, FLAT))
    fingers = (now @ flat.swapaxes(-1, -2)).reshape(*angles.shape[:-1], 20, 3, 3)
    return np.concatenate([np.broadcast_to(np.eye(3), fingers[..., :1, :, :].shape), fingers], -3)


def rest_offsets(shape: Shape) -> np.ndarray:
    """(21, 3): each point from its parent, in axes where a bone lies along y."""
    bones = np.asarray(shape.lengths)[..., None] * np.eye(3, dtype=np.float32)[1]
    fingers = np.concatenate([np.asarray(shape.knuckles)[:, None], bones], 1)
    return np.pad(fingers.reshape(20, 3), ((1, 0), (0, 0)))

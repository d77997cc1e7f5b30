"""Forward kinematics of the physical hand: from its 21 angles to its 21 points.

Everything is in the palm's axes, for a left hand, as `anatomy.py` describes it. The fits, the
generators of training data and the writers of rigs all pose the hand here.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.kinematics.anatomy import FLAT, HINGE_POINTS, HINGES, STANDARD, THUMB_AXIS, Shape
from stgae_jax.motion.shapes import Angles, Rotations, shape_checked

_FINGER, _JOINT = np.array([hinge[:2] for hinge in HINGES]).T
_IS_FLEX = np.array([hinge.kind == "flex" for hinge in HINGES])
_SPREAD, _FLEX = 0, 1
# _ANGLE_INDEX[joint, kind, finger] is that hinge's place among the angles. Where a joint has no
# such hinge, it is one past the last, at which `forward_kinematics` appends a zero.
_ANGLE_INDEX = np.full((3, 2, 5), len(HINGES))
_ANGLE_INDEX[_JOINT, np.where(_IS_FLEX, _FLEX, _SPREAD), _FINGER] = range(len(HINGES))

_POINT = np.arange(21)[:, None]
_FINGERTIP = 4 * _FINGER + 4  # of each hinge's finger
MOVED = ((_POINT > HINGE_POINTS) & (_POINT <= _FINGERTIP)).astype(np.float32)
"""A (21 points, 21 hinges) matrix, which is 1 where the hinge moves the point."""


class JointFrames(NamedTuple):
    """A posed hand, in the palm's axes.

    Attributes:
        points: (..., 21, 3) positions, in MediaPipe's order.
        axes: (..., 5, 4, 3, 3) rotations, whose columns are the x, y and z axes. Each finger has
            four: at rest, and then in each of its three bones. A bone lies along its y.
    """

    points: Any
    axes: Any


@shape_checked
def forward_kinematics(angles: Angles, shape: Shape = STANDARD) -> JointFrames:
    """Pose a hand of this shape by (..., 21) angles in radians, as NumPy or JAX arrays.

    Returns:
        Its points and its bones' axes, with the wrist at the origin, in the shape's unit.
    """
    xp = angles.__array_namespace__()
    padded = xp.concatenate([angles, xp.zeros_like(angles[..., :1])], axis=-1)
    cos = xp.cos(padded)[..., _ANGLE_INDEX, None]
    sin = xp.sin(padded)[..., _ANGLE_INDEX, None]
    rest = xp.broadcast_to(rest_axes(xp.asarray(shape.thumb_roll)), (*angles.shape[:-1], 5, 3, 3))
    x, y, z = (rest[..., axis] for axis in range(3))
    points = [xp.broadcast_to(xp.asarray(shape.knuckles), x.shape)]
    axes = [rest]
    # All five fingers advance together. Spread turns a bone about its z, and then flex about its x.
    for joint in range(3):
        c, s = cos[..., joint, _SPREAD, :, :], sin[..., joint, _SPREAD, :, :]
        x, y = c * x - s * y, c * y + s * x
        c, s = cos[..., joint, _FLEX, :, :], sin[..., joint, _FLEX, :, :]
        y, z = c * y - s * z, c * z + s * y
        points.append(points[-1] + shape.lengths[:, joint, None] * y)
        axes.append(xp.stack([x, y, z], axis=-1))
    fingers = xp.stack(points, axis=-2).reshape(*angles.shape[:-1], 20, 3)
    wrist = xp.zeros_like(fingers[..., :1, :])
    return JointFrames(xp.concatenate([wrist, fingers], axis=-2), xp.stack(axes, axis=-3))


def rest_axes(thumb_roll: Any) -> Any:
    """Return the (5, 3, 3) axes of each finger when all angles are zero.

    They are the palm's own, except that the thumb's are turned by `thumb_roll` about `THUMB_AXIS`.
    """
    xp = thumb_roll.__array_namespace__()
    identity = np.eye(3, dtype=np.float32)
    # Rodrigues' formula: R = I + sin(θ) K + (1 - cos θ) K², where K is the axis's cross product.
    k = np.cross(identity, THUMB_AXIS)
    turn = xp.sin(thumb_roll) * k + (1 - xp.cos(thumb_roll)) * (k @ k)
    is_thumb = np.eye(5, dtype=np.float32)[0, :, None, None]
    return identity + is_thumb * turn


def point_jacobian(hand: JointFrames) -> Float[Array, "21 3 21"]:
    """Return the derivative of one pose's points by its angles, as (21 points, 3, 21 hinges).

    A hinge moves each point beyond it by the cross product of its axis with the lever to that
    point. This is several times as quick as `jax.jacfwd`.
    """
    flex_axes = hand.axes[_FINGER, _JOINT + 1, :, 0]  # x of the bone after the joint
    spread_axes = hand.axes[_FINGER, _JOINT, :, 2]  # z of the bone before it
    axes = -jnp.where(_IS_FLEX[:, None], flex_axes, spread_axes).T
    levers = hand.points[..., None] - hand.points[HINGE_POINTS].T
    return MOVED[:, None] * jnp.cross(axes[None], levers, axis=1)


@shape_checked
def rotations_from_flat(angles: Angles, shape: Shape) -> Rotations:
    """Return how the bone that starts at each point has turned from the `FLAT` pose.

    The (..., 21, 3, 3) rotations are in the palm's axes, and not in each parent's. The wrist's is
    the identity, and a fingertip has that of its last bone. NumPy only.
    """
    bone_of_point = [1, 2, 3, 3]
    posed = forward_kinematics(angles, shape).axes[..., bone_of_point, :, :]
    flat = forward_kinematics(FLAT, shape).axes[..., bone_of_point, :, :]
    fingers = (posed @ flat.swapaxes(-1, -2)).reshape(*angles.shape[:-1], 20, 3, 3)
    wrist = np.broadcast_to(np.eye(3), fingers[..., :1, :, :].shape)
    return np.concatenate([wrist, fingers], -3)


def rest_offsets(shape: Shape) -> np.ndarray:
    """Return the (21, 3) offset of each point from its parent, in that parent's own axes.

    A knuckle's is its place on the palm. Any other is a bone's length along y. The wrist has none.
    """
    bones = np.asarray(shape.lengths)[..., None] * np.eye(3, dtype=np.float32)[1]
    fingers = np.concatenate([np.asarray(shape.knuckles)[:, None], bones], 1)
    return np.pad(fingers.reshape(20, 3), ((1, 0), (0, 0)))

"""Two arms with physical hands, as a rig with Mixamo's bone names. Lengths are in mm.

PAHMT predicts an `ArmPose`, from which this module gives joint positions, and rotations for a BVH
file. Each side has 24 joints: collar bone, shoulder, elbow, and the hand's 21 points.

At rest it stands in a T with its palms down: x points to its left, y up, z ahead. The right side
is described as its mirror image in x, so that both sides have the same numbers for the same pose.
An axis of 2 is left, then right. The "outer axes" are those in which the torso is placed, such as a
camera's. Functions take NumPy or JAX arrays, with any leading axes.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from stgae_jax.kinematics.anatomy import FLAT, POINTS, STANDARD, Shape
from stgae_jax.kinematics.forward import forward_kinematics, rotations_from_flat
from stgae_jax.motion.shapes import Angles, Rotations, shape_checked

_FINGERS = ("Thumb", "Index", "Middle", "Ring", "Pinky")
_BONES = ("Shoulder", "Arm", "ForeArm", "Hand", *(f"Hand{x}{i}" for x in _FINGERS for i in "1234"))
NAMES = tuple(side + bone for side in ("Left", "Right") for bone in _BONES)
_PARENTS_IN_A_SIDE = (-1, 0, 1, 2, *(3 + parent for parent in POINTS.parents[1:]))
PARENTS = tuple(
    first + parent if parent >= 0 else -1
    for first in (0, len(_BONES))
    for parent in _PARENTS_IN_A_SIDE
)
SHOULDER, WRIST = 1, 3  # among a side's joints; the hand's 21 points start at the wrist

MIRRORS = np.array([[1, 1, 1], [-1, 1, 1]], np.float32)
"""The factors on x, y and z that mirror the right side, and leave the left."""

PALM = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]], np.float32)
"""The rotation from the physical hand's axes to the rig's."""

LENGTHS = np.array([50, 130, 280, 260], np.float32)
"""The mm from the top of the spine to the collar bone, and on to the shoulder, elbow and wrist."""

ELBOW_RANGE = (-0.1, 2.7)  # radians


class ArmPose(NamedTuple):
    """The pose of both arms and hands. The shapes below follow any leading axes, such as time."""

    torso: Any  # (3, 3) from its axes to the outer ones
    arms: Any  # (2, 3, 3) of each upper arm, in the torso's axes
    elbows: Any  # (2,) radians, which bring the forearm from x towards z
    wrists: Any  # (2, 3, 3) of each hand, in its forearm's axes
    fingers: Any  # (2, 21) the physical hand's angles


@shape_checked
def hinge(elbows: Any) -> Rotations:
    """Return the (..., 3, 3) rotations of elbows that are bent by these radians.

    An elbow turns about y, and brings the forearm from x towards z.
    """
    xp = elbows.__array_namespace__()
    cos, sin = xp.cos(elbows)[..., None, None], xp.sin(elbows)[..., None, None]
    in_plane = np.diag(np.array([1, 0, 1], np.float32))
    quarter_turn = np.array([[0, 0, -1], [0, 0, 0], [1, 0, 0]], np.float32)
    on_axis = np.diag(np.array([0, 1, 0], np.float32))
    return cos * in_plane + sin * quarter_turn + on_axis


@shape_checked
def mirrored(rotations: Rotations) -> Float[Any, "... 2 3 3"]:
    """Mirror the right side's rotations in x, and leave the left side's as they are.

    The rotations are (..., 2, 3, 3), or (..., 1, 3, 3) for one that both sides share. Mirroring
    twice gives them back.
    """
    return MIRRORS[:, :, None] * rotations * MIRRORS[:, None]


def bone_axes(pose: ArmPose) -> tuple[Any, Any, Any]:
    """Return the rotations of the upper arms, the forearms and the hands, in the outer axes.

    Each is (..., 2, 3, 3), and the right side's is mirrored. An arm's bone lies along its own x.
    """
    upper = mirrored(pose.torso[..., None, :, :]) @ pose.arms
    lower = upper @ hinge(pose.elbows)
    return upper, lower, lower @ pose.wrists


@shape_checked
def joints_of(
    pose: ArmPose, shape: Shape = STANDARD, lengths: np.ndarray = LENGTHS
) -> Float[Any, "... 2 24 3"]:
    """Return the positions of both sides' joints, in the outer axes, about the top of the spine.

    Args:
        pose: the arms' rotations and the fingers' angles.
        shape: the proportions of both hands.
        lengths: (4,) lengths from the spine to the wrist, as in `LENGTHS`.
    """
    xp = pose.elbows.__array_namespace__()
    upper, lower, hand = bone_axes(pose)
    collar = mirrored(pose.torso[..., None, :, :])
    bones = xp.stack([axes[..., 0] for axes in (collar, collar, upper, lower)], axis=-2)
    arm = xp.cumsum(lengths[:, None] * bones, axis=-2)
    in_palm_axes = forward_kinematics(pose.fingers, shape).points[..., 1:, :]
    fingers = in_palm_axes @ (hand @ PALM).swapaxes(-1, -2)
    return xp.concatenate([arm, arm[..., -1:, :] + fingers], axis=-2) * MIRRORS[:, None]


def rest_offsets() -> np.ndarray:
    """Return the (48, 3) offset of each joint from its parent, in the T pose with flat hands."""
    unturned = np.tile(np.eye(3), (2, 1, 1))
    t_pose = ArmPose(np.eye(3), unturned, np.zeros(2), unturned, np.tile(FLAT, (2, 1)))
    rest = joints_of(t_pose).reshape(-1, 3)
    return rest - np.where(np.less(PARENTS, 0)[:, None], 0, rest[list(PARENTS)])


def local_rotations(pose: ArmPose) -> np.ndarray:
    """Return each joint's rotation in its parent's axes, as (T, 48, 3, 3), for a BVH file.

    At rest they are all the identity, and the right side's are not mirrored. The torso's own
    rotation is left out. The pose must have one leading axis, T, and be NumPy arrays.
    """
    in_hand_axes = PALM @ rotations_from_flat(pose.fingers, STANDARD) @ PALM.T
    of_parents = in_hand_axes[:, :, list(POINTS.parents[1:])]
    fingers = of_parents.swapaxes(-1, -2) @ in_hand_axes[:, :, 1:]
    collars = np.broadcast_to(np.eye(3), pose.arms.shape)
    arms = np.stack([collars, pose.arms, hinge(pose.elbows), pose.wrists], 2)
    sides = mirrored(np.concatenate([arms, fingers], 2).swapaxes(1, 2))
    return sides.swapaxes(1, 2).reshape(len(sides), -1, 3, 3)


@shape_checked
def axes_from(x: Float[Any, "... 3"], y: Float[Any, "... 3"]) -> Rotations:
    """Build right-handed orthonormal axes from two vectors, as the columns of a rotation matrix.

    The first column lies along x, and the second is as near to y as it can be (Gram-Schmidt).
    """
    xp = x.__array_namespace__()
    x = unit(x)
    y = unit(y - x * xp.sum(x * y, axis=-1, keepdims=True))
    return xp.stack([x, y, xp.cross(x, y)], axis=-1)


def unit(vectors: Any) -> Any:
    """Scale each vector along the last axis to a length of 1. A zero vector stays zero."""
    return vectors / ((vectors**2).sum(-1, keepdims=True) + 1e-12) ** 0.5


@shape_checked
def from_bones(
    torso: Rotations, upper: Rotations, forearms: Any, hands: Rotations, fingers: Angles
) -> ArmPose:
    """Build an `ArmPose` from its bones' rotations in the outer axes. This undoes `bone_axes`.

    Args:
        torso: (..., 3, 3) the torso's rotation.
        upper: (..., 2, 3, 3) the upper arms' rotations, with the right one mirrored.
        forearms: (..., 2, 3) the forearms' directions, likewise. They set the elbows' angles, which
            are kept within `ELBOW_RANGE`.
        hands: (..., 2, 3, 3) the hands' rotations, likewise.
        fingers: (..., 2, 21) the hands' angles, which are passed on.
    """
    xp = upper.__array_namespace__()
    to_upper_axes = upper.swapaxes(-1, -2)
    forearm = (to_upper_axes @ forearms[..., None])[..., 0]
    elbows = xp.clip(xp.arctan2(forearm[..., 2], forearm[..., 0] + 1e-9), *ELBOW_RANGE)
    arms = mirrored(torso[..., None, :, :]).swapaxes(-1, -2) @ upper
    wrists = hinge(-elbows) @ to_upper_axes @ hands
    return ArmPose(torso, arms, elbows, wrists, fingers)

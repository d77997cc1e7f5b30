"""Two arms with physical hands, as a rig with Mixamo's bone names. Lengths are in mm.

At rest it stands in a T with its palms down: x points to its left, y up, z ahead. The right side
is described as its mirror image in x, so that both sides have the same numbers for the same pose.
Functions take NumPy or JAX arrays, with any leading axes.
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
PARENTS = tuple(
    first + parent if parent >= 0 else -1
    for first in (0, len(_BONES))
    for parent in (-1, 0, 1, 2, *(3 + x for x in POINTS.parents[1:]))
)
SHOULDER, WRIST = 1, 3  # among a side's joints; the hand's 21 points start at the wrist

MIRRORS = np.array([[1, 1, 1], [-1, 1, 1]], np.float32)
PALM = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]], np.float32)
"""From the physical hand's axes to the rig's."""

LENGTHS = np.array([50, 130, 280, 260], np.float32)
"""From the top of the spine to the collar bone, and then to the shoulder, elbow and wrist."""

ELBOW_RANGE = (-0.1, 2.7)  # radians


class ArmPose(NamedTuple):
    torso: Any  # (3, 3) from its axes to the outer ones
    arms: Any  # (2, 3, 3) of each upper arm, in the torso's axes
    elbows: Any  # (2,) radians, which bring the forearm from x towards z
    wrists: Any  # (2, 3, 3) of each hand, in its forearm's axes
    fingers: Any  # (2, 21) the physical hand's angles


@shape_checked
def hinge(elbows: Any) -> Rotations:
    """(..., 3, 3)."""
    xp = elbows.__array_namespace__()
    cos, sin = xp.cos(elbows)[..., None, None], xp.sin(elbows)[..., None, None]
    flat = np.diag(np.array([1, 0, 1], np.float32))
    turning = np.array([[0, 0, -1], [0, 0, 0], [1, 0, 0]], np.float32)
    return cos * flat + sin * turning + np.diag(np.array([0, 1, 0], np.float32))


@shape_checked
def mirrored(rotations: Rotations) -> Float[Any, "... 2 3 3"]:
    """For both sides, with the second as in a mirror."""
    return MIRRORS[:, :, None] * rotations * MIRRORS[:, None]


def bone_axes(pose: ArmPose) -> tuple[Any, Any, Any]:
    """(..., 2, 3, 3) for the upper arms, forearms and hands: the right ones in mirrored axes."""
    upper = mirrored(pose.torso[..., None, :, :]) @ pose.arms
    lower = upper @ hinge(pose.elbows)
    return upper, lower, lower @ pose.wrists


@shape_checked
def joints_of(
    pose: ArmPose, shape: Shape = STANDARD, lengths: np.ndarray = LENGTHS
) -> Float[Any, "... 2 24 3"]:
    """(..., 2, 24, 3) in the outer axes, about the top of the spine."""
    xp, (upper, lower, hand) = pose.elbows.__array_namespace__(), bone_axes(pose)
    collar = mirrored(pose.torso[..., None, :, :])
    bones = xp.stack([x[..., 0] for x in (collar, collar, upper, lower)], axis=-2)
    arm = xp.cumsum(lengths[:, None] * bones, axis=-2)
    fingers = forward_kinematics(pose.fingers, shape).points[..., 1:, :] @ (hand @ PALM).swapaxes(
        -1, -2
    )
    return xp.concatenate([arm, arm[..., -1:, :] + fingers], axis=-2) * MIRRORS[:, None]


def rest_offsets() -> np.ndarray:
    """(48, 3) from each joint's parent."""
    still = np.tile(np.eye(3), (2, 1, 1))
    rest = joints_of(ArmPose(still[0], still, np.zeros(2), still, np.tile(FLAT, (2, 1))))
    rest = rest.reshape(-1, 3)
    return rest - np.where(np.less(PARENTS, 0)[:, None], 0, rest[list(PARENTS)])


def local_rotations(pose: ArmPose) -> np.ndarray:
    """(T, 48, 3, 3) in each parent's axes, which are the rig's at rest. NumPy only."""
    rotations = PALM @ rotations_from_flat(pose.fingers, STANDARD) @ PALM.T
    fingers = rotations[:, :, list(POINTS.parents[1:])].swapaxes(-1, -2) @ rotations[:, :, 1:]
    collars = np.broadcast_to(np.eye(3), pose.arms.shape)
    arms = np.stack([collars, pose.arms, hinge(pose.elbows), pose.wrists], 2)
    sides = mirrored(np.concatenate([arms, fingers], 2).swapaxes(1, 2))
    return sides.swapaxes(1, 2).reshape(len(sides), -1, 3, 3)


@shape_checked
def axes_from(x: Float[Any, "... 3"], y: Float[Any, "... 3"]) -> Rotations:
    """(..., 3, 3) whose first column lies along x, and whose second is as near y as it can be."""
    xp = x.__array_namespace__()
    x = unit(x)
    y = unit(y - x * xp.sum(x * y, axis=-1, keepdims=True))
    return xp.stack([x, y, xp.cross(x, y)], axis=-1)


def unit(vectors: Any) -> Any:
    return vectors / ((vectors**2).sum(-1, keepdims=True) + 1e-12) ** 0.5


@shape_checked
def from_bones(
    torso: Rotations, upper: Rotations, forearms: Any, hands: Rotations, fingers: Angles
) -> ArmPose:
    """From the axes that `bone_axes` gives, with only a direction for each forearm."""
    xp, back = upper.__array_namespace__(), upper.swapaxes(-1, -2)
    own = (back @ forearms[..., None])[..., 0]
    elbows = xp.clip(xp.arctan2(own[..., 2], own[..., 0] + 1e-9), *ELBOW_RANGE)
    arms = mirrored(torso[..., None, :, :]).swapaxes(-1, -2) @ upper
    return ArmPose(torso, arms, elbows, hinge(-elbows) @ back @ hands, fingers)

"""Any rig of joints that turn about their parents, as in a BVH file. NumPy only.

The readers and writers of rigs get positions from rotations here, fit rotations to positions, and
convert between matrices and Euler angles. Arrays have the joint first, and then the frame.

An "order" such as "ZXY" names three turns about the joint's own axes. In "gimbal lock" the middle
turn is ±90°, so that the first and the last share an axis, and their angles can jump.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Float

from stgae_jax.motion.shapes import Rotations, shape_checked

_PRIOR = 1e-6  # how much an earlier rotation counts against the children: it only settles twist
_ORDERS = ("ZXY", "ZYX", "XYZ", "XZY", "YXZ", "YZX")
# Degrees of the middle turn. Up to here, no angle moves over three times as fast as its joint.
_FAR_FROM_LOCK = 70
# Degrees from the lock, within which rounding decides how the outer turns share their sum.
_LOCK_WIDTH = 0.001


class Pose(NamedTuple):
    """A rig's N joints in T frames, each relative to its parent. Parents come before children."""

    rotations: np.ndarray  # (N, T, 3, 3), each in its parent's axes
    offsets: np.ndarray  # (N, T, 3) from the parent, in its axes


def forward(parents: Sequence[int], pose: Pose) -> tuple[np.ndarray, np.ndarray]:
    """Return the joints' (N, T, 3) positions and (N, T, 3, 3) rotations in the world.

    `parents` has each joint's parent, or -1 for a root.
    """
    positions, axes = pose.offsets.copy(), pose.rotations.copy()
    for joint, parent in enumerate(parents):
        if parent >= 0:
            positions[joint] = positions[parent] + _turned(axes[parent], pose.offsets[joint])
            axes[joint] = axes[parent] @ pose.rotations[joint]
    return positions, axes


@shape_checked
def fitted(
    parents: Sequence[int],
    pose: Pose,
    targets: Float[np.ndarray, "N T 3"],
    rotates: Sequence[bool],
    translates: Sequence[bool],
    twist_with_parent: bool = False,
) -> Pose:
    """Return the pose, changed as little as it takes to bring its joints near their targets.

    From the root outwards, a joint that may translate goes to its target, and one that may rotate
    points its children at theirs.

    Args:
        parents: each joint's parent, or -1 for a root.
        pose: the pose to start from.
        targets: the positions that are wanted, in the world.
        rotates: whether each joint may rotate.
        translates: whether each joint's offset may change.
        twist_with_parent: keep a twist that positions cannot show in the parent's axes, and not in
            the world's. This suits a pose that starts far from its targets.
    """
    rotations, offsets = pose.rotations.copy(), pose.offsets.copy()
    positions, axes = forward(parents, pose)
    for joint, parent in enumerate(parents):
        parent_axes = axes[parent] if parent >= 0 else np.eye(3)
        origin = positions[parent] if parent >= 0 else 0
        inverse = np.swapaxes(parent_axes, -1, -2)
        if translates[joint]:
            offsets[joint] = _turned(inverse, targets[joint] - origin)
        positions[joint] = origin + _turned(parent_axes, offsets[joint])
        children = [child for child, other in enumerate(parents) if other == joint]
        if rotates[joint] and offsets[children].any():
            wanted = targets[children] - positions[joint]
            prior = parent_axes @ rotations[joint] if twist_with_parent else axes[joint]
            rotations[joint] = inverse @ best_rotation(offsets[children], wanted, prior)
        axes[joint] = parent_axes @ rotations[joint]
    return Pose(rotations, offsets)


@shape_checked
def from_degrees(order: str, angles: Float[np.ndarray, "T A"]) -> Float[np.ndarray, "T 3 3"]:
    """Convert Euler angles in degrees, one for each axis in an order such as "ZXY", to matrices."""
    matrices = np.broadcast_to(np.eye(3), (len(angles), 3, 3))
    for axis, turn in zip(order, angles.T, strict=True):
        rotation = scipy.spatial.transform.Rotation.from_euler(axis, turn[:, None], degrees=True)
        matrices = matrices @ rotation.as_matrix()
    return matrices


@shape_checked
def as_degrees(order: str, matrices: Rotations, near: np.ndarray) -> Float[np.ndarray, "T 3"]:
    """Convert (T, 3, 3) matrices to Euler angles in degrees, in an order such as "ZXY".

    Many sets of angles give one rotation. Each frame gets the set that is nearest to `near`, which
    is (3,) or (T, 3).
    """
    rotations = scipy.spatial.transform.Rotation.from_matrix(matrices)
    first = rotations.as_euler(order, degrees=True, suppress_warnings=True)
    both = np.stack([first, _other_solution(first)])
    both -= 360 * np.round((both - near) / 360)
    nearer = np.abs(both - near).sum(-1).argmin(0)
    return both[nearer, np.arange(len(first))]


@shape_checked
def as_curves(order: str, matrices: Float[np.ndarray, "T 3 3"]) -> Float[np.ndarray, "T 3"]:
    """Turn a joint's rotations into three curves in degrees, where each frame continues the last.

    The curves start near zero, and go on past 90 or 180 degrees where they would otherwise jump.
    """
    angles = as_degrees(order, matrices, np.zeros(3))
    locked = np.abs(np.abs(angles[:, 1]) - 90) < _LOCK_WIDTH
    if locked.all():
        last = np.zeros(len(angles))
    else:
        angles[~locked] = _without_flips(angles[~locked])
        last = np.interp(np.arange(len(angles)), np.flatnonzero(~locked), angles[~locked, 2])
    # In gimbal lock the first and the last turn have one axis. The last then follows the frames
    # around it, and the first makes up for that.
    direction = np.sign(_alignment(order, matrices))
    angles[:, 0] += direction * (angles[:, 2] - last)
    angles[:, 2] = last
    return np.unwrap(angles, axis=0, period=360)


@shape_checked
def order_without_lock(preferred: str, matrices: Float[np.ndarray, "T 3 3"]) -> str:
    """Choose an order of turns in which these rotations stay away from gimbal lock.

    That is the `preferred` one unless it comes near the lock, and else the one that stays farthest.
    """
    nearness = {order: np.abs(_alignment(order, matrices)).max() for order in _ORDERS}
    if nearness[preferred] <= np.sin(np.radians(_FAR_FROM_LOCK)):
        return preferred
    return min(nearness, key=nearness.__getitem__)


def _alignment(order: str, matrices: np.ndarray) -> np.ndarray:
    """Return the cosine between the first turn's axis and the last's, which is ±1 in the lock."""
    return matrices[:, "XYZ".index(order[0]), "XYZ".index(order[2])]


def _other_solution(angles: np.ndarray) -> np.ndarray:
    """Return the second set of three angles that gives the same rotation."""
    return angles * (1, -1, 1) + 180


def _without_flips(angles: np.ndarray) -> np.ndarray:
    """Of each frame's two sets of Euler angles, choose the one nearer to the frame before."""

    def steps_to(later: np.ndarray) -> np.ndarray:
        """Sum the degrees, the short way round, from each frame's angles to the next of these."""
        return np.abs((later[1:] - angles[:-1] + 180) % 360 - 180).sum(-1)

    other = _other_solution(angles)
    flips = np.append(False, steps_to(other) < steps_to(angles))
    is_flipped = np.cumsum(flips) % 2 == 1
    return np.unwrap(np.where(is_flipped[:, None], other, angles), axis=0, period=360)


def _turned(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply (..., 3) vectors by their (..., 3, 3) matrices."""
    return (matrices @ vectors[..., None])[..., 0]


@shape_checked
def best_rotation(
    own: Float[np.ndarray, "C T 3"], wanted: Float[np.ndarray, "C T 3"], prior: np.ndarray
) -> Float[np.ndarray, "T 3 3"]:
    """Return, for each frame, the rotation that best takes C vectors onto C others (Kabsch).

    It minimises the sum of |R own - wanted|². Where that leaves R open, as it does the twist about
    a single vector, the rotation nearest to the (3, 3) or (T, 3, 3) `prior` is taken.
    """
    covariance = np.einsum("cti,ctj->tij", wanted, own)
    size = np.sum(own**2, (0, 2))[:, None, None] + 1e-30
    left, _, right = np.linalg.svd(covariance / size + _PRIOR * prior)
    # Flipping the weakest direction turns a reflection into the nearest rotation.
    left[..., 2] *= np.linalg.det(left @ right)[:, None]
    return left @ right

"""Joints that turn about their parents: positions from rotations, and rotations from positions."""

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
    """Joint first, and each after its parent."""

    rotations: np.ndarray  # (N, T, 3, 3), each in its parent's axes
    offsets: np.ndarray  # (N, T, 3) from the parent, in its axes


def forward(parents: Sequence[int], pose: Pose) -> tuple[np.ndarray, np.ndarray]:
    """(N, T, 3) positions and (N, T, 3, 3) axes, in the world."""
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
    """The pose changed as little as brings its joints near the (N, T, 3) targets.

    From the root outwards, a joint that slides goes to its target, and one that turns points its
    children at theirs. A twist that positions cannot show is kept: in the world's axes, or with
    `twist_with_parent` in the parent's, which suits a pose that starts far from its targets.
    """
    rotations, offsets = pose.rotations.copy(), pose.offsets.copy()
    positions, axes = forward(parents, pose)
    for joint, parent in enumerate(parents):
        base, origin = (axes[parent], positions[parent]) if parent >= 0 else (np.eye(3), 0)
        inverse = np.swapaxes(base, -1, -2)
        if translates[joint]:
            offsets[joint] = _turned(inverse, targets[joint] - origin)
        positions[joint] = origin + _turned(base, offsets[joint])
        children = [child for child, other in enumerate(parents) if other == joint]
        if rotates[joint] and offsets[children].any():
            wanted = targets[children] - positions[joint]
            prior = base @ rotations[joint] if twist_with_parent else axes[joint]
            rotations[joint] = inverse @ best_rotation(offsets[children], wanted, prior)
        axes[joint] = base @ rotations[joint]
    return Pose(rotations, offsets)


@shape_checked
def from_degrees(order: str, angles: Float[np.ndarray, "T A"]) -> Float[np.ndarray, "T 3 3"]:
    """(T, 3, 3) from (T, len(order)) turns about the joint's own axes, such as "ZXY"."""
    matrices = np.broadcast_to(np.eye(3), (len(angles), 3, 3))
    for axis, turn in zip(order, angles.T, strict=True):
        rotation = scipy.spatial.transform.Rotation.from_euler(axis, turn[:, None], degrees=True)
        matrices = matrices @ rotation.as_matrix()
    return matrices


@shape_checked
def as_degrees(order: str, matrices: Rotations, near: np.ndarray) -> Float[np.ndarray, "T 3"]:
    """Of all the (T, 3) angles that give these rotations, the nearest to `near`."""
    rotations = scipy.spatial.transform.Rotation.from_matrix(matrices)
    first = rotations.as_euler(order, degrees=True, suppress_warnings=True)
    both = np.stack([first, _other_solution(first)])
    both -= 360 * np.round((both - near) / 360)
    return both[np.abs(both - near).sum(-1).argmin(0), np.arange(len(first))]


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
    """Give each frame the one of its two solutions that is nearer to the frame before."""

    def steps_to(later: np.ndarray) -> np.ndarray:
        return np.abs((later[1:] - angles[:-1] + 180) % 360 - 180).sum(-1)

    other = _other_solution(angles)
    flips = np.append(False, steps_to(other) < steps_to(angles))
    is_flipped = np.cumsum(flips) % 2 == 1
    return np.unwrap(np.where(is_flipped[:, None], other, angles), axis=0, period=360)


def _turned(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


@shape_checked
def best_rotation(
    own: Float[np.ndarray, "C T 3"], wanted: Float[np.ndarray, "C T 3"], prior: np.ndarray
) -> Float[np.ndarray, "T 3 3"]:
    """Kabsch's rotation of (C, T, 3) vectors onto others, for each frame."""
    cross = np.einsum("cti,ctj->tij", wanted, own)
    size = np.sum(own**2, (0, 2))[:, None, None] + 1e-30
    left, _, right = np.linalg.svd(cross / size + _PRIOR * prior)
    left[..., 2] *= np.linalg.det(left @ right)[:, None]
    return left @ right

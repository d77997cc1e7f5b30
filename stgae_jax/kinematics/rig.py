"""Joints that turn about their parents: positions from rotations, and rotations from positions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Float

from stgae_jax.motion.shapes import Rotations, shape_checked

_PRIOR = 1e-6  # how much an earlier rotation counts against the children: it only settles twist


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
) -> Pose:
    """The pose changed as little as brings its joints near the (N, T, 3) targets.

    From the root outwards, a joint that slides goes to its target, and one that turns points its
    children at theirs. A twist that positions cannot show is kept.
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
            rotations[joint] = inverse @ best_rotation(offsets[children], wanted, axes[joint])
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
    both = np.stack([first, first * (1, -1, 1) + 180])
    both -= 360 * np.round((both - near) / 360)
    return both[np.abs(both - near).sum(-1).argmin(0), np.arange(len(first))]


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

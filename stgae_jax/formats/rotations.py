"""Rotations in files: beside the positions, alone, or mistaken for points.

A reader passes a rotation on as triples, so that it is edited as points are: a matrix as its three
rows, and a quaternion as its first three numbers, then its last one thrice.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import BinaryIO, NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.parts.by_shape import medians, sampled
from stgae_jax.formats.recording import Content, Part, Rotations, Turn
from stgae_jax.kinematics.rotation_forms import are_rotations

# The rotations of MANO, SMPL, SMPL-H and SMPL-X: whole, without the root, and of both hands.
_MODEL_JOINTS = (15, 16, 22, 23, 24, 30, 32, 51, 52, 54, 55)


class WithRotations(NamedTuple):
    """What a content with `rotations` is rewritten to, in place of the bare file."""

    file: BinaryIO
    values: np.ndarray


def from_triples(triples: np.ndarray) -> np.ndarray:
    """(T, J, 1 to 3, 3) -> rotation vectors, quaternions or matrices."""
    if triples.shape[2] == 2:
        return triples.reshape(*triples.shape[:2], 6)[..., :4]
    return triples if triples.shape[2] == 3 else triples[:, :, 0]


def as_triples(values: np.ndarray) -> np.ndarray:
    values = values[..., [0, 1, 2, 3, 3, 3]] if values.shape[2] == 4 else values
    return values.reshape(*values.shape[:2], -1, 3)


def add_turns(content: Content, joints: np.ndarray, turns: list[Turn]) -> None:
    """`joints` are the content's, and then the triples."""
    added = joints.shape[1] - content.joints.shape[1]
    content.joints, content.turns = joints, turns
    content.names = content.names and [*content.names, *[""] * added]
    if content.confidence is not None:
        content.confidence = np.pad(content.confidence, ((0, 0), (0, added)))


def with_rotations_apart(content: Content) -> Content:
    """The triples of `content.turns` leave the points, and become `rotations`."""
    if not content.turns:
        return content
    triples = np.array([turn.triples for turn in content.turns])
    kept = np.setdiff1d(range(content.joints.shape[1]), triples)
    stored = from_triples(content.joints[:, triples])
    valid = np.array([are_rotations(x.reshape(len(x), -1)) for x in stored.swapaxes(0, 1)])

    def rewrite(target: BinaryIO | WithRotations, new: np.ndarray, changed: np.ndarray) -> None:
        joints, marks = content.joints.copy(), np.zeros(content.joints.shape[:2], bool)
        joints[:, kept], marks[:, kept] = new, changed
        if isinstance(target, WithRotations):
            turned, target = as_triples(target.values), target.file
            old = joints[:, triples[valid]]
            differs = (turned != old).any((2, 3)) & np.isfinite(turned).all((2, 3))
            marks[:, triples[valid]] = differs[..., None]
            joints[:, triples[valid]] = np.where(differs[..., None, None], turned, old)
        content.rewrite(target, joints, marks)

    owners = [turn.point for turn, good in zip(content.turns, valid, strict=True) if good]
    points = np.array([np.searchsorted(kept, x) if x >= 0 else -1 for x in owners], int)
    return replace(
        content,
        joints=content.joints[:, kept],
        names=content.names and [content.names[point] for point in kept],
        confidence=None if content.confidence is None else content.confidence[:, kept],
        rewrite=rewrite,
        turns=[],
        rotations=Rotations(stored[:, valid], points) if valid.any() else None,
    )


def rotation_triples(content: Content) -> np.ndarray:
    """(J, 1 to 3) points, for a file that the user says holds rotations."""
    if content.turns:
        return np.array([turn.triples for turn in content.turns])
    if content.planar or content.computed:
        raise InputError("It holds no rotation vectors, quaternions or matrices.")
    points = np.arange(content.joints.shape[1])
    for size in (size for size in (3, 2) if len(points) % size == 0):
        values = from_triples(sampled(content.joints).reshape(-1, 1, size, 3))
        if are_rotations(values.reshape(len(values), size**2)):
            return points.reshape(-1, size)
    return points[:, None]


def refuse_rotations(what: str) -> InputError:
    return InputError(
        f"It holds {what}, not points. Clean it with stgae denoise --rotations, or in Python with "
        "denoise_rotations. If they are points after all, give --columns :xyz."
    )


def check_no_rotations(content: Content, parts: Sequence[Part]) -> None:
    joints = sampled(content.joints)
    if content.planar or content.computed or content.parts or not joints.size:
        return
    if joints.shape[1] % 3 == 0 and are_rotations(joints.reshape(-1, 9)) and len(joints) > 1:
        raise refuse_rotations("rotation matrices")
    if not parts and not content.unit and _look_like_rotation_vectors(joints):
        raise refuse_rotations("what look like rotation vectors")


def _look_like_rotation_vectors(joints: np.ndarray) -> bool:
    """Radians about zero, where neighbours are neither near each other nor a steady way apart."""
    lengths = np.linalg.norm(joints, axis=-1)
    if len(joints) < 10 or joints.shape[1] not in _MODEL_JOINTS or np.nanmax(lengths) > 2 * np.pi:
        return False
    joints = joints[:, np.isfinite(lengths).any(0)]
    offsets = joints[:, :, None] - joints[:, None]
    distances = np.linalg.norm(offsets, axis=-1)
    usual = medians(distances)
    spread = np.nanmedian(usual)
    about_zero = 0.05 < np.nanmedian(lengths) < 1.5 * spread
    in_order = np.nanmedian(np.diag(usual, 1)) < 0.6 * spread
    stretch = medians(np.abs(distances - usual))
    swing = medians(np.linalg.norm(offsets - medians(offsets), axis=-1))
    nearest = np.argmin(np.nan_to_num(usual, nan=np.inf) + np.diag([np.inf] * len(usual)), 1)
    own = np.arange(len(usual))
    rigid = np.nanmedian(stretch[own, nearest]) <= 0.2 * np.nanmedian(swing[own, nearest])
    return bool(about_zero and not (in_order or rigid))

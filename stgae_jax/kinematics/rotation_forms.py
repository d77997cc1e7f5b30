"""Rotation vectors, quaternions and matrices with gaps, to matrices and back."""

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Float

from stgae_jax.errors import InputError
from stgae_jax.motion.missing import PLACEHOLDERS
from stgae_jax.motion.shapes import shape_checked

_ROUNDING = 0.05  # how far a quaternion's length or a matrix's axes may be from exact


def as_matrices(rotations: np.ndarray) -> np.ndarray:
    """(T, J, 3, 3) with NaN for gaps, from (T, J, 3), (T, J, 4) or (T, J, 3, 3).

    A quaternion's real part is taken as last. In the other order, all distances are the same.
    """
    if rotations.shape[2:] not in ((3,), (4,), (3, 3)) or 0 in rotations.shape:
        raise InputError(
            "Rotations must have the shape (frames, joints, 3) for rotation vectors, (frames, "
            f"joints, 4) for quaternions or (frames, joints, 3, 3), not {rotations.shape}."
        )
    flat = rotations.reshape(*rotations.shape[:2], -1).astype(float)
    seen = _seen(flat)
    matrices, values = np.full((*seen.shape, 3, 3), np.nan), flat[seen]
    if not seen.any():
        return matrices
    if flat.shape[-1] == 3 and np.quantile(np.linalg.norm(values, axis=-1), 0.9) > 4 * np.pi:
        raise InputError(
            "Rotation vectors must be in radians, and these are far too long. Convert degrees or "
            "Euler angles first."
        )
    if flat.shape[-1] > 3 and not are_rotations(values):
        raise InputError("These are no rotations: their axes or quaternions are not of length 1.")
    rotation = scipy.spatial.transform.Rotation
    if flat.shape[-1] == 9:
        matrices[seen] = values.reshape(-1, 3, 3)
    else:
        parse = rotation.from_rotvec if flat.shape[-1] == 3 else rotation.from_quat
        matrices[seen] = parse(values).as_matrix()
    return matrices


def _seen(values: np.ndarray) -> np.ndarray:
    """One rotation vector may be zero, but a whole hand of them beside others is a lost hand."""
    alike = (values == values[..., :1]).all(-1) & np.isin(values[..., 0], PLACEHOLDERS)
    nonzero = values.any(-1)
    finite = np.isfinite(values).all(-1) & ~(alike & nonzero)
    if values.shape[-1] > 3:
        return np.asarray(finite & nonzero)
    always = values.shape[1] < 5 or not values.any()
    return np.asarray(finite & (np.reshape(values.any((1, 2)), (-1, 1)) | always))


def are_rotations(values: np.ndarray) -> bool:
    """Whether nearly all rows of (R, 4) are unit quaternions, or of (R, 9) rotation matrices."""
    values = values[np.isfinite(values).all(-1) & values.any(-1)]
    values = values[:: len(values) // 2000 + 1].astype(float).clip(-9, 9)
    if values.shape[1] == 4:
        errors = np.abs(np.linalg.norm(values, axis=-1) - 1)
    else:
        matrices = values.reshape(-1, 3, 3)
        errors = np.abs(matrices @ matrices.mT - np.eye(3)).max((1, 2), initial=0)
        errors += np.linalg.det(matrices) < 0
    return bool(len(errors) and np.mean(errors < _ROUNDING) > 0.9)


@shape_checked
def in_form_of(matrices: Float[np.ndarray, "T J 3 3"], model: np.ndarray) -> np.ndarray:
    """Of the numbers that spell each rotation, those nearest to the model's last seen ones."""
    if model.ndim == 4:
        return matrices.astype(model.dtype)
    seen, result = np.isfinite(matrices).all((2, 3)), np.full(model.shape, np.nan)
    if not seen.any():
        return result.astype(model.dtype)
    known = _seen(model)
    latest = np.maximum.accumulate(np.where(known, np.arange(len(model))[:, None], known.argmax(0)))
    near = np.nan_to_num(np.take_along_axis(model, latest[..., None], 0)[seen])
    rotations = scipy.spatial.transform.Rotation.from_matrix(matrices[seen])
    if model.shape[-1] == 4:
        values = rotations.as_quat()
        result[seen] = values * np.where(np.sum(values * near, -1, keepdims=True) < 0, -1, 1)
    else:
        values = rotations.as_rotvec()
        axes = values / np.maximum(np.linalg.norm(values, axis=-1, keepdims=True), 1e-12)
        turns = np.round(np.sum((near - values) * axes, -1, keepdims=True) / (2 * np.pi))
        result[seen] = values + 2 * np.pi * turns * axes
    return result.astype(model.dtype)


@shape_checked
def nearest_rotations(matrices: Float[np.ndarray, "T J 3 3"]) -> Float[np.ndarray, "T J 3 3"]:
    seen, result = np.isfinite(matrices).all((2, 3)), np.full(matrices.shape, np.nan)
    left, _, right = np.linalg.svd(matrices[seen])
    left[..., 2] *= np.linalg.det(left @ right)[:, None]
    result[seen] = left @ right
    return result

"""Converting a user's rotations to matrices, and back to the form in which they came.

Rotations of J joints in T frames come as rotation vectors (T, J, 3), quaternions (T, J, 4) or
matrices (T, J, 3, 3), and may have gaps. The pipeline for rotations works on matrices, with NaN for
the gaps, between `as_matrices` and `in_form_of`.
"""

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Float

from stgae_jax.errors import InputError
from stgae_jax.motion.missing import PLACEHOLDERS
from stgae_jax.motion.shapes import shape_checked

_ROUNDING = 0.05  # how far a quaternion's length or a matrix's axes may be from exact
_NEARLY_ALL = 0.9  # the share of the values that must look like rotations
_LONGEST_VECTOR = 4 * np.pi  # radians: longer rotation vectors are probably in degrees
_FEWEST_OF_A_HAND = 5  # joints: fewer than these may all be at rest together
_PROBES = 2000  # the most rows that are checked


def as_matrices(rotations: np.ndarray) -> np.ndarray:
    """Convert rotation vectors, quaternions or matrices to (T, J, 3, 3), with NaN for gaps.

    A quaternion's real part is taken as last. If it is really first, the angles between rotations
    are still the same, so the order does not matter for denoising.

    Raises:
        InputError: if the shape is none of the three, or the values are no rotations.
    """
    if rotations.shape[2:] not in ((3,), (4,), (3, 3)) or 0 in rotations.shape:
        raise InputError(
            "Rotations must have the shape (frames, joints, 3) for rotation vectors, (frames, "
            f"joints, 4) for quaternions or (frames, joints, 3, 3), not {rotations.shape}."
        )
    flat = rotations.reshape(*rotations.shape[:2], -1).astype(float)
    seen = _seen(flat)
    values = flat[seen]
    matrices = np.full((*seen.shape, 3, 3), np.nan)
    if not seen.any():
        return matrices
    width = flat.shape[-1]
    if width == 3 and np.quantile(np.linalg.norm(values, axis=-1), _NEARLY_ALL) > _LONGEST_VECTOR:
        raise InputError(
            "Rotation vectors must be in radians, and these are far too long. Convert degrees or "
            "Euler angles first."
        )
    if width > 3 and not are_rotations(values):
        raise InputError("These are no rotations: their axes or quaternions are not of length 1.")
    rotation = scipy.spatial.transform.Rotation
    if width == 9:
        matrices[seen] = values.reshape(-1, 3, 3)
    else:
        parse = rotation.from_rotvec if width == 3 else rotation.from_quat
        matrices[seen] = parse(values).as_matrix()
    return matrices


def _seen(values: np.ndarray) -> np.ndarray:
    """Mark, as (T, J), the rotations among (T, J, K) numbers that are not gaps.

    NaN and placeholders such as -999 are gaps, and so is a quaternion or a matrix of zeros. A zero
    rotation vector is a real rotation, unless a whole hand is zero in some frames but not in all.
    """
    placeholder = (values == values[..., :1]).all(-1) & np.isin(values[..., 0], PLACEHOLDERS)
    nonzero = values.any(-1)
    usable = np.isfinite(values).all(-1) & ~(placeholder & nonzero)
    if values.shape[-1] > 3:
        return np.asarray(usable & nonzero)
    zeros_are_real = values.shape[1] < _FEWEST_OF_A_HAND or not values.any()
    nonzero_frames = np.reshape(values.any((1, 2)), (-1, 1))
    return np.asarray(usable & (nonzero_frames | zeros_are_real))


def are_rotations(values: np.ndarray) -> bool:
    """Tell whether nearly all rows are unit quaternions (R, 4), or rotation matrices (R, 9).

    Rows that are zero or not finite are left out. With no other rows, the answer is False.
    """
    values = values[np.isfinite(values).all(-1) & values.any(-1)]
    # Clipping keeps huge numbers from overflowing, and they still fail.
    values = values[:: len(values) // _PROBES + 1].astype(float).clip(-9, 9)
    if values.shape[1] == 4:
        errors = np.abs(np.linalg.norm(values, axis=-1) - 1)
    else:
        matrices = values.reshape(-1, 3, 3)
        errors = np.abs(matrices @ matrices.mT - np.eye(3)).max((1, 2), initial=0)
        errors += np.linalg.det(matrices) < 0
    return bool(len(errors) and np.mean(errors < _ROUNDING) > _NEARLY_ALL)


@shape_checked
def in_form_of(matrices: Float[np.ndarray, "T J 3 3"], model: np.ndarray) -> np.ndarray:
    """Convert matrices back to the form and the dtype of `model`, the rotations as they were given.

    A quaternion may have either sign, and a rotation vector any number of extra full turns. Each
    result takes the choice nearest to the model in that frame, or in the last one in which the
    model is seen. Matrices of NaN stay NaN.
    """
    if model.ndim == 4:
        return matrices.astype(model.dtype)
    seen = np.isfinite(matrices).all((2, 3))
    result = np.full(model.shape, np.nan)
    if not seen.any():
        return result.astype(model.dtype)
    known = _seen(model)
    # The model's latest seen frame for each sample. Before its first one, that one stands in.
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
    """Replace each matrix by the nearest exact rotation. One that is not finite becomes NaN."""
    seen = np.isfinite(matrices).all((2, 3))
    result = np.full(matrices.shape, np.nan)
    left, _, right = np.linalg.svd(matrices[seen])
    # Flipping the weakest direction turns a reflection into the nearest rotation.
    left[..., 2] *= np.linalg.det(left @ right)[:, None]
    result[seen] = left @ right
    return result

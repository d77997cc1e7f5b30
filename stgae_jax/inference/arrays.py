"""Users' arrays, as floats."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError


def as_numbers(joints: ArrayLike) -> np.ndarray:
    """Float64 if they have more than 32 bits, else float32. What is masked becomes NaN."""
    if isinstance(joints, jax.core.Tracer):
        raise InputError("This takes concrete arrays. Under jit, vmap or grad, use load(...).")
    try:
        if np.ma.isMaskedArray(joints):
            joints = np.ma.filled(np.ma.asarray(joints, float), np.nan)
        motion = np.asarray(joints)
        if motion.dtype.kind not in "fiuO":
            raise TypeError
        return motion.astype(float if motion.dtype.itemsize > 4 else np.float32, copy=False)
    except (TypeError, ValueError):
        raise InputError(
            "Joints must be numbers in an array whose last axis is x, y, z. NaN marks a lost joint."
        ) from None

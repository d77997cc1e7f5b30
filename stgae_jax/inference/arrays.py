"""Users' joints and confidences, as floats."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.methods.interface import MethodConfig
from stgae_jax.motion.gaps import AnyArray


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


def checked_confidence(
    confidence: ArrayLike | None, shape: tuple[int, ...], config: MethodConfig
) -> np.ndarray:
    """Float32 of this (T, N) or (N,) shape, and NaN where none is given."""
    try:
        if np.ma.isMaskedArray(confidence):
            confidence = np.ma.filled(np.ma.asarray(confidence, float), np.nan)
        values = np.asarray(np.nan if confidence is None else confidence, np.float32)
    except (TypeError, ValueError):
        raise InputError("confidence must be numbers from 0 to 1.") from None
    if confidence is not None:
        values = _for_each_joint(values, shape, config)
    if (wrong := (values < 0) | (values > 1)).any():
        raise InputError(
            f"confidence must be from 0 to 1, not {values[wrong].flat[0]:g}. Divide it by the "
            "highest value that the tracker can give."
        )
    return np.broadcast_to(values, shape)


def traced_confidence(
    confidence: jax.typing.ArrayLike | None, shape: tuple[int, ...], config: MethodConfig
) -> jax.Array:
    """The same inside a JAX program, where values can only be clipped."""
    if confidence is None:
        return jnp.full(shape, jnp.nan, jnp.float32)
    values = _for_each_joint(jnp.asarray(confidence, jnp.float32), shape, config)
    return jnp.broadcast_to(jnp.clip(values, 0, 1), shape)


def _for_each_joint(values: AnyArray, shape: tuple[int, ...], config: MethodConfig) -> AnyArray:
    if not config.reads_confidence:
        raise InputError("This model cannot weigh samples by confidence. The default model can.")
    if values.shape not in (shape, shape[:-1]):
        whole = f"the shape {shape[:-1]}" if shape[:-1] else "one number"
        raise InputError(
            f"confidence must have the shape {shape}, or for the whole hand {whole}, not "
            f"{values.shape}."
        )
    return values if values.shape == shape else values[..., None]

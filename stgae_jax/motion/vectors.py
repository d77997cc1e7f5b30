"""Vectors laid out (3, N, ...): on a CPU, arithmetic on a last axis of 3 is slow."""

from contextvars import ContextVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import Vectors, shape_checked

_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)).reshape(9, 3).T.astype(np.float32)
FEW_OPERATIONS = ContextVar("few_operations", default=False)
"""Set while tracing for a runtime that does not fuse operations, and so pays for each."""


@shape_checked
def dot(a: Vectors, b: Vectors) -> Array:
    if FEW_OPERATIONS.get():
        return jnp.multiply(*_aligned(a, b)).sum(0)
    x, y, z = (i * j for i, j in zip(jnp.unstack(a), jnp.unstack(b), strict=True))
    return x + y + z


def norm(x: Vectors, floor: float = 0.02) -> Array:
    return jnp.sqrt(dot(x, x) + floor**2)


@shape_checked
def centre(x: Vectors) -> Vectors:
    return x.mean(1, keepdims=True)


@shape_checked
def scaled(weight: Array, x: Vectors) -> Vectors:
    """weight * x. Stacking, unlike broadcasting, leaves no slow reduction in the gradient."""
    return (weight[None] if FEW_OPERATIONS.get() else jnp.stack([weight] * 3)) * x


@shape_checked
def cross(a: Vectors, b: Vectors) -> Vectors:
    if FEW_OPERATIONS.get():
        a, b = _aligned(a, b)
        products = a[:, None] * b[None]
        return jnp.matmul(_LEVI_CIVITA, products.reshape(9, -1)).reshape(products.shape[1:])
    (ax, ay, az), (bx, by, bz) = jnp.unstack(a), jnp.unstack(b)
    return jnp.stack([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])


def log_length(x: Vectors, floor: float = 0.02) -> Array:
    """A length as a feature for a network."""
    return jnp.log(dot(x, x) + floor**2) / 4


@shape_checked
def along(shape: Float[Array, "3 3 ..."], x: Vectors) -> Vectors:
    """A (3, 3, ...) matrix times vectors: the part of x that lies in the shape's directions."""
    if FEW_OPERATIONS.get():
        return (
            jnp.tensordot(shape, x, 1) if shape.ndim == 2 else dot(shape.swapaxes(0, 1), x[:, None])
        )
    return jnp.stack([dot(row, x) for row in jnp.unstack(shape)])


def share_along(shape: Array, x: Vectors) -> Array:
    """As a feature for a network: how much of x lies in the shape's directions, from 0 to 2."""
    return 2 * dot(x, along(shape, x)) / norm(x) ** 2


def _aligned(*vectors: Array) -> list[Array]:
    """With as many axes each, so that they broadcast as their components do."""
    most = max(x.ndim for x in vectors)
    return [jnp.expand_dims(x, range(1, 1 + most - x.ndim)) for x in vectors]

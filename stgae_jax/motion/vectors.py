"""Vectors laid out (3, N, ...): on a CPU, arithmetic on a last axis of 3 is slow.

The products are jitted, so that each is one named call in a trace, which an exporter can replace.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import Vectors, shape_checked


@jax.jit
@shape_checked
def dot(a: Vectors, b: Vectors) -> Array:
    x, y, z = (i * j for i, j in zip(jnp.unstack(a), jnp.unstack(b), strict=True))
    return x + y + z


def norm(x: Vectors, floor: float = 0.02) -> Array:
    return jnp.sqrt(dot(x, x) + floor**2)


@shape_checked
def centre(x: Vectors) -> Vectors:
    return x.mean(1, keepdims=True)


@jax.jit
@shape_checked
def scaled(weight: Array, x: Vectors) -> Vectors:
    """Multiply each vector by its weight."""
    # Stacking, unlike broadcasting, leaves no slow reduction in the gradient.
    return jnp.stack([weight] * 3) * x


@jax.jit
@shape_checked
def cross(a: Vectors, b: Vectors) -> Vectors:
    (ax, ay, az), (bx, by, bz) = jnp.unstack(a), jnp.unstack(b)
    return jnp.stack([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])


def log_length(x: Vectors, floor: float = 0.02) -> Array:
    """A length as a feature for a network."""
    return jnp.log(dot(x, x) + floor**2) / 4


@jax.jit
@shape_checked
def along(shape: Float[Array, "3 3 ..."], x: Vectors) -> Vectors:
    """A (3, 3, ...) matrix times vectors: the part of x that lies in the shape's directions."""
    return jnp.stack([dot(row, x) for row in jnp.unstack(shape)])


def share_along(shape: Array, x: Vectors) -> Array:
    """As a feature for a network: how much of x lies in the shape's directions, from 0 to 2."""
    return 2 * dot(x, along(shape, x)) / norm(x) ** 2

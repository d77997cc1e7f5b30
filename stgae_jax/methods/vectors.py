"""Vectors laid out (3, N, ...): on a CPU, arithmetic on a last axis of 3 is slow."""

import jax.numpy as jnp
from jax import Array


def dot(a: Array, b: Array) -> Array:
    x, y, z = (i * j for i, j in zip(jnp.unstack(a), jnp.unstack(b), strict=True))
    return x + y + z


def norm(x: Array, floor: float = 0.02) -> Array:
    return jnp.sqrt(dot(x, x) + floor**2)


def centre(x: Array) -> Array:
    return x.mean(1, keepdims=True)


def scaled(weight: Array, x: Array) -> Array:
    """weight * x. Stacking, unlike broadcasting, leaves no slow reduction in the gradient."""
    return jnp.stack([weight] * 3) * x


def cross(a: Array, b: Array) -> Array:
    (ax, ay, az), (bx, by, bz) = jnp.unstack(a), jnp.unstack(b)
    return jnp.stack([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])


def log_length(x: Array, floor: float = 0.02) -> Array:
    """A length as a feature for a network."""
    return jnp.log(dot(x, x) + floor**2) / 4


def along(shape: Array, x: Array) -> Array:
    """A (3, 3, ...) matrix times vectors: the part of x that lies in the shape's directions."""
    return jnp.stack([dot(row, x) for row in jnp.unstack(shape)])


def share_along(shape: Array, x: Array) -> Array:
    """As a feature for a network: how much of x lies in the shape's directions, from 0 to 2."""
    return 2 * dot(x, along(shape, x)) / norm(x) ** 2

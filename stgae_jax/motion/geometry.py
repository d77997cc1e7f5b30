"""Lengths and rotations whose gradients are finite everywhere."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stgae_jax.motion.shapes import Motion, Points, Scalar, shape_checked
from stgae_jax.motion.skeleton import Edges

HAND_SPREAD = 50.0
"""The `spread` of an ordinary hand, in mm."""


def length(vectors: Array) -> Array:
    """The norm over the last axis. Its gradient at zero is zero, not NaN."""
    squared = jnp.sum(vectors**2, -1)
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


@shape_checked
def direction(vectors: Points) -> Points:
    """Unit vectors; a zero vector stays zero."""
    size = length(vectors)[..., None]
    return vectors / jnp.where(size > 0, size, 1)


@shape_checked
def edge_lengths(joints: Float[Array, "... N 3"], edges: Edges) -> Float[Array, "... E"]:
    """(..., N, 3) joints -> (..., E) distances; ψ in STGAE's Eq. 13."""
    a, b = np.array(edges, int).reshape(-1, 2).T
    return length(joints[..., a, :] - joints[..., b, :])


@shape_checked
def spread(joints: Motion) -> Scalar:
    """A (T, N, 3) hand's size: the joints' mean distance from their centre."""
    return length(joints - joints.mean(1, keepdims=True)).mean()


@shape_checked
def is_moving(joints: Motion) -> Bool[Array, " N"]:
    """(N,): a joint that never moves is pinned, as a wrist at the origin is, and must stay so."""
    return (joints != joints[0]).any((0, 2))


@shape_checked
def rotate(vectors: Points, rotation: Points) -> Points:
    """Turn (..., 3) vectors by (..., 3) rotation vectors, with Rodrigues' formula."""
    angle = length(rotation)[..., None]
    across = jnp.cross(rotation, vectors)
    inward = jnp.cross(rotation, across)
    half = jnp.sinc(angle / (2 * jnp.pi))
    return vectors + jnp.sinc(angle / jnp.pi) * across + half**2 / 2 * inward


def random_axes(key: Array) -> Array:
    """A uniformly random (3, 3) rotation, mirrored half of the time."""
    a, b, c = jax.random.normal(key, (3, 3))
    x = direction(a)
    y = direction(jnp.cross(x, b))
    return jnp.stack([x, y, jnp.where(c[0] < 0, -1, 1) * jnp.cross(x, y)])

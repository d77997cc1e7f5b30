"""Lengths and rotations in JAX, whose gradients are finite everywhere.

The plain formulas have a NaN gradient at a zero vector, which a lost joint or a bone of no length
would bring into training. Here x, y and z are on the last axis. `vectors.py` has them on the first.
"""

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
    """Return the Euclidean norm over the last axis. Its gradient at zero is zero, not NaN."""
    squared = jnp.sum(vectors**2, -1)
    # The inner `where` keeps zero from the root, whose infinite slope would leak through the outer.
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


@shape_checked
def direction(vectors: Points) -> Points:
    """Scale each vector to a length of 1. A zero vector stays zero."""
    size = length(vectors)[..., None]
    return vectors / jnp.where(size > 0, size, 1)


@shape_checked
def edge_lengths(joints: Float[Array, "... N 3"], edges: Edges) -> Float[Array, "... E"]:
    """Return the distance between each of E pairs of joints. This is ψ in STGAE's Eq. 13."""
    a, b = np.array(edges, int).reshape(-1, 2).T
    return length(joints[..., a, :] - joints[..., b, :])


@shape_checked
def spread(joints: Motion) -> Scalar:
    """Return a hand's size: the joints' mean distance from their centre, over all frames."""
    return length(joints - joints.mean(1, keepdims=True)).mean()


@shape_checked
def is_moving(joints: Motion) -> Bool[Array, " N"]:
    """Mark the joints that ever leave their place in the first frame.

    Any other joint is pinned, as a wrist at the origin is, and a denoiser must leave it there.
    """
    return (joints != joints[0]).any((0, 2))


@shape_checked
def rotate(vectors: Points, rotation: Points) -> Points:
    """Turn vectors by rotation vectors, whose direction is the axis and whose length is radians.

    This is Rodrigues' formula for a vector v and a rotation r of angle θ, in a form that also holds
    at θ = 0:

        v + sin(θ) / θ * cross(r, v) + (1 - cos θ) / θ² * cross(r, cross(r, v))
    """
    angle = length(rotation)[..., None]
    across = jnp.cross(rotation, vectors)
    inward = jnp.cross(rotation, across)
    # jnp.sinc(x) is sin(πx) / (πx), and (1 - cos θ) / θ² is half the square of sin(θ/2) / (θ/2).
    half_angle_sinc = jnp.sinc(angle / (2 * jnp.pi))
    return vectors + jnp.sinc(angle / jnp.pi) * across + half_angle_sinc**2 / 2 * inward


def random_axes(key: Array) -> Array:
    """Draw a uniformly random (3, 3) orthogonal matrix: a rotation, mirrored half of the time."""
    a, b, c = jax.random.normal(key, (3, 3))
    x = direction(a)
    y = direction(jnp.cross(x, b))
    handedness = jnp.where(c[0] < 0, -1, 1)
    return jnp.stack([x, y, handedness * jnp.cross(x, y)])

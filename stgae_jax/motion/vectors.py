"""Arithmetic on vectors whose x, y and z are on the first axis, as in (3, N, ...).

The networks hold their vectors like this because, on a CPU, arithmetic on a last axis of 3 is slow.
The products are jitted, so that each is one named call in a trace, which `export/short_forms.py`
can replace.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import Vectors, shape_checked

# In the vectors' own unit. It keeps a length's gradient and logarithm finite at zero.
_LENGTH_FLOOR = 0.02


@jax.jit
@shape_checked
def dot(a: Vectors, b: Vectors) -> Array:
    """Return the dot products of two (3, ...) arrays of vectors, with the shape (...)."""
    x, y, z = (i * j for i, j in zip(jnp.unstack(a), jnp.unstack(b), strict=True))
    return x + y + z


def norm(x: Vectors, floor: float = _LENGTH_FLOOR) -> Array:
    """Return sqrt(|x|² + floor²): each vector's length, kept above zero so that it can divide."""
    return jnp.sqrt(dot(x, x) + floor**2)


@shape_checked
def centre(x: Vectors) -> Vectors:
    """Return the mean over the joints of (3, N, ...) vectors, with the shape (3, 1, ...)."""
    return x.mean(1, keepdims=True)


@jax.jit
@shape_checked
def scaled(weight: Array, x: Vectors) -> Vectors:
    """Multiply each of the (3, ...) vectors by its own entry of the (...) weights."""
    # Stacking, unlike broadcasting, leaves no slow reduction in the gradient.
    return jnp.stack([weight] * 3) * x


@jax.jit
@shape_checked
def cross(a: Vectors, b: Vectors) -> Vectors:
    """Return the cross products of two (3, ...) arrays of vectors."""
    ax, ay, az = jnp.unstack(a)
    bx, by, bz = jnp.unstack(b)
    return jnp.stack([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])


def log_length(x: Vectors, floor: float = _LENGTH_FLOOR) -> Array:
    """Return half the logarithm of `norm(x, floor)`: a length as an input feature for a network."""
    return jnp.log(dot(x, x) + floor**2) / 4


@jax.jit
@shape_checked
def along(shape: Float[Array, "3 3 ..."], x: Vectors) -> Vectors:
    """Multiply (3, ...) vectors by the (3, 3, ...) matrices in `shape`.

    Callers pass a matrix that picks out directions, such as u uᵀ for a camera's depth axis u. The
    result is then the part of x that lies along those directions.
    """
    return jnp.stack([dot(row, x) for row in jnp.unstack(shape)])


def share_along(shape: Array, x: Vectors) -> Array:
    """Return how much of each vector lies along some directions, as a feature for a network.

    This is 2 xᵀ S x / norm(x)², where S is the (3, 3, ...) `shape`. For S = u uᵀ, it runs from 0
    for a vector across the unit vector u to 2 for one along it.
    """
    return 2 * dot(x, along(shape, x)) / norm(x) ** 2

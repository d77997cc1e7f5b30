"""Shifts and filters in JAX along time, the first axis, for networks and simulated noise."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import Scalar, shape_checked

_LEAST_SIGMA = 0.2  # frames: a line cannot be fitted unless the neighbours have some weight


def lagged(x: Array, lags: Sequence[int]) -> list[Array]:
    """Return, for each lag, the array whose frame t is `x[t + lag]`, mirrored at the ends."""
    reach = max(map(abs, lags))
    padded = jnp.pad(x, [(reach, reach)] + [(0, 0)] * (x.ndim - 1), mode="reflect")
    return [padded[reach + lag : reach + lag + len(x)] for lag in lags]


@shape_checked
def running_median(x: Float[Array, "T ..."], radius: int) -> Float[Array, "T ..."]:
    """Return the running median over 2 * radius + 1 frames, mirrored at the ends.

    The window is put in order by an odd-even transposition sort, which needs only minima and
    maxima. XLA's own sort is slow on a CPU.
    """
    values = lagged(x, range(-radius, radius + 1))
    for sweep in range(len(values)):
        for i in range(sweep % 2, len(values) - 1, 2):
            a, b = values[i : i + 2]
            values[i : i + 2] = jnp.minimum(a, b), jnp.maximum(a, b)
    return values[radius]


@shape_checked
def blur(x: Float[Array, "T ..."], sigma: Scalar) -> Float[Array, "T ..."]:
    """Smooth along time with a Gaussian of `sigma` frames, without bending steady motion.

    Each frame gets the value of a straight line, fitted to the frames around it with Gaussian
    weights (local linear regression). Unlike a plain blur, this has no bias at the clip's ends.
    It builds a (T, T) matrix, so it suits short clips.
    """
    offsets = jnp.arange(len(x)) - jnp.arange(len(x))[:, None]
    kernel = jnp.exp(-0.5 * (offsets / jnp.maximum(sigma, _LEAST_SIGMA)) ** 2)
    first_moment = jnp.sum(kernel * offsets, 1, keepdims=True)
    second_moment = jnp.sum(kernel * offsets**2, 1, keepdims=True)
    weights = kernel * (second_moment - first_moment * offsets)
    weights /= weights.sum(1, keepdims=True)
    # Counting from the first frame keeps rounding small for motion that is far from the origin.
    return x[0] + jnp.tensordot(weights, x - x[0], 1, precision="highest")

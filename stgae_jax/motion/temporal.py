"""Operations along time, which is the first axis."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import Scalar, shape_checked


def lagged(x: Array, lags: Sequence[int]) -> list[Array]:
    """For each lag, the array whose frame t is `x[t + lag]`, mirrored at the ends."""
    reach = max(map(abs, lags))
    padded = jnp.pad(x, [(reach, reach)] + [(0, 0)] * (x.ndim - 1), mode="reflect")
    return [padded[reach + lag : reach + lag + len(x)] for lag in lags]


@shape_checked
def running_median(x: Float[Array, "T ..."], radius: int) -> Float[Array, "T ..."]:
    """The median over 2 * radius + 1 frames, by minima and maxima: a sort is slow on CPU."""
    values = lagged(x, range(-radius, radius + 1))
    for sweep in range(len(values)):
        for i in range(sweep % 2, len(values) - 1, 2):
            a, b = values[i : i + 2]
            values[i : i + 2] = jnp.minimum(a, b), jnp.maximum(a, b)
    return values[radius]


@shape_checked
def blur(x: Float[Array, "T ..."], sigma: Scalar) -> Float[Array, "T ..."]:
    """A Gaussian blur of (T, N, 3) over `sigma` frames. Steady motion passes, even at the ends."""
    offsets = jnp.arange(len(x)) - jnp.arange(len(x))[:, None]
    bell = jnp.exp(-0.5 * (offsets / jnp.maximum(sigma, 0.2)) ** 2)
    # Each row fits a straight line to the frames under its bell.
    first, second = (jnp.sum(bell * offsets**power, 1, keepdims=True) for power in (1, 2))
    weights = bell * (second - first * offsets)
    weights /= weights.sum(1, keepdims=True)
    return x[0] + jnp.tensordot(weights, x - x[0], 1, precision="highest")

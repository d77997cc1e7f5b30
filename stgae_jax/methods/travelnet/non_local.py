"""Non-local attention. Features are (21 angles, T, C)."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array


class NonLocal(nn.Module):
    """Each whole pose attends to all others of the move."""

    width: int

    @nn.compact
    def __call__(self, x: Array, whole: Array) -> Array:
        """`whole` is (T, D): what is known of each pose beside its angles' own features."""
        angles, frames, channels = x.shape
        brief = nn.Dense(4)(x).swapaxes(0, 1).reshape(frames, -1)
        poses = nn.leaky_relu(nn.Dense(self.width)(jnp.concatenate([brief, whole], -1)))
        queries, keys, values = jnp.split(nn.Dense(3 * self.width)(poses), 3, -1)
        poses += jax.nn.softmax(queries @ keys.T / self.width**0.5) @ values
        poses += nn.leaky_relu(nn.Dense(self.width)(poses))
        shares = nn.Dense(4 * angles)(poses).reshape(frames, angles, 4).swapaxes(0, 1)
        return x + 0.5 * nn.Dense(channels)(shares)

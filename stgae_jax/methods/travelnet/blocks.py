"""TravelNet's layers. Features are (21 angles, T, C)."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.methods.layers import TemporalConv


class GraphBlock(nn.Module):
    """Eq. 11, e · (x * w), as a residual. The adjacency e starts as the identity."""

    dilation: int = 1

    @nn.compact
    def __call__(self, x: Array) -> Array:
        angles, frames, width = x.shape
        # Stored as its difference from the identity, and scaled so that it learns gently.
        adjacency = jnp.eye(angles) + 0.5 * self.param(
            "adjacency", nn.initializers.zeros, (angles,) * 2
        )
        h = jnp.pad(x, ((0, 0), (0, -frames % self.dilation), (0, 0)))
        h = h.reshape(angles, -1, self.dilation, width).swapaxes(1, 2)
        h = TemporalConv(width, 3)(h.reshape(-1, *h.shape[2:])).reshape(h.shape)
        h = h.swapaxes(1, 2).reshape(angles, -1, width)[:, :frames]
        return x + 0.5 * nn.leaky_relu(jnp.tensordot(adjacency, h, 1))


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

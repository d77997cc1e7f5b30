"""The graph and temporal layers that the networks share. Features are (T, N, C)."""

from functools import reduce

import chex
import flax.linen as nn
import jax.numpy as jnp
from jax import Array

# Inside a loop, XLA's CPU backend differentiates a convolution ten times as slowly as a product.
_MOST_TAPS_BY_PRODUCT = 3


class GraphConv(nn.Module):
    """STGAE's Eq. 5: Z = Σ_k A_k (X W_k + b_k), over K partitions.

    `graph[v, k]` says what joint v takes in partition k, in one of three forms: (N, K, N) weights,
    (T, N, K, N) weights that change from frame to frame, or (N, K) indices of single neighbours.
    """

    features: int

    @nn.compact
    def __call__(self, x: Array, graph: Array) -> Array:
        chex.assert_rank(x, 3)
        if graph.ndim == 2:
            gathered, totals = x[:, graph], jnp.ones(graph.shape)
        else:
            rule = "vkw,twc->tvkc" if graph.ndim == 3 else "tvkw,twc->tvkc"
            gathered, totals = jnp.einsum(rule, graph, x), graph.sum(-1)
        bias = self.param("bias", nn.initializers.zeros, (totals.shape[-1], self.features))
        mix = nn.Dense(self.features, use_bias=False, name="mix")
        return mix(gathered.reshape(*x.shape[:2], -1)) + totals @ bias


class TemporalConv(nn.Module):
    """A convolution along time, the same for every joint, that keeps the length."""

    features: int
    taps: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        chex.assert_rank(x, 3)
        if self.taps > _MOST_TAPS_BY_PRODUCT:
            return nn.Conv(self.features, (self.taps, 1), name="taps")(x)
        padded = jnp.pad(x, (((self.taps - 1) // 2, self.taps // 2), (0, 0), (0, 0)))
        init = nn.initializers.lecun_normal()
        kernel = self.param("kernel", init, (self.taps, x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, self.features)
        return sum((padded[tap : tap + len(x)] @ kernel[tap] for tap in range(self.taps)), bias)


def pool(x: Array, factor: int = 2) -> Array:
    """Lower the frame rate by averaging."""
    groups = x.reshape(-1, factor, *x.shape[1:])
    return reduce(jnp.add, jnp.unstack(groups, axis=1)) / factor


def upsample(x: Array, factor: int = 2) -> Array:
    """Raise the frame rate by repeating frames."""
    return jnp.repeat(x, factor, axis=0)


def pad_to_multiple(x: Array, multiple: int) -> Array:
    """Repeat the last frame until pooling divides the length."""
    return jnp.pad(x, [(0, -len(x) % multiple)] + [(0, 0)] * (x.ndim - 1), mode="edge")

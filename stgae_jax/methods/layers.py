"""The graph and temporal layers that the networks share. Features are (T, N, C)."""

from functools import reduce

import chex
import flax.linen as nn
import jax.numpy as jnp
from jax import Array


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
        return nn.Conv(self.features, (self.taps, 1), name="taps")(x)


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

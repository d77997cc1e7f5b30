"""The hourglass of Section 3.3, for one (T, N, 3) clip."""

from collections.abc import Callable

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.methods.interface import BATCH_AXES, Variables
from stgae_jax.methods.layers import GraphConv, TemporalConv, pad_to_multiple, pool, upsample
from stgae_jax.methods.stgae.config import Architecture
from stgae_jax.methods.stgae.normalisation import NORMALISATIONS
from stgae_jax.motion.graph import adjacency, normalised
from stgae_jax.motion.skeleton import Skeleton


def _batch_norm(name: str, train: bool, scale: float = 1.0) -> nn.BatchNorm:
    return nn.BatchNorm(
        use_running_average=not train,
        momentum=0.9,
        epsilon=1e-3,
        scale_init=nn.initializers.constant(scale),
        axis_name=BATCH_AXES,  # type: ignore[arg-type]
        name=name,
    )


class Attention(nn.Module):
    """Eq. 6: C_k = softmax(Q Kᵀ / √d). (T, N, K, N) per frame, or (N, K, N) per window."""

    config: Architecture
    width: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        shape = (len(self.config.partitions), self.width)
        query, key = (nn.DenseGeneral(shape, name=name)(x) for name in ("query", "key"))
        if self.config.attention == "frame":
            return nn.softmax(jnp.einsum("vtkd,wtkd->tvkw", query, key) / self.width**0.5)
        scores = jnp.einsum("vtkd,wtkd->vkw", query, key) / (x.shape[1] * self.width) ** 0.5
        # The released model normalises what a joint sends, not what it takes.
        return nn.softmax(scores).swapaxes(0, 2)


class Block(nn.Module):
    """Figure 3 and Eq. 7-9: a graph sub-block, a temporal sub-block, and a skip around both."""

    config: Architecture
    features: int
    resample: Callable[[Array], Array] | None

    @nn.compact
    def __call__(self, x: Array, graph: Array, train: bool) -> Array:
        dropout = nn.Dropout(self.config.dropout, deterministic=not train)
        if "C" in self.config.adjacency:
            width = self.features // 4 or self.features
            graph = graph + Attention(self.config, width, name="attention")(x)
        self.sow("intermediates", "adjacency", graph)

        h = GraphConv(self.features, name="graph")(x, graph)
        h = dropout(nn.relu(_batch_norm("graph_norm", train)(h)))
        h = TemporalConv(self.features, self.config.taps, name="temporal")(h)
        # A small scale starts each block near its skip path.
        h = nn.relu(_batch_norm("temporal_norm", train, scale=0.3)(h))
        return self._skip(x) + dropout(self.resample(h) if self.resample else h)

    def _skip(self, x: Array) -> Array:
        strided = self.resample is not None and self.config.skip == "stride"
        if strided or x.shape[-1] != self.features:
            x = nn.Dense(self.features, name="skip")(x)
        if strided and self.resample is pool:
            return x[:, ::2]
        return self.resample(x) if self.resample else x


class STGAE(nn.Module):
    """Eq. 10-11: Y = X - decoder(encoder(X)), for any number of frames."""

    config: Architecture
    skeleton: Skeleton

    @nn.compact
    def __call__(self, joints: Array, train: bool = False) -> Array:
        chex.assert_shape(joints, (None, len(self.skeleton), 3))
        config = self.config
        x, restore = NORMALISATIONS[config.normalisation](joints, self.skeleton)
        resampling: dict[int, Callable[..., Array]] = dict.fromkeys(config.pool_blocks, pool)
        resampling |= dict.fromkeys(config.upsample_blocks, upsample)
        shared = self._graph("adjacency") if config.shared_adjacency else None

        h = pad_to_multiple(x.swapaxes(0, 1), 2 ** len(config.pool_blocks))
        h = _batch_norm("input_norm", train)(h)
        for number, features in enumerate(config.channels, 1):
            graph = self._graph(f"adjacency_{number}") if shared is None else shared
            block = Block(config, features, resampling.get(number), name=f"block_{number}")
            h = block(h, graph, train)
        return restore(x - h.swapaxes(0, 1)[: len(x)])

    def _graph(self, name: str) -> Array:
        """The part of the (N, K, N) adjacency that does not depend on the input: Eq. 2-4."""
        terms = self.config.adjacency
        given = jnp.asarray(normalised(adjacency(self.skeleton, self.config.partitions)))
        graph = given if "A" in terms else jnp.zeros_like(given)
        if "M" in terms:
            graph *= self.param(name, jax.nn.initializers.ones, given.shape)
        if "B" in terms:
            graph += self.param(name, jax.nn.initializers.zeros, given.shape)
        return graph.swapaxes(0, 1)


def learned_adjacency(network: STGAE, variables: Variables, joints: Array) -> Array:
    """(N, N): what the middle block's graph is for this clip, over all partitions."""
    _, sown = network.apply(variables, joints, mutable="intermediates")
    (graph,) = sown["intermediates"][f"block_{(len(network.config.channels) + 1) // 2}"][
        "adjacency"
    ]
    return graph.reshape(-1, *graph.shape[-3:]).mean(0).sum(1)

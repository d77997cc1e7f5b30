"""The graph and temporal layers that the networks share. Features are (N, T, C).

In that order, mixing joints and mixing channels are both plain matrix products.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial, reduce
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import Features, Vectors, shape_checked

# Inside a loop, XLA's CPU backend differentiates a convolution ten times as slowly as a product.
_MOST_TAPS_BY_PRODUCT = 3
_FEW_CHANNELS = 8


class GraphConv(nn.Module):
    """STGAE's Eq. 5: Z = Σ_k A_k (X W_k + b_k), over K partitions.

    `graph[v, k]` says what joint v takes in partition k, in one of three forms: (N, K, N) weights,
    (T, N, K, N) weights that change from frame to frame, or (N, K) indices of single neighbours.
    """

    features: int

    @nn.compact
    @shape_checked
    def __call__(self, x: Features, graph: Array | np.ndarray) -> Float[Array, "N T D"]:
        width, parts = x.shape[-1], graph.shape[-1 if graph.ndim == 2 else -2]
        bias = self.param("bias", nn.initializers.zeros, (parts, self.features))
        (kernel,) = _Stored((parts * width, self.features), biased=False, name="mix")()
        kernel, bias = kernel.astype(x.dtype), bias.astype(x.dtype)
        if graph.ndim == 2:
            return jnp.concatenate([x[joints] for joints in graph.T], -1) @ kernel + bias.sum(0)
        graph = jnp.asarray(graph, x.dtype)
        if graph.ndim == 4:
            gathered = jnp.einsum("tvkw,wtc->vtkc", graph, x).reshape(*x.shape[:2], -1)
            return gathered @ kernel + (graph.sum(-1) @ bias).swapaxes(0, 1)

        def partition(links: Array, weights: Array) -> Array:
            # Joints are mixed on whichever side has fewer channels.
            if width < self.features:
                return jnp.tensordot(links, x, 1) @ weights
            return jnp.tensordot(links, x @ weights, 1)

        terms = map(partition, jnp.unstack(graph, axis=1), jnp.split(kernel, parts))
        return reduce(jnp.add, terms) + (graph.sum(-1) @ bias)[:, None]


class TemporalConv(nn.Module):
    """A convolution along time, the same for every joint, that keeps the length."""

    features: int
    taps: int

    @nn.compact
    @shape_checked
    def __call__(self, x: Features) -> Float[Array, "N T D"]:
        shape = x.shape[-1], self.features
        if self.taps > _MOST_TAPS_BY_PRODUCT:
            kernel, bias = _Stored((self.taps, 1, *shape), biased=True, name="taps")()
            return convolve(x, kernel[:, 0].astype(x.dtype)) + bias.astype(x.dtype)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (self.taps, *shape))
        bias = self.param("bias", nn.initializers.zeros, self.features)
        return convolve_by_taps(x, kernel.astype(x.dtype)) + bias.astype(x.dtype)


class GraphBlock(nn.Module):
    """TravelNet's Eq. 11, e · (x * w), as a residual. The adjacency e starts as the identity."""

    dilation: int = 1

    @nn.compact
    @shape_checked
    def __call__(self, x: Features) -> Features:
        nodes, frames, width = x.shape
        # Stored as its difference from the identity, and scaled so that it learns gently.
        adjacency = jnp.eye(nodes) + 0.5 * self.param(
            "adjacency", nn.initializers.zeros, (nodes,) * 2
        )
        h = jnp.pad(x, ((0, 0), (0, -frames % self.dilation), (0, 0)))
        h = h.reshape(nodes, -1, self.dilation, width).swapaxes(1, 2)
        h = TemporalConv(width, 3)(h.reshape(-1, *h.shape[2:])).reshape(h.shape)
        h = h.swapaxes(1, 2).reshape(nodes, -1, width)[:, :frames]
        return x + 0.5 * nn.leaky_relu(jnp.tensordot(adjacency, h, 1))


class _Stored(nn.Module):
    """A kernel, and perhaps a bias, under the names that weights files give them."""

    shape: tuple[int, ...]
    biased: bool

    @nn.compact
    def __call__(self) -> list[Array]:
        kernel = self.param("kernel", nn.initializers.lecun_normal(), self.shape)
        if not self.biased:
            return [kernel]
        return [kernel, self.param("bias", nn.initializers.zeros, self.shape[-1])]


def embed(features: Sequence[Array], width: int, name: str) -> Array:
    """Arrays that broadcast to (N, T) -> (N, T, width)."""
    stacked = jnp.stack(jnp.broadcast_arrays(*features))
    h = nn.Dense(width, name=name)(stacked.reshape(len(features), -1).T)
    return h.reshape(*stacked.shape[1:], width)


@shape_checked
def weights_from(h: Features, count: int, name: str) -> Float[Array, "K N T"]:
    """(N, T, C) -> (count, N, T) weights, which start at zero."""
    joints, frames, width = h.shape
    head = nn.Dense(count, use_bias=False, kernel_init=nn.initializers.zeros, name=name)
    weights = head(0.3 * h.reshape(-1, width)).T
    return weights.reshape(count, joints, frames)


@shape_checked
def blend(weights: Float[Array, "K ..."], vectors: Float[Array, "K 3 ..."]) -> Vectors:
    """The weighted sum, of (K, N, T) and (K, 3, N, T). Written out, XLA would not vectorise it."""
    return (weights[:, None] * vectors).sum(0)


def blends(h: Array, groups: Sequence[Array], name: str) -> list[Array]:
    """A sum of each group of vectors, with weights that the (N, T, C) features give."""
    ends = np.cumsum([len(group) for group in groups])
    weights = jnp.split(weights_from(h, ends[-1], name), ends[:-1])
    return [blend(w, group) for w, group in zip(weights, groups, strict=True)]


def convolutions_in(dtype: str) -> AbstractContextManager:
    """While a network is traced: these two layers compute in `dtype`, and all else as it would."""

    def cast(layer: Callable[..., Array], args: tuple, kwargs: dict, context: Any) -> Array:
        if context.method_name != "__call__" or not isinstance(
            context.module, GraphConv | TemporalConv
        ):
            return layer(*args, **kwargs)
        return layer(args[0].astype(dtype), *args[1:], **kwargs).astype(args[0].dtype)

    return nn.intercept_methods(cast)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def pool(x: Features, factor: int = 2) -> Array:
    """Lower the frame rate by averaging."""
    return reduce(jnp.add, jnp.unstack(_grouped(x, factor), axis=2)) / factor


@pool.defjvp
def _pool_change(factor: int, primals: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    """A mean is slower than a sum of slices, but its transpose is much quicker."""
    return pool(*primals, factor), _grouped(*changes, factor).mean(2)


@shape_checked
def upsample(x: Features, factor: int = 2) -> Float[Array, "N _ C"]:
    """Raise the frame rate by repeating frames."""
    return jnp.repeat(x, factor, axis=1)


@shape_checked
def pad_to_multiple(x: Features, multiple: int) -> Float[Array, "N _ C"]:
    """Repeat the last frame until pooling divides the length."""
    return jnp.pad(x, ((0, 0), (0, -x.shape[1] % multiple), (0, 0)), mode="edge")


def _grouped(x: Array, factor: int) -> Array:
    return x.reshape(len(x), -1, factor, x.shape[-1])


@shape_checked
def convolve(x: Features, kernel: Float[Array, "K C D"]) -> Float[Array, "N T D"]:
    """Zeros pad both ends, so the length stays."""
    if len(x) == 1:  # too few rows to pay for a banded matrix
        padded = _padded(x, len(kernel))
        taps = jnp.dstack([padded[:, tap : tap + x.shape[1]] for tap in range(len(kernel))])
        return taps @ kernel.reshape(-1, kernel.shape[-1])
    return _by_blocks(x, kernel, 12) if x.shape[-1] < _FEW_CHANNELS else _native(x, kernel)


@shape_checked
def convolve_by_taps(x: Features, kernel: Float[Array, "K C D"]) -> Float[Array, "N T D"]:
    padded, frames = _padded(x, len(kernel)), x.shape[1]
    return reduce(jnp.add, [(padded @ w)[:, tap : tap + frames] for tap, w in enumerate(kernel)])


def _by_blocks(x: Array, kernel: Array, block: int) -> Array:
    """Each block of frames is one row of a product with a banded matrix."""
    (joints, frames, _), taps = x.shape, len(kernel)
    if frames <= 3 * block:
        block, offsets = frames, np.arange(frames) + (taps - 1) // 2
    else:
        starts, offsets = np.arange(0, frames, block), np.arange(block + taps - 1)
        padded = _padded(x, taps, -frames % block)
        x = jnp.concatenate([padded[:, start : start + len(offsets)] for start in starts], 1)
    reads = offsets[:, None] - np.arange(block) == np.arange(taps)[:, None, None]
    band = jnp.einsum("kst,kcd->sctd", reads.astype(kernel.dtype), kernel)
    rows = x.reshape(-1, len(offsets) * x.shape[-1])
    product = rows @ band.reshape(rows.shape[1], -1)
    return product.reshape(joints, -1, kernel.shape[-1])[:, :frames]


@jax.custom_jvp
def _native(x: Array, kernel: Array) -> Array:
    layout = ("NHWC", "HWIO", "NHWC")
    convolution = partial(jax.lax.conv_general_dilated, dimension_numbers=layout)
    return convolution(x[None], kernel[None], (1, 1), "SAME")[0]


# On a CPU, XLA's own gradient of the kernel takes five times as long as the convolution.
_native.defjvps(
    lambda change, _, x, kernel: _native(change, kernel),
    lambda change, _, x, kernel: _by_blocks(x, change, 6),
)


def _padded(x: Array, taps: int, extra: int = 0) -> Array:
    return jnp.pad(x, ((0, 0), ((taps - 1) // 2, taps // 2 + extra), (0, 0)))

"""The graph and temporal layers from which the networks in `methods` are built.

Features are (N, T, C): joints, frames and channels. In that order, mixing joints and mixing
channels are both plain matrix products. D counts a layer's output channels.

A *tap* is one frame's place in a temporal kernel. A *partition* is one kind of link between joints,
such as "along a bone", and has its own weights. Several operations have more than one form here.
The forms give the same result, and the one is picked that is quickest on a CPU.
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

# Kernels up to this length are applied as one matrix product for each tap. Inside a loop, XLA's CPU
# backend differentiates a convolution ten times as slowly as a product.
_MOST_TAPS_BY_PRODUCT = 3
# Inputs with fewer channels than this are convolved as a product with a banded matrix.
_FEWEST_NATIVE_CHANNELS = 8
# The frames in each block of such a product: for the convolution, and for its kernel's gradient.
_BLOCK_FRAMES = 12
_GRADIENT_BLOCK_FRAMES = 6
_MOST_BLOCKS_UNSPLIT = 3  # a clip of up to so many blocks is taken as one

# These scale what is learned, so that a step of training changes a layer's output gently.
_ADJACENCY_SCALE = 0.5  # of `GraphBlock`'s learned difference from the identity
_RESIDUAL_SCALE = 0.5  # of what `GraphBlock` adds to its input
_HEAD_SCALE = 0.3  # of the features that `weights_from` reads


class GraphConv(nn.Module):
    """A graph convolution mixes each joint's features with those of the joints linked to it.

    This is STGAE's Eq. 5 with a bias, Z = Σ_k A_k (X W_k + b_k), over K partitions. A_k is the
    adjacency of partition k, and W_k and b_k are learned.

    Attributes:
        features: the channels of the output.
    """

    features: int

    @nn.compact
    @shape_checked
    def __call__(self, x: Features, graph: Array | np.ndarray) -> Float[Array, "N T D"]:
        """Return the (N, T, features) convolution.

        Args:
            x: (N, T, C) features.
            graph: what joint v receives in partition k, at `graph[v, k]`. It is (N, K, N) weights,
                (T, N, K, N) weights that change from frame to frame, or (N, K) indices of a single
                neighbour each.
        """
        channels = x.shape[-1]
        by_index = graph.ndim == 2
        partitions = graph.shape[-1 if by_index else -2]
        bias = self.param("bias", nn.initializers.zeros, (partitions, self.features))
        # All W_k, one below the other.
        (kernel,) = _Kernel((partitions * channels, self.features), biased=False, name="mix")()
        kernel = kernel.astype(x.dtype)
        bias = bias.astype(x.dtype)
        if by_index:
            gathered = jnp.concatenate([x[neighbours] for neighbours in graph.T], -1)
            return gathered @ kernel + bias.sum(0)
        graph = jnp.asarray(graph, x.dtype)
        if graph.ndim == 4:
            gathered = jnp.einsum("tvkw,wtc->vtkc", graph, x).reshape(*x.shape[:2], -1)
            return gathered @ kernel + (graph.sum(-1) @ bias).swapaxes(0, 1)

        def partition_term(a_k: Array, w_k: Array) -> Array:
            """Return A_k X W_k, mixing the joints on whichever side has fewer channels."""
            if channels < self.features:
                return jnp.tensordot(a_k, x, 1) @ w_k
            return jnp.tensordot(a_k, x @ w_k, 1)

        terms = map(partition_term, jnp.unstack(graph, axis=1), jnp.split(kernel, partitions))
        return reduce(jnp.add, terms) + (graph.sum(-1) @ bias)[:, None]


class TemporalConv(nn.Module):
    """A temporal convolution mixes neighbouring frames, with the same weights for every joint.

    Attributes:
        features: the channels of the output.
        taps: the frames that the kernel reads.
    """

    features: int
    taps: int

    @nn.compact
    @shape_checked
    def __call__(self, x: Features) -> Float[Array, "N T D"]:
        """Convolve (N, T, C) features along time. Zeros pad both ends, so the length stays."""
        shape = x.shape[-1], self.features
        if self.taps > _MOST_TAPS_BY_PRODUCT:
            # Weights files hold a long kernel as that of a 2D convolution, (taps, 1, C, D).
            kernel, bias = _Kernel((self.taps, 1, *shape), biased=True, name="taps")()
            return convolve(x, kernel[:, 0].astype(x.dtype)) + bias.astype(x.dtype)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (self.taps, *shape))
        bias = self.param("bias", nn.initializers.zeros, self.features)
        return convolve_by_taps(x, kernel.astype(x.dtype)) + bias.astype(x.dtype)


class GraphBlock(nn.Module):
    """This residual block convolves along time, and then mixes the nodes by a learned adjacency.

    It adds TravelNet's Eq. 11, e · (x * w), to its input, after a leaky ReLU. Here w is a temporal
    kernel of three taps, and e is an (N, N) adjacency that starts as the identity.

    Attributes:
        dilation: the frames from one tap to the next.
    """

    dilation: int = 1

    @nn.compact
    @shape_checked
    def __call__(self, x: Features) -> Features:
        """Return the (N, T, C) features plus the block's residual, in the same shape."""
        nodes, frames, channels = x.shape
        adjacency = jnp.eye(nodes) + _ADJACENCY_SCALE * self.param(
            "adjacency", nn.initializers.zeros, (nodes, nodes)
        )
        # A dilated convolution is a plain one on each of `dilation` interleaved sequences.
        padded = jnp.pad(x, ((0, 0), (0, -frames % self.dilation), (0, 0)))
        sequences = padded.reshape(nodes, -1, self.dilation, channels).swapaxes(1, 2)
        h = TemporalConv(channels, taps=3)(sequences.reshape(-1, *sequences.shape[2:]))
        h = h.reshape(sequences.shape).swapaxes(1, 2).reshape(nodes, -1, channels)[:, :frames]
        return x + _RESIDUAL_SCALE * nn.leaky_relu(jnp.tensordot(adjacency, h, 1))


class _Kernel(nn.Module):
    """This module only holds a kernel, and perhaps a bias, at the path that weights files use."""

    shape: tuple[int, ...]
    biased: bool

    @nn.compact
    def __call__(self) -> list[Array]:
        """Return the parameters: [kernel], or [kernel, bias]."""
        kernel = self.param("kernel", nn.initializers.lecun_normal(), self.shape)
        if not self.biased:
            return [kernel]
        return [kernel, self.param("bias", nn.initializers.zeros, self.shape[-1])]


def embed(features: Sequence[Array], width: int, name: str) -> Array:
    """Map scalar input features to a network's channels, by a new dense layer.

    Args:
        features: arrays that broadcast to (N, T), each of them one input channel.
        width: the channels of the result.
        name: the layer's name in the module that calls this.

    Returns:
        (N, T, width) features.
    """
    stacked = jnp.stack(jnp.broadcast_arrays(*features))
    h = nn.Dense(width, name=name)(stacked.reshape(len(features), -1).T)
    return h.reshape(*stacked.shape[1:], width)


@shape_checked
def weights_from(h: Features, count: int, name: str) -> Float[Array, "K N T"]:
    """Predict `count` numbers for each joint and frame, by a new linear layer that starts at zero.

    Args:
        h: (N, T, C) features.
        count: how many numbers to predict. They usually weigh vectors in `blend`.
        name: the layer's name in the module that calls this.

    Returns:
        (count, N, T) numbers of either sign.
    """
    joints, frames, channels = h.shape
    head = nn.Dense(count, use_bias=False, kernel_init=nn.initializers.zeros, name=name)
    weights = head(_HEAD_SCALE * h.reshape(-1, channels)).T
    return weights.reshape(count, joints, frames)


@shape_checked
def blend(weights: Float[Array, "K ..."], vectors: Float[Array, "K 3 ..."]) -> Vectors:
    """Return the (3, ...) weighted sum of K vectors, (K, 3, ...), for (K, ...) weights."""
    # XLA would not vectorise a sum that is written out term by term.
    return (weights[:, None] * vectors).sum(0)


def blends(h: Array, groups: Sequence[Array], name: str) -> list[Array]:
    """Return a weighted sum of each group of vectors, with weights predicted from the features.

    Args:
        h: (N, T, C) features.
        groups: arrays of (K, 3, N, T) vectors, each with its own K.
        name: the name of the one new layer that predicts the weights of all groups.

    Returns:
        A (3, N, T) sum for each group.
    """
    group_ends = np.cumsum([len(group) for group in groups])
    weights = jnp.split(weights_from(h, group_ends[-1], name), group_ends[:-1])
    return [blend(own, group) for own, group in zip(weights, groups, strict=True)]


def convolutions_in(dtype: str) -> AbstractContextManager:
    """Return a context in which `GraphConv` and `TemporalConv` compute in `dtype`.

    This is how training gets mixed precision. The context must be open while the network is
    traced. Each result is cast back to its input's type, so all other layers are unaffected.
    """

    def cast(method: Callable[..., Array], args: tuple, kwargs: dict, context: Any) -> Array:
        """Call a module's method, casting the input and the result if it is a convolution."""
        is_convolution = isinstance(context.module, GraphConv | TemporalConv)
        if context.method_name != "__call__" or not is_convolution:
            return method(*args, **kwargs)
        x, *others = args
        return method(x.astype(dtype), *others, **kwargs).astype(x.dtype)

    return nn.intercept_methods(cast)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def pool(x: Features, factor: int = 2) -> Array:
    """Lower the frame rate of (N, T, C) features, by averaging each run of `factor` frames."""
    return reduce(jnp.add, jnp.unstack(_group_frames(x, factor), axis=2)) / factor


@pool.defjvp
def _pool_jvp(factor: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Return `pool`'s value and its tangent, which is written as a mean.

    A mean is slower than `pool`'s sum of slices, but its transpose, the gradient, is much quicker.
    """
    return pool(*primals, factor), _group_frames(*tangents, factor).mean(2)


@shape_checked
def upsample(x: Features, factor: int = 2) -> Float[Array, "N _ C"]:
    """Raise the frame rate of (N, T, C) features, by repeating each frame `factor` times."""
    return jnp.repeat(x, factor, axis=1)


@shape_checked
def pad_to_multiple(x: Features, multiple: int) -> Float[Array, "N _ C"]:
    """Repeat the last frame of (N, T, C) features until `multiple` divides T, as pooling needs."""
    return jnp.pad(x, ((0, 0), (0, -x.shape[1] % multiple), (0, 0)), mode="edge")


def _group_frames(x: Array, factor: int) -> Array:
    """Reshape (N, T, C) features to (N, T / factor, factor, C)."""
    return x.reshape(len(x), -1, factor, x.shape[-1])


@shape_checked
def convolve(x: Features, kernel: Float[Array, "K C D"]) -> Float[Array, "N T D"]:
    """Convolve features along time with a kernel of K taps, in the form that suits their shape.

    Zeros pad both ends, so the length stays. As in all neural networks, the kernel is not flipped.
    """
    joints, frames, channels = x.shape
    if joints == 1:  # too few rows to pay for a banded matrix
        padded = _pad_for_taps(x, len(kernel))
        shifted = jnp.dstack([padded[:, tap : tap + frames] for tap in range(len(kernel))])
        return shifted @ kernel.reshape(-1, kernel.shape[-1])
    if channels < _FEWEST_NATIVE_CHANNELS:
        return _convolve_by_blocks(x, kernel, _BLOCK_FRAMES)
    return _convolve_natively(x, kernel)


@shape_checked
def convolve_by_taps(x: Features, kernel: Float[Array, "K C D"]) -> Float[Array, "N T D"]:
    """Convolve features along time as a sum of shifted matrix products, one for each of K taps.

    The result is that of `convolve`. This form suits short kernels.
    """
    frames = x.shape[1]
    padded = _pad_for_taps(x, len(kernel))
    terms = [(padded @ matrix)[:, tap : tap + frames] for tap, matrix in enumerate(kernel)]
    return reduce(jnp.add, terms)


def _convolve_by_blocks(x: Array, kernel: Array, block: int) -> Array:
    """Convolve (N, T, C) features with a (taps, C, D) kernel, as one product with a banded matrix.

    Time is cut into blocks of `block` output frames. All the input that a block reads makes one
    row, and the banded matrix, which repeats the kernel for each output frame, maps it to the
    block's output.
    """
    joints, frames, channels = x.shape
    taps = len(kernel)
    # `positions` says where each frame of a row lies in the block's zero-padded input.
    if frames <= _MOST_BLOCKS_UNSPLIT * block:
        block = frames
        positions = np.arange(frames) + (taps - 1) // 2  # the zeros need not be in the row
    else:
        positions = np.arange(block + taps - 1)
        padded = _pad_for_taps(x, taps, extra=-frames % block)
        starts = np.arange(0, frames, block)
        x = jnp.concatenate([padded[:, start : start + len(positions)] for start in starts], 1)
    # reads[k, s, t] says whether tap k of output frame t reads the row's frame s.
    reads = positions[:, None] - np.arange(block) == np.arange(taps)[:, None, None]
    band = jnp.einsum("kst,kcd->sctd", reads.astype(kernel.dtype), kernel)
    rows = x.reshape(-1, len(positions) * channels)
    product = rows @ band.reshape(rows.shape[1], -1)
    return product.reshape(joints, -1, kernel.shape[-1])[:, :frames]


@jax.custom_jvp
def _convolve_natively(x: Array, kernel: Array) -> Array:
    """Convolve (N, T, C) features with a (taps, C, D) kernel, by XLA's own 2D convolution."""
    layout = ("NHWC", "HWIO", "NHWC")
    convolution = partial(jax.lax.conv_general_dilated, dimension_numbers=layout)
    return convolution(x[None], kernel[None], (1, 1), "SAME")[0]


# On a CPU, XLA's own gradient of the kernel takes five times as long as the convolution, so the
# kernel's derivative goes through the banded form.
_convolve_natively.defjvps(
    lambda x_dot, _, x, kernel: _convolve_natively(x_dot, kernel),
    lambda kernel_dot, _, x, kernel: _convolve_by_blocks(x, kernel_dot, _GRADIENT_BLOCK_FRAMES),
)


def _pad_for_taps(x: Array, taps: int, extra: int = 0) -> Array:
    """Pad time with the zeros that a centred kernel reads, and with `extra` more at the end."""
    return jnp.pad(x, ((0, 0), ((taps - 1) // 2, taps // 2 + extra), (0, 0)))

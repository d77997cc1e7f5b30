"""STGAE's network (Section 3.3 of the paper): an hourglass of graph and temporal convolutions.

`STGAE` takes one noisy clip of T frames and N joints, estimates its noise, and subtracts that.
`method.py` trains it and runs it on windows. The layers themselves are in `nn/layers.py`.

Terms used here:

- A *partition* is one kind of link between joints: a joint with itself, along a bone, or to its
  symmetric neighbour on the next finger. There are K of them, and each has its own weights.
- A *graph* is an (N, K, N) adjacency: `graph[v, k, w]` is how much joint v receives from joint w
  in partition k. It is made of the skeleton's fixed links (A), a learned mask (M), a learned
  term (B) and attention (C), as `Architecture.adjacency` chooses.
- A *normalisation* maps joints to the network's input, and also returns the function that maps
  the network's output back.
"""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.interface import BATCH_AXES, Variables
from stgae_jax.methods.stgae.config import Architecture
from stgae_jax.motion.geometry import spread
from stgae_jax.motion.shapes import Features, JointMatrix, Motion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, adjacency, anchors, normalised
from stgae_jax.motion.temporal import running_median
from stgae_jax.nn.layers import GraphConv, TemporalConv, pad_to_multiple, pool, upsample

Normalised = tuple[Array, Callable[[Array], Array]]
"""The normalised (T, N, 3) motion, and the function that undoes the normalisation."""

RESIDUAL_SCALE = 0.3
"""The initial scale of a block's last batch norm. It starts the block near its skip path."""

_CHANNELS_PER_QUERY = 4  # a block's queries and keys have a quarter of its output's channels

# These belong to `compressed_deviations`.
_KNEE = 0.01  # in hand sizes: smaller deviations stay linear, and larger ones are compressed
_MEDIAN_RADIUS = 5  # frames on each side of the running median
_MAX_SINH_INPUT = 20.0  # keeps sinh finite early in training, when outputs can be huge


def batch_norm(name: str, train: bool, scale: float = 1.0) -> nn.BatchNorm:
    """Return a batch norm layer whose statistics cover all clips of a batch, on all devices.

    Args:
        name: the layer's name among the parameters.
        train: whether to use the batch's statistics and update the running ones. Otherwise the
            running ones are used.
        scale: the initial value of the learned scale.
    """
    return nn.BatchNorm(
        use_running_average=not train,
        momentum=0.9,
        epsilon=1e-3,
        scale_init=nn.initializers.constant(scale),
        axis_name=BATCH_AXES,  # type: ignore[arg-type]
        name=name,
    )


class Attention(nn.Module):
    """Self-attention between joints gives the part of the graph that depends on the input.

    For each partition k, Eq. 6 is C_k = softmax(Q Kᵀ / √d), where the queries Q and the keys K are
    linear maps of the joints' features.

    Attributes:
        config: gives the partitions, and says whether each frame has its own attention.
        width: d, the channels of a query or a key.
    """

    config: Architecture
    width: int

    @nn.compact
    def __call__(self, x: Features) -> Array:
        """Return C for (N, T, channels) features: (T, N, K, N), or (N, K, N) for the window."""
        shape = (len(self.config.partitions), self.width)
        query = nn.DenseGeneral(shape, name="query")(x)
        key = nn.DenseGeneral(shape, name="key")(x)
        if self.config.attention == "frame":
            return nn.softmax(jnp.einsum("vtkd,wtkd->tvkw", query, key) / self.width**0.5)
        frames = x.shape[1]
        scores = jnp.einsum("vtkd,wtkd->vkw", query, key) / (frames * self.width) ** 0.5
        # In the authors' released model, what a joint sends sums to 1, not what it receives.
        return nn.softmax(scores).swapaxes(0, 2)


class Block(nn.Module):
    """One block of the hourglass mixes joints and then frames, with a skip path around both.

    This is Figure 3. For the input Z, and leaving out batch norm and dropout:

        H1 = ReLU(graph_conv(Z, A + B + C))           (Eq. 7)
        H2 = resample(ReLU(temporal_conv(H1)))        (Eq. 8)
        output = resample(Z) + H2                     (Eq. 9)

    Attributes:
        config: the network's options.
        features: the channels of the output.
        resample: `pool` to halve the frames, `upsample` to double them, or None to keep them.
    """

    config: Architecture
    features: int
    resample: Callable[[Array], Array] | None

    @nn.compact
    @shape_checked
    def __call__(self, x: Features, graph: Array, train: bool) -> Array:
        """Return the block's output for (N, T, C) features, given the graph without attention."""
        dropout = nn.Dropout(self.config.dropout, deterministic=not train)
        if "C" in self.config.adjacency:
            query_width = self.features // _CHANNELS_PER_QUERY or self.features
            graph = graph + Attention(self.config, query_width, name="attention")(x)
        self.sow("intermediates", "adjacency", graph)  # for `learned_adjacency`

        h = GraphConv(self.features, name="graph")(x, graph)
        h = dropout(nn.relu(batch_norm("graph_norm", train)(h)))
        h = TemporalConv(self.features, self.config.taps, name="temporal")(h)
        h = nn.relu(batch_norm("temporal_norm", train, scale=RESIDUAL_SCALE)(h))
        if self.resample is upsample and self.config.upsampling == "learned":
            skip = x if x.shape[-1] == self.features else nn.Dense(self.features, name="skip")(x)
            return self._learned_upsample(skip + dropout(h))
        return self._skip_path(x) + dropout(self.resample(h) if self.resample else h)

    def _learned_upsample(self, x: Array) -> Array:
        """Double the frames: each becomes itself plus a learned offset, then itself minus that.

        The offset starts small, so at first this is nearly the same as repeating each frame.
        """
        offset = nn.Dense(
            self.features, use_bias=False, kernel_init=nn.initializers.normal(0.05), name="upsample"
        )(x)
        return jnp.stack([x + offset, x - offset], 2).reshape(len(x), -1, self.features)

    def _skip_path(self, x: Array) -> Array:
        """Bring the block's input to the channels and the frame rate of the block's output."""
        strided = self.resample is not None and self.config.skip == "stride"
        if strided or x.shape[-1] != self.features:
            x = nn.Dense(self.features, name="skip")(x)
        if strided and self.resample is pool:
            return x[:, ::2]
        return self.resample(x) if self.resample else x


class STGAE(nn.Module):
    """The auto-encoder estimates a clip's noise and subtracts it: Y = X - decoder(encoder(X)).

    That is Eq. 10-11. The encoder's blocks lower the frame rate, and the decoder's raise it again.

    Attributes:
        config: the network's options.
        skeleton: the joints, and the links between them that make the fixed graph.
    """

    config: Architecture
    skeleton: Skeleton

    @nn.compact
    @shape_checked
    def __call__(self, joints: Motion, train: bool = False) -> Motion:
        """Return the denoised clip.

        Args:
            joints: (T, N, 3) noisy positions with no gaps, for any T.
            train: whether to apply dropout and use the batch's statistics. That needs a "dropout"
                key, mutable "batch_stats", and mapped axes with the names in `BATCH_AXES`.

        Returns:
            (T, N, 3) positions in the same unit.
        """
        config = self.config
        x, restore = NORMALISATIONS[config.normalisation](joints, self.skeleton)
        resampling: dict[int, Callable[..., Array]] = dict.fromkeys(config.pool_blocks, pool)
        resampling |= dict.fromkeys(config.upsample_blocks, upsample)
        shared = self._static_graph("adjacency") if config.shared_adjacency else None

        h = pad_to_multiple(x.swapaxes(0, 1), 2 ** len(config.pool_blocks))
        h = batch_norm("input_norm", train)(h)
        for number, features in enumerate(config.channels, 1):
            graph = self._static_graph(f"adjacency_{number}") if shared is None else shared
            block = Block(config, features, resampling.get(number), name=f"block_{number}")
            h = block(h, graph, train)
        noise = h.swapaxes(0, 1)[: len(x)]
        return restore(x - noise)

    def _static_graph(self, name: str) -> Array:
        """Return the part of the (N, K, N) graph that does not depend on the input.

        It is A (Eq. 2), A ⊙ M (Eq. 3), A + B (Eq. 4) or B alone. `name` names the parameter M or B.
        """
        terms = self.config.adjacency
        links = jnp.asarray(normalised(adjacency(self.skeleton, self.config.partitions)))
        graph = links if "A" in terms else jnp.zeros_like(links)
        if "M" in terms:
            graph *= self.param(name, jax.nn.initializers.ones, links.shape)
        if "B" in terms:
            graph += self.param(name, jax.nn.initializers.zeros, links.shape)
        return graph.swapaxes(0, 1)


def learned_adjacency(network: STGAE, variables: Variables, joints: Motion) -> JointMatrix:
    """Run the network on a clip, and return the graph that its middle block used.

    The (N, N) result is averaged over frames and summed over partitions. Row v says how much joint
    v receives from each joint.
    """
    _, recorded = network.apply(variables, joints, mutable="intermediates")
    middle = (len(network.config.channels) + 1) // 2
    (graph,) = recorded["intermediates"][f"block_{middle}"]["adjacency"]
    per_frame = graph.reshape(-1, *graph.shape[-3:])  # a static graph counts as one frame
    return per_frame.mean(0).sum(1)


def unchanged(joints: Motion, skeleton: Skeleton) -> Normalised:
    """Return the joints as they are, with the identity to undo that: the normalisation "none"."""
    return joints, lambda x: x


@shape_checked
def about_root(joints: Motion, skeleton: Skeleton) -> Normalised:
    """Return positions relative to the root in units of the hand's size, and the inverse map."""
    root = joints[:, anchors(skeleton)]
    size = spread(joints) + 1e-12
    return (joints - root) / size, lambda x: root + size * x


@shape_checked
def compressed_deviations(joints: Motion, skeleton: Skeleton) -> Normalised:
    """Return each joint's deviation from its running median on an asinh scale, and the inverse map.

    Positions are first taken relative to the root, in hand sizes. The scale helps against spikes.
    Pooling two frames and repeating them hides which of the two held a spike, so the hourglass
    readily cancels only half of one. On this scale, cancelling half removes nearly all of it.
    """
    local, restore_root = about_root(joints, skeleton)
    frames = len(local)
    # Mirrored ends would count an outlier twice, so they take the nearest whole window's median.
    inset = min(_MEDIAN_RADIUS, (frames - 1) // 2)
    medians = running_median(local, _MEDIAN_RADIUS)
    median = medians[jnp.arange(frames).clip(inset, frames - 1 - inset)]

    def restore(x: Array) -> Array:
        """Turn compressed deviations back into positions in the input's place and unit."""
        deviation = _KNEE * jnp.sinh(jnp.clip(x, -_MAX_SINH_INPUT, _MAX_SINH_INPUT))
        return restore_root(median + deviation)

    return jnp.arcsinh((local - median) / _KNEE), restore


NORMALISATIONS = {"compressed": compressed_deviations, "root": about_root, "none": unchanged}
"""The function for each value of `Architecture.normalisation`."""

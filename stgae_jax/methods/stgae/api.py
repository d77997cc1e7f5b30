"""`sj.STGAE`: the paper's network as a Flax module that stands alone, for a loop of one's own."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stgae_jax.interface import BATCH_AXES
from stgae_jax.methods.stgae import network
from stgae_jax.methods.stgae.config import Architecture
from stgae_jax.motion.skeleton import Skeleton, as_skeleton, check_motion


class STGAE(nn.Module):
    """STGAE's network (Zhou et al., ISMAR 2021) as a Flax module, for a clip or a batch of clips.

    Its variables are `params` and `batch_stats`, in the same tree as those of a run of
    `configs/paper.py`. The defaults are that config's. Blocks are counted from 1.

    Attributes:
        skeleton: a `Skeleton` or a layout's name.
        channels: the output channels of each block. The last block gives 3.
        pool_blocks: the blocks that halve the number of frames.
        upsample_blocks: the blocks that double it.
        taps: the frames that a temporal convolution reads.
        dropout: the share of features that are dropped in training.
        adjacency: the terms of each block's graph: "A", "A*M", "B+C", "A+C", "A+B" or "A+B+C".
        upsampling: how frames are doubled: "learned" or "repeat".
        normalisation: what the network reads: "compressed", "root" or "none".
        parent: as for any Flax module.
        name: likewise.

    Examples:
        >>> import jax, numpy as np, stgae_jax as sj
        >>> network, clips = sj.STGAE("nyu14"), np.zeros((8, 36, 14, 3))
        >>> variables = jax.eval_shape(network.init, jax.random.key(0), clips)
        >>> sorted(variables), jax.eval_shape(network.apply, variables, clips).shape
        (['batch_stats', 'params'], (8, 36, 14, 3))
    """

    skeleton: Skeleton | str = "mediapipe21"
    channels: tuple[int, ...] = Architecture.channels
    pool_blocks: tuple[int, ...] = Architecture.pool_blocks
    upsample_blocks: tuple[int, ...] = Architecture.upsample_blocks
    taps: int = Architecture.taps
    dropout: float = 0.0
    adjacency: Any = Architecture.adjacency
    upsampling: Any = "learned"
    normalisation: Any = "root"

    @nn.compact
    def __call__(self, joints: ArrayLike, train: bool = False) -> Array:
        """Return the denoised joints, in the shape and unit that they came in.

        Args:
            joints: (T, N, 3) or (batch, T, N, 3) noisy positions with no gaps.
            train: whether to apply dropout, and to normalise by the statistics of these clips.
                That needs `mutable="batch_stats"`, and with dropout `rngs={"dropout": key}`.

        Raises:
            InputError: if the shape does not fit the skeleton, or the options make no network.
        """
        skeleton, joints = as_skeleton(self.skeleton), jnp.asarray(joints, float)
        check_motion(joints.shape[1:] if joints.ndim == 4 else joints.shape, skeleton)
        config = Architecture(
            channels=tuple(self.channels),
            pool_blocks=tuple(self.pool_blocks),
            upsample_blocks=tuple(self.upsample_blocks),
            taps=self.taps,
            dropout=self.dropout,
            adjacency=self.adjacency,
            upsampling=self.upsampling,
            normalisation=self.normalisation,
        )
        # The network takes one clip, and its batch norm averages over the trainer's mapped axes.
        batched: Any = network.STGAE
        for axis in BATCH_AXES:
            batched = nn.vmap(
                batched,
                variable_axes={"params": None, "batch_stats": None},
                split_rngs={"params": False, "dropout": True},
                in_axes=(0, None),
                axis_name=axis,
            )
        inner = batched(config, skeleton)
        nn.share_scope(self, inner)
        return inner(joints.reshape(1, -1, *joints.shape[-3:]), train).reshape(joints.shape)

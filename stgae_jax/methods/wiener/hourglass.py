"""The layers that give the stages in `network` their context across joints and time.

They are STGAE's blocks and hourglass, with no parameter that belongs to a joint. Features are
(N, T, C), for N joints, T frames and C channels. "Quick" features have the full frame rate, and
"slow" features a quarter of it.
"""

import flax.linen as nn
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import Features, shape_checked
from stgae_jax.motion.skeleton import Skeleton, neighbours
from stgae_jax.nn.layers import GraphConv, TemporalConv, pool, upsample

POOLING = 4
"""The factor by which each level of the hourglass lowers the frame rate."""

FRAME_MULTIPLE = POOLING**2
"""A window's length must be a multiple of this, since the hourglass pools twice."""

_RESIDUAL_SCALE = 0.3  # of a block's output, before it is added to the block's input


class Block(nn.Module):
    """A residual block that mixes features along the skeleton, and then along time.

    Each joint also reads the whole hand's mean, which stands in for STGAE's attention.
    """

    skeleton: Skeleton

    @nn.compact
    @shape_checked
    def __call__(self, x: Features) -> Features:
        """Return the (N, T, C) features, updated from neighbouring joints and frames."""
        width = x.shape[-1]
        from_hand = nn.Dense(width, use_bias=False, name="hand")(x.mean(0, keepdims=True))
        from_neighbours = GraphConv(width, name="graph")(x, neighbours(self.skeleton))
        update = TemporalConv(width, 3, name="temporal")(nn.relu(from_neighbours + from_hand))
        return x + _RESIDUAL_SCALE * update


class Hourglass(nn.Module):
    """An encoder and decoder that gives each frame context from far away in time.

    It works at a quarter and at a sixteenth of the frame rate, and reads the whole window's mean
    at the bottom. The slow features are wider than the quick ones, since they cost a quarter as
    much.
    """

    skeleton: Skeleton

    @nn.compact
    @shape_checked
    def __call__(self, quick: Features, slow: Float[Array, "N _ D"]) -> tuple[Array, Array]:
        """Return the (N, T, C) quick and the (N, T / 4, D) slow features, with context added."""
        slow_width = slow.shape[-1]
        slow += nn.Dense(slow_width, name="in")(pool(quick, POOLING))
        slow = Block(self.skeleton, name="down")(slow)

        slowest = pool(slow, POOLING)
        window_mean = nn.Dense(slow_width, name="window")(slowest.mean(1, keepdims=True))
        bottom = Block(self.skeleton, name="bottom")(slowest + 0.5 * window_mean)

        slow = Block(self.skeleton, name="up")(slow + upsample(bottom - slowest, POOLING))
        context = nn.Dense(quick.shape[-1], name="out")(0.5 * slow)
        return quick + upsample(context, POOLING), slow

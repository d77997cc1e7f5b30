"""STGAE's blocks with no parameter that belongs to a joint. Features are (N, T, C)."""

import flax.linen as nn
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import Features, shape_checked
from stgae_jax.motion.skeleton import Skeleton, neighbours
from stgae_jax.nn.layers import GraphConv, TemporalConv, pool, upsample

POOLING = 4
FRAME_MULTIPLE = POOLING**2


class Block(nn.Module):
    """A graph and a temporal sub-block. The whole hand's mean stands in for attention."""

    skeleton: Skeleton

    @nn.compact
    @shape_checked
    def __call__(self, x: Features) -> Features:
        width = x.shape[-1]
        hand = nn.Dense(width, use_bias=False, name="hand")(x.mean(0, keepdims=True))
        h = GraphConv(width, name="graph")(x, neighbours(self.skeleton))
        return x + 0.3 * TemporalConv(width, 3, name="temporal")(nn.relu(h + hand))


class Hourglass(nn.Module):
    """Context from a quarter and a sixteenth of the frame rate, and from the whole window.

    The slow features are wider than the quick ones, since they cost a quarter as much.
    """

    skeleton: Skeleton

    @nn.compact
    @shape_checked
    def __call__(self, quick: Features, slow: Float[Array, "N _ D"]) -> tuple[Array, Array]:
        slow += nn.Dense(slow.shape[-1], name="in")(pool(quick, POOLING))
        slow = Block(self.skeleton, name="down")(slow)
        slowest = pool(slow, POOLING)
        window = nn.Dense(slow.shape[-1], name="window")(slowest.mean(1, keepdims=True))
        bottom = Block(self.skeleton, name="bottom")(slowest + 0.5 * window)
        slow = Block(self.skeleton, name="up")(slow + upsample(bottom - slowest, POOLING))
        return quick + upsample(nn.Dense(quick.shape[-1], name="out")(0.5 * slow), POOLING), slow

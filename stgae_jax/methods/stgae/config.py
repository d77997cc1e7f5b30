"""The options of STGAE's network, which `network.py` reads and `StgaeConfig` extends.

The defaults are the paper's, or ours where it is silent.
"""

from dataclasses import dataclass
from typing import Literal

from stgae_jax.errors import InputError, check_number
from stgae_jax.motion.skeleton import PARTITIONS, Partition


@dataclass(frozen=True)
class Architecture:
    """These options say how the STGAE network is built. Blocks are counted from 1, as in the paper.

    Attributes:
        channels: the output channels of each block. The last block gives 3, for x, y and z.
        pool_blocks: the blocks that halve the number of frames.
        upsample_blocks: the blocks that double it.
        taps: the frames that a temporal convolution reads.
        dropout: the share of features that are dropped in training.
        adjacency: the terms of each block's graph, as Table 2 compares them. A is the skeleton's
            fixed graph, M a learned mask, B a learned term, and C attention.
        partitions: the kinds of links between joints, as Table 3 compares them.
        attention: whether C is computed for each frame, or once for the whole window.
        shared_adjacency: whether all blocks share one M or B.
        skip: how a pooling block's skip path halves the frames: by averaging pairs as in Eq. 9,
            or by a dense layer on the even frames.
        upsampling: how frames are doubled, which the paper does not define: by repeating each, or
            by a learned transposed convolution.
        normalisation: what the network reads. "root" is positions relative to the root, in hand
            sizes. "compressed" is their deviations from a running median, on an asinh scale.
            "none" is the coordinates as they are.
    """

    channels: tuple[int, ...] = (3, 32, 32, 32, 64, 64, 32, 32, 32, 3)
    pool_blocks: tuple[int, ...] = (2, 4)
    upsample_blocks: tuple[int, ...] = (7, 9)
    taps: int = 9
    dropout: float = 0.02
    adjacency: Literal["A", "A*M", "B+C", "A+C", "A+B", "A+B+C"] = "A+B+C"
    partitions: tuple[Partition, ...] = PARTITIONS
    attention: Literal["frame", "window"] = "frame"
    shared_adjacency: bool = False
    skip: Literal["average", "stride"] = "average"
    upsampling: Literal["repeat", "learned"] = "repeat"
    normalisation: Literal["compressed", "root", "none"] = "compressed"

    def __post_init__(self) -> None:
        """Raise InputError if these options cannot make a network whose output fits its input."""
        if self.channels[-1:] != (3,) or min(self.channels) < 1:
            raise InputError(f"channels must be positive and end in 3, not {self.channels}.")
        resampled = self.pool_blocks + self.upsample_blocks
        if (
            len(self.pool_blocks) != len(self.upsample_blocks)
            or len(set(resampled)) != len(resampled)
            or not all(1 <= block <= len(self.channels) for block in resampled)
        ):
            raise InputError(
                "pool_blocks and upsample_blocks must name equally many different blocks, "
                f"from 1 to {len(self.channels)}."
            )
        if not self.partitions:
            raise InputError(f"partitions needs at least one of: {', '.join(PARTITIONS)}.")
        check_number("taps", self.taps, 1)
        check_number("dropout", self.dropout, 0, 0.99)


RELEASED = Architecture(
    adjacency="A+B+C",
    attention="window",
    shared_adjacency=True,
    skip="stride",
    normalisation="none",
)
"""The network that the authors released, which differs from their text."""

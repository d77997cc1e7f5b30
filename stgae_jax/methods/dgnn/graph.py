"""The directed skeleton, and the block that updates its nodes and edges. Features are (N, T, C)."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.motion.skeleton import Skeleton


def incidence(skeleton: Skeleton) -> np.ndarray:
    """(2, N, E): the joint that each bone leaves, and the one that it points to."""
    ends = np.array(skeleton.bones, int).reshape(-1, 2).T
    return np.eye(len(skeleton), dtype=np.float32)[ends].swapaxes(1, 2)


class DirectedBlock(nn.Module):
    """A node reads its outgoing and incoming edges. Then an edge reads its two new nodes."""

    @nn.compact
    def __call__(self, nodes: Array, edges: Array, ends: Array) -> tuple[Array, Array]:
        nodes += self._update(nodes, [jnp.tensordot(end, edges, 1) for end in ends], "nodes")
        edges += self._update(edges, [jnp.tensordot(end.T, nodes, 1) for end in ends], "edges")
        return nodes, edges

    def _update(self, own: Array, gathered: list[Array], name: str) -> Array:
        """One layer over all three. A sum of products is quicker than joining them first."""
        h = nn.Dense(own.shape[-1], name=name)(own)
        for end, x in zip(("source", "target"), gathered, strict=True):
            h += nn.Dense(own.shape[-1], use_bias=False, name=f"{name}_{end}")(x)
        return 0.3 * nn.relu(h)

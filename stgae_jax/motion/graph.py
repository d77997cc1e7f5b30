"""A skeleton's adjacency matrices (STGAE, Section 3.3.2)."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from stgae_jax.motion.skeleton import Edges, Skeleton, parent_or_self

Partition = Literal["self", "bone", "symmetry"]
PARTITIONS: tuple[Partition, ...] = ("self", "bone", "symmetry")


def adjacency(skeleton: Skeleton, partitions: Sequence[Partition] = PARTITIONS) -> np.ndarray:
    """(K, N, N) zeros and ones: which joints each partition links."""
    edges: dict[Partition, Edges] = {
        "self": tuple((joint, joint) for joint in range(len(skeleton))),
        "bone": skeleton.bones,
        "symmetry": skeleton.symmetry,
    }
    links = np.zeros((len(partitions), len(skeleton), len(skeleton)), np.float32)
    for matrix, partition in zip(links, partitions, strict=True):
        for a, b in edges[partition]:
            matrix[a, b] = matrix[b, a] = 1
    return links


def normalised(links: np.ndarray, epsilon: float = 1e-3) -> np.ndarray:
    """Eq. 2: Λ^-1/2 A Λ^-1/2 for each (N, N) matrix A, where Λ holds A's row sums plus ε."""
    scale = (links.sum(-1) + epsilon) ** -0.5
    return scale[..., :, None] * links * scale[..., None, :]


def neighbours(skeleton: Skeleton) -> np.ndarray:
    """(N, 3) partitions: the joint, its parent and its only child, or itself if there is none."""
    joints, parents = np.arange(len(skeleton)), np.array(skeleton.parents)
    is_child = parents == joints[:, None]
    child = np.where(is_child.sum(1) == 1, is_child.argmax(1), joints)
    return np.stack([joints, parent_or_self(skeleton), child], 1)

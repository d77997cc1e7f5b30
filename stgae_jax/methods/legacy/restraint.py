"""A check on the network, for motion unlike any that it learned from. Motion is (T, N, 3)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.motion.geometry import length
from stgae_jax.motion.skeleton import Skeleton, ancestry, parent_or_self
from stgae_jax.motion.temporal import running_median

_STRAIN = (0.5, 0.9)  # of a bone's length, beyond the input's own: doubt begins, and is complete
_REACH = 0.3  # seconds over which doubt spreads


def restrained(result: Array, joints: Array, skeleton: Skeleton, fps: Array) -> Array:
    """Fall back on the input's median where the result stretches bones that the input does not.

    That happens where an abrupt move was taken for the start of a tracking failure.
    """
    median = running_median(joints, 3)
    parents = parent_or_self(skeleton)
    before, after = (length(x - x[:, parents]) for x in (median, result))
    usual = before.mean(0)
    size = usual + 0.3 * usual.mean() + 1e-20
    strain = (
        after - jnp.maximum(jnp.maximum(before, usual), length(joints - joints[:, parents]))
    ) / size
    doubt = jnp.clip((strain - _STRAIN[0]) / (_STRAIN[1] - _STRAIN[0]), 0, 1)

    apart = np.abs(np.arange(len(joints)) - np.arange(len(joints))[:, None])
    nearby = jnp.clip(2 - apart / (_REACH * fps), 0, 1)
    # A bone casts doubt on its whole finger, but not on the root that all fingers share.
    lines = ancestry(skeleton) & (parents != np.arange(len(parents)))
    doubt = jax.lax.stop_gradient(jnp.minimum(nearby @ doubt @ (lines | lines.T), 1))
    return result + doubt[..., None] * (median - result)

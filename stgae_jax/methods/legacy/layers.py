"""The layers that both of release 0.1's networks use, as functions of their stored weights."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.motion.skeleton import Skeleton, neighbours

Params = dict[str, Any]


def dense(params: Params, x: Array) -> Array:
    """Apply a linear layer to the last axis of x, with a bias if the stored layer has one."""
    y = x @ params["kernel"]
    return y + params["bias"] if "bias" in params else y


def mix_joints(params: Params, x: Array, skeleton: Skeleton) -> Array:
    """Apply a graph convolution and a ReLU to (N, ..., C) features of the joints.

    Each joint reads itself, its parent, its only child, and the mean of the whole hand.
    """
    gathered = jnp.concatenate([x[joints] for joints in neighbours(skeleton).T], -1)
    own = dense(params["graph"]["mix"], gathered) + params["graph"]["bias"].sum(0)
    return jax.nn.relu(own + dense(params["hand"], x.mean(0, keepdims=True)))

"""The layers that both networks have, as functions of their stored weights."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.motion.skeleton import Skeleton, neighbours

Params = dict[str, Any]


def dense(params: Params, x: Array) -> Array:
    y = x @ params["kernel"]
    return y + params["bias"] if "bias" in params else y


def mix_joints(params: Params, x: Array, skeleton: Skeleton) -> Array:
    """Give each joint of (N, ..., C) features its neighbours' features and the hand's mean."""
    gathered = jnp.concatenate([x[joints] for joints in neighbours(skeleton).T], -1)
    own = dense(params["graph"]["mix"], gathered) + params["graph"]["bias"].sum(0)
    return jax.nn.relu(own + dense(params["hand"], x.mean(0, keepdims=True)))

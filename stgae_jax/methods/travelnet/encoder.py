"""Key poses: each frame is offset towards one, and mean-shift gathers them. Motion is (T, 21)."""

from typing import Any, NamedTuple

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.layers import GraphBlock, embed
from stgae_jax.motion.geometry import length
from stgae_jax.motion.hand.anatomy import RELAXED

_DILATIONS = (1, 2, 4)
# A pose that comes again is another key, so frames gather only with those nearby in time.
_NEAR, _SHIFTS = 8, 3
_FIRST_BANDWIDTH = 0.2  # radians
_OWN_PATH = 0.15  # how much of a frame's own travel counts beside that of its mode

REACH = 1 + sum(_DILATIONS) + _NEAR * (1 + _SHIFTS)
"""The frames on either side that a frame's mode depends on."""


class Modes(NamedTuple):
    poses: Any  # (T, 21) where each frame ends up
    attention: Any  # (T,) from 0 to 1
    travel: Any  # (T,) bandwidths since the frame before


class Encoder(nn.Module):
    width: int

    @nn.compact
    def __call__(self, angles: Array, widening: Array | float = 1.0) -> Modes:
        """`widening` multiplies the learned bandwidth."""
        chex.assert_shape(angles, (None, 21))
        before, _, after = jnp.unstack(_around(angles, 1) - angles[:, None], axis=1)
        steps = [before.T, after.T, (before + after).T]
        sizes = [jnp.log(length(x.T) + 0.01) / 2 + 1 for x in steps]
        features = [(angles - RELAXED).T, *(jnp.arcsinh(20 * x) for x in steps), *sizes]
        h = embed(features, self.width, "embed")
        for dilation in _DILATIONS:
            h = GraphBlock(dilation)(h)
        summary = nn.leaky_relu(nn.Dense(4 * self.width)(jnp.hstack([h.mean(0), h.max(0)])))
        attention = jax.nn.sigmoid(nn.Dense(1, name="attention")(summary))[:, 0]
        pulls = nn.Dense(2 * _NEAR + 1, name="offset")(summary)
        pulls = jax.nn.softmax(pulls + _around(jnp.log(attention + 1e-6), _NEAR))
        poses = jnp.einsum("tk,tka->ta", pulls, _around(angles, _NEAR))

        growth = jnp.exp(3 * self.param("bandwidth", nn.initializers.zeros, ()))
        bandwidth = _FIRST_BANDWIDTH * growth * widening
        for _ in range(_SHIFTS):
            poses = _shifted(poses, attention, bandwidth)
        travel = [length(jnp.diff(x, axis=0, prepend=x[:1])) for x in (poses, angles)]
        trusted = jnp.minimum(attention / _around(attention, _NEAR).mean(1), 1)
        return Modes(poses, attention, (travel[0] + _OWN_PATH * trusted * travel[1]) / bandwidth)


def clusters_of(travel: Any, steps: Any) -> Any:
    """(T,) numbers that rise from 0 to about `steps`. NumPy or JAX."""
    xp = travel.__array_namespace__()
    # A move's error grows with both its size and its duration, hence the root.
    shares = xp.sqrt(travel + 1e-9)
    for _ in range(10):
        shares = xp.minimum(shares * (steps / (shares.sum() + 1e-12)), 1)  # a jump is one step
    bands = xp.floor(xp.cumsum(shares) + 0.5)
    return xp.cumsum(xp.diff(bands, prepend=bands[:1]) > 0)


def misfits(angles: Any, modes: Modes) -> Any:
    """(T,): in each cluster, the frame with the least is the key."""
    return (((angles - modes.poses) ** 2).sum(-1) + 1e-3) / (modes.attention + 1e-6)


def _shifted(poses: Array, attention: Array, bandwidth: Array) -> Array:
    offsets = _around(poses, _NEAR) - poses[:, None]
    kernel = jnp.exp(-2 * jnp.sum(offsets**2, -1) / bandwidth**2)
    weights = kernel * (_around(attention, _NEAR) + 1e-6)
    return poses + jnp.sum(weights[..., None] * offsets, 1) / weights.sum(1, keepdims=True)


def _around(x: Array, reach: int) -> Array:
    """(T, 2 reach + 1, ...): each frame's neighbours. The ends repeat."""
    return x[np.clip(np.arange(len(x))[:, None] + np.arange(-reach, reach + 1), 0, len(x) - 1)]

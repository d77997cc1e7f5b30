"""Invertible maps between joints and what the network sees.

Each returns the normalised joints and the inverse, so a network that outputs zero changes nothing.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from stgae_jax.motion.geometry import spread
from stgae_jax.motion.skeleton import Skeleton, anchors
from stgae_jax.motion.temporal import running_median

Normalised = tuple[Array, Callable[[Array], Array]]

_KNEE = 0.01  # of the hand's size: deviations beyond it are compressed
_RADIUS = 5  # frames
_LIMIT = 20.0  # keeps sinh finite while the network is still wild


def unchanged(joints: Array, skeleton: Skeleton) -> Normalised:
    return joints, lambda x: x


def about_root(joints: Array, skeleton: Skeleton) -> Normalised:
    """Positions about the root, in units of the hand's size."""
    root, size = joints[:, anchors(skeleton)], spread(joints) + 1e-12
    return (joints - root) / size, lambda x: root + size * x


def compressed(joints: Array, skeleton: Skeleton) -> Normalised:
    """Each joint's deviation from its running median, on an asinh scale.

    Averaging pairs of frames and repeating them hides which of the two held a spike, so the
    hourglass readily cancels only half of one. On this scale, half of a spike is nearly all of it.
    """
    local, restore = about_root(joints, skeleton)
    # Mirrored ends would count an outlier twice, so they take the nearest whole window's median.
    inset = min(_RADIUS, (len(local) - 1) // 2)
    centre = running_median(local, _RADIUS)[
        jnp.arange(len(local)).clip(inset, len(local) - 1 - inset)
    ]

    def expand(x: Array) -> Array:
        return restore(centre + _KNEE * jnp.sinh(jnp.clip(x, -_LIMIT, _LIMIT)))

    return jnp.arcsinh((local - centre) / _KNEE), expand


NORMALISATIONS = {"compressed": compressed, "root": about_root, "none": unchanged}

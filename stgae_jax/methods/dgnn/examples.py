"""Training examples: a body that faces any way, with joints lost in many ways."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.motion.gaps import fill_gaps
from stgae_jax.motion.geometry import rotate, spread
from stgae_jax.motion.noise.spans import lost_spans
from stgae_jax.motion.sides import opposites
from stgae_jax.motion.skeleton import Skeleton, ancestry

BODY_SPREAD = 450.0
"""The `spread` of an ordinary body, in mm."""


def varied(key: Array, joints: Array, skeleton: Skeleton) -> Array:
    """Turned about the Y axis, which is up in BVH, and perhaps mirrored or played backwards."""
    heading, mirror, reverse = jax.random.uniform(key, (3,))
    partners = np.array(opposites(skeleton.names))
    parents = np.array(skeleton.parents)
    if np.array_equal(np.append(partners, -1)[parents], parents[partners]):
        joints = jnp.where(mirror < 0.5, joints[:, partners] * np.array([-1, 1, 1]), joints)
    joints = jnp.where(reverse < 0.3, joints[::-1], joints)
    return joints @ rotate(jnp.eye(3), 2 * jnp.pi * heading * jnp.array([0, 1, 0]))


def with_losses(
    key: Array, clean: Array, skeleton: Skeleton, fps: Array, noise: float, share: float
) -> tuple[Array, Array]:
    """Bridged joints, and which were lost. `noise` and `share` are those of a typical clip."""
    keys, shape = jax.random.split(key, 8), (len(clean), len(skeleton))
    chosen = jax.random.uniform(keys[0], (7,)) < np.array([0.85, 0.2, 0.2, 0.1, 0.2, 0.5, 0.5])
    amounts = jax.random.uniform(keys[1], (6,))
    limbs = lost_spans(keys[2], shape, fps, 0.15 * share * amounts[1], (0.2, 1.5))
    losses = [
        lost_spans(keys[3], shape, fps, share * (0.25 + 1.5 * amounts[0]), (0.5, 2.0)),
        limbs.at[:, np.array(skeleton.parents) < 0].set(False) @ ancestry(skeleton).T,
        lost_spans(keys[4], shape, fps, 1.5 * share * amounts[2], (0.1, 0.5)),
        lost_spans(keys[5], (len(clean), 1), fps, 0.5 * share * amounts[3], (0.03, 0.3)),
        jax.random.uniform(keys[6], shape) < 2 * share * amounts[4],
    ]
    missing = jnp.stack(jnp.broadcast_arrays(*losses), -1) @ chosen[:5]
    size = noise * jnp.where(chosen[5], 1, 3 * 0.02 ** amounts[5]) * spread(clean) / BODY_SPREAD
    noisy = clean + size * jax.random.normal(keys[7], clean.shape)
    # In a recording, a gap that crosses a window's end is bridged from beyond it.
    ends = np.isin(np.arange(len(clean)), (0, len(clean) - 1))[:, None]
    unknown = missing & ~(ends & (missing.all(0) | chosen[6]))
    return fill_gaps(noisy, unknown, skeleton), missing

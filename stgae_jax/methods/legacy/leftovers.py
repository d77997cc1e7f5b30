"""Heavy jitter that keeps every bone's length, as of a hand model that is fitted to each frame.

The network takes it for motion. But no motion is as strong at all quick rates alike, and for a
whole window. Where that is left, a Wiener filter removes it. Motion is (T, N, 3).
"""

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.methods.time_filters import spline_modes
from stgae_jax.motion.geometry import HAND_SPREAD, spread
from stgae_jax.motion.skeleton import Skeleton, anchors
from stgae_jax.motion.temporal import blur

# In each pair, belief begins and is complete.
_HEAVY = (1.8, 2.8)  # mm on each axis, for an ordinary hand
_FLAT = (0.45, 0.65)  # the power in the weakest quick band, over the mean of all four


def without_leftovers(joints: Array, skeleton: Skeleton, fps: Array) -> Array:
    fixed = jax.lax.stop_gradient(joints)
    # A geometric mean, so that a few quick moves do not count. White noise grows 70-fold.
    powers = jnp.mean(jnp.diff(fixed, 4, axis=0) ** 2, (1, 2)) / 70
    size = spread(fixed)
    noise = jnp.exp(jnp.log(powers + 1e-30).mean() / 2) * HAND_SPREAD / (size + 1e-12)
    # At a low rate, lively motion itself is nearly white.
    heavy = _ramp(noise * jnp.minimum(fps / 30, 1) ** 1.5, _HEAVY) * (size > 0)

    def filtered(joints: Array) -> Array:
        roots = joints[:, anchors(skeleton)]
        return joints - heavy * (_white_part(roots) + _white_part(joints - roots))

    return jax.lax.cond(heavy > 0, filtered, lambda x: x, joints)


def _white_part(joints: Array) -> Array:
    modes = spline_modes(len(joints))[0]
    spectrum = jnp.tensordot(modes.T, joints - joints[0], 1, precision="highest")
    power = jax.lax.stop_gradient(spectrum**2).mean((1, 2)) + 1e-30
    bands = power[len(power) // 2 :].reshape(4, -1).mean(1)
    # Blurred as logarithms, or slow motion would drown its neighbours.
    usual = jnp.exp(blur(jnp.log(power)[:, None, None], jnp.float32(2)))
    share = _ramp(bands.min() / bands.mean(), _FLAT) * jnp.minimum(1.3 * bands.mean() / usual, 1)
    # The first two modes are the straight lines.
    return jnp.tensordot(modes[:, 2:], (share * spectrum)[2:], 1, precision="highest")


def _ramp(x: Array, ends: tuple[float, float]) -> Array:
    return jnp.clip((x - ends[0]) / (ends[1] - ends[0]), 0, 1)

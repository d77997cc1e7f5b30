"""Frames that do not come on the beat."""

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.motion.noise.draws import log_uniform

_IRREGULAR, _LATE = 0.14, 0.08  # the shares of clips


def unsteady_clock(key: Array, joints: Array, fps: Array) -> tuple[Array, Array]:
    """(T, N, 3) motion as a tracker samples it, and the (T,) seconds between its time stamps.

    Most clips stay regular. Some have uneven and dropped frames. In some the frames are regular,
    and the stamps tell when they arrived.
    """
    size_key, noise_key, kind_key = jax.random.split(key, 3)
    uneven, dropping, lateness = log_uniform(size_key, (0.02, 0.4), (0.005, 0.3), (0.05, 0.8))
    spread, drop, delay = jax.random.uniform(noise_key, (3, len(joints)), minval=1e-4)
    kind = jax.random.uniform(kind_key)
    dropped = jnp.minimum(jnp.floor(jnp.log(drop) / jnp.log(dropping)), 3)
    ticks = jnp.cumsum(1 + uneven * (2 * spread - 1) + dropped)
    ticks = (ticks - ticks[0]) * (len(joints) - 1) / (ticks[-1] - ticks[0])
    beat = jnp.arange(len(joints), dtype=float)
    arrivals = jax.lax.cummax(beat - lateness * jnp.log(delay))
    stamps = jnp.where(kind < _IRREGULAR, ticks, jnp.where(kind > 1 - _LATE, arrivals, beat))
    sampled = jnp.where(kind < _IRREGULAR, _between_frames(joints, ticks), joints)
    return sampled, jnp.diff(stamps, prepend=stamps[0] - 1) / fps


def _between_frames(joints: Array, ticks: Array) -> Array:
    """Catmull-Rom interpolation."""
    frame = jnp.floor(ticks).astype(int)
    a, b, c, d = (joints[jnp.clip(frame + lag, 0, len(joints) - 1)] for lag in (-1, 0, 1, 2))
    s = (ticks - frame)[:, None, None]
    return b + s / 2 * (c - a + s * (2 * a - 5 * b + 4 * c - d + s * (3 * (b - c) + d - a)))

"""The encoder's augmentations: uneven timing, then jitter."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.travelnet.decoder import at_shares
from stgae_jax.motion.hand.anatomy import HIGH, LOW


def sampled(key: Array, montage: Array, moves: int, frames: int) -> tuple[Array, Array]:
    """The montage there and back, each move in its own time. Also the keys that it passes."""
    time_key, ease_key, size_key = jax.random.split(key, 3)
    durations = jnp.exp(0.6 * jax.random.normal(time_key, (2 * moves,)))
    arrivals = jnp.append(0, jnp.cumsum(durations)) / durations.sum()
    progress = jnp.interp(np.linspace(0, 1, frames), arrivals, np.arange(2 * moves + 1.0))
    ease = jax.random.uniform(ease_key) ** 0.3
    progress -= ease * jnp.sin(2 * np.pi * progress) / (2 * np.pi)
    # Most captured moves are much smaller than those between two poses of the archive.
    size = jnp.exp(jax.random.uniform(size_key, minval=np.log(0.15), maxval=0))
    montage = montage[0] + size * (montage - montage[0])
    keys = montage[:: (len(montage) - 1) // moves]
    return at_shares(montage, 1 - jnp.abs(progress / moves - 1)), keys


def jittered(key: Array, angles: Array) -> Array:
    """Eq. 6: bursts of about five frames are multiplied by masks. All frames get a light hiss."""
    level_key, start_key, length_key, mask_key, hiss_key = jax.random.split(key, 5)
    share, strength, hiss = jax.random.uniform(level_key, (3,))
    frames, bursts = np.arange(len(angles)), len(angles) // 10
    starts = jax.random.uniform(start_key, (bursts, 1), maxval=len(angles))
    lengths = jnp.maximum(3 + 2 * jax.random.normal(length_key, (bursts, 1)), 1)
    used = np.arange(bursts)[:, None] < share**2 * bursts
    hit = (used & (frames >= starts) & (frames < starts + lengths)).any(0)
    masks = 1 + hit[:, None] * (0.1 + 0.5 * strength) * jax.random.normal(mask_key, angles.shape)
    noise = 0.04 * hiss**2 * jax.random.normal(hiss_key, angles.shape)
    return jnp.clip(angles * masks + noise, LOW, HIGH)

"""A tracker's confidence, as the models read it and as training makes it up.

Trackers' scales differ, so only a sample's share of the highest confidence around it counts.
"""

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.motion.geometry import length
from stgae_jax.motion.noise.draws import coloured, log_uniform

_SCORED, _SIMULATED = 0.5, 0.22  # the shares of filmed clips, and of all others


def confidence_shares(
    confidence: Array, seen: Array, highest: Array | float = 0.0
) -> tuple[Array, Array]:
    """Each sample's share of the highest confidence, and that. NaN says nothing, so gets 1."""
    given = seen & (confidence >= 0)
    known = jnp.where(given, confidence, 0)
    highest = jnp.maximum(known.max(), highest)
    return jnp.where(given, known / jnp.maximum(highest, 1e-12), 1), highest


def confidence_features(share: Array) -> list[Array]:
    """All zero at full confidence. One tells 0.9 from 0.99, and the other 0.01 from 0.1."""
    return [jnp.log(1 + 50 * (1 - share)) / 2, jnp.log((share + 0.02) / 1.02)]


def training_confidence(key: Array, error: Array, fps: Array, score: Array) -> Array:
    """(T, N) for a (T, N, 3) error in mm: a film's own (T,) score, one that is made up, or ones."""
    size_key, chance_key, noise_key = jax.random.split(key, 3)
    scale, scatter, hertz = log_uniform(size_key, (1, 12), (0.25, 2), (0.5, 15))
    scored, simulated, whole_hand = jax.random.uniform(chance_key, (3,)) < jnp.array(
        [_SCORED, _SIMULATED, 0.35]
    )
    size, noise = length(jnp.nan_to_num(error)), coloured(noise_key, error.shape[:2], fps, hertz, 1)
    doubt = size / (size.mean() + 0.1) / scale
    doubt = jnp.where(
        whole_hand,
        doubt.mean(1, keepdims=True) * jnp.exp(scatter * noise[:, :1]),
        doubt * jnp.exp(scatter * noise),
    )
    made_up = jnp.where(simulated, 1 / (1 + doubt**2), 1)
    return jnp.where(scored & (score.min() < 1), score[:, None], made_up)

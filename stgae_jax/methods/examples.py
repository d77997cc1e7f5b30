"""What the default and the live model learn from, and the loss that they share."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.confidence import training_confidence
from stgae_jax.methods.interface import Clip
from stgae_jax.methods.time_filters import low_passes
from stgae_jax.methods.vectors import dot
from stgae_jax.motion.noise.family import KINDS, Mix, mixed_noise
from stgae_jax.motion.skeleton import Skeleton

# Most of a real tracker's position error is bias, so there the velocity counts for more.
_VELOCITY_SHARES = 0.35, 0.65  # under simulated and under real errors
WORST_JOINTS = 2.5
"""A mean of this power keeps one finger's tap from being lost among twenty still joints."""

_QUICK = np.array([2.5])  # Hz


def noisy_example(
    key: Array, clip: Clip, skeleton: Skeleton, allowed: Collection[str]
) -> tuple[Mix, Array, Array]:
    """The noisy and the true motion, a (T, N) confidence, and the mm of bias in that truth."""
    if clip.tracked is not None:
        mix = Mix(clip.tracked, clip.clean, clip.clean, jnp.array(False))
        return mix, jnp.ones(clip.clean.shape[:2]), jnp.zeros(())
    noise_key, confidence_key = jax.random.split(key)
    extras = clip.extras or {}
    mix = mixed_noise(
        noise_key, clip.clean, skeleton, clip.fps, KINDS, allowed, extras.get("error")
    )
    score = extras.get("score", jnp.ones(len(clip.clean)))
    confidence = training_confidence(confidence_key, mix.noisy - mix.moved, clip.fps, score)
    return mix, confidence, jnp.mean(extras.get("bias", 0.0))


def log_error(
    position: Array,
    velocity: Array,
    floors: tuple[Array | float, float],
    bias: Array | float,
    power: Array | float,
) -> Array:
    """Of each joint's mean errors, (N,) each. Errors well below the floors no longer matter.

    On a log scale, light noise counts as much as heavy noise.
    """
    place, speed = (
        jnp.log(jnp.mean((x + 1e-3) ** power) ** (1 / power) + floor)
        for x, floor in zip((position, velocity), floors, strict=True)
    )
    return place + jnp.where(bias > 0, *_VELOCITY_SHARES[::-1]) * (speed - place)


def distortion(miss: Array, truth: Array, noise: Array, fps: Array) -> Array:
    """The share of quick motion that is lost, where it rivals the noise. Each is (3, N, T).

    The least error comes from shrinking a weak tap or tremor, but users measure those.
    """
    quick, hiss = (x - low_passes(x, fps, _QUICK)[0] for x in (truth - truth[..., :1], noise))
    power = dot(quick, quick).mean(-1) + 1e-3
    lost = -dot(miss, quick).mean(-1) / power
    audible = (power / (power + 0.25 * dot(hiss, hiss).mean(-1) + 0.1)) ** 2
    return (audible * (jnp.sqrt(lost**2 + 0.01) - 0.1)).sum() / (audible.sum() + 0.5)

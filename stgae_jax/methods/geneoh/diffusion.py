"""Denoising by diffusion. The noise is Gaussian, and correlated as a tracker's errors are.

Under white noise, a hand that has drifted as a whole is all but impossible, so a model that learned
only that noise would trust it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.methods.geneoh.representation import Scene
from stgae_jax.motion.noise.draws import coloured, log_uniform

LEVELS = (1.0, 14.0)
"""The least and most mm of drift on each axis that the stages learn."""

Denoise = Callable[[Array, Array], Array]
"""A trajectory and its level of noise -> the clean trajectory."""


def unit_noise(key: Array, trajectory: Array, scene: Scene) -> Array:
    """For a level of 1 mm: the whole hand drifts, sits off and turns, and its joints wander."""
    size_key, slow_key, quick_key = jax.random.split(key, 3)
    sizes = [(0.5, 1.5), (0.1, 0.7), (0.0005, 0.006), (0.05, 0.4), (0.05, 0.4), (0.03, 0.3)]
    hertz, drift, offset, turn, wander, jitter, shake = log_uniform(size_key, (0.15, 1), *sizes)
    frames, fps = len(trajectory), jnp.float32(30)
    slow = coloured(slow_key, (2 * frames, 24, 3), fps, hertz, 2.5)[:frames]
    quick = coloured(quick_key, (frames, 22, 3), fps, 3, 2)
    whole = (drift * slow[:, 21:22] + shake * quick[:, 21:]) @ scene.rotations + offset * slow[
        0, 22
    ]
    turning = turn * jnp.cross(slow[:, 23:], trajectory - trajectory.mean(1, keepdims=True))
    return whole + turning + wander * slow[:, :21] + jitter * quick[:, :21]


def diffused(key: Array, trajectory: Array, scene: Scene, level: Array) -> Array:
    return trajectory + level * unit_noise(key, trajectory, scene)


def denoised_by_diffusion(
    key: Array,
    denoise: Denoise,
    trajectory: Array,
    scene: Scene,
    level: Array,
    fresh: Array,
    steps: int,
) -> Array:
    """Algorithm 1. The input counts as most of the noise at `level`; the share `fresh` is added."""

    def step(noisy: Array, share: Array) -> tuple[Array, None]:
        clean = denoise(noisy, level * share)
        # DDIM: the noise that was found is kept, at the next level.
        return clean + (1 - 1 / (steps * share)) * (noisy - clean), None

    start = diffused(key, trajectory, scene, fresh * level)
    return jax.lax.scan(step, start, jnp.arange(steps, 0, -1) / steps)[0]

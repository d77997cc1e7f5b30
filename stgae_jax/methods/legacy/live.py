"""The first live model: today's filter without its history, and with other noise and loss."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.interface import Clip, Method, Tracking
from stgae_jax.methods.legacy.noise import KINDS
from stgae_jax.methods.live.method import live_method, live_tracking
from stgae_jax.methods.live.network import LiveFilter
from stgae_jax.motion.noise.failures import unsteady_clock
from stgae_jax.motion.noise.family import mixed_noise
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.motion.vectors import norm
from stgae_jax.nn.objective import AnySkeletonConfig

_ERROR_FLOOR = 0.25  # mm: errors well below it no longer matter
_JITTER_WEIGHT = 0.15


@dataclass(frozen=True)
class LiveConfig(AnySkeletonConfig):
    method: ClassVar[str] = "live"
    reads_confidence: ClassVar[bool] = False
    kinds: ClassVar = KINDS

    width: int = 48
    # The kinds of noise to mix into clean clips.
    noise: tuple[str, ...] = tuple(KINDS)

    def initial_weights(self, start_from: str) -> str | Path:
        return Path(__file__).with_name("live.npz") if start_from == "live" else start_from

    def build(self, skeleton: Skeleton) -> Method:
        def make_noisy(key: Array, clip: Clip) -> tuple[Tracking, Array]:
            clean, noisy, intervals = clip.clean, clip.tracked, None
            if noisy is None:
                clock_key, noise_key = jax.random.split(key)
                clean, intervals = unsteady_clock(clock_key, clean, clip.fps)
                noisy, clean, *_ = mixed_noise(
                    noise_key, clean, skeleton, clip.fps, KINDS, self.noise
                )
            return live_tracking(noisy, clip.fps, intervals), clean

        network = LiveFilter(skeleton, self.width, has_history=False)
        return live_method(network, make_noisy, _log_error)


def _log_error(miss: Array, shown: Array, _: Tracking) -> Array:
    weight = shown * jnp.minimum(1, 0.2 + jnp.arange(len(shown)) / 20)[:, None]
    jitter = weight[:-2] * weight[1:-1] * weight[2:] * norm(jnp.diff(miss, 2, axis=1))
    error = (weight * norm(miss, 0.005)).mean() + _JITTER_WEIGHT * jitter.mean()
    return jnp.log(error + _ERROR_FLOOR)

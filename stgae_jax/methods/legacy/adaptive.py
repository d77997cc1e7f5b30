"""The first default model as a `Method`: the noise that it learns from, and its loss."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from stgae_jax.errors import check_choice, check_number
from stgae_jax.methods.interface import Clip, Framing, Method, Tracking, Variables
from stgae_jax.methods.legacy.adaptive_network import AdaptiveFilter
from stgae_jax.methods.legacy.leftovers import without_leftovers
from stgae_jax.methods.legacy.noise import KINDS
from stgae_jax.methods.legacy.restraint import restrained
from stgae_jax.methods.time_filters import bend
from stgae_jax.methods.vectors import norm
from stgae_jax.methods.wiener.method import bridged_tracking, windowed_method
from stgae_jax.motion.corruption import corrupt
from stgae_jax.motion.geometry import HAND_SPREAD, spread
from stgae_jax.motion.noise.family import mixed_noise
from stgae_jax.motion.skeleton import Skeleton

_STAGE_WEIGHTS = (0.15, 0.35, 0.5, 1.0)
_ERROR_FLOOR = 0.15  # mm: errors well below it no longer matter


@dataclass(frozen=True)
class AdaptiveConfig:
    method: ClassVar[str] = "adaptive"
    any_skeleton: ClassVar[bool] = True
    needs_fps: ClassVar[bool] = True
    uses_place: ClassVar[bool] = False
    removes_tremor: ClassVar[bool] = True
    reads_confidence: ClassVar[bool] = False

    width: int = 32
    # The kinds of noise to mix into clean clips. With none, it is STGAE's Algorithm 1 as published.
    noise: tuple[str, ...] = tuple(name for name in KINDS if name != "wobble")

    def __post_init__(self) -> None:
        check_number("model.width", self.width, 1)
        for name in self.noise:
            check_choice("kind of noise", name, KINDS)

    def build(self, skeleton: Skeleton) -> Method:
        network = AdaptiveFilter(skeleton, self.width)

        def make_noisy(key: Array, clip: Clip) -> tuple[Tracking, Array]:
            clean, remove_tremor = clip.clean, jnp.array(False)
            if clip.tracked is not None:
                noisy = clip.tracked
            elif self.noise:
                mix = mixed_noise(key, clean, skeleton, clip.fps, KINDS, self.noise)
                noisy, remove_tremor = mix.noisy, mix.remove_tremor
                clean = jnp.where(remove_tremor, mix.steady, mix.moved)
            else:
                noisy = corrupt(key, clean, skeleton)
            return bridged_tracking(noisy, skeleton, clip.fps, remove_tremor), clean

        def loss(
            variables: Variables, tracking: Tracking, clean: Array, phase: Array, key: Array | None
        ) -> tuple[Array, Variables]:
            noise, scale = (tracking.joints - clean).T, HAND_SPREAD / (spread(clean) + 1e-6)
            corrections: Any = network.apply(variables, tracking, train=True)
            costs = jnp.stack([_log_error(scale * (noise + x)) for x in corrections])
            return jnp.average(costs, weights=jnp.array(_STAGE_WEIGHTS)), {}

        def denoise(variables: Variables, tracking: Tracking) -> Array:
            result = tracking.joints + jnp.asarray(network.apply(variables, tracking)[-1]).T
            result = restrained(result, tracking.joints, skeleton, tracking.fps)
            return without_leftovers(result, skeleton, tracking.fps)

        return windowed_method(network, make_noisy, loss, denoise, _framing)


def _framing(fps: float) -> Framing:
    # Played to and fro to fill a window, steady motion of very few frames would look like noise.
    return Framing(128, 32, fewest=7) if fps < 45 else Framing(256, 64, fewest=7)


def _log_error(miss: Array) -> Array:
    """On a log scale, light noise counts as much as heavy noise."""
    frame = jnp.arange(miss.shape[-1])
    # A window's ends are mostly faded out by its neighbours.
    weight = jnp.minimum(1, 0.25 + jnp.minimum(frame, frame[::-1]) / 12)
    error = (weight * (norm(miss, 0.005) + 0.15 * norm(bend(miss)))).mean()
    return jnp.log(error + _ERROR_FLOOR)

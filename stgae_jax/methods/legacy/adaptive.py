"""The first default model as a `Method`, with the two steps that follow its network."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.interface import Clip, Framing, Method, Tracking, Variables
from stgae_jax.methods.legacy.adaptive_network import AdaptiveFilter
from stgae_jax.methods.legacy.noise import KINDS
from stgae_jax.methods.wiener.method import bridged_tracking, windowed_method
from stgae_jax.motion.corruption import corrupt
from stgae_jax.motion.geometry import HAND_SPREAD, length, spread
from stgae_jax.motion.noise.family import mixed_noise
from stgae_jax.motion.shapes import Motion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, ancestry, anchors, parent_or_self
from stgae_jax.motion.temporal import blur, running_median
from stgae_jax.motion.vectors import norm
from stgae_jax.nn.objective import AnySkeletonConfig
from stgae_jax.nn.time_filters import bend, spline_modes

_STAGE_WEIGHTS = (0.15, 0.35, 0.5, 1.0)
_ERROR_FLOOR = 0.15  # mm: errors well below it no longer matter
_STRAIN = (0.5, 0.9)  # of a bone's length, beyond the input's own: the fallback fades in
_REACH = 0.3  # seconds over which the fallback spreads
# In each pair, belief begins and is complete.
_HEAVY = (1.8, 2.8)  # mm on each axis, for an ordinary hand
_FLAT = (0.45, 0.65)  # the power in the weakest quick band, over the mean of all four


@dataclass(frozen=True)
class AdaptiveConfig(AnySkeletonConfig):
    method: ClassVar[str] = "adaptive"
    reads_confidence: ClassVar[bool] = False
    kinds: ClassVar = KINDS

    width: int = 32
    # The kinds of noise to mix into clean clips. With none, it is STGAE's Algorithm 1 as published.
    noise: tuple[str, ...] = tuple(name for name in KINDS if name != "wobble")

    def initial_weights(self, start_from: str) -> str | Path:
        return Path(__file__).with_name("adaptive.npz") if start_from == "default" else start_from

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
            result = median_fallback(result, tracking.joints, skeleton, tracking.fps)
            return without_white_noise(result, skeleton, tracking.fps)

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


@shape_checked
def median_fallback(result: Motion, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Fall back on the input's median where the result stretches bones that the input does not.

    That happens where an abrupt move was taken for the start of a tracking failure.
    """
    median = running_median(joints, 3)
    parents = parent_or_self(skeleton)
    before, after = (length(x - x[:, parents]) for x in (median, result))
    usual = before.mean(0)
    size = usual + 0.3 * usual.mean() + 1e-20
    strain = (
        after - jnp.maximum(jnp.maximum(before, usual), length(joints - joints[:, parents]))
    ) / size
    fallback = jnp.clip((strain - _STRAIN[0]) / (_STRAIN[1] - _STRAIN[0]), 0, 1)

    apart = np.abs(np.arange(len(joints)) - np.arange(len(joints))[:, None])
    nearby = jnp.clip(2 - apart / (_REACH * fps), 0, 1)
    # A bone takes its whole finger along, but not the root that all fingers share.
    lines = ancestry(skeleton) & (parents != np.arange(len(parents)))
    fallback = jax.lax.stop_gradient(jnp.minimum(nearby @ fallback @ (lines | lines.T), 1))
    return result + fallback[..., None] * (median - result)


@shape_checked
def without_white_noise(joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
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

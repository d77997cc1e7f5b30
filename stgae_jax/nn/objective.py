"""What the default and the live model share: their config, examples, confidence and loss.

Trackers' scales differ, so only a sample's share of the highest confidence around it counts.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.errors import check_choice, check_number
from stgae_jax.interface import Clip, MethodConfig
from stgae_jax.motion.geometry import length
from stgae_jax.motion.noise.draws import coloured, log_uniform
from stgae_jax.motion.noise.family import KINDS, Mix, mixed_noise
from stgae_jax.motion.shapes import Motion, Scalar, Tracks, shape_checked
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.motion.vectors import along, dot
from stgae_jax.nn.time_filters import low_passes

WORST_JOINTS = 2.5
"""A mean of this power keeps one finger's tap from being lost among twenty still joints."""

_QUICK = np.array([2.5])  # Hz
_SCORED, _SIMULATED = 0.5, 0.22  # the shares of filmed clips, and of all others


@dataclass(frozen=True)
class AnySkeletonConfig(MethodConfig):
    """Of a model that learns from a mix of noise, and has no parameter for any one joint."""

    any_skeleton: ClassVar[bool] = True
    removes_tremor: ClassVar[bool] = True
    reads_confidence: ClassVar[bool] = True

    width: int
    noise: tuple[str, ...]

    def __post_init__(self) -> None:
        check_number("model.width", self.width, 1)
        for name in self.noise:
            check_choice("kind of noise", name, KINDS)


@shape_checked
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


def has_brief_moves(clip: Clip) -> Array:
    """Say whether a clip's tracker is so good that even its briefest moves must stay."""
    return jnp.any((clip.extras or {}).get("brief", 0))


@shape_checked
def log_error(
    position: Float[Array, " N"],
    velocity: Float[Array, " N"],
    floors: tuple[Array | float, float],
    velocity_share: Array,
    power: Array | float,
) -> Scalar:
    """Of each joint's mean errors, (N,) each. Errors well below the floors no longer matter.

    On a log scale, light noise counts as much as heavy noise.
    """
    place, speed = (
        jnp.log(jnp.mean((x + 1e-3) ** power) ** (1 / power) + floor)
        for x, floor in zip((position, velocity), floors, strict=True)
    )
    return place + velocity_share * (speed - place)


def with_sharp_axes(
    cost: Callable[[Array], Array], miss: Array, depth_axis: Array, share: float
) -> Scalar:
    """Blend the cost of a (3, ...) miss with a share of that across the noisiest direction.

    By the first alone, a noisy depth would hide any harm to the two sharp axes.
    """
    return (1 - share) * cost(miss) + share * cost(miss - along(depth_axis, miss))


@shape_checked
def distortion(miss: Tracks, truth: Tracks, noise: Tracks, fps: Array) -> Scalar:
    """The share of quick motion that is lost, where it rivals the noise. Each is (3, N, T).

    The least error comes from shrinking a weak tap or tremor, but users measure those.
    """
    quick, hiss = (x - low_passes(x, fps, _QUICK)[0] for x in (truth - truth[..., :1], noise))
    power = dot(quick, quick).mean(-1) + 1e-3
    lost = -dot(miss, quick).mean(-1) / power
    audible = (power / (power + 0.25 * dot(hiss, hiss).mean(-1) + 0.1)) ** 2
    return (audible * (jnp.sqrt(lost**2 + 0.01) - 0.1)).sum() / (audible.sum() + 0.5)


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


@shape_checked
def training_confidence(
    key: Array, error: Motion, fps: Array, score: Float[Array, " T"]
) -> Float[Array, "T N"]:
    """(T, N) for a (T, N, 3) error in mm: a film's own (T,) score, one that is made up, or ones."""
    size_key, chance_key, noise_key = jax.random.split(key, 3)
    scale, scatter, hertz = log_uniform(size_key, (1, 12), (0.25, 2), (0.5, 15))
    scored, simulated, whole_hand = jax.random.uniform(chance_key, (3,)) < jnp.array(
        [_SCORED, _SIMULATED, 0.35]
    )
    size, noise = length(jnp.nan_to_num(error)), coloured(noise_key, error.shape[:2], fps, hertz, 1)
    uncertainty = size / (size.mean() + 0.1) / scale
    uncertainty = jnp.where(
        whole_hand,
        uncertainty.mean(1, keepdims=True) * jnp.exp(scatter * noise[:, :1]),
        uncertainty * jnp.exp(scatter * noise),
    )
    made_up = jnp.where(simulated, 1 / (1 + uncertainty**2), 1)
    return jnp.where(scored & (score.min() < 1), score[:, None], made_up)

"""What the default and the live model share: a config, training examples, losses and confidence.

`methods/wiener` and `methods/live` build their `Method` from these parts. Lengths are in mm.

A *miss* is a model's result minus the truth. *Confidence* is a tracker's own score for a sample,
from 0 to 1. Trackers' scales differ, so the networks see only a sample's *share*: its confidence
over the highest one around it. A *film* is a rendered video with known truth, whose errors under a
real tracker are lent to training clips (see `stgae film`).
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
"""The exponent of a power mean over joints, which stresses those with the largest errors.

It keeps one finger's tap from being lost among twenty still joints.
"""

# These belong to `distortion`.
_QUICK_CUTOFF = np.array([2.5])  # Hz: motion above this frequency is quick
_NOISE_POWER_SHARE = 0.25  # quick motion counts once its power passes this share of the noise's
_LEAST_POWER = 0.1  # mm²: it must pass this too, even with no noise
_LOSS_ROUNDING = 0.1  # a lost share below this costs quadratically, and a larger one linearly
_LOSS_ROUNDING_SQUARED = 0.01
_PRIOR_JOINTS = 0.5  # is added to the joints that count, so the result fades to 0 if none does

# These belong to `confidence_features`.
_SHORTFALL_GAIN = 50  # the first feature resolves shares down to 1 / this below full confidence
_SHARE_FLOOR = 0.02  # the second resolves shares down to this

# These belong to `training_confidence`. Each range is drawn from log-uniformly, once for a clip.
_REAL_SCORE_CHANCE = 0.5  # that a clip with a film's errors gets the tracker's own score
_SIMULATED_CHANCE = 0.22  # that any other clip gets a simulated confidence
_WHOLE_HAND_CHANCE = 0.35  # that a simulated confidence is the same for all joints
_ERROR_SCALE_RANGE = (1, 12)  # the error that halves the confidence, in mean errors of the clip
_SCATTER_RANGE = (0.25, 2)  # the standard deviation of the log of the error's misjudgement
_SCATTER_HZ_RANGE = (0.5, 15)  # how quickly that misjudgement changes
_MEAN_ERROR_FLOOR = 0.1  # mm: keeps a clip with no noise at full confidence


@dataclass(frozen=True)
class AnySkeletonConfig(MethodConfig):
    """This is the base config of a model that has no weight for any one joint.

    Such a model serves every skeleton. It learns from a mix of noise, reads confidence, and can
    remove tremor.

    Attributes:
        width: the channels of its network.
        noise: the kinds of noise to train on, by their names in `motion.noise.family.KINDS`.
    """

    any_skeleton: ClassVar[bool] = True
    removes_tremor: ClassVar[bool] = True
    reads_confidence: ClassVar[bool] = True

    width: int
    noise: tuple[str, ...]

    def __post_init__(self) -> None:
        """Refuse a width below 1, or an unknown kind of noise."""
        check_number("model.width", self.width, 1)
        for name in self.noise:
            check_choice("kind of noise", name, KINDS)


@shape_checked
def noisy_example(
    key: Array, clip: Clip, skeleton: Skeleton, allowed: Collection[str]
) -> tuple[Mix, Array, Array]:
    """Make a training example from a clean clip, by adding a random mix of noise.

    A clip that comes with a real tracker's output uses that instead, at full confidence.

    Args:
        key: the random key.
        clip: the clean motion. Its `extras` may hold a film's "error", "score" and "bias".
        skeleton: its joints.
        allowed: the names of the kinds of noise that may be drawn.

    Returns:
        The noisy and the true motion, a (T, N) confidence, and the mean size in mm of the
        tracker's slow bias that this truth includes, which is 0 for simulated noise.
    """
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
    """Say whether a training clip is marked as one whose briefest moves must be kept.

    The data set gives that mark to clips under a tracker so good that such moves are real.
    """
    return jnp.any((clip.extras or {}).get("brief", 0))


@shape_checked
def log_error(
    position: Float[Array, " N"],
    velocity: Float[Array, " N"],
    floors: tuple[Array | float, float],
    velocity_share: Array,
    power: Array | float,
) -> Scalar:
    """Return a loss that blends the logarithms of the position error and of the velocity error.

    On a log scale, a clip with light noise counts as much as one with heavy noise.

    Args:
        position: (N,) each joint's mean position error, in mm.
        velocity: (N,) each joint's mean velocity error, in mm per frame.
        floors: what is added to the position and the velocity error before the logarithm. Errors
            well below these no longer matter.
        velocity_share: the velocity's weight, from 0 to 1. The position has the rest.
        power: the exponent of the power mean over joints. Above 1, the worst joints count more.
    """

    def log_power_mean(errors: Array, floor: Array | float) -> Array:
        """Return the logarithm of the errors' power mean plus the floor."""
        return jnp.log(jnp.mean((errors + 1e-3) ** power) ** (1 / power) + floor)

    position_floor, velocity_floor = floors
    position_loss = log_power_mean(position, position_floor)
    velocity_loss = log_power_mean(velocity, velocity_floor)
    return position_loss + velocity_share * (velocity_loss - position_loss)


def with_sharp_axes(
    cost: Callable[[Array], Array], miss: Array, depth_axis: Array, share: float
) -> Scalar:
    """Blend the cost of a miss with the cost of the same miss without its noisiest direction.

    By the first cost alone, a noisy depth would hide any harm to the two sharp axes.

    Args:
        cost: turns a miss into a scalar loss.
        miss: (3, ...) vectors from the truth to the result.
        depth_axis: the (3, 3) projection on the noisiest direction.
        share: the weight of the second cost, from 0 to 1.
    """
    return (1 - share) * cost(miss) + share * cost(miss - along(depth_axis, miss))


@shape_checked
def distortion(miss: Tracks, truth: Tracks, noise: Tracks, fps: Array) -> Scalar:
    """Return a loss for the share of the true quick motion that a result removes or exaggerates.

    The least error comes from shrinking a weak tap or tremor, but users measure those. The share
    is averaged over the joints whose quick motion stands out from the noise.

    Args:
        miss: (3, N, T) the result minus the truth, in mm.
        truth: (3, N, T) the true motion.
        noise: (3, N, T) the input minus the truth.
        fps: frames per second.
    """
    quick_motion, quick_noise = (
        x - low_passes(x, fps, _QUICK_CUTOFF)[0] for x in (truth - truth[..., :1], noise)
    )
    power = dot(quick_motion, quick_motion).mean(-1) + 1e-3
    # A result that keeps only 1 - s of the quick motion misses by -s times it. Regression finds s.
    lost_share = -dot(miss, quick_motion).mean(-1) / power
    noise_power = dot(quick_noise, quick_noise).mean(-1)
    weight = (power / (power + _NOISE_POWER_SHARE * noise_power + _LEAST_POWER)) ** 2
    smooth_absolute = jnp.sqrt(lost_share**2 + _LOSS_ROUNDING_SQUARED) - _LOSS_ROUNDING
    return (weight * smooth_absolute).sum() / (weight.sum() + _PRIOR_JOINTS)


def confidence_shares(
    confidence: Array, seen: Array, highest: Array | float = 0.0
) -> tuple[Array, Array]:
    """Divide each sample's confidence by the highest one, so that a tracker's scale cannot matter.

    Args:
        confidence: scores from 0 to 1 in any shape, with NaN where there is none.
        seen: marks, in the same shape, of the samples that are not missing.
        highest: the highest confidence of earlier frames, if those are to count too.

    Returns:
        The shares, which are 1 for a sample that is missing or has no score, and the highest
        confidence including these samples.
    """
    has_score = seen & (confidence >= 0)  # False for NaN
    scores = jnp.where(has_score, confidence, 0)
    highest = jnp.maximum(scores.max(), highest)
    return jnp.where(has_score, scores / jnp.maximum(highest, 1e-12), 1), highest


def confidence_features(share: Array) -> list[Array]:
    """Return two input features for confidence shares from 0 to 1. Both are 0 at a share of 1.

    Each is a logarithm. The first tells 0.9 from 0.99, and the second tells 0.01 from 0.1.
    """
    near_one = jnp.log(1 + _SHORTFALL_GAIN * (1 - share)) / 2
    near_zero = jnp.log((share + _SHARE_FLOOR) / (1 + _SHARE_FLOOR))
    return [near_one, near_zero]


@shape_checked
def training_confidence(
    key: Array, error: Motion, fps: Array, score: Float[Array, " T"]
) -> Float[Array, "T N"]:
    """Draw the (T, N) confidence of a training clip: a real score, a simulated one, or all ones.

    A simulated confidence falls as a sample's error grows. Slow random noise scatters it, so that
    it is only a hint.

    Args:
        key: the random key.
        error: (T, N, 3) the noisy minus the true motion in mm, with NaN for a lost joint.
        fps: frames per second.
        score: (T,) a real tracker's score for each frame, or ones if the clip has none.
    """
    range_key, chance_key, noise_key = jax.random.split(key, 3)
    error_scale, scatter, hertz = log_uniform(
        range_key, _ERROR_SCALE_RANGE, _SCATTER_RANGE, _SCATTER_HZ_RANGE
    )
    draws = jax.random.uniform(chance_key, (3,))
    chances = jnp.array([_REAL_SCORE_CHANCE, _SIMULATED_CHANCE, _WHOLE_HAND_CHANCE])
    use_score, simulate, whole_hand = draws < chances

    error_size = length(jnp.nan_to_num(error))
    noise = coloured(noise_key, error.shape[:2], fps, hertz, 1)
    uncertainty = error_size / (error_size.mean() + _MEAN_ERROR_FLOOR) / error_scale
    uncertainty = jnp.where(
        whole_hand,
        uncertainty.mean(1, keepdims=True) * jnp.exp(scatter * noise[:, :1]),
        uncertainty * jnp.exp(scatter * noise),
    )
    simulated = jnp.where(simulate, 1 / (1 + uncertainty**2), 1)
    has_score = score.min() < 1
    return jnp.where(use_score & has_score, score[:, None], simulated)

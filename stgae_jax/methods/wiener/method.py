"""The default model as a `Method`: the noise that it learns from, and its loss."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.interface import Clip, Framing, Method, Tracking, Variables, Windowed
from stgae_jax.methods.wiener.hourglass import FRAME_MULTIPLE
from stgae_jax.methods.wiener.network import WienerFilter
from stgae_jax.methods.wiener.tremor import find_tremor
from stgae_jax.methods.wiener.upgrade import with_depth_weights
from stgae_jax.motion.corruption import corrupt
from stgae_jax.motion.gaps import fill_gaps
from stgae_jax.motion.geometry import HAND_SPREAD, is_moving, spread
from stgae_jax.motion.missing import find_missing
from stgae_jax.motion.noise.family import KINDS
from stgae_jax.motion.shapes import Motion, Scalar, shape_checked
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.motion.vectors import norm
from stgae_jax.nn.objective import (
    WORST_JOINTS,
    AnySkeletonConfig,
    distortion,
    has_brief_moves,
    log_error,
    noisy_example,
    with_sharp_axes,
)
from stgae_jax.nn.structure import main_axis
from stgae_jax.nn.time_filters import velocity

_STAGE_WEIGHTS = (0.08, 0.15, 0.3, 1.0)
_FLOORS = 0.12, 0.05  # mm, and mm per frame
# Most of a real tracker's position error is bias, so there the velocity counts for more.
_VELOCITY_SHARES = 0.5, 0.7  # under simulated and under real errors
_SHARP_SHARE = 0.5  # of the loss, which leaves the noisiest direction out
_OUTLIER = 4.0, 3.5  # a sample is wrong if it is off by so many mm, and times the usual error
_DETECTION_WEIGHT, _DISTORTION_WEIGHT = 0.8, 2.0
_SHORT_SHARE, _FEWEST = 0.1, 7


@dataclass(frozen=True)
class WienerConfig(AnySkeletonConfig):
    method: ClassVar[str] = "wiener"

    width: int = 24
    # The kinds of noise to mix into clean clips. With none, it is STGAE's Algorithm 1 as published.
    noise: tuple[str, ...] = tuple(KINDS)

    def upgraded(self, variables: Variables) -> Variables:
        return with_depth_weights(variables)

    def build(self, skeleton: Skeleton) -> Method:
        network = WienerFilter(skeleton, self.width)

        def init(key: Array) -> Variables:
            joints = jnp.zeros((FRAME_MULTIPLE, len(skeleton), 3))
            tracking = bridged_tracking(joints, skeleton, jnp.array(30.0), jnp.array(False))
            return dict(network.init(key, tracking))

        def make_noisy(key: Array, clip: Clip) -> tuple[Tracking, Array]:
            if not self.noise and clip.tracked is None:
                noisy = corrupt(key, clip.clean, skeleton)
                return bridged_tracking(noisy, skeleton, clip.fps, jnp.array(False)), clip.clean
            mix, confidence, bias = noisy_example(key, clip, skeleton, self.noise)
            tracking = bridged_tracking(mix.noisy, skeleton, clip.fps, mix.remove_tremor)
            clean = jnp.where(mix.remove_tremor, mix.steady, mix.moved)
            brief = has_brief_moves(clip)
            return tracking._replace(confidence=confidence, bias=bias, brief=brief), clean

        @shape_checked
        def loss(
            variables: Variables, tracking: Tracking, clean: Motion, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
            if key is not None:
                tracking, clean = _sometimes_short(key, tracking, clean)
            noise, scale = (tracking.joints - clean).T, HAND_SPREAD / (spread(clean) + 1e-6)
            outcome: Any = network.apply(variables, tracking, train=True)
            misses = [scale * (noise + x) for x in outcome.corrections]
            depth_axis = main_axis(scale * velocity(noise))
            costs = jnp.stack([_cost(miss, depth_axis, tracking) for miss in misses])
            lost = [distortion(x, scale * clean.T, scale * noise, tracking.fps) for x in misses[2:]]
            detection = _detection_loss(outcome.wrongness, scale * noise, tracking)
            cost = jnp.average(costs, weights=jnp.array(_STAGE_WEIGHTS))
            # Asked of every clip, this left a tenth more of a real tracker's jitter.
            cost += tracking.brief * _DISTORTION_WEIGHT * (0.3 * lost[0] + 0.7 * lost[1])
            return cost + _DETECTION_WEIGHT * detection, {}

        def clean(variables: Variables, tracking: Tracking) -> Array:
            outcome: Any = network.apply(variables, tracking)
            return tracking.joints + outcome.corrections[-1].T

        @shape_checked
        def denoise(variables: Variables, tracking: Tracking) -> Motion:
            if tracking.remove_tremor:
                # The shake is found in clean motion, and the network removes what is left of it.
                shaking = clean(variables, tracking._replace(remove_tremor=False))
                shake = find_tremor(shaking, skeleton, tracking.fps)
                joints = tracking.joints - is_moving(tracking.joints)[:, None] * shake
                tracking = tracking._replace(joints=joints)
            return clean(variables, tracking)

        return Method(init, make_noisy, loss, Windowed(denoise, _framing))


@shape_checked
def bridged_tracking(
    noisy: Motion, skeleton: Skeleton, fps: Array, remove_tremor: Array
) -> Tracking:
    missing = find_missing(noisy)
    return Tracking(fill_gaps(noisy, missing, skeleton), missing, fps, remove_tremor)


def _framing(fps: float) -> Framing:
    # Played to and fro to fill a window, steady motion of very few frames would look like noise.
    return Framing(128, 16, _FEWEST) if fps < 45 else Framing(256, 32, _FEWEST)


def _sometimes_short(key: Array, tracking: Tracking, clean: Array) -> tuple[Tracking, Array]:
    """A short recording fills its window to and fro, which puts peaks into its noise's spectrum."""
    chance, size = jax.random.uniform(key, (2,))
    frames = jnp.where(chance < _SHORT_SHARE, _FEWEST * (len(clean) / _FEWEST) ** size, len(clean))
    last = frames.astype(int) - 1
    order = last - jnp.abs(jnp.arange(len(clean)) % (2 * last) - last)
    return jax.tree.map(lambda x: x[order] if jnp.ndim(x) else x, (tracking, clean))


def _cost(miss: Array, depth_axis: Array, tracking: Tracking) -> Array:
    """Return the loss of a (3, N, T) miss in mm."""
    frame = jnp.arange(miss.shape[-1])
    # A window's ends are faded out by its neighbours, except at the ends of a clip.
    weight = jnp.minimum(1, 0.7 + jnp.minimum(frame, frame[::-1]) / 12)
    power, share = jnp.where(tracking.brief, WORST_JOINTS, 1), _velocity_share(tracking)

    def cost(x: Array) -> Array:
        position, speed = ((weight * norm(y, 0.005)).mean(-1) for y in (x, velocity(x)))
        return log_error(position, speed, _FLOORS, share, power)

    return with_sharp_axes(cost, miss, depth_axis, _SHARP_SHARE)


def _velocity_share(tracking: Tracking) -> Array:
    return jnp.where(tracking.bias > 0, _VELOCITY_SHARES[1], _VELOCITY_SHARES[0])


def _detection_loss(wrongness: Array, noise: Array, tracking: Tracking) -> Array:
    size = norm(noise, 0.1)
    limit = jnp.maximum(_OUTLIER[0], _OUTLIER[1] * jnp.exp(jnp.log(size).mean()))
    wrong = ~tracking.remove_tremor * jax.nn.sigmoid(6 * jnp.log(size / limit))
    return (~tracking.missing.T * (jax.nn.softplus(wrongness) - wrong * wrongness)).mean()

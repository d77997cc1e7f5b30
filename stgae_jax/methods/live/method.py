"""The live model as a `Method`: the noise that it learns from, and its loss."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from stgae_jax.interface import Causal, Clip, Method, Sample, Tracking, Variables
from stgae_jax.methods.live.kalman import Pose
from stgae_jax.methods.live.network import LAGS, Frame, LiveFilter
from stgae_jax.methods.live.tracker import Track, empty_track, follow, new_session, shown_path, step
from stgae_jax.motion.geometry import HAND_SPREAD, length, spread
from stgae_jax.motion.missing import find_missing
from stgae_jax.motion.noise.failures import unsteady_clock
from stgae_jax.motion.noise.family import KINDS
from stgae_jax.motion.shapes import Motion, shape_checked
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.motion.vectors import norm
from stgae_jax.nn.objective import WORST_JOINTS, AnySkeletonConfig, log_error, noisy_example

_LAG_WEIGHTS = (1.0, *[0.1] * LAGS)
_FLOORS = 0.25, 0.06  # mm, and mm per frame
_BIAS_FLOOR = 0.4  # beside a tracker's bias, this share of it in position error matters little
_MOST_BIAS = 2.0  # times the jitter: a steady tracker gives no excuse to lag, whatever its bias

Cost = Callable[[Array, Array, Tracking], Array]
"""A (3, T, N) miss in mm, (T, N) ones where a joint is shown, the input -> a loss."""


@dataclass(frozen=True)
class KalmanConfig(AnySkeletonConfig):
    method: ClassVar[str] = "kalman"

    width: int = 48
    # The kinds of noise to mix into clean clips. Live, a leap cannot be told from a jab.
    noise: tuple[str, ...] = tuple(name for name in KINDS if name != "leaps")

    def build(self, skeleton: Skeleton) -> Method:
        def make_noisy(key: Array, clip: Clip) -> tuple[Tracking, Array]:
            clock_key, noise_key = jax.random.split(key)
            intervals = None
            if clip.tracked is None:
                clean, intervals = unsteady_clock(clock_key, clip.clean, clip.fps)
                clip = clip._replace(clean=clean)
            mix, confidence, bias = noisy_example(noise_key, clip, skeleton, self.noise)
            tracking = live_tracking(mix.noisy, clip.fps, intervals)
            bias = jnp.fmin(bias, _MOST_BIAS * jnp.nanmean(length(mix.noisy - mix.moved)))
            # The network keeps a tremor, which a later step removes on request.
            return tracking._replace(confidence=confidence, bias=bias), mix.moved

        return live_method(LiveFilter(skeleton, self.width), make_noisy, _cost)


@shape_checked
def live_tracking(noisy: Motion, fps: Array, intervals: Float[Array, " T"] | None) -> Tracking:
    missing = find_missing(noisy)
    joints = jnp.where(missing[..., None], 0, noisy)
    return Tracking(joints, missing, fps, jnp.array(False), intervals)


def live_method(
    network: LiveFilter, make_noisy: Callable[[Array, Clip], tuple[Tracking, Array]], cost: Cost
) -> Method:
    def init(key: Array) -> Variables:
        count = len(network.skeleton)
        vectors, ones, one = jnp.zeros((3, count)), jnp.ones(count), jnp.ones(())
        frame = Frame(Pose(network.skeleton, vectors), vectors, ones, ones, one, one, ones)
        return dict(network.init(key, empty_track(network).memory, frame))

    def loss(
        variables: Variables, tracking: Tracking, clean: Array, phase: Array, key: Array | None
    ) -> tuple[Array, Variables]:
        def take(track: Track, frame: tuple[Array, Array, Array, Array]) -> tuple[Track, tuple]:
            sample = Sample(*frame[:3], tracking.fps, frame[3])
            track = follow(network, variables, track, sample)[0]
            return track, (
                shown_path(track, network.skeleton),
                track.status.known * track.status.here,
            )

        intervals, confidence = tracking.intervals, tracking.confidence
        frames = (
            tracking.joints.mT,
            ~tracking.missing,
            jnp.full(len(clean), 1 / tracking.fps) if intervals is None else intervals,
            jnp.ones(clean.shape[:2]) if confidence is None else confidence,
        )
        paths, shown = jax.lax.scan(take, empty_track(network), frames)[1]
        truth, scale = clean.transpose(2, 0, 1), HAND_SPREAD / (spread(clean) + 1e-6)
        misses = (
            scale * (paths[lag:, lag].swapaxes(0, 1) - truth[:, : len(clean) - lag])
            for lag in range(LAGS + 1)
        )
        costs = jnp.stack([cost(miss, shown[: miss.shape[1]], tracking) for miss in misses])
        return jnp.average(costs, weights=jnp.array(_LAG_WEIGHTS)), {}

    live = Causal(partial(new_session, network), partial(step, network), LAGS)
    return Method(init, make_noisy, loss, live)


def _cost(miss: Array, shown: Array, tracking: Tracking) -> Array:
    # Most frames that a user sees come long after the first.
    weight = shown * jnp.minimum(1, 0.3 + jnp.arange(len(shown)) / 20)[:, None]
    position = (weight * norm(miss, 0.005)).mean(0)
    speed = (weight[1:] * shown[:-1] * norm(jnp.diff(miss, axis=1), 0.005)).mean(0)
    floors = _FLOORS[0] + _BIAS_FLOOR * tracking.bias, _FLOORS[1]
    return log_error(position, speed, floors, tracking.bias, WORST_JOINTS)


def __getattr__(name: str) -> type:
    """Release 0.1's config files import `LiveConfig` from here."""
    if name != "LiveConfig":
        raise AttributeError(name)
    return import_module("stgae_jax.methods.legacy.live").LiveConfig

"""The live model as a `Method`: the noise that it learns from, and its loss."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.errors import check_choice, check_number
from stgae_jax.methods.interface import Clip, Live, Method, Sample, Tracking, Variables
from stgae_jax.methods.live.network import LAGS, Frame, LiveFilter, empty_memory
from stgae_jax.methods.live.parts import Pose
from stgae_jax.methods.live.session import new_session, step
from stgae_jax.methods.live.tracker import Track, empty_track, follow
from stgae_jax.methods.vectors import norm
from stgae_jax.motion.gaps import find_missing
from stgae_jax.motion.geometry import HAND_SPREAD, spread
from stgae_jax.motion.noise.clock import unsteady_clock
from stgae_jax.motion.noise.family import KINDS, mixed_noise
from stgae_jax.motion.skeleton import Skeleton

_LAG_WEIGHTS = (1.0, *[0.1] * LAGS)
_ERROR_FLOOR = 0.25  # mm: errors well below it no longer matter
_JITTER_WEIGHT = 0.15


@dataclass(frozen=True)
class LiveConfig:
    method: ClassVar[str] = "live"
    any_skeleton: ClassVar[bool] = True
    needs_fps: ClassVar[bool] = True
    uses_place: ClassVar[bool] = False
    removes_tremor: ClassVar[bool] = True

    width: int = 48
    # The kinds of noise to mix into clean clips.
    noise: tuple[str, ...] = tuple(KINDS)

    def __post_init__(self) -> None:
        check_number("model.width", self.width, 1)
        for name in self.noise:
            check_choice("kind of noise", name, KINDS)

    def build(self, skeleton: Skeleton) -> Method:
        network, count = LiveFilter(skeleton, self.width), len(skeleton)

        def init(key: Array) -> Variables:
            vectors, ones, one = jnp.zeros((3, count)), jnp.ones(count), jnp.ones(())
            frame = Frame(Pose(skeleton, vectors), vectors, ones, ones, one, one)
            return dict(network.init(key, empty_memory(count, self.width), frame))

        def make_noisy(key: Array, clip: Clip) -> tuple[Tracking, Array]:
            clean, noisy, intervals = clip.clean, clip.tracked, None
            if noisy is None:
                clock_key, noise_key = jax.random.split(key)
                clean, intervals = unsteady_clock(clock_key, clean, clip.fps)
                # The network keeps a tremor, which a later step removes on request.
                noisy, clean, *_ = mixed_noise(noise_key, clean, skeleton, clip.fps, self.noise)
            missing = find_missing(noisy)
            joints = jnp.where(missing[..., None], 0, noisy)
            return Tracking(joints, missing, clip.fps, jnp.array(False), intervals), clean

        def loss(
            variables: Variables, tracking: Tracking, clean: Array, phase: Array, key: Array | None
        ) -> tuple[Array, Variables]:
            def take(track: Track, frame: tuple[Array, Array, Array]) -> tuple[Track, tuple]:
                track = follow(network, variables, track, Sample(*frame, tracking.fps))[0]
                return track, (track.path, track.presence.known * track.presence.here)

            intervals = tracking.intervals
            if intervals is None:
                intervals = jnp.full(len(clean), 1 / tracking.fps)
            frames = tracking.joints.mT, ~tracking.missing, intervals
            paths, shown = jax.lax.scan(take, empty_track(count, self.width), frames)[1]
            truth, scale = clean.transpose(2, 0, 1), HAND_SPREAD / (spread(clean) + 1e-6)
            misses = (
                scale * (paths[lag:, lag].swapaxes(0, 1) - truth[:, : len(clean) - lag])
                for lag in range(LAGS + 1)
            )
            costs = jnp.stack([_log_error(miss, shown) for miss in misses])
            return jnp.average(costs, weights=jnp.array(_LAG_WEIGHTS)), {}

        live = Live(partial(new_session, count, self.width), partial(step, network), LAGS)
        return Method(init, make_noisy, loss, live)


def _log_error(miss: Array, shown: Array) -> Array:
    """Of a (3, T, N) miss. On a log scale, light noise counts as much as heavy noise."""
    frames = miss.shape[1]
    # Most frames that a user sees come long after the first.
    weight = shown[:frames] * jnp.minimum(1, 0.2 + jnp.arange(frames) / 20)[:, None]
    jitter = weight[:-2] * weight[1:-1] * weight[2:] * norm(jnp.diff(miss, 2, axis=1))
    error = (weight * norm(miss, 0.005)).mean() + _JITTER_WEIGHT * jitter.mean()
    return jnp.log(error + _ERROR_FLOOR)

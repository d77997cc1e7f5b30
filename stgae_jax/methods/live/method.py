"""The live model as a `Method`: the noise that it learns from, and its loss."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.interface import Causal, Clip, Method, Sample, Tracking, Variables
from stgae_jax.methods.live.kalman import Pose
from stgae_jax.methods.live.network import LAGS, LEAD_WEIGHTS, Frame, LiveFilter
from stgae_jax.methods.live.tracker import (
    Track,
    empty_track,
    follow,
    lead_of,
    new_session,
    shown_path,
    step,
)
from stgae_jax.motion.geometry import HAND_SPREAD, length, spread
from stgae_jax.motion.missing import find_missing
from stgae_jax.motion.noise.failures import unsteady_clock
from stgae_jax.motion.noise.family import KINDS
from stgae_jax.motion.shapes import Motion, Scalar, shape_checked
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.motion.vectors import norm
from stgae_jax.nn.objective import (
    WORST_JOINTS,
    AnySkeletonConfig,
    has_brief_moves,
    log_error,
    noisy_example,
    with_sharp_axes,
)
from stgae_jax.nn.structure import main_axis
from stgae_jax.nn.time_filters import velocity

# Of the newest frame, of each revised one, and of the prediction.
_LOSS_WEIGHTS = (1.0, *[0.1] * LAGS, 0.12)
_HORIZON = 1 / 30  # seconds ahead, at which the prediction is judged
_SHARP_SHARE = 0.3  # of the loss, which leaves the noisiest direction out
_WORST_FRAMES = 2.0  # a mean of this power keeps a pinch from being lost among still frames
_FLOORS = 0.25, 0.06  # mm, and mm per frame
_VELOCITY_SHARES = 0.35, 0.65  # under simulated errors, and beside a real tracker's bias
_BIAS_FLOOR = 0.4  # beside a tracker's bias, this share of it in position error matters little
_MOST_BIAS = 2.0  # times the jitter: a steady tracker gives no excuse to lag, whatever its bias


@dataclass(frozen=True)
class KalmanConfig(AnySkeletonConfig):
    method: ClassVar[str] = "kalman"

    width: int = 48
    # The kinds of noise to mix into clean clips. Live, a leap cannot be told from a jab.
    noise: tuple[str, ...] = tuple(name for name in KINDS if name != "leaps")

    def upgraded(self, variables: Variables) -> Variables:
        """Give weights from before the prediction head one of zeros, which needs no training."""
        params = variables["params"]
        if "predict_pool" in params:
            return variables
        outputs = {"pool": self.width, "hand": 2 * LEAD_WEIGHTS, "bones": LEAD_WEIGHTS}
        head = {
            f"predict_{name}": {
                "kernel": np.zeros((self.width, n), "f4"),
                "bias": np.zeros(n, "f4"),
            }
            for name, n in outputs.items()
        }
        return {"params": params | head}

    def build(self, skeleton: Skeleton) -> Method:
        network = LiveFilter(skeleton, self.width)

        def init(key: Array) -> Variables:
            vectors, ones, one = (
                jnp.zeros((3, len(skeleton))),
                jnp.ones(len(skeleton)),
                jnp.ones(()),
            )
            frame = Frame(Pose(skeleton, vectors), vectors, ones, ones, one, one, ones)
            return dict(network.init(key, empty_track(network).memory, frame))

        def make_noisy(key: Array, clip: Clip) -> tuple[Tracking, Array]:
            clock_key, noise_key = jax.random.split(key)
            intervals = jnp.full(len(clip.clean), 1 / clip.fps)
            if clip.tracked is None:
                clean, intervals = unsteady_clock(clock_key, clip.clean, clip.fps)
                clip = clip._replace(clean=clean)
            mix, confidence, bias = noisy_example(noise_key, clip, skeleton, self.noise)
            missing = find_missing(mix.noisy)
            joints = jnp.where(missing[..., None], 0, mix.noisy)
            bias = jnp.fmin(bias, _MOST_BIAS * jnp.nanmean(length(mix.noisy - mix.moved)))
            # The network keeps a tremor, which a later step removes on request.
            keep = jnp.array(False)
            tracking = Tracking(joints, missing, clip.fps, keep, intervals, confidence, bias)
            return tracking._replace(brief=has_brief_moves(clip)), mix.moved

        @shape_checked
        def loss(
            variables: Variables, tracking: Tracking, clean: Motion, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
            def take(track: Track, frame: tuple) -> tuple[Track, tuple[Array, ...]]:
                joints, seen, seconds, confidence = frame
                sample = Sample(joints, seen, seconds, tracking.fps, confidence)
                track = follow(network, variables, track, sample)[0]
                shown = track.status.known * track.status.here
                return track, (shown_path(track, skeleton), lead_of(track, skeleton), shown)

            frames = tracking.joints.mT, ~tracking.missing, tracking.intervals, tracking.confidence
            paths, leads, shown = jax.lax.scan(take, empty_track(network), frames)[1]
            truth, scale = clean.mT, HAND_SPREAD / (spread(clean) + 1e-6)
            misses = [paths[lag:, lag] - truth[: len(truth) - lag] for lag in range(LAGS + 1)]
            misses.append(_prediction_miss(paths[:, 0], leads, truth, tracking.fps))
            noise = jnp.where(tracking.missing[..., None], 0, tracking.joints - clean).T
            depth_axis = main_axis(scale * velocity(noise))
            costs = [
                _cost(scale * miss.swapaxes(0, 1), depth_axis, shown[: len(miss)], tracking)
                for miss in misses
            ]
            return jnp.average(jnp.stack(costs), weights=jnp.array(_LOSS_WEIGHTS)), {}

        live = Causal(partial(new_session, network), partial(step, network), LAGS)
        return Method(init, make_noisy, loss, live)


def _prediction_miss(shown: Array, leads: Array, truth: Array, fps: Array) -> Array:
    """Return how far each prediction is off. All are (T, 3, N). The last few count as right."""
    frames = jnp.maximum(jnp.round(_HORIZON * fps), 1).astype(int)
    miss = jax.lax.stop_gradient(shown) + leads * frames / fps - jnp.roll(truth, -frames, 0)
    return (jnp.arange(len(truth)) < len(truth) - frames)[:, None, None] * miss


def _cost(miss: Array, depth_axis: Array, shown: Array, tracking: Tracking) -> Array:
    """Return the loss of a (3, T, N) miss in mm, over the (T, N) joints that are shown."""
    # Most frames that a user sees come long after the first.
    weight = shown * jnp.minimum(1, 0.3 + jnp.arange(len(shown)) / 20)[:, None]
    floors = _FLOORS[0] + _BIAS_FLOOR * tracking.bias, _FLOORS[1]
    share = jnp.where(tracking.bias > 0, _VELOCITY_SHARES[1], _VELOCITY_SHARES[0])

    def cost(x: Array) -> Array:
        errors = norm(x, 0.005)
        mean = (weight * errors).mean(0)
        peaks = ((weight * errors**_WORST_FRAMES).mean(0) + 1e-6) ** (1 / _WORST_FRAMES)
        speed = (weight[1:] * shown[:-1] * norm(jnp.diff(x, axis=1), 0.005)).mean(0)
        return log_error(jnp.where(tracking.brief, peaks, mean), speed, floors, share, WORST_JOINTS)

    return with_sharp_axes(cost, miss, depth_axis, _SHARP_SHARE)

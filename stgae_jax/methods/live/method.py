"""The live model as a `Method`: the noise that it learns from, its loss, and its causal step.

The training loop and the stream both get their functions from `KalmanConfig.build`. In the loss,
an "error" is an estimate less the truth, scaled to the millimetres of an ordinary hand. A real
tracker's "bias" is its slow error, which no filter can remove.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.interface import Causal, Clip, Method, Sample, Tracking, Variables
from stgae_jax.methods.live.kalman import Pose
from stgae_jax.methods.live.network import LAGS, LEAD_WEIGHTS, Frame, LiveFilter
from stgae_jax.methods.live.tracker import (
    Track,
    empty_state,
    empty_track,
    filter_frame,
    lead_of,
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

# The terms of the loss, where the newest frame's has a weight of 1.
_REVISION_WEIGHT = 0.1  # of each revised frame's
_PREDICTION_WEIGHT = 0.12
_HORIZON = 1 / 30  # seconds ahead, at which the prediction is judged

# The loss of one term's error.
_POSITION_FLOOR = 0.25  # mm: errors well below this no longer matter
_VELOCITY_FLOOR = 0.06  # mm per frame, likewise
_VELOCITY_SHARE = 0.35  # of the loss, under simulated errors
_VELOCITY_SHARE_WITH_BIAS = 0.65  # and beside a real tracker's bias
_LATERAL_SHARE = 0.3  # of the loss, which leaves the noisiest direction out
_WORST_FRAMES = 2.0  # a mean of this power keeps a pinch from being lost among still frames
_BIAS_FLOOR = 0.4  # beside a tracker's bias, this share of it in position error matters little
_MOST_BIAS = 2.0  # times the jitter: a steady tracker gives no excuse to lag, whatever its bias
_FIRST_FRAME_WEIGHT = 0.3  # most frames that a user sees come long after the first
_START_RAMP = 20  # the weight rises by one over this with each frame, up to 1


@dataclass(frozen=True)
class KalmanConfig(AnySkeletonConfig):
    """The config of the live model.

    Attributes:
        width: the number of the network's hidden channels.
        noise: the kinds of noise to mix into clean clips. By default leaps are left out, since a
            leap cannot be told from a jab without the future.
    """

    method: ClassVar[str] = "kalman"

    width: int = 48
    noise: tuple[str, ...] = tuple(name for name in KINDS if name != "leaps")

    def upgraded(self, variables: Variables) -> Variables:
        """Return stored variables in today's shapes, with a prediction head if they lack one.

        The added head is all zeros. It changes no estimate.
        """
        params = variables["params"]
        if "predict_pool" in params:
            return variables
        outputs_of = {"pool": self.width, "hand": 2 * LEAD_WEIGHTS, "bones": LEAD_WEIGHTS}
        head = {
            f"predict_{layer}": {
                "kernel": np.zeros((self.width, outputs), np.float32),
                "bias": np.zeros(outputs, np.float32),
            }
            for layer, outputs in outputs_of.items()
        }
        return {"params": params | head}

    def build(self, skeleton: Skeleton) -> Method:
        """Return the functions that initialise, train and run the model on this skeleton."""
        network = LiveFilter(skeleton, self.width)

        def init(key: Array) -> Variables:
            """Return fresh variables."""
            vectors = jnp.zeros((3, len(skeleton)))
            ones = jnp.ones(len(skeleton))
            frame = Frame(
                pose=Pose(skeleton, vectors),
                offset=vectors,
                seen=ones,
                averaging_rate=ones,
                interval=jnp.ones(()),
                pace=jnp.ones(()),
                confidence=ones,
            )
            return dict(network.init(key, empty_track(network).memory, frame))

        def make_noisy(key: Array, clip: Clip) -> tuple[Tracking, Array]:
            """Return a noisy input for a training clip, and the (T, N, 3) motion to recover.

            Unless the clip comes from a real tracker, its clock may be made unsteady too. Gaps are
            zeros, since a causal model cannot have them bridged.
            """
            clock_key, noise_key = jax.random.split(key)
            intervals = jnp.full(len(clip.clean), 1 / clip.fps)
            if clip.tracked is None:
                clean, intervals = unsteady_clock(clock_key, clip.clean, clip.fps)
                clip = clip._replace(clean=clean)
            mix, confidence, bias = noisy_example(noise_key, clip, skeleton, self.noise)
            missing = find_missing(mix.noisy)
            jitter = jnp.nanmean(length(mix.noisy - mix.moved))
            tracking = Tracking(
                joints=jnp.where(missing[..., None], 0, mix.noisy),
                missing=missing,
                fps=clip.fps,
                # The network keeps a tremor, which a later step removes on request.
                remove_tremor=jnp.array(False),
                intervals=intervals,
                confidence=confidence,
                bias=jnp.fmin(bias, _MOST_BIAS * jitter),
                brief=has_brief_moves(clip),
            )
            return tracking, mix.moved

        @shape_checked
        def loss(
            variables: Variables, tracking: Tracking, clean: Motion, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
            """Return one clip's loss, and no updated collections.

            The filter runs over the clip frame by frame. The loss is a weighted mean over each
            frame as it is first shown, as it is revised at each lag, and as it was predicted.
            """

            def take_frame(track: Track, frame: tuple) -> tuple[Track, tuple[Array, Array, Array]]:
                joints, seen, seconds, confidence = frame
                sample = Sample(joints, seen, seconds, tracking.fps, confidence)
                track, _ = filter_frame(network, variables, track, sample)
                is_shown = track.status.known * track.status.here
                return track, (shown_path(track, skeleton), lead_of(track, skeleton), is_shown)

            frames = tracking.joints.mT, ~tracking.missing, tracking.intervals, tracking.confidence
            scanned: Any = jax.lax.scan(take_frame, empty_track(network), frames)[1]
            paths, leads, is_shown = scanned
            truth = clean.mT
            to_mm = HAND_SPREAD / (spread(clean) + 1e-6)
            errors = [paths[lag:, lag] - truth[: len(truth) - lag] for lag in range(LAGS + 1)]
            errors.append(_prediction_error(paths[:, 0], leads, truth, tracking.fps))
            noise = jnp.where(tracking.missing[..., None], 0, tracking.joints - clean).T
            depth_axis = main_axis(to_mm * velocity(noise))
            losses = [
                _error_loss(to_mm * x.swapaxes(0, 1), depth_axis, is_shown[: len(x)], tracking)
                for x in errors
            ]
            weights = jnp.array([1.0, *[_REVISION_WEIGHT] * LAGS, _PREDICTION_WEIGHT])
            return jnp.average(jnp.stack(losses), weights=weights), {}

        causal = Causal(partial(empty_state, network), partial(step, network), LAGS)
        return Method(init, make_noisy, loss, causal)


def _prediction_error(shown: Array, leads: Array, truth: Array, fps: Array) -> Array:
    """Return how far each frame, carried on at its lead velocity, is from the truth ahead of it.

    The three arrays and the result are (T, 3, N). The last frames have no truth ahead, so their
    error is zero. The gradient reaches only `leads`, so predicting does not bend what is shown.
    """
    frames_ahead = jnp.maximum(jnp.round(_HORIZON * fps), 1).astype(int)
    predicted = jax.lax.stop_gradient(shown) + leads * frames_ahead / fps
    error = predicted - jnp.roll(truth, -frames_ahead, 0)
    has_truth = jnp.arange(len(truth)) < len(truth) - frames_ahead
    return has_truth[:, None, None] * error


def _error_loss(error: Array, depth_axis: Array, is_shown: Array, tracking: Tracking) -> Array:
    """Return the loss of a (3, T, N) error in mm: a blend of its log size and its log speed.

    Only the (T, N) joints that are shown count. A share of the loss leaves out the noisiest
    direction, on which `depth_axis` projects.
    """
    ramp = jnp.minimum(1, _FIRST_FRAME_WEIGHT + jnp.arange(len(is_shown)) / _START_RAMP)
    weight = is_shown * ramp[:, None]
    floors = _POSITION_FLOOR + _BIAS_FLOOR * tracking.bias, _VELOCITY_FLOOR
    velocity_share = jnp.where(tracking.bias > 0, _VELOCITY_SHARE_WITH_BIAS, _VELOCITY_SHARE)

    def loss_of(x: Array) -> Array:
        distances = norm(x, 0.005)
        mean = (weight * distances).mean(0)
        peak = ((weight * distances**_WORST_FRAMES).mean(0) + 1e-6) ** (1 / _WORST_FRAMES)
        speed = (weight[1:] * is_shown[:-1] * norm(jnp.diff(x, axis=1), 0.005)).mean(0)
        # Where brief moves must stay, the frames with the largest errors count for more.
        position = jnp.where(tracking.brief, peak, mean)
        return log_error(position, speed, floors, velocity_share, WORST_JOINTS)

    return with_sharp_axes(loss_of, error, depth_axis, _LATERAL_SHARE)

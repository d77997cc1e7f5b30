"""The default model as a `Method`: the noise that it learns from, its loss, and its inference.

The training loop and the denoiser both get their functions from `WienerConfig.build`. In the loss,
"noise" is the input less the truth, and an "error" is an estimate less the truth. Both are
(3, N, T), and are scaled to the millimetres of an ordinary hand.
"""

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

# The terms of the loss.
_STAGE_WEIGHTS = (0.08, 0.15, 0.3, 1.0)  # of the error after Detect, Mend, Spectrum and Refine
_DETECTION_WEIGHT = 0.8  # of the cross-entropy of the outlier logits
_DISTORTION_WEIGHT = 2.0  # of the quick real motion that is lost
_SPECTRUM_DISTORTION_SHARE = 0.3  # of that term, which is measured after Spectrum
_REFINE_DISTORTION_SHARE = 0.7  # and after Refine

# The loss of one stage's error.
_POSITION_FLOOR = 0.12  # mm: errors well below this no longer matter
_VELOCITY_FLOOR = 0.05  # mm per frame, likewise
_VELOCITY_SHARE = 0.5  # of the loss, under simulated errors
# Most of a real tracker's position error is bias, so there the velocity counts for more.
_VELOCITY_SHARE_WITH_BIAS = 0.7
_LATERAL_SHARE = 0.5  # of the loss, which leaves the noisiest direction out
_END_WEIGHT = 0.7  # of a window's first and last frame
_END_RAMP = 12  # the weight rises by one over this with each frame inwards, up to 1

# A sample is labelled an outlier if its noise exceeds both of these.
_OUTLIER_MM = 4.0
_OUTLIER_TIMES_USUAL = 3.5
_OUTLIER_SHARPNESS = 6  # how steeply the label goes from 0 to 1 there

_SHORT_SHARE = 0.1  # of the training examples, which are cut to a short recording
# Played to and fro to fill a window, steady motion of fewer frames would look like noise.
_FEWEST_FRAMES = 7
_LONG_WINDOW_FPS = 45  # from this rate on, a window has twice as many frames


@dataclass(frozen=True)
class WienerConfig(AnySkeletonConfig):
    """The config of the default model.

    Attributes:
        width: the number of the network's hidden channels.
        noise: the kinds of noise to mix into clean clips. With none, the noise is STGAE's
            Algorithm 1 as published.
    """

    method: ClassVar[str] = "wiener"

    width: int = 24
    noise: tuple[str, ...] = tuple(KINDS)

    def upgraded(self, variables: Variables) -> Variables:
        """Return stored variables in today's shapes, with zeros for depth weights they lack."""
        return with_depth_weights(variables)

    def build(self, skeleton: Skeleton) -> Method:
        """Return the functions that initialise, train and run the model on this skeleton."""
        network = WienerFilter(skeleton, self.width)

        def init(key: Array) -> Variables:
            """Return fresh variables."""
            joints = jnp.zeros((FRAME_MULTIPLE, len(skeleton), 3))
            tracking = bridged_tracking(joints, skeleton, jnp.array(30.0), jnp.array(False))
            return dict(network.init(key, tracking))

        def make_noisy(key: Array, clip: Clip) -> tuple[Tracking, Array]:
            """Return a noisy input for a training clip, and the (T, N, 3) motion to recover."""
            if not self.noise and clip.tracked is None:
                noisy = corrupt(key, clip.clean, skeleton)
                return bridged_tracking(noisy, skeleton, clip.fps, jnp.array(False)), clip.clean
            mix, confidence, bias = noisy_example(key, clip, skeleton, self.noise)
            tracking = bridged_tracking(mix.noisy, skeleton, clip.fps, mix.remove_tremor)
            target = jnp.where(mix.remove_tremor, mix.steady, mix.moved)
            brief = has_brief_moves(clip)
            return tracking._replace(confidence=confidence, bias=bias, brief=brief), target

        @shape_checked
        def loss(
            variables: Variables, tracking: Tracking, clean: Motion, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
            """Return one clip's loss, and no updated collections. With no key, it is validation.

            The loss adds up each stage's error, the quick real motion that the last two stages
            lose, and how badly the outliers are detected.
            """
            if key is not None:
                tracking, clean = _sometimes_shortened(key, tracking, clean)
            noise = (tracking.joints - clean).T
            to_mm = HAND_SPREAD / (spread(clean) + 1e-6)
            outcome: Any = network.apply(variables, tracking, train=True)
            errors = [to_mm * (noise + correction) for correction in outcome.corrections]
            depth_axis = main_axis(to_mm * velocity(noise))
            stage_losses = jnp.stack([_stage_loss(x, depth_axis, tracking) for x in errors])
            after_spectrum, after_refine = (
                distortion(x, to_mm * clean.T, to_mm * noise, tracking.fps) for x in errors[-2:]
            )
            detection = _detection_loss(outcome.outlier_logits, to_mm * noise, tracking)

            total = jnp.average(stage_losses, weights=jnp.array(_STAGE_WEIGHTS))
            lost_motion = (
                _SPECTRUM_DISTORTION_SHARE * after_spectrum
                + _REFINE_DISTORTION_SHARE * after_refine
            )
            # Only clips with brief real moves count. Asked of every clip, this term left a tenth
            # more of a real tracker's jitter.
            total += tracking.brief * _DISTORTION_WEIGHT * lost_motion
            return total + _DETECTION_WEIGHT * detection, {}

        def run_network(variables: Variables, tracking: Tracking) -> Array:
            """Return the (T, N, 3) joints after one pass of the network."""
            outcome: Any = network.apply(variables, tracking)
            return tracking.joints + outcome.corrections[-1].T

        @shape_checked
        def denoise(variables: Variables, tracking: Tracking) -> Motion:
            """Return the clean joints of one window, without their tremor if that is asked."""
            if tracking.remove_tremor:
                # The shake is found in clean motion, and the network removes what is left of it.
                shaking = run_network(variables, tracking._replace(remove_tremor=False))
                shake = find_tremor(shaking, skeleton, tracking.fps)
                joints = tracking.joints - is_moving(tracking.joints)[:, None] * shake
                tracking = tracking._replace(joints=joints)
            return run_network(variables, tracking)

        return Method(init, make_noisy, loss, Windowed(denoise, _framing))


@shape_checked
def bridged_tracking(
    noisy: Motion, skeleton: Skeleton, fps: Array, remove_tremor: Array
) -> Tracking:
    """Return noisy motion as the network's input, with its gaps filled and marked as missing."""
    missing = find_missing(noisy)
    return Tracking(fill_gaps(noisy, missing, skeleton), missing, fps, remove_tremor)


def _framing(fps: float) -> Framing:
    """Return the windows into which a recording of this frame rate is cut."""
    if fps < _LONG_WINDOW_FPS:
        return Framing(window=128, overlap=16, fewest=_FEWEST_FRAMES)
    return Framing(window=256, overlap=32, fewest=_FEWEST_FRAMES)


def _sometimes_shortened(key: Array, tracking: Tracking, clean: Array) -> tuple[Tracking, Array]:
    """Replace a share of the examples by their first frames, played to and fro to the same length.

    A short recording fills its window in this way, which puts peaks into its noise's spectrum.
    The network must learn not to take those for motion.
    """
    frames = len(clean)
    chance, exponent = jax.random.uniform(key, (2,))
    log_uniform_length = _FEWEST_FRAMES * (frames / _FEWEST_FRAMES) ** exponent
    last = jnp.where(chance < _SHORT_SHARE, log_uniform_length, frames).astype(int) - 1
    to_and_fro = last - jnp.abs(jnp.arange(frames) % (2 * last) - last)
    return jax.tree.map(lambda x: x[to_and_fro] if jnp.ndim(x) else x, (tracking, clean))


def _stage_loss(error: Array, depth_axis: Array, tracking: Tracking) -> Array:
    """Return the loss of a (3, N, T) error in mm: a blend of its log size and its log speed.

    A share of the loss leaves out the noisiest direction, on which `depth_axis` projects.
    """
    frame = jnp.arange(error.shape[-1])
    # A window's ends are faded out by its neighbours, except at the ends of a clip.
    frames_from_end = jnp.minimum(frame, frame[::-1])
    weight = jnp.minimum(1, _END_WEIGHT + frames_from_end / _END_RAMP)
    # Where brief moves must stay, the joints with the largest errors count for more.
    power = jnp.where(tracking.brief, WORST_JOINTS, 1)
    velocity_share = jnp.where(tracking.bias > 0, _VELOCITY_SHARE_WITH_BIAS, _VELOCITY_SHARE)

    def loss_of(x: Array) -> Array:
        position, speed = ((weight * norm(y, 0.005)).mean(-1) for y in (x, velocity(x)))
        floors = _POSITION_FLOOR, _VELOCITY_FLOOR
        return log_error(position, speed, floors, velocity_share, power)

    return with_sharp_axes(loss_of, error, depth_axis, _LATERAL_SHARE)


def _detection_loss(outlier_logits: Array, noise: Array, tracking: Tracking) -> Array:
    """Return the cross-entropy of (N, T) logits against soft labels from the true noise in mm.

    Missing samples are left out. Where a tremor counts as noise, no sample is labelled an outlier.
    """
    size = norm(noise, 0.1)
    usual_size = jnp.exp(jnp.log(size).mean())
    limit = jnp.maximum(_OUTLIER_MM, _OUTLIER_TIMES_USUAL * usual_size)
    labels = ~tracking.remove_tremor * jax.nn.sigmoid(_OUTLIER_SHARPNESS * jnp.log(size / limit))
    cross_entropy = jax.nn.softplus(outlier_logits) - labels * outlier_logits
    return (~tracking.missing.T * cross_entropy).mean()

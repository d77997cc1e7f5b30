"""The default model's network, which cleans one window of frames in four stages.

1. `Detect` marks the outliers, and fits a smoothing spline to the samples that it trusts.
2. `Mend` replaces the outliers by what the other joints suggest, and fits the spline again.
3. `Spectrum` is a Wiener filter, which gives back real motion that the spline smoothed away.
4. `Refine` adds a last correction to each frame.

No layer outputs a position. Each stage computes candidate vectors from the samples, and its
layers read their lengths and choose their weights. `method` wraps this for training and inference.

Terms:
    samples: the tracker's positions, with gaps bridged. Vectors are (3, N, T).
    mm: a millimetre after the window has been scaled to the size of an ordinary hand.
    residual: the samples, less an estimate.
    depth axis: the direction in which the samples are noisiest, which for a camera is depth.
    lateral: across the depth axis, which for a camera is the picture's plane.
    strain: a length, less its usual value.
    head: a last layer, made by `weights_from`. Its outputs are zero before training.

Stored weights depend on every constant here, and on the order of the features.
Plain factors and offsets beside a feature or a head's output only set its scale.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.interface import Tracking
from stgae_jax.methods.wiener.hourglass import FRAME_MULTIPLE, POOLING, Block, Hourglass
from stgae_jax.motion.geometry import HAND_SPREAD, is_moving, length, spread
from stgae_jax.motion.shapes import JointMatrix, Scalar, TrackMask, Tracks, shape_checked
from stgae_jax.motion.skeleton import Skeleton, ancestry, neighbours, parent_or_self
from stgae_jax.motion.temporal import running_median
from stgae_jax.motion.vectors import along, centre, dot, log_length, norm, scaled, share_along
from stgae_jax.nn import structure
from stgae_jax.nn.layers import blend, blends, embed, upsample, weights_from
from stgae_jax.nn.objective import confidence_features, confidence_shares
from stgae_jax.nn.structure import across_joints
from stgae_jax.nn.time_filters import bend, low_passes, smooth, spline_modes, typical, velocity


class _Logit(NamedTuple):
    """The logit `gain * output + start` of a head, which is `start` before training."""

    gain: float
    start: float

    def of(self, output: Array) -> Array:
        """Return the logit for a head's output."""
        return self.gain * output + self.start


class _MaskedLogit(NamedTuple):
    """A head's logit, which starts at one value for outliers and at another for other samples."""

    gain: float
    outlier_start: float
    inlier_start: float

    def of(self, output: Array, is_outlier: Array) -> Array:
        """Return the logit for a head's output."""
        return self.gain * output + jnp.where(is_outlier, self.outlier_start, self.inlier_start)


# Before training, no sample is an outlier. One that is marked so is mostly replaced, and half of
# its residual is believed. Any other sample is nearly kept, and so is its residual.
_OUTLIER_LOGIT = _Logit(gain=6, start=-2)
_REPLACE_LOGIT = _MaskedLogit(gain=3, outlier_start=1.5, inlier_start=-3)
_BELIEVE_LOGIT = _MaskedLogit(gain=3, outlier_start=0, inlier_start=4)

# A window's scale.
_MEDIAN_RADIUS = 2  # frames on each side, in the running median
_STEPS_IN_LEAST_SIZE = 0.5  # a hand counts as at least this many of its mean steps in size
# A lone point counts as a hand of this many steps. In a smaller one, its steps look like leaps.
_STEPS_IN_LONE_SIZE = 100

# Features.
_LENGTH_FLOOR = 0.02  # mm: shorter lengths look alike, as in `log_length`
_FROZEN_FLOOR = 0.005  # mm: this lower floor tells a frozen frame from a still hand
_STRAIN_SCALE = 4  # mm of a bone's strain, beyond which its signed feature levels off
_MISFIT_SCALE = 5  # the same, for the mean strain of a joint's distances to the others
_FEATURE_FPS = 45  # the frame rate at which its feature is zero

# The spline.
_MAX_LOG_TRUST = 10  # a sample's weight in the spline lies between exp(-this) and exp(this)
_TRUST_FPS = 30  # the frame rate at which a score of zero gives a weight of 1
_LAST_SPLINE_SCORE = 0.9  # added to the last spline's scores, so that it starts by smoothing little

# The Wiener filter.
_SLOWEST_FILTERED = 1.2  # Hz: below this, the estimate's own spectrum is left alone
_LEAST_PEAK = 0.4  # on the scale of the peak features: a lower peak does not raise the gain
_SURROUNDINGS_IN_SPECTRUM = 10  # a peak is compared with about one such part of the spectrum

# The bands that `Refine` weighs.
_RESIDUAL_CUTOFFS = np.array([3.0, 6.0])  # Hz: the residual below each may be given back
_ESTIMATE_CUTOFFS = np.array([1.0, 2.0, 4.0, 8.0])  # Hz: the estimate above each may be taken
# The whole residual, the residual below 3 Hz, and the estimate above 1, 2 and 4 Hz.
_MAIN_BANDS = np.array([0, 2, 4, 5, 6])


class Window(NamedTuple):
    """One window of samples, centred and scaled, with what every stage needs to know of it."""

    samples: Tracks  # in mm
    missing: TrackMask  # the samples that only bridge a gap
    confidence: Float[Array, "N T"]  # as a share of the window's highest
    fps: Array
    skeleton: Skeleton
    train: bool
    depth_axis: Float[Array, "3 3"]  # the projection on the depth axis

    def with_depth_of(self, lateral: Tracks, deep: Tracks) -> Tracks:
        """Return vectors that equal `deep` along the depth axis, and `lateral` across it."""
        return lateral + along(self.depth_axis, deep - lateral)

    def lateral_log_lengths(self, *vectors: Tracks) -> list[Array]:
        """Return an (N, T) feature for each argument: its log length across the depth axis."""
        return [log_length(x - along(self.depth_axis, x)) for x in vectors]

    def bones(self, x: Tracks) -> Tracks:
        """Return each joint's vector less its parent's, which is zero for a root."""
        return x - x[:, parent_or_self(self.skeleton)]

    def detached(self, x: Any) -> Any:
        """Return `x` with its gradient stopped in training.

        Each stage has its own loss, so training need not differentiate what a stage is handed.
        """
        return jax.lax.stop_gradient(x) if self.train else x

    def coupling(self, estimate: Tracks, is_outlier: TrackMask | None = None) -> JointMatrix:
        """Return the (N, N) matrix that keeps what other joints do not explain of a joint's move.

        It is read from how the joints move together in `estimate`, where frames with outliers
        count for little. Its prior is that joints with shared ancestors move alike.
        """
        ancestors = ancestry(self.skeleton).astype(np.float32)
        return structure.coupling(estimate, ancestors @ ancestors.T, is_outlier)


def normalised_window(
    tracking: Tracking, skeleton: Skeleton, train: bool
) -> tuple[Window, Tracks, Scalar]:
    """Centre a window of tracking, and scale it to the size of an ordinary hand.

    Returns:
        The window, the running median of its samples, and the length of its millimetre in the
        user's unit.
    """
    chex.assert_is_divisible(len(tracking.joints), FRAME_MULTIPLE)
    joints = tracking.joints - tracking.joints.mean((0, 1))
    missing = tracking.missing
    median = running_median(joints, _MEDIAN_RADIUS)

    # Points that nearly coincide have no size, so their motion sets the scale.
    steps_in_size = _STEPS_IN_LONE_SIZE if len(skeleton) == 1 else _STEPS_IN_LEAST_SIZE
    size = jnp.maximum(spread(median), steps_in_size * length(jnp.diff(joints, axis=0)).mean())
    unit = jnp.where(size > 0, size, 1) / HAND_SPREAD

    confidence = jnp.ones(missing.shape)
    if tracking.confidence is not None:
        confidence = confidence_shares(tracking.confidence, ~missing)[0]
    samples = joints.T / unit
    depth_axis = structure.main_axis(bend(samples))
    window = Window(samples, missing.T, confidence.T, tracking.fps, skeleton, train, depth_axis)
    return window, median.T / unit, unit


class Statistics(NamedTuple):
    """What the first two stages have found out about a window, for the last two."""

    residual: Tracks  # what the spline smoothed away, as far as the samples deserve belief
    coupling: JointMatrix  # see `Window.coupling`
    noise_shape: Float[Array, "3 3 N 1"]  # each joint's residual's covariance, with a trace of 1


class Hidden(NamedTuple):
    """The hidden features that each stage hands to the next."""

    quick: Array  # (N, T, C)
    slow: Array  # (N, T / POOLING, more than C)


class Outcome(NamedTuple):
    """What the network returns for a window."""

    # For each stage, its (3, N, T) estimate less the input, in the user's unit. The last is the
    # result, and the others are for the loss.
    corrections: list[Array]
    outlier_logits: Array  # (N, T), positive for a sample that is taken for an outlier


class WienerFilter(nn.Module):
    """The whole network, which runs the four stages in turn.

    Attributes:
        skeleton: the skeleton of the N joints. It shapes no parameter.
        width: the number of channels of the quick hidden features.
    """

    skeleton: Skeleton
    width: int

    @nn.compact
    @shape_checked
    def __call__(self, tracking: Tracking, train: bool = False) -> Outcome:
        """Return each stage's correction of a window, and which samples are outliers.

        Args:
            tracking: a window with its gaps bridged, of a multiple of `FRAME_MULTIPLE` frames.
            train: whether to stop the gradients of the estimates between the stages.
        """
        window, median, unit = normalised_window(tracking, self.skeleton, train)
        detect = Detect(self.width, name="detect")
        smoothed, outlier_logits, hidden = detect(window, median, tracking.remove_tremor)
        is_outlier = window.missing | (outlier_logits > 0)

        mend = Mend(name="mend")
        mended, residual, hidden = mend(window, window.detached(smoothed), is_outlier, hidden)
        estimate = window.detached(mended)
        noise_shape = structure.error_shape(window.detached(residual))
        statistics = Statistics(residual, window.coupling(estimate), noise_shape)

        restored, hidden = Spectrum(name="spectrum")(window, estimate, statistics, hidden)
        refine = Refine(name="refine")
        refined = refine(window, estimate + restored, restored, is_outlier, statistics, hidden)

        # A joint that never moves is pinned, as a wrist at the origin is, and must stay so.
        moving = is_moving(tracking.joints)[:, None]
        stages = smoothed, mended, estimate + restored, refined
        return Outcome([moving * unit * (x - window.samples) for x in stages], outlier_logits)


class Detect(nn.Module):
    """The first stage marks the outliers, and fits a spline to the samples that it trusts."""

    width: int

    @nn.compact
    @shape_checked
    def __call__(
        self, window: Window, median: Tracks, remove_tremor: Array | bool
    ) -> tuple[Array, Array, Hidden]:
        """Return the (3, N, T) spline, the (N, T) outlier logits, and the hidden features.

        Args:
            window: the samples.
            median: their running median.
            remove_tremor: whether a tremor counts as noise. The layers read it as a feature.
        """
        frame_features, window_features = _sample_features(window, median, remove_tremor)
        quick = embed(frame_features, self.width, "features")
        quick += embed(window_features, self.width, "constants")
        misfit_features = _misfit_features(median)
        quick += upsample(embed(misfit_features, self.width, "misfit"), POOLING)
        quick = Block(window.skeleton, name="block")(quick)
        slow = embed(window_features + misfit_features, self.width * 4 // 3, "slow")
        hidden = Hidden(*Hourglass(window.skeleton, name="hourglass")(quick, slow))

        trust_score, outlier_score = weights_from(nn.relu(hidden.quick), 2, "trust")
        smoothed = _fit_spline(window, window.samples, trust_score, nn.relu(hidden.quick))
        return smoothed, _OUTLIER_LOGIT.of(outlier_score), hidden


class Mend(nn.Module):
    """The second stage replaces outliers by what the other joints suggest, and smooths again."""

    @nn.compact
    @shape_checked
    def __call__(
        self, window: Window, estimate: Tracks, is_outlier: TrackMask, hidden: Hidden
    ) -> tuple[Array, Array, Hidden]:
        """Return a new spline, its residual, and the hidden features.

        The residual is what this spline smoothed away from the mended samples, scaled down where
        a sample does not deserve belief. Later stages give some of it back.
        """
        infill = _infill(
            window, estimate, is_outlier, lambda: window.coupling(estimate, is_outlier)
        )
        # The pull on each joint towards those distances to other joints that hardly change.
        springs = structure.springs(estimate + infill)
        features = [
            *_fit_features(window, estimate + infill),
            log_length(infill),
            log_length(springs),
            2.0 * is_outlier,
            *_lateral_fit_features(window, estimate + infill),
        ]
        quick = hidden.quick + embed(features, hidden.quick.shape[-1], "features")
        quick = Block(window.skeleton, name="block")(quick)
        trust_score, replace_score, believe_score, spring_weight = weights_from(quick, 4, "trust")

        # Each sample moves a share of the way to its replacement. Depth has a share of its own.
        replacement = estimate + infill + scaled(2 * spring_weight, springs)
        lateral_logit = _REPLACE_LOGIT.of(replace_score, is_outlier)
        (depth_score,) = weights_from(quick, 1, "replace_depth")
        depth_logit = lateral_logit + _REPLACE_LOGIT.gain * depth_score
        lateral_change = scaled(nn.sigmoid(lateral_logit), replacement - window.samples)
        depth_change = scaled(nn.sigmoid(depth_logit), replacement - window.samples)
        mended = window.samples + window.with_depth_of(lateral_change, depth_change)

        smoothed = _fit_spline(window, mended, trust_score, quick)
        belief = nn.sigmoid(_BELIEVE_LOGIT.of(believe_score, is_outlier))
        residual = scaled(belief, window.detached(mended - smoothed))
        return smoothed, residual, hidden._replace(quick=quick)


class Spectrum(nn.Module):
    """The third stage is a Wiener filter, with a gain for each joint and frequency.

    The gains are read from the window's own spectrum. A narrow peak, such as a tremor, stands out
    there however weak it is in each frame. The layers run along frequency in place of time.
    """

    @nn.compact
    @shape_checked
    def __call__(
        self, window: Window, estimate: Tracks, statistics: Statistics, hidden: Hidden
    ) -> tuple[Tracks, Hidden]:
        """Return the (3, N, T) motion to add to `estimate`, and the hidden features."""
        residual, coupling, noise_shape = statistics
        frames, width = estimate.shape[-1], hidden.slow.shape[-1]
        # The columns of `modes` are waves, in the order of their frequency in cycles per frame.
        modes, cycles = spline_modes(frames)
        hertz = cycles * window.fps
        estimate_spectrum = jnp.matmul(estimate, modes, precision="highest")
        residual_spectrum = jnp.matmul(residual, modes, precision="highest")
        sample_spectrum = window.detached(estimate_spectrum + residual_spectrum)
        # A bone does not really stretch, so the spectrum of its length is the noise's own.
        bone_length = norm(window.bones(window.detached(estimate + residual)))
        strain_spectrum = (bone_length - typical(bone_length)) @ modes

        to_bins, from_bins = _bin_matrices(frames)
        powers = _powers(window, statistics, sample_spectrum, estimate_spectrum, strain_spectrum)
        features, peaks = _power_features(powers @ to_bins)
        features += [jnp.log(hertz @ to_bins / 4 + 0.05), 4 * cycles @ to_bins - 1]
        h = embed(features, width, "features")
        h += nn.Dense(width, name="window")(hidden.slow.mean(1, keepdims=True))
        h = Block(window.skeleton, name="first")(h)
        h = Block(window.skeleton, name="second")(h)

        # Gains come in pairs, for the residual and for the estimate. The estimate's slowest modes
        # are left out: they hold the motion itself, which is far larger than any correction.
        roll_off = 1 + (_SLOWEST_FILTERED / (hertz + 1e-3)) ** 4
        spectra = jnp.stack([residual_spectrum, estimate_spectrum / roll_off * (cycles > 1e-3)])
        weights = weights_from(h, 6, "joints")
        # The share of a joint's residual that is given back starts from how far a peak stands out.
        peak_height = nn.relu(peaks[:2].max(0) - _LEAST_PEAK)
        wiener_gain = 2 * nn.sigmoid(4 * weights[:1] + 3 * peak_height - 3)
        joint_gains = jnp.split(jnp.concatenate([wiener_gain, weights[1:]]) @ from_bins, 3)
        hand_gains = jnp.split(weights_from(h.mean(0, keepdims=True), 4, "hand") @ from_bins, 2)

        # Two of the three blends are kept only in part: as far as the other joints do not explain
        # them, and in the directions of the noise.
        own, unexplained, noisiest = (blend(gains, spectra) for gains in joint_gains)
        hand, hand_noisiest = (blend(gains, spectra.mean(2, keepdims=True)) for gains in hand_gains)
        change = own + hand + across_joints(coupling, unexplained)
        change += along(noise_shape, noisiest + hand_noisiest)

        summary = nn.Dense(width, name="summary")(0.5 * h.mean(1, keepdims=True))
        restored = jnp.matmul(0.5 * change, modes.T, precision="highest")
        return restored, hidden._replace(slow=hidden.slow + summary)


class Refine(nn.Module):
    """The last stage adds a weighted sum of candidate corrections to each frame.

    Each candidate is a vector that turns with the hand, so the sum does too.
    """

    @nn.compact
    @shape_checked
    def __call__(
        self,
        window: Window,
        estimate: Tracks,
        restored: Tracks,
        is_outlier: TrackMask,
        statistics: Statistics,
        hidden: Hidden,
    ) -> Tracks:
        """Return the final (3, N, T) positions.

        Args:
            window: the samples.
            estimate: the positions after the Wiener filter.
            restored: the part of `estimate` that the Wiener filter added.
            is_outlier: the samples that are missing, or that `Detect` marked.
            statistics: what the first two stages found.
            hidden: the features from the stage before.
        """
        residual, coupling, noise_shape = statistics
        estimate, residual, restored = window.detached((estimate, residual, restored))
        infill = _infill(window, estimate, is_outlier, lambda: coupling)
        springs = structure.springs(estimate + infill)

        # The bands are what smoothing took and might give back, and what it left and might take.
        slow_residuals = low_passes(residual - restored, window.fps, _RESIDUAL_CUTOFFS)
        high_passes = estimate - low_passes(estimate, window.fps, _ESTIMATE_CUTOFFS)
        above_2_hz, above_4_hz = high_passes[1], high_passes[2]
        bands = jnp.concatenate(
            [jnp.stack([residual - restored, restored]), slow_residuals, high_passes]
        )
        hand_bands = bands.mean(2, keepdims=True)
        # The direction in which each joint is moving, or a shorter vector where it hardly moves.
        heading = bend(estimate) + above_2_hz + velocity(estimate)
        heading /= norm(heading, 0.3)

        vectors = [*bands[1:-1], springs, across_joints(coupling, above_2_hz)]
        features = [
            *_fit_features(window, estimate),
            *map(log_length, vectors),
            share_along(noise_shape, bands[0]),
            share_along(noise_shape, above_2_hz),
            *_lateral_fit_features(window, estimate),
            *window.lateral_log_lengths(above_4_hz),
        ]
        width = hidden.quick.shape[-1]
        quick = hidden.quick + embed(features, width, "features")
        quick += embed([log_length(x) for x in hand_bands], width, "hand_features")
        quick += embed([2 * jnp.sum(noise_shape**2, (0, 1))], width, "anisotropy")
        quick, _ = Hourglass(window.skeleton, name="hourglass")(quick, hidden.slow)
        quick = Block(window.skeleton, name="block")(quick)

        to_sample, to_sample_across_bone = _moves_to_samples(window, estimate)
        bone = window.bones(estimate)
        to_usual_length = bone * (structure.usual_length(norm(bone)) / norm(bone, 1.0) - 1)
        from_skeleton = [2 * infill, 2 * springs, to_usual_length]
        repairs = jnp.stack([*from_skeleton, to_sample, to_sample_across_bone])
        main_bands = bands[_MAIN_BANDS]

        # The last three blends are kept only in part: as far as the other joints do not explain
        # them, in the directions of the noise, and along the heading.
        own, repair, unexplained, noisiest, onward = blends(
            quick, [bands, repairs, main_bands, main_bands, main_bands[::2]], "joints"
        )
        hand, hand_noisiest = blends(quick.mean(0, keepdims=True), [hand_bands] * 2, "hand")
        change = own + repair + hand + across_joints(coupling, unexplained)
        in_noise_directions = along(noise_shape, noisiest + hand_noisiest)
        change += in_noise_directions + scaled(dot(onward, heading), heading)
        # Bones tell much about a noisy depth, which must not spill into the lateral axes.
        depth_weights = weights_from(quick, len(from_skeleton), "depth")
        change += along(window.depth_axis, blend(depth_weights, repairs[: len(from_skeleton)]))

        # Weights that change from frame to frame leave a roughness of their own, which one more
        # spline removes. Its input is no longer the tracker's, so the confidence does not apply.
        (trust_score,) = weights_from(quick, 1, "trust")
        confident = window._replace(confidence=jnp.ones(()))
        refined = estimate + 0.5 * change
        return _fit_spline(confident, refined, trust_score + _LAST_SPLINE_SCORE, quick)


def _infill(
    window: Window, estimate: Array, is_outlier: Array, coupling: Callable[[], Array]
) -> Array:
    """Return the (3, N, T) change that makes the outlier joints move as the other joints suggest.

    Many windows have no outlier, and inference then skips the work. `coupling` is a function so
    that making the matrix is skipped too.
    """

    def follow_other_joints() -> Array:
        return structure.follow(estimate, is_outlier, coupling())

    if window.train:
        return follow_other_joints()
    return jax.lax.cond(is_outlier.any(), follow_other_joints, lambda: 0 * estimate)


def _moves_to_samples(window: Window, estimate: Array) -> tuple[Array, Array]:
    """Return the move from the estimate to each measured sample, and its part across the bone.

    A joint that the tracker misplaced along its bone still shows where it was across the bone.
    """
    move = ~window.missing * (window.samples - estimate)
    bone = window.bones(window.samples)
    return move, move - bone * dot(move, bone) / norm(bone, 1.0) ** 2


def _fit_spline(window: Window, points: Tracks, trust_score: Array, hidden: Array) -> Tracks:
    """Fit a smoothing spline, which stays the closer to a point the higher its (N, T) score is.

    Along the depth axis the result comes from a second spline. A head, which this adds to the
    calling stage, reads from the `hidden` features how far that spline's scores differ.
    """
    depth_score = trust_score + weights_from(hidden, 1, "depth_trust")[0]
    trusts = [_trust(window, score) * window.confidence for score in (trust_score, depth_score)]
    # As further joints, both splines share one pass over the frames.
    both = smooth(jnp.tile(points, (1, 2, 1)), jnp.concatenate(trusts), window.fps)
    lateral, deep = jnp.split(both, 2, 1)
    return window.with_depth_of(lateral, deep)


def _trust(window: Window, score: Array) -> Array:
    """Turn a head's score into a point's weight in the spline, which falls as the rate rises."""
    return jnp.exp(_MAX_LOG_TRUST * jnp.tanh(0.4 * score)) * (_TRUST_FPS / window.fps) ** 2


def _sample_features(
    window: Window, median: Array, remove_tremor: Array | bool
) -> tuple[list[Array], list[Array]]:
    """Describe how rough the samples are, and how their bones stretch, for `Detect`.

    Returns:
        The (N, T) features of each frame, and the features that hold for the whole window.
    """
    samples = window.samples
    bone_length = norm(window.bones(samples))
    usual_length = structure.usual_length(bone_length)
    step = velocity(samples)
    acceleration = bend(samples)
    vectors = [
        acceleration,
        bend(acceleration),
        bend(samples, 2),
        window.bones(acceleration),
        centre(acceleration),
        step - centre(step),
        samples - median,
        window.bones(samples - median),
    ]
    strain = bone_length - usual_length
    roughness = [
        *map(log_length, vectors),
        log_length(step, _FROZEN_FLOOR),
        _log_magnitude(strain),
        _soft_sign(strain, _STRAIN_SCALE),
        _log_magnitude(velocity(bone_length)),
    ]
    lateral_roughness = window.lateral_log_lengths(
        acceleration, bend(acceleration), bend(samples, 2), window.bones(acceleration)
    )
    frame_features = [
        *roughness,
        2.0 * window.missing,
        _run_up(step),
        _run_up(step - centre(step)),
        *confidence_features(window.confidence),
        *lateral_roughness,
    ]

    joint, parent, child = neighbours(window.skeleton).T
    window_features = [
        # Beside its mean over time, a roughness tells how far a frame is from the noise level.
        *map(typical, roughness),
        jnp.log((usual_length + 5) / 35),  # zero for a bone of 30 mm
        jnp.asarray(parent == joint, float)[:, None],  # a root
        jnp.asarray(child == joint, float)[:, None],  # a tip or a fork
        jnp.log(window.fps / _FEATURE_FPS),
        2.0 * jnp.asarray(remove_tremor),
        *map(typical, lateral_roughness),
    ]
    return frame_features, window_features


def _misfit_features(median: Array) -> list[Array]:
    """Describe how far each joint is from its usual distances to the others, at the slow rate.

    They are read from the running median, so they show errors that last, and not single spikes.
    """
    mean_strain, mean_square = structure.misfit(median[..., POOLING // 2 :: POOLING])
    log_misfit = jnp.log(mean_square + 0.1) / 2
    signed = 2 * mean_strain / jnp.sqrt(mean_strain**2 + _MISFIT_SCALE**2)
    return [log_misfit, log_misfit - typical(log_misfit), signed]


def _run_up(step: Array) -> Array:
    """Measure how far each step goes on from, or into, its neighbour: 2 in a jab, 0 at a glitch."""
    squared = dot(step, step)
    next_step = jnp.roll(step, -1, -1)
    agreement = dot(step, next_step) / (squared + jnp.roll(squared, -1, -1) + 1)
    return 4 * jnp.maximum(agreement, jnp.roll(agreement, 1, -1))


def _fit_features(window: Window, estimate: Array) -> list[Array]:
    """Describe how the samples differ from an estimate, and how smooth and rigid that is."""
    residual = window.samples - estimate
    bone = window.bones(estimate)
    vectors = [
        residual,
        window.bones(residual),
        velocity(residual),
        velocity(estimate),
        bend(estimate),
    ]
    return [*map(log_length, vectors), _log_magnitude(norm(bone) - typical(norm(bone)))]


def _lateral_fit_features(window: Window, estimate: Array) -> list[Array]:
    """Describe the residual, its velocity and the estimate's roughness, with depth left out."""
    residual = window.samples - estimate
    return window.lateral_log_lengths(residual, velocity(residual), bend(estimate))


def _log_magnitude(x: Array) -> Array:
    """Return the size of signed lengths as a feature, on the scale of `log_length`."""
    return jnp.log(x**2 + _LENGTH_FLOOR**2) / 4


def _soft_sign(x: Array, scale: float) -> Array:
    """Squash `x` to between -1 and 1. It is about `x / scale` near zero."""
    return x / jnp.sqrt(x**2 + scale**2)


def _powers(
    window: Window, statistics: Statistics, samples: Array, estimate: Array, strain: Array
) -> Array:
    """Return (9, N, T) power spectra, from the spectra of the samples, estimate and bone strain."""
    views = [
        samples,
        estimate,
        window.bones(samples),
        samples - centre(samples),
        centre(samples),
        across_joints(statistics.coupling, samples),
        along(statistics.noise_shape, samples),
    ]
    lateral = samples - along(window.depth_axis, samples)
    powers = [*(dot(x, x) for x in views), strain**2, dot(lateral, lateral)]
    return jnp.stack(jnp.broadcast_arrays(*powers))


def _power_features(powers: Array) -> tuple[list[Array], Array]:
    """Describe the result of `_powers` for the layers, once it is averaged into bins.

    Returns:
        The (N, bins) features, and (3, N, bins) how far each bin stands out from its surroundings:
        in a joint's motion, in its motion about the hand's centre, and in that centre's motion.
    """
    bins = powers.shape[-1]
    levels = jnp.log(powers + _LENGTH_FLOOR**2) / 4
    # Differences are small beside the fall of the whole spectrum, so they are given apart.
    of_joint, about_centre, of_centre = 0, 3, 4
    above_surroundings = levels - levels @ _surroundings(bins)
    peaks = 3 * above_surroundings[np.array([of_joint, about_centre, of_centre])]
    noise_floor = levels[:1, :, bins // 2 :].mean(-1, keepdims=True)
    features = [levels[0], *(levels[:1] - noise_floor), *(2 * (levels[1:] - levels[0])), *peaks]
    return features, peaks


def _bin_matrices(frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices that average modes into overlapping bins, and interpolate them back.

    They are (frames, bins) and (bins, frames), with one bin for every `POOLING` modes.
    """
    centres = POOLING * np.arange(frames // POOLING) + (POOLING - 1) / 2
    triangles = np.maximum(0, 1 - np.abs(np.arange(frames)[:, None] - centres) / POOLING)
    to_bins = triangles / triangles.sum(0)
    from_bins = triangles.T / triangles.sum(1)
    return to_bins.astype(np.float32), from_bins.astype(np.float32)


def _surroundings(bins: int) -> np.ndarray:
    """Return the (bins, bins) matrix that takes a Gaussian mean of the bins around each bin."""
    distances = np.arange(bins) - np.arange(bins)[:, None]
    gaussian = np.exp(-0.5 * (distances / (bins / _SURROUNDINGS_IN_SPECTRUM)) ** 2)
    return (gaussian / gaussian.sum(0)).astype(np.float32)

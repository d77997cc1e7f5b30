"""Four stages: find wrong samples, mend them, filter by the spectrum, and refine in time."""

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

_TAKEN_CUTOFFS, _LEFT_CUTOFFS = np.array([3.0, 6.0]), np.array([1.0, 2.0, 4.0, 8.0])  # Hz
_MEDIAN_RADIUS = 2  # frames
# A lone point counts as a hand of this many steps. In a smaller one, its steps look like leaps.
_STEPS_IN_LONE_SIZE = 100


class Window(NamedTuple):
    raw: Tracks  # centred, in mm of an ordinary hand
    missing: TrackMask
    confidence: Float[Array, "N T"]  # as a share of the window's highest
    fps: Array
    skeleton: Skeleton
    train: bool
    depth_axis: Float[
        Array, "3 3"
    ]  # projects on the noisiest direction, which for a camera is depth

    def with_depth_of(self, flat: Tracks, deep: Tracks) -> Tracks:
        """Return vectors that are `deep` along the noisiest direction, and `flat` across it."""
        return flat + along(self.depth_axis, deep - flat)

    def flat_lengths(self, *vectors: Tracks) -> list[Array]:
        """Return features of the vectors' lengths across the noisiest direction."""
        return [log_length(x - along(self.depth_axis, x)) for x in vectors]

    def bones(self, x: Tracks) -> Tracks:
        return x - x[:, parent_or_self(self.skeleton)]

    def measured(self, x: Any) -> Any:
        """Each stage has its own loss, so training need not differentiate what it is handed."""
        return jax.lax.stop_gradient(x) if self.train else x

    def coupling(self, estimate: Tracks, wrong: TrackMask | None = None) -> JointMatrix:
        lines = ancestry(self.skeleton).astype(np.float32)
        return structure.coupling(estimate, lines @ lines.T, wrong)


def normalised_window(
    tracking: Tracking, skeleton: Skeleton, train: bool
) -> tuple[Window, Tracks, Scalar]:
    """Return the window, its running median, and its millimetre's length in the user's unit."""
    chex.assert_is_divisible(len(tracking.joints), FRAME_MULTIPLE)
    joints, missing = tracking.joints - tracking.joints.mean((0, 1)), tracking.missing
    median, shares = running_median(joints, _MEDIAN_RADIUS), jnp.ones(missing.shape)
    # Points that nearly coincide have no size, so their motion sets the scale.
    steps_in_size = _STEPS_IN_LONE_SIZE if len(skeleton) == 1 else 0.5
    size = jnp.maximum(spread(median), steps_in_size * length(jnp.diff(joints, axis=0)).mean())
    unit = jnp.where(size > 0, size, 1) / HAND_SPREAD
    if tracking.confidence is not None:
        shares = confidence_shares(tracking.confidence, ~missing)[0]
    raw = joints.T / unit
    depth_axis = structure.main_axis(bend(raw))
    window = Window(raw, missing.T, shares.T, tracking.fps, skeleton, train, depth_axis)
    return window, median.T / unit, unit


class Structure(NamedTuple):
    """What the last two stages know of a window from the first two."""

    credible: Tracks  # what smoothing took from the samples that deserve belief
    coupled: JointMatrix
    noise_shape: Float[Array, "3 3 N 1"]


class Hidden(NamedTuple):
    quick: Array  # (N, T, C)
    slow: Array  # (N, T / POOLING, wider)


class Outcome(NamedTuple):
    corrections: list[Array]  # each stage's, (3, N, T); the last is the result
    wrongness: Array  # (N, T) the logit of each sample being an outlier


class WienerFilter(nn.Module):
    skeleton: Skeleton
    width: int

    @nn.compact
    @shape_checked
    def __call__(self, tracking: Tracking, train: bool = False) -> Outcome:
        window, median, unit = normalised_window(tracking, self.skeleton, train)
        detect = Detect(self.width, name="detect")
        first, wrongness, hidden = detect(window, median, tracking.remove_tremor)
        wrong = window.missing | (wrongness > 0)
        second, credible, hidden = Mend(name="mend")(window, window.measured(first), wrong, hidden)
        estimate, noise_shape = (
            window.measured(second),
            structure.error_shape(window.measured(credible)),
        )
        known = Structure(credible, window.coupling(estimate), noise_shape)
        restored, hidden = Spectrum(name="spectrum")(window, estimate, known, hidden)
        last = Refine(name="refine")(window, estimate + restored, restored, wrong, known, hidden)
        moves = is_moving(tracking.joints)[:, None]
        stages = first, second, estimate + restored, last
        return Outcome([moves * unit * (x - window.raw) for x in stages], wrongness)


class Detect(nn.Module):
    """Say which samples are wrong, and fit a smoothing spline to those that can be trusted."""

    width: int

    @nn.compact
    @shape_checked
    def __call__(
        self, window: Window, median: Tracks, remove_tremor: Array | bool
    ) -> tuple[Array, Array, Hidden]:
        raw, bone = window.raw, norm(window.bones(window.raw))
        step, jolt = velocity(raw), bend(raw)
        vectors = [jolt, bend(jolt), bend(raw, 2), window.bones(jolt), centre(jolt)]
        vectors += [step - centre(step), raw - median, window.bones(raw - median)]
        usual = structure.usual_length(bone)
        features = [
            *map(log_length, vectors),
            # A lower floor tells a frozen frame from a still hand.
            log_length(step, 0.005),
            *_strain_features(bone - usual),
            jnp.log(velocity(bone) ** 2 + 0.02**2) / 4,
            2.0 * window.missing,
            *map(_run_up, (step, step - centre(step))),
            *confidence_features(window.confidence),
        ]
        _, parent, child = neighbours(window.skeleton).T
        joint = np.arange(len(window.skeleton))
        constants = [
            # Beside these, each length above also tells how far it is from the clip's noise level.
            *(typical(x) for x in features[:12]),
            jnp.log((usual + 5) / 35),
            jnp.asarray(parent == joint, float)[:, None],
            jnp.asarray(child == joint, float)[:, None],
            jnp.log(window.fps / 45),
            2.0 * jnp.asarray(remove_tremor),
        ]
        flat = window.flat_lengths(jolt, bend(jolt), bend(raw, 2), window.bones(jolt))
        features, constants = features + flat, constants + [typical(x) for x in flat]
        quick = embed(features, self.width, "features") + embed(constants, self.width, "constants")
        strain, squared = structure.misfit(median[..., POOLING // 2 :: POOLING])
        misfit = jnp.log(squared + 0.1) / 2
        lasting = [misfit, misfit - typical(misfit), 2 * strain / jnp.sqrt(strain**2 + 25)]
        quick += upsample(embed(lasting, self.width, "misfit"), POOLING)
        quick = Block(window.skeleton, name="block")(quick)
        slow = embed(constants + lasting, self.width * 4 // 3, "slow")
        hidden = Hidden(*Hourglass(window.skeleton, name="hourglass")(quick, slow))
        score, wrongness = weights_from(nn.relu(hidden.quick), 2, "trust")
        return _spline(window, raw, score, nn.relu(hidden.quick)), 6 * wrongness - 2, hidden


class Mend(nn.Module):
    """Replace wrong samples by what the other joints suggest, and fit the spline again.

    Also returns what that smoothing took from the samples which deserve belief.
    """

    @nn.compact
    @shape_checked
    def __call__(
        self, window: Window, estimate: Tracks, wrong: TrackMask, hidden: Hidden
    ) -> tuple[Array, Array, Hidden]:
        follow = _follow(window, estimate, wrong, lambda: window.coupling(estimate, wrong))
        springs = structure.springs(estimate + follow)
        features = [*_fit_features(window, estimate + follow), *map(log_length, (follow, springs))]
        features += [2.0 * wrong, *_flat_fit_features(window, estimate + follow)]
        quick = hidden.quick + embed(features, hidden.quick.shape[-1], "features")
        quick = Block(window.skeleton, name="block")(quick)
        score, replace, believe, pull = weights_from(quick, 4, "trust")
        guess = estimate + follow + scaled(2 * pull, springs)
        replace = 3 * replace + jnp.where(wrong, 1.5, -3)
        (deeper,) = weights_from(quick, 1, "replace_depth")
        changes = (
            scaled(nn.sigmoid(x), guess - window.raw) for x in (replace, replace + 3 * deeper)
        )
        samples = window.raw + window.with_depth_of(*changes)
        result = _spline(window, samples, score, quick)
        credible = scaled(
            nn.sigmoid(3 * believe + jnp.where(wrong, 0, 4)), window.measured(samples - result)
        )
        return result, credible, hidden._replace(quick=quick)


class Spectrum(nn.Module):
    """A Wiener filter: gains for each joint and frequency, read from the window's own spectrum.

    A narrow peak, such as a tremor, stands out here however weak it is in each frame.
    """

    @nn.compact
    @shape_checked
    def __call__(
        self, window: Window, estimate: Tracks, known: Structure, hidden: Hidden
    ) -> tuple[Tracks, Hidden]:
        credible, coupled, noise_shape = known
        frames, width = estimate.shape[-1], hidden.slow.shape[-1]
        modes, cycles = spline_modes(frames)
        hertz = cycles * window.fps
        kept, taken = (jnp.matmul(x, modes, precision="highest") for x in (estimate, credible))
        whole = window.measured(kept + taken)
        # A bone does not really stretch, so this is the noise's own spectrum.
        stretch = norm(window.bones(window.measured(estimate + credible)))
        stretch = (stretch - typical(stretch)) @ modes
        parts = [whole, kept, window.bones(whole), whole - centre(whole), centre(whole)]
        parts += [across_joints(coupled, whole), along(noise_shape, whole)]
        flat = whole - along(window.depth_axis, whole)
        squares = *(dot(x, x) for x in parts), stretch**2, dot(flat, flat)
        powers = jnp.stack(jnp.broadcast_arrays(*squares))
        binning, spreading = _bins(frames)
        levels = jnp.log(powers @ binning + 0.02**2) / 4
        # Differences are small beside the fall of the whole spectrum, so they are given apart.
        peaks = 3 * (levels - levels @ _surroundings(len(spreading)))[np.array([0, 3, 4])]
        floor = levels[:1, :, len(spreading) // 2 :].mean(-1, keepdims=True)
        features = [levels[0], *(levels[:1] - floor), *(2 * (levels[1:] - levels[0])), *peaks]
        features += [jnp.log(hertz @ binning / 4 + 0.05), 4 * cycles @ binning - 1]

        h = embed(features, width, "features") + nn.Dense(width, name="window")(
            hidden.slow.mean(1, keepdims=True)
        )
        h = Block(window.skeleton, name="first")(h)
        h = Block(window.skeleton, name="second")(h)
        # The slowest modes hold the motion itself, which is far larger than any correction.
        bands = jnp.stack([taken, kept / (1 + (1.2 / (hertz + 1e-3)) ** 4) * (cycles > 1e-3)])
        weights = weights_from(h, 6, "joints")
        # A Wiener filter's gain, which starts from how far each peak stands out.
        wiener = 2 * nn.sigmoid(4 * weights[:1] + 3 * nn.relu(peaks[:2].max(0) - 0.4) - 3)
        gains = jnp.split(jnp.concatenate([wiener, weights[1:]]) @ spreading, 3)
        gains += jnp.split(weights_from(h.mean(0, keepdims=True), 4, "hand") @ spreading, 2)
        own, unexplained, noisiest = (blend(w, bands) for w in gains[:3])
        hand, hand_noisiest = (blend(w, bands.mean(2, keepdims=True)) for w in gains[3:])
        change = own + hand + across_joints(coupled, unexplained)
        change += along(noise_shape, noisiest + hand_noisiest)
        summary = nn.Dense(width, name="summary")(0.5 * h.mean(1, keepdims=True))
        restored = jnp.matmul(0.5 * change, modes.T, precision="highest")
        return restored, hidden._replace(slow=hidden.slow + summary)


class Refine(nn.Module):
    """Add a weighted sum of corrections for each frame, each a vector that turns with the hand."""

    @nn.compact
    @shape_checked
    def __call__(
        self,
        window: Window,
        estimate: Tracks,
        restored: Tracks,
        wrong: TrackMask,
        known: Structure,
        hidden: Hidden,
    ) -> Tracks:
        credible, coupled, noise_shape = known
        estimate, credible, restored = window.measured((estimate, credible, restored))
        follow = _follow(window, estimate, wrong, lambda: coupled)
        springs = structure.springs(estimate + follow)
        # What smoothing took away and might give back, and what it left and might still take.
        taken = low_passes(credible - restored, window.fps, _TAKEN_CUTOFFS)
        left = estimate - low_passes(estimate, window.fps, _LEFT_CUTOFFS)
        bands = jnp.concatenate([jnp.stack([credible - restored, restored]), taken, left])
        hand_bands = bands.mean(2, keepdims=True)
        heading = bend(estimate) + left[1] + velocity(estimate)
        heading /= norm(heading, 0.3)

        vectors = [*bands[1:-1], springs, across_joints(coupled, left[1])]
        features = [*_fit_features(window, estimate), *map(log_length, vectors)]
        features += [share_along(noise_shape, x) for x in (bands[0], left[1])]
        features += _flat_fit_features(window, estimate) + window.flat_lengths(left[2])
        width = hidden.quick.shape[-1]
        quick = hidden.quick + embed(features, width, "features")
        quick += embed([log_length(x) for x in hand_bands], width, "hand_features")
        quick += embed([2 * jnp.sum(noise_shape**2, (0, 1))], width, "anisotropy")
        quick, _ = Hourglass(window.skeleton, name="hourglass")(quick, hidden.slow)
        quick = Block(window.skeleton, name="block")(quick)

        # A joint that was moved along its bone still shows where it was across it.
        error, raw_bone = ~window.missing * (window.raw - estimate), window.bones(window.raw)
        across = error - raw_bone * dot(error, raw_bone) / norm(raw_bone, 1.0) ** 2
        bone = window.bones(estimate)
        stretch = bone * (structure.usual_length(norm(bone)) / norm(bone, 1.0) - 1)
        extras = jnp.stack([2 * follow, 2 * springs, stretch, error, across])
        few = bands[np.array([0, 2, 4, 5, 6])]
        own, extra, unexplained, noisiest, onward = blends(
            quick, [bands, extras, few, few, few[::2]], "joints"
        )
        hand, hand_noisiest = blends(quick.mean(0, keepdims=True), [hand_bands] * 2, "hand")
        step = own + extra + hand + across_joints(coupled, unexplained)
        step += along(noise_shape, noisiest + hand_noisiest) + scaled(dot(onward, heading), heading)
        # Bones tell much about a noisy depth, which must not spill into the sharp axes.
        step += along(window.depth_axis, blend(weights_from(quick, 3, "depth"), extras[:3]))
        # Weights that change from frame to frame leave a roughness of their own.
        (score,) = weights_from(quick, 1, "trust")
        return _spline(
            window._replace(confidence=jnp.ones(())), estimate + 0.5 * step, score + 0.9, quick
        )


def _follow(window: Window, estimate: Array, wrong: Array, coupled: Callable[[], Array]) -> Array:
    """Many windows have no wrong sample, and need not pay for it."""
    if window.train:
        return structure.follow(estimate, wrong, coupled())
    return jax.lax.cond(
        wrong.any(), lambda: structure.follow(estimate, wrong, coupled()), lambda: 0 * estimate
    )


def _spline(window: Window, samples: Tracks, score: Array, hidden: Array) -> Tracks:
    """Smooth the samples as far as their (N, T) score says. Depth gets a score of its own."""
    scores = score, score + weights_from(hidden, 1, "depth_trust")[0]
    # As further joints, both splines share one pass over the frames.
    trust = jnp.concatenate([_trust(window, x) * window.confidence for x in scores])
    both = smooth(jnp.concatenate([samples, samples], 1), trust, window.fps)
    return window.with_depth_of(*jnp.split(both, 2, 1))


def _trust(window: Window, score: Array) -> Array:
    return jnp.exp(10 * jnp.tanh(0.4 * score)) * (30 / window.fps) ** 2


def _run_up(step: Array) -> Array:
    """How far each step goes on from, or into, its neighbour: 2 in a jab, and 0 at a glitch."""
    squared, later = dot(step, step), jnp.roll(step, -1, -1)
    onward = dot(step, later) / (squared + jnp.roll(squared, -1, -1) + 1)
    return 4 * jnp.maximum(onward, jnp.roll(onward, 1, -1))


def _strain_features(strain: Array) -> list[Array]:
    return [jnp.log(strain**2 + 0.02**2) / 4, strain / jnp.sqrt(strain**2 + 16)]


def _fit_features(window: Window, estimate: Array) -> list[Array]:
    """How the samples differ from an estimate, and how plausible that is."""
    error, bone = window.raw - estimate, window.bones(estimate)
    vectors = [error, window.bones(error), velocity(error), velocity(estimate), bend(estimate)]
    return [*map(log_length, vectors), _strain_features(norm(bone) - typical(norm(bone)))[0]]


def _flat_fit_features(window: Window, estimate: Array) -> list[Array]:
    error = window.raw - estimate
    return window.flat_lengths(error, velocity(error), bend(estimate))


def _bins(frames: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices that average modes into overlapping bins, and that interpolate them back."""
    centres = POOLING * np.arange(frames // POOLING) + (POOLING - 1) / 2
    tents = np.maximum(0, 1 - np.abs(np.arange(frames)[:, None] - centres) / POOLING)
    return (tents / tents.sum(0)).astype("f4"), (tents.T / tents.sum(1)).astype("f4")


def _surroundings(bins: int) -> np.ndarray:
    bell = np.exp(-0.5 * ((np.arange(bins) - np.arange(bins)[:, None]) / (bins / 10)) ** 2)
    return (bell / bell.sum(0)).astype("f4")

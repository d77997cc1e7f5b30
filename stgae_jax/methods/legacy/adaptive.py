"""Release 0.1's default model: `adaptive_network`, with the fixed steps before and after it.

A tremor is subtracted first if that is asked for. After the network come a fallback for stretched
bones, and a filter for heavy white noise. Motion is (T, N, 3), in the user's unit.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.interface import Framing, Tracking, Variables
from stgae_jax.methods.legacy.adaptive_filters import low_passes, spline_modes
from stgae_jax.methods.legacy.adaptive_network import correction
from stgae_jax.motion.geometry import HAND_SPREAD, is_moving, length, spread
from stgae_jax.motion.shapes import Motion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, ancestry, anchors, parent_or_self
from stgae_jax.motion.temporal import blur, running_median

_FALLBACK_STRAIN = (0.5, 0.9)  # of a bone's length, beyond the input's own: the fallback fades in
_FALLBACK_SECONDS = 0.3  # over which the fallback spreads
# Removing white noise fades in from the first value of each pair to the second.
_HEAVY_NOISE = (1.8, 2.8)  # mm on each axis, for an ordinary hand
_FLAT_SPECTRUM = (0.45, 0.65)  # the power in the weakest quick band, over the mean of all four

_TREMOR_RATES = np.arange(3.75, 12.6, 0.25)  # Hz
_POSE_CUTOFF = 2.3  # Hz: slower motion is the pose
_TREMOR_CUTOFF = 3.8  # Hz: quicker motion is mostly shake
_MIN_TREMOR_SHARE = 0.65  # of all other quick motion: a weaker shake is more likely no tremor
_TREMOR_SECONDS = 0.28  # over which a tremor's rate and strength hold


def framing(fps: float) -> Framing:
    """Return the lengths of a window and of its overlap, which are doubled from 45 fps on."""
    return Framing(128, 32, fewest=7) if fps < 45 else Framing(256, 64, fewest=7)


@shape_checked
def denoise(skeleton: Skeleton, variables: Variables, tracking: Tracking) -> Motion:
    """Clean one window of motion with the stored weights, and return its (T, N, 3) joints.

    To remove a tremor it cleans twice: once to find the tremor, and again with that subtracted.
    """

    def clean(tracking: Tracking) -> Array:
        """Run the network, and the two safeguards after it."""
        result = tracking.joints + correction(variables["params"], tracking, skeleton)
        result = _median_fallback(result, tracking.joints, skeleton, tracking.fps)
        return _without_white_noise(result, skeleton, tracking.fps)

    if tracking.remove_tremor:
        shake = _tremor(clean(tracking._replace(remove_tremor=False)), skeleton, tracking.fps)
        joints = tracking.joints - is_moving(tracking.joints)[:, None] * shake
        tracking = tracking._replace(joints=joints)
    return clean(tracking)


def _median_fallback(result: Array, joints: Array, skeleton: Skeleton, fps: Array) -> Array:
    """Fall back on the input's median where the result stretches bones that the input does not."""
    median, parents = running_median(joints, 3), parent_or_self(skeleton)
    raw, before, after = (length(x - x[:, parents]) for x in (joints, median, result))
    usual = before.mean(0)
    longest = jnp.maximum(jnp.maximum(before, usual), raw)
    fallback = _ramp((after - longest) / (usual + 0.3 * usual.mean() + 1e-20), _FALLBACK_STRAIN)

    apart = np.abs(np.arange(len(joints)) - np.arange(len(joints))[:, None])
    nearby = jnp.clip(2 - apart / (_FALLBACK_SECONDS * fps), 0, 1)
    # A bone takes its whole finger along, but not the root that all fingers share.
    ancestors = ancestry(skeleton) & (parents != np.arange(len(parents)))
    fallback = jnp.minimum(nearby @ fallback @ (ancestors | ancestors.T), 1)
    return result + fallback[..., None] * (median - result)


def _without_white_noise(joints: Array, skeleton: Skeleton, fps: Array) -> Array:
    """Subtract the white noise from joints that still have much of it, and leave others alone."""
    # A geometric mean, so that a few quick moves do not count. White noise grows 70-fold.
    powers, size = jnp.mean(jnp.diff(joints, 4, axis=0) ** 2, (1, 2)) / 70, spread(joints)
    noise = jnp.exp(jnp.log(powers + 1e-30).mean() / 2) * HAND_SPREAD / (size + 1e-12)
    # At a low rate, lively motion itself is nearly white.
    heavy = _ramp(noise * jnp.minimum(fps / 30, 1) ** 1.5, _HEAVY_NOISE) * (size > 0)

    def filtered() -> Array:
        roots = joints[:, anchors(skeleton)]
        return joints - heavy * (_white_part(roots) + _white_part(joints - roots))

    return jax.lax.cond(heavy > 0, filtered, lambda: joints)


def _white_part(joints: Array) -> Array:
    """Estimate the white noise in (T, N, 3) joints, as a Wiener filter would.

    The quicker half of the spectrum gives the noise's level. If it is not flat, the result is zero.
    """
    modes = spline_modes(len(joints))[0]
    spectrum = jnp.tensordot(modes.T, joints - joints[0], 1, precision="highest")
    power = (spectrum**2).mean((1, 2)) + 1e-30
    bands = power[len(power) // 2 :].reshape(4, -1).mean(1)
    # Blurred as logarithms, or slow motion would drown its neighbours.
    usual = jnp.exp(blur(jnp.log(power)[:, None, None], jnp.float32(2)))
    share = _ramp(bands.min() / bands.mean(), _FLAT_SPECTRUM) * jnp.minimum(
        1.3 * bands.mean() / usual, 1
    )
    # The first two modes are the straight lines.
    return jnp.tensordot(modes[:, 2:], (share * spectrum)[2:], 1, precision="highest")


def _ramp(x: Array, ends: tuple[float, float]) -> Array:
    """Return 0 where x is below the first of `ends`, 1 above the second, and a line between."""
    return jnp.clip((x - ends[0]) / (ends[1] - ends[0]), 0, 1)


def _tremor(joints: Array, skeleton: Skeleton, fps: Array) -> Array:
    """Return the (T, N, 3) displacements by a rigid tremor, whose rate and strength drift.

    The result fades to zero where the shake is weak beside the hand's other quick motion.
    """
    pose = low_passes(joints.T, fps, np.array([_POSE_CUTOFF]), order=12)[0].T
    basis = _rigid_basis(pose - pose[:, anchors(skeleton)])
    rest = (joints - pose).reshape(len(joints), -1, 1)
    moves = jnp.linalg.solve(basis.mT @ basis + 1e-3 * jnp.eye(6), basis.mT @ rest)[..., 0]

    time = jnp.arange(len(joints)) / fps
    gaussian = jnp.exp(-0.5 * ((time - time[:, None]) / _TREMOR_SECONDS) ** 2)
    nearby = gaussian / gaussian.sum(1, keepdims=True)
    quick = moves - low_passes(moves.T, fps, np.array([_TREMOR_CUTOFF]), order=16)[0].T
    carrier = _carrier(moves @ _main_direction(quick), nearby, fps)
    envelope = nearby @ (moves * carrier.conj())
    pattern = _main_direction(envelope)
    shake = 2 * (carrier * (envelope @ pattern.conj())[:, None] * pattern).real
    # A tremor lasts, so medians tell it from a burst of deliberate motion.
    found, other = (jnp.median(length(jnp.diff(x, 2, axis=0))) for x in (shake, moves - shake))
    probability = jax.nn.sigmoid(4 * jnp.log((found + 1e-20) / (_MIN_TREMOR_SHARE * other + 1e-20)))
    return probability * (basis @ shake[..., None]).reshape(joints.shape)


def _rigid_basis(pose: Array) -> Array:
    """Return a (T, 3N, 6) basis of shifts and of turns about the root, orthonormal on average."""
    from_root = pose / (length(pose).mean() + 1e-12)
    rotations = jnp.cross(jnp.eye(3), from_root[:, :, None]).mT
    basis = jnp.concatenate([jnp.broadcast_to(jnp.eye(3), rotations.shape), rotations], -1)
    basis = basis.reshape(len(pose), -1, 6)
    overlap = (basis.mT @ basis).mean(0) + 1e-3 * jnp.eye(6)
    return basis @ jnp.linalg.inv(jnp.linalg.cholesky(overlap)).T


def _carrier(signal: Array, nearby: Array, fps: Array) -> Array:
    """Return a (T, 1) phasor that turns at the tremor rate which is strongest at each moment.

    `signal` is (T,), and each row of the (T, T) `nearby` averages the frames around one frame.
    """
    rates = _TREMOR_RATES
    waves = jnp.exp(-2j * jnp.pi * rates * jnp.arange(len(signal))[:, None] / fps)
    # Deliberate motion is strongest at the lowest rates.
    strength = jnp.abs(nearby @ (signal[:, None] * waves)) * rates * (fps / 2 > rates)
    weights = (strength / (strength.max() + 1e-30)) ** 2
    weights = (weights / (weights.max(1, keepdims=True) + 1e-30)) ** 3 + 1e-9
    return jnp.exp(2j * jnp.pi * jnp.cumsum(weights @ rates / weights.sum(1)) / fps)[:, None]


def _main_direction(samples: Array) -> Array:
    """Return the first principal axis of (T, D) real or complex samples, which are not centred."""
    samples /= jnp.abs(samples).max() + 1e-30
    return jnp.linalg.eigh(samples.T @ samples.conj())[1][:, -1]

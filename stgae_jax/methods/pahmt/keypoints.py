"""What the network is given, and what a tracker would make of a body seen by a random camera.

Axes are the camera's: x right, y down, z away from it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stgae_jax.kinematics.arms import MIRRORS, SHOULDER, WRIST, axes_from, unit
from stgae_jax.motion.gaps import gap_ends
from stgae_jax.motion.geometry import length, rotate
from stgae_jax.motion.noise.draws import log_uniform, lost_spans
from stgae_jax.motion.shapes import Rotations, shape_checked
from stgae_jax.motion.temporal import blur

FPS = 30.0
SPINE_LENGTH = 480.0
"""The mm from the middle of the hips to that of the shoulders, on a filmed person."""

_HIP_BIAS = np.array([15, 15, 40])  # mm in x, y and depth: clothes hide where the hips are
# The factors on real errors, between which each window draws its own.
_HAND_ERROR_SIZES = (0.4, 1.4)
_BONE_ERROR_SIZES = (0.5, 1.6)
_FRONTAL = 0.7  # the share of cameras that the person faces, more or less


class Keypoints(NamedTuple):
    """The network's input for T frames of both sides. The right side is mirrored in x."""

    hands: Float[Any, "T 2 21 2"]  # about the wrist, over the longer side of their box
    sizes: Float[Any, "T 2"]  # that side
    missed: Bool[Any, "T 2"]
    arms: Float[Any, "T 2 3 3"]  # directions: to this shoulder from the other, upper arm, forearm
    lengths: Float[Any, "T 2 3"]  # of those bones, in any unit
    spine: Float[Any, "T 2 3"]  # the direction from the hips to the shoulders, or zero if unknown


class RealErrors(NamedTuple):
    """A tracker's real errors, which replace the simulated ones if `real` is true."""

    hand_errors: Float[Any, "T 2 21 2"]  # mm, and NaN where the hand was lost
    bone_errors: Float[Any, "T 6 4"]  # as `bone_errors` gives them
    real: Any


@shape_checked
def preprocessed(
    hands: Float[Any, "T 2 21 2"],
    missed: Bool[Any, "T 2"],
    arms: Float[Any, "T 2 3 3"],
    spine: Float[Any, "T 3"],
) -> Keypoints:
    """Normalise a tracker's hands and arms for the network, in NumPy or JAX.

    `spine` points from the middle of the hips to that of the shoulders, and is zero if the hips are
    not known.
    """
    xp = hands.__array_namespace__()
    bones = xp.diff(xp.concatenate([arms[:, ::-1, :1], arms], axis=2), axis=2)
    largest = xp.abs(bones).max(-1, keepdims=True) + 1e-30
    bones = bones / largest
    lengths = largest[..., 0] * xp.sqrt((bones**2).sum(-1))
    directions = unit(bones) * MIRRORS[:, None]
    spine = unit(spine / (xp.abs(spine).max() + 1e-30))[:, None] * MIRRORS
    return Keypoints(*normalised_hands(hands, missed), missed, directions, lengths, spine)


def normalised_hands(hands: Any, missed: Any) -> tuple[Any, Any]:
    """Return the `hands` and `sizes` of `Keypoints`, as in the paper's section 3.4.

    A missed hand holds its last frame, and is zero before it is first seen.
    """
    xp, last = hands.__array_namespace__(), gap_ends(missed)[0]
    held = xp.take_along_axis(hands, xp.maximum(last, 0)[..., None, None], axis=0)
    held = xp.where(last[..., None, None] < 0, 0, held - held[:, :, :1])
    sizes = (held.max(2) - held.min(2)).max(-1)
    return held / xp.where(sizes > 0, sizes, 1)[..., None, None] * MIRRORS[:, None, :2], sizes


def bones_of(arms: Any, spine: Any) -> Any:
    """Return (T, 6, 3) vectors: the shoulder line, the spine, and each upper arm and forearm.

    They come from (T, 2, 3, 3) arms and a (T, 3) spine, in NumPy or JAX.
    """
    xp = arms.__array_namespace__()
    trunk = xp.stack([arms[:, 0, 0] - arms[:, 1, 0], spine], axis=1)
    return xp.concatenate([trunk, xp.diff(arms, axis=2).reshape(-1, 4, 3)], axis=1)


def bone_errors(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return a tracker's errors on (T, 6, 3) bones: three of direction, and one of log length.

    Replayed in this form, a wrong arm keeps a believable length, as a tracker's does. Errors of
    position would stretch it, and so tell the network when not to trust it.
    """
    stretch = np.log(np.linalg.norm(found, axis=-1) / np.linalg.norm(truth, axis=-1))
    # MediaPipe guesses the person's size, which the network never reads.
    return np.dstack([unit(found) - unit(truth), stretch - stretch.mean()]).astype(np.float32)


@shape_checked
def random_camera(key: Array, torso: Rotations, tumbled: float) -> Rotations:
    """Draw the (3, 3) rotation from the world to a camera that looks at the torso.

    The share `tumbled` of the cameras is not upright, but held any way.
    """
    kind_key, angle_key = jax.random.split(key)
    kind, where, roll = jax.random.uniform(kind_key, (3,))
    yaw, pitch, lean = jax.random.normal(angle_key, (3,)) * np.array([0.5, 0.22, 0.07])
    heading = jnp.arctan2(torso[0, 2], torso[2, 2] + 1e-9)
    yaw = heading + jnp.where(
        where < _FRONTAL, yaw, 2 * np.pi * (where - _FRONTAL) / (1 - _FRONTAL)
    )
    # Coordinates with y up are those of a camera that is upside down.
    lean += jnp.where(kind < tumbled / 2, 2 * np.pi * roll, np.pi * (kind < tumbled))
    pitch *= jnp.where(kind < tumbled / 2, 2.5, 1)
    axes = axes_from(jnp.array([jnp.cos(yaw), 0, -jnp.sin(yaw)]), jnp.array([0.0, -1, 0]))
    return rotate(rotate(axes, pitch * np.eye(3)[0]), lean * np.eye(3)[2]).T


@shape_checked
def detected(
    key: Array, joints: Float[Array, "T 2 24 3"], torso: Rotations, errors: RealErrors | None = None
) -> Keypoints:
    """Simulate a tracker's keypoints of a body, with noise of a random strength.

    Args:
        key: draws the camera's distance, the noise and the gaps.
        joints: mm in the camera's axes, about the top of the spine.
        torso: (T, 3, 3) from its own axes to the camera's. The hips lie straight below it.
        errors: real errors, which may replace the simulated ones.
    """
    size_key, place_key, hand_key, arm_key, miss_key = jax.random.split(key, 5)
    sizes = (1300, 5000), (0.7, 5), (0.7, 5), (2, 14), (5, 25), (1.3, 3), (0.7, 1.5), (0.01, 0.3)
    distance, hiss, bias, shake, sway, depth, stretch, share = log_uniform(size_key, *sizes)
    frames, (place, chances) = len(joints), jnp.split(jax.random.normal(place_key, (4,)), 2)

    hands = joints[:, :, WRIST:] + jnp.append(0.08 * distance * place, distance)
    hands = true_hands = distance * hands[..., :2] / jnp.maximum(hands[..., 2:], 300)
    white, slow, swell = jax.random.normal(hand_key, (3, *hands.shape))
    # Blurred frames are much worse than the rest.
    blurry = 1 + 3 * (swell[..., :1, :1] > 1.8)
    hands += hiss * blurry * white + bias * (_slow(slow) + swell[-1:]) / 1.4

    white, slow = jax.random.normal(arm_key, (2, frames, 2, 3, 3))
    noise = (shake * white + sway * _slow(slow)) * jnp.array([1, 1, depth])
    arms = joints[:, :, SHOULDER : WRIST + 1] * jnp.array([1, 1, stretch]) + noise

    # The hips get the arms' kind of noise, and an offset that lasts.
    white, slow, lasting = jax.random.normal(jax.random.fold_in(key, 6), (3, frames, 3))
    noise = (shake * white + sway * _slow(slow)) * jnp.array([1, 1, depth]) + _HIP_BIAS * lasting[0]
    true_spine = SPINE_LENGTH * torso[..., 1]
    spine = arms[:, :, 0].mean(1) + true_spine * jnp.array([1, 1, stretch]) + noise

    missed = lost_spans(miss_key, (frames, 2), jnp.float32(FPS), share, (0.03, 0.7))
    # A window may start inside a gap, with a hand that is held, or before the first sight of it.
    missed = missed.at[0].set(missed[0] & (chances[0] > 0.5)) | (chances > 2.1)
    if errors is not None:
        hand_key, bone_key = jax.random.split(jax.random.fold_in(key, 5))
        real_hands = true_hands + _varied_hand_errors(hand_key, errors.hand_errors)
        bones = bones_of(joints[:, :, SHOULDER : WRIST + 1], true_spine)
        real_arms, real_spine = _with_bone_errors(bone_key, bones, errors.bone_errors)
        hands = jnp.where(errors.real, real_hands, hands)
        arms = jnp.where(errors.real, real_arms, arms)
        spine = jnp.where(errors.real, real_spine, spine)
        missed |= errors.real & jnp.isnan(errors.hand_errors).any((2, 3))
    return preprocessed(hands, missed, arms, spine)


def _varied_hand_errors(key: Array, errors: Array) -> Array:
    """Scale (T, 2, 21, 2) errors and mirror them at random. A lost hand's become zero."""
    size_key, sign_key = jax.random.split(key)
    (size,) = log_uniform(size_key, _HAND_ERROR_SIZES)
    return size * jax.random.rademacher(sign_key, (2, 1, 2)) * jnp.nan_to_num(errors)


def _with_bone_errors(key: Array, bones: Array, errors: Array) -> tuple[Array, Array]:
    """Put errors on (T, 6, 3) bones, scaled and mirrored at random. Return the arms and spine."""
    size_key, sign_key = jax.random.split(key)
    (size,) = log_uniform(size_key, _BONE_ERROR_SIZES)
    turned = unit(unit(bones) + size * jax.random.rademacher(sign_key, (3,)) * errors[..., :3])
    bones = turned * (length(bones) * jnp.exp(errors[..., 3]))[..., None]
    shoulders = bones[:, :1, None] * np.array([0.5, -0.5])[:, None, None]
    chains = jnp.concatenate([shoulders, bones[:, 2:].reshape(-1, 2, 2, 3)], 2)
    return jnp.cumsum(chains, 2), bones[:, 1]


def _slow(white: Array) -> Array:
    """Blur white noise into noise of unit size that lasts about half a second."""
    return 3.5 * blur(white, jnp.float32(5))

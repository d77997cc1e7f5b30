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
from stgae_jax.motion.geometry import rotate
from stgae_jax.motion.noise.draws import log_uniform, lost_spans
from stgae_jax.motion.shapes import Rotations, shape_checked
from stgae_jax.motion.temporal import blur

FPS = 30.0
_FRONTAL = 0.7  # the share of cameras that the person faces, more or less


class Keypoints(NamedTuple):
    """The network's input for T frames of both sides. The right side is mirrored in x."""

    hands: Float[Any, "T 2 21 2"]  # about the wrist, over the longer side of their box
    sizes: Float[Any, "T 2"]  # that side
    missed: Bool[Any, "T 2"]
    arms: Float[Any, "T 2 3 3"]  # directions: to this shoulder from the other, upper arm, forearm
    lengths: Float[Any, "T 2 3"]  # of those bones, in any unit


class RealErrors(NamedTuple):
    """A tracker's real errors in mm, which replace the simulated ones if `real` is true."""

    hand_errors: Float[Any, "T 2 21 2"]  # NaN where the hand was lost
    arm_errors: Float[Any, "T 2 3 3"]
    real: Any


@shape_checked
def preprocessed(
    hands: Float[Any, "T 2 21 2"], missed: Bool[Any, "T 2"], arms: Float[Any, "T 2 3 3"]
) -> Keypoints:
    """Normalise a tracker's hands and arms for the network, in NumPy or JAX.

    A missed hand holds its last frame, and is zero before it is first seen.
    """
    xp, last = hands.__array_namespace__(), gap_ends(missed)[0]
    held = xp.take_along_axis(hands, xp.maximum(last, 0)[..., None, None], axis=0)
    held = xp.where(last[..., None, None] < 0, 0, held - held[:, :, :1])
    sizes = (held.max(2) - held.min(2)).max(-1)
    held = held / xp.where(sizes > 0, sizes, 1)[..., None, None]
    bones = xp.diff(xp.concatenate([arms[:, ::-1, :1], arms], axis=2), axis=2)
    largest = xp.abs(bones).max(-1, keepdims=True) + 1e-30
    bones = bones / largest
    lengths = largest[..., 0] * xp.sqrt((bones**2).sum(-1))
    directions = unit(bones) * MIRRORS[:, None]
    return Keypoints(held * MIRRORS[:, None, :2], sizes, missed, directions, lengths)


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
    key: Array, joints: Float[Array, "T 2 24 3"], errors: RealErrors | None = None
) -> Keypoints:
    """Simulate a tracker's keypoints of a body, with noise of a random strength.

    Args:
        key: draws the camera's distance, the noise and the gaps.
        joints: mm in the camera's axes, about the top of the spine.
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

    missed = lost_spans(miss_key, (frames, 2), jnp.float32(FPS), share, (0.03, 0.7))
    # A window may start inside a gap, with a hand that is held, or before the first sight of it.
    missed = missed.at[0].set(missed[0] & (chances[0] > 0.5)) | (chances > 2.1)
    if errors is not None:
        real_hands, lost, real_arms = _varied(jax.random.fold_in(key, 5), errors)
        hands = jnp.where(errors.real, true_hands + real_hands, hands)
        arms = jnp.where(errors.real, joints[:, :, SHOULDER : WRIST + 1] + real_arms, arms)
        missed |= errors.real & lost
    return preprocessed(hands, missed, arms)


def _varied(key: Array, errors: RealErrors) -> tuple[Array, Array, Array]:
    """Scale and mirror real errors at random. Return the hands', their gaps, and the arms'."""
    size_key, sign_key = jax.random.split(key)
    hand_size, arm_size = log_uniform(size_key, (0.5, 1.4), (0.5, 1.1))
    signs = jax.random.rademacher(sign_key, (7,))
    hands = hand_size * signs[:4].reshape(2, 1, 2) * jnp.nan_to_num(errors.hand_errors)
    lost = jnp.isnan(errors.hand_errors).any((2, 3))
    return hands, lost, arm_size * signs[4:] * errors.arm_errors


def _slow(white: Array) -> Array:
    """Blur white noise into noise of unit size that lasts about half a second."""
    return 3.5 * blur(white, jnp.float32(5))

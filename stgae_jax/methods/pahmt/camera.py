"""What a tracker would make of a (T, 2, 24, 3) body in mm, with Y up, from a random camera."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.pahmt.keypoints import Keypoints, preprocessed
from stgae_jax.motion.arms import SHOULDER, WRIST, axes_from
from stgae_jax.motion.geometry import rotate
from stgae_jax.motion.noise.draws import log_uniform
from stgae_jax.motion.noise.spans import lost_spans
from stgae_jax.motion.temporal import blur

FPS = 30.0
_FRONTAL = 0.7  # the share of cameras that the person faces, more or less


def random_camera(key: Array, torso: Array, tumbled: float) -> Array:
    """(3, 3) from the world to the camera. A share of them is not upright, but held any way."""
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


def detected(key: Array, joints: Array) -> Keypoints:
    """`joints` are in the camera's axes, about the top of the spine."""
    size_key, place_key, hand_key, arm_key, miss_key = jax.random.split(key, 5)
    distance, hiss, bias, shake, sway, depth, stretch, share = log_uniform(
        size_key,
        (1300, 5000),
        (0.7, 5),
        (0.7, 5),
        (2, 14),
        (5, 25),
        (1.3, 3),
        (0.7, 1.5),
        (0.01, 0.3),
    )
    frames, (place, chances) = len(joints), jnp.split(jax.random.normal(place_key, (4,)), 2)

    hands = joints[:, :, WRIST:] + jnp.append(0.08 * distance * place, distance)
    hands = distance * hands[..., :2] / jnp.maximum(hands[..., 2:], 300)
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
    return preprocessed(hands, missed, arms)


def _slow(white: Array) -> Array:
    """Unit noise that lasts about half a second."""
    return 3.5 * blur(white, jnp.float32(5))

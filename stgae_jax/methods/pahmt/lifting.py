"""From keypoints to a pose. Each side passes through the one network, the right one mirrored."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.pahmt.keypoints import Keypoints
from stgae_jax.motion.arms import MIRRORS, ArmPose, axes_from, from_bones, unit
from stgae_jax.motion.geometry import length
from stgae_jax.motion.hand.anatomy import HIGH, LOW, POINTS, RELAXED
from stgae_jax.motion.temporal import blur

_VECTORS = 7  # the shoulder line, upper arm, forearm, up, elbow hinge, hand, back of the hand
OUTPUTS = 3 * _VECTORS + 21
_RELAXED_LOGITS = np.log((RELAXED - LOW) / (HIGH - RELAXED))


def estimates(network: Callable[[Array], Array], keypoints: Keypoints, other_hand: bool) -> Array:
    """(T, 2, OUTPUTS), which can be blended and interpolated."""

    def side(own: Keypoints, other: Keypoints) -> Array:
        steady = blur(own.arms, jnp.float32(1.5))
        palm = own.hands[:, 5::4].mean(1)
        # The image is turned so that the hand points along x, and the answer is turned back.
        along = unit(blur(2 * palm + steady[:, 2, :2], jnp.float32(2)) + 1e-3)
        turns = axes_from(
            jnp.pad(along, ((0, 0), (0, 1))), along @ np.array([[0, 1, 0], [-1, 0, 0]], np.float32)
        )
        up = jnp.broadcast_to(np.array([0, -1, 0], np.float32), (len(palm), 1, 3))
        tokens = [_hand_tokens(own), own.arms, other.arms[:, 1:] * MIRRORS[1], up]
        tokens += [_hand_tokens(other) * MIRRORS[1]] if other_hand else []
        vectors, fingers = jnp.split(network(2 * jnp.hstack(tokens) @ turns), [3 * _VECTORS], -1)
        hinge = jnp.cross(steady[:, 2:], steady[:, 1:2])
        first = jnp.hstack([steady, 0.5 * up, 1.5 * hinge, steady[:, 2:], 0.3 * (hinge + up)])
        vectors = first + vectors.reshape(len(first), -1, 3) @ turns.swapaxes(1, 2)
        return jnp.hstack([vectors.reshape(len(first), -1), 2 * fingers])

    return jax.vmap(side, 1, 1)(keypoints, jax.tree.map(lambda x: x[:, ::-1], keypoints))


def pose_of(found: Any) -> ArmPose:
    """NumPy or JAX."""
    xp = found.__array_namespace__()
    vectors = found[..., :-21].reshape(len(found), 2, _VECTORS, 3)
    across, upper, lower, up, hinge, hand, back = (vectors[:, :, i] for i in range(_VECTORS))
    torso = axes_from(across[:, 0] - across[:, 1] * MIRRORS[1], (up * MIRRORS).sum(1))
    fingers = LOW + (HIGH - LOW) * (1 + xp.tanh((found[..., -21:] + _RELAXED_LOGITS) / 2)) / 2
    return from_bones(torso, axes_from(upper, hinge), lower, axes_from(hand, back), fingers)


def _hand_tokens(side: Keypoints) -> Array:
    """Where the paper pads x and y with zero: a miss, the box's size, and the bones' lengths."""
    logs, seen = jnp.log(jnp.where(side.sizes > 0, side.sizes, 1)), side.sizes > 0
    growth = seen * (logs - logs.sum() / jnp.maximum(seen.sum(), 1))
    bones = length(side.hands - side.hands[:, list(POINTS.parents)])[:, 2:]
    third = jnp.column_stack([side.missed, 2 * growth, 3 * bones - 0.6])
    return jnp.concatenate([1.5 * side.hands, third[..., None]], -1)

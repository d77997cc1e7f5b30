"""Varying the depth prior's examples anew in each step, so that it cannot learn them by heart.

Films show two rendered hands, and real footage has errors that they lack. So each hand is changed
a little, its tracker is made better or worse, and simulated errors are added.

Hands are (T, 3, 3, 21) here: moments, their three frames, axes and joints. Lengths are in mm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.interface import Clip
from stgae_jax.methods.depth.network import Moments, bones_of
from stgae_jax.motion.geometry import rotate

# Shares of the clips.
WRONG_SIDE = 0.14  # it is a left hand, which the network must notice
MIXED_SIDES = 0.03  # a tracker jumps between a left and a right hand
_GOOD_DEPTH = 0.12  # the tracker's depth is better than MediaPipe's, and is best left alone
_BRIEF = 0.1  # only a few moments are seen
_PAST_ONLY = 0.15  # no moment has a later frame, as with a live camera
_ALONE = 0.08  # no moment has a neighbour

# Standard deviations, for the four bones of a finger from the palm outwards.
_GROWTH = np.array([0.4, 1, 1.2, 1.5], "f4")  # times 0.05 for each bone, and 0.06 for all fingers
_BEND = np.tile(np.array([0.02, 0.06, 0.06, 0.07], "f4"), 5)  # radians
_TURN = 0.15  # radians of the whole hand
# (21, 20): which bones lie between the wrist and each joint.
_CHAINS = np.pad(np.kron(np.eye(5), np.tri(4)), ((1, 0), (0, 0))).astype(np.float32)


class Truth(NamedTuple):
    joints: Array  # (T, 21, 3) of each moment's own frame, as a right hand
    right: Array  # (T,) False where the network is shown its mirror image


def varied_example(key: Array, clip: Clip) -> tuple[Moments, Truth]:
    """Make what the network is given, and what it should answer, of one of `data.examples`."""
    assert clip.tracked is not None
    hand_key, error_key, showing_key = jax.random.split(key, 3)
    truth, tracked = (x.reshape(-1, 3, 21, 3).mT for x in (clip.clean, clip.tracked))
    seen = jnp.isfinite(tracked).all((-1, -2))
    error = jnp.where(seen[..., None, None], tracked - truth, 0)
    hand = _varied_hand(hand_key, truth)
    tracked = hand + _varied_error(error_key, error, hand, hand - truth)
    seen, right = _showing(showing_key, seen)
    return Moments(tracked.mT, seen).mirrored(~right[:, None, None, None]), Truth(
        hand[:, 1].mT, right
    )


def _varied_hand(key: Array, hand: Array) -> Array:
    """Give a hand other proportions, slightly other poses and another view."""
    keys, draw = jax.random.split(key, 5), jax.random.normal
    growth = _GROWTH * (0.05 * draw(keys[0], (5, 4)) + 0.06 * draw(keys[1], (4,)))
    bones = bones_of(hand) * jnp.exp(growth.ravel())
    # Most of the bend lasts, as a labeller's habits do.
    bends = _BEND * (draw(keys[2], (3, 20)) + 0.5 * draw(keys[3], (len(hand), 1, 3, 20)))
    bones += jnp.cross(bends, bones, axis=-2)
    hand = rotate(jnp.eye(3), _TURN * draw(keys[4], (3,))) @ bones @ _CHAINS.T
    return hand - hand.mean(-1, keepdims=True)


def _varied_error(key: Array, error: Array, hand: Array, change: Array) -> Array:
    """Make a tracker's error that of a better or worse one, on a hand that was changed."""
    keys = iter(jax.random.split(key, 10))

    def between(low: float, high: float) -> Array:
        return jax.random.uniform(next(keys), (), minval=low, maxval=high)

    def by_axis(in_picture: Array, in_depth: Array) -> Array:
        return jnp.stack([in_picture, in_picture, in_depth])[:, None]

    def noise(size: int) -> Array:
        """Draw unit noise, of which half lasts through the clip and half through a moment."""
        draws = jax.random.normal(next(keys), (len(hand) + 1, 1, 3, size))
        return (draws[0] + draws[1:]) / np.sqrt(2)

    # A tracker's depth follows only a part of the change.
    error = error.at[:, :, 2].add(-between(0.2, 0.8) * change[:, :, 2])
    depth_share = between(0.6, 1.2) - 0.6 * (between(0, 1) < _GOOD_DEPTH)
    error *= by_axis(between(0.15, 1.05), depth_share)

    # The simulated errors are in each bone, in each joint, and in the whole hand's tilt and depth.
    across, along = between(0.15, 1.2), depth_share * between(0.25, 1.3)
    error += by_axis(across, 2.5 * along) * (noise(20) @ _CHAINS.T)
    error += by_axis(across, along) * noise(21)
    tilt = 0.12 * along * (noise(1) * hand)[:, :, :2].sum(2)
    stretch = depth_share * between(-0.3, 0.3) * (hand + error)[:, :, 2]
    return error.at[:, :, 2].add(tilt + stretch)


def _showing(key: Array, seen: Array) -> tuple[Array, Array]:
    """Return which of (T, 3) frames are shown, and which moments are shown as a right hand."""
    lots, order = jnp.split(jax.random.uniform(key, (4 + len(seen),)), [4])
    side, brief, neighbours, share = lots
    seen &= jnp.stack([neighbours > _ALONE, True, neighbours > _ALONE + _PAST_ONLY])
    seen &= ((brief > _BRIEF) | (jnp.arange(len(seen)) < share * len(seen) / 2))[:, None]
    return seen, (side > WRONG_SIDE) & ((side > WRONG_SIDE + MIXED_SIDES) | (order > share))

"""Augmenting the depth prior's examples anew in each step, so that it cannot learn them by heart.

The examples come from `data`, and the trainer calls `varied_example` on each. Films show two
rendered hands, and real footage has errors that they lack. So each hand is changed a little, its
tracker is made better or worse, and simulated errors are added.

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
_FEW_MOMENTS = 0.1  # at most half of the moments are seen
_PAST_ONLY = 0.15  # no moment has a later frame, as with a live camera
_NO_NEIGHBOURS = 0.08  # no moment has a neighbour

# Standard deviations of the changes to a hand. A finger's four bones count from the wrist outwards.
_BONE_GROWTH = 0.05  # of the logarithm of each bone's length
_SHARED_GROWTH = 0.06  # the same, for the matching bones of all fingers together
_GROWTH_BY_BONE = np.array([0.4, 1, 1.2, 1.5], "f4")  # factors on both
_BEND = np.tile(np.array([0.02, 0.06, 0.06, 0.07], "f4"), 5)  # radians, for the whole clip
_PASSING_BEND = 0.5  # the share of that by which each moment differs besides
_TURN = 0.15  # radians of the whole hand

# Ranges from which each clip draws how its tracker errs.
_MISSED_CHANGE = (0.2, 0.8)  # the share of the hand's change that the tracked depth does not follow
_DEPTH_ERROR_FACTOR = (0.6, 1.2)  # on all errors of depth
_GOOD_DEPTH_DISCOUNT = 0.6  # by which that factor is lower in a clip with good depth
_PICTURE_ERROR_FACTOR = (0.15, 1.05)  # on the example's own errors in the picture
_PICTURE_NOISE = (0.15, 1.2)  # mm of simulated noise, in each bone and in each joint
_DEPTH_NOISE = (0.25, 1.3)  # mm, in each joint
_BONE_DEPTH_NOISE = 2.5  # times a joint's, in each bone
_TILT_NOISE = 0.12  # the whole hand's slope in depth, for each mm of a joint's noise
_DEPTH_STRETCH = (-0.3, 0.3)  # the share by which the whole hand's depth is too large

# (21, 20): which bones lie between the wrist and each joint.
_CHAINS = np.pad(np.kron(np.eye(5), np.tri(4)), ((1, 0), (0, 0))).astype(np.float32)


class Truth(NamedTuple):
    """What the network should answer for T moments."""

    joints: Array  # (T, 21, 3) of each moment's own frame, as a right hand
    right: Array  # (T,) False where the network is shown its mirror image


def varied_example(key: Array, clip: Clip) -> tuple[Moments, Truth]:
    """Vary one of `data.examples` at random, and return the network's input and its target."""
    assert clip.tracked is not None
    hand_key, error_key, visibility_key = jax.random.split(key, 3)
    truth, tracked = (x.reshape(-1, 3, 21, 3).mT for x in (clip.clean, clip.tracked))
    seen = jnp.isfinite(tracked).all((-1, -2))
    error = jnp.where(seen[..., None, None], tracked - truth, 0)
    hand = _varied_hand(hand_key, truth)
    tracked = hand + _varied_error(error_key, error, hand, hand - truth)
    seen, right = _draw_visibility_and_side(visibility_key, seen)
    moments = Moments(tracked.mT, seen).mirrored(~right[:, None, None, None])
    return moments, Truth(hand[:, 1].mT, right)


def _varied_hand(key: Array, hand: Array) -> Array:
    """Return a hand with other proportions, slightly other poses and another view, centred."""
    keys = jax.random.split(key, 5)
    normal = jax.random.normal
    of_each_bone = _BONE_GROWTH * normal(keys[0], (5, 4))
    growth = _GROWTH_BY_BONE * (of_each_bone + _SHARED_GROWTH * normal(keys[1], (4,)))
    bones = bones_of(hand) * jnp.exp(growth.ravel())
    # Most of the bend lasts, as a labeller's habits do.
    lasting = normal(keys[2], (3, 20))
    bends = _BEND * (lasting + _PASSING_BEND * normal(keys[3], (len(hand), 1, 3, 20)))
    bones += jnp.cross(bends, bones, axis=-2)  # a small rotation of each bone
    hand = rotate(jnp.eye(3), _TURN * normal(keys[4], (3,))) @ bones @ _CHAINS.T
    return hand - hand.mean(-1, keepdims=True)


def _varied_error(key: Array, error: Array, hand: Array, change: Array) -> Array:
    """Return the error of a randomly better or worse tracker, with simulated noise added.

    Args:
        key: the random key.
        error: the example's own tracked joints, less its true ones.
        hand: the varied hand, to which the result will be added.
        change: that hand, less the example's own.
    """
    keys = iter(jax.random.split(key, 10))

    def uniform(low: float, high: float) -> Array:
        return jax.random.uniform(next(keys), (), minval=low, maxval=high)

    def by_axis(in_picture: Array, in_depth: Array) -> Array:
        """Return a (3, 1) factor with one value for x and y, and another for z."""
        return jnp.stack([in_picture, in_picture, in_depth])[:, None]

    def noise(size: int) -> Array:
        """Draw unit noise, of which half lasts through the clip and half through a moment."""
        draws = jax.random.normal(next(keys), (len(hand) + 1, 1, 3, size))
        return (draws[0] + draws[1:]) / np.sqrt(2)

    error = error.at[:, :, 2].add(-uniform(*_MISSED_CHANGE) * change[:, :, 2])
    depth_factor = uniform(*_DEPTH_ERROR_FACTOR)
    depth_factor -= _GOOD_DEPTH_DISCOUNT * (uniform(0, 1) < _GOOD_DEPTH)
    error *= by_axis(uniform(*_PICTURE_ERROR_FACTOR), depth_factor)

    # The simulated errors are in each bone, in each joint, and in the whole hand's tilt and depth.
    picture_noise = uniform(*_PICTURE_NOISE)
    depth_noise = depth_factor * uniform(*_DEPTH_NOISE)
    error += by_axis(picture_noise, _BONE_DEPTH_NOISE * depth_noise) * (noise(20) @ _CHAINS.T)
    error += by_axis(picture_noise, depth_noise) * noise(21)
    tilt = _TILT_NOISE * depth_noise * (noise(1) * hand)[:, :, :2].sum(2)
    stretch = depth_factor * uniform(*_DEPTH_STRETCH) * (hand + error)[:, :, 2]
    return error.at[:, :, 2].add(tilt + stretch)


def _draw_visibility_and_side(key: Array, seen: Array) -> tuple[Array, Array]:
    """Hide some of the (T, 3) `seen` frames at random, and choose which moments to mirror.

    Returns:
        The frames that are still seen, and (T,) True where a moment stays a right hand.
    """
    of_clip, of_moments = jnp.split(jax.random.uniform(key, (4 + len(seen),)), [4])
    side_draw, length_draw, neighbour_draw, share = of_clip
    has_earlier = neighbour_draw > _NO_NEIGHBOURS
    has_later = neighbour_draw > _NO_NEIGHBOURS + _PAST_ONLY
    seen &= jnp.stack([has_earlier, True, has_later])
    shows_all = length_draw > _FEW_MOMENTS
    seen &= (shows_all | (jnp.arange(len(seen)) < share * len(seen) / 2))[:, None]
    not_all_left = side_draw > WRONG_SIDE
    all_right = side_draw > WRONG_SIDE + MIXED_SIDES
    # In a clip that is neither, about `share` of the moments are a left hand.
    return seen, not_all_left & (all_right | (of_moments > share))

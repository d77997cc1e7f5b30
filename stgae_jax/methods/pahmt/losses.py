"""PAHMT's losses for one window: the paper's Eq. 14 to 17, and the forms of them that we ship."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from stgae_jax.kinematics.arms import WRIST, ArmPose, joints_of
from stgae_jax.methods.pahmt.network import Discriminator
from stgae_jax.motion.geometry import length

POSE_FEATURES = 34
"""The numbers by which `_features` describes one side's pose."""

_ARM_FEATURES = 13  # the first of those: the shoulder's, the wrist's and the elbow's
_ARM_WEIGHT = 2  # the arms count twice as much as all fingers together
_FOREARM = 300  # mm: our unit of length, in which a turn by one radian moves a wrist by about 1
_HAND_WEIGHT = 6  # errors about the wrist are much smaller than those about the spine
_PINCH_FADE = (20, 35)  # mm between two tips: the pinch loss is whole below, and nothing above


class Target(NamedTuple):
    """What the network should make of one window."""

    pose: ArmPose
    gaps: Array  # (T, 2, 4) `thumb_gaps` on the filmed person, whose proportions are not the rig's


class Terms(NamedTuple):
    """The three terms of the reconstruction loss, Eq. 18, before their weights."""

    l1: Array  # Eq. 15
    smooth: Array  # Eq. 16
    kinematics: Array  # Eq. 17


def published_terms(pose: ArmPose, truth: ArmPose) -> Terms:
    """Return Eq. 15 to 17 as published: on axis-angle and in metres, with all joints alike.

    The paper does not say whether its norms are sums or means. These are means.
    """
    made, real = _axis_angles(pose), _axis_angles(truth)
    return Terms(
        jnp.abs(made - real).mean(),
        jnp.abs(jnp.diff(made, axis=0)).mean(),
        length(joints_of(pose) - joints_of(truth)).mean() / 1000,
    )


def our_terms(pose: ArmPose, truth: ArmPose) -> Terms:
    """Return our forms of Eq. 15 to 17.

    Rotations are compared by their axes, the arms count double, and the torso's rotation is added.
    Each hand's joints count a second time, about their wrist.
    """

    def l1(misses: Array) -> Array:
        arms, fingers = jnp.split(jnp.abs(misses), [_ARM_FEATURES], -1)
        return _ARM_WEIGHT * arms.mean() + fingers.mean()

    made, real = _features(pose), _features(truth)
    misses = joints_of(pose) - joints_of(truth)
    about_wrists = misses[:, :, WRIST:] - misses[:, :, WRIST, None]
    return Terms(
        l1(made - real) + jnp.abs(pose.torso - truth.torso).mean(),
        l1(jnp.diff(made, axis=0)),
        (length(misses).mean() + _HAND_WEIGHT * length(about_wrists).mean()) / _FOREARM,
    )


def pinch_loss(pose: ArmPose, gaps: Array) -> Array:
    """Return how far the rig's gaps from thumb to fingertips are from a person's, where narrow.

    The same angles close a pinch on one hand and leave it open on a hand of other proportions, so
    no loss on angles asks for this. The paper has no such term.
    """
    whole, nothing = _PINCH_FADE
    closeness = jnp.clip((nothing - gaps) / (nothing - whole), 0, 1)
    return (closeness * jnp.abs(thumb_gaps(joints_of(pose)) - gaps)).sum(-1).mean() / _FOREARM


def thumb_gaps(joints: Any) -> Array:
    """Return the (..., 4) distances from the thumb's tip to the others, of (..., 24, 3) joints."""
    tips = joints[..., WRIST + 4 :: 4, :]
    return length(tips[..., 1:, :] - tips[..., :1, :])


def adversarial_loss(params: Any, pose: ArmPose, truth: ArmPose) -> Array:
    """Return both sides of Eq. 14. Each network gets only the gradient of its own loss.

    `params` are the discriminator's. The generator's side has the usual non-saturating form.
    """

    def cross_entropy(params: Any, motion: Array, sign: int) -> Array:
        discriminate: Any = partial(Discriminator().apply, {"params": params})
        return jax.nn.softplus(-sign * jax.vmap(discriminate, 1)(motion)).mean()

    made, real = _features(pose), _features(truth)
    of_generator = cross_entropy(stop_gradient(params), made, 1)
    on_real, on_made = (
        cross_entropy(params, real, 1),
        cross_entropy(params, stop_gradient(made), -1),
    )
    return of_generator + on_real + on_made


def _features(pose: ArmPose) -> Array:
    """Describe a pose by (T, 2, POSE_FEATURES) numbers that, unlike axis-angle, never jump.

    They are two axes of the shoulder, two of the wrist, and then the angles of all hinges.
    """
    balls = (x[..., :2].reshape(len(x), 2, 6) for x in (pose.arms, pose.wrists))
    return jnp.concatenate([*balls, pose.elbows[..., None], pose.fingers], -1)


def _axis_angles(pose: ArmPose) -> Array:
    """Return (T, 2, 28) radians: the shoulder's and the wrist's axis-angle, and all hinges."""

    def logarithm(rotations: Array) -> Array:
        skew = (rotations - rotations.swapaxes(-1, -2)) / 2
        axis = jnp.stack([skew[..., 2, 1], skew[..., 0, 2], skew[..., 1, 0]], -1)
        sine = jnp.sqrt((axis**2).sum(-1) + 1e-12)
        cosine = (jnp.trace(rotations, axis1=-2, axis2=-1) - 1) / 2
        return axis * (jnp.arctan2(sine, cosine) / sine)[..., None]

    balls = logarithm(pose.arms), logarithm(pose.wrists)
    return jnp.concatenate([*balls, pose.elbows[..., None], pose.fingers], -1)

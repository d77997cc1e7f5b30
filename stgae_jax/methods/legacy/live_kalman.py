"""The Kalman update of release 0.1's live model, and its bank of filters that finds a tremor.

`live_network` sets the covariances of the update, and `live` runs the tremor filters. Vectors are
(3, N), in mm of an ordinary hand. A move of the hand is split into (3, N + 2) "parts": a change of
each bone, then a shift and a turn of the whole hand. A turn is in radians times `HAND_SPREAD`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.motion.geometry import HAND_SPREAD
from stgae_jax.motion.linear import solve_positive
from stgae_jax.motion.skeleton import Skeleton, ancestry
from stgae_jax.motion.vectors import along, cross, dot, norm

LAGS = 4
"""For this many frames, a frame's estimate goes on improving."""

_LOG_VARIANCES = np.c_[[-2.0, -1, -1, -3, -1, -1, -3, 0, -1, -3]]  # at levels of zero

# The bank has a filter for each pair of a rate in Hz and a variance of deliberate motion.
_TREMOR_RATES, _PROCESS_NOISE = np.array(
    np.meshgrid(np.geomspace(4, 12, 11), np.geomspace(0.018, 38, 4)), np.float32
).reshape(2, -1)
_TICK = 1 / 30  # seconds: the unit of speeds and variances
_MEASUREMENT_NOISE = 0.15  # the variance of a measured rigid move
_FADING = 0.55  # per second: the decay of the oscillation
_DRAG = 29.0  # per second: the decay of deliberate acceleration
_FIT_SECONDS = 0.16  # over which each filter's misfit is averaged
_DIRECTION_SECONDS = 0.7  # over which the oscillation's direction is averaged
_SHARPNESS = 3.7  # a filter's weight falls with this power of its misfit
_SMOOTHING_GAIN = 0.65  # the share by which a new frame revises the oscillation in earlier ones
# A tremor filter's state: position, speed, acceleration, the oscillation, and its quadrature.
# These rows pick the position, the oscillation's two entries, and the sum that is measured.
_POSITION = np.array([1, 0, 0, 0, 0], np.float32)
_WAVE = np.array([0, 0, 0, 1, 1], np.float32)
_OBSERVATION = np.array([1, 0, 0, 1, 0], np.float32)
_INITIAL_COVARIANCE = np.diag([300.0, 300, 3, 30, 30])


class Pose(NamedTuple):
    """A hand's pose, with the maps between moves of its joints and parts."""

    skeleton: Skeleton
    centred: Array  # (3, N) from the hand's centre to each joint

    @property
    def ancestors(self) -> np.ndarray:
        """The (N, N) matrix whose row j has ones for joint j and all of its ancestors."""
        return ancestry(self.skeleton).astype(np.float32)

    def bones(self, vectors: Array) -> Array:
        """Return each joint's vector less its parent's. A root keeps its own."""
        is_parent = np.array(self.skeleton.parents)[:, None] == np.arange(len(self.skeleton))
        return vectors @ (np.eye(len(self.skeleton), dtype=np.float32) - is_parent).T

    def moves(self, parts: Array) -> Array:
        """Return the (3, N) moves of the joints that the parts cause, if their turn is small."""
        bones, shift, turn = split_parts(parts)
        return bones @ self.ancestors.T + shift + cross(turn / HAND_SPREAD, self.centred)

    def parts(self, moves: Array, seen: Array) -> Array:
        """Split the (3, N) moves of the `seen` joints roughly into bones, a shift and a turn."""
        share = seen / jnp.maximum(seen.sum(), 1)
        shift = joint_sum(share * moves)
        own = seen * (moves - shift)
        turn = joint_sum(share * cross(self.centred / HAND_SPREAD, own))
        return jnp.hstack([self.bones(own), shift, turn])


def split_parts(parts: Array) -> list[Array]:
    """Split (..., N + 2) parts into the (..., N) bones, the (..., 1) shift and the turn."""
    return jnp.split(parts, [parts.shape[-1] - 2, parts.shape[-1] - 1], -1)


def bones_as_parts(bones: Array) -> Array:
    """Extend (..., N) values of the bones to parts, with zeros for the shift and the turn."""
    return jnp.pad(bones, [(0, 0)] * (bones.ndim - 1) + [(0, 2)])


def joint_sum(x: Array) -> Array:
    """Sum over the last axis, the joints, and keep that axis."""
    return x.sum(-1, keepdims=True)


def direction(x: Array, floor: float) -> Array:
    """Scale vectors to a length of about 1. Those shorter than `floor` fade to zero instead."""
    return x / norm(x, floor)


def rotation_displacement(vectors: Array, turn: Array) -> Array:
    """Return how far a (3, 1) turn of any size moves the vectors, by Cayley's formula."""
    half = turn / (2 * HAND_SPREAD)
    across = cross(half, vectors)
    return 2 / (1 + dot(half, half)) * (across + cross(half, across))


class Covariances(NamedTuple):
    """What defines the Kalman update's covariances: the network's outputs, and their directions."""

    levels: Array  # (10, N + 2) set the logarithms of the variances that `fuse` names
    synergy_gain: Array  # (N + 2,) how far bones move together
    onward: Array  # (3, N + 2) the direction of each part's velocity
    drift: Array  # (3, N + 2) the direction in which each bone has left its mean
    sample_bones: Array  # (3, N) the direction of each bone in the samples
    axis: Array  # (3, 3) the projection on the direction of most noise


def fuse(pose: Pose, given: Covariances, innovation: Array, seen: Array) -> Array:
    """Return the Kalman update: the likeliest parts behind a (3, N) innovation.

    The innovation is the samples less their prediction. With H the map from parts to joints, P the
    covariance of the parts and R that of the samples, the result is P Hᵀ (H P Hᵀ + R)⁻¹ innovation.
    Joints whose (N,) `seen` is 0 are left out.
    """
    count, ancestors = len(pose.skeleton), pose.ancestors
    variances = jnp.exp(5 * jnp.tanh((3 * given.levels + _LOG_VARIANCES) / 5))
    (
        # The motion of each part.
        isotropic,
        swing,  # across the bone
        onward,  # along its velocity
        along_drift,
        # The motion that bones share, along those two directions.
        with_onward,
        with_drift,
        one_joint,  # a joint's motion without its children
        # The noise of the samples.
        noise,
        axis_noise,  # along the direction of most noise
        bone_noise,  # along the sampled bone
    ) = variances
    bone = bones_as_parts(direction(pose.bones(pose.centred), 1.0))
    directional = (-swing, bone), (onward, given.onward), (along_drift, given.drift)
    synergy = jnp.sqrt(with_onward) * given.onward + jnp.sqrt(with_drift) * given.drift
    synergy = (synergy * (1 + given.synergy_gain))[:, :count]
    groups = np.vstack([ancestors.T[ancestors.sum(1) == 2], np.full((1, count), 0.6, np.float32)])

    def times_covariances(joint_weights: Array) -> tuple[Array, Array]:
        """Return P Hᵀ w and (H P Hᵀ + R) w, for a (3, N) vector w."""
        shift = joint_sum(joint_weights)
        torque = joint_sum(cross(pose.centred / HAND_SPREAD, joint_weights))
        part_weights = jnp.hstack([joint_weights @ ancestors, shift, torque])
        together = dot(synergy, part_weights[:, :count]) @ (groups.T @ groups)
        parts = (isotropic + swing) * part_weights + sum(
            size * dot(x, part_weights) * x for size, x in directional
        )
        parts += bones_as_parts(together * synergy + pose.bones(one_joint[:count] * joint_weights))
        own = noise[:count] * joint_weights + axis_noise[:count] * along(given.axis, joint_weights)
        own += bone_noise[:count] * dot(given.sample_bones, joint_weights) * given.sample_bones
        shared = noise[count] * shift + axis_noise[count] * along(given.axis, shift)
        return parts, pose.moves(parts) + own + shared

    # A lost sample stands apart, with a variance of 1.
    units = jnp.eye(3 * count).reshape(-1, 3, count)
    matrix = seen * jax.vmap(times_covariances)(seen * units)[1] + (1 - seen) * units
    joint_weights = solve_positive(matrix.reshape(3 * count, -1), (seen * innovation).ravel())
    return times_covariances(seen * joint_weights.reshape(3, count))[0]


class Tremor(NamedTuple):
    """The state of F Kalman filters that split the hand's rigid motion into intent and a tremor.

    Each filter assumes one rate of tremor, and follows all three shifts and three turns.
    """

    means: Array  # (F, 5, 6)
    covariance: Array  # (F, 5, 5)
    misfit: Array  # (F,) running mean of the squared innovation
    directions: Array  # (6, 6) running covariance of the oscillation
    found: Array  # (LAGS + 1, 6) the oscillation, the newest first


def empty_tremor() -> Tremor:
    """Return the filters' state before the first frame, which is all zeros."""
    count = len(_TREMOR_RATES)
    return Tremor(*map(jnp.zeros, [(count, 5, 6), (count, 5, 5), count, (6, 6), (LAGS + 1, 6)]))


def update_tremor(tremor: Tremor, move: Array, seconds: Array) -> Tremor:
    """Update the filters with the hand's (6,) rigid move in the `seconds` since the last frame.

    The tremor that is `found` is the mean of the filters' oscillations, weighted by how well each
    has predicted lately, and projected on the tremor's main direction.
    """
    angles = 2 * jnp.pi * _TREMOR_RATES * seconds
    means, covariance = _predict_tremor(tremor, angles, seconds)
    cross_covariance = (covariance * _OBSERVATION).sum(-1)
    gain = (cross_covariance / (cross_covariance @ _OBSERVATION + _MEASUREMENT_NOISE)[:, None])[
        ..., None
    ]
    innovation = move - means[:, 0] - means[:, 3]
    # Positions count from the newest sample.
    means += gain * innovation[:, None] - _POSITION[:, None] * move
    covariance -= gain * cross_covariance[:, None]

    focus = _principal_projection(_principal_projection(tremor.directions)) + 1e-3 * np.eye(6)
    misfit = _running_mean(
        tremor.misfit, (innovation @ focus * innovation).sum(-1), seconds / _FIT_SECONDS
    )
    weights = ((misfit.min() + 1e-9) / (misfit + 1e-9)) ** _SHARPNESS * (angles < 0.95 * jnp.pi)
    weights /= weights.sum() + 1e-9
    phasor = jnp.tensordot(weights, means[:, 3:], 1)
    outer = phasor.T @ phasor / (jnp.sum(phasor**2) + 1e-9)
    directions = _running_mean(tremor.directions, outer, seconds / _DIRECTION_SECONDS)

    back = angles * np.arange(LAGS + 1, dtype=np.float32)[:, None]
    waves = (weights * jnp.cos(back)) @ means[:, 3] - (weights * jnp.sin(back)) @ means[:, 4]
    waves @= _principal_projection(directions)
    earlier = tremor.found[:-1] + _SMOOTHING_GAIN * (waves[1:] - tremor.found[:-1])
    found = jnp.concatenate([waves[:1], earlier])
    return Tremor(means, (covariance + covariance.mT) / 2, misfit, directions, found)


def _predict_tremor(tremor: Tremor, angles: Array, seconds: Array) -> tuple[Array, Array]:
    """Return the filters' means and covariances `seconds` later: the Kalman prediction.

    `angles` has the radians by which each filter's oscillation advances in that time.
    """
    cos, sin = (jnp.exp(-_FADING * seconds) * f(angles)[:, None] for f in (jnp.cos, jnp.sin))
    t, drag = seconds / _TICK, jnp.exp(-_DRAG * seconds)

    def transition(x: Array) -> Array:
        """Multiply (F, 5, ...) states by each filter's transition matrix."""
        position, speed, acceleration, wave, quadrature = jnp.unstack(x, axis=1)
        deliberate = [
            position + t * speed + t**2 / 2 * acceleration,
            speed + t * acceleration,
            drag * acceleration,
        ]
        return jnp.stack(
            [*deliberate, cos * wave + sin * quadrature, cos * quadrature - sin * wave], 1
        )

    jerk = jnp.stack([t**2 / 6, t / 2, jnp.ones(()), jnp.zeros(()), jnp.zeros(())])
    process = t * (_PROCESS_NOISE[:, None, None] * jerk * jerk[:, None] + np.diag(_WAVE))
    prior = jnp.where(tremor.covariance[0, 0, 0] == 0, _INITIAL_COVARIANCE, tremor.covariance)
    return transition(tremor.means), transition(transition(prior).mT) + process


def _principal_projection(covariance: Array) -> Array:
    """Bring a covariance nearer to the projection on its main direction."""
    return covariance @ covariance / (jnp.sum(covariance**2) + 1e-9)


def _running_mean(mean: Array, value: Array, elapsed: Array) -> Array:
    """Move an exponential running mean towards a value, after `elapsed` time constants."""
    return value + jnp.exp(-elapsed) * (mean - value)

"""The Kalman update of the first live model, and its bank of filters that finds a tremor.

A move of the hand is (3, N + 2) parts: a change of each bone, then a shift and a turn.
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

_RATES, _PROCESS_NOISE = np.array(
    np.meshgrid(np.geomspace(4, 12, 11), np.geomspace(0.018, 38, 4)), np.float32
).reshape(2, -1)
_TICK = 1 / 30  # seconds: the unit of speeds and variances
_NOISE = 0.15
_FADING, _DRAG = 0.55, 29.0  # per second: of the oscillation, and of deliberate acceleration
_FIT_SECONDS, _DIRECTION_SECONDS = 0.16, 0.7
_SHARPNESS = 3.7  # how much better filters count for more
_SMOOTHING_GAIN = 0.65
# A tremor filter's state: place, speed, acceleration, the oscillation, and its quadrature.
_PLACE, _WAVE, _READS = np.array([[1, 0, 0, 0, 0], [0, 0, 0, 1, 1], [1, 0, 0, 1, 0]], np.float32)
_INITIAL_COVARIANCE = np.diag([300.0, 300, 3, 30, 30])


class Pose(NamedTuple):
    skeleton: Skeleton
    arms: Array  # (3, N) from the hand's centre to each joint

    @property
    def lines(self) -> np.ndarray:
        return ancestry(self.skeleton).astype(np.float32)

    def bones(self, vectors: Array) -> Array:
        """Return each joint's vector less its parent's. A root keeps its own."""
        is_parent = np.array(self.skeleton.parents)[:, None] == np.arange(len(self.skeleton))
        return vectors @ (np.eye(len(self.skeleton), dtype=np.float32) - is_parent).T

    def moves(self, parts: Array) -> Array:
        """Return how far the parts move each joint, for a small turn."""
        bones, shift, turn = split(parts)
        return bones @ self.lines.T + shift + cross(turn / HAND_SPREAD, self.arms)

    def parts(self, moves: Array, seen: Array) -> Array:
        """Return roughly the parts of a move."""
        share = seen / jnp.maximum(seen.sum(), 1)
        shift = total(share * moves)
        own = seen * (moves - shift)
        turn = total(share * cross(self.arms / HAND_SPREAD, own))
        return jnp.hstack([self.bones(own), shift, turn])


def split(parts: Array) -> list[Array]:
    return jnp.split(parts, [parts.shape[-1] - 2, parts.shape[-1] - 1], -1)


def of_bones(bones: Array) -> Array:
    return jnp.pad(bones, [(0, 0)] * (bones.ndim - 1) + [(0, 2)])


def total(x: Array) -> Array:
    return x.sum(-1, keepdims=True)


def direction(x: Array, floor: float) -> Array:
    return x / norm(x, floor)


def turning(vectors: Array, turn: Array) -> Array:
    """Return how a turn of any size moves vectors, by Cayley's formula."""
    half = turn / (2 * HAND_SPREAD)
    across = cross(half, vectors)
    return 2 / (1 + dot(half, half)) * (across + cross(half, across))


class Covariances(NamedTuple):
    """The network's weights, and the directions in which they draw the covariances out."""

    levels: Array  # (10, N + 2)
    keen: Array  # (N + 2,) how far bones move together
    onward: Array  # (3, N + 2)
    drift: Array  # (3, N + 2)
    sample_bones: Array  # (3, N)
    axis: Array  # (3, 3) the projection on the direction of most noise


def fuse(pose: Pose, given: Covariances, innovation: Array, seen: Array) -> Array:
    """Return the most likely parts behind the (3, N) difference from a prediction."""
    count, lines = len(pose.skeleton), pose.lines
    variances = jnp.exp(5 * jnp.tanh((3 * given.levels + _LOG_VARIANCES) / 5))
    ball, swing, onward, back, with_onward, with_drift, alone, noise, deep, outward = variances
    bone = of_bones(direction(pose.bones(pose.arms), 1.0))
    drawn_out = (-swing, bone), (onward, given.onward), (back, given.drift)
    synergy = jnp.sqrt(with_onward) * given.onward + jnp.sqrt(with_drift) * given.drift
    synergy = (synergy * (1 + given.keen))[:, :count]
    groups = np.vstack([lines.T[lines.sum(1) == 2], np.full((1, count), 0.6, np.float32)])

    def explained(forces: Array) -> tuple[Array, Array]:
        """Multiply by the covariance of the parts with the innovation, and by the innovation's."""
        shift, torque = total(forces), total(cross(pose.arms / HAND_SPREAD, forces))
        pulls = jnp.hstack([forces @ lines, shift, torque])
        together = dot(synergy, pulls[:, :count]) @ (groups.T @ groups)
        parts = (ball + swing) * pulls + sum(size * dot(x, pulls) * x for size, x in drawn_out)
        parts += of_bones(together * synergy + pose.bones(alone[:count] * forces))
        own = noise[:count] * forces + deep[:count] * along(given.axis, forces)
        own += outward[:count] * dot(given.sample_bones, forces) * given.sample_bones
        shared = noise[count] * shift + deep[count] * along(given.axis, shift)
        return parts, pose.moves(parts) + own + shared

    # A lost sample stands apart, with a variance of 1.
    units = jnp.eye(3 * count).reshape(-1, 3, count)
    matrix = seen * jax.vmap(explained)(seen * units)[1] + (1 - seen) * units
    forces = solve_positive(matrix.reshape(3 * count, -1), (seen * innovation).ravel())
    return explained(seen * forces.reshape(3, count))[0]


class Tremor(NamedTuple):
    """F filters part each of the hand's six rigid moves into deliberate motion and a wave."""

    means: Array  # (F, 5, 6)
    covariance: Array  # (F, 5, 5)
    misfit: Array  # (F,) running mean of the squared innovation
    directions: Array  # (6, 6) running covariance of the oscillation
    found: Array  # (LAGS + 1, 6) the oscillation, the newest first


def empty_tremor() -> Tremor:
    count = len(_RATES)
    return Tremor(*map(jnp.zeros, [(count, 5, 6), (count, 5, 5), count, (6, 6), (LAGS + 1, 6)]))


def update_tremor(tremor: Tremor, move: Array, seconds: Array) -> Tremor:
    """Take in the hand's (6,) rigid move since the last frame."""
    angles = 2 * jnp.pi * _RATES * seconds
    means, covariance = _predicted(tremor, angles, seconds)
    link = (covariance * _READS).sum(-1)
    gain = (link / (link @ _READS + _NOISE)[:, None])[..., None]
    innovation = move - means[:, 0] - means[:, 3]
    # Places count from the newest sample.
    means += gain * innovation[:, None] - _PLACE[:, None] * move
    covariance -= gain * link[:, None]

    focus = _principal_projection(_principal_projection(tremor.directions)) + 1e-3 * np.eye(6)
    misfit = _averaged(
        tremor.misfit, (innovation @ focus * innovation).sum(-1), seconds / _FIT_SECONDS
    )
    weights = ((misfit.min() + 1e-9) / (misfit + 1e-9)) ** _SHARPNESS * (angles < 0.95 * jnp.pi)
    weights /= weights.sum() + 1e-9
    phasor = jnp.tensordot(weights, means[:, 3:], 1)
    outer = phasor.T @ phasor / (jnp.sum(phasor**2) + 1e-9)
    directions = _averaged(tremor.directions, outer, seconds / _DIRECTION_SECONDS)

    back = angles * np.arange(LAGS + 1, dtype=np.float32)[:, None]
    waves = (weights * jnp.cos(back)) @ means[:, 3] - (weights * jnp.sin(back)) @ means[:, 4]
    waves @= _principal_projection(directions)
    earlier = tremor.found[:-1] + _SMOOTHING_GAIN * (waves[1:] - tremor.found[:-1])
    found = jnp.concatenate([waves[:1], earlier])
    return Tremor(means, (covariance + covariance.mT) / 2, misfit, directions, found)


def _predicted(tremor: Tremor, angles: Array, seconds: Array) -> tuple[Array, Array]:
    cos, sin = (jnp.exp(-_FADING * seconds) * f(angles)[:, None] for f in (jnp.cos, jnp.sin))
    t, drag = seconds / _TICK, jnp.exp(-_DRAG * seconds)

    def advanced(x: Array) -> Array:
        place, speed, push, wave, ahead = jnp.unstack(x, axis=1)
        deliberate = [place + t * speed + t**2 / 2 * push, speed + t * push, drag * push]
        return jnp.stack([*deliberate, cos * wave + sin * ahead, cos * ahead - sin * wave], 1)

    jerk = jnp.stack([t**2 / 6, t / 2, jnp.ones(()), jnp.zeros(()), jnp.zeros(())])
    process = t * (_PROCESS_NOISE[:, None, None] * jerk * jerk[:, None] + np.diag(_WAVE))
    prior = jnp.where(tremor.covariance[0, 0, 0] == 0, _INITIAL_COVARIANCE, tremor.covariance)
    return advanced(tremor.means), advanced(advanced(prior).mT) + process


def _principal_projection(covariance: Array) -> Array:
    """Bring a covariance nearer to the projection on its main direction."""
    return covariance @ covariance / (jnp.sum(covariance**2) + 1e-9)


def _averaged(mean: Array, value: Array, elapsed: Array) -> Array:
    return value + jnp.exp(-elapsed) * (mean - value)

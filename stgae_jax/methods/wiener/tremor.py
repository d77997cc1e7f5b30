"""Finding a tremor: one rigid shake of the hand, whose rate and strength drift.

A low-pass filter takes all quick motion with it. This takes one of the hand's six ways to move,
in a narrow band that follows the shake. Motion is (T, N, 3).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.motion.geometry import length
from stgae_jax.motion.shapes import Motion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, anchors
from stgae_jax.nn.time_filters import low_passes

_RATES = np.arange(3.75, 12.6, 0.25)  # Hz
_SLOW, _QUICK = 2.3, 3.8  # Hz: below the first is the pose, and above the second mostly shake
_LEAST_SHARE = 0.65  # of all other quick motion: a weaker shake is more likely no tremor
_STEADY = 0.28  # seconds over which a tremor's rate and strength hold


@shape_checked
def find_tremor(joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """The shake, to be subtracted."""
    pose = low_passes(joints.T, fps, np.array([_SLOW]), order=12)[0].T
    basis = _rigid_basis(jax.lax.stop_gradient(pose - pose[:, anchors(skeleton)]))
    moves = jnp.linalg.solve(
        basis.mT @ basis + 1e-3 * jnp.eye(6), basis.mT @ (joints - pose).reshape(len(joints), -1, 1)
    )[..., 0]

    time = jnp.arange(len(joints)) / fps
    bell = jnp.exp(-0.5 * ((time - time[:, None]) / _STEADY) ** 2)
    nearby = bell / bell.sum(1, keepdims=True)
    fixed = jax.lax.stop_gradient(moves)
    quick = fixed - low_passes(fixed.T, fps, np.array([_QUICK]), order=16)[0].T
    carrier = _carrier(fixed @ _main_direction(quick), nearby, fps)
    envelope = nearby @ (moves * carrier.conj())
    # A complex pattern lets the shake run round an ellipse.
    pattern = _main_direction(jax.lax.stop_gradient(envelope))
    shake = 2 * (carrier * (envelope @ pattern.conj())[:, None] * pattern).real
    return _belief(jax.lax.stop_gradient(shake), fixed) * (basis @ shake[..., None]).reshape(
        joints.shape
    )


def _belief(shake: Array, moves: Array) -> Array:
    """From 0 to 1. A tremor lasts, so medians tell it from a burst of deliberate motion."""
    found, rest = (jnp.median(length(jnp.diff(x, 2, axis=0))) for x in (shake, moves - shake))
    return jax.nn.sigmoid(4 * jnp.log((found + 1e-20) / (_LEAST_SHARE * rest + 1e-20)))


def _rigid_basis(pose: Array) -> Array:
    """(T, 3N, 6): shifts, and turns about the root, made orthonormal on average."""
    arms = pose / (length(pose).mean() + 1e-12)
    rotations = jnp.cross(jnp.eye(3), arms[:, :, None]).mT
    basis = jnp.concatenate([jnp.broadcast_to(jnp.eye(3), rotations.shape), rotations], -1)
    basis = basis.reshape(len(pose), -1, 6)
    overlap = (basis.mT @ basis).mean(0) + 1e-3 * jnp.eye(6)
    return basis @ jnp.linalg.inv(jnp.linalg.cholesky(overlap)).T


def _carrier(signal: Array, nearby: Array, fps: Array) -> Array:
    """(T, 1) of length 1, turning at the rate that is strongest at each moment."""
    waves = jnp.exp(-2j * jnp.pi * _RATES * jnp.arange(len(signal))[:, None] / fps)
    # Deliberate motion is strongest at the lowest rates.
    strength = jnp.abs(nearby @ (signal[:, None] * waves)) * _RATES * (fps / 2 > _RATES)
    weights = (strength / (strength.max() + 1e-30)) ** 2
    weights = (weights / (weights.max(1, keepdims=True) + 1e-30)) ** 3 + 1e-9
    rate = weights @ _RATES / weights.sum(1)
    return jnp.exp(2j * jnp.pi * jnp.cumsum(rate) / fps)[:, None]


def _main_direction(samples: Array) -> Array:
    samples /= jnp.abs(samples).max() + 1e-30
    return jnp.linalg.eigh(samples.T @ samples.conj())[1][:, -1]

"""The filters without weights that release 0.1's default network steers.

`adaptive_network` calls them. Vectors are (3, N, T), in mm of an ordinary hand.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.motion.gaps import interpolate
from stgae_jax.motion.linear import solve_positive
from stgae_jax.motion.skeleton import Skeleton, ancestry
from stgae_jax.motion.vectors import centre, dot, norm

_TENSION = 0.6  # Hz: slower than this, a bridged span is straight instead of swinging out
_LEAST_TRUST = 1e-5  # keeps the system solvable in float32


def time_mean(x: Array) -> Array:
    """Return the mean over the last axis, the frames, and keep that axis."""
    return x.mean(-1, keepdims=True)


def velocity(x: Array) -> Array:
    """Return the change since the frame before. The first frame repeats the second's."""
    return _pad(jnp.diff(x), 1, 0, "edge")


def second_difference(x: Array, lag: int = 1) -> Array:
    """Return x[t + lag] - 2 x[t] + x[t - lag], with x reflected at its ends."""
    padded = _pad(x, lag, lag, "reflect")
    return padded[..., 2 * lag :] - 2 * x + padded[..., : -2 * lag]


def _pad(x: Array, before: int, after: int, mode: str = "constant") -> Array:
    """Pad (3, N, T) vectors with frames before and after."""
    return jnp.pad(x, ((0, 0), (0, 0), (before, after)), mode)


@cache
def spline_modes(frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a smoothing spline's eigenvectors as columns, and their cycles per frame.

    They are the waves of a free beam, the slowest first. The first two span the straight lines.
    """
    second = np.diff(np.eye(frames), 2, axis=0)
    values, modes = np.linalg.eigh(second.T @ second)
    cycles = np.arcsin(np.clip(values, 0, 16) ** 0.25 / 2) / np.pi
    return modes.astype(np.float32), cycles.astype(np.float32)


def low_passes(x: Array, fps: Array, cutoffs: np.ndarray, order: int = 6) -> Array:
    """Low-pass x along its last axis at each cutoff in Hz, and stack the results on a new axis 0.

    Each of the `spline_modes` gets the gain 1 / (1 + (frequency / cutoff) ** order).
    """
    modes, cycles = spline_modes(x.shape[-1])
    gains = 1 / (1 + (cycles * fps / cutoffs[:, None]) ** order)
    passed = jnp.expand_dims(gains, range(1, x.ndim)) * jnp.matmul(x, modes, precision="highest")
    return jnp.matmul(passed, modes.T, precision="highest")


def smoothing_spline(x: Array, trust: Array, fps: Array) -> Array:
    """Return the y that minimises Σ trust |y - x|² + |y''|² + tension |y'|², for (N, T) trust."""
    tension, slope = (2 * jnp.pi * _TENSION / fps) ** 2, jnp.diff(x)
    first, second = (np.diff(np.eye(x.shape[-1]), order, axis=0) for order in (1, 2))
    stiffness = second.T @ second + tension * (first.T @ first)
    # This is x @ stiffness, whose rounding a long gap would magnify.
    gradient = jnp.diff(_pad(jnp.diff(_pad(jnp.diff(slope), 1, 1)) - tension * slope, 1, 1))

    def solve(joint: tuple[Array, Array]) -> Array:
        return solve_positive(jnp.diag(joint[0] + _LEAST_TRUST) + stiffness, joint[1])

    return x - jax.lax.map(solve, (trust, gradient.transpose(1, 2, 0))).transpose(2, 0, 1)


def rigidity_correction(joints: Array) -> Array:
    """Return the move of each joint that restores its usual distances to the other joints.

    Each pair of joints acts as a spring, which is stiffer the less their distance varies over time.
    """
    offsets = joints[:, None] - joints[:, :, None]
    distance = norm(offsets, 1.0)
    strain = time_mean(distance) - distance
    # No spring joins a joint to itself.
    stiffness = (1 - time_mean(distance) ** -2) / (time_mean(strain**2) + 1) ** 2
    return (stiffness * strain / distance * offsets).sum(1) / (stiffness.sum(0) + 0.02)


def error_covariance(errors: Array) -> Array:
    """Return each joint's (3, 3, N, 1) covariance of errors over time, scaled to a trace of 1.

    Large errors are shrunk first, so it tells in which directions the errors usually lie.
    """
    squared = dot(errors, errors)
    bounded = errors / jnp.sqrt(squared + jnp.exp(time_mean(jnp.log(squared + 1e-3))))
    covariance = jnp.einsum("ant,bnt->abn", bounded, bounded)[..., None]
    return covariance / (jnp.trace(covariance) + 1e-3)


def coupling(joints: Array, skeleton: Skeleton) -> Array:
    """Return the (N, N) P, such that (P v)[j] is the part of joint j's move that others leave open.

    P is the inverse of a covariance of the joints' moves, with each row divided by its diagonal.
    """
    count = len(skeleton)
    pose = joints - centre(joints)
    ancestors = ancestry(skeleton).astype("f4")
    moves, pose_covariance = (jnp.einsum("ant,amt->nm", x, x) for x in (velocity(pose), pose))
    moves, pose_covariance = (count * x / (jnp.trace(x) + 1e-2) for x in (moves, pose_covariance))
    covariance = (
        moves + 0.1 * pose_covariance + 0.03 * (ancestors @ ancestors.T) + 5 + 0.08 * np.eye(count)
    )
    precision = solve_positive(covariance, jnp.eye(count, dtype=covariance.dtype))
    return precision / jnp.diag(precision)[:, None]


def predict_lost_joints(joints: Array, missing: Array, coupled: Array) -> Array:
    """Return the change to the joints that makes the lost ones move as the seen ones suggest.

    `missing` is (N, T), and `coupled` is the matrix of `coupling`. The change is zero at both ends
    of each gap.
    """
    lost = missing[:, 1:] | missing[:, :-1]
    free = lost & ~lost.all(0)

    def minimal_residual_step(
        state: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], None]:
        """Improve the lost joints' velocities by one step along the residual."""
        change, residual = state
        effect = free * (coupled @ residual)
        rate = dot(residual, effect).sum(0) / (dot(effect, effect).sum(0) + 1e-6)
        return (change + rate * residual, residual - rate * effect), None

    residual = -(free * (coupled @ jnp.diff(joints)))
    (change, _), _ = jax.lax.scan(
        minimal_residual_step, (jnp.zeros_like(residual), residual), length=6
    )
    path = jnp.cumsum(_pad(change, 1, 0), -1)
    inside = missing.at[:, 0].set(False).at[:, -1].set(False)
    return path - interpolate(path.T, inside.T).T

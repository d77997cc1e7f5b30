"""The filters without weights that the first default model steers. Vectors are (3, N, T)."""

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


def typical(x: Array) -> Array:
    return x.mean(-1, keepdims=True)


def velocity(x: Array) -> Array:
    return _pad(jnp.diff(x), 1, 0, "edge")


def bend(x: Array, lag: int = 1) -> Array:
    """Return the second difference over `lag` frames."""
    padded = _pad(x, lag, lag, "reflect")
    return padded[..., 2 * lag :] - 2 * x + padded[..., : -2 * lag]


def _pad(x: Array, before: int, after: int, mode: str = "constant") -> Array:
    return jnp.pad(x, ((0, 0), (0, 0), (before, after)), mode)


@cache
def spline_modes(frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the waves of a free beam, as columns, and their cycles per frame."""
    second = np.diff(np.eye(frames), 2, axis=0)
    values, modes = np.linalg.eigh(second.T @ second)
    cycles = np.arcsin(np.clip(values, 0, 16) ** 0.25 / 2) / np.pi
    return modes.astype(np.float32), cycles.astype(np.float32)


def low_passes(x: Array, fps: Array, cutoffs: np.ndarray, order: int = 6) -> Array:
    """Return x below each cutoff in Hz, along a new first axis."""
    modes, cycles = spline_modes(x.shape[-1])
    gains = 1 / (1 + (cycles * fps / cutoffs[:, None]) ** order)
    passed = jnp.expand_dims(gains, range(1, x.ndim)) * jnp.matmul(x, modes, precision="highest")
    return jnp.matmul(passed, modes.T, precision="highest")


def smooth(x: Array, trust: Array, fps: Array) -> Array:
    """Return the y that minimises Σ trust |y - x|² + |y''|² + tension |y'|², for (N, T) trust."""
    tension, slope = (2 * jnp.pi * _TENSION / fps) ** 2, jnp.diff(x)
    first, second = (np.diff(np.eye(x.shape[-1]), order, axis=0) for order in (1, 2))
    stiffness = second.T @ second + tension * (first.T @ first)
    # This is x @ stiffness, whose rounding a long gap would magnify.
    force = jnp.diff(_pad(jnp.diff(_pad(jnp.diff(slope), 1, 1)) - tension * slope, 1, 1))

    def solve(joint: tuple[Array, Array]) -> Array:
        return solve_positive(jnp.diag(joint[0] + _LEAST_TRUST) + stiffness, joint[1])

    return x - jax.lax.map(solve, (trust, force.transpose(1, 2, 0))).transpose(2, 0, 1)


def springs(joints: Array) -> Array:
    """Return the pull on each joint towards those distances to others that hardly change."""
    apart = joints[:, None] - joints[:, :, None]
    distance = norm(apart, 1.0)
    strain = typical(distance) - distance
    # No spring joins a joint to itself.
    stiffness = (1 - typical(distance) ** -2) / (typical(strain**2) + 1) ** 2
    return (stiffness * strain / distance * apart).sum(1) / (stiffness.sum(0) + 0.02)


def error_shape(errors: Array) -> Array:
    """Return the (3, 3, N, 1) directions in which each joint's errors lie."""
    squared = dot(errors, errors)
    tamed = errors / jnp.sqrt(squared + jnp.exp(typical(jnp.log(squared + 1e-3))))
    shape = jnp.einsum("ant,bnt->abn", tamed, tamed)[..., None]
    return shape / (jnp.trace(shape) + 1e-3)


def coupling(joints: Array, skeleton: Skeleton) -> Array:
    """Return P, such that (P v)[j] is the part of joint j's move that the others do not explain."""
    count, pose, lines = len(skeleton), joints - centre(joints), ancestry(skeleton).astype("f4")
    moves, shape = (jnp.einsum("ant,amt->nm", x, x) for x in (velocity(pose), pose))
    moves, shape = (count * x / (jnp.trace(x) + 1e-2) for x in (moves, shape))
    covariance = moves + 0.1 * shape + 0.03 * (lines @ lines.T) + 5 + 0.08 * np.eye(count)
    precision = solve_positive(covariance, jnp.eye(count, dtype=covariance.dtype))
    return precision / jnp.diag(precision)[:, None]


def follow(joints: Array, missing: Array, coupled: Array) -> Array:
    """Return the change that makes lost joints move as seen ones suggest."""
    lost = missing[:, 1:] | missing[:, :-1]
    free = lost & ~lost.all(0)

    def descend(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        change, residual = state
        effect = free * (coupled @ residual)
        rate = dot(residual, effect).sum(0) / (dot(effect, effect).sum(0) + 1e-6)
        return (change + rate * residual, residual - rate * effect), None

    residual = -(free * (coupled @ jnp.diff(joints)))
    (change, _), _ = jax.lax.scan(descend, (jnp.zeros_like(residual), residual), length=6)
    path = jnp.cumsum(_pad(change, 1, 0), -1)
    inside = missing.at[:, 0].set(False).at[:, -1].set(False)
    return path - interpolate(path.T, inside.T).T

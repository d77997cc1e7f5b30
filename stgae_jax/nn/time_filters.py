"""Everything that reads along time, which is the last axis."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import Tracks, shape_checked

_TENSION = 0.6  # Hz: slower than this, a bridged span is straight instead of swinging out
_LEAST_TRUST = 1e-5  # keeps the system solvable in float32


def typical(x: Array) -> Array:
    """The mean over the window."""
    return x.mean(-1, keepdims=True)


def velocity(x: Array) -> Array:
    """The step into each frame. The first frame takes the second's."""
    return _pad(jnp.diff(x), 1, 0, "edge")


def bend(x: Array, lag: int = 1) -> Array:
    """The second difference over `lag` frames."""
    padded = _pad(x, lag, lag, "reflect")
    return padded[..., 2 * lag :] - 2 * x + padded[..., : -2 * lag]


@shape_checked
def low_passes(
    x: Float[Array, "... T"], fps: Array, cutoffs: Float[np.ndarray, " K"], order: int = 6
) -> Float[Array, "K ... T"]:
    """x below each cutoff in Hz, with no phase shift. Straight lines pass even at the ends."""
    modes, cycles = spline_modes(x.shape[-1])
    gains = 1 / (1 + (cycles * fps / cutoffs[:, None]) ** order)
    spectrum = jnp.matmul(x, modes, precision="highest")
    passed = jnp.expand_dims(gains, range(1, x.ndim)) * spectrum
    return jnp.matmul(passed, modes.T, precision="highest")


@shape_checked
def smooth(x: Tracks, trust: Float[Array, "N T"], fps: Array) -> Tracks:
    """The y that minimises Σ trust |y - x|² + |y''|² + tension |y'|², for (N, T) trust.

    High trust keeps a sample as it is, middling trust smooths, and a span with none is bridged by
    a spline. This is a Kalman smoother whose measurement noise is 1 / trust.
    """
    tension, trust = (2 * jnp.pi * _TENSION / fps) ** 2, trust + _LEAST_TRUST

    def stiffness(y: Array) -> Array:
        slope = jnp.diff(y)
        pull = jnp.diff(_pad(jnp.diff(slope), 1, 1)) - tension * slope
        return jnp.diff(_pad(pull, 1, 1))

    first, second = (np.diff(np.eye(x.shape[-1]), order, axis=0) for order in (1, 2))
    main, near, far = (
        np.pad(np.diag(second.T @ second, k), (k, 0))
        + tension * np.pad(np.diag(first.T @ first, k), (k, 0))
        for k in range(3)
    )
    factors = _factorise(jax.lax.stop_gradient(trust + main).T, near, far)
    return x - jax.lax.custom_linear_solve(
        lambda y: trust * y + stiffness(y),
        stiffness(x),
        lambda _, right: _substitute(factors, right.transpose(2, 0, 1)).transpose(1, 2, 0),
        symmetric=True,
    )


def _pad(x: Array, before: int, after: int, mode: str = "constant") -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)], mode)


@cache
def spline_modes(frames: int) -> tuple[np.ndarray, np.ndarray]:
    """The waves of a free beam, as columns, and their cycles per frame."""
    second = np.diff(np.eye(frames), 2, axis=0)
    values, modes = np.linalg.eigh(second.T @ second)
    cycles = np.arcsin(np.clip(values, 0, 16) ** 0.25 / 2) / np.pi
    return modes.astype(np.float32), cycles.astype(np.float32)


def _factorise(main: Array, near: np.ndarray, far: np.ndarray) -> Array:
    """L D Lᵀ of pentadiagonal matrices, from their rows: (T, 3, N) holding D and L's two bands."""

    def row(earlier: Array, entries: tuple) -> tuple[Array, Array]:
        (pivot_1, pivot_2, near_1), (main, near, far) = earlier, entries
        far_0 = far / pivot_2
        near_0 = (near - far * near_1) / pivot_1
        pivot_0 = main - near_0**2 * pivot_1 - far_0 * far
        return jnp.stack([pivot_0, pivot_1, near_0]), jnp.stack([pivot_0, near_0, far_0])

    return jax.lax.scan(row, jnp.ones((3, main.shape[1])), (main, near, far))[1]


def _substitute(factors: Array, right: Array) -> Array:
    """Solve L D Lᵀ y = right, for (T, 3, N) right-hand sides."""
    pivot, near, far = factors.swapaxes(0, 1)[:, :, None]

    def row(last: tuple[Array, Array], entries: tuple[Array, ...]) -> tuple[tuple, Array]:
        value = entries[0] - entries[1] * last[0] - entries[2] * last[1]
        return (value, last[0]), value

    start = (jnp.zeros_like(right[0]),) * 2
    forward = jax.lax.scan(row, start, (right, near, far))[1]
    # The first rows of each band are zero, so rolling brings zeros to the end.
    transposed = forward / pivot, jnp.roll(near, -1, 0), jnp.roll(far, -2, 0)
    return jax.lax.scan(row, start, transposed, reverse=True)[1]

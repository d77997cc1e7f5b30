"""Differentiable filters along time, with no learned weights. Time is the last axis.

The default model and DGNN use them to make their input features and the candidate corrections
that their networks weigh. There are finite differences, a bank of low-pass filters, and a smoothing
spline with a weight for each sample. *Tracks* are (3, N, T) vectors: axes, joints and frames.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import Tracks, shape_checked

_TENSION_HZ = 0.6  # below this frequency, a bridged span runs straight instead of swinging out
_LEAST_TRUST = 1e-5  # is added to every sample's weight, to keep the system solvable in float32


def typical(x: Array) -> Array:
    """Return the mean over time, keeping the last axis with a length of 1."""
    return x.mean(-1, keepdims=True)


def velocity(x: Array) -> Array:
    """Return the step into each frame, x[t] - x[t - 1]. The first frame takes the second's."""
    return _pad_time(jnp.diff(x), 1, 0, "edge")


def bend(x: Array, lag: int = 1) -> Array:
    """Return the second difference x[t + lag] - 2 x[t] + x[t - lag], with the ends mirrored."""
    padded = _pad_time(x, lag, lag, "reflect")
    return padded[..., 2 * lag :] - 2 * x + padded[..., : -2 * lag]


@shape_checked
def low_passes(
    x: Float[Array, "... T"], fps: Array, cutoffs: Float[np.ndarray, " K"], order: int = 6
) -> Float[Array, "K ... T"]:
    """Return a low-pass filtered copy of x for each cutoff, with no phase shift.

    The gain at frequency f is 1 / (1 + (f / cutoff)^order). It is applied in the basis of
    `spline_modes`, so straight lines pass unchanged even at the ends.

    Args:
        x: (..., T) signals.
        fps: their frames per second.
        cutoffs: (K,) frequencies in Hz, at which the gain is a half.
        order: how steeply the gain falls.

    Returns:
        (K, ..., T) filtered signals.
    """
    modes, cycles_per_frame = spline_modes(x.shape[-1])
    gains = 1 / (1 + (cycles_per_frame * fps / cutoffs[:, None]) ** order)
    spectrum = jnp.matmul(x, modes, precision="highest")
    filtered = jnp.expand_dims(gains, range(1, x.ndim)) * spectrum
    return jnp.matmul(filtered, modes.T, precision="highest")


@shape_checked
def smooth(x: Tracks, trust: Float[Array, "N T"], fps: Array) -> Tracks:
    """Fit a smoothing spline to each joint's track, with a weight for each sample.

    The result y minimises Σ trust |y - x|² + |y''|² + tension |y'|², where the derivatives are
    differences between frames. This is a Kalman smoother whose measurement noise is 1 / trust.

    Args:
        x: (3, N, T) tracks.
        trust: (N, T) weights of at least 0. A high one keeps a sample as it is, a middling one
            smooths it, and a span with none is bridged from its ends.
        fps: frames per second, which set the tension.

    Returns:
        (3, N, T) smoothed tracks.
    """
    # With the difference matrices D1 and D2, the roughness is yᵀ R y for R = D2ᵀ D2 + tension
    # D1ᵀ D1. The minimum is y = x - c, where the correction c solves (trust + R) c = R x.
    tension = (2 * jnp.pi * _TENSION_HZ / fps) ** 2
    trust = trust + _LEAST_TRUST

    def apply_roughness(y: Array) -> Array:
        """Return R y by finite differences, with no matrix."""
        slope = jnp.diff(y)
        slope_gradient = jnp.diff(_pad_time(jnp.diff(slope), 1, 1)) - tension * slope
        return jnp.diff(_pad_time(slope_gradient, 1, 1))

    d1, d2 = (np.diff(np.eye(x.shape[-1]), order, axis=0) for order in (1, 2))
    diagonal, band_1, band_2 = (
        np.pad(np.diag(d2.T @ d2, k), (k, 0)) + tension * np.pad(np.diag(d1.T @ d1, k), (k, 0))
        for k in range(3)
    )
    # `custom_linear_solve` takes its gradients from the operator, so the factors need none.
    factors = _factorise_ldl(jax.lax.stop_gradient(trust + diagonal).T, band_1, band_2)
    correction = jax.lax.custom_linear_solve(
        lambda y: trust * y + apply_roughness(y),
        apply_roughness(x),
        lambda _, right: _solve_ldl(factors, right.transpose(2, 0, 1)).transpose(1, 2, 0),
        symmetric=True,
    )
    return x - correction


def _pad_time(x: Array, before: int, after: int, mode: str = "constant") -> Array:
    """Pad the last axis with so many frames at each end: zeros, or as `jnp.pad`'s mode says."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)], mode)


@cache
def spline_modes(frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis of waves over so many frames, and the frequency of each.

    The waves are the eigenvectors of the penalty on second differences: the modes in which a free
    beam vibrates. Unlike a Fourier basis, they hold every straight line at a frequency of zero.

    Returns:
        A (T, T) matrix with a wave in each column, slowest first, and their (T,) cycles per frame.
    """
    d2 = np.diff(np.eye(frames), 2, axis=0)
    eigenvalues, modes = np.linalg.eigh(d2.T @ d2)
    # A wave of f cycles per frame has the eigenvalue (2 sin πf)⁴, which is at most 16.
    cycles_per_frame = np.arcsin(np.clip(eigenvalues, 0, 16) ** 0.25 / 2) / np.pi
    return modes.astype(np.float32), cycles_per_frame.astype(np.float32)


def _factorise_ldl(diagonal: Array, band_1: np.ndarray, band_2: np.ndarray) -> Array:
    """Factorise N symmetric pentadiagonal matrices A as L D Lᵀ, a row at a time.

    Args:
        diagonal: (T, N) entries A[t, t] of each matrix.
        band_1: (T,) entries A[t, t - 1], which all share. The first is zero.
        band_2: (T,) entries A[t, t - 2], which all share. The first two are zero.

    Returns:
        (T, 3, N) factors, which hold D[t], L[t, t - 1] and L[t, t - 2].
    """

    def factorise_row(earlier: Array, row: tuple) -> tuple[Array, Array]:
        """Return what the next row needs of this one and the one before, and this row's factors."""
        d_back_1, d_back_2, l1_back_1 = earlier
        a0, a1, a2 = row
        l2 = a2 / d_back_2
        l1 = (a1 - a2 * l1_back_1) / d_back_1
        d = a0 - l1**2 * d_back_1 - l2 * a2
        return jnp.stack([d, d_back_1, l1]), jnp.stack([d, l1, l2])

    start = jnp.ones((3, diagonal.shape[1]))
    _, factors = jax.lax.scan(factorise_row, start, (diagonal, band_1, band_2))
    return factors


def _solve_ldl(factors: Array, right: Array) -> Array:
    """Solve L D Lᵀ y = right by forward and back substitution, with `_factorise_ldl`'s factors.

    `right` and the result are (T, 3, N): three right-hand sides for each of N matrices.
    """
    d, l1, l2 = factors.swapaxes(0, 1)[:, :, None]

    def substitute_row(solved: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, Array]:
        """Solve one row of a unit triangular system, given the two values solved before it."""
        back_1, back_2 = solved
        target, weight_1, weight_2 = row
        value = target - weight_1 * back_1 - weight_2 * back_2
        return (value, back_1), value

    zeros = jnp.zeros_like(right[0])
    _, forward = jax.lax.scan(substitute_row, (zeros, zeros), (right, l1, l2))
    # The bands of Lᵀ are those of L, moved up. They start with zeros, which roll round to the end.
    transposed_rows = forward / d, jnp.roll(l1, -1, 0), jnp.roll(l2, -2, 0)
    _, solution = jax.lax.scan(substitute_row, (zeros, zeros), transposed_rows, reverse=True)
    return solution

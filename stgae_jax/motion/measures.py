"""Errors of a (T, N, 3) result against the truth, in the motion's own unit."""

import jax.numpy as jnp
from jax import Array

from stgae_jax.motion.geometry import edge_lengths, length
from stgae_jax.motion.shapes import Motion, Scalar, shape_checked
from stgae_jax.motion.skeleton import Edges, Skeleton

MEASURES = ("mse_pose", "mse_bone", "mse_sym", "mpjpe", "accel")
"""The order to show them in: `jit` sorts a dictionary."""


@shape_checked
def mse_pose(result: Motion, truth: Motion) -> Scalar:
    """STGAE's Eq. 12 and 16: the squared distance per joint, so three times that per coordinate."""
    return jnp.sum((result - truth) ** 2, -1).mean()


@shape_checked
def mse_edges(result: Motion, truth: Motion, edges: Edges) -> Scalar:
    """Eq. 13-14 and 17-18: the squared error of the edges' lengths. Zero if there are none."""
    return _mean((edge_lengths(result, edges) - edge_lengths(truth, edges)) ** 2)


@shape_checked
def mpjpe(result: Motion, truth: Motion) -> Scalar:
    """The mean distance per joint."""
    return length(result - truth).mean()


@shape_checked
def acceleration_error(result: Motion, truth: Motion) -> Scalar:
    """The mean error of the second difference, per frame squared. Zero under three frames."""
    return _mean(length(jnp.diff(result - truth, 2, axis=0)))


@shape_checked
def measure(result: Motion, truth: Motion, skeleton: Skeleton) -> dict[str, Array]:
    return {
        "mse_pose": mse_pose(result, truth),
        "mse_bone": mse_edges(result, truth, skeleton.bones),
        "mse_sym": mse_edges(result, truth, skeleton.symmetry),
        "mpjpe": mpjpe(result, truth),
        "accel": acceleration_error(result, truth),
    }


def _mean(values: Array) -> Array:
    return values.sum() / max(values.size, 1)

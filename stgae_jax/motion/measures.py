"""Measures of the error of a (T, N, 3) result against the truth, in the motion's own unit.

Evaluation reports all of them, and STGAE also trains on the squared ones. The equations are those
of STGAE's paper (Zhou et al., ISMAR 2021).
"""

import jax.numpy as jnp
from jax import Array

from stgae_jax.motion.geometry import edge_lengths, length
from stgae_jax.motion.shapes import Motion, Scalar, shape_checked
from stgae_jax.motion.skeleton import Edges, Skeleton

MEASURES = ("mse_pose", "mse_bone", "mse_sym", "mpjpe", "accel")
"""The keys of `measure`, in the order to show them in. A dictionary loses its order under `jit`."""


@shape_checked
def mse_pose(result: Motion, truth: Motion) -> Scalar:
    """Return the mean squared distance of a joint from the truth (Eq. 12 and 16).

    The three coordinates are summed, so this is three times the mean squared error per coordinate.
    """
    return jnp.sum((result - truth) ** 2, -1).mean()


@shape_checked
def mse_edges(result: Motion, truth: Motion, edges: Edges) -> Scalar:
    """Return the mean squared error of the distances between pairs of joints, or 0 with no pairs.

    With the bones as `edges` this is Eq. 13 and 17, and with the symmetry pairs Eq. 14 and 18.
    """
    return _mean((edge_lengths(result, edges) - edge_lengths(truth, edges)) ** 2)


@shape_checked
def mpjpe(result: Motion, truth: Motion) -> Scalar:
    """Return the mean per-joint position error: the mean distance of a joint from the truth."""
    return length(result - truth).mean()


@shape_checked
def acceleration_error(result: Motion, truth: Motion) -> Scalar:
    """Return the mean length of the error in acceleration, in units per frame squared.

    Acceleration is the second difference along time. With under three frames the result is 0.
    """
    return _mean(length(jnp.diff(result - truth, 2, axis=0)))


@shape_checked
def measure(result: Motion, truth: Motion, skeleton: Skeleton) -> dict[str, Array]:
    """Return each of the `MEASURES` of a result against the truth, as a scalar under its name."""
    return {
        "mse_pose": mse_pose(result, truth),
        "mse_bone": mse_edges(result, truth, skeleton.bones),
        "mse_sym": mse_edges(result, truth, skeleton.symmetry),
        "mpjpe": mpjpe(result, truth),
        "accel": acceleration_error(result, truth),
    }


def _mean(values: Array) -> Array:
    """Return the mean of all values, or 0 if there are none."""
    return values.sum() / max(values.size, 1)

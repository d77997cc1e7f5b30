"""A first guess at lost joints, with no weights. Vectors are (3, N, T), in mm of a hand's size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.motion.shapes import TrackMask, Tracks, shape_checked

_SLACK = 0.4  # a distance that varies by this much still counts as rigid
_ROUNDS = 6


class DistanceConstraints(NamedTuple):
    """What the frames in which two joints are both seen show of their distance."""

    lengths: Array  # (N, N)
    stiffness: Array  # (T, N, N)


@shape_checked
def distance_constraints(joints: Tracks, missing: TrackMask) -> DistanceConstraints:
    seen = (~missing.T).astype(joints.dtype)
    # Bridged samples speak only for a pair that is never seen together.
    both = seen[:, :, None] * seen[:, None] + 1e-3
    distances, count = _distances(joints.T), both.sum(0)
    lengths = (both * distances).sum(0) / count
    variance = ((both * (distances - lengths) ** 2).sum(0) + (0.1 * lengths) ** 2) / count
    stiffness = (1 - jnp.eye(len(lengths))) / (variance + _SLACK**2 + (0.01 * lengths) ** 2) ** 1.5
    return DistanceConstraints(lengths, stiffness * (seen[:, None] + 0.05))


@shape_checked
def pull(constraints: DistanceConstraints, joints: Tracks) -> Tracks:
    """The move of each joint towards its usual distances: one step of stress majorisation."""
    points = joints.T - joints.T.mean(1, keepdims=True)
    tension = constraints.stiffness * (constraints.lengths / _distances(points) - 1)
    moves = tension.sum(-1, keepdims=True) * points - tension @ points
    return (moves / (constraints.stiffness.sum(-1, keepdims=True) + 1e-12)).T


@shape_checked
def relaxed(constraints: DistanceConstraints, joints: Tracks, missing: TrackMask) -> Tracks:
    return jax.lax.fori_loop(
        0, _ROUNDS, lambda _, x: x + 1.3 * missing * pull(constraints, x), joints
    )


def _distances(points: Array) -> Array:
    x, y, z = (axis[:, :, None] - axis[:, None] for axis in jnp.unstack(points, axis=-1))
    return jnp.sqrt(x**2 + y**2 + z**2 + 0.01)

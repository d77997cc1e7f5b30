"""A first guess at lost joints, from the distances that they keep to the others.

Nothing here is learned, and it is our addition to the paper. A spring joins every pair of joints,
and is the stiffer the less their distance varies. Lost joints then move to where the springs are
least stretched, by stress majorisation.

*Tracks* are (3, N, T) vectors: axes, joints and frames. The caller scales a body to an ordinary
hand's size, so lengths here are in mm of such a hand.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.motion.shapes import TrackMask, Tracks, shape_checked

_SLACK = 0.4  # mm: a distance that varies by this much still counts as rigid
_RELATIVE_SLACK = 0.01  # and so does one that varies by this share of itself
_PRIOR_SPREAD = 0.1  # a distance is taken to vary by this share of itself in one further frame
_BRIDGED_WEIGHT = 1e-3  # so bridged samples count only for a pair that is never seen together
_LOST_ANCHOR_WEIGHT = 0.05  # of a spring whose other end is lost too

_ROUNDS = 6  # of stress majorisation
_OVER_RELAXATION = 1.3  # each round moves this many times as far as asked, to converge sooner


class DistanceConstraints(NamedTuple):
    """These are the springs between all pairs of joints.

    Attributes:
        lengths: (N, N) rest lengths.
        stiffness: (T, N, N). `stiffness[t, v, w]` is how strongly joint w holds joint v in frame t.
    """

    lengths: Array
    stiffness: Array


@shape_checked
def distance_constraints(joints: Tracks, missing: TrackMask) -> DistanceConstraints:
    """Measure each pair's distance and how much it varies, over the frames that show both joints.

    Args:
        joints: (3, N, T) tracks whose gaps are already bridged.
        missing: (N, T) marks of the lost samples.
    """
    seen = (~missing.T).astype(joints.dtype)
    weights = seen[:, :, None] * seen[:, None] + _BRIDGED_WEIGHT
    distances = _distances(joints.T)
    count = weights.sum(0)
    lengths = (weights * distances).sum(0) / count
    squares = (weights * (distances - lengths) ** 2).sum(0)
    variance = (squares + (_PRIOR_SPREAD * lengths) ** 2) / count
    is_other = 1 - jnp.eye(len(lengths))
    stiffness = is_other / (variance + _SLACK**2 + (_RELATIVE_SLACK * lengths) ** 2) ** 1.5
    return DistanceConstraints(lengths, stiffness * (seen[:, None] + _LOST_ANCHOR_WEIGHT))


@shape_checked
def pull(constraints: DistanceConstraints, joints: Tracks) -> Tracks:
    """Return the (3, N, T) move of each joint in one step of stress majorisation.

    It is the mean of the moves that the joint's springs ask for, weighted by their stiffness.
    """
    points = joints.T - joints.T.mean(1, keepdims=True)
    tension = constraints.stiffness * (constraints.lengths / _distances(points) - 1)
    moves = tension.sum(-1, keepdims=True) * points - tension @ points
    return (moves / (constraints.stiffness.sum(-1, keepdims=True) + 1e-12)).T


@shape_checked
def relaxed(constraints: DistanceConstraints, joints: Tracks, missing: TrackMask) -> Tracks:
    """Return the (3, N, T) tracks with the lost samples moved by the springs. The others stay."""
    return jax.lax.fori_loop(
        0, _ROUNDS, lambda _, x: x + _OVER_RELAXATION * missing * pull(constraints, x), joints
    )


def _distances(points: Array) -> Array:
    """Return the (T, N, N) distances between (T, N, 3) points. None is below 0.1 mm."""
    x, y, z = (axis[:, :, None] - axis[:, None] for axis in jnp.unstack(points, axis=-1))
    return jnp.sqrt(x**2 + y**2 + z**2 + 0.01)

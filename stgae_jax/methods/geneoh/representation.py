"""The GeneOH representation (the paper's Section 3.1): a hand described relative to its object.

It has three parts, one for each stage:

- the canonical trajectory: the joints in the object's axes, about the contact points' centre;
- the spatial relations: each joint's offset from the surface, and the normal there;
- the temporal relations: how each joint moves relative to the surface.

Contact points are points of the object's surface that the hand comes near. No part changes when the
whole scene moves. Lengths are in mm, hands are (T, 21, 3), and velocities are per frame.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.geometry import direction, length
from stgae_jax.motion.shapes import HandMotion, HandPoints, shape_checked

FPS = 30.0
"""The frame rate at which the stages learn and run."""
CONTACT_POINTS = 768
"""How many contact points a scene has."""
CONTACT_RADIUS = 25.0
"""The paper's r_c, in mm. There it is 5 mm, but a hand that has drifted needs more."""

_SEARCH_STRIDE = 4  # frames between the poses near which contact points are sought
_BLEND_SIGMA = 3.0  # mm: the width of the Gaussian that blends a joint's nearest contact points
_FACING_LIMIT = 3  # the most that a contact point's logit gains by facing the joint, at 1 per mm
_DECAY_LENGTH = 20.0  # mm: 1 / k in the paper's e^(-k d)


class Scene(NamedTuple):
    """A scene holds the object's poses over a window of frames, and its contact points.

    In frame t, a point p of the object lies at `rotations[t] @ p + translations[t]`.
    """

    rotations: Float[Any, "T 3 3"]
    translations: Float[Any, "T 3"]
    points: Float[Any, "P 3"]  # the contact points, in the object's axes
    normals: Float[Any, "P 3"]  # outward, at those points

    def at(self, frames: slice) -> "Scene":
        """Return the scene in these frames, with the same contact points."""
        return Scene(self.rotations[frames], self.translations[frames], self.points, self.normals)


class SpatialRelations(NamedTuple):
    """These relate each joint to a point of the surface, in the canonical trajectory's axes."""

    points: Array  # on the surface
    normals: Array  # outward, at those points
    offsets: Array  # from those points to the joints


class TemporalRelations(NamedTuple):
    """These are the terms of the paper's Eq. 1, from each frame to the next."""

    object_velocity: Array  # v^o, of the surface point
    distance: Array  # d^ho, from that point to the joint
    relative_velocity: Array  # v^ho, of the joint in the object's axes
    tangential_speed: Array  # e∥ = e^(-k d) |v∥|, along the surface
    normal_speed: Array  # e⊥ = e^(-k d) |v⊥|, towards or away from it


@shape_checked
def contact_points(joints: HandPoints, points: Any, normals: Any) -> tuple[Any, Any]:
    """Choose CONTACT_POINTS surface points near the hand's path, and return them and their normals.

    Points within CONTACT_RADIUS of a joint are taken in the order given. If those are too few, the
    nearest others follow, and then points repeat. Arrays are NumPy's or JAX's.

    Args:
        joints: (T, 21, 3) in the object's axes.
        points: (S, 3) on the object's surface, in a random order.
        normals: (S, 3) at those points.
    """
    xp = joints.__array_namespace__()
    visited = joints[::_SEARCH_STRIDE].reshape(-1, 3)
    # |p - v|² = |p|² + |v|² - 2 p·v, for the visited place v that is nearest to each point p.
    squares = (points**2).sum(-1) + ((visited**2).sum(-1) - 2 * points @ visited.T).min(1)
    # All points within the radius tie, so a stable sort leaves them in their random order.
    order = xp.argsort(xp.maximum(squares, CONTACT_RADIUS**2), stable=True)
    chosen = order[xp.arange(CONTACT_POINTS) % len(order)]
    return points[chosen], normals[chosen]


@shape_checked
def canonical(joints: Float[Array, "... T N 3"], scene: Scene) -> Float[Array, "... T N 3"]:
    """Move joints from the world's axes into the object's, about the contact points' centre."""
    local = jnp.matmul(joints - scene.translations[:, None], scene.rotations, precision="highest")
    return local - scene.points.mean(0)


@shape_checked
def in_world(trajectory: Float[Array, "... T N 3"], scene: Scene) -> Float[Array, "... T N 3"]:
    """Move a canonical trajectory back into the world's axes, undoing `canonical`."""
    local = trajectory + scene.points.mean(0)
    rotated = jnp.matmul(local, scene.rotations.swapaxes(1, 2), precision="highest")
    return rotated + scene.translations[:, None]


@shape_checked
def spatial_relations(
    trajectory: HandMotion, scene: Scene, all_pairs: bool = False
) -> SpatialRelations:
    """Relate each joint of a canonical trajectory to the object's surface.

    By default a joint is related to one point, a blend of its nearest contact points, and all three
    results are (T, 21, 3). With `all_pairs` it is related to each of the P contact points, as in
    the paper: the offsets are (P, T, 21, 3), and the points and normals (P, 1, 1, 3).
    """
    points = scene.points - scene.points.mean(0)
    normals = scene.normals
    if all_pairs:
        points, normals = points[:, None, None], normals[:, None, None]
        return SpatialRelations(points, normals, trajectory - points)
    product = partial(jnp.matmul, precision="highest")  # the terms below nearly cancel
    # This is -|joint - point|² / (2 sigma²), less a term that the softmax would cancel.
    nearness = (product(trajectory, points.T) - jnp.sum(points**2, -1) / 2) / _BLEND_SIGMA**2
    # Of the two faces of a thin wall, the one that looks at the joint counts.
    heights = product(trajectory, normals.T) - jnp.sum(points * normals, -1)
    facing = jnp.clip(heights, -_FACING_LIMIT, _FACING_LIMIT)
    blend = product(jax.nn.softmax(nearness + facing), jnp.hstack([points, normals]))
    nearest, normals = blend[..., :3], direction(blend[..., 3:])
    return SpatialRelations(nearest, normals, trajectory - nearest)


@shape_checked
def temporal_relations(
    trajectory: HandMotion, scene: Scene, spatial: SpatialRelations
) -> TemporalRelations:
    """Return Eq. 1's terms for the joint-point pairs in `spatial`, over the T - 1 frame steps."""
    points, normals = (
        jnp.broadcast_to(x, spatial.offsets.shape)[..., :-1, :, :]
        for x in (spatial.points, spatial.normals)
    )
    # Where the object carries each point by the next frame, seen in this frame's axes.
    next_points = canonical(in_world(points, scene.at(slice(1, None))), scene.at(slice(-1)))
    relative_velocity = jnp.diff(trajectory, axis=0)
    distance = length(spatial.offsets[..., :-1, :, :])
    normal = jnp.sum(relative_velocity * normals, -1)
    tangential = length(relative_velocity - normal[..., None] * normals)
    decay = jnp.exp(-distance / _DECAY_LENGTH)
    return TemporalRelations(
        object_velocity=next_points - points,
        distance=distance,
        relative_velocity=relative_velocity,
        tangential_speed=decay * tangential,
        normal_speed=decay * jnp.abs(normal),
    )

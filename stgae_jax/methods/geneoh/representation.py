"""GeneOH: a hand as its object sees it. Nothing here changes when the whole scene moves.

Lengths are in mm, hands are (K, 21, 3), and velocities are per frame.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.geometry import direction, length
from stgae_jax.motion.shapes import HandMotion, HandPoints, shape_checked

FPS = 30.0
CONTACT_POINTS = 768
REACH = 25.0
"""The paper's r_c is 5 mm. A hand that has drifted needs more."""

_FOCUS = 3.0  # over which nearby contact points are blended
_FADING = 20.0  # 1 / k in the paper's e^(-k d)


class Scene(NamedTuple):
    """A point p of the object lies at `rotations[k] @ p + translations[k]`."""

    rotations: Float[Any, "T 3 3"]
    translations: Float[Any, "T 3"]
    points: Float[Any, "P 3"]  # the generalised contact points, in the object's axes
    normals: Float[Any, "P 3"]


class Spatial(NamedTuple):
    points: Array  # about the contact points' centre
    normals: Array
    offsets: Array  # from there to the hand's joints


class Temporal(NamedTuple):
    """Eq. 1, from each frame to the next."""

    object_velocity: Array
    distance: Array
    relative_velocity: Array
    sliding: Array  # e∥
    parting: Array  # e⊥


@shape_checked
def contact_points(joints: HandPoints, points: Any, normals: Any) -> tuple[Any, Any]:
    """Of surface points in a random order, the first that the hand comes near, then the nearest.

    All is in the object's axes, as NumPy or JAX arrays.
    """
    xp, visited = joints.__array_namespace__(), joints[::4].reshape(-1, 3)
    squares = (points**2).sum(-1) + ((visited**2).sum(-1) - 2 * points @ visited.T).min(1)
    order = xp.argsort(xp.maximum(squares, REACH**2), stable=True)
    chosen = order[xp.arange(CONTACT_POINTS) % len(order)]
    return points[chosen], normals[chosen]


@shape_checked
def canonical(joints: Float[Array, "... T N 3"], scene: Scene) -> Float[Array, "... T N 3"]:
    """The hand's trajectory in the object's axes, about the contact points' centre."""
    own = jnp.matmul(joints - scene.translations[:, None], scene.rotations, precision="highest")
    return own - scene.points.mean(0)


@shape_checked
def in_world(trajectory: Float[Array, "... T N 3"], scene: Scene) -> Float[Array, "... T N 3"]:
    own, back = trajectory + scene.points.mean(0), scene.rotations.swapaxes(1, 2)
    return jnp.matmul(own, back, precision="highest") + scene.translations[:, None]


@shape_checked
def spatial_relations(trajectory: HandMotion, scene: Scene, all_pairs: bool = False) -> Spatial:
    """(K, 21, 3) each, from the contact points nearest to each joint, blended.

    With `all_pairs`, the offsets are the paper's (P, K, 21, 3).
    """
    points, normals = scene.points - scene.points.mean(0), scene.normals
    if all_pairs:
        points, normals = points[:, None, None], normals[:, None, None]
        return Spatial(points, normals, trajectory - points)
    nearness = (trajectory @ points.T - jnp.sum(points**2, -1) / 2) / _FOCUS**2
    # Of the two faces of a thin wall, the one that looks at the joint counts.
    facing = jnp.clip(trajectory @ normals.T - jnp.sum(points * normals, -1), -3, 3)
    blend = jax.nn.softmax(nearness + facing) @ jnp.hstack([points, normals])
    return Spatial(blend[..., :3], direction(blend[..., 3:]), trajectory - blend[..., :3])


@shape_checked
def temporal_relations(trajectory: HandMotion, scene: Scene, spatial: Spatial) -> Temporal:
    """For the same pairs as `spatial`, with K - 1 frames."""
    points, normals = (
        jnp.broadcast_to(x, spatial.offsets.shape)[..., :-1, :, :] for x in spatial[:2]
    )
    later = Scene(scene.rotations[1:], scene.translations[1:], *scene[2:])
    earlier = Scene(scene.rotations[:-1], scene.translations[:-1], *scene[2:])
    carried = canonical(in_world(points, later), earlier) - points
    relative = jnp.diff(trajectory, axis=0)
    distance = length(spatial.offsets[..., :-1, :, :])
    along = jnp.sum(relative * normals, -1)
    across = length(relative - along[..., None] * normals)
    fading = jnp.exp(-distance / _FADING)
    return Temporal(carried, distance, relative, fading * across, fading * jnp.abs(along))

"""A grasp as GeneOH has it: a left hand of the standard size, in the object's axes."""

from typing import NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.motion.hand.anatomy import Shape, size_of, standard_size
from stgae_jax.motion.hand.fitted import Hand
from stgae_jax.motion.hand.fitting import fit
from stgae_jax.motion.hand.solver import Placement
from stgae_jax.motion.moving_object import MeshSurface, MovingObject

_HAND = 185.0  # mm from the wrist to the middle fingertip
_SMALLEST, _LARGE, _LARGEST = 20.0, 500.0, 5000.0  # mm along the object's longest side
_SPACING = 3.0  # mm between the points that contact points are chosen from
_ASTRAY = 25.0  # mm


class Holding(NamedTuple):
    hand: Hand  # in the recording's unit and axes
    scale: np.ndarray  # (3,) from ours to that unit; negative in x for a right hand
    centre: np.ndarray  # (3,) our origin, in the mesh's own axes and unit
    shape: Shape
    placement: Placement
    surface: MeshSurface
    samples: tuple[np.ndarray, np.ndarray]  # points and normals
    distances: np.ndarray  # (T,) of the nearest joint
    rotations: np.ndarray  # (T, 3, 3) of the object
    translations: np.ndarray


def holding_of(joints: np.ndarray, layout: str, thing: MovingObject) -> Holding:
    hand, used = fit(joints, layout), thing.vertices[np.unique(thing.faces)]
    mirror, scale = hand.mirror, float(size_of(hand.shape)) * hand.mirror
    centre, extent = (used.min(0) + used.max(0)) / 2, np.ptp(used, axis=0) / np.abs(scale)
    if not _SMALLEST < extent.max() < _LARGEST:
        raise _other_unit(extent)
    vertices = (thing.vertices - centre) / scale
    surface = MeshSurface(vertices, thing.faces)
    placement = Placement(
        (thing.to_own_axes(hand.position[:, None])[:, 0] - centre) / scale,
        mirror[:, None] * (thing.rotations.swapaxes(1, 2) @ hand.rotation) * mirror,
        hand.angles,
    )
    shape = standard_size(hand.shape)
    points = placement.points(shape)
    distances = surface(points)[0].min(1)
    # A mesh that is ten times too large swallows the hand, which then touches nothing.
    within = (np.abs(points.mean(1)) < extent / 2).all(1)[hand.seen].mean() > 0.5
    if extent.max() > _LARGE and within and np.median(np.abs(distances[hand.seen])) > _ASTRAY:
        raise _other_unit(extent)
    count = int(np.clip(2 * extent @ np.roll(extent, 1) / _SPACING**2 / 2, 2000, 60_000))
    return Holding(
        hand,
        scale,
        centre,
        shape,
        placement,
        surface,
        surface.samples(count),
        distances,
        mirror[:, None] * thing.rotations * mirror,
        (thing.rotations @ centre + thing.translations) / scale,
    )


def touching(joints: np.ndarray, thing: MovingObject) -> np.ndarray:
    """(T,) from (T, N, 3) with NaN: whether a joint is within a finger's width of the object."""
    seen, distances = np.isfinite(joints).all(-1), np.full(joints.shape[:2], np.inf)
    if not seen.any():
        return seen.any(1)
    surface = MeshSurface(thing.vertices, thing.faces)
    distances[seen] = surface(thing.to_own_axes(joints)[seen])[0]
    some = joints[seen.any(1)][:: len(joints) // 100 + 1]
    apart = np.linalg.norm(some[:, None] - some[:, :, None], axis=-1)
    return distances.min(1) < 0.08 * np.median(np.nanmax(apart, (1, 2)))


def _other_unit(extent: np.ndarray) -> InputError:
    ratio = extent.max() / _HAND
    return InputError(
        f"The object's mesh is {float(f'{ratio:.2g}'):g} times as long as the hand, so it seems to "
        "be in another unit. Scale its vertices (on the command line, --object-scale), perhaps by "
        f"{10 ** np.round(np.log10(0.7 / max(ratio, 1e-12))):g}."
    )

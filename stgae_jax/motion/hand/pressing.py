"""The physical hand against an object: near its targets, and not inside."""

from collections.abc import Callable

import numpy as np

from stgae_jax.motion.hand.anatomy import Shape
from stgae_jax.motion.hand.collision import SKIN, SKIN_RADII
from stgae_jax.motion.hand.running import in_chunks, run
from stgae_jax.motion.hand.solver import Frames, Placement, Solution, solve

Surface = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""(..., 3) points -> their signed distances from an object, and the unit vectors away from it."""

_ROUNDS, _STEPS, _STIFFNESS = 3, 2, 1.5


def pressed(
    start: Placement,
    targets: np.ndarray,
    weights: np.ndarray,
    shape: Shape,
    surface: Surface,
    flesh: float = 1.0,
) -> Placement:
    """For (T, 21, 3) targets with (T, 21) weights. `flesh` scales the capsules' radii.

    In each round, the object is the tangent plane that is nearest to each part of the skin.
    """
    placement, points = start, targets
    for _ in range(_ROUNDS):
        centres = SKIN @ points
        distances, normals = surface(centres)
        levels = np.sum(normals * centres, -1) - distances + flesh * SKIN_RADII
        frames = Frames(targets, weights, np.eye(21), np.dstack([normals, levels]))

        def work(some: np.ndarray, start: Placement = placement, to: Frames = frames) -> Solution:
            return run(solve, start.at(some), to.at(some), shape, _STIFFNESS, _STEPS)

        placement = in_chunks(work, len(targets)).placement
        points = placement.points(shape)
    return placement

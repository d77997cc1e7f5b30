"""The physical hand against an object: near its targets, and not inside."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from stgae_jax.kinematics.anatomy import Shape
from stgae_jax.kinematics.collision import SKIN, SKIN_RADII
from stgae_jax.kinematics.solver import Frames, HandPose, Solution, in_chunks, run, solve
from stgae_jax.motion.shapes import shape_checked

Surface = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""(..., 3) points -> their signed distances from an object, and the unit vectors away from it."""

_ROUNDS, _STEPS, _STIFFNESS = 3, 2, 1.5


@shape_checked
def fit_with_contacts(
    start: HandPose,
    targets: Float[np.ndarray, "T 21 3"],
    weights: Float[np.ndarray, "T 21"],
    shape: Shape,
    surface: Surface,
    flesh: float = 1.0,
) -> HandPose:
    """For (T, 21, 3) targets with (T, 21) weights. `flesh` scales the capsules' radii.

    In each round, the object is the tangent plane that is nearest to each part of the skin.
    """
    hand_pose, points = start, targets
    for _ in range(_ROUNDS):
        centres = SKIN @ points
        distances, normals = surface(centres)
        levels = np.sum(normals * centres, -1) - distances + flesh * SKIN_RADII
        frames = Frames(targets, weights, np.eye(21), np.dstack([normals, levels]))

        def work(some: np.ndarray, start: HandPose = hand_pose, to: Frames = frames) -> Solution:
            return run(solve, start.at(some), to.at(some), shape, _STIFFNESS, _STEPS)

        hand_pose = in_chunks(work, len(targets)).hand_pose
        points = hand_pose.points(shape)
    return hand_pose

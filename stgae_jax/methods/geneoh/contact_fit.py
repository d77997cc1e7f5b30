"""Fit the physical hand to target joints while keeping it out of an object.

This is the last step of `denoise_grasp`, and `data` uses it to make the training grasps. Against an
object, the hand's skin is a set of balls along its bones: `SKIN @ joints` gives their centres.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from stgae_jax.kinematics.anatomy import Shape
from stgae_jax.kinematics.collision import SKIN, SKIN_RADII
from stgae_jax.kinematics.solver import Frames, HandPose, Solution, in_chunks, run, solve
from stgae_jax.motion.shapes import shape_checked

Surface = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps (..., 3) points to their signed distances from an object, and its outward unit normals."""

FINGERTIPS = slice(4, None, 4)
"""The five fingertips among a hand's 21 joints."""

_ROUNDS = 3  # how often the tangent planes are found anew
_SOLVER_STEPS = 2  # Gauss-Newton steps in each round
_COLLISION_STIFFNESS = 1.5  # the weight of a mm of penetration, beside 1 for a mm off a target


@shape_checked
def fit_with_contacts(
    start: HandPose,
    targets: Float[np.ndarray, "T 21 3"],
    weights: Float[np.ndarray, "T 21"],
    shape: Shape,
    surface: Surface,
    radius_scale: float = 1.0,
) -> HandPose:
    """Return the hand's poses that come near the targets without sinking into the object.

    In each round, every ball of the skin is kept above the object's nearest tangent plane.

    Args:
        start: the T poses that the solver starts from.
        targets: where the joints should be, in mm and the object's axes.
        weights: how much each target counts.
        shape: the hand's proportions.
        surface: the object.
        radius_scale: multiplies the balls' radii. Below 1, the flesh gives way.
    """
    hand_pose, points = start, targets
    for _ in range(_ROUNDS):
        centres = SKIN @ points
        distances, normals = surface(centres)
        # A ball is clear of its plane where normal · centre >= plane_offset.
        plane_offsets = np.sum(normals * centres, -1) - distances + radius_scale * SKIN_RADII
        frames = Frames(targets, weights, np.eye(21), np.dstack([normals, plane_offsets]))

        def solve_chunk(
            chunk: np.ndarray, start: HandPose = hand_pose, frames: Frames = frames
        ) -> Solution:
            """Solve the frames with these indices, against this round's planes."""
            return run(
                solve, start.at(chunk), frames.at(chunk), shape, _COLLISION_STIFFNESS, _SOLVER_STEPS
            )

        hand_pose = in_chunks(solve_chunk, len(targets)).hand_pose
        points = hand_pose.points(shape)
    return hand_pose

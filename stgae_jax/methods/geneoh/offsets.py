"""OffsetDiff finds the part of a tracker's error that never changes. The paper has no such stage.

`api` runs it before the paper's three stages, on windows from all over a recording, and applies the
one offset that they agree on. An offset is a vector of OFFSET_SIZE numbers, in this order:

- 3 for a shift in the world's axes;
- 3 for a turn of the hand about its wrist, in the palm's axes;
- 45 for a turn of each of the 15 finger joints, in the palm's axes;
- 3 for a turn that all finger joints share.

They are scaled so that each is about 1 under a noise level of 1 mm.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.kinematics.arms import axes_from
from stgae_jax.methods.geneoh.network import (
    Trunk,
    contact_features,
    dot,
    log_fade,
    log_weight,
    move_along_normal,
    speed,
    turning_speed,
)
from stgae_jax.methods.geneoh.representation import Scene, in_world, spatial_relations
from stgae_jax.motion.geometry import length, rotate
from stgae_jax.motion.linear import solve_positive
from stgae_jax.motion.noise.draws import log_uniform
from stgae_jax.motion.shapes import HandMotion, Scalar, shape_checked

_PART_SIZES = (3, 3, 45, 3)  # in the order of the list above
OFFSET_SIZE = sum(_PART_SIZES)

_HAND_TURN = 0.006  # radians for each unit of the offset
# Radians for each unit, about each joint's flexing, twisting and spreading axes. A thumb's axes lie
# askew to the palm's, so it turns alike about all three.
_JOINT_TURNS = 0.01 * np.array(
    [[[0.8] * 3] * 3] + [[[1, 0.2, 0.7], [1, 0.1, 0.1], [1, 0.1, 0.1]]] * 4
)
_PART_SCALES = (0.4, 1.6)  # the least and most standard deviation of a random offset's part

_STRIDE = 3  # frames between those that the network reads
_CONTACT_RANGE = 25  # mm above the surface, beyond which a joint's say fades
# The least-squares weights where the network's output is zero, in 1 / mm².
_GAP_WEIGHT = 0.003  # of reaching the wanted height above the surface
_STILLNESS_WEIGHT = 0.001  # of keeping still on the object
_REAL_STEP = 2  # mm: a step that is this much longer than the noise level has half the weight


class NormalEquations(NamedTuple):
    """These are the normal equations, JᵀWJ x = JᵀWr, of the offset x that corrects a hand.

    Those of several windows can be added or averaged.
    """

    matrix: Array  # (OFFSET_SIZE, OFFSET_SIZE)
    right_side: Array  # (OFFSET_SIZE,)

    def solve(self) -> Array:
        """Return the likeliest offset under a unit Gaussian prior, in units of the noise level."""
        return solve_positive(self.matrix + jnp.eye(OFFSET_SIZE), self.right_side)


@shape_checked
def offset_by(trajectory: HandMotion, rotations: Float[Array, "T 3 3"], offset: Array) -> Array:
    """Apply one offset to every frame: bend the fingers, turn the hand, and shift it.

    Bones keep their length.

    Args:
        trajectory: joints in mm, in the object's axes. The result is in the same axes.
        rotations: of the object, which bring the offset's shift from the world's axes into its own.
        offset: (OFFSET_SIZE,): the shift, the hand's turn, each joint's turn, and their shared one.
    """
    shift, hand_turn, joint_turns, shared_turn = jnp.split(offset, np.cumsum(_PART_SIZES)[:-1])
    wrist = trajectory[:, :1]
    across_knuckles = trajectory[:, 5] - trajectory[:, 17]
    to_middle_knuckle = trajectory[:, 9] - wrist[:, 0]
    palm_axes = axes_from(across_knuckles, to_middle_knuckle)
    fingers = ((trajectory[:, 1:] - wrist) @ palm_axes).reshape(-1, 5, 4, 3)

    # A bone turns with every joint before it. The turns are small, so their vectors are added.
    turns = _JOINT_TURNS.astype(np.float32) * (joint_turns.reshape(5, 3, 3) + shared_turn)
    bones = rotate(jnp.diff(fingers, axis=2), jnp.cumsum(turns, 1))
    fingers = jnp.cumsum(jnp.concatenate([fingers[:, :, :1], bones], 2), 2).reshape(-1, 20, 3)
    with_wrist = jnp.pad(fingers, ((0, 0), (1, 0), (0, 0)))
    turned = rotate(with_wrist, _HAND_TURN * hand_turn)
    return wrist + turned @ palm_axes.mT + (shift @ rotations)[:, None]


def random_offset(key: Array) -> Array:
    """Draw a Gaussian offset for a level of 1 mm. Each of its four parts has a random scale."""
    scale_key, key = jax.random.split(key)
    scales = jnp.array(log_uniform(scale_key, *[_PART_SCALES] * len(_PART_SIZES)))
    return jnp.repeat(scales, np.array(_PART_SIZES)) * jax.random.normal(key, (OFFSET_SIZE,))


class OffsetDiff(nn.Module):
    """This network gathers what one window says about a hand's constant offset.

    Each joint says how far from the surface it belongs, and whether it should keep still on the
    object. Both wishes become weighted rows of a least-squares problem in the offset.
    """

    width: int

    @nn.compact
    def __call__(self, trajectory: HandMotion, scene: Scene, level: Scalar) -> NormalEquations:
        """Return the normal equations of the offset that corrects a canonical trajectory."""
        trajectory = trajectory[::_STRIDE]
        scene = scene.at(slice(None, None, _STRIDE))
        _, normals, offsets = spatial_relations(trajectory, scene)
        gap = dot(offsets, normals)
        centre = trajectory.mean(1, keepdims=True)
        object_path = in_world(0 * centre, scene)
        features = [
            *contact_features(trajectory, normals, offsets),
            turning_speed(scene),
            *(speed(x) / _STRIDE for x in (trajectory, centre, trajectory - centre, object_path)),
            length(trajectory) / 50,
        ]
        trunk = Trunk(self.width, 4)
        gap_output, contact_logit, weight_output, stillness_output = trunk(features, level)

        move = move_along_normal(gap, gap_output, contact_logit)
        steps = jnp.diff(trajectory, axis=0)
        fade = log_fade(gap, _CONTACT_RANGE)
        gap_weights = _GAP_WEIGHT * jnp.exp(log_weight(weight_output) - fade)
        stillness = _STILLNESS_WEIGHT * jnp.exp(log_weight(stillness_output) - fade)
        # A step that is much longer than the noise is real motion, so it counts less.
        step_weights = stillness[:-1] / (1 + (length(steps) / (level + _REAL_STEP)) ** 2)

        # The offset should make each move along its normal, and cancel each step.
        no_offset = jnp.zeros(OFFSET_SIZE)
        jacobian = level * jax.jacfwd(offset_by, 2)(trajectory, scene.rotations, no_offset)
        gap_rows = jnp.sum(normals[..., None] * jacobian, 2)
        step_rows = jnp.diff(jacobian, axis=0)
        rows = jnp.vstack([x.reshape(-1, OFFSET_SIZE) for x in (gap_rows, step_rows)])
        weighted_rows = jnp.append(gap_weights, jnp.repeat(step_weights, 3))[:, None] * rows
        return NormalEquations(rows.T @ weighted_rows, jnp.append(move, -steps) @ weighted_rows)

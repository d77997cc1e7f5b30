"""Inverse kinematics of the physical hand, frame by frame, by damped Gauss-Newton steps.

`fitting.py` and GeneOH's contact fit drive it, through `run` and `in_chunks`. It works on a left
hand, with lengths in the standard hand's mm. In each frame it minimises the sum of

- the weighted distances of the hand's points from their targets, by a robust (pseudo-Huber) loss;
- a prior that draws the angles towards `RELAXED`;
- the squared depths of fingers inside each other, or inside an object, times a stiffness.

A frame's 27 unknowns are a move and a turn in the palm's axes, and the 21 angles. For residuals r
with the Jacobian J and the weights W, `hessian` is Jᵀ W J and `gradient` is Jᵀ W r. A step solves
the normal equations `hessian @ step = -gradient`.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.kinematics.anatomy import ANGLE_NAMES, HIGH, LOW, RELAXED, THUMB_AXIS, Shape, size_of
from stgae_jax.kinematics.collision import SKIN, contacts, depth_jacobian
from stgae_jax.kinematics.forward import MOVED, JointFrames, forward_kinematics, point_jacobian
from stgae_jax.motion.geometry import rotate
from stgae_jax.motion.linear import solve_positive
from stgae_jax.motion.shapes import Angles, Rotations, shape_checked

CHUNK = 64
"""How many frames are solved in one call."""

# Where each part lies among a frame's unknowns.
_MOVE = slice(0, 3)
_TURN = slice(3, 6)
_ANGLES = slice(6, 27)
POSE_UNKNOWNS = 27
_COORDINATES = 21 * 3  # of the hand's points

_ROBUST_MM = 4.0  # a larger residual counts by its length, not its square
# The cost in mm² of a step: per mm² of the move, and per squared radian of the turn and the angles.
_DAMPING = np.repeat(np.array([0.01, 30], np.float32), [3, 24])
_HELD = 1e7  # the damping that holds a hinge at its limit
_LONGEST_STEP = 0.5  # radians
_PLANE_WEIGHT = 1.5  # how much a depth in an object counts, beside one in another finger
_MOST_POINTS = 36  # all layouts are padded to this

# The pose prior's weights, in mm² per squared radian.
_ANGLE_PRIOR = 3
_THUMB_MCP_SPREAD_PRIOR = 10
_COUPLING_PRIOR = 12
_DIP_PER_PIP = 0.6  # how far a finger's last joint bends for each radian of the one before


def _pose_prior() -> np.ndarray:
    """Build the (21, 21) matrix P of the prior's cost dᵀ P d, in mm², for d = angles - `RELAXED`.

    Each angle is drawn weakly towards rest, and each finger's last joint towards following the one
    before it.
    """
    weights = np.full(21, _ANGLE_PRIOR)
    weights[ANGLE_NAMES.index("thumb_mcp_spread")] = _THUMB_MCP_SPREAD_PRIOR
    # After the thumb's five angles, each finger has four, which end with its PIP and DIP joints.
    pip, dip = np.eye(21)[7::4], np.eye(21)[8::4]
    coupling = dip - _DIP_PER_PIP * pip
    return (np.diag(weights) + _COUPLING_PRIOR * coupling.T @ coupling).astype(np.float32)


POSE_PRIOR = _pose_prior()


class HandPose(NamedTuple):
    """Where a left hand is and how it is bent, in one frame or in many.

    A point p in the palm's axes lies at `rotation @ p + position`.
    """

    position: Float[Any, "... 3"]
    rotation: Rotations
    angles: Angles

    def at(self, frames: np.ndarray) -> "HandPose":
        """Return the pose in only these frames."""
        return HandPose(*(x[frames] for x in self))

    def points(self, shape: Shape) -> Any:
        """Return the (..., 21, 3) points of a hand of this shape, posed and placed."""
        turned = forward_kinematics(self.angles, shape).points @ self.rotation.swapaxes(-1, -2)
        return turned + self.position[..., None, :]


class Frames(NamedTuple):
    """The targets that the hand is fitted to: N points in each frame.

    Attributes:
        targets: where the points should be.
        weights: how much each one counts. A weight of zero leaves it out.
        blends: each of the N points as a weighted sum of the hand's own 21.
        planes: None, or (T, S, 4) planes that stand for an object. The centre p of each ball of
            `SKIN` should stay where `plane[:3] @ p >= plane[3]`.
    """

    targets: Float[Any, "... N 3"]
    weights: Float[Any, "... N"]
    blends: Float[Any, "N 21"]
    planes: Any = None

    def at(self, frames: np.ndarray) -> "Frames":
        """Return the targets of only these frames."""
        planes = None if self.planes is None else self.planes[frames]
        return Frames(self.targets[frames], self.weights[frames], self.blends, planes)


_FRAME_AXES = Frames(0, 0, None, 0)  # for `vmap`: all frames share the blends


class Solution(NamedTuple):
    """The fitted poses, and each frame's cost in mm²: its distances and prior, without contacts."""

    hand_pose: HandPose
    cost: Any


class _Linearised(NamedTuple):
    """One frame's robust loss, approximated as a quadratic in the hand's 21 points."""

    hand: JointFrames
    hessian: Array  # (21, 21) by the points, the same for x, y and z
    gradient: Array  # (21, 3) by the points
    cost: Array

    def normal_equations(self, jacobian: Array) -> tuple[Array, Array]:
        """Return the hessian and gradient of K unknowns, from the points' (21, 3, K) Jacobian."""
        flat = jacobian.reshape(_COORDINATES, -1)
        weighted = (self.hessian @ jacobian.reshape(21, -1)).reshape(_COORDINATES, -1)
        return flat.T @ weighted, self.gradient.ravel() @ flat


@jax.jit
@shape_checked
def solve(start: HandPose, frames: Frames, shape: Shape, stiffness: Any, steps: Any) -> Solution:
    """Fit the hand to each frame's targets independently, by a fixed number of steps.

    Args:
        start: the pose from which each of T frames starts.
        frames: their targets.
        shape: the hand's proportions, which stay fixed.
        stiffness: the weight of a squared mm of overlap, relative to a squared mm of distance from
            a target. With 0, contacts are not computed at all.
        steps: how many Gauss-Newton steps to take.
    """

    def one_frame(start: HandPose, frame: Frames) -> Solution:
        end = jax.lax.fori_loop(0, steps, lambda _, x: _step(x, frame, shape, stiffness), start)
        from_rest = end.angles - RELAXED
        cost = _linearised(end, frame, shape).cost + from_rest @ POSE_PRIOR @ from_rest
        return Solution(end, cost)

    return jax.vmap(one_frame, (0, _FRAME_AXES))(start, frames)


@jax.jit
@shape_checked
def shape_equations(
    hand_pose: HandPose, frames: Frames, shape: Shape
) -> tuple[Float[Array, "T 58 58"], Float[Array, "T 58"]]:
    """Return each frame's normal equations for its pose and the hand's shape together.

    The 58 unknowns are the frame's 27, and then the 31 numbers of `flat_shape`.

    Returns:
        The hessians and the gradients. They include the pose's prior and damping, but no contacts.
    """

    def one_frame(pose: HandPose, frame: Frames) -> tuple[Array, Array]:
        local = _linearised(pose, frame, shape)
        columns = [_placement_jacobian(local.hand), _shape_jacobian(local.hand)]
        hessian, gradient = local.normal_equations(jnp.concatenate(columns, -1))
        return _with_prior(hessian, gradient, pose.angles)

    return jax.vmap(one_frame, (0, _FRAME_AXES))(hand_pose, frames)


def _linearised(pose: HandPose, frame: Frames, shape: Shape) -> _Linearised:
    """Pose the hand in one frame, and approximate the loss of its distances from the targets.

    A distance r costs 2 δ² (sqrt(1 + r² / δ²) - 1), where δ is `_ROBUST_MM`. That is r² when r is
    small, and grows only in proportion to r when it is large. The quadratic is that of iteratively
    reweighted least squares.
    """
    hand = forward_kinematics(pose.angles, shape)
    targets_in_palm_axes = (frame.targets - pose.position) @ pose.rotation
    residuals = frame.blends @ hand.points - targets_in_palm_axes
    softening = jnp.sqrt(1 + jnp.sum(residuals**2, -1) / _ROBUST_MM**2)
    weighted_blends = frame.blends.T * frame.weights / softening
    cost = 2 * _ROBUST_MM**2 * frame.weights @ (softening - 1)
    return _Linearised(hand, weighted_blends @ frame.blends, weighted_blends @ residuals, cost)


def _with_prior(hessian: Array, gradient: Array, angles: Array) -> tuple[Array, Array]:
    """Add the pose prior, the damping and the hinges' limits to one frame's normal equations.

    A hinge that is at a limit, and is pushed beyond it, gets so large a diagonal entry that it does
    not move. The shape's unknowns, if any follow the pose's 27, get nothing.
    """
    extra = len(gradient) - POSE_UNKNOWNS
    around_angles = (_ANGLES.start, extra)
    gradient += jnp.pad(POSE_PRIOR @ (angles - RELAXED), around_angles)
    prior_and_damping = np.diag(_DAMPING) + np.pad(POSE_PRIOR, (_ANGLES.start, 0))

    # A step goes against the gradient.
    at_low = (angles <= LOW) & (gradient[_ANGLES] > 0)
    at_high = (angles >= HIGH) & (gradient[_ANGLES] < 0)
    holding = jnp.pad(_HELD * (at_low | at_high), around_angles)
    held = np.eye(len(gradient), dtype=np.float32) * holding
    return hessian + np.pad(prior_and_damping, (0, extra)) + held, gradient


def _step(pose: HandPose, frame: Frames, shape: Shape, stiffness: Array) -> HandPose:
    """Take one damped Gauss-Newton step in one frame, and return the new pose."""
    local = _linearised(pose, frame, shape)
    jacobian = _placement_jacobian(local.hand)

    def with_contacts(hessian: Array, gradient: Array) -> tuple[Array, Array]:
        """Add the penalty on fingers that are inside each other, or beyond the frame's planes."""
        touching = contacts(local.hand.points, size_of(shape))
        depths = touching.depths
        by_points = depth_jacobian(touching)
        if frame.planes is not None:
            # A ball's height above its plane is a negative depth.
            normals = frame.planes[:, :3] @ pose.rotation
            heights = jnp.sum(normals * (SKIN @ local.hand.points), -1)
            heights += frame.planes[:, :3] @ pose.position - frame.planes[:, 3]
            depths = jnp.append(depths, -_PLANE_WEIGHT * heights)
            by_points = jnp.vstack([by_points, -_PLANE_WEIGHT * SKIN[..., None] * normals[:, None]])
        by_unknowns = by_points.reshape(-1, _COORDINATES) @ jacobian.reshape(_COORDINATES, -1)
        # Pairs that almost touch resist too, or a step would swing them in and out.
        near = jnp.clip(1 + depths, 0, 1)[:, None]
        return (
            hessian + stiffness * by_unknowns.T @ (near * by_unknowns),
            gradient + stiffness * jnp.maximum(depths, 0) @ by_unknowns,
        )

    equations = local.normal_equations(jacobian)
    hessian, gradient = jax.lax.cond(stiffness > 0, with_contacts, lambda *x: x, *equations)
    hessian, gradient = _with_prior(hessian, gradient, pose.angles)
    step = -solve_positive(hessian, gradient)
    largest_radians = jnp.abs(step[_TURN.start :]).max()
    step /= jnp.maximum(1, largest_radians / _LONGEST_STEP)
    return HandPose(
        pose.position + pose.rotation @ step[_MOVE],
        pose.rotation @ rotate(jnp.eye(3), step[_TURN]).T,
        jnp.clip(pose.angles + step[_ANGLES], LOW, HIGH),
    )


def _placement_jacobian(hand: JointFrames) -> Array:
    """Return the (21, 3, 27) derivative of the points by a move, a turn and the angles."""
    eye = np.eye(3, dtype=np.float32)
    by_move = np.tile(eye, (21, 1, 1))
    by_turn = jnp.cross(eye[None], hand.points[..., None], axis=1)
    return jnp.concatenate([by_move, by_turn, point_jacobian(hand)], -1)


def _shape_jacobian(hand: JointFrames) -> Array:
    """Return the (21, 3, 31) derivative of the points by the numbers of `flat_shape`."""
    wrist_row = ((1, 0), (0, 0))  # of zeros, since no part of the shape moves the wrist

    # A knuckle carries all four points of its finger.
    on_finger = np.pad(np.repeat(np.eye(5, dtype=np.float32), 4, 0), wrist_row)
    by_knuckles = np.kron(on_finger, np.eye(3, dtype=np.float32)).reshape(21, 3, 15)

    # A longer bone moves the points beyond it along its own direction.
    beyond_bone = np.pad(np.kron(np.eye(5), np.tri(4, 3, -1)).astype(np.float32), wrist_row)
    bone_directions = hand.axes[:, 1:, :, 1].reshape(15, 3)
    by_lengths = beyond_bone[:, None] * bone_directions.T

    # The roll turns the thumb about its first point, and moves what its first hinge moves.
    by_roll = MOVED[:, :1] * jnp.cross(THUMB_AXIS, hand.points - hand.points[1])
    return jnp.concatenate([by_knuckles, by_lengths, by_roll[..., None]], -1)


def in_chunks(work: Callable[[np.ndarray], Solution], count: int) -> Solution:
    """Solve `count` frames in chunks, on two threads, and join the solutions.

    `work` gets the indices of exactly `CHUNK` frames, so that one compiled program serves all. The
    last chunk is filled up by repeating the last frame, and those repeats are dropped again.
    """
    chunks = np.minimum(np.arange(0, count, CHUNK)[:, None] + np.arange(CHUNK), count - 1)
    with ThreadPoolExecutor(2) as pool:
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *pool.map(work, chunks))


def run(
    program: Callable[..., Any], start: HandPose, frames: Frames, shape: Shape, *more: float
) -> Any:
    """Call `solve` or `shape_equations`, given as `program`, and return its result as NumPy arrays.

    The targets are padded with points of no weight, so that all layouts share one compiled program.
    Arrays are passed as float32, and multiplied at full precision.
    `more` holds the program's further arguments, which for `solve` are its stiffness and steps.
    """
    padding = (0, _MOST_POINTS - len(frames.blends))
    padded = Frames(
        np.pad(frames.targets, ((0, 0), padding, (0, 0))),
        np.pad(frames.weights, ((0, 0), padding)),
        np.pad(frames.blends, (padding, (0, 0))),
        frames.planes,
    )
    arrays = jax.tree.map(lambda x: np.asarray(x, np.float32), (start, padded, shape))
    with jax.default_matmul_precision("highest"):
        return jax.device_get(program(*arrays, *more))

"""Inverse kinematics by damped Gauss-Newton steps. Lengths are in the standard hand's mm."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.kinematics.anatomy import HIGH, LOW, RELAXED, THUMB_AXIS, Shape, size_of
from stgae_jax.kinematics.collision import SKIN, contacts, depth_jacobian
from stgae_jax.kinematics.forward import MOVED, JointFrames, forward_kinematics, point_jacobian
from stgae_jax.motion.geometry import rotate
from stgae_jax.motion.linear import solve_positive
from stgae_jax.motion.shapes import Angles, Rotations, shape_checked

_ROBUST = 4.0  # mm; a larger miss counts by its length, not its square
_DAMPING = np.repeat(np.array([0.01, 30], np.float32), [3, 24])
_LONGEST_STEP = 0.5  # radians
_PLANE_WEIGHT = 1.5  # how much a depth in an object counts, beside one in another finger
CHUNK = 64  # frames
_MOST_POINTS = 36  # all layouts are padded to this


def _pose_prior() -> np.ndarray:
    """mm² for each squared radian from RELAXED. A last joint tends to follow the one before."""
    following = np.eye(21)[8::4] - 0.6 * np.eye(21)[7::4]
    return (np.diag([3, 3, 10, *[3] * 18]) + 12 * following.T @ following).astype(np.float32)


POSE_PRIOR = _pose_prior()


class HandPose(NamedTuple):
    """A point p of the posed hand lies at `rotation @ p + position`."""

    position: Float[Any, "... 3"]
    rotation: Rotations
    angles: Angles

    def at(self, frames: np.ndarray) -> "HandPose":
        return HandPose(*(x[frames] for x in self))

    def points(self, shape: Shape) -> Any:
        turned = forward_kinematics(self.angles, shape).points @ self.rotation.swapaxes(-1, -2)
        return turned + self.position[..., None, :]


class Frames(NamedTuple):
    """What the hand is brought to: N points, each a blend of its own 21."""

    targets: Float[Any, "... N 3"]
    weights: Float[Any, "... N"]
    blends: Float[Any, "N 21"]
    # (T, S, 4): each of SKIN's points p should keep to where `wall[:3] @ p >= wall[3]`.
    planes: Any = None

    def at(self, frames: np.ndarray) -> "Frames":
        planes = None if self.planes is None else self.planes[frames]
        return Frames(self.targets[frames], self.weights[frames], self.blends, planes)


_EACH = Frames(0, 0, None, 0)


class Solution(NamedTuple):
    hand_pose: HandPose
    cost: Any


class _Linearised(NamedTuple):
    """One frame's robust misses, as a quadratic in the hand's 21 points."""

    hand: JointFrames
    coupling: Array  # (21, 21), alike for each axis
    pull: Array  # (21, 3)
    cost: Array

    def normal_equations(self, jacobian: Array) -> tuple[Array, Array]:
        flat = jacobian.reshape(63, -1)
        coupled = (self.coupling @ jacobian.reshape(21, -1)).reshape(63, -1)
        return flat.T @ coupled, self.pull.ravel() @ flat


@jax.jit
@shape_checked
def solve(start: HandPose, frames: Frames, shape: Shape, stiffness: Any, steps: Any) -> Solution:
    """`stiffness` weighs a millimetre of one finger inside another against a millimetre of miss."""

    def one_frame(start: HandPose, frame: Frames) -> Solution:
        end = jax.lax.fori_loop(0, steps, lambda _, x: _step(x, frame, shape, stiffness), start)
        strain = end.angles - RELAXED
        return Solution(end, _linearised(end, frame, shape).cost + strain @ POSE_PRIOR @ strain)

    return jax.vmap(one_frame, (0, _EACH))(start, frames)


@jax.jit
@shape_checked
def shape_equations(
    hand_pose: HandPose, frames: Frames, shape: Shape
) -> tuple[Float[Array, "T 58 58"], Float[Array, "T 58"]]:
    """(T, 58, 58) and (T, 58): the normal equations of each placement, then of the flat shape."""

    def one_frame(now: HandPose, frame: Frames) -> tuple[Array, Array]:
        local = _linearised(now, frame, shape)
        columns = [_placement_jacobian(local.hand), _shape_jacobian(local.hand)]
        return _with_prior(*local.normal_equations(jnp.concatenate(columns, -1)), now.angles)

    return jax.vmap(one_frame, (0, _EACH))(hand_pose, frames)


def _linearised(now: HandPose, frame: Frames, shape: Shape) -> _Linearised:
    hand, blends = forward_kinematics(now.angles, shape), frame.blends
    misses = blends @ hand.points - (frame.targets - now.position) @ now.rotation
    softened = jnp.sqrt(1 + jnp.sum(misses**2, -1) / _ROBUST**2)
    trusted = blends.T * frame.weights / softened
    cost = 2 * _ROBUST**2 * frame.weights @ (softened - 1)
    return _Linearised(hand, trusted @ blends, trusted @ misses, cost)


def _with_prior(curvature: Array, slope: Array, angles: Array) -> tuple[Array, Array]:
    """Also damped, and with each hinge held that presses against its limit."""
    more = len(slope) - 27
    slope += jnp.pad(POSE_PRIOR @ (angles - RELAXED), (6, more))
    at_limit = ((angles <= LOW) & (slope[6:27] > 0)) | ((angles >= HIGH) & (slope[6:27] < 0))
    fixed = np.pad(np.diag(_DAMPING) + np.pad(POSE_PRIOR, (6, 0)), (0, more))
    held = np.eye(len(slope), dtype=np.float32) * jnp.pad(1e7 * at_limit, (6, more))
    return curvature + fixed + held, slope


def _step(now: HandPose, frame: Frames, shape: Shape, stiffness: Array) -> HandPose:
    local = _linearised(now, frame, shape)
    jacobian = _placement_jacobian(local.hand)

    def with_contacts(curvature: Array, slope: Array) -> tuple[Array, Array]:
        touching = contacts(local.hand.points, size_of(shape))
        depths, by_points = touching.depths, depth_jacobian(touching)
        if frame.planes is not None:
            normals = frame.planes[:, :3] @ now.rotation
            heights = jnp.sum(normals * (SKIN @ local.hand.points), -1)
            heights += frame.planes[:, :3] @ now.position - frame.planes[:, 3]
            depths = jnp.append(depths, -_PLANE_WEIGHT * heights)
            by_points = jnp.vstack([by_points, -_PLANE_WEIGHT * SKIN[..., None] * normals[:, None]])
        pushes = by_points.reshape(-1, 63) @ jacobian.reshape(63, -1)
        # Pairs that almost touch resist too, or a step would swing them in and out.
        near = jnp.clip(1 + depths, 0, 1)[:, None]
        return (
            curvature + stiffness * pushes.T @ (near * pushes),
            slope + stiffness * jnp.maximum(depths, 0) @ pushes,
        )

    equations = local.normal_equations(jacobian)
    curvature, slope = jax.lax.cond(stiffness > 0, with_contacts, lambda *x: x, *equations)
    curvature, slope = _with_prior(curvature, slope, now.angles)
    step = -solve_positive(curvature, slope)
    step /= jnp.maximum(1, jnp.abs(step[3:]).max() / _LONGEST_STEP)
    return HandPose(
        now.position + now.rotation @ step[:3],
        now.rotation @ rotate(jnp.eye(3), step[3:6]).T,
        jnp.clip(now.angles + step[6:], LOW, HIGH),
    )


def _placement_jacobian(hand: JointFrames) -> Array:
    """(21, 3, 27) by the position, the rotation and the angles."""
    eye = np.eye(3, dtype=np.float32)
    turning = jnp.cross(eye[None], hand.points[..., None], axis=1)
    return jnp.concatenate([np.tile(eye, (21, 1, 1)), turning, point_jacobian(hand)], -1)


def _shape_jacobian(hand: JointFrames) -> Array:
    """(21, 3, 31) by the flat shape."""
    on_finger = np.pad(np.repeat(np.eye(5, dtype=np.float32), 4, 0), ((1, 0), (0, 0)))
    beyond = np.kron(np.eye(5), np.tri(4, 3, -1)).astype(np.float32)
    columns = [
        np.kron(on_finger, np.eye(3, dtype=np.float32)).reshape(21, 3, 15),
        np.pad(beyond, ((1, 0), (0, 0)))[:, None] * hand.axes[:, 1:, :, 1].reshape(15, 3).T,
        (MOVED[:, :1] * jnp.cross(THUMB_AXIS, hand.points - hand.points[1]))[..., None],
    ]
    return jnp.concatenate(columns, -1)


def in_chunks(work: Callable[[np.ndarray], Solution], count: int) -> Solution:
    chunks = np.minimum(np.arange(0, count, CHUNK)[:, None] + np.arange(CHUNK), count - 1)
    with ThreadPoolExecutor(2) as pool:
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *pool.map(work, chunks))


def run(
    program: Callable[..., Any], start: HandPose, frames: Frames, shape: Shape, *more: float
) -> Any:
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

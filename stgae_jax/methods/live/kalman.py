"""The Kalman filter's state space, and its update, which shares an innovation out over that.

A move of the hand is (3, N + 2) parts: a change of each bone, then a shift and a turn. In these
terms a lost finger travels with its hand. A turn is given as the distance that it moves a point at
`HAND_SPREAD` from the centre, so that all parts are in millimetres.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.geometry import HAND_SPREAD
from stgae_jax.motion.linear import solve_positive, solver_of
from stgae_jax.motion.shapes import FrameVectors, shape_checked
from stgae_jax.motion.skeleton import Skeleton, ancestry
from stgae_jax.motion.vectors import along, cross, dot, scaled

_AXES = np.eye(3, dtype=np.float32)[..., None]


class Pose(NamedTuple):
    skeleton: Skeleton
    arms: Array  # (3, N) from the hand's centre to each joint

    @property
    def lines(self) -> np.ndarray:
        return ancestry(self.skeleton).astype(np.float32)

    @shape_checked
    def bones(self, vectors: FrameVectors) -> FrameVectors:
        """Each joint's vector less its parent's. A root keeps its own."""
        is_parent = np.array(self.skeleton.parents)[:, None] == np.arange(len(self.skeleton))
        return vectors @ (np.eye(len(self.skeleton), dtype=np.float32) - is_parent).T

    @shape_checked
    def moves(self, parts: Float[Array, "3 P"]) -> FrameVectors:
        """How far the parts move each joint, for a small turn."""
        bones, shift, turn = split(parts)
        return bones @ self.lines.T + shift + cross(turn / HAND_SPREAD, self.arms)

    @shape_checked
    def pulls(self, forces: FrameVectors) -> Float[Array, "3 P"]:
        """The transpose of `moves`."""
        torque = cross(self.arms / HAND_SPREAD, forces)
        return join(forces @ self.lines, _total(forces), _total(torque))

    @shape_checked
    def parts(self, moves: FrameVectors, seen: Float[Array, " N"]) -> Float[Array, "3 P"]:
        """Roughly the parts of a move, for a network to look at."""
        share = seen / jnp.maximum(seen.sum(), 1)
        shift = _total(share * moves)
        own = seen * (moves - shift)
        return join(self.bones(own), shift, _total(share * cross(self.arms / HAND_SPREAD, own)))


def join(bones: Array, shift: Array, turn: Array) -> Array:
    return jnp.concatenate([bones, shift, turn], -1)


def split(parts: Array) -> list[Array]:
    return jnp.split(parts, [parts.shape[-1] - 2, parts.shape[-1] - 1], -1)


def of_bones(bones: Array) -> Array:
    """Parts with no shift and no turn."""
    return jnp.pad(bones, [(0, 0)] * (bones.ndim - 1) + [(0, 2)])


def turning(vectors: Array, turn: Array) -> Array:
    """How a turn of any size moves vectors, by Cayley's formula."""
    half = turn / (2 * HAND_SPREAD)
    across = cross(half, vectors)
    return 2 / (1 + dot(half, half)) * (across + cross(half, across))


def _total(x: Array) -> Array:
    return x.sum(-1, keepdims=True)


@shape_checked
def rigid_basis(joints: FrameVectors, weights: Float[Array, " N"]) -> tuple[Array, Array]:
    """(6, 3, N) shifts and turns of about unit size, and the radius at which a turn has that."""
    share = weights / jnp.maximum(weights.sum(), 1)
    arms = joints - (share * joints).sum(1, keepdims=True)
    radius = jnp.sqrt(2 / 3 * (share * dot(arms, arms)).sum() + 1e-6)
    rotations = [cross(jnp.asarray(axis), arms / radius) for axis in _AXES]
    return jnp.concatenate(
        [jnp.broadcast_to(_AXES, (3, *arms.shape)), jnp.stack(rotations)]
    ), radius


@shape_checked
def rigid_move(
    basis: Float[Array, "6 3 N"], move: FrameVectors, weights: Float[Array, " N"]
) -> Float[Array, "6"]:
    """(6,) the least-squares fit of the basis to a (3, N) move."""
    weighted = (basis * weights / jnp.maximum(weights.sum(), 1)).reshape(6, -1)
    matrix = weighted @ basis.reshape(6, -1).T + 1e-4 * np.eye(6)
    return solve_positive(matrix, weighted @ move.reshape(-1))


class Covariance(NamedTuple):
    """A 3 x 3 covariance for each of P vectors: a ball, drawn out in some directions."""

    ball: Array  # (P,) variances
    directions: list[tuple[Array, Array]]  # (P,) variances along (3, P) directions
    shapes: list[tuple[Array, Array]]  # (P,) multiples of one (3, 3) covariance

    def times(self, x: Array) -> Array:
        terms = [
            scaled(variance * dot(direction, x), direction)
            for variance, direction in self.directions
        ]
        terms += [scaled(variance, along(shape, x)) for variance, shape in self.shapes]
        return sum(terms, scaled(self.ball, x))

    def blocks(self) -> Array:
        """(3, 3, P)."""
        terms = [
            variance * direction[:, None] * direction for variance, direction in self.directions
        ]
        terms += [variance * shape[..., None] for variance, shape in self.shapes]
        return sum(terms, self.ball * np.eye(3, dtype=np.float32)[..., None])


class Covariances(NamedTuple):
    """The covariances of one frame."""

    parts: Covariance  # of each part's predicted move
    synergies: Array  # (3, N) bone moves that go together, within a finger and across the hand
    joint_noise: Array  # (N,) of a move of one joint alone
    noise: Covariance  # of each sample
    shared: Covariance  # of noise that all samples have in common


@shape_checked
def fuse(
    pose: Pose, covariances: Covariances, innovation: FrameVectors, seen: Float[Array, " N"]
) -> Float[Array, "3 P"]:
    """The most likely (3, N + 2) parts behind the (3, N) difference from a prediction."""
    groups = _finger_groups(pose)

    def explained(forces: Array) -> tuple[Array, Array]:
        pulls = pose.pulls(forces)
        together = dot(covariances.synergies, split(pulls)[0]) @ (groups.T @ groups)
        bones = scaled(together, covariances.synergies) + pose.bones(
            scaled(covariances.joint_noise, forces)
        )
        parts = covariances.parts.times(pulls) + of_bones(bones)
        noise = covariances.noise.times(forces) + covariances.shared.times(split(pulls)[1])
        return parts, seen * (pose.moves(parts) + noise)

    solver = solver_of(_covariance(pose, jax.lax.stop_gradient(covariances), groups, seen))

    def solve(_: object, x: Array) -> Array:
        return solver(x.reshape(-1)).reshape(x.shape)

    # Gradients go through the product with the matrix, which is cheaper than through its making.
    forces = jax.lax.custom_linear_solve(
        lambda x: explained(seen * x)[1], seen * innovation, solve, symmetric=True
    )
    return explained(seen * forces)[0]


def _finger_groups(pose: Pose) -> np.ndarray:
    """(G, N): the bones of each finger, and with less weight, all bones."""
    fingers = pose.lines.T[pose.lines.sum(1) == 2]
    return np.vstack([fingers, np.full((1, len(pose.skeleton)), 0.6, np.float32)])


def _covariance(pose: Pose, covariances: Covariances, groups: np.ndarray, seen: Array) -> Array:
    """(3N, 3N) of the innovation. A lost sample stands apart, with a variance of 1."""
    count, lines = len(pose.skeleton), pose.lines
    bones, shift, turn = split(covariances.parts.blocks())
    own = seen * covariances.noise.blocks() + np.eye(3)[..., None] * (
        seen * covariances.joint_noise + 1 - seen
    )
    levers = jnp.stack([cross(axis, pose.arms / HAND_SPREAD) for axis in jnp.eye(3)[..., None]])
    synergies = (groups[:, None] * covariances.synergies) @ lines.T
    shifts = np.eye(3, dtype=np.float32)[..., None] * np.ones(count, np.float32)
    left = jnp.concatenate([levers, shifts, synergies])
    shift += covariances.shared.blocks()
    weighted = [jnp.tensordot(b[..., 0], x, 1) for b, x in ((turn, levers), (shift, shifts))]
    right = jnp.concatenate([*weighted, synergies])
    left, right = ((seen * x).reshape(len(x), -1) for x in (left, right))

    inherited = (seen[:, None] * lines)[:, None] * bones[:, None] @ lines.T * seen
    separate = np.eye(count, dtype=np.float32)[:, None] * own[:, None]
    return (inherited + separate).reshape(3 * count, -1) + left.T @ right

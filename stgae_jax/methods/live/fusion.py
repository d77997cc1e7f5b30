"""The Kalman update: sharing out a frame's surprise between the hand's parts and noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.live.parts import Pose, of_bones, split
from stgae_jax.methods.vectors import along, cross, dot, scaled
from stgae_jax.motion.geometry import HAND_SPREAD
from stgae_jax.motion.linear import solver_of


class Scatter(NamedTuple):
    """A 3 x 3 covariance for each of P vectors: a ball, drawn out in some ways."""

    ball: Array  # (P,) variances
    directions: list[tuple[Array, Array]]  # (P,) variances along (3, P) directions
    shapes: list[tuple[Array, Array]]  # (P,) multiples of one (3, 3) covariance

    def times(self, x: Array) -> Array:
        terms = [scaled(variance * dot(way, x), way) for variance, way in self.directions]
        terms += [scaled(variance, along(shape, x)) for variance, shape in self.shapes]
        return sum(terms, scaled(self.ball, x))

    def blocks(self) -> Array:
        """(3, 3, P)."""
        terms = [variance * way[:, None] * way for variance, way in self.directions]
        terms += [variance * shape[..., None] for variance, shape in self.shapes]
        return sum(terms, self.ball * np.eye(3, dtype=np.float32)[..., None])


class Doubts(NamedTuple):
    """The covariances of one frame."""

    parts: Scatter  # of each part's predicted move
    gestures: Array  # (3, N) bone moves that go together, within a finger and across the hand
    stray: Array  # (N,) of a move of one joint alone
    noise: Scatter  # of each sample
    shared: Scatter  # of noise that all samples have in common


def fuse(pose: Pose, doubts: Doubts, surprise: Array, seen: Array) -> Array:
    """The most likely (3, N + 2) parts behind the (3, N) difference from a prediction."""
    groups = _finger_groups(pose)

    def explained(forces: Array) -> tuple[Array, Array]:
        pulls = pose.pulls(forces)
        together = dot(doubts.gestures, split(pulls)[0]) @ (groups.T @ groups)
        bones = scaled(together, doubts.gestures) + pose.bones(scaled(doubts.stray, forces))
        parts = doubts.parts.times(pulls) + of_bones(bones)
        noise = doubts.noise.times(forces) + doubts.shared.times(split(pulls)[1])
        return parts, seen * (pose.moves(parts) + noise)

    solver = solver_of(_covariance(pose, jax.lax.stop_gradient(doubts), groups, seen))

    def solve(_: object, x: Array) -> Array:
        return solver(x.reshape(-1)).reshape(x.shape)

    # Gradients go through the product with the matrix, which is cheaper than through its making.
    forces = jax.lax.custom_linear_solve(
        lambda x: explained(seen * x)[1], seen * surprise, solve, symmetric=True
    )
    return explained(seen * forces)[0]


def _finger_groups(pose: Pose) -> np.ndarray:
    """(G, N): the bones of each finger, and with less weight, all bones."""
    fingers = pose.lines.T[pose.lines.sum(1) == 2]
    return np.vstack([fingers, np.full((1, len(pose.skeleton)), 0.6, np.float32)])


def _covariance(pose: Pose, doubts: Doubts, groups: np.ndarray, seen: Array) -> Array:
    """(3N, 3N) of the surprise. A lost sample stands apart, with a variance of 1."""
    count, lines = len(pose.skeleton), pose.lines
    bones, shift, turn = split(doubts.parts.blocks())
    own = seen * doubts.noise.blocks() + np.eye(3)[..., None] * (seen * doubts.stray + 1 - seen)
    levers = jnp.stack([cross(axis, pose.arms / HAND_SPREAD) for axis in jnp.eye(3)[..., None]])
    gestures = (groups[:, None] * doubts.gestures) @ lines.T
    shifts = np.eye(3, dtype=np.float32)[..., None] * np.ones(count, np.float32)
    left = jnp.concatenate([levers, shifts, gestures])
    shift += doubts.shared.blocks()
    weighted = [jnp.tensordot(b[..., 0], x, 1) for b, x in ((turn, levers), (shift, shifts))]
    right = jnp.concatenate([*weighted, gestures])
    left, right = ((seen * x).reshape(len(x), -1) for x in (left, right))

    inherited = (seen[:, None] * lines)[:, None] * bones[:, None] @ lines.T * seen
    separate = np.eye(count, dtype=np.float32)[:, None] * own[:, None]
    return (inherited + separate).reshape(3 * count, -1) + left.T @ right

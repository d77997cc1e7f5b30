"""The Kalman filter's state space, and its measurement update.

The state x is a move of the hand, as (3, N + 2) "parts": a change of each joint's bone, then a
shift and a turn of the whole hand. In these terms a lost finger travels with its hand. A turn is a
rotation vector times `HAND_SPREAD`, which is how far it moves a point at that distance from the
centre, so that all parts are in millimetres. In shapes, P stands for N + 2.

`network` predicts each frame's move. The innovation y is how far the samples lie from that
prediction, and `kalman_update` finds the further move x that best explains it:

    y = H x + v,    x ~ N(0, P),    v ~ N(0, R)     the model
    S = H P Hᵀ + R                                  the covariance of the innovation
    K = P Hᵀ S⁻¹                                    the Kalman gain
    x = K y                                         the most likely move

H is `Pose.moves`, and Hᵀ is `Pose.moves_transposed`. Unlike in a textbook filter, P is not carried
from frame to frame: the network sets P and R anew for each, as `Covariances`.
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

_AXES = np.eye(3, dtype=np.float32)[..., None]  # the three unit vectors, each (3, 1)
_WHOLE_HAND_SYNERGY = 0.6  # the size of the synergy of all bones, where each finger's own is 1


class Pose(NamedTuple):
    """A pose of the hand, about which the map H from parts to joints is linearised."""

    skeleton: Skeleton
    levers: Array  # (3, N) from the hand's centre to each joint, in mm

    @property
    def ancestors(self) -> np.ndarray:
        """The (N, N) matrix whose row j has ones for joint j and all joints up to its root."""
        return ancestry(self.skeleton).astype(np.float32)

    @shape_checked
    def bones(self, vectors: FrameVectors) -> FrameVectors:
        """Return each joint's vector less its parent's. A root keeps its own."""
        is_parent = np.array(self.skeleton.parents)[:, None] == np.arange(len(self.skeleton))
        return vectors @ (np.eye(len(self.skeleton), dtype=np.float32) - is_parent).T

    @shape_checked
    def moves(self, parts: Float[Array, "3 P"]) -> FrameVectors:
        """Return H x: how far the parts x move each joint, if their turn is small."""
        bones, shift, turn = split_parts(parts)
        return bones @ self.ancestors.T + shift + cross(turn / HAND_SPREAD, self.levers)

    @shape_checked
    def moves_transposed(self, z: FrameVectors) -> Float[Array, "3 P"]:
        """Return Hᵀ z, the transpose of `moves`, for a vector z at each joint.

        A bone gets the sum of z over the joints that it carries, the shift gets the sum over all
        joints, and the turn gets their moment about the centre.
        """
        moments = cross(self.levers / HAND_SPREAD, z)
        return join_parts(z @ self.ancestors, _sum_joints(z), _sum_joints(moments))

    @shape_checked
    def rough_parts(self, moves: FrameVectors, seen: Float[Array, " N"]) -> Float[Array, "3 P"]:
        """Split the seen joints' moves roughly into parts, as features for the network.

        This is no inverse of `moves`: the turn is only a mean moment, and stays in the bones too.
        """
        share = seen / jnp.maximum(seen.sum(), 1)
        shift = _sum_joints(share * moves)
        own = seen * (moves - shift)
        bones = self.bones(own)
        turn = _sum_joints(share * cross(self.levers / HAND_SPREAD, own))
        return join_parts(bones, shift, turn)


def join_parts(bones: Array, shift: Array, turn: Array) -> Array:
    """Join (..., N) bones, a (..., 1) shift and a (..., 1) turn into (..., N + 2) parts."""
    return jnp.concatenate([bones, shift, turn], -1)


def split_parts(parts: Array) -> list[Array]:
    """Split (..., N + 2) parts into the (..., N) bones, the (..., 1) shift and the turn."""
    return jnp.split(parts, [parts.shape[-1] - 2, parts.shape[-1] - 1], -1)


def bones_as_parts(bones: Array) -> Array:
    """Extend (..., N) bones to (..., N + 2) parts, with no shift and no turn."""
    return jnp.pad(bones, [(0, 0)] * (bones.ndim - 1) + [(0, 2)])


def moves_by_turn(vectors: Array, turn: Array) -> Array:
    """Return how far a (3, 1) turn moves (3, N) vectors, by Cayley's formula.

    Unlike the linear `Pose.moves`, this keeps the vectors' lengths however large the turn is.
    """
    half = turn / (2 * HAND_SPREAD)
    across = cross(half, vectors)
    return 2 / (1 + dot(half, half)) * (across + cross(half, across))


def _sum_joints(x: Array) -> Array:
    return x.sum(-1, keepdims=True)


@shape_checked
def rigid_basis(joints: FrameVectors, weights: Float[Array, " N"]) -> tuple[Array, Array]:
    """Return how three shifts and three turns about the weighted centre move the joints.

    Returns:
        The (6, 3, N) moves, each of about unit size, and the radius by which the turns were
        divided to make them so. A turn's coefficient over that radius is in radians.
    """
    share = weights / jnp.maximum(weights.sum(), 1)
    levers = joints - (share * joints).sum(1, keepdims=True)
    # On average, two thirds of a lever's square lie across the axis of a turn.
    radius = jnp.sqrt(2 / 3 * (share * dot(levers, levers)).sum() + 1e-6)
    turns = [cross(jnp.asarray(axis), levers / radius) for axis in _AXES]
    shifts = jnp.broadcast_to(_AXES, (3, *levers.shape))
    return jnp.concatenate([shifts, jnp.stack(turns)]), radius


@shape_checked
def rigid_move(
    basis: Float[Array, "6 3 N"], move: FrameVectors, weights: Float[Array, " N"]
) -> Float[Array, "6"]:
    """Return the coefficients of a `rigid_basis` that fit a move, by weighted least squares."""
    weighted = (basis * weights / jnp.maximum(weights.sum(), 1)).reshape(6, -1)
    gram = weighted @ basis.reshape(6, -1).T + 1e-4 * np.eye(6)
    return solve_positive(gram, weighted @ move.reshape(-1))


class Covariance(NamedTuple):
    """A 3 x 3 covariance for each of M vectors: a sphere, drawn out in some directions.

    For each vector it is `isotropic * I + Σ variance * d dᵀ + Σ variance * matrix`.
    """

    isotropic: Array  # (M,) variances
    directions: list[tuple[Array, Array]]  # (M,) variances, each with its (3, M) directions d
    matrices: list[tuple[Array, Array]]  # (M,) variances, each with one (3, 3) matrix for all

    def times(self, x: Array) -> Array:
        """Multiply each of (3, M) vectors by its covariance, without forming the matrices."""
        terms = [scaled(variance * dot(d, x), d) for variance, d in self.directions]
        terms += [scaled(variance, along(matrix, x)) for variance, matrix in self.matrices]
        return sum(terms, scaled(self.isotropic, x))

    def blocks(self) -> Array:
        """Return the covariances as (3, 3, M) matrices."""
        terms = [variance * d[:, None] * d for variance, d in self.directions]
        terms += [variance * matrix[..., None] for variance, matrix in self.matrices]
        return sum(terms, self.isotropic * np.eye(3, dtype=np.float32)[..., None])


class Covariances(NamedTuple):
    """The terms that add up to one frame's P and R, in mm²."""

    # P, of the move that the prediction missed.
    parts: Covariance  # of each of the N + 2 parts by itself
    synergies: Array  # (3, N) bone moves, in mm, that go together in a finger and across the hand
    lone_joint: Array  # (N,) of a move of one joint alone, which its children do not follow
    # R, of the samples' noise.
    sample_noise: Covariance  # of each of the N samples by itself
    shared_noise: Covariance  # of one shift that all samples have in common


@shape_checked
def kalman_update(
    pose: Pose, covariances: Covariances, y: FrameVectors, seen: Float[Array, " N"]
) -> Float[Array, "3 P"]:
    """Return the most likely move behind an innovation: x = K y = P Hᵀ S⁻¹ y.

    The gain K is never formed. This solves S z = y, with S = H P Hᵀ + R, and returns P Hᵀ z.

    Args:
        pose: the pose about which H is linearised.
        covariances: the terms of P and R.
        y: the innovation, which is the samples less their prediction, in mm.
        seen: 1 for a joint that has a sample, and 0 for one whose innovation is ignored.

    Returns:
        The parts x to add to the predicted move, in mm.
    """
    groups = _synergy_groups(pose)

    def products(z: Array) -> tuple[Array, Array]:
        """Return P Hᵀ z and S z."""
        Ht_z = pose.moves_transposed(z)
        synergy_weights = dot(covariances.synergies, split_parts(Ht_z)[0]) @ (groups.T @ groups)
        from_synergies = scaled(synergy_weights, covariances.synergies)
        from_lone_joints = pose.bones(scaled(covariances.lone_joint, z))
        of_bones = from_synergies + from_lone_joints
        P_Ht_z = covariances.parts.times(Ht_z) + bones_as_parts(of_bones)
        # The shift of Hᵀ z is the sum of z over the joints, on which the shared noise acts.
        R_z = covariances.sample_noise.times(z)
        R_z += covariances.shared_noise.times(split_parts(Ht_z)[1])
        return P_Ht_z, seen * (pose.moves(P_Ht_z) + R_z)

    S = _innovation_covariance(pose, jax.lax.stop_gradient(covariances), groups, seen)
    solver = solver_of(S)

    def S_times(z: Array) -> Array:
        return products(seen * z)[1]

    def S_solve(_: object, right: Array) -> Array:
        return solver(right.reshape(-1)).reshape(right.shape)

    # Gradients go through the product with S, which is cheaper than through the making of S.
    z = jax.lax.custom_linear_solve(S_times, seen * y, S_solve, symmetric=True)
    x, _ = products(seen * z)
    return x


def _synergy_groups(pose: Pose) -> np.ndarray:
    """Return (G, N) weights of the bones that move together: each finger's, and then all bones."""
    # A finger is a root's child with all that it carries.
    is_finger_base = pose.ancestors.sum(1) == 2
    fingers = pose.ancestors.T[is_finger_base]
    whole_hand = np.full((1, len(pose.skeleton)), _WHOLE_HAND_SYNERGY, np.float32)
    return np.vstack([fingers, whole_hand])


def _innovation_covariance(
    pose: Pose, covariances: Covariances, groups: np.ndarray, seen: Array
) -> Array:
    """Return S = H P Hᵀ + R as a (3N, 3N) matrix, whose rows go by axis and then by joint.

    A lost sample is independent of all others, with a variance of 1, which keeps S invertible.
    """
    count, ancestors = len(pose.skeleton), pose.ancestors
    P_bones, P_shift, P_turn = split_parts(covariances.parts.blocks())

    # What belongs to one joint alone is a 3 x 3 block on the diagonal.
    own_blocks = seen * covariances.sample_noise.blocks()
    own_blocks += np.eye(3)[..., None] * (seen * covariances.lone_joint + 1 - seen)

    # Turns, shifts and synergies move many joints at once. Their share of S has a low rank, and
    # is `left.T @ right`. Each row of `left` is the (3, N) move that one of them makes.
    H_turn = jnp.stack([cross(axis, pose.levers / HAND_SPREAD) for axis in jnp.eye(3)[..., None]])
    H_synergies = (groups[:, None] * covariances.synergies) @ ancestors.T
    H_shift = _AXES * np.ones(count, np.float32)
    left = jnp.concatenate([H_turn, H_shift, H_synergies])
    # To the samples, the noise that they share looks like a shift of the hand.
    P_shift += covariances.shared_noise.blocks()
    P_Ht_turn = jnp.tensordot(P_turn[..., 0], H_turn, 1)
    P_Ht_shift = jnp.tensordot(P_shift[..., 0], H_shift, 1)
    right = jnp.concatenate([P_Ht_turn, P_Ht_shift, H_synergies])
    left, right = ((seen * rows).reshape(len(rows), -1) for rows in (left, right))

    # Two joints share the variance of every bone that carries both. These are (3, N, 3, N).
    from_bones = (seen[:, None] * ancestors)[:, None] * P_bones[:, None] @ ancestors.T * seen
    diagonal = np.eye(count, dtype=np.float32)[:, None] * own_blocks[:, None]
    return (from_bones + diagonal).reshape(3 * count, -1) + left.T @ right

"""What a window shows of how its joints hang together. Lengths are in mm of an ordinary hand."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.gaps import interpolate
from stgae_jax.motion.linear import solve_positive
from stgae_jax.motion.shapes import JointMatrix, TrackMask, Tracks, shape_checked
from stgae_jax.motion.vectors import centre, dot, norm
from stgae_jax.nn.time_filters import typical, velocity

_SQUARINGS = 3  # an axis with twice the variance of the others then has 99% of the weight


@shape_checked
def across_joints(matrix: JointMatrix, x: Tracks) -> Tracks:
    """An (N, N) matrix times vectors. Broadcasting it first saves two transposes."""
    return jnp.broadcast_to(matrix, (3, *matrix.shape)) @ x


@shape_checked
def springs(joints: Tracks) -> Tracks:
    """The pull on each joint towards those distances to others that hardly change."""

    def add_spring(totals: tuple[Array, Array], other: Array) -> tuple[tuple[Array, Array], None]:
        apart = joints - other[:, None]
        distance = norm(apart, 1.0)
        strain = typical(distance) - distance
        # No spring joins a joint to itself.
        stiffness = (1 - typical(distance) ** -2) / (typical(strain**2) + 1) ** 2
        return (totals[0] + stiffness * strain / distance * apart, totals[1] + stiffness), None

    start = jnp.zeros_like(joints), jnp.full((joints.shape[1], 1), 0.02)
    (pull, stiffness), _ = jax.lax.scan(add_spring, start, joints.swapaxes(0, 1))
    return pull / stiffness


@shape_checked
def misfit(joints: Tracks) -> tuple[Array, Array]:
    """(N, T) each: the mean and mean square change of those distances to others that mostly hold.

    Unlike `springs`, it knows the usual distances even if a third of the frames are wrong.
    """
    distances = norm(joints[:, :, None] - joints[:, None], 1.0)
    strain = distances - usual_length(distances)
    stiffness = typical(1 / (strain**2 + 1)) ** 4 * (1 - np.eye(len(strain))[..., None])
    weights = stiffness / (stiffness.sum(1, keepdims=True) + 1e-6)
    return (weights * strain).sum(1), (weights * strain**2).sum(1)


def usual_length(lengths: Array) -> Array:
    """Near the commonest length over time, which a sort would be slow to find."""
    usual = typical(lengths)
    for _ in range(3):
        weights = 1 / jnp.sqrt((lengths - usual) ** 2 + 0.25)
        usual = typical(weights * lengths) / typical(weights)
    weights = 1 / ((lengths - usual) ** 2 + 2)
    return typical(weights * lengths) / typical(weights)


@shape_checked
def error_shape(errors: Tracks) -> Float[Array, "3 3 N 1"]:
    """(3, 3, N, 1): the directions in which each joint's errors lie, with a trace of about 1."""
    squared = dot(errors, errors)
    # Large errors count as typical ones, so a few spikes do not set the direction.
    tamed = errors / jnp.sqrt(squared + jnp.exp(typical(jnp.log(squared + 1e-3))))
    shape = jnp.einsum("ant,bnt->abn", tamed, tamed)[..., None]
    return shape / (jnp.trace(shape) + 1e-3)


@shape_checked
def main_axis(errors: Tracks) -> Float[Array, "3 3"]:
    """Return the projection on the direction of most error, or a blend where none stands out."""
    power = error_shape(errors).mean((2, 3)) + 1e-4 * np.eye(3, dtype=np.float32)
    for _ in range(_SQUARINGS):
        power = jnp.matmul(power, power, precision="highest")
        power /= jnp.trace(power)
    return power


@shape_checked
def coupling(joints: Tracks, kinship: np.ndarray, wrong: TrackMask | None = None) -> JointMatrix:
    """(N, N) P, such that (P v)[j] is the part of joint j's move that the others do not explain.

    P is the inverse covariance of the joints' velocities, with a diagonal of ones. A prior of rigid
    motion and shared ancestors speaks where the window shows too little. Frames with samples
    that are `wrong` count for little.
    """
    count, pose = joints.shape[1], joints - centre(joints)
    steps = velocity(pose)
    if wrong is not None:
        # Leaving out single joints would make them seem to move on their own.
        spoiled = (wrong | jnp.roll(wrong, 1, -1)).sum(0)
        power = dot(steps, steps).mean(0) + 1e-4
        sudden = jnp.maximum(power / jnp.exp(jnp.log(power).mean()) / 4, 1)
        steps /= jnp.sqrt(jnp.where(spoiled > 0, (1 + 2 * spoiled) * sudden, 1))
    moves, shape = (jnp.einsum("ant,amt->nm", x, x) for x in (steps, pose))
    moves, shape = (count * x / (jnp.trace(x) + 1e-2) for x in (moves, shape))
    covariance = moves + 0.1 * shape + 0.03 * kinship + 5 + 0.08 * np.eye(count)
    precision = solve_positive(covariance, jnp.eye(count, dtype=covariance.dtype))
    return precision / jnp.diag(precision)[:, None]


@shape_checked
def follow(joints: Tracks, missing: TrackMask, coupled: JointMatrix) -> Tracks:
    """The change that makes lost joints move as seen ones suggest, and meet their gaps' ends."""
    lost = missing[:, 1:] | missing[:, :-1]
    free = lost & ~lost.all(0)

    def unexplained(moves: Array) -> Array:
        return free * across_joints(coupled, moves)

    def descend(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        """A step of the minimal-residual method, for each frame apart."""
        change, residual = state
        effect = unexplained(residual)
        rate = dot(residual, effect).sum(0) / (dot(effect, effect).sum(0) + 1e-6)
        return (change + rate * residual, residual - rate * effect), None

    residual = -unexplained(jnp.diff(joints))
    (change, _), _ = jax.lax.scan(descend, (jnp.zeros_like(residual), residual), length=6)
    path = jnp.cumsum(jnp.pad(change, ((0, 0), (0, 0), (1, 0))), -1)
    # The bridge that a gap came with stands in for an end that lies outside the window.
    inside = missing.at[:, 0].set(False).at[:, -1].set(False)
    return path - interpolate(path.T, inside.T).T

"""Estimates, from one window of motion, of how its joints hang together.

The default model and DGNN use these as features and as candidate corrections. Nothing is learned,
and the skeleton's bones are not needed: a window itself shows which distances stay the same, which
joints move together, and in which direction the noise lies.

*Tracks* are (3, N, T) vectors: axes, joints and frames. Callers scale them to an ordinary hand's
size, so lengths here are in mm of such a hand. The *strain* of a pair of joints is how far their
distance in one frame is from its usual value.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.gaps import interpolate
from stgae_jax.motion.linear import invert_positive
from stgae_jax.motion.shapes import JointMatrix, TrackMask, Tracks, shape_checked
from stgae_jax.motion.vectors import centre, dot, norm
from stgae_jax.nn.time_filters import typical, velocity

_DISTANCE_FLOOR = 1.0  # mm: two joints never count as closer, so a distance can be divided by
_RIGID_STRAIN_SQUARED = 1  # mm²: a pair whose squared strain is well below this counts as rigid
_ANCHOR_STIFFNESS = 0.02  # holds a joint in place if all its springs are weak; a rigid one has 1

_MEDIAN_ROUNDS = 3  # of reweighting in `usual_length`
_MEDIAN_FLOOR = 0.25  # mm²: bounds the weight of a length that equals the estimate
_MODE_WIDTH = 2  # mm²: the squared deviation at which the last round halves a length's weight

_SQUARINGS = 3  # an axis with twice the variance of the others then has 99% of the weight

# What `coupling` adds to the covariance of the joints' velocities, whose mean variance is 1.
_SHAPE_PRIOR = 0.1  # joints that lie near each other move alike, as when the hand turns
_KINSHIP_PRIOR = 0.03  # for each ancestor that two joints share
_TRANSLATION_PRIOR = 5  # the whole hand may move as one
_INDEPENDENT_PRIOR = 0.08  # each joint may move on its own
_SUDDEN_POWER = 4  # a frame is sudden if its squared speed is over so many times the usual one
_WRONG_JOINT_PENALTY = 2  # a frame's weight is 1 / (1 + this for each wrong joint)

_FOLLOW_STEPS = 6  # of the iterative solver in `follow`


@shape_checked
def across_joints(matrix: JointMatrix, x: Tracks) -> Tracks:
    """Mix the joints of (3, N, T) tracks by an (N, N) matrix: result[j] = Σ_k matrix[j, k] x[k]."""
    # Broadcasting the matrix first saves two transposes.
    return jnp.broadcast_to(matrix, (3, *matrix.shape)) @ x


@shape_checked
def springs(joints: Tracks) -> Tracks:
    """Return the (3, N, T) move of each joint that would restore its mean distances to the others.

    A spring joins every pair of joints, and is the stiffer the less their distance varies over the
    window. The result is the mean of the moves that a joint's springs ask for, weighted by their
    stiffness.
    """

    def add_springs_to(
        totals: tuple[Array, Array], other: Array
    ) -> tuple[tuple[Array, Array], None]:
        """Add the springs from every joint to one (3, T) other joint to the running totals."""
        force, total_stiffness = totals
        offset = joints - other[:, None]
        distance = norm(offset, _DISTANCE_FLOOR)
        shortfall = typical(distance) - distance
        # A joint's distance from itself is the floor of 1, so it gets no spring.
        is_apart = 1 - typical(distance) ** -2
        stiffness = is_apart / (typical(shortfall**2) + _RIGID_STRAIN_SQUARED) ** 2
        force = force + stiffness * shortfall / distance * offset
        return (force, total_stiffness + stiffness), None

    start = jnp.zeros_like(joints), jnp.full((joints.shape[1], 1), _ANCHOR_STIFFNESS)
    (force, total_stiffness), _ = jax.lax.scan(add_springs_to, start, joints.swapaxes(0, 1))
    return force / total_stiffness


@shape_checked
def misfit(joints: Tracks) -> tuple[Array, Array]:
    """Measure how far each joint is, in each frame, from its usual distances to the others.

    Pairs whose distance holds in most frames count most. Unlike `springs`, this finds the usual
    distances even if a third of the frames are wrong.

    Returns:
        The weighted mean of a joint's strains in mm, which is positive where it is too far from
        the others, and the weighted mean of their squares. Each is (N, T).
    """
    distances = norm(joints[:, :, None] - joints[:, None], _DISTANCE_FLOOR)
    strain = distances - usual_length(distances)
    rigid_share = typical(1 / (strain**2 + _RIGID_STRAIN_SQUARED))  # of the frames, roughly
    is_other = 1 - np.eye(len(strain))[..., None]
    stiffness = rigid_share**4 * is_other
    weights = stiffness / (stiffness.sum(1, keepdims=True) + 1e-6)
    return (weights * strain).sum(1), (weights * strain**2).sum(1)


def usual_length(lengths: Array) -> Array:
    """Return a robust average over time of (..., T) lengths in mm, with the shape (..., 1).

    Reweighted means lead from the mean towards the median, and a last one towards the commonest
    length. A sort would be slow.
    """
    usual = typical(lengths)
    for _ in range(_MEDIAN_ROUNDS):
        weights = 1 / jnp.sqrt((lengths - usual) ** 2 + _MEDIAN_FLOOR)
        usual = typical(weights * lengths) / typical(weights)
    weights = 1 / ((lengths - usual) ** 2 + _MODE_WIDTH)
    return typical(weights * lengths) / typical(weights)


@shape_checked
def error_shape(errors: Tracks) -> Float[Array, "3 3 N 1"]:
    """Return a robust 3 x 3 covariance of each joint's (3, N, T) errors, with a trace of about 1.

    It tells in which directions the errors lie, and not how large they are.
    """
    squared = dot(errors, errors)
    usual_squared = jnp.exp(typical(jnp.log(squared + 1e-3)))  # the geometric mean
    # Large errors are cut to about the usual size, so a few spikes do not set the direction.
    bounded = errors / jnp.sqrt(squared + usual_squared)
    covariance = jnp.einsum("ant,bnt->abn", bounded, bounded)[..., None]
    return covariance / (jnp.trace(covariance) + 1e-3)


@shape_checked
def main_axis(errors: Tracks) -> Float[Array, "3 3"]:
    """Return the 3 x 3 projection on the direction in which the (3, N, T) errors are largest.

    For one camera, that is its depth. Where no direction stands out, the result is a blend of
    projections. Its trace is always 1.
    """
    covariance = error_shape(errors).mean((2, 3)) + 1e-4 * np.eye(3, dtype=np.float32)
    # Squaring again and again leaves only the largest eigenvalue.
    for _ in range(_SQUARINGS):
        covariance = jnp.matmul(covariance, covariance, precision="highest")
        covariance /= jnp.trace(covariance)
    return covariance


@shape_checked
def coupling(joints: Tracks, kinship: np.ndarray, wrong: TrackMask | None = None) -> JointMatrix:
    """Estimate how the joints move together, as a matrix P that isolates each one's own motion.

    For the moves v of all joints, (P v)[j] is the part of joint j's move that a linear regression
    on the others does not explain. P is the inverse covariance of the joints' velocities about the
    hand's centre, with each row divided by its diagonal entry. Priors of rigid motion and of shared
    ancestors decide where the window shows too little.

    Args:
        joints: (3, N, T) tracks.
        kinship: (N, N) counts of the ancestors that two joints share, themselves included.
        wrong: (N, T) marks of samples that are lost or outliers. Their frames count for little.

    Returns:
        The (N, N) matrix P, to be applied with `across_joints`.
    """
    count = joints.shape[1]
    pose = joints - centre(joints)
    steps = velocity(pose)
    if wrong is not None:
        steps = _discount_wrong_frames(steps, wrong)
    motion, shape = (jnp.einsum("ant,amt->nm", x, x) for x in (steps, pose))
    motion, shape = (count * x / (jnp.trace(x) + 1e-2) for x in (motion, shape))
    covariance = (
        motion
        + _SHAPE_PRIOR * shape
        + _KINSHIP_PRIOR * kinship
        + _TRANSLATION_PRIOR
        + _INDEPENDENT_PRIOR * np.eye(count)
    )
    precision = invert_positive(covariance)
    return precision / jnp.diag(precision)[:, None]


def _discount_wrong_frames(steps: Array, wrong: Array) -> Array:
    """Shrink the (3, N, T) steps of every frame that starts or ends at a wrong sample.

    They shrink the more, the more joints are wrong and the more sudden the frame is. Whole frames
    shrink, because leaving out single joints would make those seem to move on their own.
    """
    wrong_joints = (wrong | jnp.roll(wrong, 1, -1)).sum(0)
    power = dot(steps, steps).mean(0) + 1e-4
    usual_power = jnp.exp(jnp.log(power).mean())  # the geometric mean
    suddenness = jnp.maximum(power / usual_power / _SUDDEN_POWER, 1)
    is_spoiled = wrong_joints > 0
    discount = (1 + _WRONG_JOINT_PENALTY * wrong_joints) * suddenness
    return steps / jnp.sqrt(jnp.where(is_spoiled, discount, 1))


@shape_checked
def follow(joints: Tracks, missing: TrackMask, coupled: JointMatrix) -> Tracks:
    """Return the correction that moves lost joints through their gaps as the seen ones suggest.

    The lost joints' steps from frame to frame are changed until the other joints' steps explain
    them. The changes are summed to a path, which is tilted to be zero at both ends of each gap.

    Args:
        joints: (3, N, T) tracks whose gaps are already bridged.
        missing: (N, T) marks of the lost samples.
        coupled: the (N, N) result of `coupling`.

    Returns:
        (3, N, T) vectors to add to `joints`. They are zero at the samples that are seen.
    """
    lost_steps = missing[:, 1:] | missing[:, :-1]
    # Where every joint is lost, there is nothing to follow.
    free_steps = lost_steps & ~lost_steps.all(0)

    def unexplained(steps: Array) -> Array:
        """Return the part of each free step that the other joints' steps do not explain."""
        return free_steps * across_joints(coupled, steps)

    def descend(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        """Take one step of the minimal-residual method, with a step size for each frame."""
        change, residual = state
        effect = unexplained(residual)
        rate = dot(residual, effect).sum(0) / (dot(effect, effect).sum(0) + 1e-6)
        return (change + rate * residual, residual - rate * effect), None

    residual = -unexplained(jnp.diff(joints))
    start = jnp.zeros_like(residual), residual
    (change, _), _ = jax.lax.scan(descend, start, length=_FOLLOW_STEPS)
    path = jnp.cumsum(jnp.pad(change, ((0, 0), (0, 0), (1, 0))), -1)
    # If a gap runs past the window, its bridged sample in the first or last frame is taken as seen.
    inner_missing = missing.at[:, 0].set(False).at[:, -1].set(False)
    return path - interpolate(path.T, inner_missing.T).T

"""PAHMT's baseline: inverse kinematics, which fits the same rig to each frame alone.

It has joint limits and a Gaussian prior from PAHMT's own training examples. It fits the trunk and
the arms first, with the hips if they are given, and then each hand from three twists of its wrist.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.transform import Rotation

from stgae_jax.kinematics.anatomy import HIGH, LOW
from stgae_jax.kinematics.arms import ELBOW_RANGE, PALM, ArmPose, axes_from, bone_axes, hinge
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.methods.pahmt.keypoints import Keypoints
from stgae_jax.motion.geometry import rotate

_STEPS = 10  # of Levenberg-Marquardt
_TWISTS = (-1.0, 0.0, 1.0)  # radians about the forearm, from which a hand's fit starts
# The baseline expects its inputs to be off by this much.
HAND_NOISE = 0.045  # share of a hand's box
DIRECTION_NOISE = np.array([0.08, 0.08, 0.2])  # radians in x, y and depth
LEAN = 0.35  # radians between the trunk and the camera's up
_WRIST_LIMITS = np.array([2.4, 0.9, 1.5])  # radians, for each part of the rotation vector
_AT_ONCE = 64  # frames that are fitted in one call


class Prior(NamedTuple):
    """A Gaussian prior, whose cost is the squared length of `whitening @ (x - mean)`."""

    mean: np.ndarray
    whitening: np.ndarray


class Priors(NamedTuple):
    """The baseline's priors over poses."""

    arms: Prior  # of both: a rotation vector and an elbow each
    hand: Prior  # a rotation vector and 21 angles


def priors_of(poses: ArmPose) -> Priors:
    """Fit Gaussian priors to the frames of a pose."""

    def vectors(rotations: np.ndarray) -> np.ndarray:
        return Rotation.from_matrix(rotations.reshape(-1, 3, 3)).as_rotvec()

    def prior(samples: np.ndarray) -> Prior:
        covariance = np.cov(samples.T) + 1e-3 * np.eye(samples.shape[1])
        return Prior(samples.mean(0), np.linalg.inv(np.linalg.cholesky(covariance)))

    arms = np.column_stack([vectors(poses.arms), poses.elbows.ravel()]).reshape(-1, 8)
    return Priors(
        prior(arms), prior(np.hstack([vectors(poses.wrists), poses.fingers.reshape(-1, 21)]))
    )


def fitted_frames(keypoints: Keypoints, priors: Priors) -> ArmPose:
    """Fit the rig to each frame of the keypoints alone, by inverse kinematics."""
    count = len(keypoints.hands)
    groups = np.minimum(np.arange(0, count, _AT_ONCE)[:, None] + np.arange(_AT_ONCE), count - 1)
    # One at a time: see motion/linear.py.
    given = keypoints.hands, keypoints.arms, keypoints.spine[:, 0]
    poses = [jax.device_get(_fit(*(x[group] for x in given), priors)) for group in groups]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *poses)


@jax.jit
def _fit(hands: Array, directions: Array, spine: Array, priors: Priors) -> ArmPose:
    """Fit the arms of each frame, and then the hands on their forearms."""

    def frame(hands: Array, directions: Array, spine: Array) -> ArmPose:
        pose = _fit_arms(directions, spine, priors.arms)
        found = jax.vmap(_fit_hand, (0, 0, None))(hands, bone_axes(pose)[1], priors.hand)
        return pose._replace(wrists=_matrix(found[:, :3]), fingers=found[:, 3:24])

    return jax.vmap(frame)(hands, directions, spine)


def _fit_arms(directions: Array, spine: Array, prior: Prior) -> ArmPose:
    """Fit the torso, shoulders and elbows to one frame's bone directions and its spine."""
    upright = axes_from(directions[0, 0], jnp.array([0.0, -1, 0]))

    def pose_of(x: Array) -> ArmPose:
        sides, still = x[3:].reshape(2, 4), jnp.stack([jnp.eye(3)] * 2)
        return ArmPose(upright @ _matrix(x[:3]), _matrix(sides[:, :3]), sides[:, 3], still, None)

    def misses(x: Array) -> Array:
        pose = pose_of(x)
        upper = bone_axes(pose)[0]
        bones = jnp.stack([upper[..., 0], (upper @ hinge(pose.elbows))[..., 0]], 1)
        trunk = pose.torso[:, 0] - directions[0, 0], spine.any() * (pose.torso[:, 1] - spine)
        seen = jnp.vstack([*trunk, *(bones - directions[:, 1:])])
        lean = (pose.torso[:, 1] - np.array([0, -1, 0])) / LEAN
        return jnp.hstack([*(seen / DIRECTION_NOISE), lean, prior.whitening @ (x[3:] - prior.mean)])

    low, high = (
        np.array([free] * 3 + [free, free, free, x] * 2)
        for free, x in zip((-3, 3), ELBOW_RANGE, strict=True)
    )
    return pose_of(_least_squares(misses, jnp.append(jnp.zeros(3), prior.mean), low, high)[0])


def _fit_hand(points: Array, forearm: Array, prior: Prior) -> Array:
    """Fit a wrist's rotation vector, 21 angles and a log scale to (21, 2) points."""

    def misses(x: Array) -> Array:
        made = (forward_kinematics(x[3:24]).points @ (forearm @ _matrix(x[:3]) @ PALM).T)[:, :2]
        apart = (made - made.mean(0)) * jnp.exp(x[24]) / 130 - (points - points.mean(0))
        seen = points.any() * apart.ravel() / HAND_NOISE
        return jnp.hstack([seen, prior.whitening @ (x[:24] - prior.mean), x[24] / 0.4])

    low, high = np.hstack([-_WRIST_LIMITS, LOW, -1]), np.hstack([_WRIST_LIMITS, HIGH, 1.5])
    starts = jnp.append(prior.mean, 0) + np.outer(_TWISTS, np.eye(25)[0])
    found, costs = jax.vmap(lambda start: _least_squares(misses, start, low, high))(starts)
    return found[costs.argmin()]


def _least_squares(
    misses: Callable[[Array], Array], start: Array, low: np.ndarray, high: np.ndarray
) -> tuple[Array, Array]:
    """Minimise squared residuals in a box by Levenberg-Marquardt. Return the answer and cost."""

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, cost, damping = state
        jacobian, now = jax.jacfwd(lambda x: (misses(x),) * 2, has_aux=True)(x)
        curvature = jacobian.T @ jacobian + damping * jnp.eye(len(x))
        tried = jnp.clip(x - jnp.linalg.solve(curvature, now @ jacobian), low, high)
        better = (new := jnp.sum(misses(tried) ** 2)) < cost
        return (
            jnp.where(better, tried, x),
            jnp.minimum(new, cost),
            damping * jnp.where(better, 0.3, 8),
        )

    return jax.lax.fori_loop(0, _STEPS, step, (start, jnp.float32(np.inf), jnp.float32(20)))[:2]


def _matrix(vectors: Array) -> Array:
    """Turn (..., 3) rotation vectors into (..., 3, 3) matrices."""
    return rotate(jnp.eye(3), vectors[..., None, :]).swapaxes(-1, -2)

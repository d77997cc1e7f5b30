"""PAHMT on arms and fingers that it never trained on, beside inverse kinematics for each frame.

That baseline fits the same rig, with joint limits and a Gaussian prior from PAHMT's own training
examples: first the arms, and then each hand from three twists of its wrist.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.film.takes import EXAMPLES
from stgae_jax.datasets.fingers import draw_fingers, fitted_hands, played
from stgae_jax.datasets.windows import as_clip
from stgae_jax.errors import InputError
from stgae_jax.kinematics.anatomy import HIGH, LOW, Shape, standard_size
from stgae_jax.kinematics.arms import (
    ELBOW_RANGE,
    PALM,
    WRIST,
    ArmPose,
    axes_from,
    bone_axes,
    hinge,
    joints_of,
)
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.kinematics.hand import Hand
from stgae_jax.methods.pahmt import data as holistic
from stgae_jax.methods.pahmt.api import estimates_of
from stgae_jax.methods.pahmt.bvh_arms import Recorded
from stgae_jax.methods.pahmt.keypoints import Keypoints, preprocessed
from stgae_jax.methods.pahmt.method import filmed
from stgae_jax.methods.pahmt.network import pose_of
from stgae_jax.methods.pahmt.tracker_errors import hand_errors, piece_of, pose_network, tracked
from stgae_jax.models.weights import Model
from stgae_jax.motion.geometry import rotate
from stgae_jax.report.evaluation import Results
from stgae_jax.training.config import Config
from stgae_jax.training.evaluation import Table

_FRAMES = 90  # for each camera
_PRIOR_EXAMPLES = 600  # to which the baseline's priors are fitted
_GENERATED_CLIPS = 8  # are tested when there is no recording
_STEPS = 10  # of Levenberg-Marquardt
_TWISTS = (-1.0, 0.0, 1.0)  # radians about the forearm, from which a hand's fit starts
# The baseline expects its inputs to be off by this much.
HAND_NOISE = 0.045  # share of a hand's box
DIRECTION_NOISE = np.array([0.08, 0.08, 0.2])  # radians in x, y and depth
LEAN = 0.35  # radians between the trunk and the camera's up
_WRIST_LIMITS = np.array([2.4, 0.9, 1.5])  # radians, for each part of the rotation vector
_AT_ONCE = 64  # frames that are fitted in one call


class TestClip(NamedTuple):
    """What a tracker saw of a motion, and the true pose in its camera's axes."""

    keypoints: Keypoints
    truth: ArmPose


class Prior(NamedTuple):
    """A Gaussian prior, whose cost is the squared length of `whitening @ (x - mean)`."""

    mean: np.ndarray
    whitening: np.ndarray


class Priors(NamedTuple):
    """The baseline's priors over poses."""

    arms: Prior  # of both: a rotation vector and an elbow each
    hand: Prior  # a rotation vector and 21 angles


def results(config: Config, model: Model) -> Results:
    """Yield a table under simulated noise, and one under real errors if the run had films."""
    test_clips = filmed_test_set(config.data, config.train.seed)
    source = config.data.path or "No data.path given, so using generated arms"
    yield f"{source}: {sum(len(x.truth.torso) for x in test_clips):,} frames to test.", None
    priors = training_priors(config.data, config.train.seed)
    yield (
        "mpjpe_hands: mm about each wrist; mpjpe: mm about the spine; mpjre_arms: degrees at "
        "shoulders, elbows and wrists; accel: mm per frame².",
        table(model, test_clips, priors),
    )
    if config.data.generated.films_path:
        real = really_tracked(np.random.default_rng(config.train.seed), test_clips)
        frames, rows = sum(len(x.truth.torso) for x in real), table(model, real, priors)
        about = f"The {frames:,} frames whose arms MediaPipe finds on a drawn person."
        yield about, {f"{name}, MediaPipe": row for name, row in rows.items()}


def really_tracked(rng: Generator, test_clips: list[TestClip]) -> list[TestClip]:
    """Replace the clips' simulated noise by MediaPipe's real errors.

    Its pose network tracks the arms on a drawn person, and a clip in which it fails is dropped. The
    hands get errors from films that trained nothing.

    Raises:
        InputError: if the pose network fails in every clip.
    """
    network, errors, found = pose_network(), hand_errors(EXAMPLES), []
    for _, truth in test_clips:
        joints = joints_of(truth)
        if (limbs := tracked(rng, network, joints, truth.torso)) is not None:
            pieces = np.stack([piece_of(rng, errors, len(joints)) for _ in "lr"], 1)
            hands, missed = joints[:, :, WRIST:, :2] + np.nan_to_num(pieces), np.isnan(pieces)
            found.append(TestClip(preprocessed(hands, missed.any((2, 3)), limbs), truth))
    if not found:
        raise InputError("MediaPipe's pose network found none of the filmed people.")
    return found


def filmed_test_set(config: DataConfig, seed: int) -> list[TestClip]:
    """Cut the test bodies into clips, each with its own fingers, upright camera and noise.

    Raises:
        InputError: if `config.path` leaves no BVH file to test on.
    """
    rng, (bodies, donors) = np.random.default_rng([seed, 1]), holistic.sources(config, test=True)
    if config.path and not bodies:
        raise InputError("No BVH file is left to test on. Give two or more, or data.test_path.")
    hands, film, test_clips = fitted_hands(donors), jax.jit(filmed, static_argnums=2), []
    pieces = [piece for body in bodies for piece in _pieces(body)]
    pieces = pieces or [
        (holistic.generate_arms(rng, _FRAMES), None, _FRAMES) for _ in range(_GENERATED_CLIPS)
    ]
    for key, (pose, shape, frames) in zip(
        jax.random.split(jax.random.key(seed), len(pieces)), pieces, strict=True
    ):
        if shape is None:
            (left, shape), (right, _) = (_fingers(rng, hands) for _ in "lr")
            pose = pose._replace(fingers=np.stack([left, right], 1))
        test_clip = jax.device_get(
            film(key, as_clip(holistic.as_sequence(rng, pose, shape), 0), 0.0)
        )
        test_clips.append(TestClip(*jax.tree.map(lambda x, frames=frames: x[:frames], test_clip)))
    return test_clips


def training_priors(config: DataConfig, seed: int) -> Priors:
    """Fit the baseline's priors to the first of PAHMT's own training examples."""
    count = min(config.generated.sequences, _PRIOR_EXAMPLES)
    plan = replace(config.generated, sequences=count, films_path=None)
    examples = holistic.examples(replace(config, generated=plan), seed)
    return priors_of(
        ArmPose(**jax.tree.map(lambda *x: np.concatenate(x), *(x.extras for x in examples)))
    )


def lifted(model: Model, test_clips: list[TestClip]) -> list[ArmPose]:
    """Return the model's pose for each clip."""
    return [pose_of(estimates_of(model, test_clip.keypoints)) for test_clip in test_clips]


def table(model: Model, test_clips: list[TestClip], priors: Priors) -> Table:
    """Score inverse kinematics and the model on the same clips."""
    fits = [fitted_frames(test_clip.keypoints, priors) for test_clip in test_clips]
    return {"ik": scores(fits, test_clips), "model": scores(lifted(model, test_clips), test_clips)}


def scores(poses: list[ArmPose], test_clips: list[TestClip]) -> dict[str, float]:
    """Return the mean errors of the poses, over all frames of their clips.

    Pose and truth are played on the one rig, as the paper retargets all motion to one character.
    """
    found: dict[str, list[np.ndarray]] = {
        x: [] for x in ("mpjpe_hands", "mpjpe", "mpjre_arms", "accel")
    }
    for pose, (_, truth) in zip(poses, test_clips, strict=True):
        misses = joints_of(pose) - joints_of(truth)
        rotations = [np.stack([x.arms, hinge(x.elbows), x.wrists], 2) for x in (pose, truth)]
        cosines = (np.sum(rotations[0] * rotations[1], (-1, -2)) - 1) / 2
        found["mpjpe_hands"].append(
            np.linalg.norm(misses[:, :, WRIST:] - misses[:, :, WRIST, None], axis=-1)
        )
        found["mpjpe"].append(np.linalg.norm(misses, axis=-1))
        found["mpjre_arms"].append(np.degrees(np.arccos(np.clip(cosines, -1, 1))))
        found["accel"].append(np.linalg.norm(np.diff(misses, 2, axis=0), axis=-1))
    return {name: float(np.concatenate(x).mean()) for name, x in found.items()}


def _pieces(body: Recorded) -> list[tuple[ArmPose, Shape | None, int]]:
    """Cut a body's motion into pieces, and return each with its hand's shape and its length.

    The pieces are padded to one length, so that they share a compiled program.
    """
    total = len(body.pose.torso)
    spans = np.array_split(np.arange(total), -(-total // _FRAMES))
    return [
        (
            ArmPose(*(x[np.pad(span, (0, _FRAMES - len(span)), "edge")] for x in body.pose)),
            body.shape,
            len(span),
        )
        for span in spans
    ]


def _fingers(rng: Generator, hands: list[Hand]) -> tuple[np.ndarray, Shape]:
    """Draw finger angles and a hand's shape: from recorded hands if there are any."""
    if not hands:
        return draw_fingers(rng, [], 0, _FRAMES)
    hand = hands[rng.integers(len(hands))]
    return played(rng, hand.angles, _FRAMES, 1), standard_size(hand.shape)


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
    poses = [jax.device_get(_fit(keypoints.hands[x], keypoints.arms[x], priors)) for x in groups]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *poses)


@jax.jit
def _fit(hands: Array, directions: Array, priors: Priors) -> ArmPose:
    """Fit the arms of each frame, and then the hands on their forearms."""

    def frame(hands: Array, directions: Array) -> ArmPose:
        pose = _fit_arms(directions, priors.arms)
        found = jax.vmap(_fit_hand, (0, 0, None))(hands, bone_axes(pose)[1], priors.hand)
        return pose._replace(wrists=_matrix(found[:, :3]), fingers=found[:, 3:24])

    return jax.vmap(frame)(hands, directions)


def _fit_arms(directions: Array, prior: Prior) -> ArmPose:
    """Fit the torso, shoulders and elbows to one frame's (2, 3, 3) bone directions."""
    upright = axes_from(directions[0, 0], jnp.array([0.0, -1, 0]))

    def pose_of(x: Array) -> ArmPose:
        sides, still = x[3:].reshape(2, 4), jnp.stack([jnp.eye(3)] * 2)
        return ArmPose(upright @ _matrix(x[:3]), _matrix(sides[:, :3]), sides[:, 3], still, None)

    def misses(x: Array) -> Array:
        pose = pose_of(x)
        upper = bone_axes(pose)[0]
        bones = jnp.stack([upper[..., 0], (upper @ hinge(pose.elbows))[..., 0]], 1)
        seen = jnp.vstack([pose.torso[:, 0] - directions[0, 0], *(bones - directions[:, 1:])])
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

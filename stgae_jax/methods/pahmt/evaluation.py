"""PAHMT on arms and fingers that it never trained on, beside `baseline`'s inverse kinematics.

Each table also has the row "zeroed": the model with all weights at zero, which leaves only the
first guess that its network corrects.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.film.takes import EXAMPLES
from stgae_jax.datasets.fingers import draw_fingers, fitted_hands, played
from stgae_jax.datasets.postures import everyday_postures
from stgae_jax.datasets.windows import as_clip
from stgae_jax.errors import InputError
from stgae_jax.kinematics.anatomy import Shape, standard_size
from stgae_jax.kinematics.arms import WRIST, ArmPose, hinge, joints_of
from stgae_jax.kinematics.hand import Hand
from stgae_jax.methods.pahmt import data as holistic
from stgae_jax.methods.pahmt.api import estimates_of
from stgae_jax.methods.pahmt.baseline import Priors, fitted_frames, priors_of
from stgae_jax.methods.pahmt.bvh_arms import Recorded
from stgae_jax.methods.pahmt.fingers import draw_shape, pinching
from stgae_jax.methods.pahmt.keypoints import Keypoints, normalised_hands, preprocessed
from stgae_jax.methods.pahmt.losses import thumb_gaps
from stgae_jax.methods.pahmt.method import PahmtConfig, filmed
from stgae_jax.methods.pahmt.network import pose_of
from stgae_jax.methods.pahmt.tracker_errors import hand_errors, piece_of, pose_network, tracked
from stgae_jax.models.weights import Model
from stgae_jax.report.evaluation import Results
from stgae_jax.training.config import Config
from stgae_jax.training.evaluation import Table

_FRAMES = 90  # for each camera
_PRIOR_EXAMPLES = 600  # to which the baseline's priors are fitted
_GENERATED_CLIPS = 8  # are tested when there is no recording
_TEST_POSTURES = 500  # from which the test's pinches start
# The mm from the thumb's tip to a fingertip.
_TOUCHING = 15  # at most, on a person who pinches
_APART = 40  # at least, on a person who clearly does not
_CLOSED = 20  # at most, on a rig that looks as if it pinched

Lifter = Callable[[Keypoints], ArmPose]
"""One row of a table: a way from keypoints to a pose."""


class TestClip(NamedTuple):
    """What a tracker saw of a motion, and the true pose in its camera's axes."""

    keypoints: Keypoints
    truth: ArmPose


def results(config: Config, model: Model) -> Results:
    """Yield the tables: under simulated noise, under real errors if the run had films, and pinches.

    The baseline gets the hips whenever the model does.
    """
    seed = config.train.seed
    test_clips = filmed_test_set(config.data, seed)
    source = config.data.path or "No data.path given, so using generated arms"
    yield f"{source}: {sum(len(x.truth.torso) for x in test_clips):,} frames to test.", None
    assert isinstance(model.config, PahmtConfig)
    zeroed = model._replace(variables=jax.tree.map(np.zeros_like, model.variables))
    ik = partial(fitted_frames, priors=training_priors(config.data, seed))
    lifters: dict[str, Lifter] = {
        "ik": ik if model.config.hips else _without_hips(ik),
        "zeroed": partial(lifted, zeroed),
        "model": partial(lifted, model),
    }
    hipless = {f"{x}, no hips": _without_hips(lifters[x]) for x in ("ik", "model")}
    rows = lifters | hipless if model.config.hips else lifters
    yield (
        "mpjpe_hands: mm about each wrist; mpjpe: mm about the spine; mpjre_arms: degrees at "
        "shoulders, elbows and wrists; accel: mm per frame².",
        table(rows, test_clips),
    )
    if config.data.generated.films_path:
        test_clips = really_tracked(np.random.default_rng(seed), test_clips)
        frames = sum(len(x.truth.torso) for x in test_clips)
        about = f"The {frames:,} frames whose arms MediaPipe finds on a drawn person."
        yield about, {f"{name}, MediaPipe": row for name, row in table(rows, test_clips).items()}
    yield (
        "The last table's arms, with generated pinches under MediaPipe's errors. pinch_gap: mm on "
        f"the rig between tips that touch; pinches_kept: the share of those within {_CLOSED} mm; "
        f"false_pinches: the same share of index fingers over {_APART} mm from the thumb.",
        pinch_table(np.random.default_rng(seed), lifters, test_clips),
    )


def really_tracked(rng: Generator, test_clips: list[TestClip]) -> list[TestClip]:
    """Replace the clips' simulated noise by MediaPipe's real errors.

    Its pose network tracks the arms on a drawn person, and a clip in which it fails is dropped. The
    hands get errors from films that trained nothing.

    Raises:
        InputError: if the pose network fails in every clip.
    """
    network, errors, found = pose_network(), hand_errors(EXAMPLES), []
    for (_, truth), filming_rng in zip(test_clips, rng.spawn(len(test_clips)), strict=True):
        joints = joints_of(truth)
        if (body := tracked(filming_rng, network, joints, truth.torso)) is not None:
            found.append(TestClip(preprocessed(*_tracked_hands(rng, joints, errors), *body), truth))
    if not found:
        raise InputError("MediaPipe's pose network found none of the filmed people.")
    return found


def pinch_table(rng: Generator, lifters: dict[str, Lifter], test_clips: list[TestClip]) -> Table:
    """Give the clips' arms pinching hands, and measure the gaps that each lifter leaves on the rig.

    The hands have other proportions than the rig's, and errors from films that trained nothing.
    """
    library, errors = everyday_postures(rng, _TEST_POSTURES), hand_errors(EXAMPLES)
    inputs, people = [], []
    for keypoints, truth in test_clips:
        shape, frames = draw_shape(rng), len(truth.torso)
        fingers = np.stack([pinching(rng, library, shape, _FRAMES)[:frames] for _ in "lr"], 1)
        joints = joints_of(truth._replace(fingers=fingers), shape)
        hands, missed = _tracked_hands(rng, joints, errors)
        hands, sizes = normalised_hands(hands, missed)
        inputs.append(keypoints._replace(hands=hands, sizes=sizes, missed=missed))
        people.append(joints)
    on_person = np.asarray(thumb_gaps(np.concatenate(people)))
    touching, apart = on_person < _TOUCHING, on_person[..., 0] > _APART

    def row(lifter: Lifter) -> dict[str, float]:
        on_rig = np.asarray(thumb_gaps(np.concatenate([joints_of(lifter(x)) for x in inputs])))
        return {
            "pinch_gap": float(on_rig[touching].mean()),
            "pinches_kept": float((on_rig[touching] < _CLOSED).mean()),
            "false_pinches": float((on_rig[apart, 0] < _CLOSED).mean()),
        }

    return {name: row(lifter) for name, lifter in lifters.items()}


def _tracked_hands(
    rng: Generator, joints: np.ndarray, errors: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the 2D hands of (T, 2, 24, 3) joints with real errors, and where they are missed."""
    pieces = np.stack([piece_of(rng, errors, len(joints)) for _ in "lr"], 1)
    return joints[:, :, WRIST:, :2] + np.nan_to_num(pieces), np.isnan(pieces).any((2, 3))


def _without_hips(lifter: Lifter) -> Lifter:
    """Return a lifter that is never told where the hips are."""
    return lambda keypoints: lifter(keypoints._replace(spine=np.zeros_like(keypoints.spine)))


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
    poses = [x.extras for x in map(holistic.Sampler(config, seed), range(count))]
    return priors_of(ArmPose(**jax.tree.map(lambda *x: np.concatenate(x), *poses)))


def lifted(model: Model, keypoints: Keypoints) -> ArmPose:
    """Return the model's pose for a clip of any length."""
    return pose_of(estimates_of(model, keypoints))


def table(lifters: dict[str, Lifter], test_clips: list[TestClip]) -> Table:
    """Score each lifter on the same clips."""
    return {
        name: scores([lifter(clip.keypoints) for clip in test_clips], test_clips)
        for name, lifter in lifters.items()
    }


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

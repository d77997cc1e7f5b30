"""PAHMT on arms and fingers that it never trained on, beside a fit of each frame alone."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from stgae_jax.datasets import holistic
from stgae_jax.datasets.bvh_arms import Recorded
from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.fingers import draw_fingers, fitted_hands, played
from stgae_jax.datasets.windows import as_clip
from stgae_jax.errors import InputError
from stgae_jax.evaluation.denoising import Table
from stgae_jax.evaluation.inverse_kinematics import Priors, fitted_frames, priors_of
from stgae_jax.inference.lift import estimates_of
from stgae_jax.inference.weights import Model
from stgae_jax.methods.pahmt.keypoints import Keypoints
from stgae_jax.methods.pahmt.lifting import pose_of
from stgae_jax.methods.pahmt.method import filmed
from stgae_jax.motion.arms import WRIST, ArmPose, hinge, joints_of
from stgae_jax.motion.hand.anatomy import Shape, standard_size
from stgae_jax.motion.hand.fitted import Hand

_FRAMES = 90  # for each camera
_PRIOR_EXAMPLES, _GENERATED_CLIPS = 600, 8


class Shot(NamedTuple):
    keypoints: Keypoints
    truth: ArmPose


def filmed_test_set(config: DataConfig, seed: int) -> list[Shot]:
    """Pieces of the test bodies, each with its own fingers, upright camera and noise."""
    rng, (bodies, lenders) = np.random.default_rng([seed, 1]), holistic.sources(config, test=True)
    if config.path and not bodies:
        raise InputError("No BVH file is left to test on. Give two or more, or data.test_path.")
    hands, film, shots = fitted_hands(lenders), jax.jit(filmed, static_argnums=2), []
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
        shot = jax.device_get(film(key, as_clip(holistic.as_sequence(rng, pose, shape), 0), 0.0))
        shots.append(Shot(*jax.tree.map(lambda x, frames=frames: x[:frames], shot)))
    return shots


def training_priors(config: DataConfig, seed: int) -> Priors:
    count = min(config.generated.sequences, _PRIOR_EXAMPLES)
    examples = holistic.examples(
        replace(config, generated=replace(config.generated, sequences=count)), seed
    )
    return priors_of(
        ArmPose(**jax.tree.map(lambda *x: np.concatenate(x), *(x.extras for x in examples)))
    )


def lifted(model: Model, shots: list[Shot]) -> list[ArmPose]:
    return [pose_of(estimates_of(model, shot.keypoints)) for shot in shots]


def table(model: Model, shots: list[Shot], priors: Priors) -> Table:
    fits = [fitted_frames(shot.keypoints, priors) for shot in shots]
    return {"ik": scores(fits, shots), "model": scores(lifted(model, shots), shots)}


def scores(poses: list[ArmPose], shots: list[Shot]) -> dict[str, float]:
    """Both are played on the one rig, as the paper retargets all motion to one character."""
    found: dict[str, list[np.ndarray]] = {
        x: [] for x in ("mpjpe_hands", "mpjpe", "mpjre_arms", "accel")
    }
    for pose, (_, truth) in zip(poses, shots, strict=True):
        misses = joints_of(pose) - joints_of(truth)
        turns = [np.stack([x.arms, hinge(x.elbows), x.wrists], 2) for x in (pose, truth)]
        cosines = (np.sum(turns[0] * turns[1], (-1, -2)) - 1) / 2
        found["mpjpe_hands"].append(
            np.linalg.norm(misses[:, :, WRIST:] - misses[:, :, WRIST, None], axis=-1)
        )
        found["mpjpe"].append(np.linalg.norm(misses, axis=-1))
        found["mpjre_arms"].append(np.degrees(np.arccos(np.clip(cosines, -1, 1))))
        found["accel"].append(np.linalg.norm(np.diff(misses, 2, axis=0), axis=-1))
    return {name: float(np.concatenate(x).mean()) for name, x in found.items()}


def _pieces(body: Recorded) -> list[tuple[ArmPose, Shape | None, int]]:
    """Padded to one length, so that they share a compiled program, with their own lengths."""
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
    if not hands:
        return draw_fingers(rng, [], 0, _FRAMES)
    hand = hands[rng.integers(len(hands))]
    return played(rng, hand.angles, _FRAMES, 1), standard_size(hand.shape)

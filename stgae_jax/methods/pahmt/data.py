"""PAHMT's examples: arms from BVH files or generated, with fingers from elsewhere if need be."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation
from tqdm import tqdm, trange

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.datasets.fingers import FPS, fitted_hands, played
from stgae_jax.datasets.postures import everyday_postures
from stgae_jax.datasets.signals import drift, reaches
from stgae_jax.datasets.sources import files_in, is_test, recorded
from stgae_jax.datasets.windows import Sequence
from stgae_jax.errors import InputError
from stgae_jax.kinematics import arms
from stgae_jax.kinematics.anatomy import Shape
from stgae_jax.kinematics.arms import ArmPose
from stgae_jax.methods.pahmt.bvh_arms import Recorded, read_arms
from stgae_jax.methods.pahmt.fingers import draw_pair
from stgae_jax.methods.pahmt.tracker_errors import arm_errors, hand_errors, piece_of
from stgae_jax.motion.skeleton import Skeleton

_RIG = Skeleton(arms.PARENTS, arms.NAMES)
# Most recorded arms hang, and people who film their hands raise them.
_GENERATED_SHARE = 0.25
_MIXED_SHARE = 0.35  # of the examples, which join parts of two recordings
_FILMED_EXAMPLES = 120  # on which MediaPipe's pose network runs, for its errors
_FILMED_FRAMES = 40  # of each
_POSTURES = (200, 30_000)  # the fewest and most in the library, which has one for each example
# Independent streams of random numbers from one seed. The evaluation has stream 1.
_EXAMPLE_STREAM, _LIBRARY_STREAM, _ERROR_STREAM = 2, 3, 4


def sources(config: DataConfig, test: bool) -> tuple[list[Recorded], list[Sequence]]:
    """Read the bodies and the hands of the training split, or of the test split.

    If the config names no body for testing, the last tenth of the BVH files is the test split.

    Raises:
        InputError: if `config.path` has no BVH file.
    """
    if not config.path:
        return [], []
    files = files_in(Path(config.path), config)
    rigs = [file for file in files if file.suffix.lower() == ".bvh"]
    if not rigs:
        raise InputError(f"{config.path} has no BVH file, and PAHMT learns arms from those.")
    held_out = [file for file in rigs if is_test(file, "", config)]
    held_out = held_out or rigs[max(int(len(rigs) * (1 - config.test)), 1) :]
    if config.test_path:
        held_out = files_in(Path(config.test_path), replace(config, suffixes=(".bvh",)))
    bodies = map(read_arms, held_out if test else [x for x in rigs if x not in held_out])
    # Only files that are asked for by name lend their fingers.
    donors = [x for x in files if x not in rigs and any(map(x.resolve().match, config.files))]
    hands = [hand for file in donors for hand in recorded(str(file), config)]
    hands = [hand for hand in hands if hand.subject not in config.generated.fingers_left_out]
    return (
        [body for body in bodies if len(body.pose.torso) > 1],
        [hand for hand in hands if is_test(hand.file, hand.subject, config) == test],
    )


class Sampler:
    """Draws the training examples, each a short motion of two arms with fingers.

    Arms are generated, or replayed from the BVH files and varied. A file's fingers stay with its
    arms if they move. All other arms get fingers that are drawn at random. An example depends only
    on the config, the seed and its number.
    """

    def __init__(self, config: DataConfig, seed: int) -> None:
        self._bodies, donors = sources(config, test=False)
        self._hands = fitted_hands(donors)
        self._plan, self._seed = config.generated, seed
        self._frames = max(self._plan.frames, config.window)
        postures = int(np.clip(self._plan.sequences, *_POSTURES))
        self._postures = everyday_postures(np.random.default_rng([seed, _LIBRARY_STREAM]), postures)

    def __call__(self, number: int) -> Sequence:
        """Draw the example of this number."""
        rng = np.random.default_rng([self._seed, _EXAMPLE_STREAM, number])
        kind, shape = rng.random(), None
        if not self._bodies or kind < _GENERATED_SHARE:
            pose = generate_arms(rng, self._frames)
        else:
            pose, shape = self._recorded(rng)
            # A few people's habits are soon learned by heart, and fit no one else.
            if kind > 1 - _MIXED_SHARE and shape is None:
                pose = _mixed(rng, pose, self._recorded(rng)[0])
            if kind > 1 - _MIXED_SHARE or shape is None:
                pose = _varied(rng, pose, rng.uniform(0.2, 1.2))
        if shape is None:
            share = self._plan.fingers_share
            fingers, shape = draw_pair(rng, self._postures, self._hands, share, self._frames)
            pose = pose._replace(fingers=fingers)
        return as_sequence(rng, pose, shape)

    def _recorded(self, rng: Generator) -> tuple[ArmPose, Shape | None]:
        """Replay a piece of a random body. Longer ones are chosen more often."""
        chances = np.array([len(body.pose.torso) for body in self._bodies], float) ** 0.7
        body = self._bodies[rng.choice(len(chances), p=chances / chances.sum())]
        return _replayed(rng, body.pose, self._frames), body.shape


def examples(config: DataConfig, seed: int) -> list[Sequence]:
    """Draw all training examples, with MediaPipe's real errors if the config names films."""
    plan, sampler = config.generated, Sampler(config, seed)
    sequences = [sampler(x) for x in trange(plan.sequences, desc="Making examples", disable=None)]
    return _with_real_errors(sequences, plan, seed) if plan.films_path else sequences


def _with_real_errors(
    sequences: list[Sequence], plan: GeneratedConfig, seed: int
) -> list[Sequence]:
    """Attach a piece of MediaPipe's real errors to every example.

    All examples must have the same fields, so the constant `real` says whether an example uses them
    in place of simulated noise.
    """
    filming_rng, rng = np.random.default_rng([seed, _ERROR_STREAM]).spawn(2)
    hands = hand_errors(str(plan.films_path))
    to_film = [sequence[:_FILMED_FRAMES] for sequence in sequences[:_FILMED_EXAMPLES]]
    bones = arm_errors(filming_rng, tqdm(to_film, "Filming", leave=False, disable=None))

    def carrying(sequence: Sequence) -> Sequence:
        errors = {
            "hand_errors": np.stack([piece_of(rng, hands, len(sequence)) for _ in "lr"], 1),
            "bone_errors": piece_of(rng, bones, len(sequence)),
        }
        real = {"real": np.array(rng.random() < plan.films_share)}
        return replace(sequence, extras=(sequence.extras or {}) | errors, constants=real)

    return [carrying(sequence) for sequence in sequences]


def as_sequence(rng: Generator, pose: ArmPose, shape: Shape) -> Sequence:
    """Return a pose as an example, whose joints have random proportions that are not the rig's."""
    joints = arms.joints_of(pose, shape, arms.LENGTHS * rng.lognormal(0, 0.08, 4))
    extras = {name: x.astype(np.float32) for name, x in pose._asdict().items()}
    return Sequence(joints.reshape(1, -1, 48, 3).astype(np.float32), _RIG, FPS, extras=extras)


def generate_arms(rng: Generator, frames: int) -> ArmPose:
    """Generate gestures before the chest, or wide ones. The fingers are left at zero."""
    time, pace, wide = np.arange(frames) / FPS, rng.uniform(0.3, 1.5), rng.random() < 0.5

    def curves(low: list[float], high: list[float]) -> np.ndarray:
        moves = reaches(rng, time, pace, len(low)) + 0.05 * drift(rng, time, 1, 3, len(low))
        return low + np.subtract(high, low) * (moves[0] + rng.uniform(0.2, 1) * (moves - moves[0]))

    def rotations(order: str, low: list[float], high: list[float]) -> np.ndarray:
        return Rotation.from_euler(order, curves(low, high), degrees=True).as_matrix()

    def side() -> tuple[np.ndarray, ...]:
        highest = 70 if wide else 40 if rng.random() < 0.3 else -35
        arm = rotations("YZX", [-90, -85, -60], [10 + 15 * wide, highest, 30])
        elbow = curves([0 if wide else 0.3], [rng.uniform(0.8, 2.4) if wide else 2.4])[:, 0]
        return arm, elbow, rotations("XZY", [-80, -55, -25], [90, 55, 20])

    both = (np.stack(x, 1) for x in zip(side(), side(), strict=True))
    torso = rotations("YXZ", [-25, -5, -8], [25, 20, 8])
    return ArmPose(torso, *both, np.zeros((frames, 2, 21)))  # type: ignore[call-arg]


def _replayed(rng: Generator, pose: ArmPose, frames: int) -> ArmPose:
    """Play a random piece of a recorded pose at a random speed."""
    flat = np.hstack([x.reshape(len(x), -1) for x in pose])
    parts = np.split(played(rng, flat, frames, rng.uniform(0.6, 1.6)), np.cumsum([9, 18, 2, 18]), 1)
    blended = [new.reshape(-1, *old.shape[1:]) for new, old in zip(parts, pose, strict=True)]
    return ArmPose(
        *(arms.axes_from(x[..., 0], x[..., 1]) if x.shape[-1] == 3 else x for x in blended)
    )


def _mixed(rng: Generator, pose: ArmPose, other: ArmPose) -> ArmPose:
    """Replace the right arm, or both wrists, or the torso by those of the `other` pose."""
    part = rng.integers(3)
    if part == 0:
        limbs = (np.stack([a[:, 0], b[:, 1]], 1) for a, b in zip(pose[1:], other[1:], strict=True))
        return ArmPose(pose.torso, *limbs)
    return pose._replace(wrists=other.wrists) if part == 1 else pose._replace(torso=other.torso)


def _varied(rng: Generator, pose: ArmPose, amount: float) -> ArmPose:
    """Add a random offset and a slow drift to the shoulders and wrists, and bend the elbows."""
    time = np.arange(len(pose.torso)) / FPS

    def turned(rotations: np.ndarray, spread: list[float]) -> np.ndarray:
        change = rng.standard_normal(6) + 0.6 * drift(rng, time, 0.6, 3, 6)
        change = Rotation.from_rotvec(amount * change.reshape(-1, 3) * spread).as_matrix()
        return rotations @ change.reshape(rotations.shape)

    elbows = np.clip(pose.elbows + amount * rng.normal(0.1, 0.4, 2), 0, 2.6)
    wrists = turned(pose.wrists, [0.5, 0.15, 0.3])
    return pose._replace(arms=turned(pose.arms, [0.3, 0.3, 0.3]), elbows=elbows, wrists=wrists)

"""TravelNet's examples: simulated moves between poses of an archive, and motion as it was."""

import numpy as np
from numpy.random import Generator
from tqdm import tqdm

from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.fingers import FPS, Fingers, draw_fingers, fitted_hands
from stgae_jax.datasets.sequence import Sequence
from stgae_jax.datasets.simulator import Simulator
from stgae_jax.datasets.splits import rest_and_test
from stgae_jax.errors import InputError
from stgae_jax.methods.travelnet.decoder import POSES
from stgae_jax.motion.hand.anatomy import HIGH, LOW, Shape, flat_shape
from stgae_jax.motion.hand.collision import contacts
from stgae_jax.motion.hand.kinematics import posed
from stgae_jax.motion.skeleton import Skeleton

_CANDIDATES = 40  # for each next pose
_COLLIDING = 0.95  # the share of moves that prefer a pose to which the straight way is blocked
_NEARBY = 0.15  # the share of moves that stay within one stretch of motion


def examples(config: DataConfig, seed: int) -> list[Sequence]:
    """Each has `simulated` and `captured` angles, and the `shape` of its hand."""
    moves, extra = divmod(config.window - 1, POSES - 1)
    if extra or not moves:
        raise InputError(f"For TravelNet, data.window must be 1 plus a multiple of {POSES - 1}.")
    hands = fitted_hands(rest_and_test(config, seed)[0]) if config.path else []
    rng, plan = np.random.default_rng([seed, 0]), config.generated
    motions = [
        draw_fingers(rng, hands, plan.fingers_share, config.window) for _ in range(plan.sequences)
    ]
    archive = np.concatenate([motion.angles[::8] for motion in motions])

    def example(motion: Fingers) -> Sequence:
        extras = {
            "simulated": montage(rng, archive, motion, moves).astype(np.float32),
            "captured": motion.angles,
        }
        joints = posed(*motion).points[None].astype(np.float32)
        return Sequence(
            joints,
            Skeleton.named("mediapipe21"),
            FPS,
            extras=extras,
            constants={"shape": flat_shape(motion.shape)},
        )

    return [example(motion) for motion in tqdm(motions, "Simulating", leave=False, disable=None)]


def montage(rng: Generator, archive: np.ndarray, motion: Fingers, moves: int) -> np.ndarray:
    """Moves end to end, with a key pose at every (POSES - 1)th frame."""
    simulator = Simulator(motion.shape)
    path = [simulator.settled(rng.choice(motion.angles))]
    for _ in range(moves):
        poses = rng.choice(motion.angles if rng.random() < _NEARBY else archive, _CANDIDATES)
        poses = np.clip(poses + rng.uniform(0, 0.1) * rng.standard_normal(poses.shape), LOW, HIGH)
        if rng.random() < _COLLIDING:
            free = blockage(path[-1], poses, motion.shape) < rng.uniform(1, 8)
            poses = poses[np.argsort(free, stable=True)]
        tries = (simulator.move(path[-1], simulator.settled(end), POSES) for end in poses[:3])
        path += list(next((x[1:] for x in tries if x is not None), [path[-1]] * (POSES - 1)))
    return np.array(path)


def blockage(starts: np.ndarray, ends: np.ndarray, shape: Shape) -> np.ndarray:
    """The mm by which the straight way between each two poses goes deeper than its ends."""
    ways = np.linspace(np.broadcast_to(starts, ends.shape), ends, 7, dtype=np.float32)
    depths = np.maximum(contacts(posed(ways, shape).points).depths, 0)
    return depths.max((0, -1)) - depths[[0, -1]].max((0, -1))

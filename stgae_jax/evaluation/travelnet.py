"""TravelNet on hands that it never trained on: keys, collisions and robustness."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from stgae_jax.datasets.fingers import FPS, Fingers
from stgae_jax.datasets.moves import blockage, montage
from stgae_jax.datasets.sequence import Sequence
from stgae_jax.datasets.simulator import Simulator
from stgae_jax.errors import InputError
from stgae_jax.evaluation.denoising import Table
from stgae_jax.inference.denoise import denoise
from stgae_jax.inference.keys import proposed_keys, rebuilt, through_key_poses
from stgae_jax.inference.options import checked_options
from stgae_jax.inference.weights import Model
from stgae_jax.methods.travelnet.settling import settled
from stgae_jax.motion.filters import cubic_fill
from stgae_jax.motion.hand.anatomy import HIGH, LOW, Shape, standard_size
from stgae_jax.motion.hand.collision import contacts
from stgae_jax.motion.hand.fitted import Hand
from stgae_jax.motion.hand.kinematics import posed
from stgae_jax.motion.skeleton import Skeleton

_FRAMES = 60  # in a move: more than the decoder makes, so that a jump through a finger shows
_TRIES, _MOST_PAIRS = 4000, 50  # for each hand
_FREE, _BLOCKED = 0.1, 2.0  # mm
_NOISY_SHARE, _MONTAGES = 0.2, 6


class Move(NamedTuple):
    shape: Shape
    straight: np.ndarray  # (T, 21)
    made: np.ndarray


def key_table(model: Model, hands: list[Hand]) -> Table:
    def scores(all_keys: list[np.ndarray], straight: bool = False) -> dict[str, float]:
        errors = [
            (
                np.abs(hand.angles - rebuilt(model, hand.angles[keys], keys, hand.shape)).sum(),
                np.abs(hand.angles - evenly_rebuilt(hand.angles, len(keys))).sum(),
            )
            for hand, keys in zip(hands, all_keys, strict=True)
        ]
        frames, (ours, even) = sum(map(len, hands)), np.sum(errors, 0)
        error = even if straight else ours
        return {
            "key_share": sum(map(len, all_keys)) / frames,
            "angle_error": float(np.degrees(error) / frames / 21),
            "ratio": float(error / even),
        }

    def keys(bandwidth: float) -> list[np.ndarray]:
        return [settled(x.angles, proposed_keys(model, x.angles, bandwidth)) for x in hands]

    usual = keys(1)
    return {
        "linear": scores(usual, straight=True),
        "model": scores(usual),
        "keys not settled": scores([proposed_keys(model, hand.angles, 1) for hand in hands]),
        "bandwidth 0.5": scores(keys(0.5)),
        "bandwidth 2": scores(keys(2)),
    }


def evenly_rebuilt(angles: np.ndarray, count: int) -> np.ndarray:
    keys = np.linspace(0, len(angles) - 1, count).round().astype(int)
    return np.stack([np.interp(np.arange(len(angles)), keys, x[keys]) for x in angles.T], -1)


def blocked_moves(rng: Generator, model: Model, hands: list[Hand]) -> Iterator[Move]:
    """Between two free poses of one hand, where the straight way is not free."""
    for hand in hands:
        shape = standard_size(hand.shape)
        free = hand.angles[contacts(posed(hand.angles, shape).points).depths.max(1) < _FREE]
        if len(free):
            pairs = rng.choice(free, (_TRIES, 2))
            for ends in pairs[blockage(pairs[:, 0], pairs[:, 1], shape) > _BLOCKED][:_MOST_PAIRS]:
                made = rebuilt(model, ends, np.array([0, _FRAMES - 1]), shape)
                yield Move(shape, np.linspace(ends[0], ends[1], _FRAMES), made)


def collision_table(moves: list[Move]) -> Table:
    def scores(simulator: Simulator, path: np.ndarray) -> list[float]:
        depths = [simulator.penetration(pose) for pose in path]
        length = np.degrees(np.linalg.norm(np.diff(path, axis=0), axis=-1).sum())
        return [sum(depths) / len(path), max(depths), length, np.sum((path < LOW) | (path > HIGH))]

    if not moves:
        raise InputError("No two poses of the test set collide on the straight way between them.")
    simulators = (Simulator(move.shape) for move in moves)
    found = [
        [scores(x, path) for path in move[1:]] for x, move in zip(simulators, moves, strict=True)
    ]
    names = ("penetration", "deepest", "path_length", "beyond_limits")
    rows = zip(("linear", "model"), np.mean(found, 0).tolist(), strict=True)
    return {row: dict(zip(names, values, strict=True)) for row, values in rows}


def robustness_table(
    rng: Generator, model: Model, test: list[Sequence], hands: list[Hand]
) -> Table:
    def noisy(joints: np.ndarray, spread: float) -> np.ndarray:
        hit = rng.random((len(joints), 1, 1)) < _NOISY_SHARE
        return joints + hit * rng.normal(0, spread, joints.shape)

    def masked(joints: np.ndarray, share: float) -> np.ndarray:
        return np.where(rng.random((*joints.shape[:2], 1)) < share, np.nan, joints)

    real = [(x.at_rate(FPS).views[0], x.skeleton) for x in test if len(x) > x.fps]
    made = [(_montage(rng, hands), Skeleton.named("mediapipe21")) for _ in range(_MONTAGES)]
    cases = {
        "clean": (real, lambda x: x),
        "noisy_10": (real, lambda x: noisy(x, 10)),
        "noisy_15": (real, lambda x: noisy(x, 15)),
        "masked_0.2": (real, lambda x: masked(x, 0.2)),
        "masked_0.4": (real, lambda x: masked(x, 0.4)),
        "montage": (made, lambda x: noisy(x, 10)),
    }
    table: Table = {"input": {}, "model": {}, "default": {}}
    for name, (clips, corrupt) in cases.items():
        errors = []
        for clean, skeleton in clips:
            given = corrupt(clean).astype(np.float32)
            ours = through_key_poses(model, checked_options(model, skeleton, FPS), given)
            results = np.stack([cubic_fill(given), ours, denoise(given, skeleton, FPS)])
            errors.append(np.linalg.norm(results - clean, axis=-1).mean(-1))
        for row, error in zip(table.values(), np.hstack(errors).mean(1).tolist(), strict=True):
            row[name] = error
    return table


def _montage(rng: Generator, hands: list[Hand]) -> np.ndarray:
    """Simulated moves of about a second between poses of the test set."""
    archive, hand = np.concatenate([x.angles for x in hands]), hands[rng.integers(len(hands))]
    shape = standard_size(hand.shape)
    return posed(montage(rng, archive, Fingers(hand.angles, shape), 6), shape).points

"""Compare TravelNet's in-betweens of recorded motion with those of plain interpolation.

`evaluation` shows these tables. Every way of joining the keys gets the same key poses, and is
scored on the frames between them. Angles are in radians, except in the tables.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator, make_interp_spline

from stgae_jax.kinematics.anatomy import HIGH, LOW, standard_size
from stgae_jax.kinematics.hand import Hand
from stgae_jax.methods.travelnet.api import proposed_keys, rebuilt, refine_keyframes
from stgae_jax.methods.travelnet.data import Simulator
from stgae_jax.models.weights import Model
from stgae_jax.training.evaluation import Table

_BANDWIDTHS = (1, 2)
_EVEN_SPACINGS = (5, 10, 15, 30)  # frames
_LEAST_SPEED = 1e-3  # radians per frame, added to both speeds whose ratio is taken

_SPLINES: dict[str, Callable] = {
    "linear": lambda keys, poses: make_interp_spline(keys, poses, 1),
    "cubic": lambda keys, poses: CubicSpline(keys, poses, bc_type="natural"),
    "monotone cubic": PchipInterpolator,
}


class Rebuilt(NamedTuple):
    """This holds a hand's motion from its first frame to its last key, as each way rebuilds it."""

    hand: Hand
    keys: np.ndarray
    ways: dict[str, np.ndarray]  # (keys[-1] + 1, 21) each, by the row's name


def key_choices(model: Model, hands: list[Hand]) -> dict[str, list[np.ndarray]]:
    """Return each hand's keys by several rules: the model's own, and evenly spaced ones."""
    choices = {
        f"bandwidth_{bandwidth}": [
            refine_keyframes(x.angles, proposed_keys(model, x.angles, bandwidth)) for x in hands
        ]
        for bandwidth in _BANDWIDTHS
    }
    for spacing in _EVEN_SPACINGS:
        choices[f"every_{spacing}"] = [
            np.arange(0, len(x), min(spacing, len(x) - 1)) for x in hands
        ]
    return choices


def rebuild(models: Mapping[str, Model], hand: Hand, keys: np.ndarray) -> Rebuilt:
    """Join a hand's poses at these keys by each spline, kept within the limits, and each model."""
    poses = hand.angles[keys]
    frames = np.arange(keys[-1] + 1)
    ways = {name: np.clip(x(keys, poses)(frames), LOW, HIGH) for name, x in _SPLINES.items()}
    ways |= {name: rebuilt(model, poses, keys, hand.shape) for name, model in models.items()}
    return Rebuilt(hand, keys, ways)


def in_between_table(cases: Mapping[str, list[Rebuilt]]) -> Table:
    """Return each way's mean angle error between the keys, in degrees, with a column for each case.

    A last row divides the error of the way "model" by the lesser of the linear and the cubic's.
    """
    table: Table = {}
    for case, clips in cases.items():
        for way in clips[0].ways:
            errors = [
                np.delete(x.ways[way] - x.hand.angles[: x.keys[-1] + 1], x.keys, 0) for x in clips
            ]
            table.setdefault(way, {})[case] = float(np.degrees(np.abs(np.vstack(errors)).mean()))
    table["model / better"] = {
        case: table["model"][case] / min(table["linear"][case], table["cubic"][case])
        for case in cases
    }
    return table


def plausibility_table(clips: list[Rebuilt]) -> Table:
    """Return how smooth and how free of collisions each way is, beside the recording itself.

    The columns are the median of `speed_jumps`, the mean change of velocity at a key in degrees per
    frame², and the mm of MuJoCo's contacts in the mean frame.
    """
    samples: dict[str, list[tuple[np.ndarray, ...]]] = {}
    for hand, keys, ways in clips:
        simulator = Simulator(standard_size(hand.shape))
        for way, path in ({"recorded": hand.angles[: keys[-1] + 1]} | ways).items():
            kinks = np.linalg.norm(np.diff(path, 2, axis=0)[keys[1:-1] - 1], axis=-1)
            depths = np.array([simulator.penetration(pose) for pose in path])
            samples.setdefault(way, []).append((speed_jumps(path, keys), kinks, depths))
    table: Table = {}
    for way, parts in samples.items():
        jumps, kinks, depths = map(np.concatenate, zip(*parts, strict=True))
        table[way] = {
            "speed_jump": float(np.median(jumps)),
            "key_kink": float(np.degrees(kinks.mean())),
            "overlap": float(depths.mean()),
        }
    return table


def speed_jumps(path: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return for each inner key the faster of its two steps over the slower: 1 is no jump."""
    speeds = np.linalg.norm(np.diff(path, axis=0), axis=-1) + _LEAST_SPEED
    before, after = speeds[keys[1:-1] - 1], speeds[keys[1:-1]]
    return np.maximum(before / after, after / before)

"""Finger motion of the physical hand: fitted to recordings, or generated."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from tqdm import tqdm

from stgae_jax.datasets.generator import generate_angles, random_shape
from stgae_jax.datasets.windows import Sequence
from stgae_jax.errors import InputError
from stgae_jax.kinematics.anatomy import Shape, standard_size
from stgae_jax.kinematics.fitting import fit, hand_layout
from stgae_jax.kinematics.hand import Hand
from stgae_jax.motion.clock import resample

FPS = 30.0


class Fingers(NamedTuple):
    angles: np.ndarray  # (T, 21) at FPS
    shape: Shape  # of the standard size


def fitted_hands(sequences: list[Sequence]) -> list[Hand]:
    """Those of over a second, at FPS."""
    long = [sequence.at_rate(FPS) for sequence in sequences if len(sequence) > sequence.fps]
    if sequences and not long:
        raise InputError("No hand is seen whole for a second. Fill the gaps with stgae denoise.")
    progress = tqdm(long, "Fitting hands", leave=False, disable=None)
    return [fit(sequence.views[0], hand_layout(sequence.skeleton)) for sequence in progress]


def draw_fingers(rng: Generator, hands: list[Hand], share: float, frames: int) -> Fingers:
    """In this share of the draws, one of the hands, played to and fro at up to twice its pace."""
    if hands and rng.random() < share:
        lengths = np.array([len(hand) for hand in hands])
        hand = hands[rng.choice(len(hands), p=lengths / lengths.sum())]
        angles, shape = played(rng, hand.angles, frames, rng.uniform(1, 2)), hand.shape
    else:
        angles, shape = generate_angles(rng, frames, FPS), random_shape(rng)
    return Fingers(angles.astype(np.float32), standard_size(shape))


def played(rng: Generator, values: np.ndarray, frames: int, pace: float) -> np.ndarray:
    """(T, C) values from a random frame on, turning round at either end."""
    last = len(values) - 1
    places = np.abs((rng.uniform(0, 2 * last) + pace * np.arange(frames)) % (2 * last) - last)
    return resample(values, places, 1)

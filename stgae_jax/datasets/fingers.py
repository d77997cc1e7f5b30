"""Finger motion as joint angles, for the methods that work on the hand model of `kinematics`.

The angles are either fitted to recordings or generated. Either way they are at `FPS`.
"""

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
    """The joint angles of one hand over time, and that hand's proportions."""

    angles: np.ndarray  # (T, 21) radians, at FPS
    shape: Shape  # of the standard size


def fitted_hands(sequences: list[Sequence]) -> list[Hand]:
    """Fit the hand model to each sequence that lasts over a second, resampled to `FPS`.

    Raises:
        InputError: There are sequences, but none is that long.
    """
    long = [sequence.at_rate(FPS) for sequence in sequences if len(sequence) > sequence.fps]
    if sequences and not long:
        raise InputError("No hand is seen whole for a second. Fill the gaps with stgae denoise.")
    progress = tqdm(long, "Fitting hands", leave=False, disable=None)
    return [fit(sequence.views[0], hand_layout(sequence.skeleton)) for sequence in progress]


def draw_fingers(rng: Generator, hands: list[Hand], share: float, frames: int) -> Fingers:
    """Draw `frames` of finger motion, from a recorded hand or from the generator.

    With chance `share`, one of `hands` is replayed at up to twice its speed. Longer ones are
    chosen more often. Otherwise, or if there are none, the motion is generated.
    """
    if hands and rng.random() < share:
        lengths = np.array([len(hand) for hand in hands])
        hand = hands[rng.choice(len(hands), p=lengths / lengths.sum())]
        angles = played(rng, hand.angles, frames, pace=rng.uniform(1, 2))
        shape = hand.shape
    else:
        angles = generate_angles(rng, frames, FPS)
        shape = random_shape(rng)
    return Fingers(angles.astype(np.float32), standard_size(shape))


def played(rng: Generator, values: np.ndarray, frames: int, pace: float) -> np.ndarray:
    """Replay (T, C) values from a random frame, reversing at either end, to get (frames, C).

    `pace` is the speed of the replay: the frames of `values` that pass in one frame of the result.
    """
    last = len(values) - 1
    unfolded = rng.uniform(0, 2 * last) + pace * np.arange(frames)
    source_frames = np.abs(unfolded % (2 * last) - last)
    return resample(values, source_frames, 1)

"""Training examples for cleaning rotations, which a model sees as the ends of their three axes.

The rotations are those of a generated hand's bones. `tracked_sequences` mixes these examples in
with the hands.
"""

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.landmarks import INDEX_KNUCKLE, LITTLE_KNUCKLE, MIDDLE_KNUCKLE, WRIST
from stgae_jax.datasets.signals import Range, log_uniform
from stgae_jax.motion.geometry import HAND_SPREAD

_LOCAL_SHARE = 0.4  # of the rotations: a bone's against the palm, and not against the world
_JITTER_RADIANS = Range(0.004, 0.12)
_MAX_PERSISTENCE = 0.6  # the share of a frame's jitter that is still there in the next
_JUMP_RADIANS = Range(0.1, 0.8)
_MAX_FAULTS_PER_FRAME = 0.03  # for jumps and for gaps alike
_MAX_JUMP_FRAMES = 4
_MAX_GAP_FRAMES = 10


def turning_axes(rng: Generator, hand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the axes of a random bone of a (T, 21, 3) hand, and a tracker's error in them.

    Both are (T, 3, 3), with a row for the end of each axis. The axes are `HAND_SPREAD` mm long.
    With the error added they are still a rotation's axes, or NaN in a gap.
    """
    finger = rng.integers(1, 5)
    joint = 4 * finger + rng.integers(1, 4)  # where the bone starts
    across = hand[:, LITTLE_KNUCKLE] - hand[:, INDEX_KNUCKLE]
    palm = _axes(hand[:, MIDDLE_KNUCKLE] - hand[:, WRIST], across)
    bone = _axes(hand[:, joint + 1] - hand[:, joint], across)
    is_local = rng.random() < _LOCAL_SHARE
    rotation = bone @ palm.mT if is_local else (palm, bone)[rng.integers(2)]
    truth = HAND_SPREAD * rotation
    tracked = truth @ Rotation.from_rotvec(_rotation_errors(rng, len(hand))).as_matrix()
    tracked[_fault_spans(rng, len(hand), _MAX_GAP_FRAMES) > 0] = np.nan
    return truth, tracked - truth


def _axes(ahead: np.ndarray, aside: np.ndarray) -> np.ndarray:
    """Return (T, 3, 3) orthonormal rows: `ahead`, `aside` made square to it, and their normal."""
    up = np.cross(ahead, aside)
    axes = np.stack([ahead, np.cross(up, ahead), up], 1)
    return axes / (np.linalg.norm(axes, axis=-1, keepdims=True) + 1e-9)


def _rotation_errors(rng: Generator, frames: int) -> np.ndarray:
    """Draw a tracker's errors as (T, 3) rotation vectors: jitter, and now and then a brief jump."""
    jitter_size = log_uniform(rng, *_JITTER_RADIANS)
    jump_size = log_uniform(rng, *_JUMP_RADIANS)
    persistence = rng.uniform(0, _MAX_PERSISTENCE)
    white = rng.standard_normal((frames, 3))
    # This first-order autoregressive filter keeps the variance at 1.
    jitter = jitter_size * lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], white, axis=0)
    spans = _fault_spans(rng, frames, _MAX_JUMP_FRAMES)
    jumps = rng.normal(0, jump_size, (spans.max() + 1, 3))
    return jitter + (spans > 0)[:, None] * jumps[spans]


def _fault_spans(rng: Generator, frames: int, longest: int) -> np.ndarray:
    """Draw random spans of up to `longest` frames, and label each frame with its span's number.

    Spans are numbered from 1, and frames outside them get 0. Half of the clips have no span.
    """
    spans = np.zeros(frames, int)
    count = rng.integers(2) * rng.poisson(rng.uniform(0, _MAX_FAULTS_PER_FRAME) * frames)
    for number in range(1, count + 1):
        start = rng.integers(frames)
        spans[start : start + rng.integers(1, longest + 1)] = number
    return spans

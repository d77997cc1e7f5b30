"""Training examples for cleaning rotations, which a model sees as the ends of their three axes."""

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from stgae_jax.motion.geometry import HAND_SPREAD

_LOCAL_SHARE = 0.4  # of the rotations: a bone's against the palm, and not against the world
_JITTER = 0.004, 0.12  # radians
_MOST_LASTING = 0.6  # the share of a frame's jitter that is still there in the next
_JUMP = 0.1, 0.8  # radians
_MOST_FAULTS = 0.03  # jumps, and gaps, for each frame
_LONGEST_JUMP, _LONGEST_GAP = 4, 10  # frames


def turning_axes(rng: Generator, hand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the axes of one of a (T, 21, 3) hand's bones, and a tracker's error in them.

    Both are (T, 3, 3): a row for the end of each axis. The error is NaN in a gap.
    """
    across, joint = hand[:, 17] - hand[:, 5], 4 * rng.integers(1, 5) + rng.integers(1, 4)
    palm = _axes(hand[:, 9] - hand[:, 0], across)
    bone = _axes(hand[:, joint + 1] - hand[:, joint], across)
    truth = bone @ palm.mT if rng.random() < _LOCAL_SHARE else (palm, bone)[rng.integers(2)]
    truth = HAND_SPREAD * truth
    tracked = truth @ Rotation.from_rotvec(_false_turns(rng, len(hand))).as_matrix()
    tracked[_spans(rng, len(hand), _LONGEST_GAP) > 0] = np.nan
    return truth, tracked - truth


def _axes(ahead: np.ndarray, aside: np.ndarray) -> np.ndarray:
    up = np.cross(ahead, aside)
    axes = np.stack([ahead, np.cross(up, ahead), up], 1)
    return axes / (np.linalg.norm(axes, axis=-1, keepdims=True) + 1e-9)


def _false_turns(rng: Generator, frames: int) -> np.ndarray:
    """Return (T, 3) rotation vectors: jitter, and now and then a jump."""
    size, jump = (np.exp(rng.uniform(*np.log(limits))) for limits in (_JITTER, _JUMP))
    lasting, white = rng.uniform(0, _MOST_LASTING), rng.standard_normal((frames, 3))
    jitter = size * lfilter([np.sqrt(1 - lasting**2)], [1, -lasting], white, axis=0)
    spans = _spans(rng, frames, _LONGEST_JUMP)
    return jitter + (spans > 0)[:, None] * rng.normal(0, jump, (spans.max() + 1, 3))[spans]


def _spans(rng: Generator, frames: int, longest: int) -> np.ndarray:
    """Return (T,) zeros, with short spans that are numbered from 1. Half of the clips have none."""
    spans = np.zeros(frames, int)
    for number in range(rng.integers(2) * rng.poisson(rng.uniform(0, _MOST_FAULTS) * frames)):
        start = rng.integers(frames)
        spans[start : start + rng.integers(1, longest + 1)] = number + 1
    return spans

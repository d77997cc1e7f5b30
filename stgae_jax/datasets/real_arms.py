"""Real wrists' paths and turns, from CMU's motion capture, to carry any hand through the room.

`smooth_motion.MotionSampler` puts a share of its hands on these in place of a generated arm.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from stgae_jax.datasets.landmarks import INDEX_KNUCKLE, LITTLE_KNUCKLE, MIDDLE_KNUCKLE, WRIST
from stgae_jax.errors import InputError
from stgae_jax.formats.reading import read
from stgae_jax.motion.clock import resample

# CMU's names for the wrist, a point along the hand and one beside it.
_POINTS = (
    ("LeftHand", "LeftHandIndex1", "LThumb_end"),
    ("RightHand", "RightHandIndex1", "RThumb_end"),
)
_FOREARM = 210.0  # mm; it sets the files' unit
# Standard deviations of the Gaussian blurs that take out the markers' noise.
_PATH_BLUR_SECONDS = 0.018
_TURN_BLUR_SECONDS = 0.035
_REVERSAL_SECONDS = 0.15  # the blur that slows a replay down before it reverses


class Wrist(NamedTuple):
    """The recorded motion of one wrist."""

    points: np.ndarray  # (T, 3, 3): the wrist in mm, and two directions of the hand
    fps: float


def recorded_wrists(folder: str, left_out: tuple[str, ...]) -> list[Wrist]:
    """Read the left and the right wrist of each BVH file in a folder.

    Args:
        folder: Holds CMU's captures, named SUBJECT_TAKE.bvh.
        left_out: Subjects whose files are skipped.

    Raises:
        InputError: No file is left, or one lacks a frame rate or CMU's joint names.
    """
    wrists = []
    for file in sorted(Path(folder).glob("*.bvh")):
        if file.stem.partition("_")[0] in left_out:
            continue
        body = read(file)
        # The first frame of CMU's conversions is a rest pose.
        place = dict(zip(body.names, body.joints[1:].swapaxes(0, 1), strict=True))
        if not body.fps or not all(name in place for names in _POINTS for name in names):
            raise InputError(f"{file} lacks a rate, or CMU's joints {', '.join(_POINTS[0])}.")
        scale = _FOREARM / np.linalg.norm(place["LeftHand"][0] - place["LeftForeArm"][0])
        for wrist, along, beside in ([place[name] for name in names] for names in _POINTS):
            curves = scale * wrist, along - wrist, beside - wrist
            blurs = _PATH_BLUR_SECONDS, _TURN_BLUR_SECONDS, _TURN_BLUR_SECONDS
            smooth = [
                gaussian_filter1d(curve, seconds * body.fps, axis=0)
                for curve, seconds in zip(curves, blurs, strict=True)
            ]
            wrists.append(Wrist(np.stack(smooth, 1), body.fps))
    if not wrists:
        raise InputError(f"{folder} has no BVH file to take arms from.")
    return wrists


def carried(rng: Generator, hand: np.ndarray, fps: float, wrists: list[Wrist]) -> np.ndarray:
    """Keep the finger motion of a (T, 21, 3) hand, and give it a recorded wrist's path and turns.

    The wrist is chosen at random, longer recordings more often. It is replayed from a random
    frame at a random speed, reverses at either end, and has its path scaled down.
    """
    lengths = np.array([len(wrist.points) for wrist in wrists])
    wrist = wrists[rng.choice(len(wrists), p=lengths / lengths.sum())]
    last = len(wrist.points) - 1
    step = rng.uniform(0.5, 1.1) * wrist.fps / fps
    played = rng.uniform(0, 2 * last) + step * np.arange(len(hand))
    source_frames = np.abs(played % (2 * last) - last)
    # Slowing down into each end, the motion turns round without a jolt.
    source_frames = gaussian_filter1d(source_frames, _REVERSAL_SECONDS * fps, mode="nearest")
    position, along, beside = resample(wrist.points, source_frames, 3).swapaxes(0, 1)
    in_palm_axes = (hand - hand[:, :1]) @ palm_axes(hand).mT
    path = (position - position.mean(0)) * rng.uniform(0.1, 0.9) ** 1.5
    return (in_palm_axes @ _axes(along, beside) + path[:, None]).astype(np.float32)


def palm_axes(hand: np.ndarray) -> np.ndarray:
    """Return the (..., 3, 3) orthonormal axes of a (..., 21, 3) hand's palm.

    The rows point along the palm, across it to the little finger, and out of a right palm.
    """
    along = hand[..., MIDDLE_KNUCKLE, :] - hand[..., WRIST, :]
    across = hand[..., LITTLE_KNUCKLE, :] - hand[..., INDEX_KNUCKLE, :]
    return _axes(along, across)


def _axes(along: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """Return orthonormal rows: `along`, the part of `beside` square to it, and their normal."""
    normal = np.cross(along, beside)
    axes = np.stack([along, np.cross(normal, along), normal], -2)
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)

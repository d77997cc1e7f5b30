"""Real wrists' paths and turns, from motion capture, to carry any hand through the room."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d

from stgae_jax.errors import InputError
from stgae_jax.formats.reading import read
from stgae_jax.motion.clock import resample

# CMU's names for the wrist, a point along the hand and one beside it.
_POINTS = (
    ("LeftHand", "LeftHandIndex1", "LThumb_end"),
    ("RightHand", "RightHandIndex1", "RThumb_end"),
)
_FOREARM = 210.0  # mm; it sets the files' unit
_MARKER_NOISE = 0.018, 0.035  # seconds to blur the path and the turns by


class Wrist(NamedTuple):
    points: np.ndarray  # (T, 3, 3): the wrist in mm, and two directions of the hand
    fps: float


def recorded_wrists(folder: str, left_out: tuple[str, ...]) -> list[Wrist]:
    """Of BVH files that are named SUBJECT_TAKE.bvh."""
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
            blurs = np.array(_MARKER_NOISE)[[0, 1, 1]] * body.fps
            smooth = [gaussian_filter1d(x, s, axis=0) for x, s in zip(curves, blurs, strict=True)]
            wrists.append(Wrist(np.stack(smooth, 1), body.fps))
    if not wrists:
        raise InputError(f"{folder} has no BVH file to take arms from.")
    return wrists


def carried(rng: Generator, hand: np.ndarray, fps: float, wrists: list[Wrist]) -> np.ndarray:
    """The fingers of a (T, 21, 3) hand on one of the wrists, played to and fro."""
    lengths = np.array([len(wrist.points) for wrist in wrists])
    wrist = wrists[rng.choice(len(wrists), p=lengths / lengths.sum())]
    last, pace = len(wrist.points) - 1, rng.uniform(0.5, 1.1) * wrist.fps / fps
    played = rng.uniform(0, 2 * last) + pace * np.arange(len(hand))
    # Slowing down into each end, the motion turns round without a jolt.
    places = gaussian_filter1d(np.abs(played % (2 * last) - last), 0.15 * fps, mode="nearest")
    place, along, beside = resample(wrist.points, places, 3).swapaxes(0, 1)
    local = (hand - hand[:, :1]) @ palm_axes(hand).mT
    path = (place - place.mean(0)) * rng.uniform(0.1, 0.9) ** 1.5
    return (local @ _axes(along, beside) + path[:, None]).astype(np.float32)


def palm_axes(hand: np.ndarray) -> np.ndarray:
    """(..., 21, 3) -> (..., 3, 3) rows: along the palm, across it, and out of a right palm."""
    return _axes(hand[..., 9, :] - hand[..., 0, :], hand[..., 17, :] - hand[..., 5, :])


def _axes(along: np.ndarray, beside: np.ndarray) -> np.ndarray:
    normal = np.cross(along, beside)
    axes = np.stack([along, np.cross(normal, along), normal], -2)
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)

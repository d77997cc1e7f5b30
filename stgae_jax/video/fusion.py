"""One track from two networks' landmarks and the optical flow.

Where the networks agree, they are believed. Where they do not, flow says how far a joint moved in
the picture, and a joint that rests in the picture is taken to rest in depth too.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from stgae_jax.motion.paths import most_likely_path
from stgae_jax.video.crops import as_places, as_points
from stgae_jax.video.following import PRESENT
from stgae_jax.video.measuring import Looks
from stgae_jax.video.networks import Sighting

# Lengths are in crop sides, and times in seconds. All were chosen on films with known joints.
_SMALL_SHARE = 0.25  # more would help in good light, but its depth fails in poor light
_ASTRAY = 0.15  # beyond this from the large network, the small one has taken another pose
_LANDMARK_NOISE = 0.003, 0.8  # at least, and as a share of the networks' disagreement
_DEPTH_NOISE = 0.006, 0.7
_FLOW_NOISE = 0.02, 0.35, 0.4, 0.4  # a second; as shares of its doubt, itself, and what it missed
_DEPTH_SPEED = 0.03, 0.5  # a second; as a share of the speed in the picture
_WORLD_SHARE = 0.45  # of changes in depth
_BRIEF, _RECENT, _LASTING = 0.05, 0.15, 1.0
_HALF_SURE = 0.02


class Track(NamedTuple):
    """NaN where it is not seen."""

    image: np.ndarray  # (T, N, 3) pixels
    world: np.ndarray  # (T, N, 3) metres
    confidence: np.ndarray  # (T, N)


def fuse(looks: Looks, times: np.ndarray, fps: float) -> Track:
    seen = np.flatnonzero(looks.large.presence > PRESENT)
    side, blur = np.abs(looks.crops[seen, 1:]), partial(_blurred, fps=fps, frames=seen)
    large = Sighting(*(x[seen] for x in looks.large))
    image_gap, world_gap = (
        _bridged(x[seen] - y, times[seen]) for x, y in zip(looks.small[:2], large[:2], strict=True)
    )
    apart = np.abs(as_places(image_gap) / side).mean(1)[:, None, None]
    share = _SMALL_SHARE / (1 + (apart / _ASTRAY) ** 2)
    image = large.image + blur(share * image_gap, _RECENT)
    world = large.world + blur(share * world_gap, _RECENT)

    def passing(x: np.ndarray) -> np.ndarray:
        return x - blur(x, _LASTING)

    def power(x: np.ndarray, seconds: float) -> np.ndarray:
        own = blur(np.abs(x / side) ** 2, seconds)
        return (own + own.mean(1, keepdims=True)) / 2

    # Nothing links the two sides of a gap.
    seconds = np.where(np.diff(seen, prepend=-2) == 1, np.diff(times[seen], prepend=0), np.nan)[
        :, None
    ]
    flow, doubt = looks.flow[seen], power(passing(as_places(image_gap)), _RECENT)
    # Jitter cancels over a few frames. What is left, beside the networks' own disagreement, is a
    # move that flow has missed, as it does when a finger passes quickly over clutter.
    missed = np.diff(as_places(image), axis=0, prepend=0) - flow + 0 * seconds
    missed = np.abs(blur(np.nan_to_num(missed), _BRIEF)) ** 2 / side / np.sqrt(doubt + 1e-5)
    places = most_likely_path(
        as_places(image),
        _variance(_LANDMARK_NOISE, side, side * np.sqrt(doubt)),
        flow,
        _variance(_FLOW_NOISE, side * seconds, looks.flow_doubt[seen], flow, missed),
    )

    scale = np.divide(*(blur(x, _RECENT) for x in scale_terms(image, world)))
    other_depth = passing(scale[:, None] * (world[..., 2] - world[:, :1, 2]) - image[..., 2])
    depth_doubt = power(passing(image_gap[..., 2]), _RECENT) + power(other_depth, _RECENT)
    moves = np.isfinite(seconds) * np.diff(places - places[:, :1], axis=0, prepend=0)
    depth = most_likely_path(
        image[..., 2] + _WORLD_SHARE * other_depth,
        _variance(_DEPTH_NOISE, side, side * np.sqrt(depth_doubt)),
        np.zeros(moves.shape),
        _variance(_DEPTH_SPEED, side * seconds, side * np.sqrt(power(moves, _BRIEF))),
    )

    # The doubt has done most of its work above, so it counts for little here.
    confidence = large.presence[:, None] * (0.6 + 0.4 / (1 + doubt / _HALF_SURE**2))
    parts = as_points(places, depth), world, confidence
    track = Track(*(np.full((len(times), *x.shape[1:]), np.nan, np.float32) for x in parts))
    for whole, part in zip(track, parts, strict=True):
        whole[seen] = part
    return track


def scale_terms(image: np.ndarray, world: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(T,) each. The first over the second is the pixels in a metre, at the hand."""
    pixels, metres = (as_places(x - x.mean(1, keepdims=True)) for x in (image, world))
    return (metres.conj() * pixels).real.sum(1), (np.abs(metres) ** 2).sum(1)


def _blurred(x: np.ndarray, seconds: float, fps: float, frames: np.ndarray) -> np.ndarray:
    """Each stretch between long gaps by itself."""
    stretches = np.split(x, np.flatnonzero(np.diff(frames) > _RECENT * fps + 1) + 1)
    return np.concatenate(
        [gaussian_filter1d(y, seconds * fps, 0, mode="nearest") for y in stretches]
    )


def _variance(shares: tuple[float, ...], *causes: np.ndarray) -> np.ndarray:
    return np.add.reduce(
        np.broadcast_arrays(*(np.abs(a * x) ** 2 for a, x in zip(shares, causes, strict=True)))
    )


def _bridged(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The small network looks at only some frames."""
    known = np.isfinite(values[:, 0, 0])
    if not known.any():
        return np.zeros_like(values)
    return np.apply_along_axis(lambda x: np.interp(times, times[known], x[known]), 0, values)

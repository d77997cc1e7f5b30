"""Frames at irregular times, made regular for the model and put back afterwards."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy  # which loads each of its parts on first use
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.motion.gaps import find_missing, interpolate

_LONGEST_PAUSE = 1.0  # seconds; after a longer one, and at least _PAUSE_FRAMES, a new clip starts
_PAUSE_FRAMES = 10
_PROBE_FRAMES = 20_000


def checked_time(time: ArrayLike, frames: int) -> np.ndarray:
    try:
        seconds = np.asarray(time, float)
    except (TypeError, ValueError):
        raise InputError("time must be numbers: the seconds of each frame.") from None
    if seconds.shape != (frames,) or not np.isfinite(seconds).all():
        raise InputError(f"time must be {frames} finite numbers, one for each frame.")
    return seconds


def clips_of(time: np.ndarray, fps: float) -> list[slice]:
    """The stretches between restarts and long pauses."""
    steps = np.diff(time)
    cuts = np.flatnonzero((steps < -2 / fps) | (steps > max(_LONGEST_PAUSE, _PAUSE_FRAMES / fps)))
    return [slice(a, b) for a, b in pairwise([0, *(cuts + 1), len(time)])]


def on_regular_grid(
    clean: Callable[[np.ndarray, np.ndarray], np.ndarray],
    joints: np.ndarray,
    confidence: np.ndarray,
    time: np.ndarray,
    fps: float,
) -> np.ndarray:
    """Apply `clean`, which expects frames 1 / fps apart, to one clip.

    Each frame gets a slot, and dropped frames leave slots empty. A sample slides along its path to
    its slot's time and back; interpolating instead would smear each outlier over its neighbours.
    """
    ticks = (time - time[0]) * fps
    if np.abs(ticks - np.arange(len(ticks))).max() < 0.02 or len(joints) < 5:
        return clean(joints, confidence)
    if not _stamps_fit_motion(joints[:_PROBE_FRAMES], ticks[:_PROBE_FRAMES]):
        ticks = _sample_ticks(ticks)
    slots = np.cumsum(np.maximum(1, np.round(np.diff(ticks, prepend=-1)))).astype(int) - 1
    grid = np.full((slots[-1] + 1, *joints.shape[1:]), np.nan, joints.dtype)
    sure = np.full(grid.shape[:2], np.nan, np.float32)
    grid[slots], sure[slots] = joints, confidence

    lead, ndimage = ticks - slots, scipy.ndimage
    early = lead - ndimage.gaussian_filter1d(lead, 4, mode="nearest")
    rough = ndimage.median_filter(interpolate(grid, find_missing(grid)), 5, axes=0, mode="nearest")
    velocity = np.gradient(ndimage.gaussian_filter1d(rough, 1, axis=0, mode="nearest"), axis=0)[
        slots
    ]
    slide = (early[:, None, None] * velocity).astype(joints.dtype)
    grid[slots] -= slide
    return clean(grid, sure)[slots] + slide


def _stamps_fit_motion(joints: np.ndarray, ticks: np.ndarray) -> bool:
    """Whether the hand moves more smoothly by the stamps than by the frame count.

    It does not if the stamps tell when frames arrived, rather than when they were taken.
    """
    steps, moves = np.diff(ticks), np.diff(np.where(np.isfinite(joints), joints, np.nan), axis=0)
    share = np.clip(steps[:-1] / np.maximum(steps[:-1] + steps[1:], 1e-6), 0, 1)[:, None, None]
    by_stamps, by_count = (
        np.nansum(np.linalg.norm(moves[:-1] - s * (moves[:-1] + moves[1:]), axis=-1))
        for s in (share, 0.5)
    )
    return bool(by_stamps <= 1.05 * by_count)


def _sample_ticks(arrivals: np.ndarray) -> np.ndarray:
    """Whole ticks for frames that came late or in bursts. Only a lasting delay is a drop."""
    count = np.arange(len(arrivals))
    delay = np.minimum.accumulate((arrivals - count)[::-1])[::-1]
    return count + np.floor(delay - delay[0] + 0.25)

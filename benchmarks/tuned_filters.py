"""The best that classical filters can do: 156 pipelines, judged with the truth in hand."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from stgae_jax.motion import filters


def mean_error(result: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(result - truth, axis=-1).mean())


def best_filter_error(noisy: np.ndarray, truth: np.ndarray, fps: float) -> float:
    """The lowest MPJPE of: fill gaps, remove outliers in one of 13 ways, smooth in one of 12."""
    return min(
        mean_error(result, truth)
        for robust in _without_outliers(filters.cubic_fill(noisy))
        for result in _smoothed(robust, fps)
    )


def _without_outliers(joints: np.ndarray) -> Iterator[np.ndarray]:
    yield joints
    yield from (filters.median(joints, frames) for frames in (5, 7, 11))
    yield from (filters.hampel(joints, *setting) for setting in product((5, 7, 11), (4, 8, 15)))


def _smoothed(joints: np.ndarray, fps: float) -> Iterator[np.ndarray]:
    yield joints
    yield from (filters.gaussian(joints, fps, ms / 1000) for ms in (20, 33, 50, 83))
    yield from (filters.savitzky_golay(joints, frames) for frames in (7, 11, 21))
    yield from (filters.butterworth(joints, fps, hertz) for hertz in (2, 3, 4, 6))

"""The best that classical filters can do, judged with the truth in hand."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import ndimage

from stgae_jax.motion import filters

ONE_EURO_SETTINGS = np.array(
    list(product((0.1, 0.5, 1, 2, 4, 8, 1000), (0, 0.003, 0.01, 0.03, 0.1, 0.3)))
)


def mean_error(result: np.ndarray, truth: np.ndarray) -> float:
    """Return the mean distance of the joints from the truth (MPJPE)."""
    return float(np.linalg.norm(result - truth, axis=-1).mean())


def best_filter_error(noisy: np.ndarray, truth: np.ndarray, fps: float) -> float:
    """Return the lowest MPJPE that any filter of `filtered` reaches."""
    return min(mean_error(result, truth) for result in filtered(noisy, fps))


def best_live_filter_error(noisy: np.ndarray, truth: np.ndarray, fps: float) -> float:
    """Return the lowest MPJPE that any filter of `filtered_live` reaches."""
    return min(mean_error(result, truth) for result in filtered_live(noisy, fps))


def filtered(noisy: np.ndarray, fps: float) -> Iterator[np.ndarray]:
    """Yield each filter's result: fill gaps, remove outliers in 13 ways, and smooth in 14."""
    for robust in _without_outliers(filters.cubic_fill(noisy)):
        yield from _smoothed(robust, fps)


def filtered_live(noisy: np.ndarray, fps: float) -> Iterator[np.ndarray]:
    """Yield the results of 42 settings of the 1€ filter, alone or after a running median."""
    held = held_through_gaps(noisy)
    for robust in (held, *(_past_median(held, frames) for frames in (3, 5))):
        yield from one_euro(robust, fps, *ONE_EURO_SETTINGS.T)


def one_euro(joints: np.ndarray, fps: float, cutoffs: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """Run the 1€ filter (Casiez et al., 2012) for each pair of a cut-off and a beta.

    Speeds are in mm per second. The result is (settings, T, N, 3).
    """
    cutoffs, betas = (x[:, None, None] for x in (cutoffs, betas))
    results, speed = np.tile(joints, (len(betas), 1, 1, 1)), np.zeros(())
    for t in range(1, len(joints)):
        behind = joints[t] - results[:, t - 1]
        speed = speed + (fps * behind - speed) * 2 * np.pi / (2 * np.pi + fps)
        results[:, t] -= behind * fps / (fps + 2 * np.pi * (cutoffs + betas * np.abs(speed)))
    return results


def held_through_gaps(joints: np.ndarray) -> np.ndarray:
    """Replace each NaN by the last value before it, or at the start by the first after it."""
    seen = ~np.isnan(joints)
    last = np.maximum.accumulate(seen * np.arange(len(joints))[:, None, None])
    return np.take_along_axis(joints, np.maximum(last, seen.argmax(0)), 0)


def _past_median(joints: np.ndarray, frames: int) -> np.ndarray:
    return ndimage.median_filter(joints, frames, mode="nearest", origin=frames // 2, axes=0)


def _without_outliers(joints: np.ndarray) -> Iterator[np.ndarray]:
    yield joints
    yield from (filters.median(joints, frames) for frames in (5, 7, 11))
    yield from (filters.hampel(joints, *setting) for setting in product((5, 7, 11), (4, 8, 15)))


def _smoothed(joints: np.ndarray, fps: float) -> Iterator[np.ndarray]:
    yield joints
    yield from (filters.gaussian(joints, fps, ms / 1000) for ms in (20, 33, 50, 83, 133))
    yield from (filters.savitzky_golay(joints, frames) for frames in (7, 11, 21))
    yield from (filters.butterworth(joints, fps, hertz) for hertz in (2, 3, 4, 6, 9))

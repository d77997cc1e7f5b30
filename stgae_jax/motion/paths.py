"""The path that best fits noisy values, and what is known of the steps between them."""

import numpy as np
from scipy.linalg import solveh_banded


def most_likely_path(
    values: np.ndarray, variance: np.ndarray, steps: np.ndarray, step_variance: np.ndarray
) -> np.ndarray:
    """Return the (T, N) least-squares path. A step leads to its frame, and is NaN if unknown."""
    known = np.isfinite(steps + step_variance)
    before = np.where(known, 1 / step_variance, 0)
    after, pulls = np.roll(before, -1, 0), before * np.where(known, steps, 0)
    bands = [(1 / variance + before + after).T.ravel(), -after.T.ravel()]
    wanted = values / variance + pulls - np.roll(pulls, -1, 0)
    return solveh_banded(bands, wanted.T.ravel(), lower=True).reshape(values.shape[::-1]).T

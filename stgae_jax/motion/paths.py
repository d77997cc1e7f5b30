"""Fusing measured values with measured steps between them, by weighted least squares.

`video/fusion.py` combines landmarks (the values) with optical flow (the steps) in this way. The
depth correction uses it as a smoother, by passing steps of zero.
"""

import numpy as np
from scipy.linalg import solveh_banded


def most_likely_path(
    values: np.ndarray, variance: np.ndarray, steps: np.ndarray, step_variance: np.ndarray
) -> np.ndarray:
    """Return the path that best agrees with noisy values and with noisy steps between them.

    For each of the N columns alone, the path x minimises

        Σ_t (x[t] - values[t])² / variance[t] + (x[t] - x[t-1] - steps[t])² / step_variance[t]

    Args:
        values: (T, N) measurements of the path, real or complex.
        variance: (T, N) variances of those.
        steps: (T, N) measured changes from the frame before.
        step_variance: (T, N) variances of those. A step is left out if it or its variance is NaN,
            as must be so in the first frame.

    Returns:
        The (T, N) path.
    """
    known = np.isfinite(steps + step_variance)
    weight_before = np.where(known, 1 / step_variance, 0)
    weight_after = np.roll(weight_before, -1, 0)
    weighted_steps = weight_before * np.where(known, steps, 0)

    # The normal equations are tridiagonal. The columns go end to end, so one solve serves them all.
    diagonal = 1 / variance + weight_before + weight_after
    bands = [diagonal.T.ravel(), -weight_after.T.ravel()]
    right_side = values / variance + weighted_steps - np.roll(weighted_steps, -1, 0)
    path = solveh_banded(bands, right_side.T.ravel(), lower=True)
    return path.reshape(values.shape[::-1]).T

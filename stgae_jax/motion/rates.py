"""Frame rates."""

import numpy as np

FPS_RANGE = (1.0, 2000.0)


def rate_of(time: np.ndarray) -> float | None:
    """The frames per second between pauses and dropped frames, if the time stamps tell."""
    steps = np.diff(time)
    steps = steps[steps >= 0]
    if not steps.any():
        return None
    ordinary = steps[steps <= 3 * np.quantile(steps[steps > 0], 0.9)]
    median, mean = np.median(ordinary), ordinary.mean()
    # Frames that arrive in bursts have a median step of almost zero.
    if median <= 0.6 * mean:
        return float(1 / mean)
    # Rounded stamps step 33, 33, 34.
    single = ordinary[np.abs(ordinary - median) <= 0.4 * median]
    return float(1 / (single.mean() if len(single) else median))

"""Loggers that write a record for each hand: which records are of one moment."""

import warnings

import numpy as np

_APART = 3.0  # another hand is this many times as far as the same hand a frame later


def shared_moments(
    counter: np.ndarray | None, labels: list[str], places: np.ndarray
) -> np.ndarray | None:
    """Each record's frame, or None if every record is a frame of its own.

    `counter` is their frame numbers or times, which may differ a little between the hands of one
    frame. `labels` are their hands' names or empty, and `places` their (R, 3) positions.
    """
    if len(places) < 4:
        return None
    differs = np.array(labels[1:]) != np.array(labels[:-1])
    if counter is None or not np.isfinite(counter).all():
        together = (
            differs
            if differs.mean() > 0.2
            else np.full(len(differs), _alternate(places, np.arange(len(places) - 2)))
        )
    else:
        steps = np.diff(counter)
        double = counter[2:] - counter[:-2]
        # With two hands a frame is two records on, and with one hand it is one.
        frame = np.quantile(np.abs(double), 0.1)
        together = (steps >= 0) & (steps <= 0.3 * frame)
        if differs.mean() > 0.5:
            together = (steps >= 0) & (steps <= 0.6 * frame) & (differs | together)
        elif not (together & differs).any() and not _alternate(
            places, np.flatnonzero(together[:-1])
        ):
            return None
    for record in np.flatnonzero(together[1:] & together[:-1]):
        together[record + 1] &= not together[record]
    return np.cumsum(np.append(0, ~together)) if together.any() else None


def _alternate(places: np.ndarray, firsts: np.ndarray) -> bool:
    """Whether these records lie much nearer to the next but one than to the next."""
    with warnings.catch_warnings(action="ignore"):
        near, far = (
            np.nanmedian(np.linalg.norm(places[firsts + lag] - places[firsts], axis=-1))
            for lag in (2, 1)
        )
    return bool(far > _APART * near > 0)


def mean_places(points: np.ndarray) -> np.ndarray:
    """(R, N, C) -> (R, C), over the points that are there; NaN where none is."""
    seen = np.isfinite(points)
    return np.where(seen, points, 0).sum(1) / np.where(seen.any(1), seen.sum(1), np.nan)

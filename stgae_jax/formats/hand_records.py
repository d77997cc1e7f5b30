"""Loggers that write a record for each hand: which records belong to one frame."""

import warnings

import numpy as np

_APART = 3.0  # another hand is this many times as far as the same hand a frame later


def group_into_frames(
    counter: np.ndarray | None, labels: list[str], places: np.ndarray
) -> np.ndarray | None:
    """Each record's frame, or None if every record is a frame of its own.

    `counter` is their frame numbers or times, which may differ a little between the hands of one
    frame. `labels` are their hands' names or empty, and `places` their mean positions.
    """
    if len(places) < 4:
        return None
    differs = np.array(labels[1:]) != np.array(labels[:-1])
    if counter is not None and np.isfinite(counter).all():
        together = _together_in_time(counter, differs, places)
    elif differs.mean() > 0.2:
        together = differs
    else:
        together = np.full(len(differs), _alternate(places, np.arange(len(places) - 2)))
    # A frame has two hands at most.
    for record in np.flatnonzero(together[1:] & together[:-1]):
        together[record + 1] &= not together[record]
    return np.cumsum(np.append(0, ~together)) if together.any() else None


def _together_in_time(counter: np.ndarray, differs: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Whether each record shares its frame with the next."""
    steps = np.diff(counter)
    frame = np.quantile(np.abs(counter[2:] - counter[:-2]), 0.1)
    close = (steps >= 0) & (steps <= 0.3 * frame)
    if differs.mean() > 0.5:
        return close | (differs & (steps >= 0) & (steps <= 0.6 * frame))
    # One hand's frames may also come close together, in bursts or under a coarse clock.
    return close & ((close & differs).any() or _alternate(places, np.flatnonzero(close[:-1])))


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

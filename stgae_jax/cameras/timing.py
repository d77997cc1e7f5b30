"""Finding when each camera started, from the motion alone, to about a frame.

A joint's velocity in space has three components, and two pictures show four. So at the right shift
in time, the two pictures' velocities depend linearly on each other, wherever the cameras stand.
Their mutual information measures that, for all shifts at once. `adjustment` refines the result.

A view's "offset" is the time on the first view's clock at which it has its first frame.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve, find_peaks

from stgae_jax.cameras.views import View, apparent_size

_HIGHEST_RATE = 30  # samples a second, at which the views are compared
_SMOOTHING_SECONDS = 0.05  # the standard deviation of a blur that takes out the jitter
_FASTEST_QUANTILE = 0.95  # quicker moves are capped, since a tracker's leaps would outweigh all
_JITTER_SPEED = 5  # mm a second: a slower move says nothing
_SHORTEST_OVERLAP = 1.0  # seconds for which two views must both see a hand
_RIVAL_SHARE = 0.6  # of the best shift's evidence, with which another is looked at too
_MOST_RIVALS = 6
_CLEARLY_BETTER = 0.9  # of a likelier shift's error, below which a rival wins
_LEAST_INFORMATION = 0.1  # nats for each sample: with less, the two views share no motion


class Link(NamedTuple):
    """Two views that saw the same hand at the same time."""

    views: tuple[int, int]
    hands: tuple[int, int]  # which of each view's hands it is
    shift: float  # the second view's offset, less the first one's
    evidence: float  # larger for motion that agrees better, and for longer
    moves: bool  # False if the motion says nothing of the shift


def find_links(
    views: Sequence[View], offsets: np.ndarray | None, error_of: Callable[[Link], float]
) -> list[Link]:
    """Return the surest links that join views to the first, each from one that is joined already.

    A view that never sees a hand together with the others has no link.

    Args:
        views: what each camera saw.
        offsets: each view's offset, if the user knows them. Then only the hands are looked for.
        error_of: how badly a link's two views fit one geometry. It decides between shifts that
            the motion finds about as likely, as those of a rhythm are.
    """
    rate = min(_HIGHEST_RATE, max(view.fps for view in views))
    motions = [_velocities(view, rate) for view in views]
    rivals = {}
    for first, second in combinations(range(len(views)), 2):
        given = None if offsets is None else offsets[second] - offsets[first]
        if found := _likely_links((first, second), motions, rate, given):
            rivals[first, second] = found

    links: list[Link] = []
    joined = {0}
    while crossing := [pair for pair in rivals if (pair[0] in joined) != (pair[1] in joined)]:
        link, *others = rivals[max(crossing, key=lambda pair: rivals[pair][0].evidence)]
        error = error_of(link) if others else 0
        for other in others:
            if (its_error := error_of(other)) < _CLEARLY_BETTER * error:
                link, error = other, its_error
        if link.views[1] in joined:
            link = link._replace(views=link.views[::-1], hands=link.hands[::-1], shift=-link.shift)
        links.append(link)
        joined.add(link.views[1])
    return links


def offsets_of(links: list[Link], count: int) -> np.ndarray:
    """Return the offset of each of `count` views. It is NaN for one that has no link."""
    offsets = np.append(0, np.full(count - 1, np.nan))
    for link in links:
        offsets[link.views[1]] = offsets[link.views[0]] + link.shift
    return offsets


def _velocities(view: View, rate: float) -> np.ndarray:
    """Return (H, K, 21, 2) steady velocities in mm a second, `rate` times a second, or NaN."""
    hands = view.at(np.arange(max(2, round(view.times[-1] * rate) + 1)) / rate)[..., :2]
    steps = np.diff(hands, axis=0) * rate / apparent_size(hands[1:])[..., None, None]
    known = np.isfinite(steps)
    sigma = _SMOOTHING_SECONDS * rate
    steps = gaussian_filter1d(np.where(known, steps, 0), sigma, axis=0, mode="nearest")
    speeds = np.sqrt((steps**2).sum(-1).mean(-1))
    if known.any():
        fastest = np.quantile(speeds[known.any((2, 3))], _FASTEST_QUANTILE) + _JITTER_SPEED
        steps /= np.maximum(1, speeds / fastest)[..., None, None]
    return np.where(known, steps, np.nan).swapaxes(0, 1)


def _likely_links(
    pair: tuple[int, int], motions: list[np.ndarray], rate: float, given: float | None
) -> list[Link]:
    """Return the links that two views may have, the likeliest first.

    With a `given` shift, or if the views share no motion, the links differ only in their hands.
    """
    first, second = (motions[view] for view in pair)
    hands = list(product(range(len(first)), range(len(second))))
    information, seconds = np.stack([_agreement(first[a], second[b], rate) for a, b in hands], 1)
    shifts = np.arange(1 - second.shape[1], first.shape[1]) / rate
    enough = seconds >= min(_SHORTEST_OVERLAP, seconds.max() / 2) + 1e-6
    evidence = enough * information * np.sqrt(seconds)
    # Each hand of the first view counts, with the one of the second that it agrees with best.
    total = evidence.reshape(len(first), len(second), -1).max(1).sum(0)
    moves = information[evidence[:, total.argmax()].argmax(), total.argmax()] > _LEAST_INFORMATION
    if given is not None or not moves:
        shift = given or 0.0
        if not shifts[0] <= shift <= shifts[-1]:
            return []
        at = np.abs(shifts - shift).argmin()
        ranked = [k for k in np.argsort(-evidence[:, at]) if enough[k, at]]
        least = _RIVAL_SHARE * evidence[:, at].max() * moves
        ranked = [k for k in ranked if evidence[k, at] >= least]
        return [Link(pair, hands[k], shift, evidence[k, at], bool(moves)) for k in ranked]

    peaks = find_peaks(np.pad(total, 1), height=_RIVAL_SHARE * total.max())[0] - 1
    peaks = peaks[np.argsort(-total[peaks])][:_MOST_RIVALS]
    return [
        Link(
            pair,
            hands[evidence[:, at].argmax()],
            shifts[at] + _vertex(total, at) / rate,
            total[at],
            True,
        )
        for at in peaks
    ]


def _vertex(values: np.ndarray, peak: int) -> float:
    """Return how far from a peak the parabola through it and its two neighbours has its top."""
    before, top, after = np.pad(values, 1, "edge")[peak : peak + 3]
    return float((after - before) / (2 * (2 * top - before - after) + 1e-12))


def _agreement(first: np.ndarray, second: np.ndarray, rate: float) -> np.ndarray:
    """Compare two hands' (K, 21, 2) velocities at every shift, and return two rows.

    The first is their mutual information in nats, as if they were Gaussian with the covariances
    A and B, and S together: (log |A| + log |B| - log |S|) / 2. The second is their seconds in
    common.
    """
    seen = [np.isfinite(x).all(-1).mean(1) for x in (first, second)]
    a, b = np.nan_to_num(first), np.nan_to_num(second)

    def summed_products(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return fftconvolve(x, y[::-1], axes=0)

    count = summed_products(*seen).clip(0)
    of_a = summed_products(a.mT @ a, seen[1][:, None, None])
    of_b = summed_products(seen[0][:, None, None], b.mT @ b)
    across = summed_products(a[..., None], b[..., None, :]).sum(1)
    both = np.block([[of_a, across], [across.mT, of_b]]) / (21 * count[:, None, None] + 1)
    both += _JITTER_SPEED**2 * np.eye(4)
    log_a, log_b, log_both = (
        np.linalg.slogdet(x).logabsdet for x in (both[:, :2, :2], both[:, 2:, 2:], both)
    )
    return np.stack([(log_a + log_b - log_both).clip(0) / 2, count / rate])

"""A Wiener filter whose signal power comes from a first estimate of the signal."""

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Float

from stgae_jax.motion.shapes import shape_checked

_WINDOW = 16 / 30  # seconds
_NOISE_SHARE, _ROUNDS = 1.2, 3  # the first estimate is too smooth, and each round gives some back
_OUTLIER = 7.0  # times the noise


@shape_checked
def refined(
    noisy: Float[np.ndarray, "T J 3"], first: Float[np.ndarray, "T J 3"], fps: float
) -> Float[np.ndarray, "T J 3"]:
    """`noisy` may have NaN. Motion lies along few directions, and noise along all.

    So the filter works on principal components: once of each joint, and once of all together.
    """
    window = 4 * max(2, round(_WINDOW * fps / 4))
    bends = np.abs(np.diff(np.where(np.isnan(noisy), first, noisy), 2, axis=0))
    noise = np.median(bends, (0, 2))[:, None] / (2 * 0.6745) if len(bends) else 0
    if len(noisy) < window or not np.all(noise):
        return first
    errors = np.linalg.norm(noisy - first, axis=-1, keepdims=True)
    limit = np.maximum(_OUTLIER * noise, 2.7 * np.median(np.nan_to_num(errors), 0))
    values, pilot = (
        (x / noise).reshape(len(x), -1) for x in (np.where(errors < limit, noisy, first), first)
    )
    smooth = scipy.ndimage.gaussian_filter1d(values, fps / 30, axis=0)
    covariance, power = smooth.T @ smooth, _noise_power(values, window)
    own = [
        np.linalg.eigh(covariance[i : i + 3, i : i + 3])[1] for i in range(0, len(covariance), 3)
    ]
    bases = scipy.linalg.block_diag(*own), np.linalg.eigh(covariance)[1]
    both = [_filtered(values @ basis, pilot @ basis, power) @ basis.T for basis in bases]
    return np.mean(both, 0).reshape(first.shape) * noise


def _spectra(values: np.ndarray, window: int) -> np.ndarray:
    """(windows, channels, frequencies), a quarter of a window apart."""
    pieces = np.lib.stride_tricks.sliding_window_view(values, window, 0)[:: window // 4]
    return scipy.fft.dct(pieces, norm="ortho")


def _noise_power(values: np.ndarray, window: int) -> np.ndarray:
    """For each frequency: noise that lingers from frame to frame, fitted where motion is weak."""
    # The median of a squared normal is 0.455.
    found = np.median(_spectra(values, window) ** 2, (0, 1)) / 0.455
    found = scipy.ndimage.uniform_filter1d(found, 5, mode="nearest") + 1e-12
    cosines, high = np.cos(np.pi * np.arange(window) / window), slice(window // 3, None)
    line = np.polyfit(cosines[high], 1 / found[high], 1)
    return 1 / np.maximum(np.polyval(line, cosines), 0.25 * np.mean(1 / found[high]))


def _filtered(values: np.ndarray, pilot: np.ndarray, noise: np.ndarray) -> np.ndarray:
    window, hop = len(noise), len(noise) // 4
    padded = [np.pad(x, ((window, window + hop), (0, 0)), "reflect") for x in (values, pilot)]
    spectra, estimate = (_spectra(x, window) for x in padded)
    for _ in range(_ROUNDS):
        power = scipy.ndimage.gaussian_filter(estimate**2, (0.7, 0, 0.7))
        estimate = spectra * power / (power + _NOISE_SHARE * noise)
    fade = np.hanning(window + 2)[1:-1]
    total, weight = np.zeros_like(padded[0]), np.zeros((len(padded[0]), 1))
    for index, piece in enumerate(scipy.fft.idct(estimate, norm="ortho") * fade):
        total[index * hop : index * hop + window] += piece.T
        weight[index * hop : index * hop + window, 0] += fade
    kept = slice(window, window + len(values))
    return total[kept] / weight[kept]

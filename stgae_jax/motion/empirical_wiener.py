"""A Wiener filter that gives back the detail which a first estimate has smoothed away.

A Wiener filter multiplies each frequency by S / (S + N), where S is the signal's power and N the
noise's. An empirical one takes S from a first estimate of the signal, the "pilot". The pipeline for
rotations calls it after the model, whose output is the pilot.
"""

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Float

from stgae_jax.motion.shapes import shape_checked

_WINDOW_SECONDS = 16 / 30  # the length of the windows whose spectra are filtered
_HOPS_PER_WINDOW = 4
_ROUNDS = 3  # the pilot is too smooth, and each round gives some detail back
_NOISE_FACTOR = 1.2  # on N in the gain: a larger one smooths more
_POWER_BLUR = 0.7  # the sigma with which S is blurred, in windows and in frequency bins

# A sample is an outlier when its distance from the pilot exceeds both of these multiples.
_OUTLIER_TIMES_NOISE = 7.0
_OUTLIER_TIMES_MEDIAN = 2.7  # of its joint's median distance from the pilot

_NOISE_SMOOTHING_BINS = 5  # frequency bins over which the measured noise power is averaged
_MOST_NOISE_POWER = 4  # times its level at high frequencies: this bounds the extrapolation

# For a standard normal z, these are the medians of |z| and of z².
_MEDIAN_OF_ABSOLUTE = 0.6745
_MEDIAN_OF_SQUARE = 0.455


@shape_checked
def refined(
    noisy: Float[np.ndarray, "T J 3"], first: Float[np.ndarray, "T J 3"], fps: float
) -> Float[np.ndarray, "T J 3"]:
    """Filter noisy motion, with a first estimate to tell how strong each frequency should be.

    Motion lies along few directions, and noise along all. So the filter works on principal
    components: once on those of each joint, and once on those of all joints together. The result
    is the mean of the two.

    Args:
        noisy: the measured motion. The pilot stands in for its NaN and its outliers.
        first: the pilot, a smooth estimate of the same motion without gaps.
        fps: frames per second.

    Returns:
        The filtered motion, or `first` itself if the clip is shorter than a window or some joint
        shows no noise.
    """
    window = _HOPS_PER_WINDOW * max(2, round(_WINDOW_SECONDS * fps / _HOPS_PER_WINDOW))
    # Second differences are mostly noise, so their median gives each joint's noise level.
    accelerations = np.abs(np.diff(np.where(np.isnan(noisy), first, noisy), 2, axis=0))
    if len(noisy) < window:
        return first
    noise_level = np.median(accelerations, (0, 2))[:, None] / (2 * _MEDIAN_OF_ABSOLUTE)
    if not np.all(noise_level):
        return first

    distances = np.linalg.norm(noisy - first, axis=-1, keepdims=True)
    median_distance = np.median(np.nan_to_num(distances), 0)
    limit = np.maximum(_OUTLIER_TIMES_NOISE * noise_level, _OUTLIER_TIMES_MEDIAN * median_distance)
    inliers = np.where(distances < limit, noisy, first)

    # In units of their noise, all 3 J channels share one noise spectrum, in any orthogonal basis.
    values = (inliers / noise_level).reshape(len(inliers), -1)
    pilot = (first / noise_level).reshape(len(first), -1)
    noise_power = _noise_power(values, window)
    estimates = [
        _wiener_filter(values @ basis, pilot @ basis, noise_power) @ basis.T
        for basis in _principal_bases(values, fps)
    ]
    return np.mean(estimates, 0).reshape(first.shape) * noise_level


def _principal_bases(values: np.ndarray, fps: float) -> tuple[np.ndarray, np.ndarray]:
    """Return two orthogonal bases for (T, 3 J) values: principal axes per joint, and overall."""
    smooth = scipy.ndimage.gaussian_filter1d(values, fps / 30, axis=0)  # over 1/30 s
    moments = smooth.T @ smooth
    of_each_joint = [
        np.linalg.eigh(moments[i : i + 3, i : i + 3])[1] for i in range(0, len(moments), 3)
    ]
    return scipy.linalg.block_diag(*of_each_joint), np.linalg.eigh(moments)[1]


def _spectra(values: np.ndarray, window: int) -> np.ndarray:
    """Return the (windows, C, frequencies) cosine transforms of overlapping windows of (T, C)."""
    windows = np.lib.stride_tricks.sliding_window_view(values, window, 0)
    return scipy.fft.dct(windows[:: window // _HOPS_PER_WINDOW], norm="ortho")


def _noise_power(values: np.ndarray, window: int) -> np.ndarray:
    """Estimate the noise's power at each of the `window` frequencies of (T, C) values.

    Noise that lingers from frame to frame, as an AR(1) process does, has 1 / power = a + b cos(ω).
    That line is fitted to the upper two thirds of the frequencies, where motion is weak, and is
    extended to the rest.
    """
    power = np.median(_spectra(values, window) ** 2, (0, 1)) / _MEDIAN_OF_SQUARE
    power = scipy.ndimage.uniform_filter1d(power, _NOISE_SMOOTHING_BINS, mode="nearest") + 1e-12
    cosines = np.cos(np.pi * np.arange(window) / window)
    high = slice(window // 3, None)
    line = np.polyfit(cosines[high], 1 / power[high], 1)
    least_inverse = np.mean(1 / power[high]) / _MOST_NOISE_POWER
    return 1 / np.maximum(np.polyval(line, cosines), least_inverse)


def _wiener_filter(values: np.ndarray, pilot: np.ndarray, noise_power: np.ndarray) -> np.ndarray:
    """Filter (T, C) values in overlapping windows, by the gain S / (S + N) for each frequency.

    S is the pilot's power in the first round, and after that the power of the last round's result.
    """
    window = len(noise_power)
    hop = window // _HOPS_PER_WINDOW
    padding = ((window, window + hop), (0, 0))
    padded = np.pad(values, padding, "reflect")
    spectra = _spectra(padded, window)
    estimate = _spectra(np.pad(pilot, padding, "reflect"), window)
    for _ in range(_ROUNDS):
        signal_power = scipy.ndimage.gaussian_filter(estimate**2, (_POWER_BLUR, 0, _POWER_BLUR))
        estimate = spectra * signal_power / (signal_power + _NOISE_FACTOR * noise_power)

    # Overlap and add, with each window fading in and out.
    fade = np.hanning(window + 2)[1:-1]
    total = np.zeros_like(padded)
    weight = np.zeros((len(padded), 1))
    for index, piece in enumerate(scipy.fft.idct(estimate, norm="ortho") * fade):
        frames = slice(index * hop, index * hop + window)
        total[frames] += piece.T
        weight[frames, 0] += fade
    kept = slice(window, window + len(values))
    return total[kept] / weight[kept]

"""The classical filters that a model has to beat, as evaluation runs them.

Each takes and returns (T, N, 3) NumPy motion, and filters along time. Only `cubic_fill` expects
gaps, so it comes first.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import ndimage, signal
from scipy.interpolate import PchipInterpolator

from stgae_jax.motion.shapes import NumpyMotion, shape_checked

Filter = Callable[[np.ndarray, float], np.ndarray]
"""A function from motion and its frame rate to filtered motion."""

_BUTTERWORTH_ORDER = 4
_HIGHEST_CUTOFF = 0.45  # of the frame rate: a cutoff must lie under the Nyquist frequency
_BUTTERWORTH_PADDING = 15  # frames at each end, in which the filter settles


@shape_checked
def cubic_fill(joints: NumpyMotion) -> NumpyMotion:
    """Return a copy of the motion with its NaN bridged by a cubic that does not overshoot (PCHIP).

    A gap at either end holds the nearest seen value. A joint that is seen less than twice keeps its
    NaN.
    """
    filled = joints.copy()
    for track in filled.swapaxes(0, 1):
        lost = np.isnan(track).any(-1)
        seen = np.flatnonzero(~lost)
        if lost.any() and len(seen) > 1:
            curve = PchipInterpolator(seen, track[seen])
            track[lost] = curve(np.flatnonzero(lost).clip(seen[0], seen[-1]))
    return filled


@shape_checked
def median(joints: Float[np.ndarray, "T N C"], frames: int) -> Float[np.ndarray, "T N C"]:
    """Return each coordinate's running median over a window of `frames`, mirrored at the ends."""
    return ndimage.median_filter(joints, frames, axes=0, mode="mirror")


@shape_checked
def hampel(joints: NumpyMotion, frames: int, limit: float) -> NumpyMotion:
    """Replace outliers by interpolation, and leave all other samples as they are.

    An outlier lies more than `limit`, in the motion's unit, from the running median over `frames`.
    A joint with too few other samples to interpolate between gets that median.
    """
    centre = median(joints, frames)
    outlier = np.linalg.norm(joints - centre, axis=-1, keepdims=True) > limit
    filled = cubic_fill(np.where(outlier, np.nan, joints))
    return np.where(np.isnan(filled), centre, filled)


@shape_checked
def gaussian(joints: NumpyMotion, fps: float, seconds: float) -> NumpyMotion:
    """Smooth along time with a Gaussian whose standard deviation is `seconds`."""
    return ndimage.gaussian_filter1d(joints, seconds * fps, axis=0)


@shape_checked
def savitzky_golay(joints: NumpyMotion, frames: int) -> NumpyMotion:
    """Smooth along time by fitting a parabola to each window of `frames`."""
    mode = "interp" if len(joints) >= frames else "mirror"
    return signal.savgol_filter(joints, frames, polyorder=2, axis=0, mode=mode)


@shape_checked
def butterworth(joints: NumpyMotion, fps: float, hertz: float) -> NumpyMotion:
    """Remove what is faster than `hertz` with a fourth-order Butterworth filter.

    It runs forwards and backwards, so it adds no delay. The cutoff is held under half of `fps`.
    """
    cutoff = min(hertz, _HIGHEST_CUTOFF * fps)
    sections = signal.butter(_BUTTERWORTH_ORDER, cutoff, fs=fps, output="sos")
    padding = min(_BUTTERWORTH_PADDING, len(joints) - 1)
    return signal.sosfiltfilt(sections, joints, axis=0, padlen=padding)


BASELINES: dict[str, Filter] = {
    "gaussian": lambda joints, fps: gaussian(joints, fps, seconds=0.05),
    "savgol": lambda joints, fps: savitzky_golay(joints, frames=11),
    "butterworth": lambda joints, fps: butterworth(joints, fps, hertz=4),
    "median": lambda joints, fps: median(joints, frames=7),
    "hampel": lambda joints, fps: hampel(joints, frames=7, limit=15),
}
"""Each filter by name, with common settings for motion in mm without gaps."""

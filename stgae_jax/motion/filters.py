"""The classical filters that a model has to beat. NumPy in and out, (T, N, 3) in mm."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import ndimage, signal
from scipy.interpolate import PchipInterpolator

from stgae_jax.motion.shapes import NumpyMotion, shape_checked

Filter = Callable[[np.ndarray, float], np.ndarray]


@shape_checked
def cubic_fill(joints: NumpyMotion) -> NumpyMotion:
    """Bridge NaN with a shape-preserving cubic. A joint seen less than twice is left as it is."""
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
    return ndimage.median_filter(joints, frames, axes=0, mode="mirror")


@shape_checked
def hampel(joints: NumpyMotion, frames: int, limit: float) -> NumpyMotion:
    """Interpolate over each sample that is more than `limit` from the running median."""
    centre = median(joints, frames)
    outlier = np.linalg.norm(joints - centre, axis=-1, keepdims=True) > limit
    filled = cubic_fill(np.where(outlier, np.nan, joints))
    return np.where(np.isnan(filled), centre, filled)


@shape_checked
def gaussian(joints: NumpyMotion, fps: float, seconds: float) -> NumpyMotion:
    return ndimage.gaussian_filter1d(joints, seconds * fps, axis=0)


@shape_checked
def savitzky_golay(joints: NumpyMotion, frames: int) -> NumpyMotion:
    mode = "interp" if len(joints) >= frames else "mirror"
    return signal.savgol_filter(joints, frames, 2, axis=0, mode=mode)


@shape_checked
def butterworth(joints: NumpyMotion, fps: float, hertz: float) -> NumpyMotion:
    """Fourth order, forwards and backwards."""
    sections = signal.butter(4, min(hertz, 0.45 * fps), fs=fps, output="sos")
    return signal.sosfiltfilt(sections, joints, axis=0, padlen=min(15, len(joints) - 1))


BASELINES: dict[str, Filter] = {
    "gaussian": lambda joints, fps: gaussian(joints, fps, 0.05),
    "savgol": lambda joints, fps: savitzky_golay(joints, 11),
    "butterworth": lambda joints, fps: butterworth(joints, fps, 4),
    "median": lambda joints, fps: median(joints, 7),
    "hampel": lambda joints, fps: hampel(joints, 7, 15),
}
"""Common settings, for motion without gaps."""

"""The one call: NumPy motion in, clean motion out."""

from functools import partial

import jax
import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.formats.files import PathLike
from stgae_jax.inference.chunked import run_in_chunks
from stgae_jax.inference.denoiser import Denoiser, load
from stgae_jax.inference.timing import checked_time, clips_of, on_regular_grid
from stgae_jax.motion.gaps import find_missing, unfillable
from stgae_jax.motion.rates import FPS_RANGE, rate_of
from stgae_jax.motion.skeleton import Skeleton, check_motion


def denoise(
    joints: ArrayLike,
    skeleton: Skeleton | str | None = None,
    fps: float | None = None,
    *,
    lookahead: int | None = None,
    remove_tremor: bool = False,
    strength: float = 1.0,
    time: ArrayLike | None = None,
    max_gap: float | None = None,
    model: PathLike = "default",
) -> np.ndarray:
    """Clean a recording.

    Args:
        joints: (T, N, 3) positions, in any unit and place. NaN or inf marks a missing joint.
        skeleton: a `Skeleton` or a layout's name. A trained run knows its own.
        fps: frames per second. If left out, it is taken from `time`.
        lookahead: must be None: the whole recording is read.
        remove_tremor: also remove a 4-12 Hz shake of the hand.
        strength: 1 is the most accurate. Less keeps more detail (at 0, only gaps are filled), and
            each unit more, up to 10, blurs all motion over another 50 ms.
        time: (T,) seconds, where frames are irregular.
        max_gap: gaps of more seconds than this stay NaN. None fills every gap.
        model: a shipped model's name, a training run's folder, or the STGAE authors' .h5.

    Returns:
        The same shape and unit; float64 for float64 input, else float32. A joint that is never
        seen stays NaN.

    >>> denoise(np.ones((100, 21, 3)), skeleton="mediapipe21", fps=30).shape
    (100, 21, 3)
    """
    motion = _as_motion(joints)
    seconds = None if time is None else checked_time(time, len(motion))
    if seconds is not None:
        fps = _rate(seconds, fps)
    denoiser = load(
        model,
        skeleton,
        fps,
        lookahead=lookahead,
        remove_tremor=remove_tremor,
        strength=strength,
        max_gap=max_gap,
    )
    check_motion(motion.shape, denoiser.skeleton)
    clean = partial(denoise_regular, denoiser)
    if seconds is None:
        return clean(motion)
    result = np.empty_like(motion)
    for clip in clips_of(seconds, denoiser.fps):
        result[clip] = on_regular_grid(clean, motion[clip], seconds[clip], denoiser.fps)
    if strength == 0:
        np.copyto(result, motion, where=~find_missing(motion)[..., None])
    return result


def denoise_regular(denoiser: Denoiser, joints: np.ndarray) -> np.ndarray:
    result = run_in_chunks(denoiser, joints)
    longest = None if denoiser.max_gap is None else denoiser.max_gap * denoiser.fps
    for track, missing in zip(result.swapaxes(0, 1), find_missing(joints).T, strict=True):
        track[unfillable(missing, longest)] = np.nan
    return result


def _as_motion(joints: ArrayLike) -> np.ndarray:
    if isinstance(joints, jax.core.Tracer):
        raise InputError("denoise takes concrete arrays. Under jit, vmap or grad, use load(...).")
    try:
        if np.ma.isMaskedArray(joints):
            joints = np.ma.filled(np.ma.asarray(joints, float), np.nan)
        motion = np.asarray(joints)
        if motion.dtype.kind not in "fiuO":
            raise TypeError
        motion = motion.astype(float if motion.dtype.itemsize > 4 else np.float32, copy=False)
    except (TypeError, ValueError):
        raise InputError("Joints must be numbers in a (frames, joints, 3) array.") from None
    check_motion(motion.shape)
    return motion


def _rate(time: np.ndarray, fps: float | None) -> float | None:
    """The rate that the time stamps show. A given `fps` guards against stamps in another unit."""
    found = rate_of(time)
    if found is None and fps is None:
        raise InputError("time does not rise from frame to frame, so it gives no rate. Give fps.")
    if found is None:
        return fps
    if found == 1 and fps is None:
        raise InputError("time rises by 1, as frame numbers do. Give it in seconds, or give fps=1.")
    if not FPS_RANGE[0] <= found <= FPS_RANGE[1] or (fps and not 0.2 < found / fps < 5):
        raise InputError(f"time shows {found:.3g} frames per second. It must be in seconds.")
    return found

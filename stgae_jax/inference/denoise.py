"""The one call: NumPy motion in, clean motion out."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.formats.files import PathLike
from stgae_jax.inference.arrays import as_numbers, checked_confidence
from stgae_jax.inference.chunked import run_in_chunks
from stgae_jax.inference.denoiser import Denoiser
from stgae_jax.inference.loading import make_denoiser
from stgae_jax.inference.models import open_model
from stgae_jax.inference.options import Options, checked_options
from stgae_jax.inference.stepper import LiveDenoiser
from stgae_jax.inference.stream import clean_by_frame
from stgae_jax.inference.timing import checked_time, clips_of, on_regular_grid
from stgae_jax.methods.travelnet.method import TravelNetConfig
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
    confidence: ArrayLike | None = None,
) -> np.ndarray:
    """Clean a recording.

    Args:
        joints: (T, N, 3) positions, in any unit and place. NaN or inf marks a missing joint.
        skeleton: a `Skeleton` or a layout's name. A trained run knows its own.
        fps: frames per second. If left out, it is taken from `time`.
        lookahead: frames of the future that may be read. None reads the whole recording. A number
            gives exactly what a `Stream` with these options gives.
        remove_tremor: also remove a 4-12 Hz shake of the hand.
        strength: 1 is the most accurate. Less keeps more detail (at 0, only gaps are filled), and
            each unit more, up to 10, blurs all motion over another 50 ms.
        time: (T,) seconds, where frames are irregular.
        max_gap: gaps of more seconds than this stay NaN. None fills every gap.
        model: a shipped model's name, a training run's folder, or the STGAE authors' .h5.
        confidence: (T, N) or (T,) from 0 to 1, the tracker's own. A sample counts for less as it
            falls below those around it. 0 marks a missing joint, and NaN says nothing.

    Returns:
        The same shape and unit; float64 for float64 input, else float32. A joint that is never
        seen stays NaN.

    >>> denoise(np.ones((100, 21, 3)), skeleton="mediapipe21", fps=30).shape
    (100, 21, 3)
    """
    motion = as_numbers(joints)
    check_motion(motion.shape)
    seconds = None if time is None else checked_time(time, len(motion))
    if seconds is not None:
        found = _rate(seconds, fps)
        # A stream cannot know the rate of frames that are still to come.
        fps = found if lookahead is None or fps is None else fps
    opened = open_model(model, live=lookahead is not None)
    options = checked_options(opened, skeleton, fps, remove_tremor, strength, max_gap)
    check_motion(motion.shape, options.skeleton)
    sure = checked_confidence(confidence, motion.shape[:2], opened.config)
    if confidence is not None and (lost := sure == 0).any():
        if lost.all():
            raise InputError("confidence is 0 throughout. If the tracker gives none, leave it out.")
        motion = np.where(lost[..., None], np.nan, motion)
    if isinstance(opened.config, TravelNetConfig) and lookahead is None:
        from stgae_jax.inference.keys import through_key_poses  # SciPy's filters are slow to import

        def clean(joints: np.ndarray, _: np.ndarray) -> np.ndarray:
            return _with_gaps_left(through_key_poses(opened, options, joints), options, joints)

    elif isinstance(denoiser := make_denoiser(opened, options, lookahead), LiveDenoiser):
        return clean_by_frame(denoiser, motion, seconds, sure)
    else:
        clean = partial(denoise_regular, denoiser)
    if seconds is None:
        return clean(motion, sure)
    result = np.empty_like(motion)
    for clip in clips_of(seconds, options.fps):
        result[clip] = on_regular_grid(clean, motion[clip], sure[clip], seconds[clip], options.fps)
    if strength == 0:
        np.copyto(result, motion, where=~find_missing(motion)[..., None])
    return result


def denoise_regular(
    denoiser: Denoiser | LiveDenoiser, joints: np.ndarray, confidence: np.ndarray | None = None
) -> np.ndarray:
    if isinstance(denoiser, LiveDenoiser):
        return clean_by_frame(denoiser, joints, None, confidence)
    if confidence is None:
        confidence = checked_confidence(None, joints.shape[:2], denoiser.config)
    return _with_gaps_left(run_in_chunks(denoiser, joints, confidence), denoiser, joints)


def _with_gaps_left(
    result: np.ndarray, options: Options | Denoiser, joints: np.ndarray
) -> np.ndarray:
    longest = None if options.max_gap is None else options.max_gap * options.fps
    for track, missing in zip(result.swapaxes(0, 1), find_missing(joints).T, strict=True):
        track[unfillable(missing, longest)] = np.nan
    return result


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

"""The one call: NumPy motion in, clean motion out."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.models.denoiser import run_in_chunks
from stgae_jax.models.options import checked_confidence, checked_options
from stgae_jax.models.weights import Model, open_model
from stgae_jax.motion.clock import FPS_RANGE, checked_time, on_even_clock, rate_of, split_clips
from stgae_jax.motion.gaps import unfillable
from stgae_jax.motion.identity import ghost_frames
from stgae_jax.motion.missing import as_numbers, find_blank, find_missing
from stgae_jax.motion.skeleton import Skeleton, check_motion
from stgae_jax.pipeline.loading import make_denoiser
from stgae_jax.stream.api import clean_by_frame
from stgae_jax.stream.step import LiveDenoiser
from stgae_jax.system import PathLike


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
    model: PathLike | Model = "default",
    confidence: ArrayLike | None = None,
) -> np.ndarray:
    """Clean a recording: remove jitter, outliers and false detections, and fill gaps.

    The default model is equivariant to unit, place, orientation and handedness, and reads the
    noise level from the recording itself.

    Args:
        joints: (T, N, 3) positions, in any unit and place. NaN or inf marks a missing joint, and
            a frame of zeros a missing hand.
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

    Raises:
        InputError: if a shape does not fit the skeleton, the rate or the skeleton is not known,
            an option is out of range, or the model cannot do what is asked.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> pose = np.random.default_rng(0).normal(0, 30, (21, 3))  # mm
        >>> noisy = pose + np.random.default_rng(1).normal(0, 2, (100, 21, 3))
        >>> noisy[40:50, 8] = np.nan
        >>> clean = sj.denoise(noisy, skeleton="mediapipe21", fps=30)
        >>> bool(np.abs(clean - pose).mean() < 0.5)
        True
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

    # Mark what is missing.
    weights = checked_confidence(confidence, motion.shape[:2], opened.config)
    if confidence is not None and (lost := weights == 0).any():
        if lost.all():
            raise InputError("confidence is 0 throughout. If the tracker gives none, leave it out.")
        motion = np.where(lost[..., None], np.nan, motion)

    if (blank := find_blank(motion)).any() and not blank.all():
        motion = np.where(blank[:, None, None], np.nan, motion)
    if lookahead is None and strength and options.skeleton.bones:
        ghosts = ghost_frames(motion, options.fps)
        motion = np.where(ghosts[:, None, None], np.nan, motion) if ghosts.any() else motion

    # Choose what cleans a clip. A causal model takes the frames one by one, and that is all.
    if lookahead is None and (own := opened.config.clip_denoiser(opened, options)):
        clean = own
    elif isinstance(denoiser := make_denoiser(opened, options, lookahead), LiveDenoiser):
        return clean_by_frame(denoiser, motion, seconds, weights)
    else:
        clean = partial(run_in_chunks, denoiser)

    # Split into clips, put each on an even clock, clean it, and restore its gaps and its clock.
    clips, longest = [], None if options.max_gap is None else options.max_gap * options.fps
    for clip in split_clips(len(motion), options.fps, time=seconds):
        stamps = None if seconds is None else seconds[clip]
        even, sure, restore = on_even_clock(motion[clip], weights[clip], stamps, options.fps)
        result = clean(even, sure)
        for track, missing in zip(result.swapaxes(0, 1), find_missing(even).T, strict=True):
            track[unfillable(missing, longest)] = np.nan
        clips.append(restore(result))
    result = np.concatenate(clips) if len(clips) > 1 else clips[0]
    if strength == 0 and seconds is not None:  # sliding to a slot and back rounds
        np.copyto(result, motion, where=~find_missing(motion)[..., None])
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

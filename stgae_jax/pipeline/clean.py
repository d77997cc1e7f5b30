"""The second and third stages: run a model on each prepared clip, and restore the recording.

`prepare` has already decided which samples are real and where clips are cut. A model needs evenly
spaced frames and fills every gap, so each clip is put on an even clock for it. Restoring takes the
result back to the clip's own clock, and opens the long gaps again.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from stgae_jax.models.denoiser import run_in_chunks
from stgae_jax.models.options import Options
from stgae_jax.models.weights import Model
from stgae_jax.motion.clock import on_even_clock
from stgae_jax.motion.gaps import unfillable
from stgae_jax.motion.missing import find_missing
from stgae_jax.pipeline.loading import make_denoiser
from stgae_jax.pipeline.prepare import Prepared
from stgae_jax.stream.api import clean_by_frame
from stgae_jax.stream.step import LiveDenoiser

Cleaner = Callable[[Options, np.ndarray, np.ndarray], np.ndarray]
"""A function of the options, (T, N, 3) joints on an even clock, and their (T, N) confidence.

It returns those joints clean, with every gap filled.
"""

_CONSTANT = 1e-4  # of the widest coordinate's range: a coordinate that varies less is fixed


def clean_prepared(
    prepared: Prepared, options: Options, cleaner: Cleaner, confidence: np.ndarray | None = None
) -> np.ndarray:
    """Clean each clip of a prepared recording by itself, and put the results together.

    Args:
        prepared: the motion and its clips, from `prepare`.
        options: the user's options. Each clip is cleaned at its own frame rate.
        cleaner: what cleans one clip, such as a `model_cleaner`.
        confidence: (T, N) from 0 to 1, or NaN.

    Returns:
        The (T, N, 3) clean motion on the recording's own clock. It is NaN outside the clips, and in
        gaps that are longer than `options.max_gap`.
    """
    joints = prepared.joints
    if confidence is None:
        confidence = np.broadcast_to(np.float32(np.nan), joints.shape[:2])
    is_one_clip = [clip.frames for clip in prepared.clips] == [slice(0, len(joints))]
    result = joints if is_one_clip else np.full_like(joints, np.nan)
    for frames, seconds, fps in prepared.clips:
        given = joints[frames]
        even = on_even_clock(given, confidence[frames], seconds, fps, prepared.repeats[frames])
        fill_all_gaps = options._replace(fps=even.fps, max_gap=None)
        clean = even.restore(cleaner(fill_all_gaps, even.joints, even.confidence))
        ticks = (seconds - seconds[0]) * fps
        _restore(clean, given, ticks, options._replace(fps=fps))
        if is_one_clip:  # a long recording is not copied once more
            return clean
        result[frames] = clean
    return result


def model_cleaner(model: Model) -> Cleaner:
    """Return the cleaner that runs this model: on windows, frame by frame, or in its own way."""
    return partial(_run_model, model)


def _run_model(
    model: Model, options: Options, joints: np.ndarray, confidence: np.ndarray
) -> np.ndarray:
    """Clean one clip with a model: by its method's own function, frame by frame, or in windows."""
    if clip_denoiser := model.config.clip_denoiser(model, options):
        return clip_denoiser(joints, confidence)
    denoiser = make_denoiser(model, options)
    if isinstance(denoiser, LiveDenoiser):
        return clean_by_frame(denoiser, joints, None, confidence)
    return run_in_chunks(denoiser, joints, confidence)


def _restore(clean: np.ndarray, given: np.ndarray, ticks: np.ndarray, options: Options) -> None:
    """Undo what a model must not do to a clip, by changing `clean` in place.

    At a strength of 0 the measured samples come back exactly. Fixed coordinates stay fixed, and
    gaps that are too long to fill become NaN again.

    Args:
        clean: (T, N, 3) the model's result.
        given: (T, N, 3) its input, with NaN for what is missing.
        ticks: (T,) each frame's time since the first, in usual frames.
        options: the user's options, with this clip's frame rate.
    """
    missing = find_missing(given)
    if options.strength == 0:  # the way to the even clock and back rounds the samples
        np.copyto(clean, given, where=~missing[..., None])

    # Some coordinates are fixed by definition, such as the depth of MediaPipe's wrist.
    low = np.fmin.reduce(given)
    ranges = np.fmax.reduce(given) - low
    for joint, axis in np.argwhere(ranges < _CONSTANT * np.fmax.reduce(ranges, None)):
        fixed = np.where(missing[:, joint], low[joint, axis], given[:, joint, axis])
        np.copyto(clean[:, joint, axis], fixed, where=np.isfinite(clean[:, joint, axis]))

    longest = None if options.max_gap is None else options.max_gap * options.fps
    for joint in np.flatnonzero(missing.any(0)):
        clean[unfillable(missing[:, joint], longest, ticks), joint] = np.nan

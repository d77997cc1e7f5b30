"""The second and third stages: run a model on each prepared clip, and restore the recording."""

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
"""options, (T, N, 3) joints on an even clock, (T, N) confidence -> the same, clean and filled."""

_CONSTANT = 1e-4  # of the widest coordinate's range


def clean_prepared(
    prepared: Prepared, options: Options, cleaner: Cleaner, confidence: np.ndarray | None = None
) -> np.ndarray:
    """Clean each clip on an even clock, and give it back on its own, with its long gaps open."""
    joints = prepared.joints
    if confidence is None:
        confidence = np.broadcast_to(np.float32(np.nan), joints.shape[:2])
    is_whole = [clip.frames for clip in prepared.clips] == [slice(0, len(joints))]
    result = joints if is_whole else np.full_like(joints, np.nan)
    for frames, seconds, fps in prepared.clips:
        given = joints[frames]
        even = on_even_clock(given, confidence[frames], seconds, fps, prepared.repeats[frames])
        own_options = options._replace(fps=even.fps, max_gap=None)
        clean = even.restore(cleaner(own_options, even.joints, even.confidence))
        _restore(clean, given, (seconds - seconds[0]) * fps, options._replace(fps=fps))
        if is_whole:  # a long recording is not copied once more
            return clean
        result[frames] = clean
    return result


def model_cleaner(model: Model) -> Cleaner:
    """Return the cleaner that runs this model: on windows, frame by frame, or in its own way."""
    return partial(_run_model, model)


def _run_model(
    model: Model, options: Options, joints: np.ndarray, confidence: np.ndarray
) -> np.ndarray:
    if own := model.config.clip_denoiser(model, options):
        return own(joints, confidence)
    denoiser = make_denoiser(model, options)
    if isinstance(denoiser, LiveDenoiser):
        return clean_by_frame(denoiser, joints, None, confidence)
    return run_in_chunks(denoiser, joints, confidence)


def _restore(clean: np.ndarray, given: np.ndarray, ticks: np.ndarray, options: Options) -> None:
    """Undo, in place, what a model must not do to a clip."""
    missing = find_missing(given)
    if options.strength == 0:  # sliding to a slot and back rounds
        np.copyto(clean, given, where=~missing[..., None])

    # Some coordinates are fixed by definition, such as the depth of MediaPipe's wrist.
    low, high = np.fmin.reduce(given), np.fmax.reduce(given)
    for joint, axis in np.argwhere(high - low < _CONSTANT * np.fmax.reduce(high - low, None)):
        kept = np.where(missing[:, joint], low[joint, axis], given[:, joint, axis])
        np.copyto(clean[:, joint, axis], kept, where=np.isfinite(clean[:, joint, axis]))

    longest = None if options.max_gap is None else options.max_gap * options.fps
    for joint in np.flatnonzero(missing.any(0)):
        clean[unfillable(missing[:, joint], longest, ticks), joint] = np.nan

"""`denoise`, the main entry point: an array of positions in, and clean positions out.

It checks its arguments, and hands the motion to `prepare` and then to `clean`. With a look-ahead,
it pushes the frames through a stream instead.
"""

import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.models.options import LONGEST_GAP, checked_confidence, checked_options
from stgae_jax.models.weights import Model, open_model
from stgae_jax.motion.clock import checked_clock
from stgae_jax.motion.missing import as_numbers
from stgae_jax.motion.skeleton import Skeleton, check_motion
from stgae_jax.pipeline.clean import clean_prepared, model_cleaner
from stgae_jax.pipeline.prepare import clips_by_clock, identify_limbs, prepare
from stgae_jax.stream.api import clean_by_frame
from stgae_jax.stream.step import make_live_denoiser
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
    max_gap: float | None = LONGEST_GAP,
    model: PathLike | Model = "default",
    confidence: ArrayLike | None = None,
) -> np.ndarray:
    """Clean a recording: remove jitter, outliers and false detections, and fill gaps.

    The default model is equivariant to unit, place, orientation and handedness, and reads the
    noise level from the recording itself.

    Args:
        joints: (T, N, 3) positions, in any unit and place. NaN, inf, a mask or zeros mark a
            missing joint.
        skeleton: a `Skeleton` or a layout's name. A trained run knows its own.
        fps: frames per second. If left out, it is taken from `time`.
        lookahead: frames of the future that may be read. None reads the whole recording. A number
            gives exactly what a `Stream` with these options gives.
        remove_tremor: also remove a 4-12 Hz shake of the hand.
        strength: 1 is the most accurate. Less keeps more detail (at 0, only gaps are filled), and
            each unit more, up to 10, blurs all motion over another 50 ms.
        time: (T,) seconds, where frames are irregular.
        max_gap: gaps of more seconds than this stay NaN, as does a hand before it is first seen
            and after it is last seen. Infinity or None fills them all.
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
    is_live = lookahead is not None
    seconds, fps = checked_clock(time, fps, len(motion), live=is_live)
    opened = open_model(model, live=is_live)
    options = checked_options(opened, skeleton, fps, remove_tremor, strength, max_gap)
    check_motion(motion.shape, options.skeleton)
    scores = checked_confidence(confidence, motion.shape[:2], opened.config)
    if confidence is not None and (lost := scores == 0).any():
        if lost.all():
            raise InputError("confidence is 0 throughout. If the tracker gives none, leave it out.")
        motion = np.where(lost[..., None], np.nan, motion)

    if is_live:
        denoiser = make_live_denoiser(opened, options, lookahead)
        return clean_by_frame(denoiser, motion, seconds, scores)

    clips = clips_by_clock(slice(0, len(motion)), options.fps, seconds)
    # At a strength of 0 only gaps are filled, so no limb is put back and no detection is dropped.
    only_fill = not options.strength
    sources = None if only_fill else identify_limbs(motion, options.skeleton, clips)
    if sources is not None:
        motion = np.take_along_axis(motion, sources[..., None], 1)
        scores = np.take_along_axis(scores, sources, 1)
    prepared = prepare(motion, options.skeleton, clips, options.max_gap, only_fill)
    return clean_prepared(prepared, options, model_cleaner(opened), scores)

"""`denoise`, the main entry point: an array of positions in, and clean positions out.

It checks its arguments, and hands the motion to `prepare` and then to `clean`. With a look-ahead,
it pushes the frames through a stream instead.
"""

import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.models.options import LONGEST_GAP, Options, checked_confidence, checked_options
from stgae_jax.models.weights import Model, ModelSource, open_model
from stgae_jax.motion.clock import checked_clock
from stgae_jax.motion.missing import as_numbers, find_lost
from stgae_jax.motion.skeleton import Skeleton, check_motion
from stgae_jax.pipeline.clean import clean_prepared, model_cleaner
from stgae_jax.pipeline.prepare import Clip, clips_by_clock, identify, identify_limbs, prepare
from stgae_jax.stream.api import clean_by_frame
from stgae_jax.stream.host import MOST_HANDS
from stgae_jax.stream.step import make_live_denoiser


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
    model: ModelSource = "default",
    confidence: ArrayLike | None = None,
) -> np.ndarray:
    """Clean a recording: remove jitter, outliers and false detections, and fill gaps.

    The default model is equivariant to unit, place, orientation and handedness, and reads the
    noise level from the recording itself.

    Args:
        joints: (T, N, 3) positions, in any unit and place. NaN, inf, a mask or zeros mark a
            missing joint. 2D points are (T, N, 2). Several hands are (T, hands, N, 3), and are put
            back where the tracker has traded their slots.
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
        model: a shipped model's name, a training run's folder, a weights file, a denoiser from
            `load`, or the STGAE authors' .h5.
        confidence: from 0 to 1 for each sample, as (T, N), or for each hand, as (T,). It is the
            tracker's own. 0 marks a missing joint, and NaN says nothing. The model reads the other
            values too, which has gained nothing measurable on real trackers.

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
    given = as_numbers(joints)
    hands = _as_hands(given)
    is_live = lookahead is not None
    seconds, fps = checked_clock(time, fps, len(hands), live=is_live)
    opened = open_model(model, live=is_live)
    options = checked_options(opened, skeleton, fps, remove_tremor, strength, max_gap)
    check_motion(hands[:, 0].shape, options.skeleton)
    scores = checked_confidence(confidence, given.shape[:-1], opened.config)
    scores = scores if given.ndim == 4 else scores[:, None]
    if confidence is not None and (lost := scores == 0).any():
        if lost.all():
            raise InputError("confidence is 0 throughout. If the tracker gives none, leave it out.")
        hands = np.where(lost[..., None], np.nan, hands)

    if is_live:
        denoiser = make_live_denoiser(opened, options, lookahead)
        clean = clean_by_frame(denoiser, hands, seconds, scores)
    else:
        clips = clips_by_clock(slice(0, len(hands)), options.fps, seconds)
        if hands.shape[1] > 1:
            hands, scores = _in_own_slots(hands, scores, options.skeleton, clips)
        each = zip(hands.swapaxes(0, 1), scores.swapaxes(0, 1), strict=True)
        results = [_clean_hand(*hand, clips, options, opened) for hand in each]
        # A long recording is not copied once more.
        clean = results[0][:, None] if len(results) == 1 else np.stack(results, 1)
    return np.ascontiguousarray(clean[..., : given.shape[-1]]).reshape(given.shape)


def _as_hands(given: np.ndarray) -> np.ndarray:
    """Return a user's motion as (T, hands, N, 3). 2D points get a z of zero."""
    if given.ndim not in (3, 4) or given.shape[-1] not in (2, 3) or not given.size:
        raise InputError(
            "Joints must have the shape (frames, joints, 3), (frames, joints, 2) or "
            f"(frames, hands, joints, 3), with at least one frame, not {given.shape}."
        )
    hands = given if given.ndim == 4 else given[:, None]
    if hands.shape[1] > MOST_HANDS:
        raise InputError(
            f"Joints of the shape {given.shape} would be {hands.shape[1]} hands in each frame, and "
            f"the limit is {MOST_HANDS}. For a batch of clips, clean each, "
            "or use jax.vmap on sj.load."
        )
    return hands if hands.shape[-1] == 3 else np.pad(hands, [(0, 0)] * 3 + [(0, 1)])


def _in_own_slots(
    hands: np.ndarray, scores: np.ndarray, skeleton: Skeleton, clips: list[Clip]
) -> tuple[np.ndarray, np.ndarray]:
    """Put back (T, hands, N, 3) hands that traded slots, with their scores, and drop duplicates."""
    lost = np.stack([find_lost(hand, skeleton) for hand in hands.swapaxes(0, 1)], 1)
    seen = np.where(lost[..., None], np.nan, hands)
    slots, duplicates = identify(seen, clips)
    seen[duplicates] = np.nan
    frames = np.arange(len(hands))[:, None]
    return seen[frames, slots], scores[frames, slots]


def _clean_hand(
    motion: np.ndarray, scores: np.ndarray, clips: list[Clip], options: Options, model: Model
) -> np.ndarray:
    """Prepare and clean the (T, N, 3) motion of one hand or body."""
    # At a strength of 0 only gaps are filled, so no limb is put back and no detection is dropped.
    only_fill = not options.strength
    sources = None if only_fill else identify_limbs(motion, options.skeleton, clips)
    if sources is not None:
        motion = np.take_along_axis(motion, sources[..., None], 1)
        scores = np.take_along_axis(scores, sources, 1)
    prepared = prepare(motion, options.skeleton, clips, options.max_gap, only_fill)
    return clean_prepared(prepared, options, model_cleaner(model), scores)

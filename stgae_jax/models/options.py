"""The options that every way to denoise shares: how they are checked, and what they do.

`sj.denoise`, `sj.load`, `sj.Stream` and the commands all come here, so they accept the same values
and give the same messages. *Strength* is how much to clean: 0 only fills gaps, 1 is the model's own
result, and more adds smoothing. *Confidence* is a tracker's own score for a sample, from 0 to 1.
"""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError, check_number
from stgae_jax.interface import Causal, MethodConfig, Windowed
from stgae_jax.models.weights import Model
from stgae_jax.motion.clock import FPS_RANGE, USUAL_FPS
from stgae_jax.motion.missing import AnyArray, unmasked
from stgae_jax.motion.skeleton import Skeleton, as_skeleton, described

LONGEST_GAP = 1.0
"""The longest gap that is filled by default, in seconds."""

SLOWEST_SMOOTHED = 8.0
"""Below this many frames per second, motion is hard to tell from noise, so smoothing fades out."""

MOST_LOOKAHEAD = 1000
"""The most frames by which a stream may delay its output, to see what follows them."""

_UNSMOOTHED_FPS = 3.0  # at this frame rate and below, the samples that are seen stay as they are
_SMOOTHING_SECONDS = 0.05  # of extra smoothing, for each unit of strength above 1
_MAX_STRENGTH = 10.0


class Options(NamedTuple):
    """These are a user's options for denoising, after `checked_options` has accepted them.

    Attributes:
        skeleton: the joints to clean.
        fps: frames per second.
        remove_tremor: whether to remove a tremor too, or keep it as motion.
        strength: 0 only fills gaps, 1 is the model's own result, and more adds smoothing.
        max_gap: the longest gap to fill, in seconds. None fills all.
    """

    skeleton: Skeleton
    fps: float
    remove_tremor: bool
    strength: float
    max_gap: float | None


def checked_options(
    model: Model,
    skeleton: Skeleton | str | None,
    fps: float | None,
    remove_tremor: bool = False,
    strength: float = 1.0,
    max_gap: float | None = None,
) -> Options:
    """Check a user's options against a model, and fill in those that were left out.

    Args:
        model: the model that is to run.
        skeleton: the joints or a layout's name. None takes the skeleton the model was trained on.
        fps: frames per second. None takes the usual rate, if neither the model nor the strength
            depends on it.
        remove_tremor: whether to remove a tremor too.
        strength: how much to clean, from 0 to 10.
        max_gap: the longest gap to fill, in seconds. None or infinity fills all.

    Raises:
        InputError: if a value is missing or out of range, or the model cannot do what is asked.
    """
    config = model.config
    if remove_tremor and not config.removes_tremor:
        raise InputError("This model cannot remove tremor. The default model can.")
    if fps is None and (config.needs_fps or strength != 1):
        raise InputError("The frame rate is not known: give fps (on the command line, --fps).")
    return Options(
        _skeleton_to_use(model, skeleton),
        USUAL_FPS if fps is None else check_number("fps", fps, *FPS_RANGE),
        bool(remove_tremor),
        check_number("strength", strength, 0, _MAX_STRENGTH),
        None if max_gap is None or max_gap == np.inf else check_number("max_gap", max_gap, 0),
    )


def with_strength(sample: Any, estimate: Any, seen: Any, strength: Any, fps: Any) -> Any:
    """Blend input samples with the model's estimates, for a strength below 1.

    A sample that is seen moves only that share of the way to its estimate. A missing one takes the
    estimate, as all do from a strength of 1. Where frames are too far apart to smooth, the strength
    is capped: at 1 for `SLOWEST_SMOOTHED` frames per second, falling to 0 for `_UNSMOOTHED_FPS`.

    Args:
        sample: the input, as a NumPy or JAX array.
        estimate: the model's result, in the same shape.
        seen: marks of the samples that are not missing, which broadcast to that shape.
        strength: the user's strength.
        fps: frames per second.
    """
    xp = estimate.__array_namespace__()
    limit = xp.maximum(fps - _UNSMOOTHED_FPS, 0) / (SLOWEST_SMOOTHED - _UNSMOOTHED_FPS)
    share = xp.minimum(strength, limit).astype(estimate.dtype)
    return xp.where(seen & (share < 1), sample + share * (estimate - sample), estimate)


def smoothing_frames(strength: Any, fps: Any) -> Any:
    """Return the width in frames of the extra smoothing that a strength above 1 asks for, or 0."""
    return _SMOOTHING_SECONDS * fps * jnp.maximum(strength - 1, 0)


def inference_of(model: Model, skeleton: Skeleton) -> Windowed | Causal:
    """Return the functions that denoise with this model, by windows or frame by frame.

    Raises:
        InputError: if the model is not such a denoiser. The message says what to call instead.
    """
    inference = model.config.build(skeleton).inference
    if inference is None:
        raise InputError(f"This model cannot be used so. {model.config.use_instead}")
    return inference


def checked_lookahead(lookahead: Any, most: int = MOST_LOOKAHEAD) -> int:
    """Return the lookahead as an int. Raise InputError unless it is an integer from 0 to `most`."""
    try:
        frames = -1 if isinstance(lookahead, bool) else operator.index(lookahead)
    except TypeError:
        frames = -1
    if not 0 <= frames <= most:
        raise InputError(
            f"lookahead must be a whole number of frames from 0 to {most}, not {lookahead!r}."
        )
    return frames


def for_other_skeletons(model: Model) -> str:
    """Return the advice that ends a message about a skeleton which this model cannot clean."""
    config_file = model.config.config_file or model.config.method
    return (
        "For another skeleton, use the default model, or train on your own files: python train.py "
        f"--config configs/{config_file}.py --config.data.path=FOLDER"
    )


def _skeleton_to_use(model: Model, given: Skeleton | str | None) -> Skeleton:
    """Choose between the skeleton that the user gave and the one that the model was trained on.

    The given one is used if the model serves any skeleton. A model for one skeleton uses its own,
    and accepts a given one only if each joint has the same parent.

    Raises:
        InputError: if neither is known, or the model cannot clean the given one.
    """
    skeleton = model.skeleton if given is None else as_skeleton(given)
    if skeleton is None:
        raise InputError(
            "The skeleton is not known: give skeleton (on the command line, --skeleton), such as "
            "mediapipe21 or openxr26."
        )
    if model.config.any_skeleton or model.skeleton is None:
        return skeleton
    if skeleton.parents != model.skeleton.parents:
        raise InputError(
            f"This model was trained on {described(model.skeleton)}, and cannot clean "
            f"{described(skeleton)}. {for_other_skeletons(model)}"
        )
    return model.skeleton


def checked_confidence(
    confidence: ArrayLike | None, shape: tuple[int, ...], config: MethodConfig
) -> np.ndarray:
    """Check a user's confidence on the host, and return it as float32 with a value for each joint.

    Args:
        confidence: scores from 0 to 1, for each joint or, without the last axis, for the whole
            hand. None gives NaN throughout, which means that there is no score.
        shape: the result's shape: (T, N) for a clip, or (N,) for one frame.
        config: the config of the model that is to read it.

    Raises:
        InputError: if its values or its shape are wrong, or the model does not read confidence.
    """
    try:
        values = np.asarray(np.nan if confidence is None else unmasked(confidence), np.float32)
    except (TypeError, ValueError):
        raise InputError("confidence must be numbers from 0 to 1.") from None
    if confidence is not None:
        values = _with_joint_axis(values, shape, config)
    if (wrong := (values < 0) | (values > 1)).any():
        raise InputError(
            f"confidence must be from 0 to 1, not {values[wrong].flat[0]:g}. Divide it by the "
            "highest value that the tracker can give."
        )
    return np.broadcast_to(values, shape)


def traced_confidence(
    confidence: jax.typing.ArrayLike | None, shape: tuple[int, ...], config: MethodConfig
) -> jax.Array:
    """Return a confidence as float32 of this shape, inside a JAX program. None gives all NaN.

    This is `checked_confidence` for traced arrays. Their values cannot be checked, so they are
    clipped to lie from 0 to 1. A wrong shape still raises InputError.
    """
    if confidence is None:
        return jnp.full(shape, jnp.nan, jnp.float32)
    values = _with_joint_axis(jnp.asarray(confidence, jnp.float32), shape, config)
    return jnp.broadcast_to(jnp.clip(values, 0, 1), shape)


def traced_length(length: jax.typing.ArrayLike | None, frames: int) -> jax.Array:
    """Return how many of a padded clip's `frames` are real. None means all.

    Raises:
        InputError: if it is not one whole number, or is known and out of range. A traced one cannot
            be checked, and is clipped.
    """
    if length is None:
        return jnp.int32(frames)
    is_count = np.ndim(length) == 0 and jnp.issubdtype(jnp.result_type(length), jnp.integer)
    if not is_count or not (isinstance(length, jax.core.Tracer) or 0 <= int(length) <= frames):  # type: ignore[arg-type]
        raise InputError(
            f"length must be one whole number from 0 to {frames}. For a batch, use "
            "jax.vmap(lambda clip, n: denoiser(clip, length=n))."
        )
    return jnp.clip(jnp.int32(length), 0, frames)


def _with_joint_axis(values: AnyArray, shape: tuple[int, ...], config: MethodConfig) -> AnyArray:
    """Return a confidence that broadcasts to `shape`: one for the whole hand gets a last axis.

    Raises:
        InputError: if the model does not read confidence, or the values have neither `shape` nor
            `shape` without its last axis.
    """
    if not config.reads_confidence:
        raise InputError("This model cannot weigh samples by confidence. The default model can.")
    if values.shape not in (shape, shape[:-1]):
        whole = f"the shape {shape[:-1]}" if shape[:-1] else "one number"
        raise InputError(
            f"confidence must have the shape {shape}, or for the whole hand {whole}, not "
            f"{values.shape}."
        )
    return values if values.shape == shape else values[..., None]

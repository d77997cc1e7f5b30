"""The options that every way to denoise shares, checked once."""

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
"""The seconds of the longest gap that is filled by default."""

SLOWEST_SMOOTHED = 8.0
"""Below this rate, motion is hard to tell from noise, and smoothing fades out."""

_SLOWEST = 3.0  # fps, at which it is gone
_SMOOTHING = 0.05  # seconds for each unit of strength above 1
MOST_LOOKAHEAD = 1000
_MAX_STRENGTH = 10.0


class Options(NamedTuple):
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
    config = model.config
    if remove_tremor and not config.removes_tremor:
        raise InputError("This model cannot remove tremor. The default model can.")
    if fps is None and (config.needs_fps or strength != 1):
        raise InputError("The frame rate is not known: give fps (on the command line, --fps).")
    return Options(
        _fitting_skeleton(model, skeleton),
        USUAL_FPS if fps is None else check_number("fps", fps, *FPS_RANGE),
        bool(remove_tremor),
        check_number("strength", strength, 0, _MAX_STRENGTH),
        None if max_gap is None or max_gap == np.inf else check_number("max_gap", max_gap, 0),
    )


def with_strength(sample: Any, estimate: Any, seen: Any, strength: Any, fps: Any) -> Any:
    """Move a sample that is seen only part of the way to its estimate, below a strength of 1.

    Where frames are too far apart to smooth, the strength falls to 0 by itself.
    """
    xp = estimate.__array_namespace__()
    most = xp.maximum(fps - _SLOWEST, 0) / (SLOWEST_SMOOTHED - _SLOWEST)
    share = xp.minimum(strength, most).astype(estimate.dtype)
    return xp.where(seen & (share < 1), sample + share * (estimate - sample), estimate)


def smoothing_frames(strength: Any, fps: Any) -> Any:
    """Above a strength of 1, the result is also smoothed over so many frames."""
    return _SMOOTHING * fps * jnp.maximum(strength - 1, 0)


def inference_of(model: Model, skeleton: Skeleton) -> Windowed | Causal:
    inference = model.config.build(skeleton).inference
    if inference is None:
        raise InputError(f"This model cannot be used so. {model.config.use_instead}")
    return inference


def checked_lookahead(lookahead: Any, most: int = MOST_LOOKAHEAD) -> int:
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
    config = model.config.config_file or model.config.method
    return (
        "For another skeleton, use the default model, or train on your own files: python train.py "
        f"--config configs/{config}.py --config.data.path=FOLDER"
    )


def _fitting_skeleton(model: Model, given: Skeleton | str | None) -> Skeleton:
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
    """Float32 of this (T, N) or (N,) shape, and NaN where none is given."""
    try:
        values = np.asarray(np.nan if confidence is None else unmasked(confidence), np.float32)
    except (TypeError, ValueError):
        raise InputError("confidence must be numbers from 0 to 1.") from None
    if confidence is not None:
        values = _for_each_joint(values, shape, config)
    if (wrong := (values < 0) | (values > 1)).any():
        raise InputError(
            f"confidence must be from 0 to 1, not {values[wrong].flat[0]:g}. Divide it by the "
            "highest value that the tracker can give."
        )
    return np.broadcast_to(values, shape)


def traced_confidence(
    confidence: jax.typing.ArrayLike | None, shape: tuple[int, ...], config: MethodConfig
) -> jax.Array:
    """The same inside a JAX program, where values can only be clipped."""
    if confidence is None:
        return jnp.full(shape, jnp.nan, jnp.float32)
    values = _for_each_joint(jnp.asarray(confidence, jnp.float32), shape, config)
    return jnp.broadcast_to(jnp.clip(values, 0, 1), shape)


def _for_each_joint(values: AnyArray, shape: tuple[int, ...], config: MethodConfig) -> AnyArray:
    if not config.reads_confidence:
        raise InputError("This model cannot weigh samples by confidence. The default model can.")
    if values.shape not in (shape, shape[:-1]):
        whole = f"the shape {shape[:-1]}" if shape[:-1] else "one number"
        raise InputError(
            f"confidence must have the shape {shape}, or for the whole hand {whole}, not "
            f"{values.shape}."
        )
    return values if values.shape == shape else values[..., None]

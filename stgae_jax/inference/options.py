"""The options that every way to denoise shares, checked once."""

import operator
from typing import Any, NamedTuple

import numpy as np

from stgae_jax.errors import InputError, check_number
from stgae_jax.inference.weights import Model
from stgae_jax.methods.interface import Live, Windowed
from stgae_jax.motion.rates import FPS_RANGE
from stgae_jax.motion.skeleton import Skeleton, as_skeleton, described

STEADYING = 0.05
"""The seconds over which each unit of strength above 1 smooths."""

MOST_LOOKAHEAD = 1000
_MAX_STRENGTH = 10.0
_USES = {
    "geneoh": "GeneOH needs the object: use denoise_grasp, or stgae denoise --object.",
    "pahmt": "PAHMT lifts a video's keypoints: use lift.",
    "travelnet": "TravelNet cleans whole recordings, through denoise with no lookahead.",
}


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
    if fps is None and (config.needs_fps or max_gap is not None or strength != 1):
        raise InputError("The frame rate is not known: give fps (on the command line, --fps).")
    return Options(
        _fitting_skeleton(model, skeleton),
        # Where the rate may be left out, only a stream reads it, to time a lost hand.
        30.0 if fps is None else check_number("fps", fps, *FPS_RANGE),
        bool(remove_tremor),
        check_number("strength", strength, 0, _MAX_STRENGTH),
        None if max_gap is None or max_gap == np.inf else check_number("max_gap", max_gap, 0),
    )


def inference_of(model: Model, skeleton: Skeleton) -> Windowed | Live:
    inference = model.config.build(skeleton).inference
    if inference is None:
        raise InputError(f"This model cannot be used so. {_USES[model.config.method]}")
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
    config = {"stgae": "paper"}.get(model.config.method, model.config.method)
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

"""A model and its options as one pure function: for whole clips, or causal.

`load` is the entry point for users who call a model inside their own JAX programs. `clean`, the
evaluation and the exporters get the same functions from `make_denoiser`.
"""

from stgae_jax.interface import Windowed
from stgae_jax.models.denoiser import Denoiser
from stgae_jax.models.options import Options, checked_options, inference_of
from stgae_jax.models.weights import Model, ModelSource, open_model
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.stream.step import LiveDenoiser, make_live_denoiser


def load(
    model: ModelSource = "default",
    skeleton: Skeleton | str | None = None,
    fps: float | None = None,
    *,
    lookahead: int | None = None,
    remove_tremor: bool = False,
    strength: float = 1.0,
    max_gap: float | None = None,
) -> Denoiser | LiveDenoiser:
    """Return a model as a pure function, for use inside JAX programs.

    Args:
        model: a shipped model's name, a training run's folder, a weights file, a denoiser from
            `load`, or the STGAE authors' .h5.
        skeleton: a `Skeleton` or a layout's name. A trained run knows its own.
        fps: frames per second.
        lookahead: None for whole recordings. A number of frames gives a causal model.
        remove_tremor: also remove a 4-12 Hz shake of the hand.
        strength: from 0 to 10, as in `denoise`.
        max_gap: gaps of more seconds than this stay NaN. None fills every gap.

    Returns:
        A `Denoiser`. The causal one is called alike, and also has `initial_state()` and
        `step(state, frame)`, for `jax.lax.scan`.

    Raises:
        InputError: if there is no such model, or it does not fit the skeleton or the options.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> import jax
        >>> denoiser = sj.load("default", skeleton="mediapipe21", fps=30)
        >>> jax.eval_shape(jax.vmap(denoiser), np.zeros((8, 100, 21, 3))).shape
        (8, 100, 21, 3)
    """
    opened = open_model(model, live=lookahead is not None)
    options = checked_options(opened, skeleton, fps, remove_tremor, strength, max_gap)
    return make_denoiser(opened, options, lookahead)


def make_denoiser(
    model: Model, options: Options, lookahead: int | None = None
) -> Denoiser | LiveDenoiser:
    """Return an opened model with checked options as a pure function.

    A model that cleans windows gives a `Denoiser`, unless there is a `lookahead`. In every other
    case the result is a causal `LiveDenoiser`.
    """
    if lookahead is None and isinstance(inference_of(model, options.skeleton), Windowed):
        return Denoiser(model.variables, model.config, *options)
    return make_live_denoiser(model, options, lookahead)

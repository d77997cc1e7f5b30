"""From a model's name and a user's options to a pure function."""

from stgae_jax.formats.files import PathLike
from stgae_jax.inference.denoiser import Denoiser
from stgae_jax.inference.models import open_model
from stgae_jax.inference.options import Options, checked_options, inference_of
from stgae_jax.inference.stepper import LiveDenoiser, make_live_denoiser
from stgae_jax.inference.weights import Model
from stgae_jax.methods.interface import Windowed
from stgae_jax.motion.skeleton import Skeleton


def load(
    model: PathLike = "default",
    skeleton: Skeleton | str | None = None,
    fps: float | None = None,
    *,
    lookahead: int | None = None,
    remove_tremor: bool = False,
    strength: float = 1.0,
    max_gap: float | None = None,
) -> Denoiser | LiveDenoiser:
    """A model as a pure function for use inside JAX programs. The options are those of `denoise`.

    With a `lookahead`, it also has `initial_state()` and `step(state, frame)`.

    >>> import jax
    >>> denoiser = load("default", skeleton="mediapipe21", fps=30)
    >>> jax.eval_shape(jax.vmap(denoiser), jax.numpy.zeros((8, 100, 21, 3))).shape
    (8, 100, 21, 3)
    """
    opened = open_model(model, live=lookahead is not None)
    options = checked_options(opened, skeleton, fps, remove_tremor, strength, max_gap)
    return make_denoiser(opened, options, lookahead)


def make_denoiser(
    model: Model, options: Options, lookahead: int | None = None
) -> Denoiser | LiveDenoiser:
    if lookahead is None and isinstance(inference_of(model, options.skeleton), Windowed):
        return Denoiser(model.variables, model.config, *options)
    return make_live_denoiser(model, options, lookahead)

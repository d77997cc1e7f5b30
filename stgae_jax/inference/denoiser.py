"""A trained model as a pure function that is also a pytree."""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.files import PathLike
from stgae_jax.inference.framing import Tiling
from stgae_jax.inference.models import open_model
from stgae_jax.inference.weights import Model
from stgae_jax.methods.interface import Framing, MethodConfig, Tracking, Variables
from stgae_jax.motion.gaps import fill_gaps, find_lost, find_missing, unfillable
from stgae_jax.motion.rates import FPS_RANGE
from stgae_jax.motion.skeleton import Skeleton, as_skeleton, check_motion
from stgae_jax.motion.temporal import blur

_MAX_STRENGTH = 10.0
_STEADYING = 0.05  # seconds of Gaussian blur for each unit of strength above 1
_SAMPLES_AT_ONCE = 6000  # frames times joints in a vmapped batch of windows: it fits the cache


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Denoiser:
    """(T, N, 3) -> (T, N, 3), under `jit`, `vmap` and `grad`. The leaves are the weights."""

    variables: Variables = field(repr=False)
    config: MethodConfig = field(metadata={"static": True}, repr=False)
    skeleton: Skeleton = field(metadata={"static": True})
    fps: float = field(metadata={"static": True})
    remove_tremor: bool = field(metadata={"static": True})
    strength: float = field(metadata={"static": True})
    max_gap: float | None = field(metadata={"static": True})

    def __call__(self, joints: ArrayLike) -> Array:
        joints = jnp.asarray(joints, float)
        check_motion(joints.shape, self.skeleton)
        return _denoise(self, joints)

    @property
    def framing(self) -> Framing:
        return self.config.build(self.skeleton).framing(self.fps)

    @property
    def windows_at_once(self) -> int:
        return max(1, _SAMPLES_AT_ONCE // (self.framing.window * len(self.skeleton)))

    def corrections(self, windows: ArrayLike, missing: ArrayLike) -> Array:
        """What to add to (W, T, N, 3) windows whose gaps are bridged."""
        static = self.config, self.skeleton, self.remove_tremor
        # Passed as values, all rates and strengths share one compiled program.
        options = np.float32(self.fps), np.float32(self.strength)
        return _corrections(*static, self.variables, windows, missing, *options)


def load(
    model: PathLike = "default",
    skeleton: Skeleton | str | None = None,
    fps: float | None = None,
    *,
    lookahead: int | None = None,
    remove_tremor: bool = False,
    strength: float = 1.0,
    max_gap: float | None = None,
) -> Denoiser:
    """A model as a pure function for use inside JAX programs. The options are those of `denoise`.

    >>> denoiser = load("default", skeleton="mediapipe21", fps=30)
    >>> jax.eval_shape(jax.vmap(denoiser), jnp.zeros((8, 100, 21, 3))).shape
    (8, 100, 21, 3)
    """
    if lookahead is not None:
        raise InputError("Every model so far reads the whole recording: leave lookahead at None.")
    return make_denoiser(open_model(model), skeleton, fps, remove_tremor, strength, max_gap)


def make_denoiser(
    model: Model,
    skeleton: Skeleton | str | None,
    fps: float | None,
    remove_tremor: bool = False,
    strength: float = 1.0,
    max_gap: float | None = None,
) -> Denoiser:
    config = model.config
    if remove_tremor and not config.removes_tremor:
        raise InputError("This model cannot remove tremor. The default model can.")
    if fps is None and (config.needs_fps or max_gap is not None or strength != 1):
        raise InputError("The frame rate is not known: give fps (on the command line, --fps).")
    return Denoiser(
        model.variables,
        config,
        _fitting_skeleton(model, skeleton),
        # Where the rate may be left out, nothing reads it.
        1.0 if fps is None else check_number("fps", fps, *FPS_RANGE),
        bool(remove_tremor),
        check_number("strength", strength, 0, _MAX_STRENGTH),
        None if max_gap is None or max_gap == np.inf else check_number("max_gap", max_gap, 0),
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
            f"This model was trained on {model.skeleton!r}, and cannot clean {skeleton!r}. "
            "Use the default model, or train on your skeleton."
        )
    return model.skeleton


@jax.jit
def _denoise(denoiser: Denoiser, joints: Array) -> Array:
    missing, tiling = (
        find_lost(jax.lax.stop_gradient(joints)),
        Tiling(len(joints), denoiser.framing),
    )
    filled = fill_gaps(joints, missing, denoiser.skeleton)
    frames = tiling.indices(tiling.starts)
    corrections = jax.lax.map(
        lambda window: denoiser.corrections(filled[None, window], missing[None, window])[0],
        frames,
        batch_size=denoiser.windows_at_once
        if len(frames) % denoiser.windows_at_once == 0
        else None,
    )
    inside = len(tiling.fade)
    weights = tiling.fade / tiling.coverage[frames[:, :inside]]
    result = filled.at[frames[:, :inside]].add(weights[..., None, None] * corrections[:, :inside])
    longest = None if denoiser.max_gap is None else denoiser.max_gap * denoiser.fps
    return jnp.where(unfillable(find_missing(joints), longest)[..., None], jnp.nan, result)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _corrections(
    config: MethodConfig,
    skeleton: Skeleton,
    remove_tremor: bool,
    variables: Variables,
    windows: Array,
    missing: Array,
    fps: Array,
    strength: Array,
) -> Array:
    denoise = config.build(skeleton).denoise

    def correct(joints: Array, missing: Array) -> Array:
        result = denoise(variables, Tracking(joints, missing, fps, remove_tremor))
        steadying = _STEADYING * fps * (strength - 1)
        result = jax.lax.cond(strength > 1, blur, lambda x, _: x, result, steadying)
        return jnp.where(missing, 1, jnp.minimum(strength, 1))[..., None] * (result - joints)

    return jax.vmap(correct)(windows, missing)

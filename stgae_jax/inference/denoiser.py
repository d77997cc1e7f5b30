"""A trained model as a pure function that is also a pytree."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stgae_jax.inference.arrays import traced_confidence
from stgae_jax.inference.framing import Tiling
from stgae_jax.inference.options import STEADYING
from stgae_jax.methods.interface import Framing, MethodConfig, Tracking, Variables, Windowed
from stgae_jax.motion.gaps import fill_gaps, find_lost, find_missing, unfillable
from stgae_jax.motion.skeleton import Skeleton, check_motion
from stgae_jax.motion.temporal import blur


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

    def __call__(self, joints: ArrayLike, confidence: ArrayLike | None = None) -> Array:
        joints = jnp.asarray(joints, float)
        check_motion(joints.shape, self.skeleton)
        return _denoise(self, joints, traced_confidence(confidence, joints.shape[:2], self.config))

    @property
    def framing(self) -> Framing:
        return _windowed(self.config, self.skeleton).framing(self.fps)

    @property
    def windows_at_once(self) -> int:
        samples = 6000 if jax.default_backend() == "cpu" else 100_000
        return max(1, samples // (self.framing.window * len(self.skeleton)))

    def corrections(
        self,
        windows: ArrayLike,
        missing: ArrayLike,
        program: Callable[..., Array] | None = None,
        confidence: ArrayLike | None = None,
    ) -> Array:
        """What to add to (W, T, N, 3) windows whose gaps are bridged.

        `program` is `correct_windows`, compiled in the caller's own way.
        """
        static = self.config, self.skeleton, self.remove_tremor
        # Passed as values, all rates and strengths share one compiled program.
        options = np.float32(self.fps), np.float32(self.strength)
        run: Callable[..., Array] = program or correct_windows
        if confidence is None:
            confidence = np.full(np.shape(missing), np.nan, np.float32)
        return run(*static, self.variables, windows, missing, confidence, *options)


def _windowed(config: MethodConfig, skeleton: Skeleton) -> Windowed:
    inference = config.build(skeleton).inference
    assert isinstance(inference, Windowed)
    return inference


@jax.jit
def _denoise(denoiser: Denoiser, joints: Array, confidence: Array) -> Array:
    joints = jnp.where((confidence == 0)[..., None], jnp.nan, joints)
    missing, tiling = (
        find_lost(jax.lax.stop_gradient(joints)),
        Tiling(len(joints), denoiser.framing),
    )
    filled = fill_gaps(joints, missing, denoiser.skeleton)
    frames = tiling.indices(tiling.starts)
    corrections = denoiser.corrections(filled[frames], missing[frames], None, confidence[frames])
    inside = len(tiling.fade)
    weights = tiling.fade / tiling.coverage[frames[:, :inside]]
    result = filled.at[frames[:, :inside]].add(weights[..., None, None] * corrections[:, :inside])
    longest = None if denoiser.max_gap is None else denoiser.max_gap * denoiser.fps
    return jnp.where(unfillable(find_missing(joints), longest)[..., None], jnp.nan, result)


def correct_windows(
    config: MethodConfig,
    skeleton: Skeleton,
    remove_tremor: bool,
    variables: Variables,
    windows: Array,
    missing: Array,
    confidence: Array,
    fps: Array,
    strength: Array,
) -> Array:
    denoise = _windowed(config, skeleton).denoise

    def correct(joints: Array, missing: Array, confidence: Array) -> Array:
        tracking = Tracking(joints, missing, fps, remove_tremor, confidence=confidence)
        result = denoise(variables, tracking)
        steadying = STEADYING * fps * (strength - 1)
        result = jax.lax.cond(strength > 1, blur, lambda x, _: x, result, steadying)
        return jnp.where(missing, 1, jnp.minimum(strength, 1))[..., None] * (result - joints)

    # On a CPU, one window at a time fits the cache.
    together = None if jax.default_backend() == "cpu" else min(len(windows), 64)
    return jax.lax.map(lambda x: correct(*x), (windows, missing, confidence), batch_size=together)

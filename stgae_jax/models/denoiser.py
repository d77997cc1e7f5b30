"""A trained model as a pure function that is also a pytree, and that function run in chunks."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stgae_jax.interface import Framing, MethodConfig, Tracking, Variables, Windowed
from stgae_jax.models.options import (
    smoothing_frames,
    traced_confidence,
    with_strength,
)
from stgae_jax.models.programs import host_program
from stgae_jax.models.windows import Tiling
from stgae_jax.motion.gaps import fill_gaps, unfillable
from stgae_jax.motion.missing import find_lost, find_missing
from stgae_jax.motion.skeleton import Skeleton, check_motion
from stgae_jax.motion.temporal import blur
from stgae_jax.system import usable_cores

_MOST_THREADS = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Denoiser:
    """A trained model as a pure function, which `load` makes. It runs under `jit`, `vmap`, `grad`.

    It is a pytree whose leaves are the weights, so it can be an argument of a jitted function.

    Attributes:
        variables: the Flax collections.
        config: the method's config.
        skeleton: the joints that it cleans.
        fps: frames per second.
        remove_tremor: as given to `load`.
        strength: likewise.
        max_gap: likewise, in seconds.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> import jax
        >>> denoiser = sj.load(skeleton="nyu14", fps=30)
        >>> isinstance(denoiser, sj.Denoiser)
        True
        >>> jax.eval_shape(lambda f, x: f(x), denoiser, np.zeros((50, 14, 3))).shape
        (50, 14, 3)
    """

    variables: Variables = field(repr=False)
    config: MethodConfig = field(metadata={"static": True}, repr=False)
    skeleton: Skeleton = field(metadata={"static": True})
    fps: float = field(metadata={"static": True})
    remove_tremor: bool = field(metadata={"static": True})
    strength: float = field(metadata={"static": True})
    max_gap: float | None = field(metadata={"static": True})

    def __call__(self, joints: ArrayLike, confidence: ArrayLike | None = None) -> Array:
        """Clean one clip. Each new length compiles again.

        Args:
            joints: (T, N, 3) positions in any unit, near the origin. NaN marks a missing joint.
            confidence: (T, N) or (T,) from 0 to 1.

        Returns:
            (T, N, 3) in the same unit.

        Raises:
            InputError: if a shape does not fit the skeleton.
        """
        joints = jnp.asarray(joints, float)
        check_motion(joints.shape, self.skeleton)
        return _denoise(self, joints, traced_confidence(confidence, joints.shape[:2], self.config))

    @property
    def framing(self) -> Framing:
        return cast(Windowed, self.config.build(self.skeleton).inference).framing(self.fps)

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


@jax.jit
def _denoise(denoiser: Denoiser, joints: Array, confidence: Array) -> Array:
    joints = jnp.where((confidence == 0)[..., None], jnp.nan, joints)
    chex.assert_shape([joints, confidence[..., None]], (len(joints), len(denoiser.skeleton), None))
    missing = find_lost(jax.lax.stop_gradient(joints), denoiser.skeleton)
    tiling = Tiling(len(joints), denoiser.framing)
    filled = fill_gaps(joints, missing, denoiser.skeleton)
    frames = tiling.indices(tiling.starts)
    corrections = denoiser.corrections(filled[frames], missing[frames], None, confidence[frames])
    result = tiling.overlap_add(filled, tiling.starts, corrections)
    if denoiser.max_gap is None:
        # Finite input, such as a batch's padding of zeros, gives finite output.
        left = unfillable(find_missing(joints), None)
    else:
        left = unfillable(missing, denoiser.max_gap * denoiser.fps)
    return jnp.where(left[..., None], jnp.nan, result)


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
    vmapped: bool = False,
) -> Array:
    """Return what the model adds to each of (W, T, N, 3) windows, at this strength."""
    chex.assert_shape(windows, (None, None, len(skeleton), 3))
    chex.assert_shape([missing, confidence], windows.shape[:3])
    denoise = cast(Windowed, config.build(skeleton).inference).denoise

    def correct(joints: Array, missing: Array, confidence: Array) -> Array:
        tracking = Tracking(joints, missing, fps, remove_tremor, confidence=confidence)
        result = denoise(variables, tracking)
        frames = smoothing_frames(strength, fps)
        result = jax.lax.cond(frames > 0, blur, lambda x, _: x, result, frames)
        return with_strength(joints, result, ~missing[..., None], strength, fps) - joints

    if vmapped:
        return jax.vmap(correct)(windows, missing, confidence)
    # On a CPU, one window at a time fits the cache.
    together = None if jax.default_backend() == "cpu" else min(len(windows), 64)
    return jax.lax.map(lambda x: correct(*x), (windows, missing, confidence), batch_size=together)


def run_in_chunks(
    denoiser: Denoiser,
    joints: np.ndarray,
    confidence: np.ndarray,
    program: Callable[..., Array] | None = None,
) -> np.ndarray:
    """Clean a clip whose losses are NaN, and fill them all, a few windows at a time.

    So memory stays bounded, float64 keeps its precision, and all lengths share one program.
    `program` is `correct_windows`, compiled in the caller's own way.
    """
    missing, tiling = find_missing(joints), Tiling(len(joints), denoiser.framing)
    result = fill_gaps(joints, missing, denoiser.skeleton) if missing.any() else joints.copy()
    size, threads = denoiser.windows_at_once, min(usable_cores(), _MOST_THREADS)
    denoiser, program = jax.device_put(denoiser), program or host_program(correct_windows, 3)

    def correct(windows: np.ndarray, lost: np.ndarray, sure: np.ndarray) -> np.ndarray:
        if not denoiser.config.uses_place:
            windows -= windows[:, :1, :1].copy()
        return np.asarray(denoiser.corrections(windows.astype(np.float32), lost, program, sure))

    def add(starts: np.ndarray, corrections: Future) -> None:
        tiling.overlap_add(result, starts, corrections.result())

    waiting: deque[tuple[np.ndarray, Future]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for starts in tiling.batches(size):
            frames = tiling.indices(np.resize(starts, size))
            chunk = result[frames], missing[frames], confidence[frames]
            waiting.append((starts, pool.submit(correct, *chunk)))
            if starts[0] == 0:
                waiting[0][1].result()  # the first compiles, and not every thread should
            # A chunk is added only once those that overlap it have been read.
            if len(waiting) > 2 * threads + 2:
                add(*waiting.popleft())
        for last in waiting:
            add(*last)
    return result

"""Running a windowed model on a clip of any length.

Gaps are first *bridged*, that is, filled by interpolation. The clip is then cut into overlapping
windows, the model gives each a *correction* (its result minus its input), and the corrections are
cross-faded and added to the clip.

There are two ways to do that. Calling a `Denoiser`, which `sj.load` returns, does it all inside one
JAX program. `run_in_chunks`, which the pipeline uses, does it on the host and compiles only
`correct_windows`, for a *chunk* of a few windows. In shapes, W counts windows.
"""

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
    traced_length,
    with_strength,
)
from stgae_jax.models.programs import host_program
from stgae_jax.models.weights import Model, save_weights
from stgae_jax.models.windows import Tiling
from stgae_jax.motion.gaps import fill_gaps, unfillable
from stgae_jax.motion.missing import find_lost, find_missing
from stgae_jax.motion.skeleton import Skeleton, check_motion
from stgae_jax.motion.temporal import blur
from stgae_jax.system import PathLike, usable_cores

_MOST_THREADS = 16
# The samples in a chunk, counting each joint in each frame. On a CPU, so many fit the cache.
_CPU_CHUNK_SAMPLES = 6000
_ACCELERATOR_CHUNK_SAMPLES = 100_000
_MOST_PARALLEL_WINDOWS = 64  # that an accelerator cleans side by side


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Denoiser:
    """A denoiser is a trained model as a pure function of a clip. `load` makes one.

    It runs under `jit`, `vmap` and `grad`. It is also a pytree whose leaves are the weights, so it
    can be an argument of a jitted function.

    Attributes:
        variables: the weights, as Flax collections.
        config: the method's config.
        skeleton: the joints that it cleans.
        fps: frames per second.
        remove_tremor: whether it removes a tremor too, or keeps it as motion.
        strength: 0 only fills gaps, 1 is the model's own result, and more adds smoothing.
        max_gap: the longest gap that it fills, in seconds. None fills all.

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

    def __call__(
        self,
        joints: ArrayLike,
        confidence: ArrayLike | None = None,
        length: ArrayLike | None = None,
    ) -> Array:
        """Clean one clip. Each new T compiles again, so pad clips to one T and give `length`.

        Args:
            joints: (T, N, 3) positions in any unit, near the origin. NaN marks a missing joint.
            confidence: (T, N) or (T,) from 0 to 1.
            length: the number of real frames, which may be traced. Those come out as they would
                alone. The rest may hold anything, get no gradient, and come out as zeros.

        Returns:
            (T, N, 3) in the same unit.

        Raises:
            InputError: if a shape does not fit the skeleton, or `length` is no count of its frames.
        """
        joints = jnp.asarray(joints, float)
        check_motion(joints.shape, self.skeleton)
        scores = traced_confidence(confidence, joints.shape[:2], self.config)
        return _denoise(self, joints, scores, traced_length(length, len(joints)))

    @property
    def model(self) -> Model:
        """The weights with their config, which is all that a `model=` argument takes of this."""
        return Model(self.config, self.variables, self.skeleton)

    def save(self, path: PathLike) -> None:
        """Save the weights as an .npz file, which every `model=` and `--model` takes.

        The skeleton is saved too. The frame rate and the other options are not.

        Raises:
            InputError: if a weight is not finite, or the file cannot be written.
        """
        save_weights(path, self.model)

    @property
    def framing(self) -> Framing:
        """The length and overlap of the windows that the model wants at this frame rate."""
        return cast(Windowed, self.config.build(self.skeleton).inference).framing(self.fps)

    @property
    def windows_at_once(self) -> int:
        """The number of windows that `run_in_chunks` gives the model in one call."""
        on_cpu = jax.default_backend() == "cpu"
        samples = _CPU_CHUNK_SAMPLES if on_cpu else _ACCELERATOR_CHUNK_SAMPLES
        return max(1, samples // (self.framing.window * len(self.skeleton)))

    def corrections(
        self,
        windows: ArrayLike,
        missing: ArrayLike,
        program: Callable[..., Array] | None = None,
        confidence: ArrayLike | None = None,
    ) -> Array:
        """Return what the model would add to each of several windows, with this denoiser's options.

        Args:
            windows: (W, T, N, 3) positions whose gaps are bridged.
            missing: (W, T, N) marks of the bridged samples.
            program: `correct_windows` as the caller has compiled it. None calls it directly.
            confidence: (W, T, N) from 0 to 1, or NaN where there is none.

        Returns:
            (W, T, N, 3) corrections, in the windows' unit.
        """
        static = self.config, self.skeleton, self.remove_tremor
        # Passed as values, all rates and strengths share one compiled program.
        options = np.float32(self.fps), np.float32(self.strength)
        run: Callable[..., Array] = program or correct_windows
        if confidence is None:
            confidence = np.full(np.shape(missing), np.nan, np.float32)
        return run(*static, self.variables, windows, missing, confidence, *options)


@jax.jit
def _denoise(denoiser: Denoiser, joints: Array, confidence: Array, length: Array) -> Array:
    """Clean a whole (T, N, 3) clip in one JAX program: bridge its gaps, then correct its windows.

    A sample whose (T, N) confidence is 0 counts as missing. In the result, a joint that is never
    seen is NaN, and so is a gap that is longer than `denoiser.max_gap`. The frames from `length` on
    are padding.
    """
    is_real = (jnp.arange(len(joints)) < length)[:, None]
    joints = jnp.where((is_real & (confidence != 0))[..., None], joints, jnp.nan)
    chex.assert_shape([joints, confidence[..., None]], (len(joints), len(denoiser.skeleton), None))
    missing = find_lost(jax.lax.stop_gradient(joints), denoiser.skeleton)
    filled = fill_gaps(joints, missing, denoiser.skeleton)
    frames, weights = Tiling(len(joints), denoiser.framing).of_first(length)
    corrections = denoiser.corrections(filled[frames], missing[frames], None, confidence[frames])
    result = filled.at[frames].add(weights[..., None, None] * corrections)
    if denoiser.max_gap is None:
        # Finite input, such as a clip of nothing but zeros, gives finite output.
        unfilled = unfillable(find_missing(joints), None)
    else:
        too_long = unfillable(missing & is_real, denoiser.max_gap * denoiser.fps)
        unfilled = unfillable(missing, None) | too_long
    return jnp.where(is_real[..., None], jnp.where(unfilled[..., None], jnp.nan, result), 0)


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
    """Run a model on each of several windows, and return its results minus its inputs.

    Args:
        config: the method's config. This and the next two arguments must be static under `jit`.
        skeleton: the joints.
        remove_tremor: whether to remove a tremor too.
        variables: the model's weights.
        windows: (W, T, N, 3) positions whose gaps are bridged.
        missing: (W, T, N) marks of the bridged samples.
        confidence: (W, T, N) from 0 to 1, or NaN where there is none.
        fps: frames per second.
        strength: below 1, seen samples are only partly corrected. Above 1, results are blurred too.
        vmapped: whether to clean all windows side by side. Otherwise a loop goes through them.

    Returns:
        (W, T, N, 3) corrections, in the windows' unit.
    """
    chex.assert_shape(windows, (None, None, len(skeleton), 3))
    chex.assert_shape([missing, confidence], windows.shape[:3])
    denoise = cast(Windowed, config.build(skeleton).inference).denoise

    def correct(joints: Array, missing: Array, confidence: Array) -> Array:
        """Return the correction of one (T, N, 3) window, at the strength that is asked for."""
        tracking = Tracking(joints, missing, fps, remove_tremor, confidence=confidence)
        result = denoise(variables, tracking)
        sigma = smoothing_frames(strength, fps)
        result = jax.lax.cond(sigma > 0, blur, lambda x, _: x, result, sigma)
        return with_strength(joints, result, ~missing[..., None], strength, fps) - joints

    if vmapped:
        return jax.vmap(correct)(windows, missing, confidence)
    # On a CPU, one window at a time fits the cache.
    parallel = None if jax.default_backend() == "cpu" else min(len(windows), _MOST_PARALLEL_WINDOWS)
    return jax.lax.map(lambda x: correct(*x), (windows, missing, confidence), batch_size=parallel)


def run_in_chunks(
    denoiser: Denoiser,
    joints: np.ndarray,
    confidence: np.ndarray,
    program: Callable[..., Array] | None = None,
) -> np.ndarray:
    """Clean a clip on the host and fill all its gaps, giving the model a few windows at a time.

    This way memory stays bounded, float64 input keeps its precision, and clips of all lengths share
    one compiled program. Several threads work on the chunks.

    Args:
        denoiser: the model and its options. Its `max_gap` is not applied here.
        joints: (T, N, 3) positions, with NaN for a missing joint. They are not changed.
        confidence: (T, N) from 0 to 1, or NaN where there is none.
        program: `correct_windows` as the caller has compiled it. None uses `host_program`.

    Returns:
        (T, N, 3) clean positions, in the unit and the dtype of `joints`.
    """
    missing = find_missing(joints)
    tiling = Tiling(len(joints), denoiser.framing)
    result = fill_gaps(joints, missing, denoiser.skeleton) if missing.any() else joints.copy()
    chunk_size = denoiser.windows_at_once
    threads = min(usable_cores(), _MOST_THREADS)
    most_pending = 2 * threads + 2
    denoiser = jax.device_put(denoiser)
    program = program or host_program(correct_windows, static=3)

    def correct_chunk(windows: np.ndarray, lost: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the model's corrections for a chunk of windows, computed in float32."""
        if not denoiser.config.uses_place:
            # Far from the origin, float32 would round the motion away.
            windows -= windows[:, :1, :1].copy()
        return np.asarray(denoiser.corrections(windows.astype(np.float32), lost, program, scores))

    def add_to_result(starts: np.ndarray, corrections: Future) -> None:
        """Wait for a chunk's corrections, and add them to `result` in place."""
        tiling.overlap_add(result, starts, corrections.result())

    pending: deque[tuple[np.ndarray, Future]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for starts in tiling.batches(chunk_size):
            # A short last chunk repeats its windows, so that all chunks have one shape.
            frames = tiling.indices(np.resize(starts, chunk_size))
            future = pool.submit(correct_chunk, result[frames], missing[frames], confidence[frames])
            pending.append((starts, future))
            if starts[0] == 0:
                future.result()  # the first chunk compiles, which no other thread should repeat
            # `result` is the input too, so a chunk is added only after those that overlap it
            # have been read.
            if len(pending) > most_pending:
                add_to_result(*pending.popleft())
        for starts, future in pending:
            add_to_result(starts, future)
    return result

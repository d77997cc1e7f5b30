"""A `Denoiser` run from the host, a few windows at a time.

The result equals the pure call's. But memory stays bounded, float64 keeps its precision, and
recordings of any length share one compiled program.
"""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache

import jax
import numpy as np

from stgae_jax.inference.denoiser import Denoiser, correct_windows
from stgae_jax.inference.framing import Tiling
from stgae_jax.inference.tuning import jit_for_one_core, usable_cores
from stgae_jax.motion.gaps import fill_gaps, find_lost

_MOST_THREADS = 16


def run_in_chunks(denoiser: Denoiser, joints: np.ndarray, confidence: np.ndarray) -> np.ndarray:
    """(T, N, 3) and (T, N) -> (T, N, 3), with every gap filled."""
    missing, tiling = find_lost(joints), Tiling(len(joints), denoiser.framing)
    result = fill_gaps(joints, missing, denoiser.skeleton) if missing.any() else joints.copy()
    size, fade, coverage = denoiser.windows_at_once, tiling.fade, tiling.coverage
    denoiser, threads = jax.device_put(denoiser), min(usable_cores(), _MOST_THREADS)

    def correct(windows: np.ndarray, lost: np.ndarray, sure: np.ndarray) -> np.ndarray:
        if not denoiser.config.uses_place:
            windows -= windows[:, :1, :1].copy()
        return np.asarray(denoiser.corrections(windows.astype(np.float32), lost, _program(), sure))

    def add(starts: np.ndarray, corrections: Future) -> None:
        for start, correction in zip(starts, corrections.result(), strict=False):
            span = slice(start, start + len(fade))
            result[span] += (fade / coverage[span])[:, None, None] * correction[: len(fade)]

    waiting: deque[tuple[np.ndarray, Future]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for starts in np.split(tiling.starts, range(size, len(tiling.starts), size)):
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


@cache
def _program() -> Callable[..., jax.Array]:
    return jit_for_one_core(correct_windows, static_argnums=(0, 1, 2))

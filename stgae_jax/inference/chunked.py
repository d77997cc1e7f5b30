"""A `Denoiser` run from the host, a few windows at a time.

The result equals the pure call's. But memory stays bounded, float64 keeps its precision, and
recordings of any length share one compiled program.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import numpy as np

from stgae_jax.inference.denoiser import Denoiser
from stgae_jax.inference.framing import Tiling
from stgae_jax.motion.gaps import fill_gaps, find_lost

_MOST_THREADS = 8


def run_in_chunks(denoiser: Denoiser, joints: np.ndarray) -> np.ndarray:
    """(T, N, 3) -> (T, N, 3), with every gap filled."""
    missing, tiling = find_lost(joints), Tiling(len(joints), denoiser.framing)
    filled = fill_gaps(joints, missing, denoiser.skeleton) if missing.any() else joints
    size, fade, coverage = denoiser.windows_at_once, tiling.fade, tiling.coverage

    def correct(starts: np.ndarray) -> np.ndarray:
        frames = tiling.indices(np.resize(starts, size))
        windows = filled[frames]
        if not denoiser.config.uses_place:
            windows -= windows[:, :1, :1].copy()
        corrections = denoiser.corrections(windows.astype(np.float32), missing[frames])
        return np.asarray(corrections)[: len(starts), : len(fade)]

    def all_corrections(pool: ThreadPoolExecutor) -> Iterator[np.ndarray]:
        first, *rest = np.split(tiling.starts, range(size, len(tiling.starts), size))
        # The first call compiles, and must not do so in every thread.
        yield from correct(first)
        for done in range(0, len(rest), 64):
            yield from chain.from_iterable(pool.map(correct, rest[done : done + 64]))

    result = filled.copy()
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        for start, correction in zip(tiling.starts, all_corrections(pool), strict=True):
            span = slice(start, start + len(fade))
            result[span] += (fade / coverage[span])[:, None, None] * correction
    return result

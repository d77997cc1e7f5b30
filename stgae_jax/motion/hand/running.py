"""The solver run from the host, in chunks of one size, so that it compiles once."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from stgae_jax.motion.hand.anatomy import Shape
from stgae_jax.motion.hand.solver import Frames, Placement, Solution

CHUNK = 64  # frames
_MOST_POINTS = 36  # all layouts are padded to this


def in_chunks(work: Callable[[np.ndarray], Solution], count: int) -> Solution:
    chunks = np.minimum(np.arange(0, count, CHUNK)[:, None] + np.arange(CHUNK), count - 1)
    with ThreadPoolExecutor(2) as pool:
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *pool.map(work, chunks))


def run(
    program: Callable[..., Any], start: Placement, frames: Frames, shape: Shape, *more: float
) -> Any:
    padding = (0, _MOST_POINTS - len(frames.blends))
    padded = Frames(
        np.pad(frames.targets, ((0, 0), padding, (0, 0))),
        np.pad(frames.weights, ((0, 0), padding)),
        np.pad(frames.blends, (padding, (0, 0))),
        frames.walls,
    )
    arrays = jax.tree.map(lambda x: np.asarray(x, np.float32), (start, padded, shape))
    with jax.default_matmul_precision("highest"):
        return jax.device_get(program(*arrays, *more))

"""Work and its baseline are timed in turns, so that both meet the same machine."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stgae_jax.datasets.generator import generate_hand

Work = Callable[[], object]


class Row(NamedTuple):
    work: str
    baseline: str
    ours: float
    theirs: float
    unit: str = "ms"


def fastest(*works: Work, rounds: int = 7) -> list[float]:
    """Each one's least ms. A first round, which compiles, does not count."""

    def once(work: Work) -> float:
        start = time.perf_counter()
        work()
        return 1000 * (time.perf_counter() - start)

    return np.min([[once(work) for work in works] for _ in range(rounds + 1)][1:], 0).tolist()


def noisy_hand(frames: int, fps: float, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    hand = generate_hand(rng, min(frames, 8000), fps)
    hand = np.pad(hand, ((0, frames - len(hand)), (0, 0), (0, 0)), "reflect")
    return (hand + rng.normal(0, 2, hand.shape)).astype(np.float32)

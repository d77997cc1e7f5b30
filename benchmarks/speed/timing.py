"""Work and its baseline are timed in turns, so that both meet the same machine."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stgae_jax.datasets.film.takes import EXAMPLES, read_takes
from stgae_jax.datasets.generator import generate_hand

Work = Callable[[], object]


class Row(NamedTuple):
    """A line of the table holds one measurement of ours, and the same for its baseline."""

    work: str
    baseline: str
    ours: float
    theirs: float
    unit: str = "ms"


def fastest(*works: Work, rounds: int = 7) -> list[float]:
    """Run the works in turns, and return each one's least time in ms.

    A first round, which compiles, does not count.
    """

    def once(work: Work) -> float:
        start = time.perf_counter()
        work()
        return 1000 * (time.perf_counter() - start)

    return np.min([[once(work) for work in works] for _ in range(rounds + 1)][1:], 0).tolist()


def noisy_hand(frames: int, fps: float, seed: int = 0) -> np.ndarray:
    """Return a generated (frames, 21, 3) hand in mm, under 2 mm of white noise."""
    rng = np.random.default_rng(seed)
    hand = generate_hand(rng, min(frames, 8000), fps)
    hand = np.pad(hand, ((0, frames - len(hand)), (0, 0), (0, 0)), "reflect")
    return (hand + rng.normal(0, 2, hand.shape)).astype(np.float32)


def tracked_hand(frames: int) -> np.ndarray:
    """Return MediaPipe's real output for the example films, played to and fro to this length.

    The result is (frames, 21, 3) in about mm, without the frames in which the hand was lost.
    White noise would flatter us, since SciPy's median takes twice as long on it.
    """
    films = [take.tracked for take in read_takes(EXAMPLES) if take.kind == "image"]
    longest = max((hand[np.isfinite(hand).all((1, 2))] for hand in films), key=len)
    return np.pad(longest, ((0, frames - len(longest)), (0, 0), (0, 0)), "reflect")

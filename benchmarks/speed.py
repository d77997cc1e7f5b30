"""The time of `denoise`, as a ratio to SciPy's median and Butterworth filters in the same run."""

import timeit
import tracemalloc
from collections.abc import Callable

import numpy as np
from scipy import ndimage, signal

import stgae_jax as sj
from stgae_jax.datasets.generator import generate_hand


def fastest(work: Callable[[], object]) -> float:
    """Seconds. The first of the calls compiles."""
    return min(timeit.repeat(work, number=1, repeat=5))


def classical(joints: np.ndarray) -> np.ndarray:
    robust = ndimage.median_filter(joints, (7, 1, 1), mode="nearest")
    return signal.sosfiltfilt(signal.butter(4, 4, fs=30, output="sos"), robust, axis=0)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    short = generate_hand(rng, 8000, 30) + rng.normal(0, 2, (8000, 21, 3)).astype(np.float32)
    long = np.tile(short, (10, 1, 1))
    ours = fastest(lambda: sj.denoise(short, "mediapipe21", 30))
    print(f"8,000 frames: {ours:.2f} s, {ours / fastest(lambda: classical(short)):.1f} times SciPy")
    tenfold = fastest(lambda: sj.denoise(long, "mediapipe21", 30))
    print(f"80,000 frames: {tenfold / ours:.1f} times as long")
    tracemalloc.start()
    sj.denoise(long, "mediapipe21", 30)
    print(f"NumPy's peak: {tracemalloc.get_traced_memory()[1] / long.nbytes:.1f} times the input")

"""`denoise` against SciPy's filters and `correct_depth` against it; both on longer clips."""

import tracemalloc
from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage, signal
from timing import Row, fastest, tracked_hand

import stgae_jax as sj


def classical(joints: np.ndarray) -> np.ndarray:
    """Clean joints as a SciPy user would: a 7-frame median, then a Butterworth filter."""
    robust = ndimage.median_filter(joints, (7, 1, 1), mode="nearest")
    return signal.sosfiltfilt(signal.butter(4, 4, fs=30, output="sos"), robust, axis=0)


def clean(joints: np.ndarray) -> np.ndarray:
    """Clean joints with the default model."""
    return sj.denoise(joints, "mediapipe21", 30)


def correct(landmarks: np.ndarray) -> np.ndarray:
    """Correct image landmarks' depth with the depth prior."""
    return sj.correct_depth(landmarks, 30)


def extra_megabytes(joints: np.ndarray, work: Callable[[np.ndarray], np.ndarray] = clean) -> float:
    """Return NumPy's peak memory during the work, less the result.

    XLA's buffers are not counted. They are those of one chunk for each thread.
    """
    tracemalloc.start()
    work(joints)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - joints.nbytes) / 1e6


def rows() -> Iterator[Row]:
    """Yield the times and the memory of `denoise` and `correct_depth`."""
    short, long = tracked_hand(8000), tracked_hand(80_000)
    times = fastest(lambda: clean(short), lambda: classical(short))
    yield Row("denoise, 8,000 frames", "SciPy's median and Butterworth", *times)
    times = fastest(lambda: clean(long), lambda: clean(short), rounds=3)
    yield Row("denoise, 80,000 frames", "8,000 frames", *times)
    seen = [x - x[:, :1] * np.float32([0, 0, 1]) + np.float32([640, 360, 0]) for x in (short, long)]
    times = fastest(lambda: correct(seen[0]), lambda: clean(seen[0]))
    yield Row("correct_depth, 8,000 frames", "denoise", *times)
    memory = (extra_megabytes(x, correct) for x in seen[::-1])
    yield Row("its extra memory at 80,000 frames", "8,000 frames", *memory, "MB")
    for joints in (short, long):
        joints[100::50, 5:9] = np.nan
    yield Row(
        "its extra memory, with gaps", "8,000 frames", *map(extra_megabytes, (long, short)), "MB"
    )

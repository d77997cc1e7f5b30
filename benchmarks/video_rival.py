"""MediaPipe itself on a video, for `video.py`. It runs in the environment that `stgae film` makes.

python benchmarks/video_rival.py VIDEO OUT.npz
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from stgae_jax.datasets.film.worker import frames_of, tracked


def timed(frames: Iterator[np.ndarray], seconds: list[float]) -> Iterator[np.ndarray]:
    """Yield the frames, and note in `seconds` how long each is worked on."""
    for frame in frames:
        given = time.perf_counter()
        yield frame
        seconds.append(time.perf_counter() - given)


if __name__ == "__main__":
    start, each = time.perf_counter(), []
    found = tracked(timed(frames_of(Path(sys.argv[1])), each), complexity=1)
    np.savez(sys.argv[2], seconds=time.perf_counter() - start, frame_seconds=each, **found)

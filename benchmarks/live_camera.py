"""Time `sj.Tracker` beside MediaPipe on a clip of one hand, and watch its memory.

    python benchmarks/live_camera.py CLIP [--frames 108000]

Both trackers are given decoded pictures, and are timed on each. For memory, the clip is played to
and fro for `--frames`: an hour at 30 fps takes about 25 minutes.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from video import frames, mediapipe_on

import stgae_jax as sj

MOST_PICTURES = 300
ROUNDS = 3


def frame_times(pictures: list[np.ndarray], hands: int) -> np.ndarray:
    """Return the seconds that a new tracker takes for each picture."""
    tracker, seconds = sj.Tracker(hands), []
    for number, picture in enumerate(pictures):
        start = time.perf_counter()
        tracker.push(picture, number / 30)
        seconds.append(time.perf_counter() - start)
    return np.array(seconds)


def memory_growth(pictures: list[np.ndarray], count: int) -> float:
    """Return the peak memory after so many frames, over that after a tenth of them."""
    tracker, peaks, to_and_fro = sj.Tracker(), [], pictures + pictures[::-1]
    for number in range(1, count + 1):
        tracker.push(to_and_fro[number % len(to_and_fro)], number / 30)
        if number in (count // 10, count):
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    return peaks[1] / peaks[0]


def main() -> None:
    """Print the ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("--frames", type=int, default=3000, help="for the test of memory")
    arguments = parser.parse_args()
    pictures = list(frames(arguments.clip, MOST_PICTURES))
    theirs, ours = [], {1: [], 2: []}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(ROUNDS):
            theirs.append(
                mediapipe_on(arguments.clip, Path(folder))["frame_seconds"][:MOST_PICTURES]
            )
            for hands, rounds in ours.items():
                rounds.append(frame_times(pictures, hands))
    # Each frame's least time over the rounds leaves out what other programs took from it.
    baseline = np.min(theirs, 0)
    print(f"MediaPipe with max_num_hands=1: {1000 * np.median(baseline):.1f} ms a frame")
    for hands, rounds in ours.items():
        seconds = np.min(rounds, 0)
        print(
            f"hands={hands}: median {np.median(seconds) / np.median(baseline):.2f} and mean "
            f"{seconds.mean() / baseline.mean():.2f} of MediaPipe's; the slowest 1% start at "
            f"{np.quantile(seconds, 0.99) / np.median(seconds):.2f} of the median"
        )
    growth = memory_growth(pictures, arguments.frames)
    print(f"Memory after {arguments.frames:,} frames, over that after a tenth: {growth:.3f}")


if __name__ == "__main__":
    main()

"""Time triangulation beside the tracking before it, and see how its memory grows.

    python benchmarks/cameras.py

Tracking is timed on the tests' films. Triangulation gets a minute of four views of the same moving
hand, as simulated landmarks with gaps, and must find the cameras and their offsets by itself. Its
time includes the cleaning, and leaves out compiling.
"""

import sys
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np

import stgae_jax as sj
from stgae_jax.formats.recording import recording_of_hands

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from rigs import FOLDER, camera_at, moving_hand

FPS = 30
CAMERAS = {0: 0.0, 45: 1.3, -50: -2.1, 100: 0.6}  # each one's degrees around, and its start


def views(seconds: int) -> list[sj.Recording]:
    """Return what each camera sees in so many seconds."""
    rng, recordings = np.random.default_rng(0), []
    for degrees, start in CAMERAS.items():
        camera = camera_at("", degrees)
        pixels = camera.focal * camera.places(moving_hand(start + np.arange(seconds * FPS) / FPS))
        pixels = np.pad(
            pixels + camera.size / 2 + rng.normal(0, 2, pixels.shape), [(0, 0), (0, 0), (0, 1)]
        )
        pixels[np.repeat(rng.random(seconds) < 0.2, FPS)] = np.nan
        recording = recording_of_hands("landmarks", {"hand": pixels}, None, FPS, None)
        recordings.append(replace(recording, planar=True, picture_size=(640, 480)))
    return recordings


def main() -> None:
    """Print the ratios."""
    sj.track(FOLDER / "front.mp4")
    start = time.perf_counter()
    frames = len(sj.track(FOLDER / "front.mp4").joints)
    tracking = (time.perf_counter() - start) / frames * 60 * FPS * len(CAMERAS)
    minute = views(60)
    sj.triangulate(minute)
    start = time.perf_counter()
    sj.triangulate(minute)
    seconds = time.perf_counter() - start
    print(f"A minute of four views: {seconds:.1f} s, {seconds / tracking:.2f} of tracking them")

    peaks = []
    for recordings in (minute, views(300)):
        tracemalloc.start()
        sj.triangulate(recordings)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    print(
        f"Peak memory at five minutes: {peaks[1] / 2**20:.0f} MB, "
        f"{peaks[1] / peaks[0]:.1f} times that at one"
    )


if __name__ == "__main__":
    main()

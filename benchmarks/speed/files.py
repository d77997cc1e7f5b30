"""The command's start against JAX's own, and a long table's reading and writing."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from timing import Row, fastest, noisy_hand

import stgae_jax as sj

HOUR = 3600 * 60


def save_table(path: Path, frames: int, fps: float, sides: tuple[str, ...]) -> None:
    names = sj.Skeleton.named("mediapipe21").names
    header = [f"{side}_{name}_{axis}" for side in sides for name in names for axis in "xyz"]
    hands = [noisy_hand(frames, fps, i).reshape(frames, -1) + 900 * i for i in range(len(sides))]
    table = np.column_stack([np.arange(frames) / fps, np.hstack(hands) / 1000])
    np.savetxt(path, table, "%.6f", ",", header=",".join(["time", *header]), comments="")


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        noisy, clean = Path(folder, "noisy.csv"), Path(folder, "clean.csv")
        save_table(noisy, 1000, 30, ("right",))
        environment = {name: x for name, x in os.environ.items() if "CACHE" not in name}
        environment["XDG_CACHE_HOME"] = folder
        run = partial(subprocess.run, env=environment, check=True, stdout=subprocess.DEVNULL)
        command = [Path(sys.executable).with_name("stgae"), "denoise", noisy, "-o", clean]
        bare = [sys.executable, "-c", "import jax.numpy as j; j.zeros(1) + 1"]
        times = fastest(lambda: run(command), lambda: run(bare), rounds=4)
        yield Row("stgae denoise again, 1,000 frames", "starting JAX", *times)

        save_table(noisy, HOUR, 60, ("left", "right"))
        recording = sj.read(noisy)
        result = sj.denoise_recording(recording).recording
        times = fastest(
            lambda: (sj.read(noisy), sj.write(clean, result)),
            lambda: sj.denoise_recording(recording),
            rounds=1,
        )
        yield Row("read and write a table: 1 h, 2 hands", "denoising it", *times)

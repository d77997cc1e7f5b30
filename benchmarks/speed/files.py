"""The command's start against JAX's own, and long files' reading and writing."""

import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from pyarrow import csv
from timing import Row, fastest, noisy_hand

import stgae_jax as sj

HOUR = 3600 * 60
_MEMORY = """
import resource, sys, stgae_jax as sj
read, write, peak = sj.read, sj.write, lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
before, recording = peak(), read(sys.argv[1])
recording.joints += 1e-3
write(sys.argv[2], recording)
print((peak() - before) / (1e6 if sys.platform == "darwin" else 1e6 / 1024))
"""


def save_table(path: Path, frames: int, fps: float, sides: tuple[str, ...]) -> None:
    """Write a CSV file with a time column and a noisy hand for each side."""
    names = sj.Skeleton.named("mediapipe21").names
    header = [f"{side}_{name}_{axis}" for side in sides for name in names for axis in "xyz"]
    hands = [noisy_hand(frames, fps, i).reshape(frames, -1) + 900 * i for i in range(len(sides))]
    table = np.column_stack([np.arange(frames) / fps, np.hstack(hands) / 1000])
    np.savetxt(path, table, "%.6f", ",", header=",".join(["time", *header]), comments="")


def save_json(path: Path, frames: int) -> None:
    """Write a noisy hand as JSON, in the form in which MediaPipe's landmarks are logged."""
    hand = (noisy_hand(frames, 30).astype(float) / 1000).tolist()
    points = [[dict(zip("xyz", point, strict=True)) for point in pose] for pose in hand]
    records = [{"timestamp_ms": round(i * 1000 / 30), "landmarks": x} for i, x in enumerate(points)]
    path.write_text(json.dumps(records))


def starts(folder: Path) -> Iterator[Row]:
    """Yield the times of the command's first and later run, beside that of starting JAX."""
    save_table(folder / "short.csv", 1000, 30, ("right",))
    compileall.compile_dir(Path(sj.__file__).parent, quiet=1)  # as pip does
    environment = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    environment["XDG_CACHE_HOME"] = str(folder / "cache")
    run = partial(
        subprocess.run, env=environment, cwd=folder, check=True, stdout=subprocess.DEVNULL
    )
    command = [Path(sys.executable).with_name("stgae"), "denoise", "short.csv", "-o", "clean.csv"]
    first, later, bare = fastest(
        lambda: (shutil.rmtree(folder / "cache", ignore_errors=True), run(command)),
        lambda: run(command),
        lambda: run([sys.executable, "-c", "import jax.numpy as j; j.zeros(1) + 1"]),
        rounds=3,
    )
    yield Row("first stgae denoise, 1,000 frames", "starting JAX", first, bare)
    yield Row("a later one", "starting JAX", later, bare)


def round_trip(
    name: str, source: Path, baseline: str, plain: Callable[..., object]
) -> Iterator[Row]:
    """Yield the time and memory of reading, changing and writing a file, beside `plain`'s time."""
    target = source.with_stem("written")

    def ours() -> None:
        recording = sj.read(source)
        recording.joints += 1e-3
        sj.write(target, recording)

    # A child starts with its parent's peak, so a bare shell stands between them.
    command = ["sh", "-c", '"$@"; :', "sh", sys.executable, "-c", _MEMORY, source, target]
    memory = float(subprocess.check_output(command))
    times = fastest(ours, lambda: plain(source, target), rounds=2)
    yield Row(f"read and write {name}", baseline, *times)
    yield Row("the memory for that", "the file's size", memory, source.stat().st_size / 1e6, "MB")


def by_json(source: Path, target: Path) -> None:
    """Copy a file through Python's own `json` module."""
    with source.open() as old, target.open("w") as new:
        json.dump(json.load(old), new)


def rows() -> Iterator[Row]:
    """Yield the command's starts, and the round trips of a table and a JSON file."""
    with tempfile.TemporaryDirectory() as name:
        yield from starts(folder := Path(name))
        save_table(table := folder / "long.csv", HOUR, 60, ("left", "right"))
        yield from round_trip(
            "a table: 1 h, 2 hands",
            table,
            "pyarrow.csv",
            lambda a, b: csv.write_csv(csv.read_csv(a), b),
        )
        save_json(landmarks := folder / "long.json", 20_000)
        yield from round_trip("JSON: 20,000 frames", landmarks, "json.load and dump", by_json)

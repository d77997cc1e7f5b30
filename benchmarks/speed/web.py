"""The exported ES module on onnxruntime-web in Node, against `Stream.push`."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from timing import Row, fastest, noisy_hand

import stgae_jax as sj
from stgae_jax.cli import main

PUSHES = 100
MODULES = Path(__file__).parents[2] / ".venv" / "node_modules"
SCRIPT = """import { Stream } from "./stgae.js";
const stream = await Stream.create(), frames = FRAMES, times = [];
for (let round = 0; round < 12; round++) {
  const start = performance.now();
  for (const frame of frames) await stream.push(frame);
  times.push((performance.now() - start) / frames.length);
}
console.log(Math.min(...times));
"""


def rows() -> Iterator[Row]:
    """Yield the time of a push in Node, or nothing if its modules are not installed."""
    if not (MODULES / "onnxruntime-web").exists():
        print("The web's step is left out: it needs npm.")
        return
    stream, frames = sj.Stream("mediapipe21", 30), noisy_hand(PUSHES, 30)
    with tempfile.TemporaryDirectory() as folder:
        main(["export", "--skeleton=mediapipe21", "--fps=30", "--web", folder])
        Path(folder, "node_modules").symlink_to(MODULES)
        script = Path(folder, "time.js")
        script.write_text(SCRIPT.replace("FRAMES", json.dumps(frames.reshape(PUSHES, -1).tolist())))
        ours = float(subprocess.check_output(["node", script]))
    (theirs,) = fastest(lambda: [stream.push(frame) for frame in frames])
    yield Row("stgae.js, a push", "Stream.push", ours, theirs / PUSHES)

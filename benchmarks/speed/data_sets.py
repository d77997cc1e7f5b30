"""A folder of short clips against a Python loop, and the compiling of a gradient."""

import contextlib
import io
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from timing import Row, fastest, tracked_hand

import stgae_jax as sj
from stgae_jax.cli import main

CLIPS, FRAMES = 100, 60


def rows() -> Iterator[Row]:
    """Yield the time of the command on a folder, and the times to compile a gradient."""
    clips = tracked_hand(2 * CLIPS * FRAMES).reshape(CLIPS, 2, FRAMES, 21, 3).swapaxes(1, 2).copy()
    clips[:, :, 1, :, 0] += 400
    clips[::4, :, 0] = 0  # a quarter of the clips have one hand
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "clips").mkdir()
        for number, clip in enumerate(clips):
            np.save(folder / "clips" / f"{number}.npy", clip.reshape(FRAMES, 126))

        def command() -> None:
            words = ["denoise", folder / "clips", "-o", folder / "clean", "--fps=30", "--force"]
            with contextlib.redirect_stdout(io.StringIO()):
                main([*map(str, words), f"--summary={folder / 'summary.csv'}"])

        def loop() -> None:
            for path in (folder / "clips").iterdir():
                hands = np.load(path).reshape(-1, 2, 21, 3)
                np.save(folder / "clean.npy", sj.denoise(hands, "mediapipe21", 30))

        yield Row(
            "a folder of 100 short clips",
            "a loop over sj.denoise",
            *fastest(command, loop, rounds=2),
        )

    jax.config.update("jax_enable_compilation_cache", False)
    denoiser, batch = sj.load(skeleton="mediapipe21", fps=30), np.zeros((4, 64, 21, 3), np.float32)

    def loss(weights: sj.Denoiser, joints: jax.Array) -> jax.Array:
        return (jax.vmap(weights)(joints) ** 2).mean()

    def compile_time(function: Callable, **options: object) -> float:
        jax.clear_caches()
        start = time.perf_counter()
        jax.jit(function, **options).lower(denoiser, batch).compile()
        return time.perf_counter() - start

    forward, gradient = compile_time(loss), compile_time(jax.grad(loss))
    yield Row("compiling a gradient, 4 x 64 frames", "compiling its loss", gradient, forward, "s")
    quick = compile_time(jax.grad(loss), compiler_options=sj.quick_compiling())
    yield Row("the same with sj.quick_compiling", "without", quick, gradient, "s")

"""Generate a moving hand, corrupt it, clean it, and save a picture."""

import argparse
from pathlib import Path

_LAYOUT, _FPS, _FRAMES = "mediapipe21", 30.0, 180


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("demo"), help="a folder")
    parser.add_argument("--seed", type=int, default=0, help="picks the hand and the noise")


def run(arguments: argparse.Namespace) -> None:
    import jax
    import numpy as np

    import stgae_jax as sj
    from stgae_jax.datasets.generator import generate_hand
    from stgae_jax.errors import check_number
    from stgae_jax.formats.files import written_whole
    from stgae_jax.motion import filters
    from stgae_jax.motion.measures import measure
    from stgae_jax.report import figures
    from stgae_jax.report.table import format_table

    check_number("--seed", arguments.seed, 0, 2**31)
    rng, skeleton = np.random.default_rng(arguments.seed), sj.Skeleton.named(_LAYOUT)
    truth = generate_hand(rng, _FRAMES, _FPS, _LAYOUT)
    corrupt = jax.jit(sj.corrupt, static_argnums=2)
    noisy = np.asarray(corrupt(jax.random.key(arguments.seed, impl="philox4x32"), truth, skeleton))
    noisy = noisy + rng.normal(0, 1, noisy.shape).astype(np.float32)
    clean = sj.denoise(noisy, skeleton, _FPS)

    rows = {"before": noisy, "median filter": filters.median(noisy, 7), "after": clean}
    errors = jax.jit(measure, static_argnums=2)
    print("A generated hand with jumps, occlusions and jitter. Errors in mm² (mse) and mm:")
    print(format_table({row: errors(motion, truth, skeleton) for row, motion in rows.items()}))

    picture, sample = arguments.output / "demo.png", arguments.output / "noisy.npy"
    comparison = figures.Comparison(skeleton, _FPS, noisy, clean, truth)
    figures.save(figures.before_and_after(comparison), picture)
    with written_whole(sample) as file:
        np.save(file, noisy)
    print(f"Saved {picture}, and the noisy hand as {sample}.")

"""Generate a moving hand, corrupt it, clean it, and save a picture and a page."""

import argparse
from pathlib import Path

_LAYOUT, _FPS, _FRAMES = "mediapipe21", 30.0, 180
_LOST = slice(70, 88), slice(6, 9)  # frames, joints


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
    from stgae_jax.motion.measures import MEASURES, measure
    from stgae_jax.report import figures
    from stgae_jax.report.page import write_report
    from stgae_jax.report.table import format_table

    check_number("--seed", arguments.seed, 0, 2**31)
    rng, skeleton = np.random.default_rng(arguments.seed), sj.Skeleton.named(_LAYOUT)
    truth = generate_hand(rng, _FRAMES, _FPS, _LAYOUT)
    corrupt = jax.jit(sj.corrupt, static_argnums=2)
    noisy = np.asarray(corrupt(jax.random.key(arguments.seed, impl="philox4x32"), truth, skeleton))
    noisy = noisy + rng.normal(0, 1, noisy.shape).astype(np.float32)
    noisy[_LOST] = np.nan
    sample, picture, page = (arguments.output / x for x in ("noisy.npy", "demo.png", "demo.html"))
    with written_whole(sample) as file:
        np.save(file, noisy)
    before = sj.read(sample, skeleton, _FPS, unit="mm")
    after, flags = sj.denoise_recording(before)
    clean, bridged = after.joints, filters.cubic_fill(noisy)

    rows = {"before": bridged, "median filter": filters.median(bridged, 7), "after": clean}
    errors = jax.jit(measure, static_argnums=2)
    print("A generated hand with jumps, jitter and a lost finger. Errors in mm² (mse) and mm:")
    found = {row: errors(motion, truth, skeleton) for row, motion in rows.items()}
    print(format_table({row: {name: found[row][name] for name in MEASURES} for row in rows}))

    comparison = figures.Comparison(skeleton, _FPS, noisy, clean, truth)
    figures.save(figures.before_and_after(comparison), picture)
    write_report(page, "A generated hand", before, after, flags)
    print(f"Saved {picture}, the page {page}, and the noisy hand as {sample}.")

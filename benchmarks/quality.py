"""A model's error under each kind of noise, as a ratio to the best-tuned classical filter.

    python benchmarks/quality.py                  # generated hands
    python benchmarks/quality.py clean/ --skeleton mediapipe21 --fps 30 --unit m
    python benchmarks/quality.py pairs.npz --pairs
    python benchmarks/quality.py --lookahead 0     # live, against the 1-euro filter

Below 1, the model wins. The last row is how far it moves the clean recordings, in mm.
"""

import argparse
import sys
from functools import partial

import jax
import numpy as np
from tuned_filters import best_filter_error, best_live_filter_error, held_through_gaps, mean_error

import stgae_jax as sj
from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.datasets.sources import generated, recorded
from stgae_jax.datasets.windows import Sequence
from stgae_jax.errors import check_choice, check_number
from stgae_jax.motion.noise.family import KINDS
from stgae_jax.report.table import format_table

SHORTEST = 64  # frames
HISS = 0.5  # mm, under each kind that would otherwise leave most samples exact
UNSEEN_SEED = 2**30  # far from the seeds that training draws its hands from


def parse_arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("recordings", nargs="?", help="a clean recording, or a folder of them")
    add("--model", default="default")
    add("--lookahead", type=int, help="score a stream, against filters with no look-ahead")
    add("--skeleton", help="for files that do not say; or the layout of the generated hands")
    add("--fps", type=float, help="for files that do not say")
    add("--unit", choices=("mm", "cm", "m"), default="mm")
    add("--subjects", nargs="+", default=(), help="use only these subjects")
    add("--last", type=float, default=1.0, help="use only this last share of the frames")
    add("--pairs", action="store_true", help="score the tracker output that the files hold")
    add("--kinds", nargs="+", default=list(KINDS), help=f"of: {', '.join(KINDS)}")
    add("--clips", type=int, default=6, help="how many clips to score")
    add("--frames", type=int, default=600, help="the most frames in a clip")
    add("--seed", type=int, default=0)
    return parser.parse_args()


def choose_clips(options: argparse.Namespace) -> list[Sequence]:
    """Return clips that are spread evenly over the recordings, or generated ones."""
    check_number("--seed", options.seed, 0, 2**30)
    check_number("--last", options.last, 0.001, 1)
    check_number("--clips", options.clips, 1)
    check_number("--frames", options.frames, SHORTEST)
    if options.recordings is None:
        if options.pairs:
            raise sj.InputError("--pairs needs recordings.")
        layouts, rates = (options.skeleton or "mediapipe21",), (options.fps or 30,)
        hands = GeneratedConfig(layouts, rates, options.clips, options.frames, smooth=True)
        return generated(hands, UNSEEN_SEED + options.seed)
    known = {name: getattr(options, name) for name in ("skeleton", "fps", "unit", "pairs")}
    sequences = recorded(options.recordings, DataConfig(subjects=options.subjects, **known))
    skipped, clips = round((1 - options.last) * sum(map(len, sequences))), []
    for sequence in sequences:
        starts = range(max(skipped, 0), len(sequence) - SHORTEST + 1, options.frames)
        clips += [sequence[start : start + options.frames] for start in starts]
        skipped -= len(sequence)
    if not clips:
        raise sj.InputError(f"No recording has {SHORTEST} complete frames in a row.")
    return [clips[i] for i in np.unique(np.linspace(0, len(clips) - 1, options.clips, dtype=int))]


@partial(jax.jit, static_argnums=(0, 3))
def add_noise(
    kind: str, key: jax.Array, clean: jax.Array, skeleton: sj.Skeleton, fps: jax.Array
) -> jax.Array:
    """Apply one kind of noise to clean (T, N, 3) motion."""
    noise_key, hiss_key = jax.random.split(key)
    hiss = HISS * (KINDS[kind].hiss > 0.5) * jax.random.normal(hiss_key, clean.shape)
    return KINDS[kind].apply(noise_key, clean + hiss, skeleton, fps)


def corrupted(kind: str, clip: Sequence, frames: int, seed: list[int]) -> np.ndarray:
    """Return a clip of at most `frames` frames under one kind of noise."""
    key = jax.random.key(np.random.default_rng(seed).integers(2**31), impl="philox4x32")
    # Clips of one length share a compiled program.
    padded = np.pad(clip.views[0], ((0, frames - len(clip)), (0, 0), (0, 0)), "reflect")
    return np.asarray(add_noise(kind, key, padded, clip.skeleton, clip.fps))[: len(clip)]


def error(clip: Sequence, noisy: np.ndarray, options: argparse.Namespace, tremor: bool) -> float:
    """Return the model's mean error on a noisy copy of the clip, in mm."""
    settings = {"model": options.model, "lookahead": options.lookahead, "remove_tremor": tremor}
    result = sj.denoise(noisy, clip.skeleton, clip.fps, max_gap=None, **settings)
    # A stream shows no hand that is long lost. It is scored as the filters are: holding still.
    return mean_error(held_through_gaps(result), clip.views[0])


def score(
    cases: list[tuple[Sequence, np.ndarray]], options: argparse.Namespace, tremor: bool
) -> dict[str, float]:
    """Return the best filter's and the model's errors, as geometric means over the cases."""
    rival = best_filter_error if options.lookahead is None else best_live_filter_error
    errors = [
        (rival(noisy, clip.views[0], clip.fps), error(clip, noisy, options, tremor))
        for clip, noisy in cases
    ]
    filtered, ours = np.exp(np.log(np.add(errors, 1e-6)).mean(0))
    return {"filter (mm)": filtered, "model (mm)": ours, "ratio": ours / filtered}


def main(options: argparse.Namespace) -> None:
    """Print a row for each kind of noise, and how far clean input moves."""
    for kind in options.kinds:
        check_choice("kind of noise", kind, KINDS)
    clips, table = choose_clips(options), {}
    print(f"{len(clips)} clips, {sum(map(len, clips)):,} frames.", flush=True)
    for kind in ["pairs"] if options.pairs else options.kinds:
        if options.pairs:
            cases = [(c, noisy) for c in clips if c.tracked is not None for noisy in c.tracked]
        else:
            seed = [options.seed, list(KINDS).index(kind)]
            cases = [
                (c, corrupted(kind, c, options.frames, [*seed, i])) for i, c in enumerate(clips)
            ]
        table[kind] = score(cases, options, kind == "tremor")
    print(format_table(table))
    moved = [error(clip, clip.views[0], options, False) for clip in clips]
    print(f"Clean input moves {np.mean(moved):.2f} mm on average, and {max(moved):.2f} at worst.")


if __name__ == "__main__":
    try:
        main(parse_arguments())
    except sj.InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)

"""MPJPE on CMU's bodies at 30 fps: the best-tuned classical filter, and each model's ratio to it.

    python benchmarks/bodies.py FOLDER [--prefixes 05_ 135_] [--models dgnn default] [--seed N]

Each clip counts the same.
"""

import argparse
import sys
from collections.abc import Callable

import jax
import numpy as np
from scipy.spatial.transform import Rotation
from tuned_filters import best_filter_error, mean_error

import stgae_jax as sj
from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.sources import recorded
from stgae_jax.datasets.windows import Sequence
from stgae_jax.motion.noise.draws import lost_spans
from stgae_jax.report.table import format_table

FPS, MM_PER_UNIT, NOISE, SHARE = 30, 56.44, 5.0, 0.2
# CMU's joint for each of a layout's. It has no face, so the two layouts with one are left out.
CMU_JOINTS = {
    "pelvis": "Hips", "hip": "UpLeg", "knee": "Leg", "ankle": "Foot", "foot": "ToeBase",
    "spine": "Spine", "spine1": "LowerBack", "spine2": "Spine", "spine3": "Spine1",
    "thorax": "Spine1", "neck": "Neck1", "head": "Head_end", "collar": "Shoulder",
    "shoulder": "Arm", "elbow": "ForeArm", "wrist": "Hand", "hand": "HandIndex1",
}  # fmt: skip

Corruption = Callable[[np.random.Generator, np.ndarray], np.ndarray]


def spans(rng: np.random.Generator, shape: tuple[int, ...], share: float) -> np.ndarray:
    """Draw a (T, N) mask that loses this share of the samples, in spans of 0.5 to 2 s."""
    key = jax.random.key(rng.integers(2**31))
    # One length for all clips, so that it compiles once. The ends are seen, as filters need.
    lost = np.array(lost_spans(key, (4096, shape[1]), FPS, share, (0.5, 2.0)))
    return np.pad(np.resize(lost, (shape[0] - 2, shape[1])), ((1, 1), (0, 0)))


def spans_and_root(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Draw a mask of lost spans, in which the root is seen only in the first and last frame."""
    lost = spans(rng, shape, SHARE)
    lost[1:-1, 0] = True
    return lost


def losing(mask: Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]) -> Corruption:
    """Return a corruption that adds white noise, and loses the samples that `mask` draws."""

    def corrupt(rng: np.random.Generator, clean: np.ndarray) -> np.ndarray:
        noisy = rng.normal(clean, NOISE)
        noisy[mask(rng, clean.shape[:2])] = np.nan
        return noisy

    return corrupt


def jitter(rng: np.random.Generator, clean: np.ndarray) -> np.ndarray:
    """Add a camera's noise: 1-3 mm, more along one random axis, with 1% spikes of 25 mm."""
    frames, joints, _ = clean.shape
    noise = rng.normal(0, np.outer(rng.uniform(1, 3, joints), (1, 1, 2)), clean.shape)
    noise += rng.normal(0, (1, 1, 4), (frames, 1, 3))
    spiked = rng.random((frames, joints)) < 0.01
    noise[spiked] += rng.normal(0, 25, (spiked.sum(), 3))
    return clean + noise @ Rotation.random(random_state=rng).as_matrix()


CASES: dict[str, tuple[Corruption, str | None]] = {
    "long gaps": (losing(lambda rng, shape: spans(rng, shape, SHARE)), None),
    "single frames": (losing(lambda rng, shape: rng.random(shape) < SHARE), None),
    "lost root": (losing(spans_and_root), None),
    "jitter": (jitter, None),
    "jitter, h36m17": (jitter, "h36m17"),
    "jitter, smpl24": (jitter, "smpl24"),
}


def in_layout(clip: Sequence, layout: str | None) -> tuple[np.ndarray, sj.Skeleton]:
    """Return a clip's joints and skeleton in a named layout, or as they are for None."""
    if layout is None:
        return clip.views[0], clip.skeleton
    skeleton = sj.Skeleton.named(layout)
    sided = (name.rpartition("_") for name in skeleton.names)
    points = [clip.skeleton.names.index(side.title() + CMU_JOINTS[x]) for side, _, x in sided]
    return clip.views[0][:, points], skeleton


def main(options: argparse.Namespace) -> None:
    """Corrupt each clip in each way, and print the filter's error and the models' ratios to it."""
    clips = recorded(options.folder, DataConfig(suffixes=(".bvh",), mm_per_unit=MM_PER_UNIT))
    clips = [x.at_rate(FPS) for x in clips if x.file.name.startswith(tuple(options.prefixes))]
    if not clips:
        raise sj.InputError(f"No file's name starts with {' or '.join(options.prefixes)}.")
    print(f"{len(clips)} clips, {sum(map(len, clips)):,} frames.", flush=True)
    table = {}
    for name in options.cases:
        (corrupt, layout), errors = CASES[name], []
        rng = np.random.default_rng([options.seed, list(CASES).index(name)])
        for clean, skeleton in (in_layout(clip, layout) for clip in clips):
            noisy = corrupt(rng, clean)
            results = [
                np.nan
                if layout and model != "default"
                else sj.denoise(noisy, skeleton, FPS, max_gap=None, model=model)
                for model in options.models
            ]
            errors.append(
                [best_filter_error(noisy, clean, FPS), *(mean_error(x, clean) for x in results)]
            )
        filtered, *ours = np.exp(np.log(errors).mean(0))
        table[name] = {"filter (mm)": filtered} | dict(
            zip(options.models, ours / filtered, strict=True)
        )
    print(format_table(table))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", help="CMU's clips as BVH")
    parser.add_argument(
        "--prefixes", nargs="+", default=("05_", "135_"), help="of the files' names"
    )
    parser.add_argument("--models", nargs="+", default=("dgnn", "default"))
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--seed", type=int, default=0)
    try:
        main(parser.parse_args())
    except sj.InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)

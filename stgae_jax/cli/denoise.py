"""Clean a recording."""

import argparse
from dataclasses import replace
from pathlib import Path

from stgae_jax.errors import InputError, check_choice


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, help="an .npy of (frames, joints, 3), or an .npz with 'joints'")
    add("-o", "--output", type=Path, required=True, help="an .npy or .npz")
    add("--skeleton", help="a layout such as mediapipe21, if neither file nor model has one")
    add("--fps", type=float, help="frames per second, if the file does not say")
    add("--model", default="default", help="a shipped model, a run's folder or the authors' .h5")
    add("--remove-tremor", action="store_true", help="also remove a 4-12 Hz shake")
    add("--strength", type=float, default=1.0, help="below 1 keeps more detail, above is steadier")
    add("--max-gap", type=float, default=1.0, help="longer gaps stay missing (default: 1 second)")
    add("--force", action="store_true", help="allow the output to replace the input")


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from stgae_jax.formats.recording import SUFFIXES, read, write
    from stgae_jax.inference.denoise import denoise
    from stgae_jax.motion.gaps import find_missing

    source, target = arguments.input, arguments.output
    check_choice("file type", target.suffix.lower(), SUFFIXES)
    recording = read(source, arguments.skeleton, arguments.fps)
    if target.exists() and target.samefile(source) and not arguments.force:
        raise InputError(f"{target} is the input. Choose another output, or add --force.")
    missing = find_missing(recording.joints)
    clips = [
        denoise(
            recording.joints[clip],
            recording.skeleton,
            fps,
            time=None if recording.time is None else recording.time[clip],
            remove_tremor=arguments.remove_tremor,
            strength=arguments.strength,
            max_gap=arguments.max_gap if missing.any() else None,
            model=arguments.model,
        )
        for clip, fps in zip(recording.clips, recording.rates, strict=True)
    ]
    joints = np.concatenate(clips)
    write(target, replace(recording, joints=joints))
    left = find_missing(joints).sum()
    print(
        f"{target}: {len(joints):,} frames of {joints.shape[1]} joints. "
        f"Missing samples: {missing.sum() - left:,} filled, {left:,} left."
    )

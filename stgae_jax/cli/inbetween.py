"""Rebuild the motion from a table of key poses. Write BVH, or a table of all frames."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from stgae_jax.cli.file_options import is_table_of_angles
from stgae_jax.cli.hand_files import TABLES, Takes, add_hand_options, hands_in, run_on_hands
from stgae_jax.errors import InputError

if TYPE_CHECKING:
    from stgae_jax.formats.fitted_hands import Take


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae inbetween`."""
    add_hand_options(parser)
    add = parser.add_argument
    add("--wrist", type=Path, metavar="FILE", help="take the wrist's path from this recording")
    add("--model", default="travelnet", help="the folder of a TravelNet run")


def run(arguments: argparse.Namespace) -> None:
    """Fill in the frames between each table's key poses with TravelNet, and write them all."""
    import numpy as np

    from stgae_jax.formats.angle_table import read_table
    from stgae_jax.kinematics.hand import resampled
    from stgae_jax.methods.travelnet.api import rebuilt
    from stgae_jax.methods.travelnet.method import TravelNetConfig
    from stgae_jax.models.weights import open_method

    model = open_method(arguments.model, TravelNetConfig)
    wrists = arguments.wrist and {x.name: x for x in hands_in(arguments.wrist, arguments)[0]}

    def fill_between(keys: "Take") -> "Take":
        """Return every frame from a hand's first key to its last.

        The fingers come from the model. The wrist is interpolated, from --wrist or the keys.
        """
        frames = np.arange(keys.frames[0], keys.frames[-1] + 1)
        if wrists and keys.name not in wrists:
            raise InputError(f"{arguments.wrist} has no {keys.name!r}, only {', '.join(wrists)}.")
        source = wrists[keys.name] if wrists else keys
        wrist = resampled(source.hand, source.frames, frames)
        angles = rebuilt(model, keys.hand.angles, keys.frames, keys.hand.shape)
        hand = replace(wrist, angles=angles, shape=keys.hand.shape, side=keys.hand.side)
        times = None if keys.times is None else np.interp(frames, keys.frames, keys.times)
        return keys._replace(hand=hand, frames=frames, times=times)

    def motion_of(path: Path) -> Takes:
        """Read a table of key poses, and return its hands' whole motion, and notes for the user."""
        if not is_table_of_angles(path):
            raise InputError("It is no table of angles. Start from what stgae keyposes writes.")
        takes, notes = read_table(path, arguments.fps)
        for take in takes:
            if wrists and take.name in wrists and take.frames[-1] > wrists[take.name].frames[-1]:
                last = wrists[take.name].frames[-1]
                notes.append(f"{arguments.wrist} ends at frame {last:,}; the wrist then stays.")
        if not wrists and any(np.ptp(take.hand.position, 0).any() for take in takes):
            notes.append(
                "The wrist is interpolated between the keys. --wrist keeps its whole path."
            )
        return [fill_between(take) for take in takes], notes

    run_on_hands(arguments, (".bvh", *TABLES), motion_of)

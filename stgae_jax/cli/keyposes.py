"""Find the fingers' key poses, and write them as a table to edit."""

import argparse
from pathlib import Path

from stgae_jax.cli.hand_files import TABLES, Takes, add_hand_options, hands_in, run_on_hands


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae keyposes`."""
    add_hand_options(parser)
    add = parser.add_argument
    add("--bandwidth", type=float, help="times the default: 0.5 gives about twice as many keys")
    add("--model", default="travelnet", help="the folder of a TravelNet run")


def run(arguments: argparse.Namespace) -> None:
    """Choose the key frames of each input's hands, and write only those, as a table of angles."""

    def keys_of(path: Path) -> Takes:
        """Return a file's hands at their key frames only, and notes for the user."""
        from stgae_jax.methods.travelnet.api import key_poses

        takes, notes = hands_in(path, arguments)
        keys = [x.at(key_poses(x.hand, arguments.bandwidth, model=arguments.model)) for x in takes]
        share = sum(len(x.frames) for x in keys) / sum(len(x.frames) for x in takes)
        return keys, [f"That is {share:.0%} of the frames.", *notes]

    run_on_hands(arguments, TABLES, keys_of)

"""Fit a hand with fixed bones and solid fingers. Write BVH, or a table of angles in degrees."""

import argparse

from stgae_jax.cli.hand_files import TABLES, add_hand_options, hands_in, run_on_hands


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_hand_options(parser)


def run(arguments: argparse.Namespace) -> None:
    run_on_hands(arguments, (".bvh", *TABLES), lambda path: hands_in(path, arguments))

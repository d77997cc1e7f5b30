"""Film known hand motion and track it with MediaPipe, to train on. Run it again to resume."""

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from stgae_jax.errors import InputError, check_number
from stgae_jax.system import cache_folder

if TYPE_CHECKING:
    from stgae_jax.datasets.film.studio import Motion

_POSTURES = 10_000  # drawn for --postures, for the hands to move between


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae film`."""
    add = parser.add_argument
    add("folder", type=Path, help="it gets a file for each film")
    add("--films", type=int, default=320, help="how many (default: %(default)s)")
    add("--seed", type=int, default=0, help="picks the motion, hands, rooms and cameras")
    add("--videos", action="store_true", help="also keep each film's pictures, as .avi")
    add("--mesh", choices=("webxr", "makehuman"), default="webxr", help="the hand that is shown")
    add("--postures", action="store_true", help="everyday postures, seen from every side")
    add("--fingers", help="recordings in MediaPipe's layout, which lend their fingers")
    add("--arms", help="a folder of CMU's BVH files, which lend their wrists")
    add("--left-out", default="", metavar="A,B", help="subjects of those that must not be used")


def run(arguments: argparse.Namespace) -> None:
    """Make the films that the folder still lacks, with a worker on each core."""
    from stgae_jax.datasets.film.studio import Shoot, film
    from stgae_jax.system import usable_cores

    check_number("--films", arguments.films, 1, 99_999)
    check_number("--seed", arguments.seed, 0, 2**31)
    if not (tools := cache_folder("film")):
        raise InputError("MediaPipe is kept in the cache. Set XDG_CACHE_HOME to a writable folder.")
    shoot = Shoot(_motion(arguments), arguments.seed, arguments.mesh, arguments.postures)
    film(arguments.folder, shoot, arguments.films, tools, usable_cores(), arguments.videos)
    print(f"Train on them with: --config.data.generated.films_path={arguments.folder}")


def _motion(arguments: argparse.Namespace) -> "Motion":
    """Return the function that draws each film's hand: postures, or the training hands' motion."""
    import numpy as np

    from stgae_jax.datasets.config import GeneratedConfig
    from stgae_jax.datasets.postures import everyday_postures, hand_from_every_side
    from stgae_jax.datasets.sources import sampler_of

    if arguments.postures:
        if arguments.fingers or arguments.arms:
            raise InputError("--postures makes its own motion, so it takes no --fingers or --arms.")
        postures = everyday_postures(np.random.default_rng(arguments.seed), _POSTURES)
        return partial(hand_from_every_side, postures=postures)
    left_out = tuple(arguments.left_out.split(","))
    donors = GeneratedConfig(
        smooth=True,
        fingers_path=arguments.fingers,
        fingers_left_out=left_out,
        arms_path=arguments.arms,
        arms_left_out=left_out,
    )
    return sampler_of(donors).sample

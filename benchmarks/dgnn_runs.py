"""Train DGNN with and without our additions, each until its validation loss is flat.

    python benchmarks/dgnn_runs.py FOLDER [--processes 2]

It leaves three models in its --workdir, for bodies.py to score: `unguided.npz` is the network as
published, `guided.npz` is ours, and `zeroed.npz` is the shipped model with every weight at zero.
until_flat.py says how they train. The same command again goes on where it stopped.
"""

import argparse
import math
from functools import partial
from pathlib import Path

import jax
import numpy as np
from until_flat import EPOCHS, claim_folder, exit_plainly, gain, rounds, run_jobs

from stgae_jax.datasets.splits import Splits, load_splits
from stgae_jax.errors import check_number
from stgae_jax.models.weights import open_model, write_model
from stgae_jax.records import updated
from stgae_jax.training.config import Config, load_config

CONFIG = Path(__file__).parent.parent / "configs" / "dgnn.py"


def train_form(config: Config, splits: Splits, options: argparse.Namespace) -> None:
    """Train one form of the network. Report each round, and keep the best by validation loss."""
    least = math.nan
    folder = options.workdir / config.name
    for done in rounds(config, options.steps, options.rounds, splits, folder):
        if math.isnan(least) or done.loss < least:
            write_model(folder.with_suffix(".npz"), open_model(done.folder))
        print(
            f"{config.name} at rate {done.rate:.2g}, {done.steps:,} steps: validation loss "
            f"{done.loss:.3f}, gain {gain(least, done.loss):.1%}",
            flush=True,
        )
        least = done.loss


def main(options: argparse.Namespace) -> None:
    """Write the zeroed model, and train what is left of both forms."""
    check_number("--steps", options.steps, EPOCHS)
    for option in ("batch", "rounds", "processes"):
        check_number(f"--{option}", getattr(options, option), 1)
    changes = {"data.path": options.folder, "train.batch": options.batch, "train.turns": 1}
    config = load_config(CONFIG, changes | {"train.checkpoint_every": options.steps})
    splits = load_splits(config.data, config.train.seed)
    claim_folder(options.workdir, {"batch": options.batch, "steps": options.steps})

    shipped = open_model("dgnn")
    zeroed = shipped._replace(variables=jax.tree.map(np.zeros_like, shipped.variables))
    write_model(options.workdir / "zeroed.npz", zeroed)
    forms = [
        updated(config, {"name": name, "model.guided": guided})
        for name, guided in (("unguided", False), ("guided", True))
    ]
    run_jobs([partial(train_form, form, splits, options) for form in forms], options.processes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("folder", help="CMU's clips as BVH")
    add("--batch", type=int, default=64, help="the windows in a step")
    add("--steps", type=int, default=500, help="in the first round")
    add("--rounds", type=int, default=6, help="the most that a form trains")
    add("--processes", type=int, default=1, help="2 trains both forms at once")
    add("--workdir", type=Path, default=Path("runs/dgnn_forms"))
    exit_plainly(main, parser.parse_args())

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
from until_flat import (
    Budget,
    add_options,
    budget_of,
    claim_folder,
    exit_plainly,
    gain,
    rounds,
    run_jobs,
)

from stgae_jax.datasets.splits import Splits, load_splits
from stgae_jax.models.weights import open_model, write_model
from stgae_jax.records import updated
from stgae_jax.training.config import Config, load_config

CONFIG = Path(__file__).parent.parent / "configs" / "dgnn.py"
FORMS = ("unguided", "guided")


def train_form(config: Config, budget: Budget, splits: Splits, workdir: Path) -> None:
    """Train one form of the network. Report each round, and keep the best by validation loss."""
    least = math.nan
    folder = workdir / config.name
    for done in rounds(config, budget, splits, folder):
        if math.isnan(least) or done.loss < least:
            write_model(folder.with_suffix(".npz"), open_model(done.folder))
        gained = "" if math.isnan(least) else f", a gain of {gain(least, done.loss):.1%}"
        print(
            f"{config.name} at rate {done.rate:.2g}, {done.steps:,} steps: validation loss "
            f"{done.loss:.3f}{gained}",
            flush=True,
        )
        least = done.loss


def main(options: argparse.Namespace) -> None:
    """Write the zeroed model, and train what is left of the chosen forms."""
    budget = budget_of(options)
    changes = {"data.path": options.folder, "train.batch": options.batch, "train.turns": 1}
    config = load_config(CONFIG, changes | {"train.checkpoint_every": options.steps})
    splits = load_splits(config.data, config.train.seed)
    claim_folder(options.workdir, {"batch": options.batch, "steps": options.steps})

    shipped = open_model("dgnn")
    zeroed = shipped._replace(variables=jax.tree.map(np.zeros_like, shipped.variables))
    write_model(options.workdir / "zeroed.npz", zeroed)
    forms = [updated(config, {"name": x, "model.guided": x == "guided"}) for x in options.forms]
    jobs = [partial(train_form, form, budget, splits, options.workdir) for form in forms]
    run_jobs(jobs, options.processes)


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of this script's options."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", help="CMU's clips as BVH")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    add_options(parser, steps=500, workdir="runs/forms")
    return parser


if __name__ == "__main__":
    exit_plainly(main, make_parser().parse_args())

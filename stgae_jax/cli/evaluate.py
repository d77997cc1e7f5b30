"""Measure a trained model on its test set, beside classical filters, and draw its figures."""

import argparse
import json
from pathlib import Path

from stgae_jax.cli.run_options import add_run_options, config_and_workdir
from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_options(parser)
    parser.add_argument("--json", type=Path, metavar="FILE", help="also save the table as JSON")


def run(arguments: argparse.Namespace) -> None:
    config, workdir = config_and_workdir(arguments)

    from stgae_jax.datasets.splits import describe, load_splits
    from stgae_jax.inference.models import open_model, shipped_names
    from stgae_jax.inference.weights import RUN_WEIGHTS
    from stgae_jax.report.evaluation import save_figures
    from stgae_jax.report.table import format_table
    from stgae_jax.training.checkpoints import changes_since_training
    from stgae_jax.training.evaluation import tabulate, trials

    if (workdir / RUN_WEIGHTS).exists():
        model = open_model(workdir)
        if changes := changes_since_training(workdir, config):
            print(
                f"Note: since training, {'; '.join(changes[:3])}. The network is the run's own, "
                "and other data settings may put frames that it learned from in the test set."
            )
    elif config.name in shipped_names():
        print(f"{workdir} holds no run, so using the shipped weights {config.name!r}.")
        model = open_model(config.name)
    else:
        raise InputError(
            f"{workdir} holds no trained model. Train with the same --config and --workdir first."
        )
    splits = load_splits(config.data, config.train.seed)
    print(describe(config.data, splits), flush=True)
    done = list(trials(config, model, splits.test))
    table = tabulate(done)
    print(format_table(table))
    print("mse_*: mm² (pose by Eq. 16, per joint); mpjpe: mm; accel: mm per frame².")
    if arguments.json:
        with written_whole(arguments.json) as file:
            file.write(json.dumps(table, indent=2).encode())
    print("Figures:", *save_figures(done[0], model, workdir / "figures"))

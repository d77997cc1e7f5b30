"""Measure a trained model on its test set, beside baselines, and draw its figures."""

import argparse
import json
from pathlib import Path

from stgae_jax.cli.outputs import OutputGuard, add_force_option, is_users
from stgae_jax.cli.run_options import add_run_options, config_and_workdir
from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole
from stgae_jax.formats.replacing import check_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_options(parser)
    parser.add_argument("--json", type=Path, metavar="FILE", help="also save the table as JSON")
    add_force_option(parser)


def run(arguments: argparse.Namespace) -> None:
    config, workdir = config_and_workdir(arguments)
    guard = OutputGuard(arguments.force)
    guard.claim([arguments.json] if arguments.json else [])

    from stgae_jax.models.weights import RUN_WEIGHTS, open_model
    from stgae_jax.registry import shipped_weights
    from stgae_jax.report.evaluation import results
    from stgae_jax.report.figures import save
    from stgae_jax.report.table import format_table
    from stgae_jax.training.checkpoints import changes_since_training

    if (workdir / RUN_WEIGHTS).exists():
        model = open_model(workdir)
        if changes := changes_since_training(workdir, config):
            print(
                f"Note: since training, {'; '.join(changes[:3])}. The network is the run's own, "
                "and other data settings may put frames that it learned from in the test set."
            )
    elif config.name in shipped_weights():
        print(f"{workdir} holds no run, so using the shipped weights {config.name!r}.")
        model = open_model(config.name)
    else:
        raise InputError(
            f"{workdir} holds no trained model. Train with the same --config and --workdir first."
        )
    figures = workdir / "figures"
    saves_figures = _can_hold_figures(figures)
    merged: dict[str, dict[str, float]] = {}
    for words, found in results(config, model):
        if found is None:
            print(words, flush=True)
        elif isinstance(found, dict):
            print(f"\n{format_table(found)}\n{words}", flush=True)
            merged |= {row: merged.get(row, {}) | values for row, values in found.items()}
        elif not saves_figures:
            continue
        elif is_users(path := figures / f"{words}.png") and not arguments.force:
            print(f"Kept {path}, which stgae has no record of writing. --force draws it anew.")
        else:
            guard.claim([path])
            with guard.writing():
                save(found, path)
            print("Figure:", path)
    if arguments.json:
        with guard.writing(), written_whole(arguments.json) as file:
            file.write(json.dumps(merged, indent=2).encode())


def _can_hold_figures(folder: Path) -> bool:
    """Try the folder before the work. A run that is only readable can still be measured."""
    try:
        check_writable([folder / "figure.png"])
    except InputError as error:
        print(f"{error} No figures will be saved.")
        return False
    return True

"""Measure a trained model on its test set, beside baselines, and draw its figures."""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from stgae_jax.cli.outputs import OutputGuard, add_force_option, is_users
from stgae_jax.cli.run_options import add_run_options, config_and_workdir
from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole
from stgae_jax.formats.replacing import check_writable

if TYPE_CHECKING:
    from stgae_jax.models.weights import Model
    from stgae_jax.training.config import Config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae eval`."""
    add_run_options(parser)
    parser.add_argument("--model", help="score this in place of the run: a name or a weights file")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also save the table as JSON")
    add_force_option(parser)


def run(arguments: argparse.Namespace) -> None:
    """Evaluate a run's model: print its tables, and save its figures in the run's folder."""
    config, workdir = config_and_workdir(arguments)
    guard = OutputGuard(arguments.force)
    guard.claim([arguments.json] if arguments.json else [])

    from stgae_jax.models.weights import open_model
    from stgae_jax.report.evaluation import results
    from stgae_jax.report.figures import save
    from stgae_jax.report.table import format_table

    model = open_model(arguments.model) if arguments.model else _model_of(workdir, config)
    is_runs_own = not arguments.model and _holds_run(workdir)
    if config.data.pairs and not is_runs_own:
        # No frame needs to be kept from a model that was not trained here.
        config = replace(config, data=replace(config.data, test=1.0))
    figures = workdir / "figures"
    # Another model's figures must not pass for a run's.
    saves_figures = (is_runs_own or not _holds_run(workdir)) and _can_hold_figures(figures)
    all_tables: dict[str, dict[str, float]] = {}
    # The text is a remark, a table's legend, or a figure's name.
    for text, result in results(config, model):
        if result is None:
            print(text, flush=True)
        elif isinstance(result, dict):
            print(f"\n{format_table(result)}\n{text}", flush=True)
            all_tables |= {row: all_tables.get(row, {}) | values for row, values in result.items()}
        elif not saves_figures:
            continue
        elif is_users(path := figures / f"{text}.png") and not arguments.force:
            print(f"Kept {path}, which stgae has no record of writing. --force draws it anew.")
        else:
            guard.claim([path])
            with guard.writing():
                save(result, path)
            print("Figure:", path)
    if arguments.json:
        with guard.writing(), written_whole(arguments.json) as file:
            file.write(json.dumps(all_tables, indent=2).encode())


def _model_of(workdir: Path, config: "Config") -> "Model":
    """Open the model in a run's folder, or else the shipped weights with the config's name."""
    from stgae_jax.models.weights import RUN_WEIGHTS, open_model
    from stgae_jax.registry import shipped_weights
    from stgae_jax.training.checkpoints import changes_since_training

    if (workdir / RUN_WEIGHTS).exists():
        model = open_model(workdir)
        if changes := changes_since_training(workdir, config):
            print(
                f"Note: since training, {'; '.join(changes[:3])}. The network is the run's own, "
                "and other data settings may put frames that it learned from in the test set."
            )
        return model
    if _holds_run(workdir):
        raise InputError(
            f"The run in {workdir} has no model yet, which it gets at the end of its first epoch. "
            "Train on, or score other weights with --model."
        )
    if config.name in shipped_weights():
        print(f"{workdir} holds no run, so using the shipped weights {config.name!r}.")
        return open_model(config.name)
    raise InputError(
        f"{workdir} holds no trained model. Train with the same --config and --workdir first, "
        "or score other weights with --model, such as --model default."
    )


def _holds_run(workdir: Path) -> bool:
    """Tell whether training has begun in a folder."""
    return any((workdir / name).exists() for name in ("weights.npz", "latest", "best", "log.jsonl"))


def _can_hold_figures(folder: Path) -> bool:
    """Tell whether figures can be saved in a folder, and print why if not.

    That is no error, since a run that is only readable can still be measured.
    """
    try:
        check_writable([folder / "figure.png"])
    except InputError as error:
        print(f"{error} No figures will be saved.")
        return False
    return True

"""The options that `train` and `eval` share: a config file, changes to it, and a run's folder."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from stgae_jax.errors import InputError

if TYPE_CHECKING:
    from stgae_jax.training.config import Config

_PREFIX = "--config."


def add_run_options(parser: argparse.ArgumentParser) -> None:
    """Add --config and --workdir, and a line of help on overriding the config's fields."""
    parser.add_argument("--config", required=True, help="a file such as configs/paper.py")
    parser.add_argument("--workdir", type=Path, help="the run's folder (default: runs/NAME)")
    parser.epilog = "Change any field with --config.FIELD=VALUE, as in --config.train.epochs=3."


def config_and_workdir(arguments: argparse.Namespace) -> tuple["Config", Path]:
    """Return the config with the command line's overrides applied, and the run's folder."""
    from stgae_jax.training.config import load_config

    config = load_config(arguments.config, _overrides(arguments.overrides))
    workdir = arguments.workdir or Path("runs") / config.name
    if workdir.is_file():
        raise InputError(f"--workdir must be a folder, and {workdir} is a file.")
    return config, workdir


def _overrides(words: list[str]) -> dict[str, str]:
    """Turn words such as --config.FIELD=VALUE, or --config.FIELD VALUE, into {FIELD: VALUE}."""
    overrides = {}
    remaining = iter(words)
    for word in remaining:
        if not word.startswith(_PREFIX):
            raise InputError(f"Unknown argument {word}. A field is set by {_PREFIX}FIELD=VALUE.")
        name, equals, value = word.removeprefix(_PREFIX).partition("=")
        given = value if equals else next(remaining, None)
        if given is None:
            raise InputError(f"{word} needs a value: {word}=VALUE.")
        overrides[name] = given
    return overrides

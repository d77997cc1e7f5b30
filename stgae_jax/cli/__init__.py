"""The `stgae` command. Each subcommand is a module with `add_arguments` and `run`.

They import JAX only inside `run`, so that `stgae --help` is quick.
"""

import argparse
import gc
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module

from stgae_jax.cli.cache import compilation_cache
from stgae_jax.errors import InputError
from stgae_jax.registry import METHODS

_NAMES = ["denoise", "info", "convert", "demo", "serve", "export", "fit"]
_NAMES += [name for entry in METHODS.values() for name in entry.commands.split()]
_COMMANDS = {x: import_module(f"{__name__}.{x}") for x in (*_NAMES, "film", "train", "eval")}
_WITHOUT_JAX = ("info", "convert")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="stgae", description="Clean noisy hand tracking.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        about = module.__doc__
        module.add_arguments(
            commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        )
    arguments, unknown = parser.parse_known_args(argv)
    if "config" in arguments:
        arguments.overrides = unknown
    elif unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    # Importing and tracing make millions of objects, and hardly any garbage.
    gc.set_threshold(100_000)
    try:
        with nullcontext() if arguments.command in _WITHOUT_JAX else compilation_cache():
            _COMMANDS[arguments.command].run(arguments)
    except (InputError, OSError) as error:
        print(f"stgae {arguments.command}: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print(f"stgae {arguments.command}: Out of memory. Split the recording.", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        print(f"stgae {arguments.command}: interrupted. {stop}".rstrip(), file=sys.stderr)
        return 130
    return 0

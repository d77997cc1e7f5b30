"""The `stgae` command. Each subcommand is a module with `add_arguments` and `run`.

They import JAX only inside `run`, so that `stgae --help` is quick.
"""

import argparse
import atexit
import gc
import io
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from stgae_jax.errors import InputError
from stgae_jax.registry import METHODS

_NAMES = ["denoise", "track", "info", "convert", "demo", "serve", "export", "fit"]
_NAMES += [name for entry in METHODS.values() for name in entry.commands.split()]
_NAMES += ["film", "train", "eval"]
_WITHOUT_JAX = ("info", "convert", "track")


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        # A Windows console lacks most letters.
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    name = "stgae"
    try:
        with _interruptible():
            arguments = _parsed(argv)
            name += f" {arguments.command}"
            _run(arguments)
    except (InputError, OSError) as error:
        print(f"{name}: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print(f"{name}: Out of memory. Split the recording.", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        print(f"{name}: interrupted. {stop}".rstrip(), file=sys.stderr)
        return 130
    return 0


def _parsed(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="stgae", description="Clean noisy hand tracking.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name in _NAMES:
        module = import_module(f"{__name__}.{name}")
        about = module.__doc__
        module.add_arguments(
            commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        )
    arguments, unknown = parser.parse_known_args(argv)
    if "config" in arguments:
        arguments.overrides = unknown
    elif unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    return arguments


def _run(arguments: argparse.Namespace) -> None:
    # Importing and tracing make millions of objects, and hardly any garbage.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    run = import_module(f"{__name__}.{arguments.command}").run
    if arguments.command in _WITHOUT_JAX:
        run(arguments)
        return
    from stgae_jax.models.programs import keeping_programs

    with keeping_programs():
        run(arguments)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Make Ctrl-C count where Python would lose it.

    In a garbage collector's hook it is printed and dropped. While a compiled module loads, it
    becomes another error.
    """
    own = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not own or threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed, report = threading.Event(), sys.unraisablehook

    def interrupt(*_: Any) -> None:
        pressed.set()
        raise KeyboardInterrupt

    def repeat_or_report(event: Any) -> None:
        if event.exc_type is KeyboardInterrupt:
            threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
        else:
            report(event)

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = repeat_or_report
    try:
        yield
    except Exception:
        if pressed.is_set():
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = report

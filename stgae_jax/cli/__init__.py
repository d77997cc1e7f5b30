"""The `stgae` command, which parses the command line and hands over to a subcommand.

Each subcommand is a module of this package with `add_arguments` and `run`. Its docstring is the
text that `--help` shows. It imports JAX only inside `run`, so that `stgae --help` is quick.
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

# In the order in which --help lists them.
_COMMANDS = ["denoise", "track", "info", "convert", "demo", "serve", "export", "fit"]
_COMMANDS += ["triangulate", "measure", "live"]
_COMMANDS += [name for entry in METHODS.values() for name in entry.commands.split()]
_COMMANDS += ["film", "train", "eval"]
_WITHOUT_JAX = ("info", "convert", "track")
_EXIT_FAILED = 2
_EXIT_INTERRUPTED = 130  # 128 + SIGINT, as shells report it


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names, by default the process's own, and return its exit code.

    Bad input, a system error or a lack of memory prints a message with no traceback and gives 2.
    Ctrl-C gives 130, and success 0.
    """
    for stream in (sys.stdout, sys.stderr):
        # A Windows console lacks most letters.
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    name = "stgae"
    try:
        with _interruptible():
            arguments = _parse_arguments(argv)
            name += f" {arguments.command}"
            _run(arguments)
    except (InputError, OSError) as error:
        print(f"{name}: {error}", file=sys.stderr)
        return _EXIT_FAILED
    except MemoryError:
        print(f"{name}: Out of memory. Split the recording.", file=sys.stderr)
        return _EXIT_FAILED
    except KeyboardInterrupt as stop:
        print(f"{name}: interrupted. {stop}".rstrip(), file=sys.stderr)
        return _EXIT_INTERRUPTED
    return 0


def _parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the command line. A command with --config keeps unknown words as its `overrides`."""
    parser = argparse.ArgumentParser(prog="stgae", description="Clean noisy hand tracking.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name in _COMMANDS:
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
    """Run the chosen subcommand. One that uses JAX keeps its compiled programs for next time."""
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
    """Make sure that Ctrl-C leaves this block as a KeyboardInterrupt.

    Python can lose it in two ways. In a garbage collector's hook it is printed and dropped, so
    here it is sent again. While a compiled module loads it becomes another error, so here it is
    turned back. A SIGINT handler that the caller has set is left alone.
    """
    has_default_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not has_default_handler or threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed = threading.Event()
    report = sys.unraisablehook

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

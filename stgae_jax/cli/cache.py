"""The user's cache folder. Nothing in it is needed: a command without it is only slower."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_MOST_BYTES = 2**30
_CACHE_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def cache_folder(name: str) -> Path | None:
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "stgae-jax"
        # It holds programs, so other users must not write there.
        base.mkdir(0o700, parents=True, exist_ok=True)
        (base / name).mkdir(exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return base / name


@contextmanager
def compilation_cache() -> Iterator[None]:
    """Keep compiled programs between runs, unless the user has a cache. Enter before JAX loads."""
    own = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else cache_folder("compiled")
    if own:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(own)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
        with suppress(OSError):
            _drop_oldest(own)
    show = warnings.showwarning

    def show_or_mend(message: Warning | str, *more: Any, **named: Any) -> None:
        if not (fault := _CACHE_FAULT.match(str(message))):
            show(message, *more, **named)
        elif own and fault[1] == "reading":
            # JAX never replaces an entry, even one that a killed run left half written.
            with suppress(OSError):
                for entry in own.glob(f"{fault[2]}-*"):
                    entry.unlink()

    warnings.showwarning = show_or_mend
    try:
        yield
    finally:
        warnings.showwarning = show


def _drop_oldest(folder: Path) -> None:
    total = 0
    for entry in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime):
        total += entry.stat().st_size
        if total > _MOST_BYTES:
            entry.unlink()

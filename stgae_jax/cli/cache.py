"""The user's cache folder. Nothing in it is needed: a command without it is only slower."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole
from stgae_jax.system import cache_folder, digest, package_stamp, stamp

_MOST_BYTES = 2**30
_CACHE_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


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


def traces_folder() -> Path | None:
    """Traced programs lie among the compiled ones, if those are kept in our own folder."""
    import jax

    own, settings = cache_folder("compiled"), jax.config.values
    kept = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return own if kept == str(own) else None


def _drop_oldest(folder: Path) -> None:
    total = 0
    for entry in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime):
        total += entry.stat().st_size
        if total > _MOST_BYTES:
            entry.unlink()


class Manifest:
    """A file is done while it, its outputs, the settings and this package are all as they were."""

    def __init__(self, settings: dict[str, object], tools: Iterable[Path]) -> None:
        self._folder = cache_folder("done")
        self._recipe = sorted(settings.items()), [*map(stamp, tools)], package_stamp()

    def has(self, source: Path, outputs: list[Path]) -> bool:
        note = self._note(outputs)
        with suppress(OSError):
            return note is not None and note.read_bytes() == self._entry(source, outputs)
        return False

    @contextmanager
    def doing(self, source: Path, outputs: list[Path]) -> Iterator[None]:
        before = stamp(source)
        yield
        # A recorder may have written to the source meanwhile.
        if (note := self._note(outputs)) and before == stamp(source):
            with suppress(InputError), written_whole(note) as file:
                file.write(self._entry(source, outputs))

    def _note(self, outputs: list[Path]) -> Path | None:
        return self._folder and self._folder / digest(outputs[0].resolve())

    def _entry(self, source: Path, outputs: list[Path]) -> bytes:
        return digest((self._recipe, [stamp(path) for path in (source, *outputs)])).encode()

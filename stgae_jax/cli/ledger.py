"""Which files of a batch are done. The notes are in the cache, so outputs stand alone."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stgae_jax.cli.cache import cache_folder
from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole


class Ledger:
    """A file is done while it, its outputs, the settings and this package are all as they were."""

    def __init__(self, settings: dict[str, object], tools: Iterable[Path]) -> None:
        package = Path(__file__).parent.parent
        own = sorted([*package.rglob("*.py"), *package.rglob("*.npz")])
        self._folder = cache_folder("done")
        self._recipe = sorted(settings.items()), [_stamp(path) for path in (*tools, *own)]

    def has(self, source: Path, outputs: list[Path]) -> bool:
        note = self._note(outputs)
        with suppress(OSError):
            return note is not None and note.read_bytes() == self._entry(source, outputs)
        return False

    @contextmanager
    def doing(self, source: Path, outputs: list[Path]) -> Iterator[None]:
        before = _stamp(source)
        yield
        # A recorder may have written to the source meanwhile.
        if (note := self._note(outputs)) and before == _stamp(source):
            with suppress(InputError), written_whole(note) as file:
                file.write(self._entry(source, outputs))

    def _note(self, outputs: list[Path]) -> Path | None:
        return self._folder and self._folder / _digest(outputs[0].resolve())

    def _entry(self, source: Path, outputs: list[Path]) -> bytes:
        return _digest((self._recipe, [_stamp(path) for path in (source, *outputs)])).encode()


def _stamp(path: Path) -> object:
    with suppress(OSError):
        facts = path.stat()
        return str(path.resolve()), facts.st_size, facts.st_mtime_ns
    return None


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()

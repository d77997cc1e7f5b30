"""Which files of a batch are done, so that running it again skips them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole
from stgae_jax.system import cache_folder, digest, package_stamp, stamp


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

"""Which files of a batch are done, so that running `stgae denoise` on it again skips them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole
from stgae_jax.system import cache_folder, digest, package_stamp, stamp


class Manifest:
    """A record of finished jobs, kept in the cache as one small file for each.

    A job is done while its source, its outputs, the `settings`, the files in `dependencies` (such
    as models) and this package are all as they were. With no cache, no job is ever done.
    """

    def __init__(self, settings: dict[str, object], dependencies: Iterable[Path]) -> None:
        self._folder = cache_folder("done")
        self._recipe = sorted(settings.items()), [*map(stamp, dependencies)], package_stamp()

    def is_done(self, source: Path, outputs: list[Path]) -> bool:
        """Tell whether these outputs were made from this source, and nothing has changed since."""
        record = self._record_path(outputs)
        with suppress(OSError):
            return record is not None and record.read_bytes() == self._fingerprint(source, outputs)
        return False

    @contextmanager
    def recording(self, source: Path, outputs: list[Path]) -> Iterator[None]:
        """Record the job as done if this block succeeds, and the source has not changed in it."""
        before = stamp(source)
        yield
        # A recorder may have written to the source meanwhile.
        if (record := self._record_path(outputs)) and before == stamp(source):
            with suppress(InputError), written_whole(record) as file:
                file.write(self._fingerprint(source, outputs))

    def _record_path(self, outputs: list[Path]) -> Path | None:
        """Return the path of a job's record, named for its main output. None if no cache."""
        return self._folder and self._folder / digest(outputs[0].resolve())

    def _fingerprint(self, source: Path, outputs: list[Path]) -> bytes:
        """Return a hash of the settings, and of the sizes and times of all of a job's files."""
        return digest((self._recipe, [stamp(path) for path in (source, *outputs)])).encode()

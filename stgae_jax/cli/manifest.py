"""Which files of a batch are done, so that running `stgae denoise` on it again skips them."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from stgae_jax.system import cache_folder, digest, package_stamp, stamp


class Manifest:
    """A record of finished jobs, kept in the cache as one small file for each.

    A job is done while its source, its outputs, the `settings`, the files in `dependencies` (such
    as models) and this package are all as they were. With no cache, no job is ever done.
    """

    def __init__(self, settings: dict[str, object], dependencies: Iterable[Path]) -> None:
        self._folder = cache_folder("done")
        self._recipe = sorted(settings.items()), [*map(stamp, dependencies)], package_stamp()

    def result_of(self, source: Path, outputs: list[Path]) -> list[Any] | None:
        """Return what was noted of a job, if it is done and nothing has changed since, or None."""
        if record := self._record_path(outputs):
            with suppress(OSError, ValueError):
                fingerprint, result = json.loads(record.read_bytes())
                return result if fingerprint == self._fingerprint(source, outputs) else None
        return None

    @contextmanager
    def recording(self, source: Path, outputs: list[Path]) -> Iterator[list[Any]]:
        """Record the job as done if this block succeeds, and the source has not changed in it.

        What the block puts into the list that it is given is kept as the job's result.
        """
        before, result = stamp(source), list[Any]()
        yield result
        # A recorder may have written to the source meanwhile.
        if (record := self._record_path(outputs)) and before == stamp(source):
            # A record that is cut short is no JSON, and only costs doing the job again.
            with suppress(OSError):
                record.write_text(json.dumps([self._fingerprint(source, outputs), result]))

    def _record_path(self, outputs: list[Path]) -> Path | None:
        """Return the path of a job's record, named for its main output. None if no cache."""
        return self._folder and self._folder / digest(outputs[0].resolve())

    def _fingerprint(self, source: Path, outputs: list[Path]) -> str:
        """Return a hash of the settings, and of the sizes and times of all of a job's files."""
        return digest((self._recipe, [stamp(path) for path in (source, *outputs)]))

"""The table of `stgae denoise --summary`: a row for each file and hand, and which to look at."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stgae_jax.cli.batch import Job
from stgae_jax.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from stgae_jax.formats.recording import Recording

_MOST_NAMED = 5  # doubtful files in the closing line


class Summary:
    """The rows of a run, which are saved at `path`. With no path, nothing is measured or saved.

    Attributes:
        rows: for each source, the values of a `Diagnosis` for each of its hands.
    """

    def __init__(self, path: Path | None, processes: int) -> None:
        from stgae_jax.formats.plain_tables import check_table_path

        if path:
            check_table_path(path)
            if processes > 1:
                raise InputError("--summary covers all files, so it takes a run of one process.")
        self.path = path
        self.rows: dict[Path, list[Any]] = {}

    def add(self, job: Job, before: "Recording", after: "Recording", flags: "np.ndarray") -> None:
        """Judge a file that was cleaned."""
        from stgae_jax.pipeline.diagnosis import diagnose

        if self.path:
            self.rows[job.source] = diagnose(before, after, flags)

    def add_failure(self, job: Job, error: InputError) -> None:
        """Note a file that could not be cleaned."""
        from stgae_jax.pipeline.diagnosis import Diagnosis

        cause = str(error).removeprefix(f"{job.source}: ")
        self.rows[job.source] = [Diagnosis(error=cause, doubtful="it could not be cleaned")]

    @contextmanager
    def saving(self, jobs: list[Job]) -> Iterator[None]:
        """Save the table after the block, also if files failed in it, but not after Ctrl-C."""
        try:
            yield
        except InputError:
            self._save(jobs)
            raise
        self._save(jobs)

    def _save(self, jobs: list[Job]) -> None:
        """Write the rows in the order of the jobs, and print how many files are doubtful."""
        from stgae_jax.formats.plain_tables import write_columns
        from stgae_jax.pipeline.diagnosis import Diagnosis, among_others

        if not self.path:
            return
        by_file = {
            (job.name or Path(job.source.name)).as_posix(): [Diagnosis(*x) for x in rows]
            for job in jobs
            if (rows := self.rows.get(job.source))
        }
        by_file = dict(zip(by_file, among_others(list(by_file.values())), strict=True))
        rows = [(name, *row) for name, own in by_file.items() for row in own]
        names = ("file", *Diagnosis._fields)
        assert jobs[0].guard
        with jobs[0].guard.writing():
            write_columns(self.path, {name: [x[k] for x in rows] for k, name in enumerate(names)})
        doubtful = [name for name, own in by_file.items() if any(row.doubtful for row in own)]
        named = ", ".join(doubtful[:_MOST_NAMED] + ["..."] * (len(doubtful) > _MOST_NAMED))
        print(
            f"{self.path}: {len(by_file):,} files, of which {len(doubtful):,} are doubtful"
            + (f" ({named})." if doubtful else ".")
        )

"""What a run keeps in its folder. Each write is whole or absent, whenever the run is killed."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from pathlib import Path

import filelock

from stgae_jax.errors import InputError
from stgae_jax.inference.weights import RUN_WEIGHTS, Model, write_model
from stgae_jax.training import team
from stgae_jax.training.checkpoints import Checkpoints
from stgae_jax.training.config import Config
from stgae_jax.training.log import Log
from stgae_jax.training.progress import Progress
from stgae_jax.training.step import TrainState


class RunFolder(ExitStack):
    """Every process calls each method, and the leader does the work."""

    def __init__(self, workdir: Path, config: Config) -> None:
        super().__init__()
        self._workdir = workdir
        self._latest = Checkpoints(workdir / "latest", config, keep=2)
        self._best = Checkpoints(workdir / "best", config, keep=1)

    def resume(self, state: TrainState) -> tuple[TrainState, Progress]:
        """Take the folder for this run. Returns its newest sound checkpoint, or else `state`."""

        def take() -> dict:
            nonlocal state
            self.enter_context(_sole_use(self._workdir))
            state, progress = self._latest.restore(state) or (state, Progress())
            for draft in self._workdir.glob(".*.part"):
                draft.unlink()
            self._log = self.enter_context(closing(Log(self._workdir, progress.step)))
            return asdict(progress)

        progress = Progress(**team.on_leader(take))
        return team.from_leader(state), progress

    def log(self, step: int, scalars: dict[str, float]) -> None:
        team.on_leader(lambda: self._log.write(step, scalars))

    def save(self, state: TrainState, progress: Progress) -> None:
        team.on_leader(lambda: self._latest.save(state, progress))

    def save_best(self, state: TrainState, progress: Progress, model: Model) -> None:
        team.on_leader(lambda: self._best.save(state, progress))
        team.on_leader(lambda: write_model(self._workdir / RUN_WEIGHTS, model))


@contextmanager
def _sole_use(workdir: Path) -> Iterator[None]:
    """The system drops the lock with its process, so a killed run leaves none behind."""
    lock = filelock.FileLock(workdir / ".lock")
    try:
        workdir.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another run is using {workdir}. Wait for it, or give another --workdir."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write in {workdir}: {error.strerror}.") from None
    try:
        yield
    finally:
        lock.release()

"""What a run keeps in its folder. Each write is whole or absent, whenever the run is killed."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

import filelock
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.summary import scalar

from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole
from stgae_jax.models.weights import RUN_WEIGHTS, Model, write_model
from stgae_jax.training import distributed
from stgae_jax.training.checkpoints import Checkpoints
from stgae_jax.training.config import Config
from stgae_jax.training.schedule import Progress
from stgae_jax.training.step import TrainState


class RunFolder(ExitStack):
    """Every process calls each method, and the primary process does the work."""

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

        progress = Progress(**distributed.on_primary(take))
        return distributed.from_primary(state), progress

    def log(self, step: int, scalars: dict[str, float]) -> None:
        distributed.on_primary(lambda: self._log.write(step, scalars))

    def save(self, state: TrainState, progress: Progress) -> None:
        distributed.on_primary(lambda: self._latest.save(state, progress))

    def save_best(self, state: TrainState, progress: Progress, model: Model) -> None:
        distributed.on_primary(lambda: self._best.save(state, progress))
        distributed.on_primary(lambda: write_model(self._workdir / RUN_WEIGHTS, model))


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


class Log:
    def __init__(self, workdir: Path, resumed_step: int) -> None:
        """Rows after `resumed_step` are dropped, because those steps run again."""
        self._path, board = workdir / "log.jsonl", workdir / "tensorboard"
        lines = self._path.read_bytes().splitlines() if self._path.exists() else []
        with written_whole(self._path) as file:
            file.writelines(row + b"\n" for row in lines if _is_row_up_to(row, resumed_step))
        with self._writing():
            board.mkdir(exist_ok=True)
            # SummaryWriter would write from a thread, where a full disk cannot be reported.
            self._board = EventsWriter(str(board / "events"), f".{os.getpid()}")
            restart = SessionLog(status=SessionLog.START)
            self._add(resumed_step + 1, session_log=restart)

    def write(self, step: int, scalars: dict[str, float]) -> None:
        with self._writing(), self._path.open("a") as file:
            print(json.dumps({"step": step, **scalars}), file=file)
            for name, value in scalars.items():
                self._add(step, summary=scalar(name, value))

    def close(self) -> None:
        with suppress(OSError):  # `write` has reported it
            self._board.close()

    def _add(self, step: int, **content: object) -> None:
        self._board.write_event(Event(wall_time=time.time(), step=step, **content))
        self._board.flush()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write the log in {self._path.parent}: {error.strerror}."
            ) from None


def _is_row_up_to(line: bytes, step: int) -> bool:
    """A killed run may have left half a line."""
    try:
        return bool(json.loads(line)["step"] <= step)
    except (ValueError, KeyError, TypeError):
        return False

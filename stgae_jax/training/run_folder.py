"""What a training run keeps in its folder, on behalf of `loop.py`.

`latest/` has the checkpoints to resume from, and `best/` that of the model which is kept.
`weights.npz` is the same model as users load it. `log.jsonl` and `tensorboard/` have each epoch's
losses. Whenever the run is killed, each checkpoint and weights file is either whole or absent.
"""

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
    """This context manager holds a run's folder, and writes its checkpoints, log and model.

    Call `resume` first. Every process calls each method, and only process 0 does the work.
    """

    def __init__(self, workdir: Path, config: Config) -> None:
        super().__init__()
        self._workdir = workdir
        self._latest = Checkpoints(workdir / "latest", config, keep=2)
        self._best = Checkpoints(workdir / "best", config, keep=1)

    def resume(self, state: TrainState) -> tuple[TrainState, Progress]:
        """Lock the folder for this run, and return the state and progress from which to go on.

        Those are the newest sound checkpoint's. With none, they are `state` and step 0.

        Raises:
            InputError: if another run has the folder, or its checkpoints cannot be used.
        """

        def open_run() -> dict:
            """Lock the folder, restore `state`, tidy up and open the log. Return the progress."""
            nonlocal state
            self.enter_context(_locked(self._workdir))
            state, progress = self._latest.restore(state) or (state, Progress())
            for half_written in self._workdir.glob(".*.part"):
                half_written.unlink()
            self._log = self.enter_context(closing(Log(self._workdir, progress.step)))
            return asdict(progress)

        progress = Progress(**distributed.on_primary(open_run))
        return distributed.from_primary(state), progress

    def log(self, step: int, scalars: dict[str, float]) -> None:
        """Append one step's named numbers to log.jsonl and to TensorBoard."""
        distributed.on_primary(lambda: self._log.write(step, scalars))

    def save(self, state: TrainState, progress: Progress) -> None:
        """Save a checkpoint from which the run can resume."""
        distributed.on_primary(lambda: self._latest.save(state, progress))

    def save_best(self, state: TrainState, progress: Progress, model: Model) -> None:
        """Keep this model as the run's result: as a checkpoint in best/, and as weights.npz."""
        distributed.on_primary(lambda: self._best.save(state, progress))
        distributed.on_primary(lambda: write_model(self._workdir / RUN_WEIGHTS, model))


@contextmanager
def _locked(workdir: Path) -> Iterator[None]:
    """Create the folder and hold its lock, or raise InputError if another run has it.

    The system drops a lock when its process ends, so a killed run leaves none behind.
    """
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
    """The log records a run's scalars twice: as rows of log.jsonl, and as TensorBoard events.

    Args:
        workdir: the run's folder.
        resumed_step: the step from which the run goes on. Rows of later steps are dropped, because
            those steps run again.
    """

    def __init__(self, workdir: Path, resumed_step: int) -> None:
        self._path = workdir / "log.jsonl"
        board = workdir / "tensorboard"
        lines = self._path.read_bytes().splitlines() if self._path.exists() else []
        with written_whole(self._path) as file:
            file.writelines(row + b"\n" for row in lines if _is_row_up_to(row, resumed_step))
        with self._reporting_errors():
            board.mkdir(exist_ok=True)
            # SummaryWriter would write from a thread, where a full disk cannot be reported.
            self._board = EventsWriter(str(board / "events"), f".{os.getpid()}")
            # This event makes TensorBoard discard what it has from that step on.
            restart = SessionLog(status=SessionLog.START)
            self._add_event(resumed_step + 1, session_log=restart)

    def write(self, step: int, scalars: dict[str, float]) -> None:
        """Record one step's named numbers in both places. Raise InputError if that fails."""
        with self._reporting_errors(), self._path.open("a") as file:
            print(json.dumps({"step": step, **scalars}), file=file)
            for name, value in scalars.items():
                self._add_event(step, summary=scalar(name, value))

    def close(self) -> None:
        """Close TensorBoard's event file."""
        with suppress(OSError):  # `write` has already reported a full disk
            self._board.close()

    def _add_event(self, step: int, **content: object) -> None:
        """Write one event with these fields to TensorBoard's file, and flush it."""
        self._board.write_event(Event(wall_time=time.time(), step=step, **content))
        self._board.flush()

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        """Turn an OSError in this block into an InputError that names the run's folder."""
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write the log in {self._path.parent}: {error.strerror}."
            ) from None


def _is_row_up_to(line: bytes, step: int) -> bool:
    """Say whether a line of the log is a valid row, for this step or an earlier one.

    A killed run may have left half a line, which is not.
    """
    try:
        return bool(json.loads(line)["step"] <= step)
    except (ValueError, KeyError, TypeError):
        return False

"""A run's scalars, as JSON lines and for TensorBoard."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.summary import scalar

from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole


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

"""A run's scalars, as JSON lines and for TensorBoard."""

import json
from pathlib import Path

from tensorboardX import SummaryWriter

from stgae_jax.formats.files import written_whole


class Log:
    def __init__(self, workdir: Path, resumed_step: int) -> None:
        """Rows after `resumed_step` are dropped, because those steps run again."""
        self._path = workdir / "log.jsonl"
        lines = self._path.read_text().splitlines(keepends=True) if self._path.exists() else []
        whole = [line for line in lines if line.endswith("\n")]
        with written_whole(self._path) as file:
            file.writelines(
                row.encode() for row in whole if json.loads(row)["step"] <= resumed_step
            )
        self._board = SummaryWriter(str(workdir / "tensorboard"), purge_step=resumed_step + 1)

    def write(self, step: int, scalars: dict[str, float]) -> None:
        with self._path.open("a") as file:
            print(json.dumps({"step": step, **scalars}), file=file)
        for name, value in scalars.items():
            self._board.add_scalar(name, value, step)
        self._board.flush()

    def close(self) -> None:
        self._board.close()

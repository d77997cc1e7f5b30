"""Training a network until its validation loss is flat, for `stgae_tables.py` and `dgnn_runs.py`.

Any run looks flat once its learning rate has fallen to nothing, so that proves little. Here a
network trains in *rounds*. Each is a whole run, with a rate that falls to zero. It starts from the
weights of the round before, and is twice as long. The loss is *flat* when a round, which at least
doubles all training so far, lowers it by less than `FLAT_GAIN`. A round that raises the loss ends
training too. If it does so by much, the loss is not flat, and the rate may be too high.

Each run has a folder of its own, so the same call again goes on where it was stopped.
"""

import argparse
import json
import math
import multiprocessing
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, NamedTuple

from stgae_jax.cli.processes import reuse_freed_memory
from stgae_jax.datasets.splits import Splits
from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.replacing import written_whole
from stgae_jax.models.programs import keeping_programs
from stgae_jax.records import updated
from stgae_jax.training.config import Config
from stgae_jax.training.loop import DivergedError, train

FLAT_GAIN = 0.02
"""The share of the validation loss that a round must take off, for training to go on."""

EPOCHS = 5
"""The validations in each run. Five let the last fifth of a run be a phase of its own."""

_RATE_FACTOR = 3  # between neighbouring learning rates that are tried
_MOST_RATE_MOVES = 3  # in one direction, from the config's own rate


class Budget(NamedTuple):
    """This says how long a network may train.

    Attributes:
        steps: the length of the first round.
        rounds: the most rounds.
        minutes: no round after the first is begun that would end later than this.
    """

    steps: int
    rounds: int
    minutes: float


class Round(NamedTuple):
    """This is where a network stands after a round.

    Attributes:
        folder: the run's folder, which opens as a model.
        steps: the steps of this round and all before it.
        rate: the highest learning rate.
        loss: the lowest validation loss of this round, or infinity if it diverged.
        seconds: the wall time that this round's steps took.
    """

    folder: Path
    steps: int
    rate: float
    loss: float
    seconds: float


def train_once(config: Config, steps: int, splits: Splits, folder: Path) -> Round:
    """Finish a run of so many steps in a folder, unless that is done, and return it as a round."""
    finished = read_json(folder / "finished.json")
    if finished is None:
        budget = {"train.epochs": EPOCHS, "train.epoch_steps": steps // EPOCHS}
        try:
            progress = train(updated(config, budget), splits, folder)
            finished = {"loss": progress.best_loss, "seconds": progress.seconds}
        except DivergedError:
            finished = {"loss": math.inf, "seconds": 0.0}
        write_json(folder / "finished.json", finished)
    return Round(folder, steps, config.train.learning_rate, **finished)


def first_round(config: Config, steps: int, splits: Splits, folder: Path) -> Round:
    """Train at the config's learning rate and at others around it, and return the best run.

    The rate is raised for as long as that lowers the validation loss. If the first rise does not,
    the rate is lowered in the same way.
    """

    def run_at(rate: float) -> Round:
        """Train from scratch at this rate."""
        at_rate = updated(config, {"train.learning_rate": rate})
        return train_once(at_rate, steps, splits, folder / f"rate_{rate:.3g}")

    best = start = run_at(config.train.learning_rate)
    for factor in (_RATE_FACTOR, 1 / _RATE_FACTOR):
        for _ in range(_MOST_RATE_MOVES):
            tried = run_at(best.rate * factor)
            if tried.loss >= best.loss:
                break
            best = tried
        if best is not start:
            break
    return best


def rounds(config: Config, budget: Budget, splits: Splits, folder: Path) -> Iterator[Round]:
    """Train round after round until the validation loss is flat, and yield each as it ends.

    Args:
        config: the network and its training. Its learning rate is the first that is tried.
        budget: the first round's length, and when to stop though the loss is not flat.
        splits: the sequences to train and to validate on.
        folder: gets a folder for each run.
    """
    deadline = time.monotonic() + 60 * budget.minutes
    steps = budget.steps
    last = first_round(config, steps, splits, folder)
    yield last
    for number in range(2, budget.rounds + 1):
        steps *= 2
        run = folder / f"round_{number}"
        if time.monotonic() + 2 * last.seconds > deadline and not run.exists():
            return
        changes = {"train.learning_rate": last.rate, "train.start_from": str(last.folder.resolve())}
        before = last
        last = train_once(updated(config, changes), steps, splits, run)
        last = last._replace(steps=before.steps + steps)
        yield last
        if gain(before.loss, last.loss) < FLAT_GAIN:
            return


def gain(before: float, after: float) -> float:
    """Return the share of a validation loss that further training took off."""
    return 1 - after / before


def add_options(parser: argparse.ArgumentParser, steps: int, workdir: str) -> None:
    """Add the options that both scripts have, with these defaults."""
    add = parser.add_argument
    add("--batch", type=int, default=64, help="the windows in a step")
    add("--steps", type=int, default=steps, help="in a network's first round")
    add("--rounds", type=int, default=8, help="the most rounds that a network trains")
    add("--minutes", type=float, default=math.inf, help="begin no round that would end later")
    add("--processes", type=int, default=1, help="how many networks train at once")
    add("--workdir", type=Path, default=Path(workdir))


def budget_of(options: argparse.Namespace) -> Budget:
    """Return the budget that `add_options` gave, and raise InputError for an impossible option."""
    check_number("--steps", options.steps, EPOCHS)
    for option in ("batch", "rounds", "processes"):
        check_number(f"--{option}", getattr(options, option), 1)
    return Budget(options.steps, options.rounds, options.minutes)


def claim_folder(folder: Path, settings: dict[str, Any]) -> None:
    """Note in a folder which settings its runs have, and raise InputError if they had others."""
    stored = read_json(folder / "settings.json")
    if stored is None:
        write_json(folder / "settings.json", settings)
    elif stored != settings:
        raise InputError(f"The runs in {folder} have {stored}. Give those, or another --workdir.")


def read_json(path: Path) -> Any:
    """Return a JSON file's content, or None if there is no such file."""
    return json.loads(path.read_text()) if path.exists() else None


def write_json(path: Path, content: Any) -> None:
    """Write a JSON file whole or not at all, and make its folder if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with written_whole(path) as file:
        file.write(json.dumps(content, indent=1).encode())


def run_jobs(jobs: Sequence[Callable[[], None]], processes: int) -> None:
    """Run the jobs in their order, so many at a time. With several, each has a new process.

    A job must be picklable. If this process is interrupted, the others save their runs and end.

    Raises:
        InputError: if a job's process failed. The other jobs are finished first.
    """
    if processes == 1:
        for job in jobs:
            _run_job(job)
        return
    # JAX would otherwise give most of a GPU's memory to the first process.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
    waiting = deque(jobs)
    running: dict[Any, BaseProcess] = {}
    failures = 0
    try:
        while waiting or running:
            while waiting and len(running) < processes:
                process = context.Process(target=exit_plainly, args=(_run_job, waiting.popleft()))
                process.start()
                running[process.sentinel] = process
            for sentinel in wait(list(running)):
                ended = running.pop(sentinel)
                ended.join()
                failures += ended.exitcode != 0
    finally:
        for unfinished in running.values():
            unfinished.terminate()
    if failures:
        raise InputError(f"{failures} of {len(jobs)} jobs failed. The same command tries again.")


def _run_job(job: Callable[[], None]) -> None:
    """Run a job with compiled programs kept on disk, since its runs all need the same ones."""
    reuse_freed_memory()
    with keeping_programs():
        job()


def exit_plainly(function: Callable[..., None], *arguments: Any) -> None:
    """Call a function, and end the process without a traceback on bad input or on Ctrl-C."""
    try:
        function(*arguments)
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)

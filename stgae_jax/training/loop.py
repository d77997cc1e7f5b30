"""The training loop, for one process or several."""

import math
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

from stgae_jax.datasets.splits import Splits
from stgae_jax.datasets.windows import Windows
from stgae_jax.errors import InputError
from stgae_jax.interface import Variables
from stgae_jax.models.programs import with_cpu_options
from stgae_jax.models.weights import Model, open_model
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.registry import NO_LONGER_TRAINED, RETIRED
from stgae_jax.training import distributed, schedule
from stgae_jax.training.batches import (
    on_local_devices,
    run_key,
    training_batches,
    validation_batches,
)
from stgae_jax.training.config import Config, settings_of
from stgae_jax.training.run_folder import RunFolder
from stgae_jax.training.schedule import Progress
from stgae_jax.training.step import Steps, TrainState, initial_state, make_steps

# Several processes must wait for each other to agree on stopping.
_STEPS_BETWEEN_VOTES = 10


class DivergedError(InputError):
    """The loss is no longer finite."""


def train(config: Config, splits: Splits, workdir: Path) -> Progress:
    """Train, or go on from the newest checkpoint in `workdir`. The best model is left there."""
    plan = config.train
    windows = Windows(splits.train, config.data.window)
    held_out = Windows(splits.validation, config.data.window, stride=config.data.window)
    skeletons = list(dict.fromkeys(windows.skeletons + held_out.skeletons))
    distributed.check_agreement(_shared_facts(config, windows))
    _check_fit(config, skeletons)
    methods = {skeleton: config.model.build(skeleton) for skeleton in skeletons}
    steps = {
        skeleton: Steps(*map(with_cpu_options, make_steps(method, config)))
        for skeleton, method in methods.items()
    }
    only = skeletons[0] if len(skeletons) == 1 and methods[skeletons[0]].inference else None
    state = initial_state(_first_variables(config, skeletons[0]), plan)

    with RunFolder(workdir, config) as folder, stop_request() as stop:
        state, progress = folder.resume(state)
        state, last_step, losses = on_local_devices(state), schedule.last_step(plan), []
        if progress.step and distributed.is_primary():
            print(f"Resuming {workdir} from step {progress.step:,}.", flush=True)
        started = time.monotonic() - progress.seconds
        batches = training_batches(windows, plan, range(progress.step, last_step))
        total, quiet = max(last_step, progress.step), not distributed.is_primary()
        bar = tqdm(None, config.name, total, initial=progress.step, mininterval=1, disable=quiet)
        with closing(batches), bar:
            for skeleton, batch in batches:
                if schedule.stopped_early(progress, plan):
                    break
                rate, previous = schedule.learning_rate(progress, plan), state
                state, loss = steps[skeleton].train(state, batch, progress.phase, rate)
                # Looking at the step before this one keeps the devices busy meanwhile.
                _check_finite(bool(previous.healthy), progress.step, workdir)
                losses.append(loss)
                seconds = time.monotonic() - started
                progress = replace(progress, step=progress.step + 1, seconds=seconds)
                bar.update()

                if progress.step % plan.epoch_steps == 0 or progress.step == last_step:
                    validation_loss = _validate(steps, state, held_out, config)
                    _check_finite(math.isfinite(validation_loss), progress.step, workdir)
                    scalars = {"loss": float(np.mean(losses)), "validation_loss": validation_loss}
                    bar.set_postfix(scalars)
                    scalars |= {"learning_rate": rate, "phase": progress.phase}
                    folder.log(progress.step, scalars | {"seconds": round(seconds, 1)})
                    losses.clear()
                    improved = plan.keep == "last" or schedule.is_best(progress, validation_loss)
                    progress = schedule.after_validation(progress, validation_loss, plan)
                    if improved:
                        model = Model(config.model, state.variables, only)
                        folder.save_best(state, progress, model)

                votes = jax.process_count() == 1 or progress.step % _STEPS_BETWEEN_VOTES == 0
                stopping = votes and distributed.on_any(stop.is_set()) and progress.step < last_step
                if stopping or progress.step % plan.checkpoint_every == 0:
                    _check_finite(bool(state.healthy), progress.step, workdir)
                    folder.save(state, progress)
                if stopping:
                    raise KeyboardInterrupt(
                        f"Step {progress.step:,} is saved, and the same command resumes from it."
                    )
        folder.save(state, progress)
    return progress


def _validate(
    steps: Mapping[Skeleton, Steps], state: TrainState, held_out: Windows, config: Config
) -> float:
    """The last phase's loss under the same noise each time, so that all epochs compare."""
    if not state.healthy:
        return math.nan
    phase, batches = len(config.train.phases) - 1, validation_batches(held_out, config.train)
    losses = [steps[kind].validate(state.variables, batch, phase) for kind, batch in batches]
    return float(np.mean(losses))


def _first_variables(config: Config, skeleton: Skeleton) -> Variables:
    init, source = config.model.build(skeleton).init, config.train.start_from
    key = run_key(config.train, "init")
    if source is None:
        return jax.jit(init)(key)
    stored = open_model(source)
    if stored.config.method in RETIRED:
        raise InputError(f"train.start_from ({source}) is an old model. {NO_LONGER_TRAINED}")
    fresh = jax.eval_shape(init, key)
    variables = {name: stored.variables.get(name) for name in fresh}
    if jax.tree.map(np.shape, variables) != jax.tree.map(np.shape, fresh):
        raise InputError(
            f"The weights of train.start_from ({source}) do not fit this model and skeleton. "
            "Use the model settings that they were trained with."
        )
    return variables


def _shared_facts(config: Config, windows: Windows) -> dict[str, object]:
    """Hosts may keep their copies of the data in different places."""
    settings = {name: x for name, x in settings_of(config).items() if not name.endswith("path")}
    return settings | {"the data": len(windows), "its devices": jax.local_device_count()}


def _check_fit(config: Config, skeletons: list[Skeleton]) -> None:
    if len(skeletons) > 1 and not config.model.any_skeleton:
        raise InputError(
            f"This model learns one skeleton, and the data has {len(skeletons)}: "
            f"{', '.join(map(repr, skeletons))}. Train on the files of one."
        )
    if any(config.train.batch % parts for parts in (config.train.turns, jax.device_count())):
        raise InputError(
            f"train.batch ({config.train.batch}) must be a multiple of the number of devices "
            f"({jax.device_count()}) and of train.turns ({config.train.turns})."
        )


def _check_finite(finite: bool, step: int, workdir: Path) -> None:
    if not finite:
        raise DivergedError(
            f"The loss turned NaN or infinite at step {step}. The checkpoints in {workdir} are "
            "from before that. Try a lower train.learning_rate, in a new --workdir."
        )


@contextmanager
def stop_request() -> Iterator[threading.Event]:
    """Set by the first signal. A second Ctrl-C stops at once."""
    requested = threading.Event()

    def handle(number: int, _: object) -> None:
        if requested.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        requested.set()

    # Only the main thread may take signals.
    on_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if on_main else ()
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield requested
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)

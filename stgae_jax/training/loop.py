"""The training loop that `stgae train` runs, in one process or in several.

`train` draws batches (`batches.py`), takes compiled steps (`step.py`) at the rate that
`schedule.py` gives, validates after each epoch, and keeps checkpoints, a log and the best model in
the run's folder (`run_folder.py`). With several processes, every one runs this same loop.
"""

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

# Several processes must wait for each other to agree on stopping, so they do not ask at every step.
_STEPS_BETWEEN_STOP_CHECKS = 10


class DivergedError(InputError):
    """Training raises this when its loss is no longer finite."""


def train(config: Config, splits: Splits, workdir: Path) -> Progress:
    """Train a model, or go on from the newest checkpoint in `workdir`.

    Args:
        config: the model, data and training settings.
        splits: the sequences to train and to validate on.
        workdir: the run's folder. It gets checkpoints, a log, and the kept model as weights.npz.

    Returns:
        Where the run stands at its end.

    Raises:
        InputError: if the config does not fit the data, the devices or the run in `workdir`.
        DivergedError: if the loss turns NaN or infinite. Earlier checkpoints stay.
        KeyboardInterrupt: on Ctrl-C or SIGTERM, after the current step is saved.
    """
    plan = config.train
    windows = Windows(splits.train, config.data.window)
    held_out = Windows(splits.validation, config.data.window, stride=config.data.window)
    skeletons = list(dict.fromkeys(windows.skeletons + held_out.skeletons))
    distributed.check_agreement(_facts_to_agree_on(config, windows))
    _check_trainable(config, skeletons)
    methods = {skeleton: config.model.build(skeleton) for skeleton in skeletons}
    steps = {
        skeleton: Steps(*map(with_cpu_options, make_steps(method, config)))
        for skeleton, method in methods.items()
    }
    # A denoiser that learns from a single skeleton is saved with it.
    is_denoiser = methods[skeletons[0]].inference is not None
    saved_skeleton = skeletons[0] if len(skeletons) == 1 and is_denoiser else None
    state = initial_state(_starting_variables(config, skeletons[0]), plan)
    last_step = schedule.last_step(plan)

    with RunFolder(workdir, config) as folder, _stop_request() as stop:
        state, progress = folder.resume(state)
        state = on_local_devices(state)
        if progress.step and distributed.is_primary():
            print(f"Resuming {workdir} from step {progress.step:,}.", flush=True)
        started = time.monotonic() - progress.seconds
        epoch_losses = []
        batches = training_batches(windows, plan, range(progress.step, last_step))
        bar = tqdm(
            desc=config.name,
            total=max(last_step, progress.step),
            initial=progress.step,
            mininterval=1,
            disable=not distributed.is_primary(),
        )
        with closing(batches), bar:
            for skeleton, batch in batches:
                if schedule.stopped_early(progress, plan):
                    break
                rate = schedule.learning_rate(progress, plan)
                previous = state
                state, loss = steps[skeleton].train(state, batch, progress.phase, rate)
                # Waiting only for the step before this one keeps the devices busy meanwhile.
                _check_finite(bool(previous.healthy), progress.step, workdir)
                epoch_losses.append(loss)
                seconds = time.monotonic() - started
                progress = replace(progress, step=progress.step + 1, seconds=seconds)
                bar.update()

                if progress.step % plan.epoch_steps == 0 or progress.step == last_step:
                    validation_loss = _validate(steps, state, held_out, config)
                    _check_finite(math.isfinite(validation_loss), progress.step, workdir)
                    mean_loss = float(np.mean(epoch_losses))
                    epoch_losses.clear()
                    scalars = {"loss": mean_loss, "validation_loss": validation_loss}
                    bar.set_postfix(scalars)
                    scalars |= {"learning_rate": rate, "phase": progress.phase}
                    folder.log(progress.step, scalars | {"seconds": round(seconds, 1)})
                    keep_model = plan.keep == "last" or schedule.is_best(progress, validation_loss)
                    progress = schedule.after_validation(progress, validation_loss, plan)
                    if keep_model:
                        model = Model(config.model, state.variables, saved_skeleton)
                        folder.save_best(state, progress, model)

                stopping = _agreed_to_stop(stop, progress.step) and progress.step < last_step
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
    """Return the mean loss on the held-out windows, or NaN if training has diverged.

    It is always the last phase's loss under the same noise, so that all epochs can be compared.
    """
    if not state.healthy:
        return math.nan
    last_phase = len(config.train.phases) - 1
    losses = [
        steps[skeleton].validate(state.variables, batch, last_phase)
        for skeleton, batch in validation_batches(held_out, config.train)
    ]
    return float(np.mean(losses))


def _starting_variables(config: Config, skeleton: Skeleton) -> Variables:
    """Return fresh random variables, or those of the model that `train.start_from` names.

    Raises:
        InputError: if that model can no longer be trained, or its weights have other shapes.
    """
    init = config.model.build(skeleton).init
    key = run_key(config.train, "init")
    source = config.train.start_from
    if source is None:
        return jax.jit(init)(key)
    stored = open_model(source)
    if stored.config.method in RETIRED:
        raise InputError(f"train.start_from ({source}) is an old model. {NO_LONGER_TRAINED}")
    expected = jax.eval_shape(init, key)
    variables = {name: stored.variables.get(name) for name in expected}
    if jax.tree.map(np.shape, variables) != jax.tree.map(np.shape, expected):
        raise InputError(
            f"The weights of train.start_from ({source}) do not fit this model and skeleton. "
            "Use the model settings that they were trained with."
        )
    return variables


def _facts_to_agree_on(config: Config, windows: Windows) -> dict[str, object]:
    """Return what must be the same in all processes: settings, and counts of windows and devices.

    Paths are left out, because hosts may keep their copies of the data in different places.
    """
    settings = {name: x for name, x in settings_of(config).items() if not name.endswith("path")}
    return settings | {"the data": len(windows), "its devices": jax.local_device_count()}


def _check_trainable(config: Config, skeletons: list[Skeleton]) -> None:
    """Refuse several skeletons for a model of one, and a batch that cannot be split evenly."""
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
    """Raise DivergedError, naming the step and the run's folder, unless the loss was finite."""
    if not finite:
        raise DivergedError(
            f"The loss turned NaN or infinite at step {step}. The checkpoints in {workdir} are "
            "from before that. Try a lower train.learning_rate, in a new --workdir."
        )


def _agreed_to_stop(stop: threading.Event, step: int) -> bool:
    """Say whether any process was asked to stop. Several processes check only every few steps."""
    is_due = jax.process_count() == 1 or step % _STEPS_BETWEEN_STOP_CHECKS == 0
    return is_due and distributed.on_any(stop.is_set())


@contextmanager
def _stop_request() -> Iterator[threading.Event]:
    """Yield an event that Ctrl-C or SIGTERM sets, in place of ending the program.

    That lets the loop save before it stops. A second Ctrl-C raises KeyboardInterrupt at once. The
    earlier signal handlers are put back at the end.
    """
    requested = threading.Event()

    def handle(number: int, _: object) -> None:
        """Note the request to stop, or interrupt at once if this Ctrl-C repeats one."""
        if requested.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        requested.set()

    # Only the main thread may take signals.
    on_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if on_main else ()
    earlier_handlers = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield requested
    finally:
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

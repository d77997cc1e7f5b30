"""The training loop. A step's batch and noise follow from the seed and the step's number."""

import math
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

from stgae_jax.datasets.splits import Splits
from stgae_jax.datasets.windows import Windows
from stgae_jax.errors import InputError
from stgae_jax.inference.models import open_model
from stgae_jax.inference.weights import RUN_WEIGHTS, Model, write_model
from stgae_jax.methods.interface import Variables
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.training import progress as schedule
from stgae_jax.training.checkpoints import Checkpoints
from stgae_jax.training.config import Config
from stgae_jax.training.log import Log
from stgae_jax.training.progress import Progress
from stgae_jax.training.step import TrainState, initial_state, make_steps, replicated, sharded


class DivergedError(InputError):
    """The loss is no longer finite."""


def train(config: Config, splits: Splits, workdir: Path) -> Progress:
    """Train, or go on from the newest checkpoint in `workdir`. The best model is left there."""
    plan = config.train
    windows = Windows(splits.train, config.data.window)
    held_out = Windows(splits.validation, config.data.window, stride=config.data.window)
    skeletons = list(dict.fromkeys(windows.skeletons + held_out.skeletons))
    _check_fit(config, skeletons)
    steps = {skeleton: make_steps(config.model.build(skeleton), config) for skeleton in skeletons}
    # On a CPU this compiles faster than the default generator. Philox fails on several devices.
    root_key = jax.random.key(plan.seed, impl="threefry4x32")
    init_key, train_key, validation_key = jax.random.split(root_key, 3)

    def validate(state: TrainState) -> float:
        """The last phase's loss under the same noise each time, so that all epochs compare."""
        losses = []
        for i, (skeleton, clips) in enumerate(held_out.sweep(plan.batch, plan.validation_batches)):
            batch = sharded(jax.random.fold_in(validation_key, i), clips)
            losses.append(steps[skeleton].validate(state.variables, *batch, len(plan.phases) - 1))
        return float(np.mean(losses))

    latest = Checkpoints(workdir / "latest", config, keep=2)
    best = Checkpoints(workdir / "best", config, keep=1)
    state = initial_state(_first_variables(config, skeletons[0], init_key), plan)
    state, progress = latest.restore(state) or (state, Progress())
    state = replicated(state)
    last_step, losses = schedule.last_step(plan), []
    started = time.monotonic() - progress.seconds
    bar = tqdm(
        total=max(last_step, progress.step), initial=progress.step, desc=config.name, mininterval=1
    )

    with bar, closing(Log(workdir, progress.step)) as log:
        while progress.step < last_step and not schedule.stopped_early(progress, plan):
            rng = np.random.default_rng([plan.seed, progress.step])
            skeleton, clips = windows.sample(rng, plan.batch)
            batch = sharded(jax.random.fold_in(train_key, progress.step), clips)
            rate, previous = schedule.learning_rate(progress, plan), state
            state, loss = steps[skeleton].train(state, *batch, progress.phase, rate)
            # Looking at the step before this one keeps the devices busy meanwhile.
            _check_finite(bool(previous.healthy), progress.step, workdir)
            losses.append(loss)
            progress = replace(progress, step=progress.step + 1, seconds=time.monotonic() - started)
            bar.update()

            epoch_over = progress.step % plan.epoch_steps == 0
            if epoch_over or progress.step == last_step:
                validation_loss = validate(state) if state.healthy else math.nan
                _check_finite(math.isfinite(validation_loss), progress.step, workdir)
                scalars = {"loss": float(np.mean(losses)), "validation_loss": validation_loss}
                bar.set_postfix(scalars)
                scalars |= {"learning_rate": rate, "phase": progress.phase}
                log.write(progress.step, scalars | {"seconds": round(progress.seconds, 1)})
                losses.clear()

                improved = schedule.is_best(progress, validation_loss)
                if epoch_over:
                    progress = schedule.after_epoch(progress, validation_loss, plan)
                if improved:
                    progress = replace(progress, best_loss=validation_loss)
                    best.save(state, progress)
                    only = skeletons[0] if len(skeletons) == 1 else None
                    write_model(workdir / RUN_WEIGHTS, Model(config.model, state.variables, only))
            if progress.step % plan.checkpoint_every == 0 and state.healthy:
                latest.save(state, progress)
    latest.save(state, progress)
    return progress


def _first_variables(config: Config, skeleton: Skeleton, key: jax.Array) -> Variables:
    init, source = config.model.build(skeleton).init, config.train.start_from
    if source is None:
        return jax.jit(init)(key)
    stored, fresh = open_model(source).variables, jax.eval_shape(init, key)
    variables = {name: stored.get(name) for name in fresh}
    if jax.tree.map(np.shape, variables) != jax.tree.map(np.shape, fresh):
        raise InputError(
            f"The weights of train.start_from ({source}) do not fit this model and skeleton. "
            "Use the model settings that they were trained with."
        )
    return variables


def _check_fit(config: Config, skeletons: list[Skeleton]) -> None:
    if len(skeletons) > 1 and not config.model.any_skeleton:
        raise InputError(
            f"This model learns one skeleton, and the data has {len(skeletons)}: "
            f"{', '.join(map(repr, skeletons))}. Train on the files of one."
        )
    if config.train.batch % (config.train.turns * jax.local_device_count()):
        raise InputError(
            f"train.batch ({config.train.batch}) must be a multiple of the number of devices "
            f"({jax.local_device_count()}) times train.turns ({config.train.turns})."
        )


def _check_finite(finite: bool, step: int, workdir: Path) -> None:
    if not finite:
        raise DivergedError(
            f"The loss turned NaN or infinite at step {step}. The checkpoints in {workdir} are "
            "from before that. Try a lower train.learning_rate, in a new --workdir."
        )

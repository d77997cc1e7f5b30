"""Where a run stands: its phase, its learning rate, and when it stops.

These are pure functions of a `Progress`, which the training loop updates and saves in checkpoints.
An *epoch* is the fixed number of steps between two validations. A *phase* is a stretch of epochs in
which the method uses one form of its loss. An epoch is *stale* if its validation loss is no better
than the best so far, and *patience* is how many stale epochs in a row end a phase.
"""

from dataclasses import dataclass, replace

from stgae_jax.training.config import TrainConfig

_WARMUP_SHARE = 0.01  # of a linear schedule's steps, in which the rate rises to its peak


@dataclass(frozen=True)
class Progress:
    """This records how far a run has come.

    Attributes:
        step: the steps that are done.
        phase: the current phase, counted from 0.
        best_loss: the lowest validation loss so far, or None if there is none to compare with.
        stale_epochs: the stale epochs in a row, within this phase.
        decays: all stale epochs so far. Each lowers the rate of the "plateau" schedule.
        seconds: the wall time spent in training, summed over all restarts.
    """

    step: int = 0
    phase: int = 0
    best_loss: float | None = None
    stale_epochs: int = 0
    decays: int = 0
    seconds: float = 0.0


def last_step(config: TrainConfig) -> int:
    """Return the step at which training ends: after all epochs, or at `config.steps` if sooner."""
    planned = config.epochs * config.epoch_steps
    return min(planned, config.steps or planned)


def stopped_early(progress: Progress, config: TrainConfig) -> bool:
    """Say whether the run should stop now, because its last phase has run out of patience."""
    return progress.phase == len(config.phases) - 1 and _out_of_patience(progress, config)


def learning_rate(progress: Progress, config: TrainConfig) -> float:
    """Return the next step's learning rate under `config.schedule`, never below the minimum."""
    if config.schedule == "plateau":
        share = config.decay**progress.decays
    elif config.schedule == "stepped":
        share = config.decay ** (progress.step // (config.decay_epochs * config.epoch_steps))
    else:
        # A short warm-up and then a straight fall to zero: over one phase, or over the whole run.
        if config.schedule == "phased":
            start = _phase_end(progress.phase - 1, config)
            end = _phase_end(progress.phase, config)
        else:
            start = 0
            end = config.epochs * config.epoch_steps
        done = progress.step - start
        planned = max(end - start, 1)
        rising = (done + 1) / (_WARMUP_SHARE * planned)
        falling = 1 - done / planned
        share = min(rising, falling)
    return max(config.learning_rate * share, config.min_learning_rate)


def is_best(progress: Progress, loss: float) -> bool:
    """Say whether a validation loss is below the best so far, or is the first to be compared."""
    return progress.best_loss is None or loss < progress.best_loss


def after_validation(progress: Progress, loss: float, config: TrainConfig) -> Progress:
    """Return the progress with a new validation loss taken into account.

    The best loss is updated. Stale epochs and phases are counted only at an epoch's end, and not
    where a run is validated because it stops within an epoch. The "phased" schedule forgets the
    best loss when a new phase begins, so that the model which is kept comes from the latest phase.
    """
    best_loss = loss if is_best(progress, loss) else progress.best_loss
    if progress.step % config.epoch_steps == 0:
        earlier_phase = progress.phase
        progress = after_epoch(progress, loss, config)
        if config.schedule == "phased" and progress.phase > earlier_phase:
            best_loss = None
    return replace(progress, best_loss=best_loss)


def after_epoch(progress: Progress, loss: float, config: TrainConfig) -> Progress:
    """Count an epoch as stale or not by its validation loss, and start the next phase if it is due.

    A phase is over when its epochs or its patience are used up. `best_loss` is left as it is.
    """
    if is_best(progress, loss):
        progress = replace(progress, stale_epochs=0)
    else:
        progress = replace(
            progress, stale_epochs=progress.stale_epochs + 1, decays=progress.decays + 1
        )
    has_next_phase = progress.phase + 1 < len(config.phases)
    out_of_epochs = progress.step >= _phase_end(progress.phase, config)
    if has_next_phase and (out_of_epochs or _out_of_patience(progress, config)):
        return replace(progress, phase=progress.phase + 1, stale_epochs=0)
    return progress


def _phase_end(phase: int, config: TrainConfig) -> int:
    """Return the step at which a phase is planned to end, in whole epochs. Phase -1 ends at 0."""
    share = sum(config.phases[: phase + 1]) / sum(config.phases)
    return round(share * config.epochs) * config.epoch_steps


def _out_of_patience(progress: Progress, config: TrainConfig) -> bool:
    """Say whether `config.patience` epochs in a row have not improved the validation loss."""
    return config.patience is not None and progress.stale_epochs >= config.patience

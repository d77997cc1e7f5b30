"""What `stgae eval` shows for a model: tables with their legends, and figures.

A method may bring its own evaluation. A denoiser that brings none gets `denoiser_results`.
"""

from collections.abc import Generator
from typing import Any

from matplotlib.figure import Figure

from stgae_jax.datasets.splits import rest_and_test
from stgae_jax.datasets.windows import Sequence
from stgae_jax.errors import InputError
from stgae_jax.models.weights import Model
from stgae_jax.report import figures
from stgae_jax.training.config import Config
from stgae_jax.training.evaluation import Table, tabulate, tabulate_clips, trials

Results = Generator[tuple[str, Table | Figure | None], None, Any]
"""A table and its legend, a figure and its name, or a remark alone."""

_SECONDS_SHOWN = 5


def results(config: Config, model: Model) -> Results:
    """Return the evaluation of a model: its method's own, or else the one for any denoiser.

    Raises:
        InputError: The config is for another method than the model's.
    """
    if config.model.method != model.config.method:
        raise InputError(f"The config is for {config.model.method}, and the run is not.")
    return config.model.results(config, model) or denoiser_results(config, model)


def test_set(config: Config) -> tuple[list[Sequence], str]:
    """Return a config's test sequences, and a line that says their source and size.

    Raises:
        InputError: There are none.
    """
    test = rest_and_test(config.data, config.train.seed)[1]
    if not test:
        raise InputError("The test set is empty. Check data.test_subjects and data.test.")
    source = config.data.path or "No data.path given, so using generated hands"
    return test, f"{source}: {sum(len(x) * len(x.views) for x in test):,} frames to test."


def denoiser_results(config: Config, model: Model) -> Results:
    """Test a denoiser, and yield a remark, the table of errors, and two figures.

    The figures show the start of the first trial. The generator's return value is the `Comparison`
    that they were drawn from, so that a caller can draw more.
    """
    test, about = test_set(config)
    yield about, None
    done = list(trials(config, model, test))
    legend = "mse_*: mm² (pose by Eq. 16, per joint); mpjpe: mm; accel: mm per frame²."
    yield legend, tabulate(done)
    if config.data.pairs:
        yield (
            "Each clip, before and after sj.denoise. mpjpe: mm; velocity: mm per frame.",
            tabulate_clips(done),
        )
    trial = done[0]
    shown = slice(round(_SECONDS_SHOWN * trial.fps))
    noisy, result = trial.results["input"][shown], trial.results["model"][shown]
    comparison = figures.Comparison(trial.skeleton, trial.fps, noisy, result, trial.clean[shown])
    yield "poses", figures.poses(comparison)
    yield "trajectory", figures.trajectory(comparison)
    return comparison

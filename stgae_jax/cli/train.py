"""Train a model. The same command again resumes the run."""

import argparse

from stgae_jax.cli.processes import add_process_options, connect_processes, reuse_freed_memory
from stgae_jax.cli.run_options import add_run_options, config_and_workdir


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae train`."""
    add_run_options(parser)
    add_process_options(parser, meet=True)


def run(arguments: argparse.Namespace) -> None:
    """Load the config's data, train or resume its model, and say how to use the result."""
    reuse_freed_memory()
    config, workdir = config_and_workdir(arguments)
    connect_processes(arguments)

    import jax

    from stgae_jax.datasets.splits import describe, training_splits
    from stgae_jax.training.loop import train

    splits = training_splits(config.model, config.data, config.train.seed)
    print(describe(config.data, splits))
    devices = jax.device_count()
    print(
        f"Compiling for {devices} {jax.default_backend()} device{'s' * (devices > 1)}.", flush=True
    )
    progress = train(config, splits, workdir)
    best = "" if progress.best_loss is None else f" Best validation loss: {progress.best_loss:.4g}."
    print(
        f"Stopped at step {progress.step:,}, after {progress.seconds / 60:.1f} minutes in all."
        f"{best}\nUse it with: stgae {config.model.command} {workdir}"
    )

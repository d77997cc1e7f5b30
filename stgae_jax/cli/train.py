"""Train a model. The same command again resumes the run."""

import argparse

from stgae_jax.cli.allocator import reuse_freed_memory
from stgae_jax.cli.processes import add_process_options, meet_the_others
from stgae_jax.cli.run_options import add_run_options, config_and_workdir

_DENOISE = "denoise IN -o OUT --model"
_USES = {
    "geneoh": "denoise IN -o OUT --object MESH --object-poses FILE --object-model",
    "pahmt": "lift IN -o OUT.bvh --model",
    "travelnet": "keyposes IN -o OUT.csv --model",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_options(parser)
    add_process_options(parser, meet=True)


def run(arguments: argparse.Namespace) -> None:
    reuse_freed_memory()
    config, workdir = config_and_workdir(arguments)
    meet_the_others(arguments)

    import jax

    from stgae_jax.datasets.composed import training_splits
    from stgae_jax.datasets.splits import describe
    from stgae_jax.training.loop import train

    splits = training_splits(config.model.method, config.data, config.train.seed)
    print(describe(config.data, splits))
    devices = jax.device_count()
    print(
        f"Compiling for {devices} {jax.default_backend()} device{'s' * (devices > 1)}.", flush=True
    )
    progress = train(config, splits, workdir)
    best = "" if progress.best_loss is None else f" Best validation loss: {progress.best_loss:.4g}."
    print(
        f"Stopped at step {progress.step:,}, after {progress.seconds / 60:.1f} minutes in all."
        f"{best}\nUse it with: stgae {_USES.get(config.model.method, _DENOISE)} {workdir}"
    )

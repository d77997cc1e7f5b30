"""The STGAE paper's tables: train each row on generated hands for as many steps, and test it.

    python benchmarks/stgae_tables.py nyu14.npz --subject 1 [--tables 1 2 3] [--steps N] [--seeds N]

The same command again goes on where it stopped.
"""

import argparse
import sys
import timeit
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from stgae_jax.cli.processes import reuse_freed_memory
from stgae_jax.datasets.splits import Splits, load_splits
from stgae_jax.errors import InputError, check_number
from stgae_jax.models.weights import open_model
from stgae_jax.pipeline.points import denoise
from stgae_jax.records import updated
from stgae_jax.report.table import format_table
from stgae_jax.training.config import Config, load_config
from stgae_jax.training.evaluation import tabulate, trials
from stgae_jax.training.loop import train

EPOCHS, FULL = 5, "A+B+C"
MEASURES = ("pose", "bone", "sym")
COSTS = ("fps", "MB", "hours")
CONFIGS = Path(__file__).parent.parent / "configs"
# Each row's file in configs/ or its change to paper.py, and the paper's figures for it.
TABLES = {
    "Table 1: methods": {
        "EBF": ("ebf", (70.77, 13.58, 69.22, 143, 4.3, 8)),
        "CNN": ("cnn", (170.37, 23.52, 390.98, 680, 30.4, 10)),
        "ResNet": ("resnet", (59.82, 6.54, 89.14, 686, 15.8, 7)),
        "CAM-GNN": ("cam_gnn", (17.68, 3.56, 32.79, 152, 10.6, 9)),
        FULL: ({}, (2.17, 0.56, 3.81, 2146, 2.1, 6)),
    },
    "Table 2: adjacency": {
        "A": ({"model.adjacency": "A"}, (15.83, 4.61, 26.23)),
        "A*M": ({"model.adjacency": "A*M"}, (13.70, 4.02, 22.70)),
        "B+C": ({"model.adjacency": "B+C"}, (13.69, 4.76, 23.81)),
        "A+C": ({"model.adjacency": "A+C"}, (13.15, 4.31, 20.69)),
        "A+B": ({"model.adjacency": "A+B"}, (14.43, 3.47, 30.03)),
        FULL: ({}, (2.39, 0.69, 4.32)),
    },
    "Table 3: partitions": {
        "no symmetry": ({"model.partitions": "self,bone"}, (9.12, 2.32, 16.98)),
        "no bones": ({"model.partitions": "self,symmetry"}, (11.20, 2.60, 21.10)),
        "no self": ({"model.partitions": "bone,symmetry"}, (14.05, 6.42, 26.10)),
    },
}


def figures(config: Config, seed: int, splits: Splits, workdir: Path) -> list[float]:
    """Train one row with one seed, and return its `MEASURES` followed by its `COSTS`.

    Every run trains on the same frames, and is tested under the same noise.
    """
    hours = train(updated(config, {"train.seed": seed}), splits, workdir).seconds / 3600
    model, longest = open_model(workdir), max(splits.test, key=len)
    scores = tabulate(list(trials(config, model, splits.test)))["model"]
    seconds = min(timeit.repeat(lambda: denoise(longest.views[0], model=model), number=1, repeat=3))
    size = sum(x.nbytes for x in jax.tree.leaves(model.variables)) / 1e6
    return [*(scores[f"mse_{name}"] for name in MEASURES), len(longest) / seconds, size, hours]


def config_of(row: str | dict[str, str], options: argparse.Namespace) -> Config:
    """Return the config of a row of `TABLES`, with the budget and test set of the options."""
    file, changes = (row, {}) if isinstance(row, str) else ("paper", row)
    budget = {"train.epochs": EPOCHS, "train.epoch_steps": options.steps // EPOCHS}
    test = {"data.test_path": options.data, "data.subjects": tuple(options.subject)}
    return load_config(CONFIGS / f"{file}.py", budget | test | changes)


def main(options: argparse.Namespace) -> None:
    """Train and test every row of the chosen tables, and print each beside the paper's figures."""
    check_number("--steps", options.steps, EPOCHS)
    check_number("--seeds", options.seeds, 1)
    splits, done = load_splits(config_of({}, options).data, 0), {}
    for title, variants in (list(TABLES.items())[number - 1] for number in options.tables):
        rows = {}
        for name, (row, published) in variants.items():
            config = replace(config_of(row, options), name=name)
            folder = options.workdir / name.replace("*", "x").replace(" ", "_")
            seeds = range(options.seeds if name == FULL else 1)
            if name not in done:
                done[name] = np.array([figures(config, x, splits, folder / str(x)) for x in seeds])
            columns = (*MEASURES, *COSTS)[: len(published)]
            rows[name] = dict(zip(columns, done[name].mean(0), strict=False))
            rows[name] |= {f"paper: {x}": y for x, y in zip(columns, published, strict=True)}
        print(f"{title} (errors in mm²)\n{format_table(rows)}\n", flush=True)
    if len(runs := done.get(FULL, [])) > 1:
        spans = zip(MEASURES, runs.min(0), runs.max(0), strict=False)
        spread = ", ".join(f"{x} {low:.2f}-{high:.2f}" for x, low, high in spans)
        print(f"{FULL} is the mean of {len(runs)} seeds: {spread}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", help="the test set: a file or a folder")
    parser.add_argument("--subject", nargs="*", default=(), help="test only these")
    parser.add_argument("--tables", type=int, nargs="+", choices=(1, 2, 3), default=(1, 2, 3))
    parser.add_argument("--steps", type=int, default=5000, help="of 8 windows, for each run")
    parser.add_argument("--seeds", type=int, default=3, help="for the full model")
    parser.add_argument("--workdir", type=Path, default=Path("runs/tables"))
    reuse_freed_memory()
    try:
        main(parser.parse_args())
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)

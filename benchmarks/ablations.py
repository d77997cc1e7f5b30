"""Tables 2 and 3 of the STGAE paper: train nine variants on one budget, and test each.

    python benchmarks/ablations.py nyu14.npz [--steps N] [--seeds N] [--workdir runs/ablations]

The same command again goes on where it stopped.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from stgae_jax.cli.processes import reuse_freed_memory
from stgae_jax.datasets.splits import Splits, load_splits
from stgae_jax.errors import InputError, check_number
from stgae_jax.inference.models import open_model
from stgae_jax.records import updated
from stgae_jax.report.table import format_table
from stgae_jax.training.config import Config, load_config
from stgae_jax.training.evaluation import tabulate, trials
from stgae_jax.training.loop import train

EPOCHS, FULL = 5, "A+B+C"
MEASURES = ("pose", "bone", "sym")
# Each variant's change to configs/paper.py, and the errors that the paper gives for it.
TABLES = {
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


def errors(config: Config, seed: int, splits: Splits, workdir: Path) -> list[float]:
    """Every run has the same frames, and the same noise on its test set."""
    train(updated(config, {"train.seed": seed}), splits, workdir)
    scores = tabulate(list(trials(config, open_model(workdir), splits.test)))["model"]
    return [scores[f"mse_{name}"] for name in MEASURES]


def main(options: argparse.Namespace) -> None:
    check_number("--steps", options.steps, EPOCHS)
    check_number("--seeds", options.seeds, 1)
    budget = {"batch": 8, "epochs": EPOCHS, "epoch_steps": options.steps // EPOCHS}
    # A rate that falls on plateaus would give each variant a schedule of its own.
    budget |= {"schedule": "linear", "patience": None, "checkpoint_every": 250}
    base = load_config(
        Path(__file__).parent.parent / "configs" / "paper.py",
        {"data.path": options.data} | {f"train.{name}": x for name, x in budget.items()},
    )
    splits, report = load_splits(base.data, 0), []
    for title, variants in TABLES.items():
        rows = {}
        for name, (changes, published) in variants.items():
            config = updated(base, changes | {"name": name})
            folder = options.workdir / name.replace("*", "x").replace(" ", "_")
            seeds = range(options.seeds if name == FULL else 1)
            runs = np.array([errors(config, seed, splits, folder / str(seed)) for seed in seeds])
            rows[name] = dict(zip(MEASURES, runs.mean(0), strict=True))
            rows[name] |= {f"paper: {x}": y for x, y in zip(MEASURES, published, strict=True)}
            if len(runs) > 1:
                spans = zip(MEASURES, runs.min(0), runs.max(0), strict=True)
                spread = ", ".join(f"{x} {low:.2f}-{high:.2f}" for x, low, high in spans)
                report.append(f"{FULL} is the mean of {len(runs)} seeds: {spread}.")
        report.append(f"{title} (mm²)\n{format_table(rows)}")
    print(*report, sep="\n\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", help="as data.path: a file or a folder")
    parser.add_argument("--steps", type=int, default=2000, help="of 8 windows, for each run")
    parser.add_argument("--seeds", type=int, default=3, help="for the full model")
    parser.add_argument("--workdir", type=Path, default=Path("runs/ablations"))
    reuse_freed_memory()
    try:
        main(parser.parse_args())
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)

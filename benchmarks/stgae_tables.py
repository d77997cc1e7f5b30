"""Train each row of the STGAE paper's three tables on generated hands, test it, and print them.

    python benchmarks/stgae_tables.py nyu14.npz --subject 1 [--tables 1 2 3] [--processes N]

Each network of Table 1 gets the learning rate that suits it, and trains in ever longer rounds until
its validation loss is flat (see until_flat.py). The rows of Tables 2 and 3 all train for as many
steps at one rate, with several seeds.

The same command again goes on where it stopped. With --no-training it prints what is finished.
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from until_flat import (
    EPOCHS,
    FLAT_GAIN,
    claim_folder,
    exit_plainly,
    gain,
    read_json,
    rounds,
    run_jobs,
    train_once,
    write_json,
)

from stgae_jax.cli.processes import reuse_freed_memory
from stgae_jax.datasets.sources import recorded
from stgae_jax.datasets.splits import Splits, load_splits
from stgae_jax.datasets.windows import Sequence, Windows
from stgae_jax.errors import check_number
from stgae_jax.models.programs import with_cpu_options
from stgae_jax.models.weights import Model, open_model
from stgae_jax.pipeline.points import denoise
from stgae_jax.records import updated
from stgae_jax.report.table import format_table
from stgae_jax.training.batches import on_local_devices, run_key, training_batches
from stgae_jax.training.config import Config, load_config
from stgae_jax.training.evaluation import Trial, tabulate, trials
from stgae_jax.training.step import initial_state, make_steps

CONFIGS = Path(__file__).parent.parent / "configs"
MEASURES = ("pose", "bone", "sym")
ABLATION_RATE = 0.01  # the paper's


class Row(NamedTuple):
    """This is one row of a table.

    Attributes:
        file: the name of its file in configs/.
        changes: its changes to that config.
        published: the paper's errors for it, in the order of `MEASURES`.
    """

    file: str
    changes: dict[str, str]
    published: tuple[float, float, float]


METHODS = {
    "EBF": Row("ebf", {}, (70.77, 13.58, 69.22)),
    "CNN": Row("cnn", {}, (170.37, 23.52, 390.98)),
    "ResNet": Row("resnet", {}, (59.82, 6.54, 89.14)),
    "CAM-GNN": Row("cam_gnn", {}, (17.68, 3.56, 32.79)),
    "STGAE": Row("paper", {}, (2.17, 0.56, 3.81)),
}
WHOLE = {"A+B+C": Row("paper", {}, (2.39, 0.69, 4.32))}
ADJACENCIES = {
    "A": Row("paper", {"model.adjacency": "A"}, (15.83, 4.61, 26.23)),
    "A*M": Row("paper", {"model.adjacency": "A*M"}, (13.70, 4.02, 22.70)),
    "B+C": Row("paper", {"model.adjacency": "B+C"}, (13.69, 4.76, 23.81)),
    "A+C": Row("paper", {"model.adjacency": "A+C"}, (13.15, 4.31, 20.69)),
    "A+B": Row("paper", {"model.adjacency": "A+B"}, (14.43, 3.47, 30.03)),
}
PARTITIONS = {
    "no symmetry": Row("paper", {"model.partitions": "self,bone"}, (9.12, 2.32, 16.98)),
    "no bones": Row("paper", {"model.partitions": "self,symmetry"}, (11.20, 2.60, 21.10)),
    "no self": Row("paper", {"model.partitions": "bone,symmetry"}, (14.05, 6.42, 26.10)),
}
TABLES = {1: METHODS, 2: ADJACENCIES | WHOLE, 3: PARTITIONS | WHOLE}
ROWS = METHODS | WHOLE | ADJACENCIES | PARTITIONS


def config_of(name: str, options: argparse.Namespace) -> Config:
    """Return the config of one of `ROWS`, with the batch and the test set that the options give."""
    row = ROWS[name]
    changes = {
        "train.batch": options.batch,
        "train.checkpoint_every": options.steps,
        "data.test_path": options.data,
        "data.subjects": tuple(options.subject),
    }
    return replace(load_config(CONFIGS / f"{row.file}.py", changes | row.changes), name=name)


def results_path(name: str, options: argparse.Namespace) -> Path:
    """Return the file, in a row's folder, that lists its finished rounds or seeds."""
    return options.workdir / name.replace("*", "x").replace(" ", "_") / "results.json"


def errors_of(scores: dict[str, float]) -> dict[str, float]:
    """Pick the paper's three measures from a row of `tabulate`."""
    return {measure: scores[f"mse_{measure}"] for measure in MEASURES}


def tested(config: Config, model: Model | Path, test: list[Sequence]) -> dict[str, float]:
    """Return a model's errors. The config's seed draws the noise, so it is the same for all."""
    return errors_of(tabulate(list(trials(config, open_model(model), test)))["model"])


def train_method(name: str, splits: Splits, options: argparse.Namespace) -> None:
    """Train a row of Table 1 until it is flat, and record its errors after each round."""
    config = config_of(name, options)
    path = results_path(name, options)
    results = read_json(path) or []
    for number, done in enumerate(
        rounds(config, options.steps, options.rounds, splits, path.parent)
    ):
        if number == len(results) and math.isfinite(done.loss):
            training = {"rate": done.rate, "steps": done.steps, "validation": done.loss}
            results.append(tested(config, done.folder, splits.test) | training)
            write_json(path, results)


def train_ablation(name: str, splits: Splits, options: argparse.Namespace) -> None:
    """Train a row of Table 2 or 3 with each seed, and record its errors after each."""
    config = config_of(name, options)
    path = results_path(name, options)
    results = read_json(path) or []
    for seed in range(len(results), options.seeds):
        folder = path.parent / f"seed_{seed}"
        seeded = updated(config, {"train.seed": seed, "train.learning_rate": ABLATION_RATE})
        loss = train_once(seeded, options.ablation_steps, splits, folder)
        results.append(tested(config, folder, splits.test) | {"validation": loss})
        write_json(path, results)


def published(name: str) -> dict[str, float]:
    """Return the paper's errors for a row, as columns."""
    return {f"paper {x}": y for x, y in zip(MEASURES, ROWS[name].published, strict=True)}


def print_table(title: str, rows: dict[str, dict[str, float]]) -> None:
    """Print a table under its title, or say that it has no rows yet."""
    print(f"{title}\n{format_table(rows) if rows else 'No run is finished.'}\n", flush=True)


def print_methods(results: dict[str, list[dict]]) -> None:
    """Print Table 1, with each network at its round of least validation loss, then all rounds."""
    rows = {}
    history = {}
    for name, finished in results.items():
        best = min(finished, key=lambda result: result["validation"])
        rows[name] = {measure: best[measure] for measure in MEASURES} | published(name)
        before = math.nan
        for result in finished:
            history[f"{name} at rate {result['rate']:.2g}, {result['steps']:,} steps"] = {
                "validation": result["validation"],
                "gain, %": 100 * gain(before, result["validation"]),
                "pose": result["pose"],
            }
            before = result["validation"]
    print_table("Table 1 (mm²)", rows)
    print_table(f"Its rounds. A network is flat once a round gains under {FLAT_GAIN:.0%}.", history)


def print_ablation(number: int, results: dict[str, list[dict]]) -> None:
    """Print Table 2 or 3, with each measure's mean over the seeds and its standard deviation."""
    rows = {}
    for name, finished in results.items():
        row = {}
        for measure in MEASURES:
            errors = [result[measure] for result in finished]
            row[measure] = np.mean(errors)
            row[f"{measure} sd"] = np.std(errors, ddof=1) if len(errors) > 1 else math.nan
        rows[f"{name} (seeds: {len(finished)})"] = row | published(name)
    print_table(f"Table {number} (mm²)", rows)


def with_best_shared_correction(trial: Trial) -> np.ndarray:
    """Return the best result that one correction for each pair of frames can give.

    That correction is the pair's mean noise, which takes the truth to know. The CNN's last layer
    repeats each frame, so this bounds its pose error from below.
    """
    noise = trial.results["input"] - trial.clean
    padded = np.pad(noise, ((0, len(noise) % 2), (0, 0), (0, 0)), "edge")
    shared = np.repeat((padded[::2] + padded[1::2]) / 2, 2, axis=0)
    return trial.results["input"] - shared[: len(noise)]


def untrained(config: Config, test: list[Sequence]) -> Model:
    """Return the config's network for the test set's skeleton, as training starts it."""
    skeleton = test[0].skeleton
    variables = jax.jit(config.model.build(skeleton).init)(run_key(config.train, "init"))
    return Model(config.model, variables, skeleton)


def print_references(test: list[Sequence], options: argparse.Namespace) -> None:
    """Print the errors that take no training, for comparison with Table 1."""
    config = config_of("STGAE", options)
    fresh = untrained(config, test)
    zeroed = fresh._replace(variables=jax.tree.map(np.zeros_like, fresh.variables))
    done = list(trials(config, fresh, test))
    for trial in done:
        trial.results["shared"] = with_best_shared_correction(trial)
    scores = tabulate(done)
    rows = {
        "input": errors_of(scores["input"]),
        "STGAE, untrained": errors_of(scores["model"]),
        "STGAE, weights zeroed": tested(config, zeroed, test),
        "the best correction for each pair of frames": errors_of(scores["shared"]),
    }
    print_table("Without training (mm²)", rows)


def cpu_seconds(work: Callable[[], object]) -> float:
    """Return the least CPU time of four calls. The first of them may compile."""
    seconds = []
    for _ in range(4):
        start = time.process_time()
        jax.block_until_ready(work())
        seconds.append(time.process_time() - start)
    return min(seconds)


def costs(name: str, test: list[Sequence], options: argparse.Namespace) -> dict[str, float]:
    """Measure a network's size and its speed here, and the hours that its finished rounds take."""
    config = config_of(name, options)
    model = untrained(config, test)
    ((skeleton, batch),) = training_batches(Windows(test, config.data.window), config.train, [0])
    state = on_local_devices(initial_state(model.variables, config.train))
    step = with_cpu_options(make_steps(config.model.build(skeleton), config).train)
    step_seconds = cpu_seconds(lambda: step(state, batch, 0, config.train.learning_rate))
    joints = max(test, key=len).views[0]
    finished = read_json(results_path(name, options)) or [{"steps": math.nan}]
    return {
        "frames a second": len(joints) / cpu_seconds(lambda: denoise(joints, model=model)),
        "MB": sum(x.nbytes for x in jax.tree.leaves(model.variables)) / 1e6,
        "ms a step": 1000 * step_seconds,
        "hours": finished[-1]["steps"] * step_seconds / 3600,
    }


def main(options: argparse.Namespace) -> None:
    """Train and test what is left of the chosen tables, and print them beside the paper's."""
    for option in ("steps", "ablation_steps"):
        check_number(f"--{option.replace('_', '-')}", getattr(options, option), EPOCHS)
    for option in ("batch", "rounds", "seeds", "processes"):
        check_number(f"--{option}", getattr(options, option), 1)
    data = config_of("STGAE", options).data
    test = recorded(options.data, data)
    fixed = ("subject", "batch", "steps", "ablation_steps")
    settings = {"data": Path(options.data).name} | {x: getattr(options, x) for x in fixed}
    claim_folder(options.workdir, settings)

    if options.training:
        splits = load_splits(data, seed=0)
        names = dict.fromkeys(name for number in options.tables for name in TABLES[number])
        jobs = [
            partial(train_method if name in METHODS else train_ablation, name, splits, options)
            for name in names
        ]
        run_jobs(jobs, options.processes)
    for number in options.tables:
        results = {name: read_json(results_path(name, options)) for name in TABLES[number]}
        results = {name: finished for name, finished in results.items() if finished}
        if number == 1:
            print_methods(results)
            print_references(test, options)
        else:
            print_ablation(number, results)
    if options.costs:
        reuse_freed_memory()
        print_table("Costs, in CPU time", {name: costs(name, test, options) for name in METHODS})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("data", help="the test set: a file or a folder")
    add("--subject", nargs="*", default=[], help="test only these")
    add("--tables", type=int, nargs="+", choices=list(TABLES), default=list(TABLES))
    add("--batch", type=int, default=64, help="the windows in a step")
    add("--steps", type=int, default=1000, help="in the first round of Table 1")
    add("--rounds", type=int, default=6, help="the most that a row of Table 1 trains")
    add("--ablation-steps", type=int, default=1500, help="in each run of Tables 2 and 3")
    add("--seeds", type=int, default=3, help="for each row of Tables 2 and 3")
    add("--processes", type=int, default=1, help="how many rows train at once")
    add("--no-training", dest="training", action="store_false", help="print only what is finished")
    add("--costs", action="store_true", help="also time Table 1's networks; run it on a CPU")
    add("--workdir", type=Path, default=Path("runs/tables"))
    exit_plainly(main, parser.parse_args())

"""Train each row of the STGAE paper's three tables on generated hands, test it, and print them.

    python benchmarks/stgae_tables.py nyu14.npz --subject 1 [--tables 1 2 3] [--processes N]

Each network of Table 1 gets the learning rate that suits it, and trains in ever longer rounds until
its validation loss is flat (see until_flat.py). The rows of Tables 2 and 3 all train for as many
steps at paper.py's own batch and rate, with several seeds. --batch is for Table 1 alone.

The same command again goes on where it stopped. With --no-training it prints what is finished.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from until_flat import (
    EPOCHS,
    FLAT_GAIN,
    Round,
    add_options,
    budget_of,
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
from stgae_jax.models.denoiser import correct_windows, run_in_chunks
from stgae_jax.models.options import checked_options
from stgae_jax.models.programs import with_cpu_options
from stgae_jax.models.weights import Model, open_model
from stgae_jax.motion.measures import measure
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.pipeline.loading import make_denoiser
from stgae_jax.pipeline.points import denoise
from stgae_jax.records import updated
from stgae_jax.report.table import format_table
from stgae_jax.training.batches import on_local_devices, run_key, training_batches
from stgae_jax.training.config import Config, load_config
from stgae_jax.training.evaluation import Trial, trials
from stgae_jax.training.step import initial_state, make_steps

CONFIGS = Path(__file__).parent.parent / "configs"
MEASURES = ("pose", "bone", "sym")

_correct = jax.jit(correct_windows, static_argnums=(0, 1, 2))
_measure = jax.jit(measure, static_argnums=2)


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
    # With batches this large, Muon's cost on the ResNet's matrices no longer matters.
    "ResNet": Row(
        "resnet", {"train.optimiser": "muon", "train.learning_rate": "0.003"}, (59.82, 6.54, 89.14)
    ),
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
    """Return the config of one of `ROWS`, with the options' test set and, in Table 1, batch."""
    row = ROWS[name]
    changes = {
        "train.checkpoint_every": options.steps,
        "data.test_path": options.data,
        "data.subjects": tuple(options.subject),
    }
    if name in METHODS:
        changes["train.batch"] = options.batch
    return replace(load_config(CONFIGS / f"{row.file}.py", changes | row.changes), name=name)


def folder_of(name: str, options: argparse.Namespace) -> Path:
    """Return the folder of a row's runs."""
    return options.workdir / name.replace("*", "x").replace(" ", "_")


def results_of(name: str, options: argparse.Namespace) -> list[dict[str, float]]:
    """Return the errors and the training of each of a row's finished runs, the shortest first."""
    results = map(read_json, folder_of(name, options).glob("*/result.json"))
    return sorted(results, key=lambda result: result["steps"])


def noisy_test_set(config: Config) -> list[Trial]:
    """Corrupt the test set as `eval.py` does. Its row `model` is that of the shipped weights."""
    test = recorded(str(config.data.test_path), config.data)
    return list(trials(config, open_model("paper"), test))


def errors_of(results: Iterable[np.ndarray], test: list[Trial]) -> dict[str, float]:
    """Score one (T, N, 3) result for each trial, and return each measure's mean over all frames."""
    scores = [
        _measure(x, trial.clean, trial.skeleton) for x, trial in zip(results, test, strict=True)
    ]
    frames = [len(trial.clean) for trial in test]
    return {
        name: float(np.average([score[f"mse_{name}"] for score in scores], weights=frames))
        for name in MEASURES
    }


def model_errors(model: Model, test: list[Trial]) -> dict[str, float]:
    """Return the errors of a model alone, without the preparation that `denoise` adds."""
    denoiser = make_denoiser(model, checked_options(model, None, None))
    inputs = (trial.results["input"] for trial in test)
    results = (run_in_chunks(denoiser, x, np.full(x.shape[:2], np.nan), _correct) for x in inputs)
    return errors_of(results, test)


def record(run: Round, test: list[Trial]) -> None:
    """Test a finished run and save its result in its folder, unless that is done or it diverged."""
    path = run.folder / "result.json"
    if not path.exists() and math.isfinite(run.loss):
        training = {"rate": run.rate, "steps": run.steps, "validation": run.loss}
        write_json(path, model_errors(open_model(run.folder), test) | training)


def train_method(name: str, splits: Splits, test: list[Trial], options: argparse.Namespace) -> None:
    """Train a row of Table 1 until it is flat, and test it after each round."""
    config = config_of(name, options)
    for run in rounds(config, budget_of(options), splits, folder_of(name, options)):
        record(run, test)


def train_ablation(
    name: str, seed: int, splits: Splits, test: list[Trial], options: argparse.Namespace
) -> None:
    """Train a row of Table 2 or 3 with one seed, and test it."""
    config = updated(config_of(name, options), {"train.seed": seed})
    folder = folder_of(name, options) / f"seed_{seed}"
    record(train_once(config, options.ablation_steps, splits, folder), test)


def train_rows(names: list[str], test: list[Trial], options: argparse.Namespace) -> None:
    """Train and test what is left of these rows: Table 1's first, then the others seed by seed."""
    for name in names:
        steps = options.steps if name in METHODS else options.ablation_steps
        settings = {"data": Path(options.data).name, "subject": options.subject}
        batch = config_of(name, options).train.batch
        claim_folder(folder_of(name, options), settings | {"batch": batch, "steps": steps})
    shared = load_splits(config_of("STGAE", options).data, seed=0), test, options
    jobs = [partial(train_method, name, *shared) for name in names if name in METHODS]
    for seed in range(options.seeds):
        jobs += [partial(train_ablation, x, seed, *shared) for x in names if x not in METHODS]
    run_jobs(jobs, options.processes)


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
        rows[name] = {x: best[x] for x in MEASURES} | published(name)
        before = math.nan
        for result in finished:
            history[f"{name} at rate {result['rate']:.2g}, {result['steps']:,} steps"] = {
                "validation": result["validation"],
                "gain, %": 100 * gain(before, result["validation"]),
                "pose": result["pose"],
            }
            before = result["validation"]
    print_table("Table 1 (mm²)", rows)
    print_table(f"Its rounds. Training ends once a round gains under {FLAT_GAIN:.0%}.", history)


def print_ablation(number: int, results: dict[str, list[dict]]) -> None:
    """Print Table 2 or 3, with each measure's mean over the seeds and its standard deviation."""
    rows = {}
    for name, finished in results.items():
        row = {}
        for column in MEASURES:
            errors = [result[column] for result in finished]
            row[column] = np.mean(errors)
            row[f"{column} sd"] = np.std(errors, ddof=1) if len(errors) > 1 else math.nan
        rows[f"{name}, {len(finished)} x {finished[0]['steps']:,} steps"] = row | published(name)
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


def untrained(config: Config, skeleton: Skeleton) -> Model:
    """Return the config's network as training starts it."""
    variables = jax.jit(config.model.build(skeleton).init)(run_key(config.train, "init"))
    return Model(config.model, variables, skeleton)


def print_references(test: list[Trial], options: argparse.Namespace) -> None:
    """Print the errors that take no training here, for comparison with Table 1."""
    fresh = untrained(config_of("STGAE", options), test[0].skeleton)
    zeroed = fresh._replace(variables=jax.tree.map(np.zeros_like, fresh.variables))
    rows = {
        "input": errors_of((trial.results["input"] for trial in test), test),
        "STGAE, shipped weights": model_errors(open_model("paper"), test),
        "STGAE, untrained": model_errors(fresh, test),
        "STGAE, weights zeroed": model_errors(zeroed, test),
        "best correction for each pair": errors_of(map(with_best_shared_correction, test), test),
    }
    print_table("For comparison (mm²)", rows)


def cpu_seconds(work: Callable[[], object]) -> float:
    """Return the least CPU time of four calls. The first of them may compile."""
    seconds = []
    for _ in range(4):
        start = time.process_time()
        jax.block_until_ready(work())
        seconds.append(time.process_time() - start)
    return min(seconds)


def costs(name: str, test: list[Trial], options: argparse.Namespace) -> dict[str, float]:
    """Measure a network's size and its speed here, and the hours that its finished rounds take."""
    config = config_of(name, options)
    skeleton, fps, joints, _ = test[0]
    model = untrained(config, skeleton)
    windows = Windows([Sequence(joints[None], skeleton, fps)], config.data.window)
    ((_, batch),) = training_batches(windows, config.train, [0])
    state = on_local_devices(initial_state(model.variables, config.train))
    step = with_cpu_options(make_steps(config.model.build(skeleton), config).train)
    step_seconds = cpu_seconds(lambda: step(state, batch, 0, config.train.learning_rate))
    steps = max((result["steps"] for result in results_of(name, options)), default=math.nan)
    return {
        "frames a second": len(joints) / cpu_seconds(lambda: denoise(joints, model=model)),
        "MB": sum(x.nbytes for x in jax.tree.leaves(model.variables)) / 1e6,
        "ms a step": 1000 * step_seconds,
        "hours": steps * step_seconds / 3600,
    }


def main(options: argparse.Namespace) -> None:
    """Train and test what is left of the chosen tables, and print them beside the paper's."""
    budget_of(options)
    check_number("--ablation-steps", options.ablation_steps, EPOCHS)
    check_number("--seeds", options.seeds, 1)
    in_tables = {name for number in options.tables for name in TABLES[number]}
    names = [name for name in options.rows if name in in_tables]
    test = noisy_test_set(config_of("STGAE", options))
    if options.training:
        train_rows(names, test, options)
    for number in options.tables:
        results = {name: results_of(name, options) for name in TABLES[number]}
        results = {name: finished for name, finished in results.items() if finished}
        if number == 1:
            print_methods(results)
            print_references(test, options)
        else:
            print_ablation(number, results)
    if options.costs:
        reuse_freed_memory()
        print_table(
            "Costs in CPU time", {x: costs(x, test, options) for x in names if x in METHODS}
        )


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of this script's options."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("data", help="the test set, in the layout nyu14: a file or a folder")
    add("--subject", nargs="*", default=[], help="test only these")
    add("--tables", type=int, nargs="+", choices=list(TABLES), default=list(TABLES))
    add("--rows", nargs="+", choices=list(ROWS), default=list(ROWS), help="train only these")
    add("--ablation-steps", type=int, default=5000, help="in each run of Tables 2 and 3")
    add("--seeds", type=int, default=3, help="for each row of Tables 2 and 3")
    add("--no-training", dest="training", action="store_false", help="print only what is finished")
    add("--costs", action="store_true", help="also time Table 1's networks; run it on a CPU")
    add_options(parser, steps=1000, workdir="runs/tables")
    return parser


if __name__ == "__main__":
    exit_plainly(main, make_parser().parse_args())

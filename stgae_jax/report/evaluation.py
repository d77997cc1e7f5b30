"""The figures that `stgae eval` saves."""

from pathlib import Path

import jax
import numpy as np

from stgae_jax.inference.weights import Model
from stgae_jax.methods.stgae.method import WINDOW, StgaeConfig
from stgae_jax.methods.stgae.network import STGAE, learned_adjacency
from stgae_jax.motion.graph import adjacency, normalised
from stgae_jax.report import figures
from stgae_jax.training.evaluation import Trial

_SECONDS_SHOWN = 5


def save_figures(trial: Trial, model: Model, folder: Path) -> list[Path]:
    shown = slice(round(_SECONDS_SHOWN * trial.fps))
    noisy, result = trial.results["input"][shown], trial.results["model"][shown]
    comparison = figures.Comparison(trial.skeleton, trial.fps, noisy, result, trial.clean[shown])
    made = {"poses": figures.poses(comparison), "trajectory": figures.trajectory(comparison)}
    if isinstance(model.config, StgaeConfig):
        network = STGAE(model.config, model.skeleton or trial.skeleton)
        given = normalised(adjacency(network.skeleton, model.config.partitions)).sum(0)
        learned = jax.jit(lambda x: learned_adjacency(network, model.variables, x))(noisy[:WINDOW])
        made["adjacency"] = figures.adjacencies(given, np.asarray(learned))
    for name, figure in made.items():
        figures.save(figure, folder / f"{name}.png")
    return [folder / f"{name}.png" for name in made]

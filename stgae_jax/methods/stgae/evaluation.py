"""STGAE's Table 1, and its Figures 5 to 7."""

import jax
import numpy as np
from matplotlib.figure import Figure

from stgae_jax.methods.stgae.method import WINDOW, StgaeConfig
from stgae_jax.methods.stgae.network import STGAE, learned_adjacency
from stgae_jax.models.weights import Model
from stgae_jax.motion.skeleton import adjacency, normalised
from stgae_jax.report.evaluation import Results, denoiser_results
from stgae_jax.training.config import Config


def results(config: Config, model: Model) -> Results:
    shown = yield from denoiser_results(config, model)
    assert isinstance(model.config, StgaeConfig)
    if model.config.network != "stgae":
        return
    network = STGAE(model.config, model.skeleton or shown.skeleton)
    given = normalised(adjacency(network.skeleton, model.config.partitions)).sum(0)
    learned = jax.jit(lambda x: learned_adjacency(network, model.variables, x))
    yield "adjacency", adjacencies(given, np.asarray(learned(shown.noisy[:WINDOW])))


def adjacencies(given: np.ndarray, learned: np.ndarray) -> Figure:
    """Figure 7: two (N, N) matrices, each the sum over its partitions."""
    figure = Figure((11, 4.8), layout="constrained")
    titles = "given: Ã", "learned, in the middle block"
    for axes, matrix, title in zip(figure.subplots(1, 2), (given, learned), titles, strict=True):
        limit = np.abs(matrix).max()
        figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit))
        axes.set(title=title, xlabel="from joint", ylabel="to joint")
        axes.locator_params(integer=True)
    return figure

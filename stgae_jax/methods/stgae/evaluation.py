"""What `stgae eval` shows for STGAE: the errors of the paper's Table 1, and its Figures 5 to 7.

All but Figure 7, the learned graph, are the same for every denoiser and come from `report`.
"""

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
    """Yield a denoiser's usual table and figures, then a figure of the graph that STGAE learned.

    A baseline network gets no such figure.
    """
    comparison = yield from denoiser_results(config, model)
    assert isinstance(model.config, StgaeConfig)
    if model.config.network != "stgae":
        return
    network = STGAE(model.config, model.skeleton or comparison.skeleton)
    given = normalised(adjacency(network.skeleton, model.config.partitions)).sum(0)
    adjacency_for = jax.jit(lambda joints: learned_adjacency(network, model.variables, joints))
    learned = np.asarray(adjacency_for(comparison.noisy[:WINDOW]))
    yield "adjacency", adjacency_figure(given, learned)


def adjacency_figure(given: np.ndarray, learned: np.ndarray) -> Figure:
    """Draw the skeleton's fixed adjacency beside the learned one, as heat maps (Figure 7).

    Both matrices are (N, N), summed over their partitions.
    """
    figure = Figure((11, 4.8), layout="constrained")
    titles = "given: Ã", "learned, in the middle block"
    for axes, matrix, title in zip(figure.subplots(1, 2), (given, learned), titles, strict=True):
        limit = np.abs(matrix).max()
        figure.colorbar(axes.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit))
        axes.set(title=title, xlabel="from joint", ylabel="to joint")
        axes.locator_params(integer=True)
    return figure

"""The convolutional autoencoder of Holden et al. (2015): a baseline of STGAE's Table 1."""

from dataclasses import replace
from pathlib import Path

from stgae_jax.training.config import Config, load_config


def get_config() -> Config:
    """Return paper.py's settings, with this network and an optimiser that suits it."""
    # On matrices this large, a step of Muon takes longer than the gradient does.
    changes = {"model.network": "cnn", "train.optimiser": "adam", "train.learning_rate": "0.001"}
    return replace(load_config(Path(__file__).with_name("paper.py"), changes), name="cnn")

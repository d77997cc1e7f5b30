"""The encoder-bidirectional-filter network of Mall et al. (2017): a baseline of STGAE's Table 1."""

from dataclasses import replace
from pathlib import Path

from stgae_jax.training.config import Config, load_config


def get_config() -> Config:
    """Return paper.py's settings, with this network and a learning rate that suits it."""
    changes = {"model.network": "ebf", "train.learning_rate": "0.002"}
    return replace(load_config(Path(__file__).with_name("paper.py"), changes), name="ebf")

"""STGAE as its authors released it, which differs from their text (see docs/stgae.md)."""

from dataclasses import asdict

from stgae_jax.datasets.config import DataConfig
from stgae_jax.methods.stgae.config import RELEASED
from stgae_jax.methods.stgae.method import StgaeConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the released architecture, with the paper's optimiser and schedule."""
    return Config(
        name="released",
        model=StgaeConfig(**asdict(RELEASED)),
        # It reads camera coordinates, so a mirrored or turned hand is another problem to it.
        data=DataConfig(augment=False),
        train=TrainConfig(phases=(0.8, 0.2)),
    )

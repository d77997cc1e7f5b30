"""STGAE with its paper's network, noise and loss, trained so that it converges on a CPU.

The training is not the paper's (its Section 4.3). That has Adam, batches of 32, a rate that falls
on plateaus, and early stopping with a patience of 10. docs/stgae.md gives the options for those.
"""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.stgae.method import StgaeConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the settings that the shipped model `paper` was trained with."""
    return Config(
        name="paper",
        model=StgaeConfig(
            adjacency="A+B+C",
            partitions=("self", "bone", "symmetry"),
            upsampling="learned",
            normalisation="root",
            dropout=0.0,
            uniform_size=True,
            limit_angles=True,
            sigma_o=0.1,
            sigma_s=0.1,
            beta=50.0,
            bone_weight=1.0,
            symmetry_weight=0.1,
        ),
        data=DataConfig(
            generated=GeneratedConfig(layouts=("nyu14",), sequences=2000, frames=144),
            window=36,
            validation=0.15,
        ),
        train=TrainConfig(
            batch=8,
            epochs=40,
            epoch_steps=500,
            optimiser="muon",
            learning_rate=0.005,
            schedule="linear",
            patience=None,  # stopping early would cut off the schedule's low rates
            # The pose loss alone, then fine-tuning with the bone and symmetry losses.
            phases=(0.8, 0.2),
        ),
    )

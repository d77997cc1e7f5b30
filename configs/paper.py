"""STGAE with the settings of the paper's Section 4.3."""

from stgae_jax.datasets.config import DataConfig
from stgae_jax.methods.stgae.method import StgaeConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    return Config(
        name="paper",
        model=StgaeConfig(
            adjacency="A+B+C",
            partitions=("self", "bone", "symmetry"),
            sigma_o=0.1,
            sigma_s=0.1,
            beta=50.0,
            bone_weight=1.0,
            symmetry_weight=0.1,
        ),
        data=DataConfig(window=36, validation=0.15),
        train=TrainConfig(
            batch=32,
            optimiser="adam",
            learning_rate=0.01,
            schedule="plateau",
            decay=0.8,
            min_learning_rate=1e-7,
            patience=10,
            # The pose loss alone, then fine-tuning with the bone and symmetry losses.
            phases=(0.8, 0.2),
        ),
    )

"""DGNN, for a folder of BVH files with one skeleton: give --config.data.path=FOLDER."""

from stgae_jax.datasets.config import DataConfig
from stgae_jax.methods.dgnn.method import DgnnConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the settings that the shipped model `dgnn` was trained with."""
    return Config(
        name="dgnn",
        model=DgnnConfig(),
        data=DataConfig(
            suffixes=(".bvh",),
            # The unit and test subjects of CMU's files. Only eval.py's figures depend on the unit.
            mm_per_unit=56.44,
            test_prefixes=("05_", "135_"),
            rates=(30, 15, 23, 42),
            window=64,
            augment=False,
            validation=0.04,
        ),
        train=TrainConfig(
            batch=16,
            turns=16,
            optimiser="adam",
            learning_rate=0.004,
            schedule="linear",
            epochs=10,
            epoch_steps=250,
            patience=None,
            phases=(0.3, 0.4, 0.3),
            validation_batches=8,
            checkpoint_every=250,
        ),
    )

"""The shipped model, trained further on your recordings (see docs/training.md).

Give clean recordings as data.path. For noisy and clean pairs, also set data.pairs=true.
"""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.wiener.method import WienerConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the settings for a short run that starts from the shipped weights."""
    return Config(
        name="finetune",
        model=WienerConfig(),
        data=DataConfig(
            generated=GeneratedConfig(layouts=("mediapipe21",), smooth=True),
            window=128,
            validation=0.1,
        ),
        train=TrainConfig(
            start_from="default",
            batch=4,
            turns=4,
            epochs=15,
            epoch_steps=100,
            optimiser="muon",
            learning_rate=0.002,
            schedule="linear",
            patience=None,
            validation_batches=8,
        ),
    )

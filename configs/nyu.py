"""The default model on the paper's task: one data set, under Algorithm 1 alone."""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.wiener.method import WienerConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the settings for a short run on NYU's skeleton."""
    return Config(
        name="nyu",
        model=WienerConfig(noise=()),
        data=DataConfig(generated=GeneratedConfig(layouts=("nyu14",)), window=128, validation=0.1),
        train=TrainConfig(
            batch=4,
            turns=4,
            epochs=20,
            epoch_steps=250,
            optimiser="muon",
            learning_rate=0.004,
            schedule="linear",
            patience=None,
            validation_batches=8,
        ),
    )

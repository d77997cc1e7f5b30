"""The depth prior. It learns from generated hands and from the errors in `stgae film`'s films."""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.depth.method import DepthConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the settings that trained the shipped depth prior."""
    return Config(
        name="depth",
        model=DepthConfig(),
        data=DataConfig(
            skeleton="mediapipe21",
            generated=GeneratedConfig(sequences=50_000, films_share=0.3, fingers_share=0.15),
            window=30,
            augment=False,
            validation=0.02,
        ),
        train=TrainConfig(
            batch=128,
            turns=2,
            optimiser="muon",
            learning_rate=0.005,
            schedule="linear",
            epochs=14,
            epoch_steps=500,
            patience=None,
            validation_batches=9,
        ),
    )

"""The default model. With no data given, it learns from generated hands alone."""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.adaptive.method import AdaptiveConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    hands = GeneratedConfig(
        layouts=("mediapipe21",) * 4 + ("nyu14",) * 2 + ("openxr26",),
        rates=(15, 20, 25, 30, 30, 30, 30, 30, 50, 50, 60, 60, 60, 72, 90, 120, 150, 240),
        sequences=9000,
        frames=256,
        loose_share=0.06,
        distorted_share=0.3,
    )
    return Config(
        name="default",
        model=AdaptiveConfig(),
        data=DataConfig(generated=hands, window=128, validation=0.02, test=0.02),
        train=TrainConfig(
            batch=4,
            turns=4,
            epochs=72,
            epoch_steps=500,
            optimiser="muon",
            learning_rate=0.004,
            schedule="linear",
            patience=None,
            validation_batches=24,
        ),
    )

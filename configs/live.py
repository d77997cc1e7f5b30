"""The live model. With no data given, it learns from generated hands alone."""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.live.method import LiveConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    hands = GeneratedConfig(
        layouts=("mediapipe21",) * 4 + ("nyu14",) * 3 + ("openxr26",) * 2,
        rates=(15, 20, 25, 30, 30, 30, 30, 30, 50, 60, 60, 60, 72, 90, 90, 120, 150, 240),
        sequences=12000,
        frames=256,
        loose_share=0.05,
        distorted_share=0.22,
        rough_share=0.1,
    )
    return Config(
        name="live",
        model=LiveConfig(),
        data=DataConfig(generated=hands, window=128, validation=0.02, test=0.005),
        train=TrainConfig(
            batch=8,
            epochs=18,
            epoch_steps=500,
            optimiser="muon",
            learning_rate=0.005,
            schedule="linear",
            patience=None,
            validation_batches=24,
            checkpoint_every=250,
        ),
    )

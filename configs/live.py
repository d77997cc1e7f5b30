"""The live model. With no data given, it learns from generated hands alone."""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.live.method import KalmanConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the settings for a run of about 80 minutes on one core."""
    hands = GeneratedConfig(
        layouts=("mediapipe21",) * 6 + ("nyu14",) * 2 + ("openxr26",),
        rates=(15, 20, 25, *[30] * 9, 50, 50, 60, 60, 60, 72, 72, 90, 90, 120, 150, 240),
        sequences=12000,
        frames=192,
        loose_share=0.03,
        distorted_share=0.15,
        smooth=True,
        tremor_share=0.15,
        plain_share=0.4,
        swing_share=0.12,
        grip_share=0.18,
        pinch_share=0.4,
        clean_share=0.02,
        fitted_share=0.13,
        films_share=0.4,
        bias_seconds=0.35,
    )
    return Config(
        name="live",
        model=KalmanConfig(),
        data=DataConfig(generated=hands, window=128, validation=0.01, test=0.005, augment=False),
        train=TrainConfig(
            batch=8,
            epochs=22,
            epoch_steps=500,
            optimiser="muon",
            learning_rate=0.004,
            schedule="linear",
            patience=None,
            keep="last",
            validation_batches=12,
            checkpoint_every=250,
        ),
    )

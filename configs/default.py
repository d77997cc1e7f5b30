"""The default model. With no data given, it learns from generated hands alone."""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.wiener.method import WienerConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the settings for a run of about 75 minutes on one core."""
    hands = GeneratedConfig(
        layouts=("mediapipe21",) * 6 + ("nyu14",) * 2 + ("openxr26",),
        rates=(15, 20, 25, *[30] * 9, 50, 50, 60, 60, 60, 72, 90, 120, 150, 240),
        sequences=16000,
        frames=192,
        loose_share=0.03,
        distorted_share=0.15,
        smooth=True,
        plain_share=0.45,
        swing_share=0.16,
        grip_share=0.18,
        pinch_share=0.15,
        clean_share=0.03,
        axes_share=0.04,
        fitted_share=0.11,
        films_share=0.28,
        bias_seconds=0.18,
    )
    return Config(
        name="default",
        model=WienerConfig(),
        data=DataConfig(generated=hands, window=128, validation=0.01, test=0.005, augment=False),
        train=TrainConfig(
            batch=4,
            turns=4,
            epochs=48,
            epoch_steps=1000,
            optimiser="muon",
            learning_rate=0.003,
            schedule="linear",
            patience=None,
            keep="last",
            validation_batches=12,
        ),
    )

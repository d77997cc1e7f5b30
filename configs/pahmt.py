"""PAHMT, at a size that runs quickly on a CPU. data.path is a folder of BVH files."""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.pahmt.method import WINDOW, PahmtConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the recipe of the shipped PAHMT weights."""
    return Config(
        name="pahmt",
        model=PahmtConfig(
            temporal_layers=4, arm_lengths=True, hips=True, smooth_weight=0.1, pinch_weight=2.0
        ),
        data=DataConfig(
            # The recordings of docs/pahmt.md. In any other folder, all BVH files are used.
            files=("body/*.bvh", "heidelberg21.npz", "objects/*.npz"),
            test_files=("objects/*.npz",),
            test_prefixes=("05_", "135_"),
            generated=GeneratedConfig(
                sequences=48_000,
                frames=64,
                fingers_share=0.15,
                films_share=0.4,
                fingers_left_out=("17", "19"),
            ),
            window=WINDOW,
            augment=False,
            validation=0.02,
        ),
        train=TrainConfig(
            batch=256,
            turns=1,
            optimiser="muon",
            learning_rate=0.0025,
            schedule="linear",
            epochs=11,
            epoch_steps=500,
            patience=None,
            keep="last",
            validation_batches=8,
            checkpoint_every=2000,
        ),
    )

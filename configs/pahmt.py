"""PAHMT, at a size that trains on a CPU. data.path is a folder of BVH files."""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.pahmt.method import WINDOW, PahmtConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the recipe of the shipped PAHMT weights."""
    return Config(
        name="pahmt",
        model=PahmtConfig(arm_lengths=True, smooth_weight=0.1),
        data=DataConfig(
            # The recordings of docs/pahmt.md. In any other folder, all BVH files are used.
            files=("body/*.bvh", "heidelberg21.npz", "objects/*.npz"),
            test_files=("objects/*.npz",),
            test_prefixes=("05_", "135_"),
            generated=GeneratedConfig(
                sequences=24000,
                frames=64,
                fingers_share=0.15,
                films_share=0.25,
                fingers_left_out=("17", "19"),
            ),
            window=WINDOW,
            augment=False,
            validation=0.02,
        ),
        train=TrainConfig(
            batch=32,
            turns=4,
            optimiser="muon",
            learning_rate=0.005,
            schedule="linear",
            epochs=32,
            epoch_steps=250,
            patience=None,
            validation_batches=10,
            checkpoint_every=250,
        ),
    )

"""GeneOH Diffusion. It learns from generated grasps; data.path names recordings for eval.py."""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.geneoh.method import WINDOW, GeneOHConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the settings that trained the shipped GeneOH weights."""
    return Config(
        name="geneoh",
        model=GeneOHConfig(offsets=True),
        data=DataConfig(
            # The recordings of docs/geneoh.md. In any other folder, all are tested.
            files=("cup1.npz", "wineglass3.npz"),
            generated=GeneratedConfig(sequences=1200, frames=128),
            window=WINDOW,
            augment=False,
            validation=0.03,
        ),
        train=TrainConfig(
            batch=16,
            turns=16,  # one window at a time suits a CPU. On a GPU, give 1.
            optimiser="muon",
            learning_rate=0.005,
            schedule="linear",
            epochs=16,
            epoch_steps=250,
            patience=None,
            validation_batches=3,
            checkpoint_every=1000,
        ),
    )

"""GeneOH Diffusion with the paper's three stages. It learns from the same grasps as geneoh.py.

The stages diffuse the trajectory, the spatial relations and the temporal relations in turn. The
data, the networks' sizes and the optimiser are our own. docs/geneoh.md lists the differences.
"""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.geneoh.method import WINDOW, GeneOHConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the settings that trained the paper's stages for the figures in docs/geneoh.md."""
    return Config(
        name="geneoh_paper",
        model=GeneOHConfig(design="paper", width=192),
        data=DataConfig(
            # The recordings of docs/geneoh.md. In any other folder, all are tested.
            files=("cup1.npz", "wineglass3.npz"),
            generated=GeneratedConfig(sequences=1200, frames=128),
            window=WINDOW,
            augment=False,  # the stages turn each grasp themselves, along with its object
            validation=0.03,
        ),
        train=TrainConfig(
            batch=64,
            optimiser="muon",
            learning_rate=0.003,
            schedule="linear",
            epochs=13,
            epoch_steps=500,
            patience=None,
            validation_batches=4,
            checkpoint_every=2000,
        ),
    )

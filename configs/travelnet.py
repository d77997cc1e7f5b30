"""TravelNet. With no data given, its pose archive is generated. It needs the extra `mujoco`."""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.travelnet.method import TravelNetConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the settings that trained the shipped TravelNet weights."""
    objects = ("objects/cup1.npz", "objects/wineglass3.npz")
    return Config(
        name="travelnet",
        model=TravelNetConfig(pushing=False, placer_width=32),
        data=DataConfig(
            # The recordings of docs/travelnet.md. In any other folder, all hands are used.
            files=("heidelberg21.npz", *objects),
            test_files=("heidelberg21.npz#17", "heidelberg21.npz#19", *objects),
            generated=GeneratedConfig(sequences=3000, fingers_share=0.25),
            window=129,  # four moves
            augment=False,
            validation=0.03,
        ),
        train=TrainConfig(
            batch=4,
            optimiser="muon",
            learning_rate=0.006,
            schedule="phased",
            epochs=12,
            epoch_steps=250,
            patience=None,
            phases=(3, 3, 6),
            validation_batches=10,
            checkpoint_every=250,
        ),
    )

"""TravelNet. With no data given, its pose archive is generated. It needs the extra `mujoco`."""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.travelnet.method import TravelNetConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config() -> Config:
    """Return the settings that trained the shipped weights."""
    objects = ("objects/cup1.npz", "objects/wineglass3.npz")
    return Config(
        name="travelnet",
        model=TravelNetConfig(pushing=False, placer_width=32, joiner_width=32, key_weight=1.0),
        data=DataConfig(
            # The recordings of docs/travelnet.md. In any other folder, all hands are used.
            files=("heidelberg21.npz", "tzionas21.npz", *objects),
            test_files=("heidelberg21.npz#17", "heidelberg21.npz#19", *objects),
            generated=GeneratedConfig(sequences=3000, fingers_share=0.25),
            window=129,  # four moves
            augment=False,
            validation=0.03,
        ),
        train=TrainConfig(
            batch=64,
            optimiser="muon",
            learning_rate=0.006,
            schedule="phased",
            epochs=9,
            epoch_steps=100,
            patience=None,
            phases=(4, 3, 1, 1),  # the joiner, the decoder, the encoder and the placer
            keep="last",
            validation_batches=1,
            checkpoint_every=2000,
        ),
    )

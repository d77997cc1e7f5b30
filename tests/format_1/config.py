"""The config of the run beside it, which release 0.1 stored. None of these files is made again."""

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.methods.stgae.method import StgaeConfig
from stgae_jax.training.config import Config, TrainConfig


def get_config():
    return Config(
        name="format_1",
        model=StgaeConfig(channels=(3,), pool_blocks=(), upsample_blocks=(), taps=3, adjacency="A"),
        data=DataConfig(generated=GeneratedConfig(layouts=("nyu14",), sequences=6, frames=72)),
        train=TrainConfig(batch=2, epochs=3, epoch_steps=2, validation_batches=1),
    )

"""PAHMT with the paper's widths, losses, batch and optimiser. It wants a GPU.

The data, the inputs and the outputs are still ours. docs/pahmt.md lists each difference.
"""

import runpy
from dataclasses import replace
from pathlib import Path

from stgae_jax.methods.pahmt.method import PahmtConfig
from stgae_jax.training.config import Config, TrainConfig

_NEVER_CLIPPED = 1e30  # a norm that no gradient reaches, since the paper does not clip them


def get_config() -> Config:
    """Return the shipped recipe's data, with the paper's sizes, losses and optimiser."""
    base = runpy.run_path(str(Path(__file__).with_name("pahmt.py")))["get_config"]()
    model = PahmtConfig(
        temporal_width=512,
        temporal_layers=4,
        spatial_width=64,
        spatial_layers=4,
        other_hand=True,
        published_losses=True,
        smooth_weight=1.0,
        kinematics_weight=1.0,
        adversarial_weight=0.05,
    )
    # 30,000 windows make an epoch.
    train = TrainConfig(
        batch=128,
        epochs=300,
        epoch_steps=235,
        optimiser="adam",
        momentum=0.95,
        weight_decay=0.0005,
        learning_rate=0.001,
        schedule="stepped",
        decay=0.5,
        decay_epochs=50,
        patience=None,
        keep="last",
        max_gradient_norm=_NEVER_CLIPPED,
    )
    return replace(base, name="pahmt_paper", model=model, train=train)

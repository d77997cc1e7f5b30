"""The default model's second run, which starts from a run of `default.py` (see docs/model.md).

The first run learns to smooth a noisy direction, and then takes a quick tremor along one line for
such noise. This one shows it those tremors, and more points that stand alone.
"""

import runpy
from dataclasses import replace
from pathlib import Path

from stgae_jax.training.config import Config


def get_config() -> Config:
    """Return the settings for a run of about 12 minutes on one core."""
    first = runpy.run_path(str(Path(__file__).with_name("default.py")))["get_config"]()
    hands = replace(first.data.generated, sequences=6000, tremor_share=0.04, loose_share=0.06)
    train = replace(first.train, start_from="runs/default", seed=1, epochs=7, learning_rate=0.001)
    return replace(
        first, name="default_tremor", data=replace(first.data, generated=hands), train=train
    )

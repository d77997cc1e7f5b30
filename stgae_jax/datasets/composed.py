"""What each method trains on: motion as it is, or examples that are composed of it."""

import numpy as np

from stgae_jax.datasets import grasps, holistic, moves
from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.splits import Splits, load_splits, split_validation

_COMPOSERS = {"geneoh": grasps.examples, "pahmt": holistic.examples, "travelnet": moves.examples}


def training_splits(method: str, config: DataConfig, seed: int) -> Splits:
    if method not in _COMPOSERS:
        return load_splits(config, seed)
    examples = _COMPOSERS[method](config, seed)
    return Splits(*split_validation(examples, config, np.random.default_rng(seed)), test=[])

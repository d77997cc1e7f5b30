"""Stored weights from before the network treated depth apart, in today's shapes."""

import numpy as np

from stgae_jax.interface import Variables

# For each layer that has gained features: how many, and how many older ones come after them.
_NEW_FEATURES = {
    ("detect", "features"): (4, 0),
    ("detect", "constants"): (4, 0),
    ("detect", "slow"): (4, 3),
    ("mend", "features"): (3, 0),
    ("spectrum", "features"): (1, 5),
    ("refine", "features"): (4, 0),
}
# For each new layer, its number of outputs.
_NEW_HEADS = {
    ("detect", "depth_trust"): 1,
    ("mend", "depth_trust"): 1,
    ("mend", "replace_depth"): 1,
    ("refine", "depth_trust"): 1,
    ("refine", "depth"): 3,
}


def with_depth_weights(variables: Variables) -> Variables:
    """Add the weights for depth as zeros, with which the network computes what it did without."""
    if "depth_trust" in variables["params"]["detect"]:
        return variables
    params = {stage: dict(layers) for stage, layers in variables["params"].items()}
    for (stage, name), (count, after) in _NEW_FEATURES.items():
        kernel = params[stage][name]["kernel"]
        rows = [len(kernel) - after] * count
        params[stage][name] = params[stage][name] | {"kernel": np.insert(kernel, rows, 0, 0)}
    width = len(params["detect"]["trust"]["kernel"])
    for (stage, name), outputs in _NEW_HEADS.items():
        params[stage][name] = {"kernel": np.zeros((width, outputs), np.float32)}
    return {"params": params}

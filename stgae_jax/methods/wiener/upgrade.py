"""Opening weights that were stored before the network treated the depth axis apart.

Such weights lack some input features and some heads. `WienerConfig.upgraded` has them added here
whenever a model is opened.
"""

from typing import NamedTuple

import numpy as np

from stgae_jax.interface import Variables


class _Insertion(NamedTuple):
    """Where a layer's list of input features has gained new ones."""

    new_features: int
    older_after: int  # the number of older features that come after the new ones


# For each stage and layer that has gained features.
_NEW_FEATURES = {
    ("detect", "features"): _Insertion(new_features=4, older_after=0),
    ("detect", "constants"): _Insertion(new_features=4, older_after=0),
    ("detect", "slow"): _Insertion(new_features=4, older_after=3),
    ("mend", "features"): _Insertion(new_features=3, older_after=0),
    ("spectrum", "features"): _Insertion(new_features=1, older_after=5),
    ("refine", "features"): _Insertion(new_features=4, older_after=0),
}
# For each stage and new head, its number of outputs.
_NEW_HEADS = {
    ("detect", "depth_trust"): 1,
    ("mend", "depth_trust"): 1,
    ("mend", "replace_depth"): 1,
    ("refine", "depth_trust"): 1,
    ("refine", "depth"): 3,
}


def with_depth_weights(variables: Variables) -> Variables:
    """Return the variables with zeros for any depth weights that they lack.

    With those zeros, the network computes what it did without them. The argument is not changed.
    """
    if "depth_trust" in variables["params"]["detect"]:
        return variables
    params = {stage: dict(layers) for stage, layers in variables["params"].items()}
    for (stage, name), insertion in _NEW_FEATURES.items():
        layer = params[stage][name]
        rows = [len(layer["kernel"]) - insertion.older_after] * insertion.new_features
        params[stage][name] = layer | {"kernel": np.insert(layer["kernel"], rows, 0, axis=0)}
    width = len(params["detect"]["trust"]["kernel"])
    for (stage, name), outputs in _NEW_HEADS.items():
        params[stage][name] = {"kernel": np.zeros((width, outputs), np.float32)}
    return {"params": params}

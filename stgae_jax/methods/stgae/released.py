"""The Keras weights that STGAE's authors released, converted to variables of our own network.

`open_model` comes here for a path that ends in .h5. That file has a group for each Keras layer:
first the input's batch norm, and then the ten blocks. Inside a group, arrays are found by
patterns in their names, which Keras numbers automatically.
"""

import re
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from stgae_jax.errors import InputError, import_extra
from stgae_jax.formats.files import existing_file
from stgae_jax.interface import Variables
from stgae_jax.methods.stgae.config import RELEASED
from stgae_jax.methods.stgae.method import StgaeConfig, with_remainders
from stgae_jax.models.weights import Model
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.system import PathLike

Arrays = dict[str, np.ndarray]


def read_released(path: PathLike) -> Model:
    """Read the authors' .h5 weight file as a model for the skeleton `nyu36`.

    Raises:
        InputError: if h5py is not installed, or the file is absent or is not that weight file.
    """
    h5py = import_extra("h5py", "h5", "Reading .h5 weights")
    path = existing_file(path)
    try:
        with h5py.File(path, "r") as file:
            layers = [_layer_arrays(file[name]) for name in file.attrs["layer_names"]]
        params: Variables = {}
        statistics: Variables = {}
        params["input_norm"], statistics["input_norm"] = _batch_norms(layers[0])[0]
        # Their matrix has a row for each joint that sends, and ours for each that receives.
        params["adjacency"] = _find_array(layers[1], "Learnable").swapaxes(1, 2)
        for number in range(1, len(RELEASED.channels) + 1):
            name = f"block_{number}"
            params[name], statistics[name] = _convert_block(layers[number])
    except (OSError, KeyError, IndexError, ValueError):
        raise InputError(
            f"{path} is not the Keras weight file that STGAE's authors released."
        ) from None
    variables = with_remainders({"params": params, "batch_stats": statistics})
    # The file holds the fixed graph plus the learned term, A + B, as one matrix. Subtracting A
    # would round it, so the whole matrix stands in for B, in a network that adds no A.
    config = replace(StgaeConfig(**asdict(RELEASED)), adjacency="B+C")
    return Model(config, variables, Skeleton.named("nyu36"))


def _layer_arrays(layer: Any) -> Arrays:
    """Read the weights in one Keras layer's HDF5 group, by their names."""
    names = [
        name.decode() if isinstance(name, bytes) else name for name in layer.attrs["weight_names"]
    ]
    return {name: layer[name][()] for name in names}


def _find_array(arrays: Arrays, pattern: str) -> np.ndarray:
    """Return the array whose name matches a regex. Raise ValueError unless exactly one does."""
    (match,) = (array for name, array in arrays.items() if re.search(pattern, name))
    return match


def _batch_norms(arrays: Arrays) -> list[tuple[Arrays, Arrays]]:
    """Return each batch norm's parameters and statistics in Flax's names, in order of creation."""
    scopes = [name.removesuffix("gamma:0") for name in arrays if name.endswith("gamma:0")]
    return [
        (
            {"scale": arrays[f"{scope}gamma:0"], "bias": arrays[f"{scope}beta:0"]},
            {"mean": arrays[f"{scope}moving_mean:0"], "var": arrays[f"{scope}moving_variance:0"]},
        )
        # Shorter names come first, so that number 9 precedes number 10.
        for scope in sorted(scopes, key=lambda scope: (len(scope), scope))
    ]


def _convert_block(arrays: Arrays) -> tuple[dict[str, Any], dict[str, Any]]:
    """Convert one Keras block's arrays to the parameters and batch statistics of our `Block`."""
    partitions = len(RELEASED.partitions)

    def dense(scope: str) -> Arrays:
        """Return the 1x1 convolution whose name matches `scope` as a dense layer's parameters."""
        kernel = _find_array(arrays, f"{scope}/kernel")
        bias = _find_array(arrays, f"{scope}/bias")
        return {"kernel": kernel[0, 0], "bias": bias}

    def embedding(letter: str) -> Arrays:
        """Stack all partitions' query ("q") or key ("k") layers into the parameters of one."""
        layers = [dense(f"embedding_{letter}_{k}") for k in range(partitions)]
        return {name: np.stack([layer[name] for layer in layers], -2) for name in layers[0]}

    # With K partitions, their kernel maps C channels to K * F, and ours maps K * C channels to F.
    graph = dense(r"conv2d(_\d+)?")
    mix = np.concatenate(np.split(graph["kernel"], partitions, axis=1))
    taps = {name: _find_array(arrays, f"tcn/{name}") for name in ("kernel", "bias")}
    params: dict[str, Any] = {
        "attention": {"query": embedding("q"), "key": embedding("k")},
        "graph": {"mix": {"kernel": mix}, "bias": graph["bias"].reshape(partitions, -1)},
        "temporal": {"taps": taps},
    }
    if any("residual" in name for name in arrays):
        params["skip"] = dense(r"residual\w*")
    statistics = {}
    for name, norm in zip(("graph_norm", "temporal_norm"), _batch_norms(arrays), strict=True):
        params[name], statistics[name] = norm
    return params, statistics

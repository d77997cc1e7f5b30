"""The Keras weights that STGAE's authors released, as variables of our own module."""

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
    h5py = import_extra("h5py", "h5", "Reading .h5 weights")
    path, skeleton = existing_file(path), Skeleton.named("nyu36")
    try:
        with h5py.File(path, "r") as file:
            layers = [_arrays(file[name]) for name in file.attrs["layer_names"]]
        params: Variables = {}
        statistics: Variables = {}
        params["input_norm"], statistics["input_norm"] = _batch_norms(layers[0])[0]
        # Theirs has a row for each sender, and ours a row for each taker.
        params["adjacency"] = _find(layers[1], "Learnable").swapaxes(1, 2)
        for number in range(1, len(RELEASED.channels) + 1):
            params[f"block_{number}"], statistics[f"block_{number}"] = _block(layers[number])
    except (OSError, KeyError, IndexError, ValueError):
        raise InputError(
            f"{path} is not the Keras weight file that STGAE's authors released."
        ) from None
    variables = with_remainders({"params": params, "batch_stats": statistics})
    # The file holds Ã + B as one matrix, which stands in for B: taking Ã off would round it.
    config = replace(StgaeConfig(**asdict(RELEASED)), adjacency="B+C")
    return Model(config, variables, skeleton)


def _arrays(layer: Any) -> Arrays:
    names = [
        name.decode() if isinstance(name, bytes) else name for name in layer.attrs["weight_names"]
    ]
    return {name: layer[name][()] for name in names}


def _find(arrays: Arrays, pattern: str) -> np.ndarray:
    (match,) = (array for name, array in arrays.items() if re.search(pattern, name))
    return match


def _batch_norms(arrays: Arrays) -> list[tuple[Arrays, Arrays]]:
    """(parameters, statistics) of each batch norm, in the order in which they were built."""
    scopes = [name.removesuffix("gamma:0") for name in arrays if name.endswith("gamma:0")]
    return [
        (
            {"scale": arrays[f"{scope}gamma:0"], "bias": arrays[f"{scope}beta:0"]},
            {"mean": arrays[f"{scope}moving_mean:0"], "var": arrays[f"{scope}moving_variance:0"]},
        )
        for scope in sorted(scopes, key=lambda scope: (len(scope), scope))
    ]


def _block(arrays: Arrays) -> tuple[dict[str, Any], dict[str, Any]]:
    partitions = len(RELEASED.partitions)

    def dense(scope: str) -> Arrays:
        kernel, bias = _find(arrays, f"{scope}/kernel"), _find(arrays, f"{scope}/bias")
        return {"kernel": kernel[0, 0], "bias": bias}

    def embedding(letter: str) -> Arrays:
        parts = [dense(f"embedding_{letter}_{k}") for k in range(partitions)]
        return {name: np.stack([part[name] for part in parts], -2) for name in parts[0]}

    # Theirs maps C to K * F channels and then gathers; ours gathers and then maps K * C to F.
    graph = dense(r"conv2d(_\d+)?")
    mix = np.concatenate(np.split(graph["kernel"], partitions, axis=1))
    params: dict[str, Any] = {
        "attention": {"query": embedding("q"), "key": embedding("k")},
        "graph": {"mix": {"kernel": mix}, "bias": graph["bias"].reshape(partitions, -1)},
        "temporal": {"taps": {name: _find(arrays, f"tcn/{name}") for name in ("kernel", "bias")}},
    }
    if any("residual" in name for name in arrays):
        params["skip"] = dense(r"residual\w*")
    statistics = {}
    for name, norm in zip(("graph_norm", "temporal_norm"), _batch_norms(arrays), strict=True):
        params[name], statistics[name] = norm
    return params, statistics

"""A trained model as one .npz: its variables, and a JSON description of what they fit."""

import json
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from stgae_jax.errors import InputError, check_choice
from stgae_jax.formats.arrays import read_arrays, write_arrays
from stgae_jax.formats.files import PathLike, written_whole
from stgae_jax.formats.versions import check_version
from stgae_jax.methods.interface import MethodConfig, Variables
from stgae_jax.methods.registry import CONFIGS
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.records import flattened, updated

FORMAT_VERSION = 1
RUN_WEIGHTS = "weights.npz"
"""Where a run's folder keeps its best model."""


class Model(NamedTuple):
    config: MethodConfig
    variables: Variables
    skeleton: Skeleton | None  # the one that it was trained on, if there was only one


def write_model(path: PathLike, model: Model) -> None:
    description = {
        "format_version": FORMAT_VERSION,
        "method": model.config.method,
        # Every field is stored, so a later change of a default cannot alter this model.
        "config": flattened(model.config),
        "skeleton": asdict(model.skeleton) if model.skeleton else None,
    }
    with written_whole(path) as file:
        write_arrays(
            file, {"description": np.array(json.dumps(description)), **_flat(model.variables)}
        )


def read_model(path: PathLike) -> Model:
    arrays = read_arrays(path)
    try:
        description = json.loads(str(arrays.pop("description")))
        check_version(description["format_version"], FORMAT_VERSION, path)
        check_choice("method", description["method"], CONFIGS)
        config = updated(CONFIGS[description["method"]](), description["config"])
        skeleton = Skeleton(**description["skeleton"]) if description["skeleton"] else None
    except (KeyError, TypeError, json.JSONDecodeError):
        raise InputError(
            f"{path} is not a model: give a run's folder or its {RUN_WEIGHTS}."
        ) from None
    variables: Variables = {}
    for name, array in arrays.items():
        *scopes, leaf = name.split("/")
        branch = variables
        for scope in scopes:
            branch = branch.setdefault(scope, {})
        branch[leaf] = array
    return Model(config, variables, skeleton)


def _flat(variables: Variables, prefix: str = "") -> dict[str, np.ndarray]:
    flat: dict[str, np.ndarray] = {}
    for name, value in variables.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{name}/")
        else:
            flat[prefix + name] = np.asarray(value)
    return flat

"""A trained model: finding it by name or path, and its .npz of variables and a JSON description."""

import json
import os
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from stgae_jax.errors import InputError
from stgae_jax.formats.arrays import read_arrays, write_arrays
from stgae_jax.formats.files import check_version, written_whole
from stgae_jax.interface import MethodConfig, Variables
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.records import flattened
from stgae_jax.registry import shipped_weights, stored_config
from stgae_jax.system import PathLike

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
    arrays = flatten_dict(model.variables, sep="/")
    with written_whole(path) as file:
        write_arrays(file, {"description": np.array(json.dumps(description)), **arrays})


def read_model(path: PathLike) -> Model:
    arrays = read_arrays(path)
    try:
        description = json.loads(str(arrays.pop("description")))
        check_version(description["format_version"], FORMAT_VERSION, path)
        config = stored_config(description["method"], description["config"])
        skeleton = Skeleton(**description["skeleton"]) if description["skeleton"] else None
        variables = config.upgraded(unflatten_dict(arrays, sep="/"))
    except (KeyError, TypeError, json.JSONDecodeError):
        raise InputError(
            f"{path} is not a model: give a run's folder or its {RUN_WEIGHTS}."
        ) from None
    return Model(config, variables, skeleton)


_read_once = cache(read_model)


def open_model(model: PathLike | Model, live: bool = False) -> Model:
    """A shipped model by name, a run's folder, a weights .npz, or the STGAE authors' .h5."""
    if isinstance(model, Model):
        return model
    if live and model == "default":
        return _read_once(shipped_weights()["live"])
    if isinstance(model, str) and model in shipped_weights():
        return _read_once(shipped_weights()[model])
    if not isinstance(model, str | os.PathLike) or not Path(model).exists():
        raise InputError(
            f"No model {str(model)!r}. Give a training run's folder, a weights file, or one of: "
            f"{', '.join(shipped_weights())}."
        )
    path = Path(model)
    if path.is_dir():
        if not (path / RUN_WEIGHTS).exists():
            raise InputError(
                f"{path} has no {RUN_WEIGHTS}: it is not a training run's folder, or the run has "
                "not finished its first epoch. Give the folder that was its --workdir."
            )
        return read_model(path / RUN_WEIGHTS)
    if path.suffix.lower() == ".h5":
        from stgae_jax.methods.stgae.released import read_released

        return read_released(path)
    return read_model(path)


def open_method(model: PathLike, config: type[MethodConfig]) -> Model:
    """A model that must have this class of config."""
    opened = open_model(model)
    if not isinstance(opened.config, config):
        raise InputError(
            f"This needs a {config.method} model, and {str(model)!r} is {opened.config.method}."
        )
    return opened

"""Finding, reading and writing trained models.

Every `model=` argument and `--model` option goes through `open_model`. A weights file is an .npz
with an array for each Flax variable, under a path such as "params/block_1/graph/bias". Its entry
"description" is JSON with a format version, the method's name, its config and the skeleton.
"""

import json
import os
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import NamedTuple, Protocol, runtime_checkable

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
"""The name of the file in which a run's folder keeps its model."""


class Model(NamedTuple):
    """A model is a method's config together with its trained weights.

    Attributes:
        config: builds the network that the weights belong to.
        variables: the weights, as Flax collections.
        skeleton: the one that a denoiser was trained on, if there was only one.
    """

    config: MethodConfig
    variables: Variables
    skeleton: Skeleton | None


@runtime_checkable
class HasModel(Protocol):
    """A denoiser from `load`, whose weights a user may have tuned."""

    @property
    def model(self) -> Model:
        """Its weights with their config."""


ModelSource = PathLike | Model | HasModel
"""All that a `model=` argument may be."""


def save_weights(path: PathLike, model: Model) -> None:
    """Write a model that a user has tuned, after checking that it could be opened and used."""
    if Path(path).suffix.lower() != ".npz":
        raise InputError(f"Weights are saved as an .npz file, and {path} is none.")
    arrays = flatten_dict(model.variables, sep="/")
    if broken := [name for name, x in arrays.items() if not np.isfinite(x).all()]:
        raise InputError(f"The weights {broken[0]} are not finite, so the training has diverged.")
    write_model(path, model)


def write_model(path: PathLike, model: Model) -> None:
    """Write a model as a weights .npz. An existing file is replaced only by a whole new one."""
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
    """Read a weights .npz. The weights of an earlier release are upgraded to today's shapes.

    Raises:
        InputError: if the file cannot be read, is not a model, or has a newer format.
    """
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


_read_shipped = cache(read_model)  # shipped weights never change, so each file is read once


def open_model(model: ModelSource, live: bool = False) -> Model:
    """Find a model by its name or path, and read it.

    Args:
        model: a shipped model's name, a training run's folder, a weights .npz, or the .h5 file of
            STGAE's authors. A `Model` is returned as it is, and so is a denoiser's.
        live: whether the name "default" means the live model, as it does for a stream.

    Raises:
        InputError: if there is no such model, or its file cannot be read.
    """
    if isinstance(model, Model):
        return model
    if isinstance(model, HasModel):
        return model.model
    if live and model == "default":
        return _read_shipped(shipped_weights()["live"])
    if isinstance(model, str) and model in shipped_weights():
        return _read_shipped(shipped_weights()[model])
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
    """Open a model by its name or path, and raise InputError unless it has this class of config."""
    opened = open_model(model)
    if not isinstance(opened.config, config):
        raise InputError(
            f"This needs a {config.method} model, and {str(model)!r} is {opened.config.method}."
        )
    return opened

"""Finding a model by its name or path."""

import os
from functools import cache
from pathlib import Path

from stgae_jax.errors import InputError
from stgae_jax.formats.files import PathLike
from stgae_jax.inference.released import read_released
from stgae_jax.inference.weights import RUN_WEIGHTS, Model, read_model

_SHIPPED = Path(__file__).parent.parent / "weights"


def shipped_names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.npz"))


def open_model(model: PathLike, live: bool = False) -> Model:
    """A shipped model by name, a run's folder, a weights .npz, or the STGAE authors' .h5."""
    if live and model == "default":
        return _shipped("live")
    if model in shipped_names():
        return _shipped(str(model))
    if not isinstance(model, str | os.PathLike) or not Path(model).exists():
        raise InputError(
            f"No model {str(model)!r}. Give a training run's folder, a weights file, or one of: "
            f"{', '.join(shipped_names())}."
        )
    path = Path(model)
    if path.is_dir():
        if not (path / RUN_WEIGHTS).exists():
            raise InputError(
                f"{path} has no {RUN_WEIGHTS}: it is not a training run's folder, or the run has "
                "not finished its first epoch. Give the folder that was its --workdir."
            )
        return read_model(path / RUN_WEIGHTS)
    return read_released(path) if path.suffix.lower() == ".h5" else read_model(path)


def open_method(model: PathLike, config: type) -> Model:
    """A model that must have this class of config."""
    opened = open_model(model)
    if not isinstance(opened.config, config):
        raise InputError(
            f"This needs a {config.method} model, and {str(model)!r} is {opened.config.method}."  # type: ignore[attr-defined]
        )
    return opened


@cache
def _shipped(name: str) -> Model:
    return read_model(_SHIPPED / f"{name}.npz")

"""Each method, by the name that its weights files carry. Nothing is imported until it is used.

A method's folder under `methods` has `method.py` with its config class. These are optional:

    weights.npz     the shipped model
    data.py         `examples(config, seed)`, where it learns from more than joints
    evaluation.py   `results(config, model)`, where it has measures of its own
    api.py          its public calls, and `denoise_clip(model, options, joints)` if it cleans
                    whole clips on the host
"""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from stgae_jax.errors import check_choice
from stgae_jax.records import updated


class Entry(NamedTuple):
    config: str
    calls: str = ""  # which become `stgae_jax.<call>`
    commands: str = ""  # modules of `cli`
    folder: str | None = None  # where it is not the method's name
    shipped: str | None = None  # the name of its shipped model, likewise


METHODS = {
    "wiener": Entry("WienerConfig", shipped="default"),
    "kalman": Entry("KalmanConfig", folder="live", shipped="live"),
    "stgae": Entry("StgaeConfig", shipped="paper"),
    "dgnn": Entry("DgnnConfig"),
    "depth": Entry("DepthConfig", "correct_depth"),
    "geneoh": Entry("GeneOHConfig", "denoise_grasp"),
    "pahmt": Entry("PahmtConfig", "lift", "lift"),
    "travelnet": Entry("TravelNetConfig", "key_poses in_between", "keyposes inbetween"),
    # Release 0.1's models. Its live one took the name that today's would have had.
    "adaptive": Entry("AdaptiveConfig"),
    "live": Entry("LiveConfig"),
}


def folder_of(method: str) -> Path:
    check_choice("method", method, METHODS)
    return Path(__file__).parent / "methods" / (METHODS[method].folder or method)


def shipped_weights() -> dict[str, Path]:
    paths = {x.shipped or name: folder_of(name) / "weights.npz" for name, x in METHODS.items()}
    return {name: path for name, path in sorted(paths.items()) if path.exists()}


def provided_by(method: str, module: str, name: str) -> Any:
    """A function or class from a module in the method's folder, or None if it has none."""
    folder = folder_of(method)
    if not (folder / f"{module}.py").exists():
        return None
    return getattr(import_module(f"stgae_jax.methods.{folder.name}.{module}"), name, None)


def stored_config(method: str, fields: Mapping[str, Any]) -> Any:
    """The config that `flattened` gave these fields for."""
    check_choice("method", method, METHODS)
    return updated(provided_by(method, "method", METHODS[method].config)(), fields)

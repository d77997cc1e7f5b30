"""The list of methods, by the name that their weights files carry.

Through it, lower layers reach a method without importing it until it is used. To add a method,
give it a line in `METHODS` and a case in `_default_config`. All else that it gives the rest of the
package is in its config, an `interface.MethodConfig`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from stgae_jax.errors import InputError
from stgae_jax.records import updated

if TYPE_CHECKING:
    from stgae_jax.interface import MethodConfig


class Entry(NamedTuple):
    """An entry says what a method adds to the package, and where its weights are.

    Attributes:
        calls: the names in its `api.py` that become `stgae_jax.<call>`, separated by spaces.
        commands: its modules in `cli`, which become subcommands, separated by spaces.
        folder: its folder in `methods`, if that is not named as the method is.
        shipped: the name by which users ask for its shipped model, if that is not the method's.
    """

    calls: str = ""
    commands: str = ""
    folder: str | None = None
    shipped: str | None = None


METHODS = {
    "wiener": Entry(shipped="default"),
    "kalman": Entry(folder="live", shipped="live"),
    "stgae": Entry(calls="STGAE", shipped="paper"),
    "dgnn": Entry(),
    "depth": Entry(calls="correct_depth"),
    "geneoh": Entry(calls="denoise_grasp"),
    "pahmt": Entry(calls="lift", commands="lift"),
    "travelnet": Entry(calls="key_poses in_between", commands="keyposes inbetween"),
}

RETIRED = {"adaptive": "AdaptiveConfig", "live": "LiveConfig"}
"""The methods of release 0.1, which can no longer be trained, with their configs' class names.

Here "live" is that release's live model. Today's has the method name "kalman".
"""

NO_LONGER_TRAINED = (
    "Release 0.1's models still clean (--model RUN), but can no longer be trained or evaluated. To "
    "train today's, copy configs/default.py or configs/live.py, and give a new --workdir."
)


def shipped_weights() -> dict[str, Path]:
    """Return the path of each shipped model, by its name."""
    methods = Path(__file__).with_name("methods")
    paths = {
        entry.shipped or name: methods / (entry.folder or name) / "weights.npz"
        for name, entry in METHODS.items()
    }
    return {name: path for name, path in sorted(paths.items()) if path.exists()}


def stored_config(method: str, fields: Mapping[str, Any]) -> "MethodConfig":
    """Rebuild a method's config from the flat dict of fields that a weights file stores."""
    return updated(_default_config(method), fields)


def _default_config(method: str) -> "MethodConfig":
    """Import the method of this name and return its default config, or raise InputError."""
    match method:
        case "wiener":
            from stgae_jax.methods.wiener.method import WienerConfig

            return WienerConfig()
        case "kalman":
            from stgae_jax.methods.live.method import KalmanConfig

            return KalmanConfig()
        case "stgae":
            from stgae_jax.methods.stgae.method import StgaeConfig

            return StgaeConfig()
        case "dgnn":
            from stgae_jax.methods.dgnn.method import DgnnConfig

            return DgnnConfig()
        case "depth":
            from stgae_jax.methods.depth.method import DepthConfig

            return DepthConfig()
        case "geneoh":
            from stgae_jax.methods.geneoh.method import GeneOHConfig

            return GeneOHConfig()
        case "pahmt":
            from stgae_jax.methods.pahmt.method import PahmtConfig

            return PahmtConfig()
        case "travelnet":
            from stgae_jax.methods.travelnet.method import TravelNetConfig

            return TravelNetConfig()
        case "adaptive":
            from stgae_jax.methods.legacy.method import AdaptiveConfig

            return AdaptiveConfig()
        case "live":
            from stgae_jax.methods.legacy.method import LiveConfig

            return LiveConfig()
    raise InputError(f"Unknown method {method!r}. Choose from: {', '.join(METHODS)}.")

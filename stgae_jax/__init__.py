"""Denoise hand tracking with spatial-temporal graph auto-encoders."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stgae_jax.errors import InputError
    from stgae_jax.formats.reading import read
    from stgae_jax.formats.writing import write
    from stgae_jax.inference.denoise import denoise
    from stgae_jax.inference.grasp import denoise_grasp
    from stgae_jax.inference.hands import fit_hand
    from stgae_jax.inference.keys import in_between, key_poses
    from stgae_jax.inference.lift import lift
    from stgae_jax.inference.loading import load
    from stgae_jax.inference.recordings import denoise_recording
    from stgae_jax.inference.stream import Stream
    from stgae_jax.motion.corruption import corrupt
    from stgae_jax.motion.moving_object import MovingObject
    from stgae_jax.motion.skeleton import Skeleton

__all__ = [
    "InputError",
    "MovingObject",
    "Skeleton",
    "Stream",
    "corrupt",
    "denoise",
    "denoise_grasp",
    "denoise_recording",
    "fit_hand",
    "in_between",
    "key_poses",
    "lift",
    "load",
    "read",
    "write",
]

# Importing JAX takes seconds, so each name is fetched on first use.
_HOMES = {
    "InputError": "errors",
    "MovingObject": "motion.moving_object",
    "Skeleton": "motion.skeleton",
    "Stream": "inference.stream",
    "corrupt": "motion.corruption",
    "denoise": "inference.denoise",
    "denoise_grasp": "inference.grasp",
    "denoise_recording": "inference.recordings",
    "fit_hand": "inference.hands",
    "in_between": "inference.keys",
    "key_poses": "inference.keys",
    "lift": "inference.lift",
    "load": "inference.loading",
    "read": "formats.reading",
    "write": "formats.writing",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

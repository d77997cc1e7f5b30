"""Denoise hand tracking with spatial-temporal graph auto-encoders."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stgae_jax.registry import METHODS

if TYPE_CHECKING:
    from stgae_jax.errors import InputError as InputError
    from stgae_jax.formats.hand_files import write_hands as write_hands
    from stgae_jax.formats.reading import read as read
    from stgae_jax.formats.recording import Recording as Recording
    from stgae_jax.formats.writing import write as write
    from stgae_jax.kinematics.fitting import fit_hand as fit_hand
    from stgae_jax.kinematics.hand import Hand as Hand
    from stgae_jax.methods.depth.api import correct_depth as correct_depth
    from stgae_jax.methods.depth.placing import fit_video as fit_video
    from stgae_jax.methods.geneoh.api import denoise_grasp as denoise_grasp
    from stgae_jax.methods.pahmt.api import lift as lift
    from stgae_jax.methods.travelnet.api import in_between as in_between
    from stgae_jax.methods.travelnet.api import key_poses as key_poses
    from stgae_jax.models.denoiser import Denoiser as Denoiser
    from stgae_jax.motion.corruption import corrupt as corrupt
    from stgae_jax.motion.moving_object import MovingObject as MovingObject
    from stgae_jax.motion.skeleton import Skeleton as Skeleton
    from stgae_jax.pipeline.loading import load as load
    from stgae_jax.pipeline.points import denoise as denoise
    from stgae_jax.pipeline.recordings import denoise_recording as denoise_recording
    from stgae_jax.pipeline.rotations import denoise_rotations as denoise_rotations
    from stgae_jax.stream.api import Stream as Stream
    from stgae_jax.video.api import track as track

# Importing JAX takes seconds, so each name is fetched on first use.
_HOMES = {
    "Denoiser": "models.denoiser",
    "Hand": "kinematics.hand",
    "InputError": "errors",
    "MovingObject": "motion.moving_object",
    "Recording": "formats.recording",
    "Skeleton": "motion.skeleton",
    "Stream": "stream.api",
    "corrupt": "motion.corruption",
    "denoise": "pipeline.points",
    "denoise_recording": "pipeline.recordings",
    "denoise_rotations": "pipeline.rotations",
    "fit_hand": "kinematics.fitting",
    "fit_video": "methods.depth.placing",
    "load": "pipeline.loading",
    "read": "formats.reading",
    "track": "video.api",
    "write": "formats.writing",
    "write_hands": "formats.hand_files",
} | {call: f"methods.{name}.api" for name, x in METHODS.items() for call in x.calls.split()}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

"""Denoise hand tracking with spatial-temporal graph auto-encoders.

Use it as `import stgae_jax as sj`. `sj.denoise` cleans an array of joints, `sj.Stream` cleans frame
by frame, and `sj.load` gives a model as a pure JAX function. `sj.read` and `sj.write` handle files,
and `sj.track` finds hands in a video. docs/architecture.md is a map of the code.

Importing JAX takes seconds, so each public name is imported only on its first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stgae_jax.registry import METHODS

if TYPE_CHECKING:
    from stgae_jax.cameras.api import triangulate as triangulate
    from stgae_jax.errors import InputError as InputError
    from stgae_jax.formats.hand_files import write_hands as write_hands
    from stgae_jax.formats.reading import read as read
    from stgae_jax.formats.recording import Recording as Recording
    from stgae_jax.formats.writing import write as write
    from stgae_jax.kinematics.api import forward_kinematics as forward_kinematics
    from stgae_jax.kinematics.fitting import fit_hand as fit_hand
    from stgae_jax.kinematics.hand import Hand as Hand
    from stgae_jax.measuring.api import measure as measure
    from stgae_jax.methods.depth.api import correct_depth as correct_depth
    from stgae_jax.methods.depth.placing import fit_video as fit_video
    from stgae_jax.methods.geneoh.api import denoise_grasp as denoise_grasp
    from stgae_jax.methods.pahmt.api import lift as lift
    from stgae_jax.methods.stgae.api import STGAE as STGAE
    from stgae_jax.methods.travelnet.api import in_between as in_between
    from stgae_jax.methods.travelnet.api import key_poses as key_poses
    from stgae_jax.models.denoiser import Denoiser as Denoiser
    from stgae_jax.models.programs import quick_compiling as quick_compiling
    from stgae_jax.motion.corruption import corrupt as corrupt
    from stgae_jax.motion.moving_object import MovingObject as MovingObject
    from stgae_jax.motion.skeleton import Skeleton as Skeleton
    from stgae_jax.pipeline.loading import load as load
    from stgae_jax.pipeline.points import denoise as denoise
    from stgae_jax.pipeline.recordings import denoise_recording as denoise_recording
    from stgae_jax.pipeline.rotations import denoise_rotations as denoise_rotations
    from stgae_jax.stream.api import Stream as Stream
    from stgae_jax.tracker.api import Tracker as Tracker
    from stgae_jax.video.api import track as track

# The module that defines each public name. The methods add their own names through the registry.
_MODULE_OF = {
    "Denoiser": "models.denoiser",
    "Hand": "kinematics.hand",
    "InputError": "errors",
    "MovingObject": "motion.moving_object",
    "Recording": "formats.recording",
    "Skeleton": "motion.skeleton",
    "Stream": "stream.api",
    "Tracker": "tracker.api",
    "corrupt": "motion.corruption",
    "denoise": "pipeline.points",
    "denoise_recording": "pipeline.recordings",
    "denoise_rotations": "pipeline.rotations",
    "fit_hand": "kinematics.fitting",
    "fit_video": "methods.depth.placing",
    "forward_kinematics": "kinematics.api",
    "quick_compiling": "models.programs",
    "load": "pipeline.loading",
    "measure": "measuring.api",
    "read": "formats.reading",
    "track": "video.api",
    "triangulate": "cameras.api",
    "write": "formats.writing",
    "write_hands": "formats.hand_files",
} | {call: f"methods.{name}.api" for name, entry in METHODS.items() for call in entry.calls.split()}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    """Import the module that defines a public name, and return that name's value."""
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    """List the public names, including those that are not imported yet."""
    return __all__

"""What a method gives the training loop and the denoiser.

Every function is pure and takes one clip. The loop maps it over a batch and over devices, so a
clip's noise and dropout do not depend on how many devices there are.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stgae_jax.motion.shapes import FrameVectors, Mask, Motion, NumpyMotion, Scalar
from stgae_jax.motion.skeleton import Skeleton

if TYPE_CHECKING:  # the hooks of `MethodConfig` name types of the layers that call them
    from stgae_jax.datasets.config import DataConfig
    from stgae_jax.datasets.windows import Sequence
    from stgae_jax.models.options import Options
    from stgae_jax.models.weights import Model
    from stgae_jax.report.evaluation import Results
    from stgae_jax.training.config import Config

Variables = dict[str, Any]
"""Flax collections: "params", and any others that training updates, such as "batch_stats"."""

BATCH_AXES = ("clips", "devices")
"""The mapped axes that a statistic of the whole batch must average over."""


class Clip(NamedTuple):
    clean: Motion  # in mm
    fps: Scalar
    tracked: Motion | None = None  # what a real tracker made of it, where that is known
    extras: dict[str, Array] | None = None  # what else a composed example has


class Tracking(NamedTuple):
    """What a denoiser is given."""

    joints: Motion  # with gaps bridged
    missing: Mask
    fps: Scalar
    remove_tremor: Array | bool  # `Windowed.denoise` gets a bool
    intervals: Float[Array, " T"] | None = None  # seconds since the frame before, where they vary
    confidence: Float[Array, "T N"] | None = None  # from 0 to 1, or NaN
    bias: Array | float = 0.0  # in training: mm of a tracker's slow error, which count as truth
    brief: Array | bool = False  # in training: whether it has moves that look like its noise


class Framing(NamedTuple):
    """How a recording is cut into windows, in frames."""

    window: int
    overlap: int
    fewest: int = 1  # a shorter recording only has its gaps filled


class Windowed(NamedTuple):
    """A model that cleans a window of frames at once."""

    denoise: Callable[[Variables, Tracking], Array]
    """variables, input -> (T, N, 3)."""

    framing: Callable[[float], Framing]
    """fps -> the windows that `denoise` should be given."""


class Sample(NamedTuple):
    """One frame, as a live model is given it."""

    joints: FrameVectors  # with zeros for those that are not seen
    seen: Bool[Array, " N"]
    seconds: Scalar  # since the frame before
    fps: Scalar
    confidence: Float[Array, " N"]  # from 0 to 1, or NaN
    restart: Array | bool = False  # the hand is somewhere else, so its past says nothing


class Estimate(NamedTuple):
    path: Float[Array, "K 3 N"]  # this frame, then better estimates of those before it
    seen: Bool[Array, " N"]  # the samples that were used
    here: Array  # False while there is no hand to show
    lead: FrameVectors | None = None  # the velocity for predictions, if the model has learned one


class Causal(NamedTuple):
    """A model that cleans each frame as it comes."""

    start: Callable[[], Any]
    """-> a state of float32 zeros."""

    step: Callable[[Variables, Any, Sample, Array], tuple[Any, Estimate]]
    """variables, state, frame, whether to remove tremor -> state, estimate."""

    lags: int
    """How many earlier frames an estimate revises."""


class Method(NamedTuple):
    init: Callable[[Array], Variables]
    """key -> fresh variables."""

    corrupt: Callable[[Array, Clip], tuple[Any, Any]]
    """key, clip -> an input and what to make of it. For a denoiser: `Tracking`, clean motion."""

    loss: Callable[[Variables, Any, Any, Array, Array | None], tuple[Array, Variables]]
    """variables, input, target, phase, key -> loss, updated collections. No key: validation."""

    inference: Windowed | Causal | None
    """None where denoising is not one pure function of the joints."""


ClipDenoiser = Callable[[NumpyMotion, Float[np.ndarray, "T N"]], NumpyMotion]
"""joints, confidence -> clean joints. It runs on the host, on a whole clip."""


class MethodConfig(ABC):
    """The base of each method's config, which is a frozen dataclass.

    Besides `build`, a method may override the hooks below. Each imports what it needs when it
    is called, so that opening a model loads neither its training data nor its figures.
    """

    method: ClassVar[str]  # its name in the registry, and in a weights file
    any_skeleton: ClassVar[bool] = False  # whether one set of weights serves every skeleton
    needs_fps: ClassVar[bool] = True
    removes_tremor: ClassVar[bool] = False
    reads_confidence: ClassVar[bool] = False
    uses_place: ClassVar[bool] = False  # if not, a window is centred before it is rounded
    config_file: ClassVar[str] = ""  # in configs/, where that is not named as the method is
    command: ClassVar[str] = "denoise IN -o OUT --model"  # that takes a trained run
    use_instead: ClassVar[str] = ""  # where `Method.inference` is None

    @abstractmethod
    def build(self, skeleton: Skeleton) -> Method: ...

    def upgraded(self, variables: Variables) -> Variables:
        """Return an earlier release's variables in today's shapes, and today's as they are."""
        return variables

    def examples(self, data: "DataConfig", seed: int) -> "list[Sequence] | None":
        """Make the method's own training examples. None means that it learns from plain motion."""
        return None

    def results(self, config: "Config", model: "Model") -> "Results | None":
        """Evaluate a model by the method's own measures. None means those of any denoiser."""
        return None

    def clip_denoiser(self, model: "Model", options: "Options") -> ClipDenoiser | None:
        """Return what cleans a whole clip on the host. None leaves that to `Method.inference`."""
        return None

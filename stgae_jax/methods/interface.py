"""What a method gives the training loop and the denoiser.

Every function is pure and takes one clip. The loop maps it over a batch and over devices, so a
clip's noise and dropout do not depend on how many devices there are.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

from jax import Array

from stgae_jax.motion.skeleton import Skeleton

Variables = dict[str, Any]
"""Flax collections: "params", and any others that training updates, such as "batch_stats"."""

BATCH_AXES = ("clips", "devices")
"""The mapped axes that a statistic of the whole batch must average over."""


class Clip(NamedTuple):
    clean: Array  # (T, N, 3) in mm
    fps: Array
    tracked: Array | None = None  # what a real tracker made of it, where that is known
    extras: dict[str, Array] | None = None  # what else a composed example has


class Tracking(NamedTuple):
    """What a denoiser is given."""

    joints: Array  # (T, N, 3), with gaps bridged
    missing: Array  # (T, N)
    fps: Array
    remove_tremor: Array | bool  # `Windowed.denoise` gets a bool
    intervals: Array | None = None  # (T,) seconds since the frame before, where they vary
    confidence: Array | None = None  # (T, N) from 0 to 1, or NaN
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

    joints: Array  # (3, N), with zeros for those that are not seen
    seen: Array  # (N,)
    seconds: Array  # since the frame before
    fps: Array
    confidence: Array  # (N,) from 0 to 1, or NaN


class Estimate(NamedTuple):
    path: Array  # (K, 3, N): this frame, then better estimates of those before it
    seen: Array  # (N,) the samples that were used
    here: Array  # False while there is no hand to show


class Live(NamedTuple):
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

    inference: Windowed | Live | None
    """None where denoising is not one pure function of the joints."""


class MethodConfig(Protocol):
    """A frozen dataclass that describes a method."""

    method: ClassVar[str]
    """Its name in a weights file."""

    any_skeleton: ClassVar[bool]
    """Whether one set of weights serves every skeleton."""

    needs_fps: ClassVar[bool]
    """Whether it reads `Tracking.fps`."""

    removes_tremor: ClassVar[bool]
    """Whether it heeds `Tracking.remove_tremor`."""

    reads_confidence: ClassVar[bool]
    """Whether it weighs samples by a tracker's confidence."""

    uses_place: ClassVar[bool]
    """Whether it reads where the hand is. If not, a window is centred before it is rounded."""

    def build(self, skeleton: Skeleton) -> Method: ...

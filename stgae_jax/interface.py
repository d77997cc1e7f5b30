"""The contract between a method and the code that trains and runs it.

A method (a folder in `methods`) defines a `MethodConfig`, whose `build` returns a `Method`: the
functions that initialise a model, make its training examples, score it and run it. A denoiser runs
either on windows of a recording (`Windowed`) or frame by frame (`Causal`). The other types here are
what those functions take and return.

Every function is pure and takes one clip. The training loop maps it over a batch and over devices,
so a clip's noise and dropout do not depend on how many devices there are. In shapes, T counts
frames and N joints. A gap is *bridged* when its missing samples are filled by interpolation.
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
"""The names of training's vmapped and pmapped axes. A batch's statistics average over both."""


class Clip(NamedTuple):
    """A clip is one window of training data, before any noise is added.

    Attributes:
        clean: (T, N, 3) true positions in mm.
        fps: frames per second.
        tracked: (T, N, 3) what a real tracker made of the same motion, where that is known.
        extras: further named arrays that the method's data set gives, such as a tracker's errors.
    """

    clean: Motion
    fps: Scalar
    tracked: Motion | None = None
    extras: dict[str, Array] | None = None


class Tracking(NamedTuple):
    """This is a denoiser's input: a window of noisy motion, and what is known about it.

    Attributes:
        joints: (T, N, 3) positions, with gaps bridged.
        missing: (T, N) marks of the bridged samples.
        fps: frames per second.
        remove_tremor: whether to remove a tremor too. `Windowed.denoise` gets a plain bool.
        intervals: (T,) seconds since the frame before, where those vary.
        confidence: (T, N) the tracker's scores from 0 to 1, or NaN where there is none.
        bias: in training, the size in mm of a real tracker's slow error, which counts as truth.
        brief: in training, whether the clip has brief moves that look like noise and must stay.
    """

    joints: Motion
    missing: Mask
    fps: Scalar
    remove_tremor: Array | bool
    intervals: Float[Array, " T"] | None = None
    confidence: Float[Array, "T N"] | None = None
    bias: Array | float = 0.0
    brief: Array | bool = False


class Framing(NamedTuple):
    """A framing says how a recording is cut into windows.

    Attributes:
        window: the frames in a window.
        overlap: the frames that two neighbouring windows share.
        fewest: the frames that the model needs. A shorter recording only has its gaps filled.
    """

    window: int
    overlap: int
    fewest: int = 1


class Windowed(NamedTuple):
    """These functions run a model that cleans a whole window of frames at once."""

    denoise: Callable[[Variables, Tracking], Array]
    """Takes the variables and one window. Returns its (T, N, 3) clean positions."""

    framing: Callable[[float], Framing]
    """Takes the frames per second. Returns how to cut a recording into windows for `denoise`."""


class Sample(NamedTuple):
    """A sample is one frame, as a live model is given it.

    Attributes:
        joints: (3, N) positions, with zeros for the joints that are not seen.
        seen: (N,) marks of the joints that are seen.
        seconds: the time since the frame before.
        fps: the stream's usual frames per second.
        confidence: (N,) the tracker's scores from 0 to 1, or NaN where there is none.
        restart: whether to forget the past, because the hand is now somewhere else.
    """

    joints: FrameVectors
    seen: Bool[Array, " N"]
    seconds: Scalar
    fps: Scalar
    confidence: Float[Array, " N"]
    restart: Array | bool = False


class Estimate(NamedTuple):
    """An estimate is what a live model returns for one frame.

    Attributes:
        path: (K, 3, N) clean positions, newest first: this frame's, and then revised ones for the
            frames before it.
        seen: (N,) marks of the joints whose samples were used.
        here: whether there is a hand to show.
    """

    path: Float[Array, "K 3 N"]
    seen: Bool[Array, " N"]
    here: Array


class Causal(NamedTuple):
    """These functions run a model that cleans each frame as it comes, from the past alone."""

    start: Callable[[], Any]
    """Returns the state before the first frame: a tree of float32 zeros."""

    step: Callable[[Variables, Any, Sample, Array], tuple[Any, Estimate]]
    """Takes the variables, the state, a frame, and whether to remove tremor.

    Returns the next state and the frame's estimate.
    """

    lags: int
    """How many earlier frames an estimate revises."""


class Method(NamedTuple):
    """These functions train and run one method's model on one skeleton."""

    init: Callable[[Array], Variables]
    """Takes a random key. Returns fresh variables."""

    corrupt: Callable[[Array, Clip], tuple[Any, Any]]
    """Takes a random key and a clip. Returns a training input and its target.

    For a denoiser, those are a noisy `Tracking` and the clean motion.
    """

    loss: Callable[[Variables, Any, Any, Array, Array | None], tuple[Array, Variables]]
    """Takes the variables, an input, its target, the phase of training, and a random key.

    Returns the clip's loss, and the collections that the call has updated. In validation, the key
    is None.
    """

    inference: Windowed | Causal | None
    """How to denoise with the model. None where that is not one pure function of the joints."""


ClipDenoiser = Callable[[NumpyMotion, Float[np.ndarray, "T N"]], NumpyMotion]
"""A function on the host that takes a whole clip's joints and confidence, and cleans the joints."""


class MethodConfig(ABC):
    """This is the base of each method's config, which is a frozen dataclass of its options.

    A method must define `build`, and may override the other methods, which are hooks. Each imports
    what it needs when it is called, so that opening a model loads neither its training data nor
    its figures.

    Attributes:
        method: the method's name in the registry and in a weights file.
        any_skeleton: whether one set of weights serves every skeleton.
        needs_fps: whether the model's result depends on the frame rate.
        removes_tremor: whether the model can be asked to remove a tremor.
        reads_confidence: whether the model can weigh samples by a tracker's confidence.
        uses_place: whether the model's result depends on where the hand is. If not, a window is
            moved to the origin before it is rounded to float32.
        config_file: the name of its file in configs/, if that is not the method's name.
        command: the `stgae` command that takes a trained run, up to the run's path.
        use_instead: advice for a user who tries to denoise with a model that has no `inference`.
    """

    method: ClassVar[str]
    any_skeleton: ClassVar[bool] = False
    needs_fps: ClassVar[bool] = True
    removes_tremor: ClassVar[bool] = False
    reads_confidence: ClassVar[bool] = False
    uses_place: ClassVar[bool] = False
    config_file: ClassVar[str] = ""
    command: ClassVar[str] = "denoise IN -o OUT --model"
    use_instead: ClassVar[str] = ""

    @abstractmethod
    def build(self, skeleton: Skeleton) -> Method:
        """Return the functions that initialise, train and run this model on a skeleton."""

    def upgraded(self, variables: Variables) -> Variables:
        """Convert an earlier release's variables to today's shapes.

        Variables that need no change must be returned as the same object, which callers test for.
        """
        return variables

    def examples(self, data: "DataConfig", seed: int) -> "list[Sequence] | None":
        """Make the method's own training examples. None means that it learns from plain motion."""
        return None

    def results(self, config: "Config", model: "Model") -> "Results | None":
        """Evaluate a model by the method's own measures. None asks for those of any denoiser."""
        return None

    def clip_denoiser(self, model: "Model", options: "Options") -> ClipDenoiser | None:
        """Return a function that cleans a whole clip on the host, or None to use `inference`."""
        return None

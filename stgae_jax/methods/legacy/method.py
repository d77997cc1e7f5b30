"""The configs that release 0.1's weights files name, which the registry loads to open such a file.

Their methods can only clean. Every attempt to train gets a message that says what to use instead.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NoReturn

from stgae_jax.errors import InputError
from stgae_jax.interface import Causal, Method, MethodConfig, Windowed
from stgae_jax.methods.legacy import adaptive, live
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.registry import NO_LONGER_TRAINED


@dataclass(frozen=True)
class _RetiredConfig(MethodConfig):
    """The settings that both retired models share."""

    any_skeleton: ClassVar[bool] = True
    removes_tremor: ClassVar[bool] = True

    # A weights file gives both.
    width: int = 0  # the hidden features of each joint
    noise: tuple[str, ...] = ()  # what it was trained on, which cleaning does not use


@dataclass(frozen=True)
class AdaptiveConfig(_RetiredConfig):
    """The config of release 0.1's default model, which cleans a window of frames at once."""

    method: ClassVar[str] = "adaptive"

    def build(self, skeleton: Skeleton) -> Method:
        """Return a method that cleans windows of this skeleton's motion, and refuses to train."""
        windowed = Windowed(partial(adaptive.denoise, skeleton), adaptive.framing)
        return Method(_refuse_training, _refuse_training, _refuse_training, windowed)


@dataclass(frozen=True)
class LiveConfig(_RetiredConfig):
    """The config of release 0.1's live model, which cleans each frame as it comes."""

    method: ClassVar[str] = "live"

    def build(self, skeleton: Skeleton) -> Method:
        """Return a method that cleans this skeleton frame by frame, and refuses to train."""
        start = partial(live.empty_track, len(skeleton), self.width)
        causal = Causal(start, partial(live.step, skeleton), live.LAGS)
        return Method(_refuse_training, _refuse_training, _refuse_training, causal)


def _refuse_training(*_: Any) -> NoReturn:
    """Raise the error that says that these models are no longer trained."""
    raise InputError(NO_LONGER_TRAINED)

"""The configs that release 0.1's weights files name. Their methods can only clean."""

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
    any_skeleton: ClassVar[bool] = True
    removes_tremor: ClassVar[bool] = True

    # A weights file gives both.
    width: int = 0
    noise: tuple[str, ...] = ()


@dataclass(frozen=True)
class AdaptiveConfig(_RetiredConfig):
    method: ClassVar[str] = "adaptive"

    def build(self, skeleton: Skeleton) -> Method:
        windowed = Windowed(partial(adaptive.denoise, skeleton), adaptive.framing)
        return Method(_refuse, _refuse, _refuse, windowed)


@dataclass(frozen=True)
class LiveConfig(_RetiredConfig):
    method: ClassVar[str] = "live"

    def build(self, skeleton: Skeleton) -> Method:
        start = partial(live.empty_track, len(skeleton), self.width)
        causal = Causal(start, partial(live.step, skeleton), live.LAGS)
        return Method(_refuse, _refuse, _refuse, causal)


def _refuse(*_: Any) -> NoReturn:
    raise InputError(NO_LONGER_TRAINED)

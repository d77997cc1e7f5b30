"""A model as a pure step: one frame in, and one out, `lookahead` frames behind."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.inference.arrays import traced_confidence
from stgae_jax.inference.options import STEADYING, Options, checked_lookahead, inference_of
from stgae_jax.inference.sliding import sliding
from stgae_jax.inference.weights import Model
from stgae_jax.methods.interface import Live, MethodConfig, Sample, Variables, Windowed
from stgae_jax.methods.vectors import centre, dot
from stgae_jax.motion.skeleton import Skeleton, check_motion

_LARGEST = 1e15  # a coordinate beyond this stands for "lost": its square would soon overflow
_SLACK = 0.12  # of the hand's size: a steadied hand that falls this far behind catches up


@dataclass(frozen=True)
class Program:
    """All that a compiled step depends on."""

    config: MethodConfig
    skeleton: Skeleton
    depth: int  # the most look-ahead
    window: tuple[int, bool] | None  # of a windowed model: its frames, and `remove_tremor`

    @property
    def model(self) -> Live:
        inference = self.config.build(self.skeleton).inference
        if isinstance(inference, Live):
            return inference
        assert inference and self.window
        return sliding(inference, self.skeleton, *self.window)


class Settings(NamedTuple):
    """Passed as values, so that they share one compiled step."""

    fps: Any
    lookahead: Any
    remove_tremor: Any
    strength: Any
    max_gap: Any


class Queue(NamedTuple):
    """The frames that wait for their look-ahead, the newest first."""

    estimates: Array  # (depth + 1, 3, N)
    samples: Array  # the same, where `seen`
    seen: Array  # (depth + 1, N)
    shown: Array  # (depth + 1, N) 0 for a joint that comes out as NaN


class State(NamedTuple):
    """Float32 arrays, all zeros before the first frame."""

    model: Any
    queue: Queue
    grace: Array  # (N,) 1 plus the seconds since each joint was seen; 0 if it never was
    steadied: Array  # (3, N) the last frame out
    was_shown: Array  # (N,)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LiveDenoiser:
    """(T, N, 3) -> (T, N, 3), by a scan over `step`. The leaves are the weights."""

    variables: Variables = field(repr=False)
    program: Program = field(metadata={"static": True}, repr=False)
    settings: Settings = field(metadata={"static": True})

    def initial_state(self) -> State:
        """The state before the first frame."""
        return initial_state(self.program)

    def step(
        self,
        state: State,
        frame: ArrayLike,
        seconds: ArrayLike | None = None,
        confidence: ArrayLike | None = None,
    ) -> tuple[State, Array]:
        """Take in an (N, 3) frame, which came `seconds` after the last (by default, 1 / fps).

        Returns the next state, and the clean frame from `lookahead` frames ago: NaN until then.
        """
        frame = jnp.asarray(frame, jnp.float32)
        check_frame(frame.shape, self.program.skeleton)
        seconds = jnp.float32(1 / self.settings.fps if seconds is None else seconds)
        sure = traced_confidence(confidence, frame.shape[:1], self.program.config)
        return _step(self.program, self.variables, self.settings, state, frame, sure, seconds, True)

    def __call__(self, joints: ArrayLike, confidence: ArrayLike | None = None) -> Array:
        joints = jnp.asarray(joints, jnp.float32)
        check_motion(joints.shape, self.program.skeleton)
        return _scan(
            self, joints, traced_confidence(confidence, joints.shape[:2], self.program.config)
        )


def make_live_denoiser(model: Model, options: Options, lookahead: int | None) -> LiveDenoiser:
    """With no `lookahead`, as many frames as the model gains from."""
    skeleton, fps, remove_tremor, strength, max_gap = options
    inference = inference_of(model, skeleton)
    window = (
        (inference.framing(fps).window, remove_tremor) if isinstance(inference, Windowed) else None
    )
    program = Program(model.config, skeleton, 0, window)
    lags = program.model.lags
    lookahead = lags if lookahead is None else checked_lookahead(lookahead)
    settings = Settings(
        fps, lookahead, remove_tremor, strength, np.inf if max_gap is None else max_gap
    )
    return LiveDenoiser(model.variables, replace(program, depth=max(lookahead, lags)), settings)


def check_frame(shape: tuple[int, ...], skeleton: Skeleton) -> None:
    if len(shape) != 2 or shape[1] != 3:
        raise InputError(f"A frame must have the shape ({len(skeleton)}, 3), not {shape}.")
    check_motion((1, *shape), skeleton)


def initial_state(program: Program) -> State:
    count, frames = len(program.skeleton), program.depth + 1
    queue = Queue(*map(jnp.zeros, [(frames, 3, count)] * 2 + [(frames, count)] * 2))
    state = State(program.model.start(), queue, *map(jnp.zeros, [count, (3, count), count]))
    return jax.tree.map(jnp.float32, state)


def advance(
    program: Program,
    variables: Variables,
    settings: Settings,
    state: State,
    frame: Array,
    confidence: Array,
    seconds: Array,
    arrives: Array | bool,
) -> tuple[State, Array]:
    """Where no frame `arrives`, the queue only moves on: that is how a recording ends."""
    seen = (jnp.abs(frame) < _LARGEST).all(-1) & (confidence != 0)
    seconds = jnp.where(seconds > 0, jnp.minimum(seconds, 1e3), 0)
    sample = Sample(
        jnp.where(seen, frame.T, 0), seen, seconds, jnp.float32(settings.fps), confidence
    )
    state = state._replace(
        queue=jax.tree.map(lambda x: jnp.concatenate([x[:1], x[:-1]]), state.queue)
    )

    def take_in() -> State:
        remove_tremor = jnp.asarray(settings.remove_tremor, bool)
        # A GPU's default of fewer bits would cost millimetres.
        with jax.default_matmul_precision("highest"):
            model, (path, seen, here) = program.model.step(
                variables, state.model, sample, remove_tremor
            )
        grace = jnp.where(seen, 1, state.grace + (state.grace > 0) * seconds)
        shown = here & (jnp.where(grace > 0, grace - 1.001, _LARGEST) <= settings.max_gap)
        news = path, sample.joints[None], seen[None], shown[None]
        queue = Queue(
            *(jnp.append(a, b[len(a) :], 0) for a, b in zip(news, state.queue, strict=True))
        )
        return jax.tree.map(jnp.float32, state._replace(model=model, queue=queue, grace=grace))

    return _hand_out(jax.lax.cond(arrives, take_in, lambda: state), settings)


def _hand_out(state: State, settings: Settings) -> tuple[State, Array]:
    estimate, sample, seen, shown = (x[settings.lookahead] for x in state.queue)
    result = jnp.where(
        (seen > 0) & (settings.strength < 1),
        sample + settings.strength * (estimate - sample),
        estimate,
    )
    behind, arms = state.was_shown * (state.steadied - result), result - centre(result)
    slack = _SLACK**2 * dot(arms, arms).mean() + 1e-30
    frames = STEADYING * settings.fps * jnp.maximum(settings.strength - 1, 0)
    result += frames / (frames + 1 + (frames + 1) * dot(behind, behind) / slack) * behind
    state = state._replace(steadied=result.astype(jnp.float32), was_shown=shown)
    return state, jnp.where(shown > 0, state.steadied, jnp.nan).T


_step = jax.jit(advance, static_argnums=(0, 2, 7))


@jax.jit
def _scan(denoiser: LiveDenoiser, joints: Array, confidence: Array) -> Array:
    settings = denoiser.settings
    step = partial(advance, denoiser.program, denoiser.variables, settings)
    frames = jnp.pad(joints, ((0, settings.lookahead), (0, 0), (0, 0)))
    sure = jnp.pad(confidence, ((0, settings.lookahead), (0, 0)))
    return jax.lax.scan(
        lambda state, x: step(state, x[0], x[1], jnp.float32(1 / settings.fps), x[2]),
        denoiser.initial_state(),
        (frames, sure, jnp.arange(len(frames)) < len(joints)),
    )[1][settings.lookahead :]

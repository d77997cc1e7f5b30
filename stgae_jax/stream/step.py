"""A model as a pure causal step: one frame in, and one out, `lookahead` frames behind."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.interface import (
    Causal,
    Estimate,
    MethodConfig,
    Sample,
    Tracking,
    Variables,
    Windowed,
)
from stgae_jax.models.options import (
    Options,
    checked_lookahead,
    inference_of,
    smoothing_frames,
    traced_confidence,
    with_strength,
)
from stgae_jax.models.weights import Model
from stgae_jax.motion.gaps import fill_gaps
from stgae_jax.motion.missing import LARGEST
from stgae_jax.motion.skeleton import Skeleton, check_motion
from stgae_jax.motion.vectors import centre, dot
from stgae_jax.stream.gating import TrackStatus, empty_status, gate
from stgae_jax.stream.screening import Screen, Verdict, empty_screen, screen

_LONGEST_PAUSE = 1e3  # seconds: any longer one has the same effect
_ROUNDING = 1e-3  # seconds
_MAX_LAG = 0.12  # of the hand's size: a steadied hand that falls this far behind catches up
_PLAIN_LEAD = 0.5  # of the last step: carrying on by all of it would double the jitter
_LONGEST_STEP = 6.0  # frames: a step across a longer pause says nothing of the velocity
HostStep = Callable[[Variables, Array, np.ndarray | Array], tuple[Array, Array]]
"""variables, state, message -> state, reply. See `message`.

A reply has a row for each joint: its place, 1 if it was measured, its newest estimate, and the
velocity for predictions. The last column is 1 if the newest frame only repeats an earlier pose.
"""
REPLY_WIDTH = 11


@dataclass(frozen=True)
class Program:
    """All that a compiled step depends on."""

    config: MethodConfig
    skeleton: Skeleton
    depth: int  # the most look-ahead
    window: tuple[int, bool] | None  # of a windowed model: its frames, and `remove_tremor`

    @property
    def model(self) -> Causal:
        inference = self.config.build(self.skeleton).inference
        if isinstance(inference, Causal):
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


_HEADER = len(Settings._fields) + 2


class Queue(NamedTuple):
    """The frames that wait for their look-ahead, the newest first."""

    estimates: Array  # (depth + 1, 3, N)
    samples: Array  # the same, where `offered`
    offered: Array  # (depth + 1, N) 1 for a sample that may be real
    seen: Array  # (depth + 1, N) 1 for a sample that was believed
    shown: Array  # (depth + 1, N) 0 for a joint that comes out as NaN
    overdue: Array  # (depth + 1, N) 1 for a sample that was believed too late for the model
    lags: Array  # (depth + 1,) how many steps the model has taken since


class State(NamedTuple):
    """Float32 arrays, all zeros before the first frame."""

    screen: Screen
    model: Any
    queue: Queue
    known: Array  # (N,) 1 for a joint that has been seen
    lost_for: Array  # (N,) the seconds since then
    lead: Array  # (3, N) the velocity, per second, at which a prediction carries the hand on
    smoothed: Array  # (3, N) the last frame out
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
    queue = Queue(*map(jnp.zeros, [(frames, 3, count)] * 2 + [(frames, count)] * 4 + [frames]))
    rest = map(jnp.zeros, [count, count, (3, count), (3, count), count])
    return _as_floats(State(empty_screen(count), program.model.start(), queue, *rest))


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
    """Screen a frame, give it to the model, and return the next state and the frame that is due.

    Where no frame `arrives`, the queue only moves on: that is how a recording ends.
    """
    chex.assert_shape(frame, (len(program.skeleton), 3))
    chex.assert_shape(confidence, frame.shape[:1])
    seconds = jnp.where(seconds > 0, jnp.minimum(seconds, _LONGEST_PAUSE), 0)
    estimate = jax.lax.stop_gradient(state.queue.estimates[0])
    screened, verdict = screen(
        state.screen, program.skeleton, jax.lax.stop_gradient(frame), confidence, seconds, estimate
    )
    # Until the model says more, the newest frame is the one before it again.
    state = _as_floats(
        state._replace(
            screen=state.screen._replace(repeats=screened.repeats),
            queue=jax.tree.map(lambda x: jnp.concatenate([x[:1], x[:-1]]), state.queue),
        )
    )

    def update() -> State:
        samples = jnp.where(verdict.offered, frame.T, 0)
        believed, fps = verdict.seen * samples, jnp.float32(settings.fps)
        sample = Sample(believed, verdict.seen, verdict.seconds, fps, confidence, verdict.restart)
        remove_tremor = jnp.asarray(settings.remove_tremor, bool)
        # A GPU's default of fewer bits would cost millimetres.
        with jax.default_matmul_precision("highest"):
            model, estimate = program.model.step(variables, state.model, sample, remove_tremor)
            known = jnp.maximum(state.known, estimate.seen)
            lost_for = ~estimate.seen * (state.lost_for + verdict.seconds)
            gaps = jnp.where(known > 0, lost_for - _ROUNDING, LARGEST)
            shown = estimate.here & (gaps <= settings.max_gap)
            queue = _enqueued(state.queue, samples, verdict, estimate, shown)
        lead = _lead(estimate, verdict, queue, settings)
        return _as_floats(State(screened, model, queue, known, lost_for, lead, *state[-2:]))

    return _output(jax.lax.cond(arrives & ~verdict.is_repeat, update, lambda: state), settings)


def _enqueued(
    queue: Queue, samples: Array, verdict: Verdict, estimate: Estimate, shown: Array
) -> Queue:
    """Fill in the queue's newest frame, and give the others their better estimates."""
    newest = [samples, verdict.offered, estimate.seen, shown, 0 * queue.overdue[0]]
    samples, offered, seen, shown, overdue = (
        jnp.concatenate([new[None], old[1:]]) for new, old in zip(newest, queue[1:-1], strict=True)
    )
    lags = (queue.lags + 1) * (np.arange(len(queue.lags)) > 0)
    # A slow tracker's repeats share their pose's estimate.
    picks = lags[:, None] == np.arange(len(estimate.path), dtype=np.float32)
    revised = jnp.tensordot(jnp.float32(picks), estimate.path, 1)
    estimates = jnp.where(picks.any(1)[:, None, None], revised, queue.estimates)
    overdue = jnp.maximum(overdue, offered * ((lags > 0) & (lags <= verdict.overdue))[:, None])
    seen, shown = jnp.maximum(seen, overdue), jnp.maximum(shown, overdue)
    return Queue(estimates, samples, offered, seen, shown, overdue, lags)


def _lead(estimate: Estimate, verdict: Verdict, queue: Queue, settings: Settings) -> Array:
    """Return the (3, N) velocity for predictions: the model's own, or part of its last step."""
    frames = verdict.seconds * settings.fps
    goes_on = queue.shown[1] * ~verdict.restart * (frames < _LONGEST_STEP)
    step = goes_on * (estimate.path[0] - estimate.path[1])
    plain = _PLAIN_LEAD * step * settings.fps / jnp.maximum(frames, 0.5)
    # The model's own velocity follows a tremor, and would put it back.
    return (
        plain if estimate.lead is None else jnp.where(settings.remove_tremor, plain, estimate.lead)
    )


def _as_floats(state: State) -> State:
    return jax.tree.map(jnp.float32, state)


def _output(state: State, settings: Settings) -> tuple[State, Array]:
    """Take the frame that is due from the queue, and apply the strength."""
    estimate, sample, _, seen, shown, overdue, _ = (x[settings.lookahead] for x in state.queue)
    estimate = jnp.where(overdue > 0, sample, estimate)
    result = with_strength(sample, estimate, seen > 0, settings.strength, settings.fps)
    behind, arms = state.was_shown * (state.smoothed - result), result - centre(result)
    lag = dot(behind, behind) / (_MAX_LAG**2 * dot(arms, arms).mean() + 1e-30)
    frames = smoothing_frames(settings.strength, settings.fps)
    result += frames / ((frames + 1) * (1 + lag)) * behind
    state = state._replace(smoothed=result.astype(jnp.float32), was_shown=shown)
    return state, jnp.where(shown > 0, state.smoothed, jnp.nan).T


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


@lru_cache(maxsize=64)
def _shapes(program: Program) -> State:
    return jax.eval_shape(partial(initial_state, program))


def state_size(program: Program) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(_shapes(program)))


def flat_advance(
    program: Program, variables: Variables, settings: Settings, state: Array, *inputs: Any
) -> tuple[Array, Array]:
    """`advance` with the state as one vector, for callers outside JAX."""
    whole, clean = advance(program, variables, settings, _unflattened(program, state), *inputs)
    return jnp.concatenate([x.ravel() for x in jax.tree.leaves(whole)]), clean


def queue_of(program: Program, state: Array) -> Queue:
    return _unflattened(program, state).queue


def _unflattened(program: Program, state: Array) -> State:
    leaves, tree = jax.tree.flatten(_shapes(program))
    pieces = jnp.split(state, np.cumsum([math.prod(leaf.shape) for leaf in leaves])[:-1])
    return jax.tree.unflatten(
        tree, [x.reshape(y.shape) for x, y in zip(pieces, leaves, strict=True)]
    )


def message(
    settings: Settings, frame: np.ndarray, confidence: np.ndarray, seconds: float, arrives: bool
) -> np.ndarray:
    """All that the host sends for one step, in one array, since each transfer has its cost."""
    with np.errstate(over="ignore"):
        return np.concatenate(
            [(*settings, seconds, arrives), confidence, frame.ravel()], dtype=np.float32
        )


def message_size(program: Program) -> int:
    return _HEADER + 4 * len(program.skeleton)


@lru_cache(maxsize=64)
def host_step(program: Program) -> HostStep:
    @jax.jit
    def step(variables: Variables, state: Array, message: Array) -> tuple[Array, Array]:
        fps, lookahead, remove_tremor, strength, max_gap, seconds, arrives = message[:_HEADER]
        settings = Settings(fps, lookahead.astype(int), remove_tremor > 0, strength, max_gap)
        confidence, frame = jnp.split(message[_HEADER:], [len(program.skeleton)])
        inputs = frame.reshape(-1, 3), confidence, seconds, arrives > 0
        state, clean = flat_advance(program, variables, settings, state, *inputs)
        whole = _unflattened(program, state)
        queue, is_repeat = whole.queue, jnp.full(len(clean), whole.queue.lags[1] == 0)
        newest = jnp.where(queue.shown[0] > 0, queue.estimates[0], jnp.nan)
        rows = [clean.T, queue.seen[settings.lookahead], newest, whole.lead, is_repeat]
        return state, jnp.vstack(rows).T

    return step


class Slide(NamedTuple):
    status: TrackStatus
    joints: Array  # (W, N, 3) with gaps bridged, the oldest first
    seen: Array  # (W, N)
    path: Array  # (W / 2 + 1, 3, N) estimates, the newest first


def sliding(model: Windowed, skeleton: Skeleton, window: int, remove_tremor: bool) -> Causal:
    """Estimates improve up to the window's middle frame."""
    count, lags = len(skeleton), window // 2 + 1

    def start() -> Slide:
        shapes = [(window, count, 3), (window, count), (lags, 3, count)]
        return Slide(empty_status(count), *map(jnp.zeros, shapes))

    def step(
        variables: Variables, slide: Slide, sample: Sample, _: Array
    ) -> tuple[Slide, Estimate]:
        status, measurement = gate(slide.status, skeleton, slide.joints[:-3:-1].mT, sample, False)
        newest = (measurement.start + measurement.offset).T
        # A joint's first sample stands for all frames before it.
        starts = status.ages == 0
        joints = jnp.where(starts[:, None], newest, jnp.append(slide.joints[1:], newest[None], 0))
        seen = jnp.maximum(starts, jnp.append(slide.seen[1:], measurement.seen[None], 0))
        # The oldest frame anchors a gap that is longer than the window.
        missing = (seen == 0).at[0].set(False)
        joints = fill_gaps(joints, missing, skeleton)

        clean = model.denoise(variables, Tracking(joints, missing, sample.fps, remove_tremor))
        reached = jnp.arange(lags)[:, None, None] <= status.ages
        path = jnp.where(reached, clean[::-1][:lags].mT, jnp.roll(slide.path, 1, 0))
        return Slide(status, joints, seen, path), Estimate(path, measurement.seen, status.here)

    return Causal(start, step, lags - 1)

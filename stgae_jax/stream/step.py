"""A model as a pure causal step: one frame in, and one out, `lookahead` frames behind.

`advance` is that step. It screens the frame, runs the model, keeps the latest estimates in a queue
while the model revises them, and returns the one that is due. It has three wrappers:

- `LiveDenoiser`, for use inside JAX programs.
- `flat_advance`, with the state as one vector, for exported files.
- `host_step`, with the inputs as one "message" and the outputs as one "reply", for `Stream` and
  the server.

`sliding` lets a model that cleans whole windows serve as a causal one. Frames are (N, 3) on their
way in and out, and (3, N) in the state.
"""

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
    traced_length,
    with_strength,
)
from stgae_jax.models.weights import Model, save_weights
from stgae_jax.motion.gaps import fill_gaps
from stgae_jax.motion.missing import LARGEST
from stgae_jax.motion.skeleton import Skeleton, check_motion
from stgae_jax.motion.vectors import centre, dot
from stgae_jax.stream.gating import TrackStatus, empty_status, gate
from stgae_jax.stream.screening import Screen, Verdict, empty_screen, screen
from stgae_jax.system import PathLike

_LONGEST_PAUSE = 1e3  # seconds: any longer one has the same effect
_ROUNDING = 1e-3  # seconds by which a gap may exceed `max_gap`, since its length is a float sum
_MAX_LAG = 0.12  # of the hand's size: a steadied hand that falls this far behind catches up
_LONGEST_STEP = 6.0  # frames: a step across a longer pause says nothing of the velocity
_SHORTEST_STEP = 0.5  # frames: a step that took less counts as this long in the velocity

HostStep = Callable[[Variables, Array, np.ndarray | Array], tuple[Array, Array]]
"""A compiled step from the variables, a flat state and a `message` to the next state and a reply.

The reply is (N, `REPLY_WIDTH`), and `read_reply` names its columns.
"""

REPLY_WIDTH = 11
"""The numbers in a reply for each joint."""


class Reply(NamedTuple):
    """The columns of a `HostStep`'s reply, in their order."""

    clean: np.ndarray  # (N, 3) the frame that is due
    measured: np.ndarray  # (N,) 1 for a joint that had a sample in that frame
    newest: np.ndarray  # (N, 3) the estimate of the newest frame
    lead: np.ndarray  # (N, 3) the velocity, per second, for predictions
    is_repeat: bool  # whether the newest frame only repeats an earlier pose


@dataclass(frozen=True)
class Program:
    """All that a compiled step depends on. Equal programs share one compilation."""

    config: MethodConfig
    skeleton: Skeleton
    depth: int  # the most frames of look-ahead that the queue can hold
    window: tuple[int, bool] | None  # of a windowed model: its frames, and `remove_tremor`

    @property
    def model(self) -> Causal:
        """The config's causal model, or its windowed model made causal."""
        inference = self.config.build(self.skeleton).inference
        if isinstance(inference, Causal):
            return inference
        assert inference and self.window
        return sliding(inference, self.skeleton, *self.window)


class Settings(NamedTuple):
    """The user's options, as Python numbers or as traced ones.

    `host_step` takes them as values, so that streams with other options share one compiled step.
    """

    fps: Any
    lookahead: Any  # frames
    remove_tremor: Any
    strength: Any
    max_gap: Any  # seconds, or infinity


_HEADER_SIZE = len(Settings._fields) + 2  # a message starts with those, `seconds` and `arrives`


class Queue(NamedTuple):
    """The frames that wait for their look-ahead, the newest first."""

    estimates: Array  # (depth + 1, 3, N)
    samples: Array  # (depth + 1, 3, N), or zero where not `offered`
    offered: Array  # (depth + 1, N) 1 for a sample that may be real
    seen: Array  # (depth + 1, N) 1 for a sample that was believed
    shown: Array  # (depth + 1, N) 0 for a joint that comes out as NaN
    overdue: Array  # (depth + 1, N) 1 for a sample that was believed too late for the model
    lags: Array  # (depth + 1,) how many steps the model has taken since each frame


class State(NamedTuple):
    """All that `advance` carries from frame to frame: float32 arrays, which start as zeros."""

    screen: Screen
    model: Any  # the causal model's own state
    queue: Queue
    known: Array  # (N,) 1 for a joint that has been seen
    lost_for: Array  # (N,) the seconds since each joint was seen
    lead: Array  # (3, N) the velocity, per second, at which a prediction carries the hand on
    smoothed: Array  # (3, N) the last frame that came out
    was_shown: Array  # (N,) 0 for a joint that was NaN in that frame


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LiveDenoiser:
    """A causal model with its options, as pure functions for use inside JAX programs.

    Call it on a whole clip, or give `step` one frame at a time. It is a pytree whose leaves are the
    model's weights.
    """

    variables: Variables = field(repr=False)
    program: Program = field(metadata={"static": True}, repr=False)
    settings: Settings = field(metadata={"static": True})

    def initial_state(self) -> State:
        """Return the state before the first frame."""
        return initial_state(self.program)

    def step(
        self,
        state: State,
        frame: ArrayLike,
        seconds: ArrayLike | None = None,
        confidence: ArrayLike | None = None,
    ) -> tuple[State, Array]:
        """Take in one frame, and return the next state and the clean frame that is due.

        Args:
            state: from `initial_state`, or from the step before.
            frame: (N, 3) positions, with NaN for a missing joint.
            seconds: the time since the frame before. By default it is 1 / fps.
            confidence: (N,) from 0 to 1, the tracker's own.

        Returns:
            The state, and the clean (N, 3) frame from `lookahead` frames ago, or NaN until then.

        Raises:
            InputError: if the frame's shape does not fit the skeleton.
        """
        program, settings = self.program, self.settings
        frame = jnp.asarray(frame, jnp.float32)
        check_frame(frame.shape, program.skeleton)
        seconds = jnp.float32(1 / settings.fps if seconds is None else seconds)
        scores = traced_confidence(confidence, frame.shape[:1], program.config)
        return _step(program, self.variables, settings, state, frame, scores, seconds, True)

    def __call__(
        self,
        joints: ArrayLike,
        confidence: ArrayLike | None = None,
        length: ArrayLike | None = None,
    ) -> Array:
        """Clean (T, N, 3) motion frame by frame. Each result is at the index of its own input.

        The frames from `length` on are padding, as for a `Denoiser`.
        """
        joints = jnp.asarray(joints, jnp.float32)
        check_motion(joints.shape, self.program.skeleton)
        scores = traced_confidence(confidence, joints.shape[:2], self.program.config)
        return _scan(self, joints, scores, traced_length(length, len(joints)))

    @property
    def model(self) -> Model:
        """The weights with their config, which is all that a `model=` argument takes of this."""
        return Model(self.program.config, self.variables, self.program.skeleton)

    def save(self, path: PathLike) -> None:
        """Save the weights as an .npz file, as a `Denoiser` does."""
        save_weights(path, self.model)


def make_live_denoiser(model: Model, options: Options, lookahead: int | None) -> LiveDenoiser:
    """Return a model as a causal denoiser, whether it is causal itself or cleans windows.

    With no `lookahead`, it waits for as many frames as the model gains from.

    Raises:
        InputError: if `lookahead` is out of range, or the model is no pure function of the joints.
    """
    skeleton, fps, remove_tremor, strength, max_gap = options
    inference = inference_of(model, skeleton)
    window = None
    if isinstance(inference, Windowed):
        window = inference.framing(fps).window, remove_tremor
    program = Program(model.config, skeleton, depth=0, window=window)
    lags = program.model.lags
    lookahead = lags if lookahead is None else checked_lookahead(lookahead)
    longest_gap = np.inf if max_gap is None else max_gap
    settings = Settings(fps, lookahead, remove_tremor, strength, longest_gap)
    return LiveDenoiser(model.variables, replace(program, depth=max(lookahead, lags)), settings)


def check_frame(shape: tuple[int, ...], skeleton: Skeleton) -> None:
    """Raise `InputError` unless a frame's shape is (N, 3), with the skeleton's N."""
    if len(shape) != 2 or shape[1] != 3:
        raise InputError(f"A frame must have the shape ({len(skeleton)}, 3), not {shape}.")
    check_motion((1, *shape), skeleton)


def initial_state(program: Program) -> State:
    """Return the state of `advance` before the first frame."""
    joints, frames = len(program.skeleton), program.depth + 1
    queue = Queue(
        estimates=jnp.zeros((frames, 3, joints)),
        samples=jnp.zeros((frames, 3, joints)),
        offered=jnp.zeros((frames, joints)),
        seen=jnp.zeros((frames, joints)),
        shown=jnp.zeros((frames, joints)),
        overdue=jnp.zeros((frames, joints)),
        lags=jnp.zeros(frames),
    )
    state = State(
        screen=empty_screen(joints),
        model=program.model.start(),
        queue=queue,
        known=jnp.zeros(joints),
        lost_for=jnp.zeros(joints),
        lead=jnp.zeros((3, joints)),
        smoothed=jnp.zeros((3, joints)),
        was_shown=jnp.zeros(joints),
    )
    return _as_floats(state)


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

    Args:
        program: the model and the skeleton.
        variables: the model's weights.
        settings: the user's options.
        state: the state after the frame before.
        frame: (N, 3) positions, as the tracker gave them.
        confidence: (N,) from 0 to 1, or NaN.
        seconds: the time since the frame before.
        arrives: False if there is no frame, and the queue only moves on. A recording ends so.

    Returns:
        The state, and the clean (N, 3) frame from `lookahead` frames ago, with NaN for the joints
        that are not shown.
    """
    chex.assert_shape(frame, (len(program.skeleton), 3))
    chex.assert_shape(confidence, frame.shape[:1])
    seconds = jnp.where(seconds > 0, jnp.minimum(seconds, _LONGEST_PAUSE), 0)
    last_estimate = jax.lax.stop_gradient(state.queue.estimates[0])
    detached = jax.lax.stop_gradient(frame)
    screened, verdict = screen(
        state.screen, program.skeleton, detached, confidence, seconds, last_estimate
    )
    # The queue moves on. Until the model says more, the newest frame is the one before it again.
    moved_on = jax.tree.map(lambda x: jnp.concatenate([x[:1], x[:-1]]), state.queue)
    only_repeats = state.screen._replace(repeats=screened.repeats)
    state = _as_floats(state._replace(screen=only_repeats, queue=moved_on))

    def run_model() -> State:
        """Return the state after the model has taken this frame."""
        samples = jnp.where(verdict.offered, frame.T, 0)
        sample = Sample(
            joints=verdict.seen * samples,
            seen=verdict.seen,
            seconds=verdict.seconds,
            fps=jnp.float32(settings.fps),
            confidence=confidence,
            restart=verdict.restart,
        )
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
        updated = state._replace(
            screen=screened, model=model, queue=queue, known=known, lost_for=lost_for, lead=lead
        )
        return _as_floats(updated)

    is_new_pose = arrives & ~verdict.is_repeat
    return _output(jax.lax.cond(is_new_pose, run_model, lambda: state), settings)


def _enqueued(
    queue: Queue, samples: Array, verdict: Verdict, estimate: Estimate, shown: Array
) -> Queue:
    """Fill in the queue's newest frame, and give the earlier ones their revised estimates."""

    def with_newest(newest: Array, frames: Array) -> Array:
        return jnp.concatenate([newest[None], frames[1:]])

    offered = with_newest(verdict.offered, queue.offered)
    lags = (queue.lags + 1) * (np.arange(len(queue.lags)) > 0)
    # Each frame takes the estimate at its lag. A slow tracker's repeats share their pose's lag.
    picks = lags[:, None] == np.arange(len(estimate.path), dtype=np.float32)
    revised = jnp.tensordot(jnp.float32(picks), estimate.path, 1)

    # Samples that were withheld may have proved real by now. They count as seen, and are shown.
    proved_real = offered * ((lags > 0) & (lags <= verdict.overdue))[:, None]
    overdue = jnp.maximum(with_newest(0 * queue.overdue[0], queue.overdue), proved_real)
    return Queue(
        estimates=jnp.where(picks.any(1)[:, None, None], revised, queue.estimates),
        samples=with_newest(samples, queue.samples),
        offered=offered,
        seen=jnp.maximum(with_newest(estimate.seen, queue.seen), overdue),
        shown=jnp.maximum(with_newest(shown, queue.shown), overdue),
        overdue=overdue,
        lags=lags,
    )


def _lead(estimate: Estimate, verdict: Verdict, queue: Queue, settings: Settings) -> Array:
    """Return the (3, N) velocity for predictions: the model's last step, per second."""
    frames = verdict.seconds * settings.fps
    continues = queue.shown[1] * ~verdict.restart * (frames < _LONGEST_STEP)
    step = continues * (estimate.path[0] - estimate.path[1])
    return step * settings.fps / jnp.maximum(frames, _SHORTEST_STEP)


def _as_floats(state: State) -> State:
    """Cast every leaf to float32, so that the state keeps one type from step to step."""
    return jax.tree.map(jnp.float32, state)


def _output(state: State, settings: Settings) -> tuple[State, Array]:
    """Take the frame that is due from the queue, and apply the strength.

    Returns:
        The state, which remembers that frame, and the (N, 3) frame with NaN for what is not shown.
    """
    due = Queue(*(frames[settings.lookahead] for frames in state.queue))
    # The model never saw an overdue sample, so that comes out as it is.
    estimate = jnp.where(due.overdue > 0, due.samples, due.estimates)
    result = with_strength(due.samples, estimate, due.seen > 0, settings.strength, settings.fps)

    # Above a strength of 1, an exponential mean smooths further. It lets go as it falls behind.
    behind = state.was_shown * (state.smoothed - result)
    centred = result - centre(result)
    lag = dot(behind, behind) / (_MAX_LAG**2 * dot(centred, centred).mean() + 1e-30)
    frames = smoothing_frames(settings.strength, settings.fps)
    result += frames / ((frames + 1) * (1 + lag)) * behind
    state = state._replace(smoothed=result.astype(jnp.float32), was_shown=due.shown)
    return state, jnp.where(due.shown > 0, state.smoothed, jnp.nan).T


_step = jax.jit(advance, static_argnames=("program", "settings", "arrives"))


@jax.jit
def _scan(denoiser: LiveDenoiser, joints: Array, confidence: Array, length: Array) -> Array:
    """Run `advance` over `length` frames, and then on with none until the queue is empty."""
    settings = denoiser.settings
    step = partial(advance, denoiser.program, denoiser.variables, settings)

    def take_frame(state: State, inputs: tuple[Array, Array, Array]) -> tuple[State, Array]:
        frame, scores, arrives = inputs
        return step(state, frame, scores, jnp.float32(1 / settings.fps), arrives)

    is_real = (jnp.arange(len(joints)) < length)[:, None, None]
    frames = jnp.pad(jnp.where(is_real, joints, 0), ((0, settings.lookahead), (0, 0), (0, 0)))
    scores = jnp.pad(jnp.where(is_real[..., 0], confidence, 0), ((0, settings.lookahead), (0, 0)))
    arrives = jnp.arange(len(frames)) < length
    _, clean = jax.lax.scan(take_frame, denoiser.initial_state(), (frames, scores, arrives))
    return jnp.where(is_real, clean[settings.lookahead :], 0)


@lru_cache(maxsize=64)
def _state_shapes(program: Program) -> State:
    """Return a state whose leaves have only shapes, which costs no computation."""
    return jax.eval_shape(partial(initial_state, program))


def state_size(program: Program) -> int:
    """Return the length of the flat state. Before the first frame, that vector is all zeros."""
    return sum(leaf.size for leaf in jax.tree.leaves(_state_shapes(program)))


def flat_advance(
    program: Program, variables: Variables, settings: Settings, state: Array, *inputs: Any
) -> tuple[Array, Array]:
    """Run `advance` with the state as one float32 vector, for callers outside JAX.

    `inputs` are its `frame`, `confidence`, `seconds` and `arrives`. The result is the next flat
    state, and the (N, 3) frame that is due.
    """
    tree, clean = advance(program, variables, settings, _unflattened(program, state), *inputs)
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)]), clean


def queue_of(program: Program, state: Array) -> Queue:
    """Return the queue of waiting frames that a flat state holds."""
    return _unflattened(program, state).queue


def _unflattened(program: Program, state: Array) -> State:
    """Cut a flat state back into the arrays of a `State`."""
    leaves, tree = jax.tree.flatten(_state_shapes(program))
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])
    pieces = jnp.split(state, ends[:-1])
    arrays = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)]
    return jax.tree.unflatten(tree, arrays)


def message(
    settings: Settings, frame: np.ndarray, confidence: np.ndarray, seconds: float, arrives: bool
) -> np.ndarray:
    """Pack the inputs of one `advance` into one float32 vector, since each transfer has its cost.

    The vector holds the settings, `seconds` and `arrives`, then the (N,) confidence, and then the
    (N, 3) frame.
    """
    header = (*settings, seconds, arrives)
    with np.errstate(over="ignore"):
        return np.concatenate([header, confidence, frame.ravel()], dtype=np.float32)


def message_size(program: Program) -> int:
    """Return the length of a `message`: its header, and four numbers for each joint."""
    return _HEADER_SIZE + 4 * len(program.skeleton)


@lru_cache(maxsize=64)
def host_step(program: Program) -> HostStep:
    """Return `advance` as a jitted function of a flat state and a `message`, one per program."""

    @jax.jit
    def step(variables: Variables, state: Array, message: Array) -> tuple[Array, Array]:
        fps, lookahead, remove_tremor, strength, max_gap, seconds, arrives = message[:_HEADER_SIZE]
        settings = Settings(fps, lookahead.astype(int), remove_tremor > 0, strength, max_gap)
        confidence, frame = jnp.split(message[_HEADER_SIZE:], [len(program.skeleton)])
        inputs = frame.reshape(-1, 3), confidence, seconds, arrives > 0
        state, clean = flat_advance(program, variables, settings, state, *inputs)

        tree = _unflattened(program, state)
        queue = tree.queue
        # The frame before the newest has no lag only if the model has not stepped since.
        is_repeat = jnp.full(len(clean), queue.lags[1] == 0)
        newest = jnp.where(queue.shown[0] > 0, queue.estimates[0], jnp.nan)
        columns = [clean.T, queue.seen[settings.lookahead], newest, tree.lead, is_repeat]
        return state, jnp.vstack(columns).T

    return step


def read_reply(reply: np.ndarray) -> Reply:
    """Split the (N, `REPLY_WIDTH`) reply of a `host_step` into its named columns."""
    return Reply(
        clean=reply[:, 0:3],
        measured=reply[:, 3],
        newest=reply[:, 4:7],
        lead=reply[:, 7:10],
        is_repeat=bool(reply[:, 10].any()),
    )


class SlidingWindow(NamedTuple):
    """The state of a windowed model that is run as a causal one, on its last W frames."""

    status: TrackStatus
    joints: Array  # (W, N, 3) with gaps bridged, the oldest first
    seen: Array  # (W, N)
    path: Array  # (W / 2 + 1, 3, N) estimates, the newest first


def sliding(model: Windowed, skeleton: Skeleton, window: int, remove_tremor: bool) -> Causal:
    """Make a windowed model causal, by cleaning the last `window` frames anew at every frame.

    A frame's estimate goes on improving until that frame is the window's middle one.
    """
    count = len(skeleton)
    path_length = window // 2 + 1

    def start() -> SlidingWindow:
        """Return the state before the first frame."""
        return SlidingWindow(
            status=empty_status(count),
            joints=jnp.zeros((window, count, 3)),
            seen=jnp.zeros((window, count)),
            path=jnp.zeros((path_length, 3, count)),
        )

    def step(
        variables: Variables, state: SlidingWindow, sample: Sample, _: Array
    ) -> tuple[SlidingWindow, Estimate]:
        """Slide the window on by one frame and clean it. `remove_tremor` is already fixed."""
        last_two = state.joints[:-3:-1].mT
        status, measurement = gate(state.status, skeleton, last_two, sample, restart=False)
        newest = (measurement.start + measurement.offset).T
        # A joint's first sample stands for all frames before it.
        starts = status.ages == 0
        joints = jnp.where(starts[:, None], newest, jnp.append(state.joints[1:], newest[None], 0))
        seen = jnp.maximum(starts, jnp.append(state.seen[1:], measurement.seen[None], 0))
        # The oldest frame anchors a gap that is longer than the window.
        missing = (seen == 0).at[0].set(False)
        joints = fill_gaps(joints, missing, skeleton)

        clean = model.denoise(variables, Tracking(joints, missing, sample.fps, remove_tremor))
        # Frames from before a joint's start keep the estimates that they had.
        since_start = jnp.arange(path_length)[:, None, None] <= status.ages
        path = jnp.where(since_start, clean[::-1][:path_length].mT, jnp.roll(state.path, 1, 0))
        estimate = Estimate(path, measurement.seen, status.here)
        return SlidingWindow(status, joints, seen, path), estimate

    return Causal(start, step, lags=path_length - 1)

"""Cleaning frames as they arrive."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.files import PathLike
from stgae_jax.inference.causal import (
    LiveDenoiser,
    check_frame,
    host_step,
    make_live_denoiser,
    message,
    state_size,
)
from stgae_jax.inference.models import Model, open_model
from stgae_jax.inference.options import Options, checked_confidence, checked_options
from stgae_jax.interface import Causal
from stgae_jax.motion.clock import is_restart
from stgae_jax.motion.missing import as_numbers
from stgae_jax.motion.skeleton import Skeleton

_FAR = 100.0  # times its size: float32 would blur a hand that is further from the origin
_SLOWEST = 20.0  # times 1 / fps: time stamps that never step by less are not in seconds
_MOST_LONG_STEPS = 5


class StreamRunner:
    """The pure step with its state."""

    def __init__(self, denoiser: LiveDenoiser) -> None:
        self._denoiser, self._step = denoiser, host_step(denoiser.program)
        start = np.zeros(state_size(denoiser.program), np.float32)
        self._variables, self._start = jax.device_put((denoiser.variables, start))
        self._reset()

    @property
    def lookahead(self) -> int:
        """The frames by which the output follows the input."""
        return self._host.lookahead

    def push(
        self,
        frame: ArrayLike | None,
        time: float | None = None,
        *,
        confidence: ArrayLike | None = None,
    ) -> np.ndarray:
        """Take in one frame.

        Args:
            frame: (N, 3) positions. NaN or None marks a missing joint, and None a missing hand.
            time: the frame's time in seconds. Without it, frames are 1 / fps apart.
            confidence: (N,) or one number from 0 to 1, the tracker's own. A sample counts for less
                as it falls below the highest so far. 0 marks a missing joint, and NaN says nothing.

        Returns:
            The (k, N, 3) frames that are now final. k is 0 for the first `lookahead` frames, and 1
            from then on.

        Raises:
            InputError: if the shape is wrong or `time` is not in seconds. Nothing changes then.
        """
        return self._advance(self._host.encode(frame, time, confidence))

    def flush(self) -> np.ndarray:
        """Return the frames that still wait for their look-ahead. The stream then starts anew."""
        frames = [self._advance(self._host.encode_nothing()) for _ in range(self.lookahead)]
        rest = np.concatenate([self._host.no_frames(), *frames])
        self._reset()
        return rest

    def _reset(self) -> None:
        self._state, self._host = self._start, HostState(self._denoiser)

    def _advance(self, message: np.ndarray) -> np.ndarray:
        self._state, clean = self._step(self._variables, self._state, message)
        return self._host.decode(clean)


def clean_by_frame(
    denoiser: LiveDenoiser,
    joints: np.ndarray,
    time: np.ndarray | None = None,
    confidence: np.ndarray | None = None,
) -> np.ndarray:
    """(T, N, 3) -> (T, N, 3), exactly as a stream gives it."""
    runner, result, done = StreamRunner(denoiser), np.empty_like(joints), 0
    if confidence is not None and np.isnan(confidence).all():
        confidence = None
    for index, frame in enumerate(joints):
        sure = None if confidence is None else confidence[index]
        ready = runner.push(frame, None if time is None else time[index], confidence=sure)
        result[done : done + len(ready)] = ready
        done += len(ready)
    result[done:] = runner.flush()
    return result


class Stream(StreamRunner):
    """Clean one hand's frames as they arrive, with a causal model.

    A hand that is wholly lost is bridged for half a second, and is then NaN until it is back. A
    lost joint of a hand in view is always filled, unless `max_gap` is given. The first stream for a
    skeleton takes some seconds to make; no `push` waits for that. Use a stream from one thread at a
    time.

    Args:
        skeleton: a `Skeleton` or a layout's name. A trained run knows its own.
        fps: the usual frames per second.
        lookahead: frames of latency, traded for accuracy. By default 0, or for a model that cleans
            whole windows, such as the paper's, half a window.
        remove_tremor: also remove a 4-12 Hz shake of the hand.
        strength: from 0 to 10, as in `denoise`.
        max_gap: a joint that is lost for more seconds than this comes out as NaN.
        model: a shipped model's name, a training run's folder, or the STGAE authors' .h5.

    Raises:
        InputError: if there is no such model, or it does not fit the skeleton or the options.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> pose = np.random.default_rng(0).normal(0, 30, (21, 3))  # mm
        >>> stream = sj.Stream(skeleton="mediapipe21", fps=30, lookahead=1)
        >>> [len(stream.push(pose)) for _ in range(3)], len(stream.flush())
        ([0, 1, 1], 1)
    """

    def __init__(
        self,
        skeleton: Skeleton | str | None = None,
        fps: float | None = None,
        *,
        lookahead: int | None = None,
        remove_tremor: bool = False,
        strength: float = 1.0,
        max_gap: float | None = None,
        model: PathLike = "default",
    ) -> None:
        opened = open_model(model, live=True)
        options = checked_options(opened, skeleton, fps, remove_tremor, strength, max_gap)
        super().__init__(stream_denoiser(opened, options, lookahead))
        self.push(None)
        self._reset()


def stream_denoiser(model: Model, options: Options, lookahead: int | None) -> LiveDenoiser:
    """With no `lookahead`, as little delay as the model is made for."""
    if lookahead is None and isinstance(model.config.build(options.skeleton).inference, Causal):
        lookahead = 0
    return make_live_denoiser(model, options, lookahead)


class HostState:
    def __init__(self, denoiser: LiveDenoiser) -> None:
        self._program, self._settings = denoiser.program, denoiser.settings
        self.lookahead: int = denoiser.settings.lookahead
        self._steps, self._long_steps = 0, 0
        self._dtype: np.dtype = np.dtype(np.float32)
        self._unrated = np.full(len(self._program.skeleton), np.nan, np.float32)
        self._time: float | None = None
        self._origin: np.ndarray | None = None

    def encode(
        self, frame: ArrayLike | None, time: float | None, confidence: ArrayLike | None = None
    ) -> np.ndarray:
        """The message for the step. A call that raises changes nothing."""
        skeleton = self._program.skeleton
        if isinstance(frame, list | tuple):
            frame = [(np.nan,) * 3 if joint is None else joint for joint in frame]
        joints = (
            np.full((len(skeleton), 3), np.nan, self._dtype) if frame is None else as_numbers(frame)
        )
        check_frame(joints.shape, skeleton)
        sure = self._unrated
        if confidence is not None:
            sure = checked_confidence(confidence, sure.shape, self._program.config)
            joints = np.where((sure == 0)[:, None], np.nan, joints)
        seconds = self._elapsed(time)
        self._dtype = joints.dtype
        if self._origin is None:
            self._origin = self._find_origin(joints)
        joints = joints if self._origin is None else joints - self._origin
        return message(self._settings, joints, sure, seconds, arrives=True)

    def encode_nothing(self) -> np.ndarray:
        """The message for a step with no frame, as after the last."""
        nothing = np.zeros((len(self._program.skeleton), 3))
        return message(self._settings, nothing, self._unrated, 0, arrives=False)

    def decode(self, clean: ArrayLike) -> np.ndarray:
        """A step's frame as (0 or 1, N, 3): none until the look-ahead has filled."""
        self._steps += 1
        frames = np.asarray(clean).astype(self._dtype)[None][: int(self._steps > self.lookahead)]
        return frames if self._origin is None else frames + self._origin

    def no_frames(self) -> np.ndarray:
        return np.zeros((0, len(self._program.skeleton), 3), self._dtype)

    def _elapsed(self, time: float | None) -> float:
        usual, last = 1 / self._settings.fps, self._time
        if time is None:
            self._time = None if last is None else last + usual
            return usual
        now = check_number("time", time, -np.inf)
        seconds = usual if last is None else now - last
        if last is not None and self._long_steps >= 0:
            if seconds > _SLOWEST * usual and self._long_steps == _MOST_LONG_STEPS:
                raise InputError(
                    f"time rises in steps of {seconds:.3g}, at {1 / usual:.3g} frames per second. "
                    "It must be in seconds, with their fractions."
                )
            plausible = 0 < seconds <= _SLOWEST * usual
            self._long_steps = -1 if plausible else self._long_steps + (seconds > 0)
        self._time = now
        # A clock that starts again is as good as a long pause.
        return np.inf if is_restart(seconds / usual) else seconds

    def _find_origin(self, joints: np.ndarray) -> np.ndarray | None:
        seen = joints[np.isfinite(joints).all(-1)]
        if not len(seen):
            return None
        with np.errstate(all="ignore"):
            middle = np.median(seen, 0).astype(np.float32)
            size = np.median(np.abs(seen - middle))
        far = size > 0 and _FAR * size < np.abs(middle).max() < np.inf
        return middle if far and not self._program.config.uses_place else np.zeros_like(middle)

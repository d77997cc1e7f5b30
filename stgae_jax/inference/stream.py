"""Cleaning frames as they arrive."""

import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.files import PathLike
from stgae_jax.inference.arrays import as_numbers
from stgae_jax.inference.flat import HostStep, host_step, message, placed, state_size
from stgae_jax.inference.models import open_model
from stgae_jax.inference.options import Options, checked_options
from stgae_jax.inference.stepper import LiveDenoiser, check_frame, make_live_denoiser
from stgae_jax.inference.weights import Model
from stgae_jax.methods.interface import Live
from stgae_jax.motion.skeleton import Skeleton

_FAR = 100.0  # times its size: float32 would blur a hand that is further from the origin
_SLOWEST = 20.0  # times 1 / fps: time stamps that never step by less are not in seconds
_DOUBTS = 5


class Feed:
    """What the host keeps around the pure step: the state, the clock, and a count of frames."""

    _dtype: np.dtype
    _time: float | None
    _origin: np.ndarray | None

    def __init__(self, denoiser: LiveDenoiser, step: HostStep | None = None) -> None:
        self._program, self._settings = denoiser.program, denoiser.settings
        self._step = step or host_step(self._program)
        start = np.zeros(state_size(self._program), np.float32)
        self._variables, self._start = placed((denoiser.variables, start))
        self._reset()

    @property
    def lookahead(self) -> int:
        """The frames by which the output follows the input."""
        return self._settings.lookahead

    def push(self, frame: ArrayLike | None, time: float | None = None) -> np.ndarray:
        """Take in one frame, and return the (k, N, 3) frames that are now final.

        k is 0 for the first `lookahead` frames, and 1 from then on. A call that raises
        `InputError` changes nothing.

        Args:
            frame: (N, 3) positions. NaN or None marks a missing joint, and None a missing hand.
            time: the frame's time in seconds. Without it, frames are 1 / fps apart.
        """
        skeleton = self._program.skeleton
        if isinstance(frame, list | tuple):
            frame = [(np.nan,) * 3 if joint is None else joint for joint in frame]
        joints = (
            np.full((len(skeleton), 3), np.nan, self._dtype) if frame is None else as_numbers(frame)
        )
        check_frame(joints.shape, skeleton)
        seconds = self._elapsed(time)
        self._dtype = joints.dtype
        if self._origin is None:
            self._origin = self._find_origin(joints)
        return self._advance(joints if self._origin is None else joints - self._origin, seconds)

    def flush(self) -> np.ndarray:
        """Return the frames that still wait for their look-ahead. The stream then starts anew."""
        nothing = np.zeros((len(self._program.skeleton), 3), self._dtype)
        frames = [self._advance(nothing, 0, arrives=False) for _ in range(self.lookahead)]
        self._reset()
        return np.concatenate([nothing[None][:0], *frames])

    def _reset(self) -> None:
        self._state, self._steps, self._doubts = self._start, 0, 0
        self._dtype, self._time, self._origin = np.dtype(np.float32), None, None

    def _advance(self, joints: np.ndarray, seconds: float, arrives: bool = True) -> np.ndarray:
        sent = message(self._settings, joints, seconds, arrives)
        self._state, clean = self._step(self._variables, self._state, sent)
        self._steps += 1
        frames = np.asarray(clean).astype(self._dtype)[None][: int(self._steps > self.lookahead)]
        return frames if self._origin is None else frames + self._origin

    def _elapsed(self, time: float | None) -> float:
        usual, last = 1 / self._settings.fps, self._time
        if time is None:
            self._time = None if last is None else last + usual
            return usual
        now = check_number("time", time, -np.inf)
        seconds = usual if last is None else now - last
        if last is not None and self._doubts >= 0:
            if seconds > _SLOWEST * usual and self._doubts == _DOUBTS:
                raise InputError(
                    f"time rises in steps of {seconds:.3g}, at {1 / usual:.3g} frames per second. "
                    "It must be in seconds, with their fractions."
                )
            plausible = 0 < seconds <= _SLOWEST * usual
            self._doubts = -1 if plausible else self._doubts + (seconds > 0)
        self._time = now
        # A clock that starts again is as good as a long pause.
        return np.inf if seconds < -2 * usual else seconds

    def _find_origin(self, joints: np.ndarray) -> np.ndarray | None:
        seen = joints[np.isfinite(joints).all(-1)]
        if not len(seen):
            return None
        with np.errstate(all="ignore"):
            middle = np.median(seen, 0).astype(np.float32)
            size = np.median(np.abs(seen - middle))
        far = size > 0 and _FAR * size < np.abs(middle).max() < np.inf
        return middle if far and not self._program.config.uses_place else np.zeros_like(middle)


def clean_by_frame(
    denoiser: LiveDenoiser, joints: np.ndarray, time: np.ndarray | None = None
) -> np.ndarray:
    """(T, N, 3) -> (T, N, 3), exactly as a stream gives it."""
    feed, result, done = Feed(denoiser), np.empty_like(joints), 0
    for index, frame in enumerate(joints):
        ready = feed.push(frame, None if time is None else time[index])
        result[done : done + len(ready)] = ready
        done += len(ready)
    result[done:] = feed.flush()
    return result


class Stream(Feed):
    """Clean one hand's frames as they arrive. The options are those of `denoise`.

    A hand that is wholly lost is bridged for half a second, and is then NaN until it is back. A
    lost joint of a hand in view is always filled, unless `max_gap` is given. The first stream for a
    skeleton takes some seconds to make; no `push` waits for that. Use a stream from one thread at a
    time.

    Args:
        lookahead: frames of delay, traded for accuracy. By default 0, or for a model that cleans
            whole windows, such as the paper's, half a window.

    >>> stream = Stream(skeleton="mediapipe21", fps=30, lookahead=1)
    >>> [len(stream.push(np.ones((21, 3)))) for _ in range(3)], len(stream.flush())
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
    if lookahead is None and isinstance(model.config.build(options.skeleton).inference, Live):
        lookahead = 0
    return make_live_denoiser(model, options, lookahead)

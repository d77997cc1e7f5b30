"""Cleaning frames as they arrive."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.formats.files import PathLike
from stgae_jax.inference.desk import Desk
from stgae_jax.inference.flat import host_step, state_size
from stgae_jax.inference.models import open_model
from stgae_jax.inference.options import Options, checked_options
from stgae_jax.inference.stepper import LiveDenoiser, make_live_denoiser
from stgae_jax.inference.weights import Model
from stgae_jax.methods.interface import Live
from stgae_jax.motion.skeleton import Skeleton


class Feed:
    """The pure step with its state."""

    def __init__(self, denoiser: LiveDenoiser) -> None:
        self._denoiser, self._step = denoiser, host_step(denoiser.program)
        start = np.zeros(state_size(denoiser.program), np.float32)
        self._variables, self._start = jax.device_put((denoiser.variables, start))
        self._reset()

    @property
    def lookahead(self) -> int:
        """The frames by which the output follows the input."""
        return self._desk.lookahead

    def push(
        self,
        frame: ArrayLike | None,
        time: float | None = None,
        *,
        confidence: ArrayLike | None = None,
    ) -> np.ndarray:
        """Take in one frame, and return the (k, N, 3) frames that are now final.

        k is 0 for the first `lookahead` frames, and 1 from then on. A call that raises
        `InputError` changes nothing.

        Args:
            frame: (N, 3) positions. NaN or None marks a missing joint, and None a missing hand.
            time: the frame's time in seconds. Without it, frames are 1 / fps apart.
            confidence: (N,) or one number from 0 to 1, the tracker's own. A sample counts for less
                as it falls below the highest so far. 0 marks a missing joint, and NaN says nothing.
        """
        return self._advance(self._desk.take_in(frame, time, confidence))

    def flush(self) -> np.ndarray:
        """Return the frames that still wait for their look-ahead. The stream then starts anew."""
        frames = [self._advance(self._desk.move_on()) for _ in range(self.lookahead)]
        rest = np.concatenate([self._desk.no_frames(), *frames])
        self._reset()
        return rest

    def _reset(self) -> None:
        self._state, self._desk = self._start, Desk(self._denoiser)

    def _advance(self, message: np.ndarray) -> np.ndarray:
        self._state, clean = self._step(self._variables, self._state, message)
        return self._desk.hand_out(clean)


def clean_by_frame(
    denoiser: LiveDenoiser,
    joints: np.ndarray,
    time: np.ndarray | None = None,
    confidence: np.ndarray | None = None,
) -> np.ndarray:
    """(T, N, 3) -> (T, N, 3), exactly as a stream gives it."""
    feed, result, done = Feed(denoiser), np.empty_like(joints), 0
    if confidence is not None and np.isnan(confidence).all():
        confidence = None
    for index, frame in enumerate(joints):
        sure = None if confidence is None else confidence[index]
        ready = feed.push(frame, None if time is None else time[index], confidence=sure)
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

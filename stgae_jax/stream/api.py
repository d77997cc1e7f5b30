"""`Stream`, with which users clean frames as they arrive.

It joins the two halves of the work: `host` prepares each frame in NumPy, and the compiled step from
`step` cleans it. `clean_by_frame` runs a whole recording through the same path.
"""

import jax
import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.interface import Causal
from stgae_jax.models.options import LONGEST_GAP, Options, checked_options
from stgae_jax.models.weights import Model, ModelSource, open_model
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.stream.host import HostState
from stgae_jax.stream.step import LiveDenoiser, host_step, make_live_denoiser, state_size


class StreamRunner:
    """A `LiveDenoiser` together with its state, so that frames can be pushed one at a time.

    `Stream` is this with the model opened and the options checked.
    """

    def __init__(self, denoiser: LiveDenoiser, hands: int | None = None) -> None:
        self._denoiser = denoiser
        self._hands = hands
        self._step = host_step(denoiser.program)
        first_state = np.zeros(state_size(denoiser.program), np.float32)
        self._variables, self._first_state = jax.device_put((denoiser.variables, first_state))
        self._reset()

    @property
    def lookahead(self) -> int:
        """The frames by which the output follows the input."""
        return self._host.lookahead

    @property
    def filled(self) -> np.ndarray:
        """The samples that stand in for lost joints: (k, N) booleans for the last result."""
        return self._host.filled

    def push(
        self,
        frame: ArrayLike | None,
        time: float | None = None,
        *,
        confidence: ArrayLike | None = None,
    ) -> np.ndarray:
        """Take in one frame, and return the clean frames that are now final.

        Args:
            frame: (N, 3) positions. NaN, None, a mask or zeros mark a missing joint, and None or
                a frozen frame a missing hand. With `hands`, a list of up to that many frames.
            time: the frame's time in seconds. Without it, frames are 1 / fps apart.
            confidence: (N,) or one number from 0 to 1, the tracker's own, as for `denoise`.
                0 marks a missing joint, and NaN says nothing. With `hands`, a list of those.

        Returns:
            The (k, N, 3) frames that are now final. k is 0 for the first `lookahead` frames, and 1
            from then on.

        Raises:
            InputError: if the shape is wrong or `time` is not in seconds. The frame is left out.
        """
        return self._advance(self._host.encode(frame, time, confidence))

    def predict(self, seconds: float) -> np.ndarray:
        """Return the pose expected this long after the last pushed frame. It changes nothing.

        Args:
            seconds: from 0 to 1. The motion levels off, so a late frame does no harm.

        Returns:
            (N, 3), with NaN for a hand that is not there.

        Raises:
            InputError: if `seconds` is out of range.
        """
        return self._host.predict(seconds)

    def flush(self) -> np.ndarray:
        """Return the frames that still wait for their look-ahead, and start the stream anew."""
        frames = [self._host.no_frames()]
        filled = [self.filled[:0]]
        for _ in range(self.lookahead):
            frames.append(self._advance(self._host.encode_nothing()))
            filled.append(self.filled)
        self._reset()
        self._host.filled = np.concatenate(filled)
        return np.concatenate(frames)

    def _reset(self) -> None:
        """Forget all frames so far."""
        self._host = HostState(self._denoiser, self._hands)
        self._states = [self._first_state] * self._host.count

    def _advance(self, messages: list[np.ndarray]) -> np.ndarray:
        """Run the compiled step on each hand's message, and return the frames that are final."""
        steps = [
            self._step(self._variables, state, message)
            for state, message in zip(self._states, messages, strict=True)
        ]
        self._states = [state for state, _ in steps]
        return self._host.decode([reply for _, reply in steps])


def clean_by_frame(
    denoiser: LiveDenoiser,
    joints: np.ndarray,
    time: np.ndarray | None = None,
    confidence: np.ndarray | None = None,
) -> np.ndarray:
    """Clean a recording by pushing its frames through a stream, one at a time.

    Args:
        denoiser: the causal model with its options.
        joints: (T, N, 3) positions, or (T, hands, N, 3).
        time: (T,) seconds. Without it, frames are 1 / fps apart.
        confidence: from 0 to 1 for each sample. NaN throughout is the same as none.

    Returns:
        The clean motion, in which each frame is at the index of its own input.
    """
    runner = StreamRunner(denoiser, joints.shape[1] if joints.ndim == 4 else None)
    result = np.empty_like(joints)
    done = 0
    if confidence is not None and np.isnan(confidence).all():
        confidence = None
    for index, frame in enumerate(joints):
        ready = runner.push(
            frame,
            None if time is None else time[index],
            confidence=None if confidence is None else confidence[index],
        )
        result[done : done + len(ready)] = ready
        done += len(ready)
    result[done:] = runner.flush()
    return result


class Stream(StreamRunner):
    """Clean a hand's frames as they arrive, with a causal model.

    A hand that is wholly lost is bridged for half a second, and is then NaN until it is back. A
    lost joint of a hand in view is filled for up to `max_gap`. The first stream for a
    skeleton takes some seconds to make; no `push` waits for that. Use a stream from one thread at a
    time.

    Args:
        skeleton: a `Skeleton` or a layout's name. A trained run knows its own.
        fps: the usual frames per second.
        lookahead: frames of latency, traded for accuracy. By default 0, or for a model that cleans
            whole windows, such as the paper's, half a window.
        remove_tremor: also remove a 4-12 Hz shake of the hand.
        strength: from 0 to 10, as in `denoise`.
        max_gap: a joint that is lost for more seconds than this comes out as NaN. With
            infinity or None, it is filled for as long as the hand is in view.
        model: a shipped model's name, a training run's folder, a weights file, a denoiser from
            `load`, or the STGAE authors' .h5.
        hands: follow this many hands, each of which keeps its place in the results when the
            tracker trades their slots. Frames, results and `filled` then have an axis of hands.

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
        max_gap: float | None = LONGEST_GAP,
        model: ModelSource = "default",
        hands: int | None = None,
    ) -> None:
        opened = open_model(model, live=True)
        options = checked_options(opened, skeleton, fps, remove_tremor, strength, max_gap)
        super().__init__(stream_denoiser(opened, options, lookahead), hands)
        # An empty frame compiles the step now, so that the first real one need not wait.
        self.push(None)
        self._reset()


def stream_denoiser(model: Model, options: Options, lookahead: int | None) -> LiveDenoiser:
    """Return a model as the causal denoiser of a stream.

    With no `lookahead`, the delay is as little as the model is made for: none for a causal model,
    and half a window for one that cleans windows.
    """
    if lookahead is None and isinstance(model.config.build(options.skeleton).inference, Causal):
        lookahead = 0
    return make_live_denoiser(model, options, lookahead)

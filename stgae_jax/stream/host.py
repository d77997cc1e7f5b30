"""A stream outside the compiled step: checks, the clock, lost and traded hands, and prediction."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError, check_number
from stgae_jax.models.options import checked_confidence
from stgae_jax.motion.clock import is_restart
from stgae_jax.motion.identity import Tracks
from stgae_jax.motion.missing import as_numbers, find_blank
from stgae_jax.stream.prediction import Predictor
from stgae_jax.stream.step import LiveDenoiser, check_frame, message

MOST_HANDS = 8
_FAR = 100.0  # times its size: float32 would blur a hand that is further from the origin
_SLOWEST = 20.0  # times 1 / fps: time stamps that never step by less are not in seconds
_MOST_LONG_STEPS = 5
_FARTHEST_AHEAD = 1.0  # seconds


class HostState:
    """With `hands`, frames have a first axis of that many hands. Without, they are one hand."""

    def __init__(self, denoiser: LiveDenoiser, hands: int | None = None) -> None:
        self._program, self._settings = denoiser.program, denoiser.settings
        self.lookahead: int = denoiser.settings.lookahead
        self._several, self.count = hands is not None, _checked_hands(hands)
        self._hands = [_Hand(denoiser) for _ in range(self.count)]
        self._tracks, self._clock = Tracks(self.count), 0.0
        self._steps, self._long_steps = 0, 0
        self._dtype: np.dtype = np.dtype(np.float32)
        self._unrated = np.full(len(self._program.skeleton), np.nan, np.float32)
        self._time: float | None = None
        self.filled = np.isnan(self.no_frames()[..., 0])

    def encode(self, frame: Any, time: float | None, confidence: Any = None) -> list[np.ndarray]:
        """A message for each hand's step. A call that raises changes nothing."""
        given = zip(self._each(frame, "frame"), self._each(confidence, "confidence"), strict=True)
        samples = [self._checked(*sample) for sample in given]
        seconds = self._elapsed(time)
        self._dtype = np.result_type(*(joints for joints, _ in samples))
        if self.count > 1:
            self._clock += min(max(seconds, 0), 1e3)
            joints = np.stack([joints for joints, _ in samples])
            tracks, _ = self._tracks.match(joints, self._clock, np.zeros(self.count, bool))
            self._tracks.update(joints, tracks, self._clock)
            samples = [samples[slot] for slot in np.argsort(tracks)]
        return [hand.encode(*x, seconds) for hand, x in zip(self._hands, samples, strict=True)]

    def encode_nothing(self) -> list[np.ndarray]:
        """The messages for a step with no frame, as after the last."""
        nothing = np.zeros((len(self._program.skeleton), 3))
        return [message(self._settings, nothing, self._unrated, 0, arrives=False)] * self.count

    def decode(self, replies: Sequence[ArrayLike]) -> np.ndarray:
        """The steps' frame, or none until the look-ahead has filled. This sets `filled`."""
        self._steps += 1
        rows = [np.asarray(reply) for reply in replies]
        clean = [hand.decode(x, self._dtype) for hand, x in zip(self._hands, rows, strict=True)]
        ready = int(self._steps > self.lookahead)
        frames = self._joined(clean)[None][:ready]
        self.filled = (self._joined(rows)[None, ..., 3][:ready] == 0) & ~np.isnan(frames[..., 0])
        return frames

    def predict(self, seconds: float) -> np.ndarray:
        seconds = check_number("seconds", seconds, 0, _FARTHEST_AHEAD)
        return self._joined([hand.predict(seconds, self._dtype) for hand in self._hands])

    def no_frames(self) -> np.ndarray:
        nothing = np.zeros((len(self._program.skeleton), 3), self._dtype)
        return self._joined([nothing] * self.count)[None][:0]

    def _joined(self, hands: list[np.ndarray]) -> np.ndarray:
        return np.stack(hands) if self._several else hands[0]

    def _each(self, values: Any, what: str) -> Sequence[Any]:
        if not self._several or values is None:
            return [values] * self.count
        count = len(values) if isinstance(values, list | tuple) or np.ndim(values) else -1
        if not 0 <= count <= self.count:
            found = f"{count} entries" if count >= 0 else "no list"
            raise InputError(
                f"With hands={self.count}, a {what} is a list with an entry for each of up to "
                f"{self.count} hands, and this is {found}."
            )
        return [*values, *[None] * (self.count - count)]

    def _checked(self, frame: Any, confidence: Any) -> tuple[np.ndarray, np.ndarray]:
        skeleton, sure = self._program.skeleton, self._unrated
        if frame is None:
            frame = np.full((len(skeleton), 3), np.nan, self._dtype)
        elif isinstance(frame, list | tuple):
            frame = [(np.nan,) * 3 if joint is None else joint for joint in frame]
        joints = as_numbers(frame)
        check_frame(joints.shape, skeleton)
        if confidence is not None:
            sure = checked_confidence(confidence, sure.shape, self._program.config)
            joints = np.where((sure == 0)[:, None], np.nan, joints)
        # A tracker may reuse its buffer.
        return np.full_like(joints, np.nan) if find_blank(joints) else joints.copy(), sure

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


class _Hand:
    def __init__(self, denoiser: LiveDenoiser) -> None:
        self._program, self._settings = denoiser.program, denoiser.settings
        self._origin: np.ndarray | None = None
        self._last = np.full((len(self._program.skeleton), 3), np.nan)
        self._liveliness, self._usual_step, self._in_motion, self._seconds = 0.0, 0.0, False, 0.0
        self._predictor = Predictor(len(self._program.skeleton), self._settings.fps)

    def encode(self, joints: np.ndarray, sure: np.ndarray, seconds: float) -> np.ndarray:
        self._seconds = seconds
        if self._is_frozen(joints):
            joints = np.full_like(joints, np.nan)
        if self._origin is None:
            self._origin = self._find_origin(joints)
        joints = joints if self._origin is None else joints - self._origin
        return message(self._settings, joints, sure, seconds, arrives=True)

    def decode(self, reply: np.ndarray, dtype: np.dtype) -> np.ndarray:
        newest, before = reply[:, 4:7], reply[:, 7:]
        shown = newest if self._settings.lookahead else reply[:, :3]
        self._predictor.observe(shown, newest - before, self._seconds)
        return self._placed(reply[:, :3], dtype)

    def predict(self, seconds: float, dtype: np.dtype) -> np.ndarray:
        return self._placed(self._predictor(seconds), dtype)

    def _placed(self, joints: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return joints.astype(dtype) if self._origin is None else joints.astype(dtype) + self._origin

    def _is_frozen(self, joints: np.ndarray) -> bool:
        """An exact repeat in mid-motion. Animation may rest gently, and an emulator at any time."""
        with np.errstate(all="ignore"):
            steps = joints - self._last
        self._last, steps = joints, steps[np.isfinite(steps).all(-1)]
        if len(steps) < 5:
            return False
        step = float(np.abs(steps).max())
        # A tracker's joints all move, each in its own way, frame after frame.
        tracked = np.abs(steps - steps[0]).max() > 1e-3 * step
        self._liveliness += (tracked - self._liveliness) / 8
        if step:
            self._usual_step += (step - self._usual_step) / 16
            self._in_motion = self._liveliness > 0.3 and step > 0.1 * self._usual_step
        return not step and self._in_motion

    def _find_origin(self, joints: np.ndarray) -> np.ndarray | None:
        seen = joints[np.isfinite(joints).all(-1)]
        if not len(seen):
            return None
        with np.errstate(all="ignore"):
            middle = np.median(seen, 0).astype(np.float32)
            size = np.median(np.abs(seen - middle))
        far = size > 0 and _FAR * size < np.abs(middle).max() < np.inf
        return middle if far and not self._program.config.uses_place else np.zeros_like(middle)


def _checked_hands(hands: Any) -> int:
    try:
        count = 1 if hands is None else operator.index(hands)
    except TypeError:
        count = 0
    if not 1 <= count <= MOST_HANDS:
        raise InputError(f"hands must be a whole number from 1 to {MOST_HANDS}, not {hands!r}.")
    return count

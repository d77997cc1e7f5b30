"""A stream outside the compiled step: checks, the clock, traded hands, and prediction."""

import operator
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError, check_number
from stgae_jax.models.options import checked_confidence
from stgae_jax.motion.clock import is_restart
from stgae_jax.motion.identity import Tracks
from stgae_jax.motion.missing import as_numbers, is_placeholder
from stgae_jax.stream.screening import PROBATION
from stgae_jax.stream.step import LiveDenoiser, check_frame, message

MOST_HANDS = 8
FAR = 100.0
"""Hand sizes: float32 would blur a hand that is further than this from the origin."""

SLOW_STEP, HUGE_STEP, MOST_ODD_STEPS = 20.0, 300.0, 5
"""Time stamps are not in seconds if they start with more than so many odd steps. An odd step is
whole and over the first number of frames, as a frame counter's is, or over the second."""

_FARTHEST_AHEAD = 1.0  # seconds
_LONGEST_TRAVEL = 0.15  # seconds: however far ahead it looks, a prediction travels for no longer


class HostState:
    """With `hands`, frames have a first axis of that many hands. Without, they are one hand."""

    def __init__(self, denoiser: LiveDenoiser, hands: int | None = None) -> None:
        self._program, self._settings = denoiser.program, denoiser.settings
        self.lookahead: int = denoiser.settings.lookahead
        self._several, self.count = hands is not None, _checked_hands(hands)
        self._hands = [_Hand(denoiser) for _ in range(self.count)]
        self._tracks, self._clock = Tracks(self.count), 0.0
        self._steps = 0
        self._odd_steps: int | None = 0  # None once a step has shown that times are seconds
        self._dtype: np.dtype = np.dtype(np.float32)
        self._unrated = np.full(len(self._program.skeleton), np.nan, np.float32)
        self._time: float | None = None
        self.filled = np.isnan(self.no_frames()[..., 0])

    def encode(self, frame: Any, time: float | None, confidence: Any = None) -> list[np.ndarray]:
        """Return a message for each hand's step. A call that raises changes no hand."""
        given = zip(self._each(frame, "frame"), self._each(confidence, "confidence"), strict=True)
        samples = [self._checked(*sample) for sample in given]
        seconds = self._elapsed(time)
        self._dtype = np.result_type(*(joints for joints, _ in samples))
        if self.count > 1:
            self._clock += min(max(seconds, 0), 1e3)
            joints = np.stack([_for_matching(*sample) for sample in samples])
            tracks, duplicates = self._tracks.follow(joints, self._clock)
            for slot in np.flatnonzero(duplicates):
                samples[slot] = self._checked(None, None)
            samples = [samples[slot] for slot in np.argsort(tracks)]
        return [hand.encode(*x, seconds) for hand, x in zip(self._hands, samples, strict=True)]

    def encode_nothing(self) -> list[np.ndarray]:
        """The messages for a step with no frame, as after the last."""
        return [hand.encode_nothing() for hand in self._hands]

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
        elif isinstance(frame, list | tuple) and any(joint is None for joint in frame):
            frame = [(np.nan,) * 3 if joint is None else joint for joint in frame]
        joints = as_numbers(frame)
        check_frame(joints.shape, skeleton)
        if confidence is not None:
            sure = checked_confidence(confidence, sure.shape, self._program.config)
        return joints, sure

    def _elapsed(self, time: float | None) -> float:
        usual, last = 1 / self._settings.fps, self._time
        if time is None:
            self._time = None if last is None else last + usual
            return usual
        self._time = check_number("time", time, -np.inf)
        seconds = usual if last is None else self._time - last
        frames = seconds / usual
        if last is not None and self._odd_steps is not None and seconds > 0:
            if frames <= SLOW_STEP:
                self._odd_steps = None
            elif frames > HUGE_STEP or seconds % 1 == 0:
                self._odd_steps += 1
                if self._odd_steps > MOST_ODD_STEPS:
                    raise InputError(
                        f"time rises in steps of {seconds:.3g}, at {1 / usual:.3g} frames per "
                        "second. It must be in seconds, with their fractions."
                    )
        # A clock that starts again is as good as a long pause.
        return np.inf if is_restart(frames) else seconds


def _for_matching(joints: np.ndarray, confidence: np.ndarray) -> np.ndarray:
    """Return a hand with NaN for what says nothing of where it is."""
    return np.where((is_placeholder(joints) | (confidence == 0))[:, None], np.nan, joints)


class _Hand:
    """One hand's coordinates, which count from a point near it, and what predictions need."""

    def __init__(self, denoiser: LiveDenoiser) -> None:
        self._program, self._settings = denoiser.program, denoiser.settings
        self._origins = deque([np.zeros(3, np.float32)], self._settings.lookahead + 1)
        self._near_for = self._far_for = self._seconds = self._repeated_for = 0.0
        self._newest = self._lead = np.full((len(self._program.skeleton), 3), np.nan)

    def encode(self, joints: np.ndarray, sure: np.ndarray, seconds: float) -> np.ndarray:
        origin, self._seconds = self._origins[-1], seconds
        has_past = self._near_for > 0 or origin.any()
        if (nearer := self._nearer_origin(joints, seconds)) is not None:
            # The model's past counts from the old origin, so it is forgotten, as after a pause.
            origin, seconds = nearer, np.inf if has_past else seconds
        self._origins.append(origin)
        if origin.any():
            joints = np.where(is_placeholder(joints)[:, None], np.nan, joints - origin)
        return message(self._settings, joints, sure, seconds, arrives=True)

    def encode_nothing(self) -> np.ndarray:
        self._origins.append(self._origins[-1])
        nothing = np.zeros((len(self._program.skeleton), 3))
        return message(self._settings, nothing, nothing[:, 0], 0, arrives=False)

    def decode(self, reply: np.ndarray, dtype: np.dtype) -> np.ndarray:
        clean, _, newest, self._lead, is_repeat = np.split(reply, [3, 4, 7, 10], 1)
        if is_repeat.any():
            self._repeated_for += self._seconds
        else:
            self._newest = newest if self._settings.lookahead else clean
            self._repeated_for = 0.0
        return clean.astype(dtype) + self._origins[0]

    def predict(self, seconds: float, dtype: np.dtype) -> np.ndarray:
        travel = _LONGEST_TRAVEL * np.tanh((self._repeated_for + seconds) / _LONGEST_TRAVEL)
        return (self._newest + travel * self._lead).astype(dtype) + self._origins[-1]

    def _nearer_origin(self, joints: np.ndarray, seconds: float) -> np.ndarray | None:
        """Return a new origin, once the hand has been far from this one for long enough."""
        seen = joints[np.isfinite(joints).all(-1) & ~is_placeholder(joints)]
        if not len(seen) or self._program.config.uses_place:
            return None
        with np.errstate(all="ignore"):
            middle = np.sort(seen, 0)[len(seen) // 2].astype(np.float32)
            size = np.sort(np.abs(seen - middle), None)[seen.size // 2]
            far = size > 0 and FAR * size < np.abs(middle - self._origins[-1]).max() < np.inf
        if not far:
            self._near_for, self._far_for = self._near_for + max(seconds, 0), 0.0
        elif self._far_for >= min(self._near_for, PROBATION):
            self._near_for = self._far_for = 0.0
            return middle
        else:
            self._far_for += max(seconds, 0)
        return None


def _checked_hands(hands: Any) -> int:
    try:
        count = 1 if hands is None else operator.index(hands)
    except TypeError:
        count = 0
    if not 1 <= count <= MOST_HANDS:
        raise InputError(f"hands must be a whole number from 1 to {MOST_HANDS}, not {hands!r}.")
    return count

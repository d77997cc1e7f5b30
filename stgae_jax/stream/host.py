"""A stream outside the compiled step: checks, the clock, traded hands, and prediction.

`Stream` and the server each keep a `HostState`. For every frame they call `encode`, run
`step.host_step` on each hand's message, and give the replies to `decode`. All of this is NumPy.

The compiled step works in float32. So that a hand far from the user's origin keeps its precision,
each hand's coordinates are sent relative to an origin of its own.
"""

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
from stgae_jax.stream.prediction import Predictor
from stgae_jax.stream.screening import PROBATION
from stgae_jax.stream.step import LiveDenoiser, Reply, check_frame, message, read_reply

MOST_HANDS = 8
"""The most hands that one stream follows."""

FAR = 100.0
"""Hand sizes: float32 would blur a hand that is further than this from the origin."""

SLOW_STEP = 20.0
"""Frames: a time step up to this shows that the stamps are seconds. A longer one is odd if it is a
whole number, as a frame counter's is."""

HUGE_STEP = 300.0
"""Frames: a time step over this is odd, whether it is a whole number or not."""

MOST_ODD_STEPS = 5
"""Time stamps are refused as not being seconds if they start with more odd steps than this."""

_LONGEST_PAUSE = 1e3  # seconds: a longer one counts as this when hands are matched
_FARTHEST_AHEAD = 1.0  # seconds that a prediction may be asked for


class HostState:
    """The host's side of one stream, which turns frames into messages and replies into frames.

    With `hands`, frames have a first axis of that many hands. Without, they are one hand.

    Attributes:
        lookahead: the frames by which the output follows the input.
        count: the number of hands, each of which needs a state of the compiled step.
        filled: for the frames last decoded, which samples stand in for lost joints.
    """

    def __init__(self, denoiser: LiveDenoiser, hands: int | None = None) -> None:
        self._program = denoiser.program
        self._settings = denoiser.settings
        self.lookahead: int = denoiser.settings.lookahead
        self.count = _checked_hands(hands)
        self._has_hand_axis = hands is not None
        self._hands = [_Hand(denoiser) for _ in range(self.count)]
        self._tracks = Tracks(self.count)
        self._matching_clock = 0.0  # seconds that only rise, whatever the time stamps do
        self._steps = 0
        self._odd_steps: int | None = 0  # None once a step has shown that times are seconds
        self._dtype: np.dtype = np.dtype(np.float32)  # of the last frame, and so of the results
        self._no_confidence = np.full(len(self._program.skeleton), np.nan, np.float32)
        self._time: float | None = None  # of the last frame
        self.filled = np.isnan(self.no_frames()[..., 0])

    def encode(self, frame: Any, time: float | None, confidence: Any = None) -> list[np.ndarray]:
        """Check a frame as `Stream.push` takes it, and return a message for each hand's step.

        Hands that the tracker gave in each other's slots are put back, and a duplicate is dropped.

        Raises:
            InputError: if the frame, its time or its confidence is wrong. No hand is changed then.
        """
        frames = self._for_each_hand(frame, "frame")
        confidences = self._for_each_hand(confidence, "confidence")
        samples = [self._checked(*sample) for sample in zip(frames, confidences, strict=True)]
        seconds = self._advance_clock(time)
        self._dtype = np.result_type(*(joints for joints, _ in samples))
        if self.count > 1:
            self._matching_clock += min(max(seconds, 0), _LONGEST_PAUSE)
            joints = np.stack([_for_matching(*sample) for sample in samples])
            hand_of_slot, duplicates = self._tracks.follow(joints, self._matching_clock)
            for slot in np.flatnonzero(duplicates):
                samples[slot] = self._checked(None, None)
            samples = [samples[slot] for slot in np.argsort(hand_of_slot)]
        return [hand.encode(*x, seconds) for hand, x in zip(self._hands, samples, strict=True)]

    def encode_nothing(self) -> list[np.ndarray]:
        """Return each hand's message for a step with no frame, which lets a waiting frame out."""
        return [hand.encode_nothing() for hand in self._hands]

    def decode(self, replies: Sequence[ArrayLike]) -> np.ndarray:
        """Turn each hand's reply into the clean frames that are now final, and set `filled`.

        Returns:
            (k, N, 3) frames, or (k, hands, N, 3). k is 0 until the look-ahead has filled, then 1.
        """
        self._steps += 1
        ready = int(self._steps > self.lookahead)
        read = [read_reply(np.asarray(reply)) for reply in replies]
        clean = [hand.decode(x, self._dtype) for hand, x in zip(self._hands, read, strict=True)]
        frames = self._joined(clean)[None][:ready]
        measured = self._joined([reply.measured for reply in read])[None][:ready]
        self.filled = (measured == 0) & ~np.isnan(frames[..., 0])
        return frames

    def predict(self, seconds: float) -> np.ndarray:
        """Return the pose that is expected this long after the last frame.

        Raises:
            InputError: if `seconds` is not from 0 to 1.
        """
        seconds = check_number("seconds", seconds, 0, _FARTHEST_AHEAD)
        return self._joined([hand.predict(seconds, self._dtype) for hand in self._hands])

    def no_frames(self) -> np.ndarray:
        """Return an array of zero frames, with the shape and type that results have."""
        hand = np.zeros((len(self._program.skeleton), 3), self._dtype)
        return self._joined([hand] * self.count)[None][:0]

    def _joined(self, hands: list[np.ndarray]) -> np.ndarray:
        """Stack an array for each hand, or return the only one if frames have no axis of hands."""
        return np.stack(hands) if self._has_hand_axis else hands[0]

    def _for_each_hand(self, values: Any, what: str) -> Sequence[Any]:
        """Return an entry of the user's `values` for each hand, with None for those left out.

        `what` names the values in the error, if they are no list of up to `count` entries.
        """
        if not self._has_hand_axis or values is None:
            return [values] * self.count
        is_list = isinstance(values, list | tuple) or np.ndim(values) > 0
        if not is_list or len(values) > self.count:
            found = f"{len(values)} entries" if is_list else "no list"
            raise InputError(
                f"With hands={self.count}, a {what} is a list with an entry for each of up to "
                f"{self.count} hands, and this is {found}."
            )
        return [*values, *[None] * (self.count - len(values))]

    def _checked(self, frame: Any, confidence: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return one hand's (N, 3) joints and (N,) confidence as arrays, with NaN for any None."""
        skeleton = self._program.skeleton
        if frame is None:
            frame = np.full((len(skeleton), 3), np.nan, self._dtype)
        elif isinstance(frame, list | tuple) and any(joint is None for joint in frame):
            frame = [(np.nan,) * 3 if joint is None else joint for joint in frame]
        joints = as_numbers(frame)
        check_frame(joints.shape, skeleton)
        if confidence is None:
            return joints, self._no_confidence
        return joints, checked_confidence(confidence, (len(skeleton),), self._program.config)

    def _advance_clock(self, time: float | None) -> float:
        """Move the clock to a frame's time, and return the seconds since the frame before.

        With no time, or at the first one, that is 1 / fps. If the clock has started again, it is
        infinity, since that is as good as a long pause.
        """
        usual, last = 1 / self._settings.fps, self._time
        if time is None:
            self._time = None if last is None else last + usual
            return usual
        self._time = check_number("time", time, -np.inf)
        seconds = usual if last is None else self._time - last
        if last is not None and seconds > 0:
            self._check_time_unit(seconds, usual)
        return np.inf if is_restart(seconds / usual) else seconds

    def _check_time_unit(self, step: float, usual: float) -> None:
        """Raise `InputError` if a stream's first time steps look like milliseconds or a counter.

        `usual` is the seconds that a step should take. One plausible step ends the check for good.
        """
        if self._odd_steps is None:
            return
        frames = step / usual
        if frames <= SLOW_STEP:
            self._odd_steps = None
        elif frames > HUGE_STEP or step % 1 == 0:
            self._odd_steps += 1
            if self._odd_steps > MOST_ODD_STEPS:
                raise InputError(
                    f"time rises in steps of {step:.3g}, at {1 / usual:.3g} frames per "
                    "second. It must be in seconds, with their fractions."
                )


def _for_matching(joints: np.ndarray, confidence: np.ndarray) -> np.ndarray:
    """Return a hand with NaN for the samples that say nothing of where it is."""
    return np.where((is_placeholder(joints) | (confidence == 0))[:, None], np.nan, joints)


class _Hand:
    """One hand on the host: the origin that its coordinates count from, and its predictions."""

    def __init__(self, denoiser: LiveDenoiser) -> None:
        self._program = denoiser.program
        self._settings = denoiser.settings
        # One origin for each frame that waits for its look-ahead, the oldest first.
        self._origins = deque([np.zeros(3, np.float32)], self._settings.lookahead + 1)
        self._near_for = 0.0  # the seconds that the hand has spent near its origin
        self._far_for = 0.0  # the seconds since it was last near
        self._seconds = 0.0  # between the last two frames
        self._repeated_for = 0.0  # the seconds for which a slow tracker has repeated its pose
        self._predictor = Predictor(len(self._program.skeleton), self._settings.fps)

    def encode(self, joints: np.ndarray, confidence: np.ndarray, seconds: float) -> np.ndarray:
        """Return the message for a frame that came `seconds` after the last, from its origin."""
        self._seconds = seconds
        origin = self._origins[-1]
        has_past = self._near_for > 0 or origin.any()
        if (nearer := self._nearer_origin(joints, seconds)) is not None:
            origin = nearer
            if has_past:
                # The model's past counts from the old origin, so it is forgotten, as after a pause.
                seconds = np.inf
        self._origins.append(origin)
        if origin.any():
            # A placeholder could not be recognised once it was shifted.
            joints = np.where(is_placeholder(joints)[:, None], np.nan, joints - origin)
        return message(self._settings, joints, confidence, seconds, arrives=True)

    def encode_nothing(self) -> np.ndarray:
        """Return the message for a step with no frame."""
        self._origins.append(self._origins[-1])
        nothing = np.zeros((len(self._program.skeleton), 3))
        return message(self._settings, nothing, nothing[:, 0], 0, arrives=False)

    def decode(self, reply: Reply, dtype: np.dtype) -> np.ndarray:
        """Return a reply's clean frame in the user's coordinates, and keep what `predict` needs."""
        if reply.is_repeat:
            self._repeated_for += self._seconds
        else:
            newest = reply.newest if self._settings.lookahead else reply.clean
            self._predictor.observe(newest, reply.lead)
            self._repeated_for = 0.0
        return reply.clean.astype(dtype) + self._origins[0]

    def predict(self, seconds: float, dtype: np.dtype) -> np.ndarray:
        """Return the newest (N, 3) pose, carried on at its velocity for a time that levels off."""
        ahead = self._predictor.predict(self._repeated_for + seconds)
        return ahead.astype(dtype) + self._origins[-1]

    def _nearer_origin(self, joints: np.ndarray, seconds: float) -> np.ndarray | None:
        """Return the hand's middle as a new origin once it has stayed far away, and else None.

        This also counts the time that the hand spends near and far. It must stay far for
        `PROBATION`, or for as long as it has been near if that is less.
        """
        seen = joints[np.isfinite(joints).all(-1) & ~is_placeholder(joints)]
        if not len(seen) or self._program.config.uses_place:
            return None
        with np.errstate(all="ignore"):
            # Both are medians, which a few stray samples do not move.
            middle = np.sort(seen, 0)[len(seen) // 2].astype(np.float32)
            size = np.sort(np.abs(seen - middle), None)[seen.size // 2]
            far = size > 0 and FAR * size < np.abs(middle - self._origins[-1]).max() < np.inf
        if not far:
            self._near_for += max(seconds, 0)
            self._far_for = 0.0
        elif self._far_for >= min(self._near_for, PROBATION):
            self._near_for = self._far_for = 0.0
            return middle
        else:
            self._far_for += max(seconds, 0)
        return None


def _checked_hands(hands: Any) -> int:
    """Return the number of hands to follow, which is 1 for None, or raise `InputError`."""
    try:
        count = 1 if hands is None else operator.index(hands)
    except TypeError:
        count = 0
    if not 1 <= count <= MOST_HANDS:
        raise InputError(f"hands must be a whole number from 1 to {MOST_HANDS}, not {hands!r}.")
    return count

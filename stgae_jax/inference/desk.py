"""What the host keeps around a stream's pure step: the clock, the origin and a count of frames."""

import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError, check_number
from stgae_jax.inference.arrays import as_numbers, checked_confidence
from stgae_jax.inference.flat import message
from stgae_jax.inference.stepper import LiveDenoiser, check_frame

_FAR = 100.0  # times its size: float32 would blur a hand that is further from the origin
_SLOWEST = 20.0  # times 1 / fps: time stamps that never step by less are not in seconds
_DOUBTS = 5


class Desk:
    def __init__(self, denoiser: LiveDenoiser) -> None:
        self._program, self._settings = denoiser.program, denoiser.settings
        self.lookahead: int = denoiser.settings.lookahead
        self._steps, self._doubts = 0, 0
        self._dtype: np.dtype = np.dtype(np.float32)
        self._unrated = np.full(len(self._program.skeleton), np.nan, np.float32)
        self._time: float | None = None
        self._origin: np.ndarray | None = None

    def take_in(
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

    def move_on(self) -> np.ndarray:
        """The message for a step with no frame, as after the last."""
        nothing = np.zeros((len(self._program.skeleton), 3))
        return message(self._settings, nothing, self._unrated, 0, arrives=False)

    def hand_out(self, clean: ArrayLike) -> np.ndarray:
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

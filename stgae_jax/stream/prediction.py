"""The pose a moment from now: the last one, carried on as far as its velocity can be trusted.

`host.py` keeps a `Predictor` for each hand. It has no weights.
"""

import numpy as np

# The weight of each new frame in a running mean, at `_REFERENCE_FPS`.
_VELOCITY_RATE = 0.6
_JITTER_RATE = 0.03
_REFERENCE_FPS = 30
_HALF_TRUST = 5.0  # half of a velocity is used when its square is this many times its jitter's
_LONGEST_TRAVEL = 0.15  # seconds: however far ahead it looks, a prediction travels for no longer


class Predictor:
    """This follows one hand's velocity, and how much that velocity jitters.

    The whole hand's travel and the joints' motion about it are trusted apart, along each axis.
    """

    def __init__(self, joints: int, fps: float) -> None:
        self._velocity_rate = 1 - (1 - _VELOCITY_RATE) ** (_REFERENCE_FPS / fps)
        self._jitter_rate = 1 - (1 - _JITTER_RATE) ** (_REFERENCE_FPS / fps)
        self._pose = np.full((joints, 3), np.nan)
        self._last_velocity = np.zeros((joints, 3))
        self._mean_velocity = np.zeros((joints, 3))
        self._jitter = np.zeros((2, 3))  # the `_powers` of the velocity's changes
        self._frames = 0

    def observe(self, pose: np.ndarray, velocity: np.ndarray) -> None:
        """Take in the newest (N, 3) pose, and its velocity: zeros after a pause or a cut."""
        self._pose = pose
        velocity = np.nan_to_num(velocity.astype(float))
        if not velocity.any():
            self._mean_velocity, self._last_velocity = np.zeros((2, *velocity.shape))
            return
        self._frames += 1
        rate = max(self._jitter_rate, 1 / self._frames)
        self._jitter += rate * (_powers(velocity - self._last_velocity) - self._jitter)
        self._mean_velocity += self._velocity_rate * (velocity - self._mean_velocity)
        self._last_velocity = velocity

    def predict(self, seconds: float) -> np.ndarray:
        """Return the (N, 3) pose so many seconds after the newest."""
        travel = self._mean_velocity.mean(0)
        powers = _powers(self._mean_velocity)
        trust_travel, trust_joints = powers / (powers + _HALF_TRUST * self._jitter + 1e-30)
        velocity = trust_travel * travel + trust_joints * (self._mean_velocity - travel)
        return self._pose + velocity * _LONGEST_TRAVEL * np.tanh(seconds / _LONGEST_TRAVEL)


def _powers(vectors: np.ndarray) -> np.ndarray:
    """Return (2, 3): along each axis, the square of the vectors' mean, and their variance."""
    mean = vectors.sum(0) / len(vectors)
    return np.array([mean**2, ((vectors - mean) ** 2).sum(0) / len(vectors)])

"""The pose a moment from now: the last one, carried on as far as its velocity can be trusted."""

import numpy as np

_FOLLOW, _NOISE_FOLLOW = 0.6, 0.03  # of each new step, in running means at 30 fps
_DOUBT = 5.0  # half of a velocity is used when its square is this many times its jitter's
_HORIZON = 0.15  # seconds: a prediction never travels for longer


class Predictor:
    """The hand's travel and its joints' own motion are judged apart."""

    def __init__(self, joints: int, fps: float) -> None:
        self._fps, self._pose = fps, np.full((joints, 3), np.nan)
        self._follow, self._noise_follow = (
            1 - (1 - x) ** (30 / fps) for x in (_FOLLOW, _NOISE_FOLLOW)
        )
        self._steps = np.zeros((joints, 3))
        self._velocity, self._jitter, self._frames = np.zeros((joints, 3)), np.zeros((2, 3)), 0

    def observe(self, pose: np.ndarray, step: np.ndarray, seconds: float) -> None:
        """`step` is the model's estimate of the way from the frame before."""
        self._pose = pose
        if not 0 < seconds * self._fps < 6 or np.isnan(step).all():
            self._velocity, self._steps = np.zeros((2, *step.shape))
            return
        step = np.where(np.isnan(step), 0, step) / max(seconds, 0.5 / self._fps)
        self._frames += 1
        share = max(self._noise_follow, 1 / self._frames)
        self._jitter += share * (_powers(step - self._steps) - self._jitter)
        self._velocity += self._follow * (step - self._velocity)
        self._steps = step

    def __call__(self, seconds: float) -> np.ndarray:
        travel, powers = self._velocity.mean(0), _powers(self._velocity)
        trust = powers / (powers + _DOUBT * self._jitter + 1e-30)
        velocity = trust[0] * travel + trust[1] * (self._velocity - travel)
        return self._pose + velocity * _HORIZON * np.tanh(seconds / _HORIZON)


def _powers(vectors: np.ndarray) -> np.ndarray:
    """(2, 3): along each axis, the square of their mean, and their variance about it."""
    mean = vectors.sum(0) / len(vectors)
    return np.array([mean**2, ((vectors - mean) ** 2).sum(0) / len(vectors)])

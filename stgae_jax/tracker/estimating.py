"""One live hand, from its detections to its clean landmarks, its joints in space and its angles."""

from typing import NamedTuple

import numpy as np

from stgae_jax.kinematics.anatomy import ANGLE_NAMES, HAND_LENGTH, STANDARD, size_of
from stgae_jax.kinematics.causal import CausalFit
from stgae_jax.kinematics.reprojection import View, even_growth, on_rays
from stgae_jax.methods.depth.api import Depth
from stgae_jax.methods.depth.causal import CausalDepth
from stgae_jax.models.weights import Model
from stgae_jax.stream.api import Stream
from stgae_jax.video.camera import Y_UP, Camera
from stgae_jax.video.crops import as_complex

_STANDARD_BONES = STANDARD.lengths.sum() + np.linalg.norm(STANDARD.knuckles, axis=1).sum()  # mm
_OTHER_RATE = 1.4  # a frame rate that differs by this factor needs a denoiser of its own
_LONGEST_STEP = 1.0  # seconds that the denoiser is told of

# The standard deviations of the logarithm of the hand's size in the picture.
_SIZE_DRIFT = 0.02  # in a second, if nothing moves in the picture
_SIZE_PER_GROWTH = 1.0  # of the even growth that the picture shows
_SIZE_TRUST = 5.0  # the prior's own deviation is divided by this, as much of its error is steady


class TrackedHand(NamedTuple):
    """One hand in one picture.

    Attributes:
        name: such as "right hand". It stays the same when the hand leaves and returns.
        side: "left" or "right".
        landmarks: (21, 3) clean pixels from the picture's top left. z is the depth behind the
            wrist at that scale.
        joints: (21, 3) cm about the camera, which looks along -Z with Y up. Bones are rigid.
        angles: (21,) radians, as those of a `Hand`, and named by `angle_names`.
        filled: True if the hand was not seen in this picture, and is an estimate.
    """

    name: str
    side: str
    landmarks: np.ndarray
    joints: np.ndarray
    angles: np.ndarray
    filled: bool

    @property
    def angle_names(self) -> tuple[str, ...]:
        """The names of the 21 angles, such as "index_pip_flex"."""
        return ANGLE_NAMES


class Person(NamedTuple):
    """What is known of one real hand, and is kept while it is away."""

    name: str
    side: str
    depth: CausalDepth
    fit: CausalFit

    @classmethod
    def unknown(cls, name: str, side: str, prior: Model) -> "Person":
        """Return a hand of which nothing is known yet."""
        return cls(name, side, CausalDepth(prior, side), CausalFit())


class Estimator:
    """The motion of one track: its denoiser, and its size in the picture."""

    def __init__(self, fps: float) -> None:
        self._fps, self._stream = fps, Stream("mediapipe21", fps)
        self._clock = 0.0  # the denoiser's, on which no pause is long
        self._time: float | None = None
        self._pixels: np.ndarray | None = None  # (21,) complex, in the frame before
        self._log_size, self._size_variance = 0.0, np.inf

    def clean(
        self, person: Person, detected: np.ndarray | None, time: float, fps: float, is_new: bool
    ) -> np.ndarray | None:
        """Return the next frame's clean (21, 3) landmarks, or None if the hand cannot be shown.

        `detected` is None while the hand is lost, and `is_new` says that it was found anew.
        """
        seconds = 1 / fps if self._time is None else min(time - self._time, _LONGEST_STEP)
        self._time, self._clock = time, self._clock + seconds
        if not 1 / _OTHER_RATE < fps / self._fps < _OTHER_RATE:
            self._fps, self._stream = fps, Stream("mediapipe21", fps)
        if detected is None:
            (clean,) = self._stream.push(None, self._clock)
            return clean - [0, 0, clean[0, 2]] if np.isfinite(clean).all() else None

        estimate = person.depth.push(detected, time)
        corrected = np.column_stack([detected[:, :2], np.nan_to_num(estimate.depth)])
        (clean,) = self._stream.push(corrected, self._clock)
        # A stream doubts a hand that comes back elsewhere. Here the picture has vouched for it.
        if np.isnan(clean).any() or (is_new and self._stream.filled.any()):
            self._stream.flush()
            (clean,) = self._stream.push(corrected, self._clock)
            clean = np.where(np.isnan(clean), corrected, clean)
        self._follow_size(as_complex(clean), estimate, seconds, is_new)
        return clean - [0, 0, clean[0, 2]]

    def _follow_size(
        self, pixels: np.ndarray, estimate: Depth, seconds: float, is_new: bool
    ) -> None:
        """Update the hand's size in the picture by a Kalman filter, which gives its distance.

        The size may change as much as the whole hand moves or evenly grows. So a resting hand
        stays put, even though the tracker's idea of its size wavers.
        """
        if not np.isfinite(estimate.log_size):
            return
        measured_variance = estimate.log_size_variance / _SIZE_TRUST**2
        if self._pixels is None or is_new:
            self._log_size, self._size_variance = estimate.log_size, measured_variance
        else:
            moves = pixels - self._pixels
            growth = even_growth((pixels - pixels.mean())[None], (moves - moves.mean())[None])[0]
            travel = np.abs(moves).min() / np.exp(self._log_size)
            step = (_SIZE_DRIFT * seconds) ** 2 + travel**2 + (_SIZE_PER_GROWTH * growth) ** 2
            variance = self._size_variance + step
            gain = variance / (variance + measured_variance)
            self._log_size += gain * (estimate.log_size - self._log_size)
            self._size_variance = (1 - gain) * variance
        self._pixels = pixels

    def placed(
        self, person: Person, landmarks: np.ndarray, camera: Camera, length: float, learn: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit the physical hand of `length` cm to clean landmarks, and return joints and angles."""
        bones = _STANDARD_BONES * size_of(person.fit.shape)
        view = View(
            places=(landmarks[:, :2] - camera.size / 2) / camera.focal,
            depth=(landmarks[:, 2] - landmarks[:, 2].mean()) / camera.focal,
            depth_variance=None,
            log_size=np.asarray(self._log_size - np.log(camera.focal * bones)),
            log_size_variance=None,
        )
        mirror = np.array([1 if person.side == "left" else -1, 1, 1])
        shape = person.fit.shape
        pose = person.fit.push(on_rays(view) * mirror, learn)
        joints = pose.points(shape)[0] * mirror * Y_UP * length / HAND_LENGTH
        return joints.astype(np.float32), pose.angles[0].copy()

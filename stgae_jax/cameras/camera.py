"""A calibrated camera, which turns pixels into rays. Its lens models are OpenCV's."""

from typing import Any, NamedTuple

import cv2
import numpy as np

from stgae_jax.video.camera import Camera as Pinhole

# OpenCV's own five rounds leave the corners of a wide lens many pixels off.
_UNTIL_CONVERGED = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-6)
# Before OpenCV 5, the function that takes such criteria had a name of its own.
_undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)


class Camera(NamedTuple):
    """A camera's lens and pose. A point x lies at `rotation @ x + translation` in its own axes.

    In those axes, x runs to the picture's right, y down, and z away from the camera.
    """

    name: str
    size: np.ndarray  # the picture's width and height
    matrix: np.ndarray  # (3, 3) focal lengths and principal point, in pixels
    distortions: np.ndarray  # coefficients in OpenCV's order
    rotation: np.ndarray  # (3, 3)
    translation: np.ndarray  # (3,)
    fisheye: bool = False

    @classmethod
    def usual(cls, name: str, size: np.ndarray) -> "Camera":
        """Return a camera at the origin, with a usual lens that does not distort."""
        focal = Pinhole.of_picture(size, None).focal
        matrix = np.array([[focal, 0, size[0] / 2], [0, focal, size[1] / 2], [0, 0, 1]])
        return cls(name, size, matrix, np.zeros(5), np.eye(3), np.zeros(3))

    @property
    def position(self) -> np.ndarray:
        """Where the camera stands."""
        return -self.translation @ self.rotation

    @property
    def focal(self) -> float:
        """The focal length in pixels."""
        return float(self.matrix[0, 0])

    def moved(self, rotation: np.ndarray, shift: np.ndarray) -> "Camera":
        """Return the camera in new axes, whose point x is `rotation @ x + shift` in the old."""
        return self._replace(
            rotation=self.rotation @ rotation, translation=self.rotation @ shift + self.translation
        )

    def scaled(self, factor: float) -> "Camera":
        """Return the camera in a world whose lengths are multiplied by `factor`."""
        return self._replace(translation=factor * self.translation)

    def undistorted(self, pixels: np.ndarray) -> np.ndarray:
        """Return x / z and y / z, in the camera's axes, of what (..., 2) pixels show."""
        seen = np.isfinite(pixels).all(-1)
        places = np.full(pixels.shape, np.nan)
        points = pixels[seen].astype(float)[:, None]
        if len(points) and self.fisheye:
            places[seen] = cv2.fisheye.undistortPoints(points, self.matrix, self.distortions)[:, 0]
        elif len(points):
            lens: dict[str, Any] = {"R": np.eye(3), "P": np.eye(3), "criteria": _UNTIL_CONVERGED}
            places[seen] = _undistort(points, self.matrix, self.distortions, **lens)[:, 0]
        return places

    def rays(self, places: np.ndarray) -> np.ndarray:
        """Return the (..., 3) unit vectors, in the world's axes, towards `undistorted` places."""
        vectors = np.concatenate([places, np.ones_like(places[..., :1])], -1)
        return vectors / np.sqrt(1 + (places**2).sum(-1, keepdims=True)) @ self.rotation

    def places(self, points: np.ndarray) -> np.ndarray:
        """Return x / z and y / z of (..., 3) points. Those behind the camera come out far off."""
        own = points @ self.rotation.T + self.translation
        return own[..., :2] / np.maximum(own[..., 2:], 1e-3 * np.abs(own[..., 2:]) + 1e-12)

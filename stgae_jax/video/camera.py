"""The pinhole camera that a video is assumed to have, for placing hands and for drawing them."""

from typing import NamedTuple

import numpy as np

USUAL_FOV = 65.0
"""Degrees across the picture's longer side, as most phones and webcams have."""

Y_UP = np.array([1, -1, -1], np.float32)
"""Factors from a picture's axes (y down, z away) to an animator's (Y up, Z nearer), and back."""


class Camera(NamedTuple):
    """A pinhole camera with no distortion, whose axis passes through the picture's centre."""

    size: np.ndarray  # the picture's width and height
    focal: float  # the focal length, in the same unit

    @classmethod
    def of_picture(cls, size: np.ndarray, fov: float | None) -> "Camera":
        """Return the camera that sees `fov` degrees, or `USUAL_FOV`, across the longer side."""
        half_angle = np.radians(fov or USUAL_FOV) / 2
        return cls(size, float(size.max() / 2 / np.tan(half_angle)))

    def pixels(self, points: np.ndarray) -> np.ndarray:
        """Project (..., 3) points about the camera, with Y up, to (..., 2) pixels."""
        in_picture_axes = points * Y_UP
        return self.size / 2 + self.focal * in_picture_axes[..., :2] / in_picture_axes[..., 2:]

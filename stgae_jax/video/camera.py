"""The pinhole camera that a video is taken to have."""

from typing import NamedTuple

import numpy as np

USUAL_FOV = 65.0
"""Degrees across the picture's longer side, as most phones and webcams have."""

Y_UP = np.array([1, -1, -1], np.float32)
"""From a picture's axes (y down, z away) to an animator's (Y up, looking along -Z), and back."""


class Camera(NamedTuple):
    size: np.ndarray  # the picture's width and height
    focal: float  # in the same unit

    @classmethod
    def of_picture(cls, size: np.ndarray, fov: float | None) -> "Camera":
        return cls(size, float(size.max() / 2 / np.tan(np.radians(fov or USUAL_FOV) / 2)))

    def pixels(self, points: np.ndarray) -> np.ndarray:
        """Return where (..., 3) points, with Y up, are seen in the picture."""
        seen = points * Y_UP
        return self.size / 2 + self.focal * seen[..., :2] / seen[..., 2:]

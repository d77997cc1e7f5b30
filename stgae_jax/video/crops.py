"""Crops: the rotated squares of a picture that MediaPipe's networks take as their input.

Throughout the video code, a 2D position is a complex number x + iy, in pixels of the upright
picture with y downwards. One multiplication then both rotates and scales it.
"""

from typing import NamedTuple

import cv2
import numpy as np

from stgae_jax.video.frames import Picture

_MAX_OVERSAMPLING = 3  # samples along each side of one output pixel


class Crop(NamedTuple):
    """A rotated square in a picture.

    Its own coordinates have their origin at its centre, and its edges at ±0.5.
    """

    centre: complex  # pixels
    across: complex  # the vector from its left edge to its right, which gives its side and angle

    def to_picture(self, in_crop: np.ndarray) -> np.ndarray:
        """Convert complex positions from the crop's coordinates to the picture's pixels."""
        return self.centre + self.across * in_crop

    def from_picture(self, in_picture: np.ndarray) -> np.ndarray:
        """Convert complex positions from the picture's pixels to the crop's coordinates."""
        return (in_picture - self.centre) / self.across


def as_complex(points: np.ndarray) -> np.ndarray:
    """Return x + iy of (..., 2) or (..., 3) points. Any z is dropped."""
    return points[..., 0] + 1j * points[..., 1]


def as_points(positions: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Join complex positions and their depths into (..., 3) points."""
    return np.stack([positions.real, positions.imag, depth], -1)


def extract_crop(
    picture: Picture, crop: Crop, side: int, border: int = cv2.BORDER_REPLICATE
) -> np.ndarray:
    """Resample a crop of a picture as (side, side, 3) RGB bytes.

    `border` is OpenCV's mode for filling what lies outside the picture.
    """
    # The top left, top right and bottom left corners, first upright and then in stored pixels.
    corners = crop.to_picture(np.array([-1 - 1j, 1 - 1j, -1 + 1j]) / 2)
    origin, *ends = as_points(corners, np.ones(3)) @ picture.to_pixels.T
    # The columns are the steps in the stored picture for one output pixel right, and one down.
    steps = (ends - origin).T / side
    # A large crop is sampled finely and then averaged, or it would keep all of the sensor's noise.
    oversampling = int(np.clip(np.linalg.norm(steps[:, 0]) + 0.5, 1, _MAX_OVERSAMPLING))
    # OpenCV counts from the first pixel's centre, and we count from its corner.
    first_sample = origin + steps.sum(1) / oversampling / 2 - 0.5
    square = cv2.warpAffine(
        picture.pixels,
        np.c_[steps / oversampling, first_sample],
        (oversampling * side,) * 2,
        flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
        borderMode=border,
    )
    return cv2.resize(square, (side, side), interpolation=cv2.INTER_AREA)

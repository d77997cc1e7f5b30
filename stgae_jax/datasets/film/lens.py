"""The pinhole camera that all films share: x points right, y down and z away from it."""

import numpy as np

SIZE = (640, 480)  # width and height in pixels
FOCAL = 560.0  # pixels


def projected(points: np.ndarray) -> np.ndarray:
    """Project (..., N, 3) points in the camera's axes to MediaPipe's image landmarks, in pixels.

    The third coordinate is the depth behind the first point, at that point's pixels for each mm.
    """
    depth = points[..., 2:]
    behind = FOCAL * (depth - depth[..., :1, :]) / depth[..., :1, :]
    return np.concatenate([np.array(SIZE) / 2 + FOCAL * points[..., :2] / depth, behind], -1)

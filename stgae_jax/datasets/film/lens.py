"""The pinhole camera: x points right, y down and z away from it."""

import numpy as np

SIZE = (640, 480)
FOCAL = 560.0  # pixels


def projected(points: np.ndarray) -> np.ndarray:
    """(..., N, 3) as MediaPipe's image landmarks in pixels: depth counts from the first point."""
    depth = points[..., 2:]
    behind = FOCAL * (depth - depth[..., :1, :]) / depth[..., :1, :]
    return np.concatenate([np.array(SIZE) / 2 + FOCAL * points[..., :2] / depth, behind], -1)

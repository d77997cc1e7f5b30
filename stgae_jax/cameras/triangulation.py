"""Finding points from the rays on which several cameras see them.

Rays are unit vectors with a first axis of C cameras, and NaN where a camera does not see the point.
A tracker errs by a share of the hand's size, so a miss counts in mm at the hand, however far away
the camera is.
"""

from itertools import combinations

import numpy as np

from stgae_jax.cameras.views import known_quantile

# A ray's weight is halved if it misses its joint by so many mm, and again if most of its hand's do.
_JOINT_MISS = 12.0
_HAND_MISS = 10.0
_ROUNDS = 4  # of weighing the rays anew
_BLOCK = 512  # frames that are solved at once, which bounds the memory


def intersect(origins: np.ndarray, rays: np.ndarray, weights: np.ndarray | float = 1) -> np.ndarray:
    """Return the (..., 3) points nearest to (C, ..., 3) rays, or NaN where there are under two.

    Each point x minimises Σ w |(I - d dᵀ)(x - o)|², over the rays with origin o and direction d.
    """
    seen = np.isfinite(rays[..., 0])
    d = np.where(seen[..., None], rays, 0)
    w = np.where(seen, weights, 0)[..., None]
    o = origins.reshape(len(origins), *[1] * (rays.ndim - 2), 3)
    # The small terms keep the system solvable where the rays are parallel, or absent.
    total = w.sum(0)[..., None] * (1 + 1e-9) + 1e-30
    normal = total * np.eye(3) - np.moveaxis(w * d, 0, -1) @ np.moveaxis(d, 0, -2)
    wanted = (w * (o - d * _dot(d, o)[..., None])).sum(0)
    points = np.linalg.solve(normal, wanted[..., None])[..., 0]
    return np.where(seen.sum(0)[..., None] > 1, points, np.nan)


def misses(origins: np.ndarray, rays: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the (C, ...) distances of points from rays. No ray reaches behind its camera."""
    towards = points - origins.reshape(len(origins), *[1] * (rays.ndim - 2), 3)
    across = towards - rays * np.maximum(_dot(rays, towards), 0)[..., None]
    return np.sqrt(_dot(across, across))


def triangulate_hand(origins: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find a hand's joints from (C, T, 21, 3) rays, of which some may be wrong.

    Returns:
        The (T, 21, 3) joints, and the (C, T, 21) weights from 0 to 1 that the rays were given.
    """
    blocks = np.split(rays, range(_BLOCK, rays.shape[1], _BLOCK), axis=1)
    points, weights = zip(*(_reweighted(origins, block) for block in blocks), strict=True)
    return np.concatenate(points), np.concatenate(weights, 1)


def _reweighted(origins: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Start from the two cameras that most others agree with, and weigh each ray by its miss."""
    points = np.full(rays.shape[1:], np.nan)
    most_support = np.zeros(rays.shape[1:3])
    for pair in map(list, combinations(range(len(origins)), 2)):
        proposed = intersect(origins[pair], rays[pair])
        support = _weights(misses(origins, rays, proposed)).sum(0)
        better = support > most_support
        points[better], most_support[better] = proposed[better], support[better]
    for _ in range(_ROUNDS):
        weights = _weights(misses(origins, rays, points))
        points = intersect(origins, rays, weights)
    return np.where(most_support[..., None] > 0, points, np.nan), weights


def _weights(miss: np.ndarray) -> np.ndarray:
    """Turn (..., 21) misses in mm into weights, which are 0 for NaN."""
    of_hand = known_quantile(miss)[..., None]
    return np.nan_to_num(1 / (1 + (miss / _JOINT_MISS) ** 2) / (1 + (of_hand / _HAND_MISS) ** 4))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", a, b)

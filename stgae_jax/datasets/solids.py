"""Random objects to hold, as signed distances in mm: blocks, sticks, plates, cups and rings."""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise

import numpy as np
from numpy.random import Generator

Distance = Callable[[np.ndarray], np.ndarray]
_CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], np.float32)


class Solid:
    """It is a `Surface`, and lies within 150 mm of the origin."""

    def __init__(self, *parts: Distance) -> None:
        self._parts = parts

    def distances(self, points: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(np.moveaxis(points, -1, 0), np.float32)
        return reduce(np.minimum, (part(points) for part in self._parts))

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        around = self.distances(points[..., None, :] + 0.1 * _CORNERS)
        slopes = around @ _CORNERS
        return around.mean(-1), slopes / (np.linalg.norm(slopes, axis=-1, keepdims=True) + 1e-9)

    def samples(self, rng: Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """About so many points on the surface in a random order, and their normals."""
        points = rng.uniform(-150, 150, (8000, 3))
        points = points[self.distances(points) < 10]
        points = rng.choice(points, 10 * count) + rng.uniform(-12, 12, (10 * count, 3))
        points = points[np.abs(self.distances(points)) < 3][:count]
        distances, normals = self(points)
        return points - distances[:, None] * normals, normals


def random_solid(rng: Generator) -> Solid:
    radius, height, wall = rng.uniform(22, 55), rng.uniform(25, 75), rng.uniform(1, 4)
    lower = radius * rng.uniform(0.5, 1.05)
    waist = (lower + radius) / 2 + rng.uniform(-2, 10)
    cup = _lathe([(0, -height), (lower, -height), (waist, 0), (radius, height)], wall)
    loop = rng.uniform(16, 36)
    handle = _ring(loop, rng.uniform(3, 8), waist + 0.7 * loop)
    ball = _block(np.full(3, 1.3 * radius) * rng.uniform(0.9, 1.3, 3), rng.uniform(0.8, 1))
    bowl = [
        (0, 0),
        (0.8 * radius, 0.4 * radius),
        (radius, radius),
        (0.8 * radius, 1.1 * height + 20),
    ]
    stem = _lathe([(0, 0), (0, -height), (0.8 * radius, -height - 3)], rng.uniform(2.5, 5))
    kinds = (
        [_block(rng.uniform(12, 50, 3), rng.uniform(0.02, 0.5))],
        [_block(np.append(rng.uniform(35, 90, 2), 1.5 * wall), 0.5)],
        [_cylinder(rng.uniform(4, 15), 1.5 * height)],
        [_cylinder(radius * 0.9, height)],
        [_block(np.full(3, radius), 1)],
        [_ring(radius + 10, rng.uniform(4, 15), 0)],
        [cup],
        [cup, handle],
        [cup, handle],
        [ball, _ring(loop, rng.uniform(3, 8), 1.3 * radius + 0.7 * loop)],
        [_lathe(bowl, wall / 2 + 0.5), stem],
    )
    return Solid(*kinds[rng.integers(len(kinds))])


# Each of these takes points as (3, ...).


def _block(half_sides: np.ndarray, roundness: float) -> Distance:
    bevel = float(roundness * half_sides.min())
    return lambda p: (
        _box([np.abs(x) + bevel - float(y) for x, y in zip(p, half_sides, strict=True)]) - bevel
    )


def _cylinder(radius: float, half_height: float) -> Distance:
    return lambda p: _box([_length(p[0], p[1]) - radius + 1, np.abs(p[2]) - half_height]) - 1


def _ring(radius: float, thickness: float, shift: float) -> Distance:
    return lambda p: _length(_length(p[0] - shift, p[2]) - radius, p[1]) - thickness


def _lathe(profile: list[tuple[float, float]], thickness: float) -> Distance:
    """A wall along (radius, height) corners, turned about z."""

    def distance(p: np.ndarray) -> np.ndarray:
        radius, pieces = _length(p[0], p[1]), []
        for (r, z), (next_r, next_z) in pairwise(profile):
            across, up = next_r - r, next_z - z
            share = np.clip(((radius - r) * across + (p[2] - z) * up) / (across**2 + up**2), 0, 1)
            pieces.append(_length(radius - r - share * across, p[2] - z - share * up))
        return reduce(np.minimum, pieces) - thickness

    return distance


def _box(beyond: list[np.ndarray]) -> np.ndarray:
    return _length(*(np.maximum(x, 0) for x in beyond)) + np.minimum(reduce(np.maximum, beyond), 0)


def _length(*sides: np.ndarray) -> np.ndarray:
    return np.sqrt(sum(side * side for side in sides))

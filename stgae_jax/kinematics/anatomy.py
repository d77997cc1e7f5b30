"""The one description of the hand, which the JAX and the MuJoCo model are both built from.

It is a left hand in mm, with the wrist at the origin: x points to the thumb's side, y to the
fingertips, z out of its back. A right hand is its mirror image in x, with the same angles.
"""

from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from stgae_jax.motion.layouts import FINGERS, LAYOUTS
from stgae_jax.motion.shapes import Angles, shape_checked

POINTS = LAYOUTS["mediapipe21"]

HAND_LENGTH = 185.0
"""An adult's hand in mm, along the bones from the wrist to the middle fingertip."""


class Shape(NamedTuple):
    """One person's proportions."""

    knuckles: Any  # (5, 3) where each finger starts on the palm, thumb first
    lengths: Any  # (5, 3) of each finger's bones
    thumb_roll: Any  # radians about THUMB_AXIS, which make the thumb bend across the palm


STANDARD = Shape(
    np.array([[24, 24, -10], [24, 85, 0], [2, 87, 2], [-17, 81, 0], [-34, 73, -4]], np.float32),
    np.array([[40, 33, 24], [42, 25, 20], [47, 29, 21], [43, 27, 21], [33, 20, 19]], np.float32),
    np.float32(0.95),
)
THUMB_AXIS = np.array([0.55, 0.83, 0], np.float32) / np.hypot(0.55, 0.83, dtype=np.float32)


class Hinge(NamedTuple):
    finger: int
    joint: int  # 0 is the knuckle
    kind: str  # "spread" turns towards +x, and then "flex" towards the palm
    low: float  # degrees
    high: float


HINGES = (
    Hinge(0, 0, "spread", -15, 90),
    Hinge(0, 0, "flex", -45, 60),
    Hinge(0, 1, "spread", -30, 30),
    Hinge(0, 1, "flex", -30, 75),
    Hinge(0, 2, "flex", -45, 90),
    *(
        hinge
        for finger, spread in enumerate([(-25, 35), (-25, 25), (-35, 20), (-50, 20)], 1)
        for hinge in (
            Hinge(finger, 0, "spread", *spread),
            Hinge(finger, 0, "flex", -40, 95),
            Hinge(finger, 1, "flex", -10, 115),
            Hinge(finger, 2, "flex", -20, 90),
        )
    ),
)
HINGE_POINTS = np.array([1 + 4 * hinge.finger + hinge.joint for hinge in HINGES])
ANGLE_NAMES = tuple(
    f"{POINTS.names[point]}_{hinge.kind}" for point, hinge in zip(HINGE_POINTS, HINGES, strict=True)
)
LOW, HIGH = np.radians([(hinge.low, hinge.high) for hinge in HINGES]).T.astype(np.float32)


class Capsule(NamedTuple):
    """It lies on the bone that ends at `point`, from and to these shares of the bone."""

    name: str
    point: int
    start: float
    end: float
    radius: float  # mm, in the standard hand


_RADII = [(11, 9, 8), (8, 7.3, 6.6), (8, 7.4, 6.7), (7.6, 7, 6.4), (7, 6.3, 5.8)]
# Trackers put a fingertip on the skin, so the last capsule stops a radius short of it.
_FINGER_CAPSULES = [
    Capsule(f"{name}_{bone + 1}", 4 * finger + bone + 2, 0, 0.7 if bone == 2 else 1, radius)
    for finger, name in enumerate(FINGERS)
    for bone, radius in enumerate(_RADII[finger])
]
_PALM_CAPSULES = [Capsule(f"palm_{FINGERS[f]}", 4 * f + 1, 0.25, 0.9, 10) for f in range(1, 5)]
CAPSULES = (*_FINGER_CAPSULES, *_PALM_CAPSULES)
"""One for each of the 15 finger segments, and four for the palm."""


def _pairs() -> np.ndarray:
    """Flesh joins the thumb's first bone to the palm, and two fingers meet only over a third."""
    pairs = [
        (3 * one + a, 3 * other + b)
        for one, other in combinations(range(5), 2)
        for a, b in product(range(3), repeat=2)
        if (a > 0 if one == 0 else other - one == 1 or min(a, b) > 0)
    ]
    return np.array(pairs + list(product(range(2, 15, 3), range(15, 19))))


PAIRS = _pairs()
"""(P, 2): the capsules that can collide."""


@shape_checked
def from_fingers(angles: Float[np.ndarray, "... 5 4"]) -> Angles:
    """(..., 5, 4) for each finger its spread and its three bends -> (..., 21)."""
    return np.insert(angles.reshape(*angles.shape[:-2], 20), 2, 0, axis=-1)


FLAT = from_fingers(np.array([[s, 0, 0, 0] for s in (0.95, 0.2, 0, -0.15, -0.35)], np.float32))
RELAXED = from_fingers(
    np.array([[0.6, 0.1, 0.25, 0.2], *([s, 0.4, 0.55, 0.3] for s in (0.08, 0, -0.07, -0.17))])
).astype(np.float32)


def size_of(shape: Shape) -> Any:
    """1 for the standard hand."""

    def reach(shape: Shape) -> Any:
        return shape.lengths.sum() + ((shape.knuckles**2).sum(-1) ** 0.5).sum()

    return reach(shape) / reach(STANDARD)


def scaled(shape: Shape, factor: Any) -> Shape:
    return Shape(shape.knuckles * factor, shape.lengths * factor, shape.thumb_roll)


def standard_size(shape: Shape) -> Shape:
    return scaled(shape, 1 / size_of(shape))


def flat_shape(shape: Shape) -> np.ndarray:
    return np.concatenate([np.ravel(part) for part in shape]).astype(np.float32)


@shape_checked
def as_shape(flat: Float[Any, "31"]) -> Shape:
    return Shape(flat[:15].reshape(5, 3), flat[15:30].reshape(5, 3), flat[30])

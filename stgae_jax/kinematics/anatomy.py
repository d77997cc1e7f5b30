"""The one description of the hand, which the JAX and the MuJoCo model are both built from.

It is a left hand in mm, with the wrist at the origin: x points to the thumb's side, y to the
fingertips, z out of its back. These are "the palm's axes". A right hand is its mirror image in x,
with the same angles.

A pose is 21 hinge angles, and a `Shape` is one person's proportions. From the two, `forward.py`
gives 21 points in MediaPipe's order: the wrist, then four for each finger, thumb first. For
collisions, each bone is a capsule, which is a cylinder with round ends.
"""

from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from stgae_jax.motion.layouts import FINGERS, LAYOUTS
from stgae_jax.motion.shapes import Angles, shape_checked

POINTS = LAYOUTS["mediapipe21"]
"""The names and the parents of the hand's 21 points."""

HAND_LENGTH = 185.0
"""An adult's hand in mm, along the bones from the wrist to the middle fingertip."""


class Shape(NamedTuple):
    """One person's proportions, as NumPy or JAX arrays.

    Attributes:
        knuckles: (5, 3) where each finger starts, in the palm's axes, thumb first.
        lengths: (5, 3) lengths of each finger's three bones, from the knuckle outwards.
        thumb_roll: the radians about `THUMB_AXIS` that make the thumb bend across the palm.
    """

    knuckles: Any
    lengths: Any
    thumb_roll: Any


# Where each field of a shape lies among the numbers of `flat_shape`.
FLAT_KNUCKLES = slice(0, 15)
FLAT_LENGTHS = slice(15, 30)
FLAT_THUMB_ROLL = 30
FLAT_SIZE = 31


STANDARD = Shape(
    np.array([[24, 24, -10], [24, 85, 0], [2, 87, 2], [-17, 81, 0], [-34, 73, -4]], np.float32),
    np.array([[40, 33, 24], [42, 25, 20], [47, 29, 21], [43, 27, 21], [33, 20, 19]], np.float32),
    np.float32(0.95),
)
"""The proportions of the standard hand, in mm."""

THUMB_AXIS = np.array([0.55, 0.83, 0], np.float32) / np.hypot(0.55, 0.83, dtype=np.float32)
"""The unit vector, in the palm's plane, about which the thumb is rolled."""


class Hinge(NamedTuple):
    """One axis about which a finger's joint turns, with its limits."""

    finger: int  # 0 is the thumb
    joint: int  # 0 is the knuckle
    kind: str  # "spread" turns towards +x, and then "flex" towards the palm
    low: float  # degrees
    high: float  # degrees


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
"""The 21 hinges, in the order of a pose's angles: five in the thumb, and four in each finger."""

HINGE_POINTS = np.array([1 + 4 * hinge.finger + hinge.joint for hinge in HINGES])
"""The point at which each hinge lies."""

ANGLE_NAMES = tuple(
    f"{POINTS.names[point]}_{hinge.kind}" for point, hinge in zip(HINGE_POINTS, HINGES, strict=True)
)
# Each angle's limits, in radians.
LOW, HIGH = np.radians([(hinge.low, hinge.high) for hinge in HINGES]).T.astype(np.float32)


class Capsule(NamedTuple):
    """The flesh around one bone: all that is within `radius` of a stretch of that bone."""

    name: str
    point: int  # the one at which the bone ends
    start: float  # where the stretch begins, as a share of the bone
    end: float  # where it ends
    radius: float  # mm, in the standard hand


# The radii in mm of each finger's three bones, thumb first.
_RADII = [(11, 9, 8), (8, 7.3, 6.6), (8, 7.4, 6.7), (7.6, 7, 6.4), (7, 6.3, 5.8)]
# Trackers put a fingertip on the skin, so the last capsule stops about a radius short of it.
_ENDS = (1, 1, 0.7)
_FINGER_CAPSULES = [
    Capsule(f"{name}_{bone + 1}", 4 * finger + bone + 2, start=0, end=_ENDS[bone], radius=radius)
    for finger, name in enumerate(FINGERS)
    for bone, radius in enumerate(_RADII[finger])
]
_PALM_CAPSULES = [
    Capsule(f"palm_{FINGERS[finger]}", 4 * finger + 1, start=0.25, end=0.9, radius=10)
    for finger in range(1, 5)
]
CAPSULES = (*_FINGER_CAPSULES, *_PALM_CAPSULES)
"""One for each of the 15 finger segments, and four for the palm."""


def _can_meet(one: int, other: int, bone: int, other_bone: int) -> bool:
    """Tell whether a bone of the finger `one` can collide with one of the later finger `other`."""
    if one == 0:
        return bone > 0  # flesh joins the thumb's first bone to the palm
    # Fingers that are not neighbours meet only over a third, which their first bones cannot do.
    return other - one == 1 or min(bone, other_bone) > 0


def _pairs() -> np.ndarray:
    """List the pairs of capsules that can collide, as (P, 2) indices into `CAPSULES`.

    These are the bones of different fingers, and each finger's last bone with the palm.
    """
    of_fingers = [
        (3 * one + bone, 3 * other + other_bone)
        for one, other in combinations(range(5), 2)
        for bone, other_bone in product(range(3), repeat=2)
        if _can_meet(one, other, bone, other_bone)
    ]
    last_bones = range(2, len(_FINGER_CAPSULES), 3)
    palm = range(len(_FINGER_CAPSULES), len(CAPSULES))
    return np.array(of_fingers + list(product(last_bones, palm)))


PAIRS = _pairs()
"""The (P, 2) indices of the capsules that can collide."""


@shape_checked
def from_fingers(angles: Float[np.ndarray, "... 5 4"]) -> Angles:
    """Turn each finger's spread and three flexions, (..., 5, 4), into the hand's 21 angles.

    The thumb's fifth hinge, the spread of its second joint, is set to zero.
    """
    return np.insert(angles.reshape(*angles.shape[:-2], 20), 2, 0, axis=-1)


FLAT = from_fingers(np.array([[s, 0, 0, 0] for s in (0.95, 0.2, 0, -0.15, -0.35)], np.float32))
"""The angles of an open hand with straight, fanned fingers. It is a rig's rest pose."""

RELAXED = from_fingers(
    np.array([[0.6, 0.1, 0.25, 0.2], *([s, 0.4, 0.55, 0.3] for s in (0.08, 0, -0.07, -0.17))])
).astype(np.float32)
"""The angles of a hand at rest, with slightly curled fingers. Fits are drawn towards it."""


def size_of(shape: Shape) -> Any:
    """Return a hand's size relative to the standard hand, by the summed length of its 20 bones."""

    def total_length(shape: Shape) -> Any:
        """Sum the fingers' bones, and those from the wrist to the knuckles."""
        return shape.lengths.sum() + ((shape.knuckles**2).sum(-1) ** 0.5).sum()

    return total_length(shape) / total_length(STANDARD)


def scaled(shape: Shape, factor: Any) -> Shape:
    """Return the shape with all its lengths multiplied by `factor`."""
    return Shape(shape.knuckles * factor, shape.lengths * factor, shape.thumb_roll)


def standard_size(shape: Shape) -> Shape:
    """Return the shape scaled to the standard hand's size, with its own proportions."""
    return scaled(shape, 1 / size_of(shape))


def flat_shape(shape: Shape) -> np.ndarray:
    """Pack a shape into 31 numbers: 15 for the knuckles, 15 bone lengths, and the thumb's roll."""
    return np.concatenate([np.ravel(part) for part in shape]).astype(np.float32)


@shape_checked
def as_shape(flat: Float[Any, "31"]) -> Shape:
    """Unpack the 31 numbers of `flat_shape` into a `Shape`."""
    return Shape(
        knuckles=flat[FLAT_KNUCKLES].reshape(5, 3),
        lengths=flat[FLAT_LENGTHS].reshape(5, 3),
        thumb_roll=flat[FLAT_THUMB_ROLL],
    )

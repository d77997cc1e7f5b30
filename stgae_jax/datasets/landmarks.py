"""Indices into MediaPipe's 21 landmarks, the layout in which all hands are generated.

The wrist comes first. Four points follow for each finger, from the thumb to the little finger and
from the knuckle to the tip.
"""

WRIST = 0
THUMB_TIP = 4
INDEX_KNUCKLE = 5
INDEX_TIP = 8
MIDDLE_KNUCKLE = 9
MIDDLE_TIP = 12
LITTLE_KNUCKLE = 17

FINGER_BASES = slice(1, None, 4)
FINGERTIPS = slice(4, None, 4)


def finger_points(finger: int) -> slice:
    """Return the slice of a finger's four points. Finger 0 is the thumb."""
    return slice(4 * finger + 1, 4 * finger + 5)

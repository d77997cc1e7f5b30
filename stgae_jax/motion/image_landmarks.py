"""Telling one camera's image landmarks from other points of a hand.

MediaPipe's image landmarks have x and y from a corner of the picture, and z behind the wrist at
the scale of x. So the hand lies away from the origin, and the wrist's z is zero.
"""

import numpy as np

from stgae_jax.motion.missing import by_blocks, find_unusable, is_placeholder

_PROBES = 200  # frames
# The rest are shares of the hand's size in the picture.
_FLAT = 0.01  # any less depth than this is none
_AT_ZERO = 0.02
_SMALLEST_IN_PIXELS = 2.0  # a smaller hand is in metres, or in shares of the picture

WANTED = "the image landmarks of one camera: x and y in the picture, and z behind the wrist"
_IN_A_ROOM = "These are places in a room, as a headset or several cameras give them"


def why_not_image_landmarks(hand: np.ndarray, any_origin: bool = False) -> str | None:
    """Say what a (T, 21, 3) hand is, if it cannot be image landmarks. A lost hand could be.

    With `any_origin`, a hand in pixels may have been centred, in the picture or in depth.
    """
    whole = np.flatnonzero(
        by_blocks(lambda x: ~find_unusable(x).any(1) & ~is_placeholder(x).all(1), hand)
    )
    if not len(whole):
        return None
    hand = hand[whole[:: len(whole) // _PROBES + 1]]
    size = np.median(np.ptp(hand[..., :2], axis=1).max(1))
    lenient = any_origin and size > _SMALLEST_IN_PIXELS
    if not np.ptp(hand[..., 2], axis=1).any():
        return "These are 2D points"
    if np.median(np.ptp(hand[..., 2], axis=1)) < _FLAT * size:
        return "These have almost no depth, as when x is in pixels and z is not"
    margin, wrist_depth = _AT_ZERO * size, np.quantile(np.abs(hand[:, 0, 2]), 0.9)
    around_origin = (hand[..., :2].min(1) < margin) & (hand[..., :2].max(1) > -margin)
    if lenient:
        return _IN_A_ROOM if wrist_depth > 2 * size else None
    if around_origin.all(1).mean() > 0.9 and wrist_depth < 2 * size:
        return "These lie around the origin, as world landmarks do"
    outside_picture = (np.median(hand[..., :2], (0, 1)) < 0).any()
    return _IN_A_ROOM if wrist_depth > margin or outside_picture else None


def is_in_pixels(hand: np.ndarray) -> bool:
    """Tell image landmarks in pixels from those in shares of the picture's width and height."""
    return bool(np.nanmedian(np.ptp(hand[..., :2], axis=1).max(1)) > _SMALLEST_IN_PIXELS)


def with_world_depth(image: np.ndarray, world: np.ndarray) -> np.ndarray:
    """Return (T, 21, 3) image landmarks with the depth of the world landmarks, in pixels.

    World landmarks shrink and grow with the view, so each frame is scaled to fit the picture.
    """
    pixels, metres = (np.sqrt(x[..., :2].var(1).sum(1)) for x in (image, world))
    depth = (pixels / metres)[:, None] * (world[..., 2] - world[:, :1, 2])
    return np.dstack([image[..., :2], depth])

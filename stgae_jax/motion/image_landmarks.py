"""Telling one camera's image landmarks from other points of a hand.

MediaPipe's image landmarks have x and y from a corner of the picture, and z behind the wrist at
the scale of x. So the hand lies away from the origin, and the wrist's z is zero. Its world
landmarks are in metres about the hand's own centre. The depth correction works only on image
landmarks, and asks here whether it has been given some.
"""

import numpy as np

from stgae_jax.motion.missing import by_blocks, find_unusable, is_placeholder

_PROBES = 200  # the most frames that are looked at
_SMALLEST_IN_PIXELS = 2.0  # a smaller hand is in metres, or in shares of the picture
_NEARLY_ALWAYS = 0.9  # the share of the frames in which a sign must show

# These are multiples of the hand's size in the picture.
_FLAT = 0.01  # any less depth than this is none
_AT_ZERO = 0.02  # a coordinate that is smaller than this counts as zero
_FAR_WRIST = 2  # a wrist with more depth than this has not been centred

WANTED = "the image landmarks of one camera: x and y in the picture, and z behind the wrist"
"""What image landmarks are, in words for a message."""

_IN_A_ROOM = "These are places in a room, as a headset or several cameras give them"
_AROUND_ORIGIN = "These lie around the origin, as world landmarks do"


def why_not_image_landmarks(hand: np.ndarray, any_origin: bool = False) -> str | None:
    """Return the reason why a hand cannot be image landmarks, or None if it can be.

    Args:
        hand: (T, 21, 3) points. A hand that is never seen whole gives None.
        any_origin: also accept a hand in pixels that has been centred, in the picture or in depth.

    Returns:
        The start of a message, such as "These are 2D points", or None.
    """
    is_whole = by_blocks(lambda x: ~find_unusable(x).any(1) & ~is_placeholder(x).all(1), hand)
    frames = np.flatnonzero(is_whole)
    if not len(frames):
        return None
    hand = hand[frames[:: len(frames) // _PROBES + 1]]
    xy, z = hand[..., :2], hand[..., 2]
    size = np.median(np.ptp(xy, axis=1).max(1))

    depth_ranges = np.ptp(z, axis=1)
    if not depth_ranges.any():
        return "These are 2D points"
    if np.median(depth_ranges) < _FLAT * size:
        return "These have almost no depth, as when x is in pixels and z is not"

    wrist_depth = np.quantile(np.abs(z[:, 0]), _NEARLY_ALWAYS)
    if any_origin and size > _SMALLEST_IN_PIXELS:
        return _IN_A_ROOM if wrist_depth > _FAR_WRIST * size else None
    margin = _AT_ZERO * size
    around_origin = ((xy.min(1) < margin) & (xy.max(1) > -margin)).all(1)
    if around_origin.mean() > _NEARLY_ALWAYS and wrist_depth < _FAR_WRIST * size:
        return _AROUND_ORIGIN
    outside_picture = (np.median(xy, (0, 1)) < 0).any()
    return _IN_A_ROOM if wrist_depth > margin or outside_picture else None


def is_in_space(hand: np.ndarray) -> bool:
    """Tell whether the x and y of (T, 21, 3) points are places in space, and not in a picture."""
    return why_not_image_landmarks(hand) in (_IN_A_ROOM, _AROUND_ORIGIN)


def is_in_pixels(hand: np.ndarray) -> bool:
    """Tell whether (T, 21, 3) image landmarks are in pixels, and not in shares of the picture."""
    return bool(np.nanmedian(np.ptp(hand[..., :2], axis=1).max(1)) > _SMALLEST_IN_PIXELS)


def with_world_depth(image: np.ndarray, world: np.ndarray) -> np.ndarray:
    """Return (T, 21, 3) image landmarks whose z is replaced by that of the world landmarks.

    The new z is in pixels behind the wrist. World landmarks shrink and grow with the view, so each
    frame is scaled until its x and y spread as widely as those in the picture.
    """
    pixels, metres = (np.sqrt(x[..., :2].var(1).sum(1)) for x in (image, world))
    depth = (pixels / metres)[:, None] * (world[..., 2] - world[:, :1, 2])
    return np.dstack([image[..., :2], depth])

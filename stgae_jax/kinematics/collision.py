"""Measuring how far the physical hand's fingers are inside each other.

Each bone is one of the C capsules of `anatomy.py`, and P pairs of them can collide. `contacts`
gives exact depths, which the fits push apart. `gaussian_overlap` is a smooth stand-in, on which
TravelNet trains. A "blend" is a row of weights that makes a place from the hand's 21 points.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.kinematics.anatomy import CAPSULES, PAIRS, POINTS
from stgae_jax.motion.shapes import HandPoints, shape_checked


def along_capsules(share: float) -> np.ndarray:
    """Return the (C, 21) blends for the place at this share of the way along each capsule's axis.

    So `along_capsules(0.5) @ points` gives the capsules' centres.
    """
    blends = np.zeros((len(CAPSULES), 21), np.float32)
    for row, capsule in zip(blends, CAPSULES, strict=True):
        place = capsule.start + share * (capsule.end - capsule.start)
        row[[POINTS.parents[capsule.point], capsule.point]] = 1 - place, place
    return blends


RADII = np.array([capsule.radius for capsule in CAPSULES], np.float32)
"""The (C,) radii of the capsules, in the standard hand's mm."""

SKIN = np.concatenate([along_capsules(share) for share in (0.2, 0.6, 1)])
"""The (S, 21) blends for the centres of balls, which stand for the capsules against an object."""

SKIN_RADII = np.tile(RADII, 3)
"""The (S,) radii of those balls."""

# Blends for where each capsule's axis starts, and for the vector from there to its end.
_START = along_capsules(0)
_SPAN = along_capsules(1) - along_capsules(0)
_ONE, _OTHER = PAIRS.T
_APART = _START[_ONE] - _START[_OTHER]

_GAUSSIAN_SHARES = (0.17, 0.5, 0.83)  # along a capsule's axis: the middle of each third
_MM3_PER_CM3 = 1000


class Contacts(NamedTuple):
    """How each of the P `PAIRS` of capsules lies.

    Attributes:
        depths: (..., P) how far the two overlap. It is negative where they are apart.
        normals: (..., 3, P) unit vectors from the second capsule to the first.
        shares: two (..., P) arrays: how far along each one's axis, from 0 to 1, they are nearest.
    """

    depths: Any
    normals: Any
    shares: tuple[Any, Any]


@shape_checked
def contacts(points: HandPoints, size: Any = 1.0) -> Contacts:
    """Measure the overlap of each pair of capsules that can collide.

    Args:
        points: the hand's points, as a NumPy or JAX array.
        size: the hand's `size_of`, which scales the capsules' radii to the points' unit.
    """
    xp = points.__array_namespace__()
    coordinates = points.swapaxes(-1, -2)
    apart = coordinates @ _APART.T
    one = coordinates @ _SPAN[_ONE].T
    other = coordinates @ _SPAN[_OTHER].T

    # The nearest places on two segments minimise |apart + s one - t other|² for s and t in [0, 1].
    # Without those bounds, a s - b t = -d and c t - b s = e. The small terms are for segments that
    # are parallel, or of no length.
    a = _dot(one, one) + 1e-12
    b = _dot(one, other)
    c = _dot(other, other) + 1e-12
    d = _dot(one, apart)
    e = _dot(other, apart)
    s = xp.clip((b * e - c * d) / (a * c - b * b + 1e-6 * a * c), 0, 1)
    # Clipping one share moves the best value of the other, so each is solved for once more.
    t = xp.clip((b * s + e) / c, 0, 1)
    s = xp.clip((b * t - d) / a, 0, 1)
    if xp is not np:
        # At a minimum, moving along the axes changes the distance only to second order.
        s, t = jax.lax.stop_gradient((s, t))
    gap = apart + s[..., None, :] * one - t[..., None, :] * other
    distance = xp.sqrt(_dot(gap, gap) + 1e-12)
    depths = size * (RADII[_ONE] + RADII[_OTHER]) - distance
    return Contacts(depths, gap / distance[..., None, :], (s, t))


def depth_jacobian(touching: Contacts) -> Array:
    """Return the (P, 21, 3) derivative of one pose's contact depths by its points."""
    s, t = (share[:, None] for share in touching.shares)
    blends = _APART + s * _SPAN[_ONE] - t * _SPAN[_OTHER]
    return -blends[..., None] * touching.normals.T[:, None]


@shape_checked
def gaussian_overlap(points: HandPoints, size: Any = 1.0) -> Array:
    """Return a smooth measure of how much the fingers overlap, for each pose.

    This is TravelNet's Eq. 5, the sum of ∫ G_p G_q dx, over the Gaussians p and q of capsules that
    can collide. Each capsule has three, of height 1 and with half its radius as their deviation.
    For the variances v and w and centres that are d apart, the integral is

        (2π v w / (v + w))^(3/2) exp(-d² / (2 (v + w)))

    `size` is the hand's `size_of`, so that the result is always in the standard hand's cm³.
    """
    blends = np.concatenate([along_capsules(share) for share in _GAUSSIAN_SHARES])
    centres = blends @ (points - points[..., :1, :]) / size
    squares = jnp.sum(centres**2, -1)
    both_squares = squares[..., None] + squares[..., None, :]
    squared_distances = both_squares - 2 * centres @ centres.swapaxes(-1, -2)

    can_collide = np.zeros((len(CAPSULES),) * 2, np.float32)
    can_collide[_ONE, _OTHER] = 1
    variances = np.tile(RADII / 2, len(_GAUSSIAN_SHARES)) ** 2
    both_variances = variances[:, None] + variances
    volumes = (2 * np.pi * variances[:, None] * variances / both_variances) ** 1.5 / _MM3_PER_CM3
    weights = np.tile(can_collide, (len(_GAUSSIAN_SHARES),) * 2) * volumes
    return jnp.sum(weights * jnp.exp(-squared_distances / (2 * both_variances)), (-1, -2))


def _dot(a: Any, b: Any) -> Any:
    """Return the dot products of (..., 3, P) vectors, with the shape (..., P)."""
    both = a * b
    return both[..., 0, :] + both[..., 1, :] + both[..., 2, :]

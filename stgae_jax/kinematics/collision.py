"""Fingers inside each other: exactly, between capsules, and smoothly, between Gaussians."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.kinematics.anatomy import CAPSULES, PAIRS, POINTS
from stgae_jax.motion.shapes import HandPoints, shape_checked


def along_capsules(share: float) -> np.ndarray:
    """(C, 21): the blend of points that lies this far along each capsule's axis."""
    blends = np.zeros((len(CAPSULES), 21), np.float32)
    for row, capsule in zip(blends, CAPSULES, strict=True):
        place = capsule.start + share * (capsule.end - capsule.start)
        row[[POINTS.parents[capsule.point], capsule.point]] = 1 - place, place
    return blends


RADII = np.array([capsule.radius for capsule in CAPSULES], np.float32)
SKIN = np.concatenate([along_capsules(share) for share in (0.2, 0.6, 1)])
"""(S, 21): the centres of balls that stand for the capsules against an object."""

SKIN_RADII = np.tile(RADII, 3)
_START, _SPAN = along_capsules(0), along_capsules(1) - along_capsules(0)
_ONE, _OTHER = PAIRS.T
_APART = _START[_ONE] - _START[_OTHER]
_PROXY_SHARES = (0.17, 0.5, 0.83)


class Contacts(NamedTuple):
    depths: Any  # (..., P) of each of PAIRS; negative where they are apart
    normals: Any  # (..., 3, P) from the second capsule to the first
    shares: tuple[Any, Any]  # (..., P) each: where along the two axes they are nearest


@shape_checked
def contacts(points: HandPoints, size: Any = 1.0) -> Contacts:
    """Of (..., 21, 3) NumPy or JAX points, for a hand of this `size_of`."""
    xp, flat = points.__array_namespace__(), points.swapaxes(-1, -2)
    apart, one, other = (flat @ blend.T for blend in (_APART, _SPAN[_ONE], _SPAN[_OTHER]))
    a, b, c = _dot(one, one) + 1e-12, _dot(one, other), _dot(other, other) + 1e-12
    d, e = _dot(one, apart), _dot(other, apart)
    s = xp.clip((b * e - c * d) / (a * c - b * b + 1e-6 * a * c), 0, 1)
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
    """(P, 21, 3): how one pose's depths change with its points."""
    s, t = (share[:, None] for share in touching.shares)
    blends = _APART + s * _SPAN[_ONE] - t * _SPAN[_OTHER]
    return -blends[..., None] * touching.normals.T[:, None]


@shape_checked
def gaussian_overlap(points: HandPoints, size: Any = 1.0) -> Array:
    """TravelNet's Eq. 5 for (..., 21, 3) points: the sum over pairs of ∫ G_p G_q dx.

    Each capsule has three Gaussians of height 1, which spread by half its radius. The unit is
    the standard hand's cm³.
    """
    blends = np.concatenate([along_capsules(share) for share in _PROXY_SHARES])
    centres = blends @ (points - points[..., :1, :]) / size
    squares = jnp.sum(centres**2, -1)
    apart = squares[..., None] + squares[..., None, :] - 2 * centres @ centres.swapaxes(-1, -2)
    paired = np.zeros((len(CAPSULES),) * 2, np.float32)
    paired[_ONE, _OTHER] = 1
    variances = np.tile(RADII / 2, len(_PROXY_SHARES)) ** 2
    both = variances[:, None] + variances
    volumes = (2 * np.pi * variances[:, None] * variances / both) ** 1.5 / 1000
    weights = np.tile(paired, (len(_PROXY_SHARES),) * 2) * volumes
    return jnp.sum(weights * jnp.exp(-apart / (2 * both)), (-1, -2))


def _dot(a: Any, b: Any) -> Any:
    both = a * b
    return both[..., 0, :] + both[..., 1, :] + both[..., 2, :]

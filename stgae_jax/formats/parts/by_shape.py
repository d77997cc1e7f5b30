"""Hands among points without names: the layout whose bones are short, steady and in line."""

import warnings
from typing import NamedTuple

import numpy as np

from stgae_jax.motion.layouts import LAYOUTS
from stgae_jax.motion.skeleton import Skeleton

_FRAMES = 200
_MOST_HANDS = 8
_LONGEST = 0.8  # a bone, as a share of the distance between any two points; at random it is 1
_LEAST_STRAIGHT = 0.25  # the cosine between a bone and the next; at random it is -0.5


class Fit(NamedTuple):
    layout: str
    points: np.ndarray
    cost: float


def sampled(joints: np.ndarray) -> np.ndarray:
    """A few of the frames in which something is seen."""
    frames = np.flatnonzero(np.isfinite(joints[..., 0]).any(1))
    return joints[frames[:: len(frames) // _FRAMES + 1]].astype(float)


def cost_as(skeleton: Skeleton, joints: np.ndarray) -> float:
    """Low for a hand in this layout, infinite for what cannot be one, NaN if nothing is seen."""
    joints = sampled(joints)
    parents, children = np.transpose(skeleton.bones)
    bones = joints[:, children] - joints[:, parents]
    inner, outer = np.nonzero(children[:, None] == parents)
    with warnings.catch_warnings(action="ignore"):
        lengths = np.linalg.norm(bones, axis=-1)
        usual = np.nanmedian(lengths, 0)
        if np.isnan(usual).all():
            return np.nan
        apart = np.nanmedian(np.linalg.norm(joints[:, :, None] - joints[:, None], axis=-1), 0)
        shortness = np.nanmean(usual) / np.nanmean(apart[np.triu_indices(len(skeleton), 1)])
        unsteadiness = np.nanmean(np.nanmedian(np.abs(lengths - usual), 0)) / np.nanmean(usual)
        directions = bones / lengths[..., None]
        cosines = np.sum(directions[:, inner] * directions[:, outer], -1)
        straightness = np.nanmean(np.nanmedian(cosines, 0)) if len(inner) else 1
    if not (shortness < _LONGEST and straightness > _LEAST_STRAIGHT):
        return np.inf
    return float((unsteadiness + 0.02) * shortness * (2 - straightness))


def whole_hands(joints: np.ndarray) -> list[Fit]:
    """The best way to take all of (T, P, axes) as one or more hands of one layout."""
    joints = sampled(joints[..., :3])
    joints[(joints == joints[..., :1]).all(-1) & (joints != 0).any(-1)] = np.nan
    joints = sampled(np.where(joints.any((1, 2), keepdims=True), joints, np.nan))
    best, lowest = [], np.inf
    # Leap's files name their points, and without names it would pass for OpenXR.
    for layout in (name for name in LAYOUTS if name != "leap26"):
        count, rest = divmod(joints.shape[1], len(LAYOUTS[layout].parents))
        if not rest and 0 < count <= _MOST_HANDS:
            fits = [
                _fit(layout, joints, points)
                for points in np.split(np.arange(joints.shape[1]), count)
            ]
            costs = [fit.cost for fit in fits if not np.isnan(fit.cost)]
            if costs and np.mean(costs) < lowest:
                best, lowest = fits, float(np.mean(costs))
    return best


def hand_cost(joints: np.ndarray) -> float:
    """How well `whole_hands` fit: less is better, and infinite is not at all."""
    return min((fit.cost for fit in whole_hands(joints) if np.isfinite(fit.cost)), default=np.inf)


def hands_by_shape(joints: np.ndarray) -> list[Fit]:
    """As `whole_hands`, or else MediaPipe hands at either end, beside a body or a face."""
    if fits := whole_hands(joints):
        return fits
    free, size = np.arange(joints.shape[1]), len(LAYOUTS["mediapipe21"].parents)
    for end in (slice(-size, None), slice(size)):
        for _ in range(2):
            if len(free) < size or (fit := _fit("mediapipe21", joints, free[end])).cost == np.inf:
                break
            free = np.setdiff1d(free, fit.points)
            if not np.isnan(fit.cost):
                fits.append(fit)
    return sorted(fits, key=lambda fit: fit.points[0])


def _fit(layout: str, joints: np.ndarray, points: np.ndarray) -> Fit:
    hand = sampled(joints[:, points])
    if layout in ("openxr26", "unity26"):
        # Both bones are steady either way. The wrist is the farther from the middle knuckle.
        first, second = np.nansum(np.linalg.norm(hand[:, :2] - hand[:, 12:13], axis=-1), 0)
        layout = "unity26" if first > second else "openxr26"
    return Fit(layout, points, cost_as(Skeleton.named(layout), hand))

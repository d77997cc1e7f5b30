"""Parts among points without names: the layout whose bones are short, steady and plausible."""

import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stgae_jax.motion.layouts import LAYOUTS
from stgae_jax.motion.skeleton import Skeleton, kind_of

_FRAMES = 100
_MOST_PARTS = 8
_KEPT_RATINGS = 128
# By the number of points: the body that comes before a face and hands.
_BODY_FIRST = dict.fromkeys((54, 75, 543, 553), "mediapipe33") | {
    59: "coco17", 65: "coco23", 133: "coco23", 68: "halpe26", 136: "halpe26", 67: "body25",
    137: "body25",
}  # fmt: skip
# `_fit` tells the first two from their twins. Without names, leap26 would pass for OpenXR.
_NOT_TRIED = ("msra21", "unity26", "leap26", "wholebody133")
_LONGEST = 0.8  # a bone, as a share of the distance between any two points; at random it is 1
_LEAST_STRAIGHT = 0.25  # the cosine between a bone and the next; at random it is -0.5
# A body bends at its hips and shoulders. It is known by its short bones and equal sides.
_LONGEST_IN_BODY, _MOST_LOPSIDED, _MOST_UNSTEADY = 0.65, 0.2, 0.25


class Fit(NamedTuple):
    """Some points taken as a part in one layout, and how well they fit it (see `cost_as`)."""

    layout: str
    points: np.ndarray
    cost: float


def sampled(joints: np.ndarray) -> np.ndarray:
    """Return up to about a hundred of the frames in which something is seen."""
    frames = np.flatnonzero(np.isfinite(joints[..., 0]).any(1))
    return joints[frames[:: len(frames) // _FRAMES + 1]].astype(float)


def medians(values: np.ndarray) -> np.ndarray:
    """Return medians along the first axis, ignoring NaN, ten times as fast as `np.nanmedian`."""
    counts, ordered = np.sum(~np.isnan(values), 0, keepdims=True), np.sort(values, 0)
    return np.take_along_axis(ordered, np.concatenate([(counts - 1) // 2, counts // 2]), 0).mean(0)


def cost_as(skeleton: Skeleton, joints: np.ndarray) -> float:
    """Rate (T, N, axes) joints as a part in this layout, in which bones are short and steady.

    Lower is better. It is infinite for what cannot be such a part, and NaN if nothing is seen.
    """
    if not len(joints := sampled(joints)):
        return np.nan
    return _cost_of_sample(skeleton, joints.shape, joints.tobytes())


# Reading one file asks for the same rating several times, which was most of a short clip's time.
@lru_cache(_KEPT_RATINGS)
def _cost_of_sample(skeleton: Skeleton, shape: tuple[int, ...], content: bytes) -> float:
    """Return `cost_as` for sampled frames, which are given as bytes so that they can be a key."""
    joints = np.frombuffer(content).reshape(shape)
    parents, children = np.transpose(skeleton.bones)
    bones = joints[:, children] - joints[:, parents]
    inner, outer = np.nonzero(children[:, None] == parents)
    is_body = kind_of(skeleton) == "body"
    with warnings.catch_warnings(action="ignore"):
        lengths = _lengths(bones)
        usual = medians(lengths)
        if np.isnan(usual).all():
            return np.nan
        directions = bones / lengths[..., None]
        cosines = np.einsum("tbi,tbi->tb", directions[:, inner], directions[:, outer])
        straightness = np.nanmean(medians(cosines)) if len(inner) else 1
        if not (is_body or straightness > _LEAST_STRAIGHT):
            return np.inf
        pairs = np.triu_indices(len(skeleton), 1)
        apart = np.zeros((len(skeleton),) * 2)
        apart[pairs] = medians(_lengths(joints[:, pairs[0]] - joints[:, pairs[1]]))
        shortness = np.nanmean(usual) / np.nanmean(apart[pairs])
        unsteadiness = np.nanmean(medians(np.abs(lengths - usual))) / np.nanmean(usual)
        plausible = shortness < _LONGEST
        if is_body:
            plausible = shortness < _LONGEST_IN_BODY and unsteadiness < _MOST_UNSTEADY
            plausible &= _lopsidedness(skeleton, apart + apart.T) < _MOST_LOPSIDED
    if not plausible:
        return np.inf
    return float((unsteadiness + 0.02) * shortness * (2 - straightness))


def _lengths(vectors: np.ndarray) -> np.ndarray:
    """Return the lengths of (T, K, axes) vectors, several times as fast as `np.linalg.norm`."""
    return np.sqrt(np.einsum("tki,tki->tk", vectors, vectors))


def whole_parts(joints: np.ndarray) -> list[Fit]:
    """Return the best way to take all of (T, P, axes) as one or more parts of one layout."""
    joints = sampled(joints[..., :3])
    joints[(joints == joints[..., :1]).all(-1) & (joints != 0).any(-1)] = np.nan
    joints = sampled(np.where(joints.any((1, 2), keepdims=True), joints, np.nan))
    best, lowest = [], np.inf
    for layout in (name for name in LAYOUTS if name not in _NOT_TRIED):
        count, rest = divmod(joints.shape[1], len(LAYOUTS[layout].parents))
        if not rest and 0 < count <= _MOST_PARTS:
            fits = [
                _fit(layout, joints, points)
                for points in np.split(np.arange(joints.shape[1]), count)
            ]
            costs = [fit.cost for fit in fits if not np.isnan(fit.cost)]
            if costs and np.mean(costs) < lowest:
                best, lowest = fits, float(np.mean(costs))
    return best


def shape_cost(joints: np.ndarray) -> float:
    """Rate how well hands and bodies fit all the points. Infinite means not at all."""
    fits = (parts_by_shape if joints.shape[1] in _BODY_FIRST else whole_parts)(joints[..., :3])
    costs = [fit.cost for fit in fits if np.isfinite(fit.cost)]
    return float(np.mean(costs)) if costs else np.inf


def parts_by_shape(joints: np.ndarray) -> list[Fit]:
    """Return `whole_parts`, or else the MediaPipe hands and the body among other points."""
    if fits := whole_parts(joints):
        return fits
    free, size = np.arange(joints.shape[1]), len(LAYOUTS["mediapipe21"].parents)
    layout = _BODY_FIRST.get(joints.shape[1])
    body = np.arange(len(LAYOUTS[layout].parents) if layout else 0)
    # FreeMoCap has the hands between the body and the face.
    for end in (slice(-size, None), slice(size), slice(len(body), len(body) + size)):
        for _ in range(2):
            if len(fits) == 2 and end.start == len(body):
                break
            if (
                len(free[end]) < size
                or (fit := _fit("mediapipe21", joints, free[end])).cost == np.inf
            ):
                break
            free = np.setdiff1d(free, fit.points)
            if not np.isnan(fit.cost):
                fits.append(fit)
    if layout and np.isin(body, free).all() and (fit := _fit(layout, joints, body)).cost < np.inf:
        fits.append(fit)
    return sorted(fits, key=lambda fit: fit.points[0])


def _lopsidedness(skeleton: Skeleton, apart: np.ndarray) -> float:
    """Return how much the left bones differ from the right, as a share of their length."""
    left, right = (
        apart[side, np.array(skeleton.parents)[side]] for side in np.transpose(skeleton.symmetry)
    )
    paired = [min(skeleton.parents[a], skeleton.parents[b]) >= 0 for a, b in skeleton.symmetry]
    return np.nansum(np.abs(left - right)[paired]) / np.nansum(np.maximum(left, right)[paired])


def _fit(layout: str, joints: np.ndarray, points: np.ndarray) -> Fit:
    """Rate some points in a layout, or in its twin of the same size if they fit that better."""
    hand = sampled(joints[:, points])
    if layout == "mediapipe21":
        # The thumb starts much nearer to the wrist than a finger does.
        first, last = np.nansum(np.linalg.norm(hand[:, [1, 17]] - hand[:, :1], axis=-1), 0)
        layout = "msra21" if first > 1.3 * last > 0 else layout
    elif layout == "openxr26":
        # Both bones are steady either way. The wrist is the farther from the middle knuckle.
        first, second = np.nansum(np.linalg.norm(hand[:, :2] - hand[:, 12:13], axis=-1), 0)
        layout = "unity26" if first > second else "openxr26"
    return Fit(layout, points, cost_as(Skeleton.named(layout), hand))

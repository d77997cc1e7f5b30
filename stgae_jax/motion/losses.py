"""Why each sample of a recording is lost. These are losses of tracking, not of training.

To the rules of `missing.py` this adds those that need a whole recording, in NumPy:

- collapsed: the hand has shrunk to a line or a point;
- frozen: the tracker has lost the hand, and keeps giving its last pose;
- repeats: a slow tracker is read quickly, so each pose comes several times. These are not lost.

The readers and `pipeline/prepare.py` call it. `stream/screening.py` applies the public limits to
live frames.
"""

from enum import IntEnum
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from stgae_jax.motion.missing import (
    by_blocks,
    find_absurd,
    find_missing,
    find_placeholders,
    find_unusable,
)
from stgae_jax.motion.shapes import AnyMask, NumpyMotion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, is_hand

COLLAPSED_WIDTH = 0.05
"""A hand has collapsed when it is under this share of its usual width."""

LINE_WIDTH = 2e-3
"""Joints lie on one line, or one point, when their width is under this share of their length."""

MOST_REPEATS = 8
"""A slow tracker that is read quickly repeats a pose for up to this many frames."""

REPEATED_SHARE = 0.1
"""A tracker is read more quickly than it tracks when over this share of its poses are repeated."""

FEWEST_COMPARED = 3
"""With fewer joints than this, a pose may repeat exactly by chance."""

_FEWEST_REPEATED_POSES = 3  # fewer are no sign of a slow tracker
_PROBES = 200  # the most frames in which the path's bending is measured
_USUAL_WIDTH_QUANTILE = 0.9  # high, so that it holds even if the hand is mostly collapsed
_STRAIGHT = 0.02  # of a step: a tracker's noise bends its path by more
_GENTLE_STEP = 0.25  # of the usual step: animation comes to rest, and sets off, with less


class Loss(IntEnum):
    """The reason why a sample counts as lost, or `NONE` if it is seen."""

    NONE = 0
    EMPTY = 1  # NaN or infinite
    PLACEHOLDER = 2  # 0 0 0 or the like, or a huge number
    LOW_CONFIDENCE = 3  # by the tracker's own rating
    FROZEN = 4  # an exact repeat of the last tracked pose
    COLLAPSED = 5  # the hand lies on a line or a point
    ABSURD = 6  # far away from all the rest


@shape_checked
def find_losses(joints: NumpyMotion, skeleton: Skeleton) -> Int[np.ndarray, "T N"]:
    """Return the `Loss` of each sample, as uint8.

    The rules run in turn, and each sees only the samples that the earlier ones left. Only a hand
    can be collapsed or frozen. `LOW_CONFIDENCE` is left to the caller, who has the confidences.
    """
    losses = by_blocks(find_unusable, joints) * np.uint8(Loss.PLACEHOLDER)
    if losses.any():
        losses[find_missing(joints)] = Loss.EMPTY
    losses[find_placeholders(joints, losses > 0, skeleton)] = Loss.PLACEHOLDER
    losses[find_absurd(joints, losses > 0)] = Loss.ABSURD
    if is_hand(skeleton):
        collapsed = _collapsed(joints, losses == 0)
        losses[collapsed[:, None] & (losses == 0)] = Loss.COLLAPSED
        frozen = find_frozen(joints, losses == 0)
        losses[frozen[:, None] & (losses == 0)] = Loss.FROZEN
    return losses


def length_and_width(arms: Any) -> tuple[Any, Any]:
    """Return the length and the width of (..., N, 3) points that are given about their centre.

    With λ₁, λ₂, λ₃ the eigenvalues of the points' second moments, summed over the N points:

        length² = λ₁ + λ₂ + λ₃
        width²  = (λ₁ λ₂ + λ₁ λ₃ + λ₂ λ₃) / length²

    For slender points, these are their extents along the main axis and across it. The width is zero
    if they lie on a line. Both follow from traces, so no eigenvalues are computed.
    """
    xp: Any = arms.__array_namespace__()
    moments = (arms.mT @ arms).reshape(*arms.shape[:-2], 9)
    trace = moments[..., 0] + moments[..., 4] + moments[..., 8]
    shares = moments / xp.where(trace > 0, trace, 1)[..., None]
    across = xp.maximum(1 - (shares * shares).sum(-1), 0) / 2
    return xp.sqrt(trace), xp.sqrt(trace * across)


def _collapsed(joints: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Mark the frames in which most of a hand is seen, but has shrunk to a line or a point."""

    def measured(joints: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Return (T, 2): the root-mean-square length and width of each frame's seen joints."""
        hand = _with_zeros(joints, seen)
        counts = np.maximum(seen.sum(1), 1)[:, None]
        totals = np.ones((1, seen.shape[1]), hand.dtype) @ hand
        centres = totals / counts[..., None].astype(hand.dtype)
        centred = _with_zeros(hand - centres, seen)
        return np.stack(length_and_width(centred), 1) / np.sqrt(counts)

    length, width = by_blocks(measured, joints, seen).T
    mostly_seen = seen.mean(1) > 0.5
    usual = np.quantile(width[mostly_seen], _USUAL_WIDTH_QUANTILE) if mostly_seen.any() else 0
    return mostly_seen & ((width < COLLAPSED_WIDTH * usual) | (width <= LINE_WIDTH * length))


def find_frozen(joints: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Mark the frames in which a tracker has lost the hand, and repeats its last pose exactly.

    A run of repeats is spared if the motion eases into it and out of it, as animation does. So are
    a slow tracker's regular repeats, and all repeats in motion that is made of keyframes.

    Args:
        joints: (T, N, 3) motion.
        seen: (T, N) booleans for the samples to compare.

    Returns:
        (T,) booleans. The frame that first shows the pose is not marked.
    """
    frozen = np.zeros(len(joints), bool)
    if not _may_repeat(joints):
        return frozen
    steps = _largest_steps(joints, seen)
    if not (steps > 0).any() or not _is_tracked(joints, seen, steps):
        return frozen
    usual = np.median(steps[steps > 0])
    for start, stop in runs_of((steps == 0) & ~_regular_repeats(steps)):
        beside = [steps[i] for i in (start - 1, stop) if i < len(steps) and steps[i] > 0]
        frozen[start:stop] = max(beside, default=usual) > _GENTLE_STEP * usual
    return frozen


def _is_tracked(joints: np.ndarray, seen: np.ndarray, steps: np.ndarray) -> bool:
    """Tell whether the motion is a tracker's, and not keyframes that are held or joined by lines.

    A tracker's noise bends the path in every frame. `steps` is the result of `_largest_steps`.
    """
    moving = np.flatnonzero((steps[:-1] > 0) & (steps[1:] > 0))
    probes = moving[:: len(moving) // _PROBES + 1]
    if not len(probes):
        # It never moves twice in a row, so it is a slow tracker's or else held keyframes.
        return bool(len(joints) > 2 and _regular_repeats(steps).any())
    triples = probes[:, None] + np.arange(-1, 2)
    throughout = np.asarray(seen[triples].all(1, keepdims=True))
    accelerations = np.diff(_with_zeros(joints[triples], throughout), 2, axis=1)
    bending = np.abs(accelerations).max((1, 2, 3)) / steps[probes]
    return bool(np.median(bending) > _STRAIGHT)


@shape_checked
def find_repeats(joints: NumpyMotion, seen: AnyMask) -> Bool[np.ndarray, " T"]:
    """Mark the frames that only repeat the pose before them, because the tracker is slow.

    Nothing is marked unless brief repeats come regularly, as when a slow tracker is read quickly.
    """
    if not _may_repeat(joints):
        return np.zeros(len(joints), bool)
    return _regular_repeats(_largest_steps(joints, seen))


def _may_repeat(joints: np.ndarray) -> bool:
    """Tell quickly, by x alone, whether any pose could equal the one before it."""
    same = joints[1:, :, 0] == joints[:-1, :, 0]
    return bool(same.any() and same.sum(1).max() >= FEWEST_COMPARED)


def _regular_repeats(steps: np.ndarray) -> np.ndarray:
    """Mark the brief runs of zeros among the (T,) steps, if there are enough to be regular."""
    repeats = np.zeros(len(steps), bool)
    brief = [(start, stop) for start, stop in runs_of(steps == 0) if stop - start <= MOST_REPEATS]
    if len(brief) >= max(_FEWEST_REPEATED_POSES, REPEATED_SHARE * np.sum(steps > 0)):
        for start, stop in brief:
            repeats[start:stop] = True
    return repeats


def _largest_steps(joints: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return (T,): the largest change of any coordinate since the frame before.

    It is NaN in the first frame, and where too few joints are seen in both frames.
    """

    def largest(before: np.ndarray, after: np.ndarray, both: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            changes = np.abs(_with_zeros(after - before, both))
        return changes.reshape(len(both), 3 * both.shape[1]).max(1)

    both = seen[1:] & seen[:-1]
    steps = by_blocks(largest, joints[:-1], joints[1:], both)
    return np.append(np.nan, np.where(both.sum(1) >= FEWEST_COMPARED, steps, np.nan))


def runs_of(mask: np.ndarray) -> list[list[int]]:
    """Return [start, stop] for each run of true values in a 1D mask. The stop is exclusive."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def _with_zeros(joints: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the joints with zeros in place of those that are not seen."""
    return joints if seen.all() else np.where(seen[..., None], joints, 0)

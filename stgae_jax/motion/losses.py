"""Why each sample of a recording is lost: also a hand that has collapsed, or a frozen tracker."""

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

_FEWEST_REPEATED_POSES = 3
_PROBES = 200  # frames
_STRAIGHT = 0.02  # of a step: a tracker's noise bends its path by more
_GENTLE_STEP = 0.25  # of the usual step: animation comes to rest, and sets off, with less


class Loss(IntEnum):
    """How a recording shows that a sample is lost."""

    NONE = 0
    EMPTY = 1
    PLACEHOLDER = 2
    LOW_CONFIDENCE = 3
    FROZEN = 4
    COLLAPSED = 5
    ABSURD = 6


@shape_checked
def find_losses(joints: NumpyMotion, skeleton: Skeleton) -> Int[np.ndarray, "T N"]:
    """Return the `Loss` of each sample. Each rule sees only the samples that the others left."""
    losses = by_blocks(find_unusable, joints) * np.uint8(Loss.PLACEHOLDER)
    if losses.any():
        losses[find_missing(joints)] = Loss.EMPTY
    losses[find_placeholders(joints, losses > 0, skeleton)] = Loss.PLACEHOLDER
    losses[find_absurd(joints, losses > 0)] = Loss.ABSURD
    if is_hand(skeleton):
        losses[_collapsed(joints, losses == 0)[:, None] & (losses == 0)] = Loss.COLLAPSED
        losses[find_frozen(joints, losses == 0)[:, None] & (losses == 0)] = Loss.FROZEN
    return losses


def length_and_width(arms: Any) -> tuple[Any, Any]:
    """Measure (..., N, 3) points about their centre: along their main axis, and across it.

    Both follow from the invariants of the points' second moments, which needs no eigenvalues.
    """
    xp: Any = arms.__array_namespace__()
    moments = (arms.mT @ arms).reshape(*arms.shape[:-2], 9)
    trace = moments[..., 0] + moments[..., 4] + moments[..., 8]
    shares = moments / xp.where(trace > 0, trace, 1)[..., None]
    across = xp.maximum(1 - (shares * shares).sum(-1), 0) / 2
    return xp.sqrt(trace), xp.sqrt(trace * across)


def _collapsed(joints: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Mark the frames in which most of a hand is seen, and lies on a line or a point."""

    def measured(joints: np.ndarray, seen: np.ndarray) -> np.ndarray:
        hand, counts = _with_zeros(joints, seen), np.maximum(seen.sum(1), 1)[:, None]
        centres = (
            np.ones((1, seen.shape[1]), hand.dtype) @ hand / counts[..., None].astype(hand.dtype)
        )
        return np.stack(length_and_width(_with_zeros(hand - centres, seen)), 1) / np.sqrt(counts)

    length, width = by_blocks(measured, joints, seen).T
    judged = seen.mean(1) > 0.5
    usual = np.quantile(width[judged], 0.9) if judged.any() else 0
    return judged & ((width < COLLAPSED_WIDTH * usual) | (width <= LINE_WIDTH * length))


def find_frozen(joints: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Mark exact repeats that lie beside a jump, unless a slow tracker makes them all the time."""
    frozen = np.zeros(len(joints), bool)
    if not _may_repeat(joints) or not ((steps := _largest_steps(joints, seen)) > 0).any():
        return frozen
    if not _is_tracked(joints, seen, steps):
        return frozen
    usual = np.median(steps[steps > 0])
    for start, stop in runs_of((steps == 0) & ~_regular_repeats(steps)):
        beside = [steps[i] for i in (start - 1, stop) if i < len(steps) and steps[i] > 0]
        frozen[start:stop] = max(beside, default=usual) > _GENTLE_STEP * usual
    return frozen


def _is_tracked(joints: np.ndarray, seen: np.ndarray, steps: np.ndarray) -> bool:
    """Tell whether the motion is a tracker's, and not keyframes, held or joined by lines."""
    moving = np.flatnonzero((steps[:-1] > 0) & (steps[1:] > 0))
    frames = moving[:: len(moving) // _PROBES + 1, None] + np.arange(-1, 2)
    if not len(frames):
        return bool(len(joints) > 2 and _regular_repeats(steps).any())
    throughout = np.asarray(seen[frames].all(1, keepdims=True))
    bends = np.diff(_with_zeros(joints[frames], throughout), 2, axis=1)
    return bool(np.median(np.abs(bends).max((1, 2, 3)) / steps[frames[:, 1]]) > _STRAIGHT)


@shape_checked
def find_repeats(joints: NumpyMotion, seen: AnyMask) -> Bool[np.ndarray, " T"]:
    """Mark the frames that repeat a pose, as those of a slow tracker that is read quickly do."""
    if not _may_repeat(joints):
        return np.zeros(len(joints), bool)
    return _regular_repeats(_largest_steps(joints, seen))


def _may_repeat(joints: np.ndarray) -> bool:
    """Tell quickly, by x alone, whether any pose could equal the one before it."""
    same = joints[1:, :, 0] == joints[:-1, :, 0]
    return bool(same.any() and same.sum(1).max() >= FEWEST_COMPARED)


def _regular_repeats(steps: np.ndarray) -> np.ndarray:
    repeats = np.zeros(len(steps), bool)
    brief = [(start, stop) for start, stop in runs_of(steps == 0) if stop - start <= MOST_REPEATS]
    if len(brief) >= max(_FEWEST_REPEATED_POSES, REPEATED_SHARE * np.sum(steps > 0)):
        for start, stop in brief:
            repeats[start:stop] = True
    return repeats


def _largest_steps(joints: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return each frame's largest change from the frame before, or NaN where too little is seen."""

    def largest(before: np.ndarray, after: np.ndarray, both: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            changes = np.abs(_with_zeros(after - before, both))
        return changes.reshape(len(both), 3 * both.shape[1]).max(1)

    both = seen[1:] & seen[:-1]
    steps = by_blocks(largest, joints[:-1], joints[1:], both)
    return np.append(np.nan, np.where(both.sum(1) >= FEWEST_COMPARED, steps, np.nan))


def runs_of(mask: np.ndarray) -> list[list[int]]:
    """Return the start and the stop of each stretch in which the mask is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def _with_zeros(joints: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return joints if seen.all() else np.where(seen[..., None], joints, 0)

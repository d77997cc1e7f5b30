"""Bridging gaps, which are runs of frames in which a joint is lost.

The models need a value for every sample, so `fill_gaps` comes before them, and `unfillable` says
which samples to empty again afterwards. Each function takes NumPy or JAX arrays, with time as the
first axis, and returns the same kind.
"""

from importlib import import_module
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from stgae_jax.motion.missing import AnyArray
from stgae_jax.motion.shapes import AnyMask, AnyMotion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, ancestry, anchors

_ROUNDING = 0.05  # of a frame, by which time stamps may be off


def gap_ends(missing: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return, for each sample of a (T, ...) mask, the nearest seen frames before and after it.

    A seen sample gets its own frame for both. Where no frame is seen, `before` is -1 and `after` T.
    """
    xp: Any = missing.__array_namespace__()
    running_max: Any = np.maximum.accumulate if xp is np else import_module("jax.lax").cummax
    frames = xp.arange(len(missing)).reshape(-1, *[1] * (missing.ndim - 1))
    before = running_max(xp.where(missing, -1, frames), axis=0)
    after = -running_max(-xp.where(missing, len(missing), frames)[::-1], axis=0)[::-1]
    return before, after


def unfillable(missing: AnyArray, longest: float | None, ticks: AnyArray | None = None) -> AnyArray:
    """Mark the missing samples that should stay empty, since too little is known to fill them.

    Args:
        missing: (T, ...) booleans. A joint that is missing in all frames is always marked.
        longest: the longest gap to fill, in frames, or None for no limit.
        ticks: (T,) times of unevenly spaced frames, in units of the usual frame. NumPy only.

    Returns:
        Booleans of the shape of `missing`.
    """
    never_seen = missing & missing.all(0)
    if longest is None:
        return never_seen
    before, after = gap_ends(missing)
    if ticks is not None:
        # The indices T and -1, for gaps at the ends, get the times one frame beyond those ends.
        padded = np.concatenate([ticks, ticks[-1:] + 1, ticks[:1] - 1])
        before, after = padded[before], padded[after]
    gap_length = after - before - 1
    return never_seen | (missing & (gap_length > longest + _ROUNDING))


@shape_checked
def interpolate(
    values: Float[Any, "T ... C"], missing: Bool[Any, "T ..."]
) -> Float[Any, "T ... C"]:
    """Replace the missing values by straight lines in time between the seen ones.

    A gap at either end holds the nearest seen value. What is never seen becomes zero.
    """
    xp: Any = values.__array_namespace__()
    before, after = gap_ends(missing)
    # A gap with only one seen end uses that one for both.
    before, after = (
        xp.where(before < 0, after, before),
        xp.where(after < len(values), after, before),
    )
    frames = xp.arange(len(values)).reshape(-1, *[1] * (missing.ndim - 1))
    share = ((frames - before) / xp.maximum(after - before, 1)).astype(values.dtype)
    known = xp.where(missing[..., None], 0, values)
    first, last = (
        xp.take_along_axis(known, xp.clip(end, 0, len(values) - 1)[..., None], axis=0)
        for end in (before, after)
    )
    return first + share[..., None] * (last - first)


@shape_checked
def fill_gaps(joints: AnyMotion, missing: AnyMask, skeleton: Skeleton) -> AnyMotion:
    """Return motion in which every gap is bridged, so that what is lost travels with what is seen.

    What is interpolated is a joint's offset from a guide: its parent, or for a root the mean path
    of its tree. So a lost finger follows the hand. A joint that is never seen lies on its guide.
    Seen samples stay as they are.
    """
    xp: Any = joints.__array_namespace__()
    parents = np.array(skeleton.parents)
    trees = anchors(skeleton)
    depths = ancestry(skeleton).sum(1)
    filled = xp.where(missing[..., None], 0, joints)
    # Parents come before their children, so that a guide is filled when it is needed.
    for tree, depth in sorted(set(zip(trees, depths, strict=True))):
        level = np.flatnonzero((trees == tree) & (depths == depth))
        is_root = depth == 1
        # NumPy gets whole recordings, so it goes a joint at a time to save memory.
        groups = [[joint] for joint in level if missing[:, joint].any()] if xp is np else [level]
        if is_root and groups:
            tree_path = _mean_path(filled, missing, np.flatnonzero(trees == tree))
        for group in groups:
            frames: Any = _gaps_with_ends(missing[:, group[0]]) if xp is np else slice(None)
            rows = frames[:, None] if xp is np else frames
            guide = tree_path[frames] if is_root else filled[rows, parents[group]]
            bridge = guide + interpolate(filled[rows, group] - guide, missing[rows, group])
            bridge = xp.where(missing[rows, group][..., None], bridge, filled[rows, group])
            if xp is np:
                filled[rows, group] = bridge
            else:
                filled = filled.at[rows, group].set(bridge)
    return filled


def _gaps_with_ends(missing: Any) -> np.ndarray:
    """Return the frames in which one joint is missing, and the seen frames right beside them."""
    return np.flatnonzero(missing | np.roll(missing, 1) | np.roll(missing, -1))


def _mean_path(joints: AnyArray, missing: AnyArray, members: np.ndarray) -> AnyArray:
    """Return a (T, 1, 3) path that moves as the joints in `members` do on average.

    Each step is the mean step of the members that are seen in both of its frames. Unlike their
    centre, this path does not jump when one of them is lost.
    """
    xp: Any = joints.__array_namespace__()
    seen = ~(missing[1:, members] | missing[:-1, members])
    total = sum(
        xp.diff(joints[:, joint], axis=0) * seen[:, column, None]
        for column, joint in enumerate(members)
    )
    steps = total / xp.maximum(seen.sum(1, keepdims=True), 1).astype(joints.dtype)
    # Starting at a seen joint keeps a root that is never seen near its hand.
    first = xp.argmax(~missing[:, members].reshape(-1))
    first_frame, first_member = first // len(members), first % len(members)
    start = joints[first_frame, xp.asarray(members)[first_member]]
    return xp.cumsum(xp.concatenate([start[None], steps]), axis=0)[:, None]

"""Bridging missing joints. Each function takes NumPy or JAX arrays and returns the same kind."""

from importlib import import_module
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from stgae_jax.motion.missing import AnyArray
from stgae_jax.motion.shapes import AnyMask, AnyMotion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, ancestry, anchors

_ROUNDING = 0.05  # of a frame, by which time stamps may be off


def gap_ends(missing: AnyArray) -> tuple[AnyArray, AnyArray]:
    """For each sample, the nearest seen frame at or before it (else -1) and after it (else T)."""
    xp: Any = missing.__array_namespace__()
    running_max: Any = np.maximum.accumulate if xp is np else import_module("jax.lax").cummax
    frames = xp.arange(len(missing)).reshape(-1, *[1] * (missing.ndim - 1))
    before = running_max(xp.where(missing, -1, frames), axis=0)
    after = -running_max(-xp.where(missing, len(missing), frames)[::-1], axis=0)[::-1]
    return before, after


def unfillable(missing: AnyArray, longest: float | None, ticks: AnyArray | None = None) -> AnyArray:
    """Mark the samples of a joint that is never seen, or in a gap of more than `longest` frames.

    Where frames are uneven, `ticks` gives each one's time, in usual frames.
    """
    never_seen = missing & missing.all(0)
    if longest is None:
        return never_seen
    before, after = gap_ends(missing)
    if ticks is not None:
        padded = np.concatenate([ticks, ticks[-1:] + 1, ticks[:1] - 1])
        before, after = padded[before], padded[after]
    return never_seen | (missing & (after - before - 1 > longest + _ROUNDING))


@shape_checked
def interpolate(
    values: Float[Any, "T ... C"], missing: Bool[Any, "T ..."]
) -> Float[Any, "T ... C"]:
    """Straight lines through the gaps of (T, ..., 3) values; a gap at an end holds its value."""
    xp: Any = values.__array_namespace__()
    before, after = gap_ends(missing)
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
    """Bridge every gap of (T, N, 3) motion, so that what is lost travels with what is seen.

    A joint keeps to its parent, and a root to the rest of its tree. A joint that is never seen
    lies on its parent.
    """
    xp: Any = joints.__array_namespace__()
    parents = np.array(skeleton.parents)
    trees = anchors(skeleton)
    depths = ancestry(skeleton).sum(1)
    filled = xp.where(missing[..., None], 0, joints)
    for tree, depth in sorted(set(zip(trees, depths, strict=True))):
        level = np.flatnonzero((trees == tree) & (depths == depth))
        # NumPy gets whole recordings, so it goes a joint at a time to save memory.
        groups = [[joint] for joint in level if missing[:, joint].any()] if xp is np else [level]
        if depth == 1 and groups:
            travel = _travel(filled, missing, np.flatnonzero(trees == tree))
        for group in groups:
            rows: Any = _gaps_with_ends(missing[:, group[0]]) if xp is np else slice(None)
            own = (rows[:, None] if xp is np else rows, group)
            guide = travel[rows] if depth == 1 else filled[own[0], parents[group]]
            bridge = guide + interpolate(filled[own] - guide, missing[own])
            bridge = xp.where(missing[own][..., None], bridge, filled[own])
            if xp is np:
                filled[own] = bridge
            else:
                filled = filled.at[own].set(bridge)
    return filled


def _gaps_with_ends(missing: Any) -> np.ndarray:
    """The only frames of one joint that its bridges depend on."""
    return np.flatnonzero(missing | np.roll(missing, 1) | np.roll(missing, -1))


def _travel(joints: AnyArray, missing: AnyArray, members: np.ndarray) -> AnyArray:
    """(T, 1, 3): a path that moves, frame by frame, as the members that are seen do on average."""
    xp: Any = joints.__array_namespace__()
    seen = ~(missing[1:, members] | missing[:-1, members])
    total = sum(
        xp.diff(joints[:, joint], axis=0) * seen[:, column, None]
        for column, joint in enumerate(members)
    )
    steps = total / xp.maximum(seen.sum(1, keepdims=True), 1).astype(joints.dtype)
    # Starting at a seen joint keeps a root that is never seen near its hand.
    first = xp.argmax(~missing[:, members].reshape(-1))
    start = joints[first // len(members), xp.asarray(members)[first % len(members)]]
    return xp.cumsum(xp.concatenate([start[None], steps]), axis=0)[:, None]

"""Bridging missing joints. Each function takes NumPy or JAX arrays and returns the same kind."""

import warnings
from typing import Any, TypeVar

import jax
import numpy as np

from stgae_jax.motion.skeleton import Skeleton, ancestry, anchors

AnyArray = TypeVar("AnyArray", np.ndarray, jax.Array)

_PROBES = 200  # frames
_BLOCK = 4096  # frames that NumPy takes at once, to save memory
_ABSURD = 300  # times the distance within which nine in ten samples lie


def find_missing(joints: AnyArray) -> AnyArray:
    """(T, N, 3) -> (T, N): a joint is missing if any coordinate is NaN or infinite."""
    finite = joints.__array_namespace__().isfinite(joints)
    return ~(finite[..., 0] & finite[..., 1] & finite[..., 2])


def find_lost(joints: AnyArray) -> AnyArray:
    """As `find_missing`, and also samples so far from all others that they stand for "lost"."""
    xp: Any = joints.__array_namespace__()
    missing, step = find_missing(joints), len(joints) // _PROBES + 1
    probes = xp.where(missing[::step, :, None], xp.nan, joints[::step]).reshape(-1, 3)
    with warnings.catch_warnings(action="ignore"):
        centre = xp.nanmedian(probes, axis=0)
        usual = xp.nanquantile(xp.abs(probes - centre).max(-1), 0.9)
        reach = xp.where((usual > 0) & (joints.shape[1] > 2), _ABSURD * usual, xp.inf)
        # A hand that travels that far is also seen on its way.
        far, travels, size = [], False, _BLOCK if xp is np else len(joints)
        for start in range(0, len(joints), size):
            block = joints[start : start + size]
            x, y, z = (xp.abs(block[..., axis] - centre[axis]) for axis in range(3))
            distance = xp.maximum(xp.maximum(x, y), z)
            far.append(distance > reach)
            travels |= ((distance > reach / 3) & (distance <= reach)).any(0)
    return missing | (xp.concatenate(far) & xp.logical_not(travels))


def gap_ends(missing: AnyArray) -> tuple[AnyArray, AnyArray]:
    """For each sample, the nearest seen frame at or before it (else -1) and after it (else T)."""
    xp: Any = missing.__array_namespace__()
    running_max: Any = np.maximum.accumulate if xp is np else jax.lax.cummax
    frames = xp.arange(len(missing)).reshape(-1, *[1] * (missing.ndim - 1))
    before = running_max(xp.where(missing, -1, frames), axis=0)
    after = -running_max(-xp.where(missing, len(missing), frames)[::-1], axis=0)[::-1]
    return before, after


def unfillable(missing: AnyArray, longest: float | None) -> AnyArray:
    """The samples of a joint that is never seen, or in a gap of more than `longest` frames."""
    never_seen = missing & missing.all(0)
    if longest is None:
        return never_seen
    before, after = gap_ends(missing)
    return never_seen | (missing & (after - before - 1 > longest + 1e-6))


def interpolate(values: AnyArray, missing: AnyArray) -> AnyArray:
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


def fill_gaps(joints: AnyArray, missing: AnyArray, skeleton: Skeleton) -> AnyArray:
    """Bridge every gap of (T, N, 3) motion, so that what is lost travels with what is seen.

    A joint keeps to its parent, and a root to the rest of its tree. A joint that is never seen
    lies on its parent.
    """
    xp: Any = joints.__array_namespace__()
    parents, trees, depths = (
        np.array(skeleton.parents),
        anchors(skeleton),
        ancestry(skeleton).sum(1),
    )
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

"""Fitting the physical hand to a whole recording: its side, its shape, then each frame."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError, check_choice
from stgae_jax.kinematics.anatomy import (
    FLAT,
    HIGH,
    LOW,
    RELAXED,
    STANDARD,
    Shape,
    as_shape,
    flat_shape,
    scaled,
)
from stgae_jax.kinematics.forward import MOVED, forward_kinematics
from stgae_jax.kinematics.hand import Hand, resampled
from stgae_jax.kinematics.rig import best_rotation
from stgae_jax.kinematics.solver import (
    CHUNK,
    Frames,
    HandPose,
    Solution,
    in_chunks,
    run,
    shape_equations,
    solve,
)
from stgae_jax.motion.filters import median
from stgae_jax.motion.gaps import fill_gaps
from stgae_jax.motion.layouts import HAND_LAYOUTS, blends_of
from stgae_jax.motion.missing import as_numbers, find_lost
from stgae_jax.motion.shapes import AnyMask, NumpyMotion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, as_skeleton, check_motion, described, layout_name

_FEWEST_SEEN = 4
_BRIDGED = 0.03  # the weight of a joint that is lost in a hand that is seen
_STIFFNESS = 1.5
_JUMP = 0.3  # radians
_STARTS = np.clip([FLAT + share * (RELAXED - FLAT) for share in (0.6, 2.2)], LOW, HIGH)
_MIRRORS = {"left": np.array([1, 1, 1], np.float32), "right": np.array([-1, 1, 1], np.float32)}


def hand_layout(skeleton: Skeleton | str) -> str:
    """The layout's name. A bare hierarchy does not say which point is which."""
    name = layout_name(as_skeleton(skeleton))
    if name is None or name not in HAND_LAYOUTS:
        raise InputError(
            f"The physical hand cannot be fitted to {described(as_skeleton(skeleton))}. "
            f"It takes the layouts {', '.join(HAND_LAYOUTS)}."
        )
    return name


@shape_checked
def can_fit(lost: AnyMask, layout: str) -> Bool[np.ndarray, " T"]:
    """(T,) from (T, N)."""
    return (~lost & blends_of(layout).any(1)).sum(1) >= _FEWEST_SEEN


@shape_checked
def fit(joints: NumpyMotion, layout: str, side: str | None = None) -> Hand:
    """(T, N, 3) with NaN for what is missing, in any unit."""
    skeleton, blends = Skeleton.named(layout), blends_of(layout).astype(np.float32)
    lost = find_lost(joints, skeleton) | ~blends.any(1)
    seen = can_fit(lost, layout)
    if not seen.any():
        raise InputError(f"No frame shows {_FEWEST_SEEN} joints, so there is no hand to fit.")
    points, lost = fill_gaps(joints[seen], lost[seen], skeleton), lost[seen]
    unit = _unit(points, lost, skeleton, blends)
    # Where the joints themselves are given, a point between them adds only its own bias.
    on_palm, exact = (blends @ MOVED).sum(1) == 0, blends.max(1) == 1
    loose = on_palm & ~exact & blends.any(1)
    trust = np.where(exact | (exact.sum() < 21), 1, 0.02) * ~lost.all(0)
    weights = (np.where(lost, _BRIDGED, 1) * trust).astype(np.float32)
    centres = (weights[..., None] * points).sum(1) / weights.sum(1)[:, None]
    # About each frame's centre, as a hand of the standard size.
    given = Frames(((points - centres[:, None]) / unit).astype(np.float32), weights, blends)

    sides = {name: given._replace(targets=given.targets * x) for name, x in _MIRRORS.items()}
    samples = _samples(given)
    shapes = {name: _fit_shape(sides[name].at(samples)) for name in ([side] if side else sides)}
    side = min(shapes, key=lambda name: shapes[name][1])
    frames, shape, mirror = sides[side], shapes[side][0], _MIRRORS[side]
    position, rotation, angles = _fit_frames(frames, shape)

    misses = (frames.targets - position[:, None]) @ rotation - blends @ forward_kinematics(
        angles, shape
    ).points
    hand = Hand(
        angles,
        (centres + unit * mirror * position).astype(joints.dtype),
        mirror[:, None] * rotation * mirror,
        scaled(shape, np.float32(unit)),
        side,
        seen[seen],
        layout,
        (unit * np.median(misses, 0) * (loose & ~lost.all(0))[:, None]).astype(np.float32),
    )
    if seen.all():
        return hand
    return replace(resampled(hand, np.flatnonzero(seen), np.arange(len(seen))), seen=seen)


def _unit(points: np.ndarray, lost: np.ndarray, skeleton: Skeleton, blends: np.ndarray) -> float:
    """The recording's length of a standard hand's millimetre."""
    ends = np.array(
        skeleton.bones if (~lost.all(0)).sum() > 18 else np.argwhere(np.tri(len(blends)))
    )
    a, b = ends[~np.asarray(lost.all(0))[ends].any(1)].T
    some, standard = points[:: len(points) // 500 + 1], blends @ forward_kinematics(RELAXED).points
    given = np.median(np.linalg.norm(some[:, a] - some[:, b], axis=-1), 0).sum()
    if not given > 1e-7 * np.abs(some).max():
        raise InputError("The joints all lie on one point, so there is no hand to fit.")
    return float(given / np.linalg.norm(standard[a] - standard[b], axis=-1).sum())


def _samples(frames: Frames) -> np.ndarray:
    """Spread over the recording, and as complete as there are."""
    counts = frames.weights.sum(1)
    complete = np.flatnonzero(counts >= 0.9 * np.quantile(counts, 0.75))
    return complete[np.linspace(0, len(complete) - 1, CHUNK).astype(int)]


def _fit_shape(frames: Frames) -> tuple[Shape, float]:
    """And how badly it fits."""
    standard = flat_shape(STANDARD)
    # A bone of no length, or a joint that no tracker gives, must stay near the standard.
    spreads = np.repeat([8, 6, 0.25], [15, 15, 1])
    # The palm's axes are tied to the knuckles, so that an angle means the same in any hand.
    spreads[[6, 8]] = 0.02
    level = np.eye(31)[5] - np.eye(31)[14]
    growth = np.pad(standard[:30].astype(float), (0, 1))
    scale_free = np.eye(31) - np.outer(growth, growth) / (growth @ growth)
    prior = scale_free @ (np.diag(16 / spreads**2) + 100 * np.outer(level, level)) @ scale_free

    flat, solution = standard, _from_scratch(frames, STANDARD)
    for _ in range(6):
        curvature, slope = run(shape_equations, solution.hand_pose, frames, as_shape(flat))
        # Each placement follows a change of the shape, so it is eliminated first.
        equations = np.concatenate([curvature, slope[..., None]], -1).astype(float)
        following = np.linalg.solve(equations[:, :27, :27], equations[:, :27, 27:])
        reduced = (equations[:, 27:, 27:] - equations[:, 27:, :27] @ following).sum(0)
        flat = flat - np.linalg.solve(
            reduced[:, :-1] + prior + 0.1 * np.eye(31), reduced[:, -1] + prior @ (flat - standard)
        )
        flat[15:30] = np.maximum(flat[15:30], 0.25 * standard[15:30])
        flat[30] = np.clip(flat[30], 0.4, 1.6)
        solution = run(solve, solution.hand_pose, frames, as_shape(flat), 0.0, 2)
    cost = np.sum(solution.cost) + (flat - standard) @ prior @ (flat - standard)
    return as_shape(flat.astype(np.float32)), float(cost)


def _fit_frames(frames: Frames, shape: Shape) -> HandPose:
    found = in_chunks(lambda some: _from_scratch(frames.at(some), shape), len(frames.targets))
    # A frame unlike its neighbours may have fallen into another valley, so it tries theirs.
    usual = median(found.hand_pose.angles[..., None], 7)[..., 0]
    odd = np.flatnonzero(np.abs(found.hand_pose.angles - usual).max(1) > _JUMP)

    def again(some: np.ndarray) -> Solution:
        start = found.hand_pose.at(odd[some])._replace(angles=usual[odd[some]])
        return run(solve, start, frames.at(odd[some]), shape, 0.0, 4)

    if len(odd):
        retried = in_chunks(again, len(odd))
        better = retried.cost < 1.1 * found.cost[odd] + 5
        for whole, part in zip(found.hand_pose, retried.hand_pose, strict=True):
            whole[odd[better]] = part[better]

    def parted(some: np.ndarray) -> Solution:
        return run(solve, found.hand_pose.at(some), frames.at(some), shape, _STIFFNESS, 4)

    return in_chunks(parted, len(frames.targets)).hand_pose


def _from_scratch(frames: Frames, shape: Shape) -> Solution:
    """The better of the fits from an open and from a closed hand."""
    one, other = (run(solve, _placed(x, frames, shape), frames, shape, 0.0, 5) for x in _STARTS)
    better = one.cost <= other.cost
    return jax.tree.map(lambda a, b: np.where(better, a.T, b.T).T, one, other)


def _placed(angles: np.ndarray, frames: Frames, shape: Shape) -> HandPose:
    """The rigid fit of one pose, mostly by its palm."""
    points = frames.blends @ forward_kinematics(angles, shape).points
    weights = frames.weights / (1 + 3 * (frames.blends @ MOVED).sum(1))
    weights = (weights / weights.sum(1, keepdims=True))[..., None]
    own, wanted = ((weights * x).sum(1, keepdims=True) for x in (points, frames.targets))
    spokes = (weights * (points - own)).swapaxes(0, 1), (frames.targets - wanted).swapaxes(0, 1)
    rotation = best_rotation(*spokes, np.eye(3))
    position = (wanted - own @ rotation.swapaxes(-1, -2))[:, 0]
    return HandPose(position, rotation, np.tile(angles, (len(position), 1)))


def fit_hand(
    joints: ArrayLike, skeleton: Skeleton | str = "mediapipe21", *, side: str | None = None
) -> Hand:
    """Fit a hand with fixed bones, 21 limited angles and solid fingers to a recording.

    This is inverse kinematics for each frame, with one set of bone lengths. It does not smooth.

    Args:
        joints: (T, N, 3) positions, in any unit and place. NaN marks a missing joint.
        skeleton: a hand layout, or its name.
        side: "left" or "right", taking the axes as right-handed. None finds it from the joints.

    Returns:
        The `Hand`, in the input's unit and axes.

    Raises:
        InputError: if the skeleton is no hand layout, or no frame shows four joints.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> fingers = np.mgrid[-40:41:20, 80:171:30].reshape(2, 20).T  # a flat hand, in mm
        >>> joints = np.pad(fingers, ((1, 0), (0, 1))) + np.zeros((30, 1, 3))
        >>> hand = sj.fit_hand(joints)
        >>> hand.angles.shape, hand.joints().shape
        ((30, 21), (30, 21, 3))
    """
    motion, layout = as_numbers(joints), hand_layout(skeleton)
    check_motion(motion.shape, Skeleton.named(layout))
    if side is not None:
        check_choice("side", side, ("left", "right"))
    return fit(motion, layout, side)

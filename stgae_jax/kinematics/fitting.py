"""Fitting the physical hand to a whole recording of 3D joints.

`fit_hand` is the public entry, and `fit` the same without checks. The joints are first centred and
scaled to the standard hand's mm. A few frames then give the hand's shape, as a left and as a right
hand, and the better fit settles the side. Last, `solver.py` poses that hand in every frame.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError, check_choice
from stgae_jax.kinematics.anatomy import (
    FLAT,
    FLAT_LENGTHS,
    FLAT_SIZE,
    FLAT_THUMB_ROLL,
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
    POSE_UNKNOWNS,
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

_MIRRORS = {"left": np.array([1, 1, 1], np.float32), "right": np.array([-1, 1, 1], np.float32)}

# The targets.
_FEWEST_SEEN = 4  # joints that a frame must show to be fitted
_BRIDGED_WEIGHT = 0.03  # of a joint that is lost, and interpolated, in a hand that is seen
_REDUNDANT_WEIGHT = 0.02  # of a point between the joints, in a layout that has all 21 of those too
_FEWEST_FOR_BONES = 19  # joints that must ever be seen for their bones to give the hand's size
_SIZE_PROBES = 500  # the most frames in which that size is measured
_NEARLY_COMPLETE = 0.9  # of a good frame's weight: a frame with this much may show the shape

# The prior on the shape. A deviation of one spread from the standard hand costs _SHAPE_PRIOR mm².
_SHAPE_PRIOR = 16
_KNUCKLE_SPREAD = 8  # mm
_LENGTH_SPREAD = 6  # mm
_THUMB_ROLL_SPREAD = 0.25  # radians
_PINNED_SPREAD = 0.02  # mm, for the coordinates that define the palm's axes
_LEVEL_PRIOR = 100  # per mm² by which the palm is rolled against its axes

# The fit of the shape.
_SHAPE_ROUNDS = 6
_SHAPE_DAMPING = 0.1
_SHORTEST_BONE = 0.25  # of its standard length
_THUMB_ROLL_RANGE = (0.4, 1.6)  # radians

# The fit of each frame. It starts from two poses: one more open than RELAXED, and one more closed.
STARTS = np.clip([FLAT + share * (RELAXED - FLAT) for share in (0.6, 2.2)], LOW, HIGH)
_HINGE_DISCOUNT = 3  # in the first guess, a point that n hinges move has 1 / (1 + 3 n) the weight
_NEIGHBOUR_FRAMES = 7  # the window of the running median with which a frame's angles are compared
_JUMP = 0.3  # radians from that median, beyond which a frame is fitted again
# The second fit agrees with its neighbours, so it is taken even if it costs this much more.
_RETRY_COST_FACTOR = 1.1
_RETRY_COST_MARGIN = 5  # mm²


class _Pass(NamedTuple):
    """The last two arguments of `solve`."""

    stiffness: float  # the weight of fingers' overlaps, or 0 to ignore them
    steps: int


_FIRST_PASS = _Pass(stiffness=0.0, steps=5)
_AFTER_NEW_SHAPE = _Pass(stiffness=0.0, steps=2)
_RETRY_PASS = _Pass(stiffness=0.0, steps=4)
_CONTACT_PASS = _Pass(stiffness=1.5, steps=4)


def hand_layout(skeleton: Skeleton | str) -> str:
    """Return the name of a skeleton's hand layout, which says what each of its points is.

    Raises:
        InputError: if the skeleton is none of the named hand layouts.
    """
    name = layout_name(as_skeleton(skeleton))
    if name is None or name not in HAND_LAYOUTS:
        raise InputError(
            f"The physical hand cannot be fitted to {described(as_skeleton(skeleton))}. "
            f"It takes the layouts {', '.join(HAND_LAYOUTS)}."
        )
    return name


@shape_checked
def can_fit(lost: AnyMask, layout: str) -> Bool[np.ndarray, " T"]:
    """Mark the frames in which enough points on the hand are seen to fit it, given what is lost."""
    return (~lost & blends_of(layout).any(1)).sum(1) >= _FEWEST_SEEN


@shape_checked
def fit(joints: NumpyMotion, layout: str, side: str | None = None) -> Hand:
    """Fit the physical hand to a recording: its side, its shape, and its pose in each frame.

    Args:
        joints: positions in any unit, with NaN or placeholders for what is lost.
        layout: the name of their hand layout.
        side: "left" or "right", or None to take the one that fits better.

    Returns:
        The hand, in the joints' unit and axes. Frames that show too little are interpolated.

    Raises:
        InputError: if no frame shows enough joints, or they all lie on one point.
    """
    skeleton = Skeleton.named(layout)
    blends = blends_of(layout).astype(np.float32)
    lost = find_lost(joints, skeleton) | ~blends.any(1)
    seen = can_fit(lost, layout)
    if not seen.any():
        raise InputError(f"No frame shows {_FEWEST_SEEN} joints, so there is no hand to fit.")
    lost = lost[seen]
    points = fill_gaps(joints[seen], lost, skeleton)

    # The solver gets each frame about its own centre, as a hand of the standard size.
    unit = _unit(points, lost, skeleton, blends)
    weights = _target_weights(lost, blends)
    centres = (weights[..., None] * points).sum(1) / weights.sum(1)[:, None]
    given = Frames(((points - centres[:, None]) / unit).astype(np.float32), weights, blends)

    # It knows only a left hand, so a right hand's targets are mirrored.
    sides = {
        name: given._replace(targets=given.targets * mirror) for name, mirror in _MIRRORS.items()
    }
    chosen = _shape_frames(given)
    shapes, costs = {}, {}
    for name in [side] if side else sides:
        shapes[name], costs[name] = _fit_shape(sides[name].at(chosen))
    side = min(costs, key=costs.__getitem__)
    frames, shape, mirror = sides[side], shapes[side], _MIRRORS[side]
    pose = _fit_frames(frames, shape)

    hand = Hand(
        angles=pose.angles,
        position=(centres + unit * mirror * pose.position).astype(joints.dtype),
        rotation=mirror[:, None] * pose.rotation * mirror,
        shape=scaled(shape, np.float32(unit)),
        side=side,
        seen=seen[seen],
        layout=layout,
        offsets=(unit * _palm_offsets(pose, frames, shape, lost)).astype(np.float32),
    )
    if seen.all():
        return hand
    return replace(resampled(hand, np.flatnonzero(seen), np.arange(len(seen))), seen=seen)


def _target_weights(lost: np.ndarray, blends: np.ndarray) -> np.ndarray:
    """Return the (T, N) weight of each sample in the fit. A point that is never seen has none."""
    is_joint = blends.max(1) == 1
    # Where all the joints themselves are given, a point between them adds only its own bias.
    of_points = np.where(is_joint | (is_joint.sum() < 21), 1, _REDUNDANT_WEIGHT) * ~lost.all(0)
    return (np.where(lost, _BRIDGED_WEIGHT, 1) * of_points).astype(np.float32)


def _palm_offsets(pose: HandPose, frames: Frames, shape: Shape, lost: np.ndarray) -> np.ndarray:
    """Return (N, 3): how far the layout's extra palm points lie from where their blends put them.

    Each tracker has its own idea of a point such as "palm", so the fit keeps the median difference,
    in the palm's axes. It is zero for all other points, and for those that are never seen.
    """
    blends = frames.blends
    targets_in_palm_axes = (frames.targets - pose.position[:, None]) @ pose.rotation
    residuals = targets_in_palm_axes - blends @ forward_kinematics(pose.angles, shape).points
    on_palm = ((blends @ MOVED).sum(1) == 0) & blends.any(1)
    is_extra = blends.max(1) != 1
    return np.median(residuals, 0) * (on_palm & is_extra & ~lost.all(0))[:, None]


def _unit(points: np.ndarray, lost: np.ndarray, skeleton: Skeleton, blends: np.ndarray) -> float:
    """Return how long a standard hand's millimetre is in the recording's unit.

    This compares the median lengths of the recording's bones with the standard hand's. If too few
    joints are ever seen for that, it compares the distances between all pairs of them.
    """
    never_seen = np.asarray(lost.all(0))
    if (~never_seen).sum() >= _FEWEST_FOR_BONES:
        pairs = np.array(skeleton.bones)
    else:
        pairs = np.argwhere(np.tri(len(blends)))
    a, b = pairs[~never_seen[pairs].any(1)].T
    probes = points[:: len(points) // _SIZE_PROBES + 1]
    standard = blends @ forward_kinematics(RELAXED).points
    given = np.median(np.linalg.norm(probes[:, a] - probes[:, b], axis=-1), 0).sum()
    if not given > 1e-7 * np.abs(probes).max():  # no more than float32's rounding
        raise InputError("The joints all lie on one point, so there is no hand to fit.")
    return float(given / np.linalg.norm(standard[a] - standard[b], axis=-1).sum())


def _shape_frames(frames: Frames) -> np.ndarray:
    """Choose `CHUNK` frames to fit the shape to: evenly spread among the most complete ones."""
    counts = frames.weights.sum(1)
    complete = np.flatnonzero(counts >= _NEARLY_COMPLETE * np.quantile(counts, 0.75))
    return complete[np.linspace(0, len(complete) - 1, CHUNK).astype(int)]


def _shape_prior() -> np.ndarray:
    """Build the (31, 31) matrix P of the cost dᵀ P d, for a flat shape that is d from the standard.

    It keeps a bone of no length, or a joint that no tracker gives, near the standard. A hand that
    is merely larger or smaller costs nothing.
    """
    # These are the places of some knuckles' coordinates in the flat shape.
    index_z, middle_x, middle_z, little_z = 5, 6, 8, 14
    spreads = np.repeat([_KNUCKLE_SPREAD, _LENGTH_SPREAD, _THUMB_ROLL_SPREAD], [15, 15, 1])
    # The palm's axes are tied to the knuckles, so that an angle means the same in any hand: y runs
    # to the middle knuckle, and the index and the little knuckle set the roll about it.
    spreads[[middle_x, middle_z]] = _PINNED_SPREAD
    identity = np.eye(FLAT_SIZE)
    level = identity[index_z] - identity[little_z]
    prior = np.diag(_SHAPE_PRIOR / spreads**2) + _LEVEL_PRIOR * np.outer(level, level)

    growth = flat_shape(STANDARD).astype(float)
    growth[FLAT_THUMB_ROLL] = 0
    without_growth = identity - np.outer(growth, growth) / (growth @ growth)
    return without_growth @ prior @ without_growth


def _without_poses(hessians: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduce the frames' `shape_equations` to one (31, 31) hessian and (31,) gradient of the shape.

    Each frame's pose follows a change of the shape, so its unknowns are eliminated (the Schur
    complement), and what is left is summed over the frames.
    """
    pose, rest = slice(POSE_UNKNOWNS), slice(POSE_UNKNOWNS, None)
    equations = np.concatenate([hessians, gradients[..., None]], -1).astype(float)
    following = np.linalg.solve(equations[:, pose, pose], equations[:, pose, rest])
    reduced = (equations[:, rest, rest] - equations[:, rest, pose] @ following).sum(0)
    return reduced[:, :-1], reduced[:, -1]


def _fit_shape(frames: Frames) -> tuple[Shape, float]:
    """Fit one hand's shape to these frames, and return it with the fit's total cost.

    Gauss-Newton steps on the shape alternate with fits of the frames' poses.
    """
    standard = flat_shape(STANDARD)
    prior = _shape_prior()
    flat = standard
    solution = _from_scratch(frames, STANDARD)
    for _ in range(_SHAPE_ROUNDS):
        equations = run(shape_equations, solution.hand_pose, frames, as_shape(flat))
        hessian, gradient = _without_poses(*equations)
        damped = hessian + prior + _SHAPE_DAMPING * np.eye(FLAT_SIZE)
        flat = flat - np.linalg.solve(damped, gradient + prior @ (flat - standard))
        flat[FLAT_LENGTHS] = np.maximum(flat[FLAT_LENGTHS], _SHORTEST_BONE * standard[FLAT_LENGTHS])
        flat[FLAT_THUMB_ROLL] = np.clip(flat[FLAT_THUMB_ROLL], *_THUMB_ROLL_RANGE)
        solution = run(solve, solution.hand_pose, frames, as_shape(flat), *_AFTER_NEW_SHAPE)
    cost = np.sum(solution.cost) + (flat - standard) @ prior @ (flat - standard)
    return as_shape(flat.astype(np.float32)), float(cost)


def _fit_frames(frames: Frames, shape: Shape) -> HandPose:
    """Pose a hand of this shape in every frame.

    Each frame is first fitted alone. One whose angles are unlike its neighbours' may be in a wrong
    local minimum, so it is tried again from theirs. Last, fingers that overlap are pushed apart.
    """
    count = len(frames.targets)
    found = in_chunks(lambda chunk: _from_scratch(frames.at(chunk), shape), count)
    usual = median(found.hand_pose.angles[..., None], _NEIGHBOUR_FRAMES)[..., 0]
    odd = np.flatnonzero(np.abs(found.hand_pose.angles - usual).max(1) > _JUMP)

    def from_neighbours(chunk: np.ndarray) -> Solution:
        start = found.hand_pose.at(odd[chunk])._replace(angles=usual[odd[chunk]])
        return run(solve, start, frames.at(odd[chunk]), shape, *_RETRY_PASS)

    if len(odd):
        retried = in_chunks(from_neighbours, len(odd))
        accepted = retried.cost < _RETRY_COST_FACTOR * found.cost[odd] + _RETRY_COST_MARGIN
        for field, retried_field in zip(found.hand_pose, retried.hand_pose, strict=True):
            field[odd[accepted]] = retried_field[accepted]

    def with_contacts(chunk: np.ndarray) -> Solution:
        return run(solve, found.hand_pose.at(chunk), frames.at(chunk), shape, *_CONTACT_PASS)

    return in_chunks(with_contacts, count).hand_pose


def _from_scratch(frames: Frames, shape: Shape) -> Solution:
    """Fit each frame from an open and from a closed hand, and keep the fit of lower cost."""
    from_open, from_closed = (
        run(solve, rigid_fit(angles, frames, shape), frames, shape, *_FIRST_PASS)
        for angles in STARTS
    )
    open_is_better = from_open.cost <= from_closed.cost
    # Transposing puts the frames last, where the mask broadcasts against them.
    return jax.tree.map(lambda a, b: np.where(open_is_better, a.T, b.T).T, from_open, from_closed)


def rigid_fit(angles: np.ndarray, frames: Frames, shape: Shape) -> HandPose:
    """Move and turn a hand with these fixed angles onto each frame's targets, as a first guess.

    Points count for less the more hinges move them, so it is mostly the palm that is fitted.
    """
    points = frames.blends @ forward_kinematics(angles, shape).points
    weights = frames.weights / (1 + _HINGE_DISCOUNT * (frames.blends @ MOVED).sum(1))
    weights = (weights / weights.sum(1, keepdims=True))[..., None]
    own_centre = (weights * points).sum(1, keepdims=True)
    target_centre = (weights * frames.targets).sum(1, keepdims=True)
    own = (weights * (points - own_centre)).swapaxes(0, 1)
    wanted = (frames.targets - target_centre).swapaxes(0, 1)
    rotation = best_rotation(own, wanted, np.eye(3))
    position = (target_centre - own_centre @ rotation.swapaxes(-1, -2))[:, 0]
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
    motion = as_numbers(joints)
    layout = hand_layout(skeleton)
    check_motion(motion.shape, Skeleton.named(layout))
    if side is not None:
        check_choice("side", side, ("left", "right"))
    return fit(motion, layout, side)

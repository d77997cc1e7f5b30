"""Fitting the physical hand to what one camera saw, for all frames at once.

`methods/depth/placing.py` calls it, after it has estimated each joint's depth, to place a video's
hand in space.

A picture says on which ray each joint lies, and little of how far along it. So the hand is drawn
towards the rays, towards an estimate of depth by that estimate's variance, and towards its pose in
the frames beside it, unless the picture shows a move. Gauss-Newton steps minimise the sum. Frames
are linked only to their neighbours, so each step solves one banded system. The "stiffness" of such
a link is 1 over the variance of the change that it allows.

The camera looks along z, with x to the right and y down. Lengths are in mm.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import solveh_banded
from scipy.spatial.transform import Rotation

from stgae_jax.kinematics.anatomy import (
    HAND_LENGTH,
    HIGH,
    HINGES,
    LOW,
    POINTS,
    RELAXED,
    Shape,
    scaled,
    size_of,
)
from stgae_jax.kinematics.collision import contacts
from stgae_jax.kinematics.fitting import fit
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.kinematics.hand import Hand
from stgae_jax.kinematics.solver import CHUNK, POSE_PRIOR
from stgae_jax.motion.geometry import direction, rotate


class _StepDeviation(NamedTuple):
    """How much an unknown may change between two frames, as a standard deviation with two parts.

    The variance is (at_rest * seconds)² + (per_mm * the mm moved in the picture)².
    """

    at_rest: float  # in a second, if nothing moves in the picture
    per_mm: float  # for each mm that does


# Standard deviations, chosen on films of real motion with known joints.
_PICTURE_NOISE = 3.0  # mm across the ray
_DIRECTION_NOISE = 0.2  # radians of a bone
_OVERLAP = 2.5  # mm of one finger in another
_POSE_PRIOR_MM = 1.0  # turns the pose prior, which is in mm², into squared deviations
_SIZE_TRUST = 3.0  # the size weighs against 42 coordinates, whose errors are far from independent
_DISTANCE_STEP = _StepDeviation(at_rest=3.0, per_mm=1.0)  # mm
_GROWTH_STEP = 200.0  # mm for a hand that doubles in the picture
# Beyond so many mm, growth counts for less. A far hand would have to travel far along its ray alone
# to grow, which it hardly ever does, so its growth is mostly the tracker's error.
_ARMS_LENGTH = 700.0
_FASTEST_APPROACH = 300.0  # mm a second, at which the distance's deviation levels off
_TURN_STEP = _StepDeviation(at_rest=0.3, per_mm=0.02)  # radians
_ANGLE_STEP = _StepDeviation(at_rest=0.15, per_mm=0.02)  # radians; any less would shrink small taps
_ROBUST = 1.5  # deviations; a larger residual counts by its length, not its square

# Where each part lies among a frame's unknowns.
_ACROSS = slice(0, 2)  # a move in x and y, across the ray
_DISTANCE = 2  # the logarithm of the distance from the camera
_TURN = slice(3, 6)  # a rotation vector
_ANGLES = slice(6, 27)
_UNKNOWNS = 27

_STEPS = 5  # of Gauss-Newton
_LONGEST_STEP = 0.4  # radians
_DAMPING = np.repeat([1e-3, 1, 2], [2, 1, 24])  # of the move, the distance, and all that turns
_HELD = 1e8  # the damping that holds a hinge at its limit
_LONGEST_STRETCH = 4096  # frames that are solved together, which bounds the memory
_PIVOT = np.array([0, 75, -5], np.float32)  # the palm's middle, about which it turns
_PALM = [0, 5, 9, 13, 17]  # the wrist and four knuckles
_PRIOR_ROWS = np.linalg.cholesky(POSE_PRIOR).T  # the prior as residuals: |rows @ d|² = dᵀ P d


class View(NamedTuple):
    """What one camera saw of one hand in T frames. Lengths are pixels over the focal length.

    Attributes:
        places: (T, 21, 2) each joint's x and y, from the picture's centre.
        depth: (T, 21) how far along its ray each joint lies behind the hand's middle.
        depth_variance: (T, 21) the variance of that estimate.
        log_size: (T,) the logarithm of the summed length of all 20 bones.
        log_size_variance: (T,) the variance of that estimate.
    """

    places: Any
    depth: Any
    depth_variance: Any
    log_size: Any
    log_size_variance: Any


class _Pose(NamedTuple):
    """A left hand before the camera, in one frame or in many.

    A point p in the palm's axes lies at `centre + rotation @ (p - _PIVOT)`.
    """

    centre: Any
    rotation: Any
    angles: Any


def fit_to_view(view: View, times: np.ndarray, side: str) -> Hand:
    """Fit a moving hand of one shape to a camera's view, and place it before that camera.

    One picture cannot show scale, so the hand is taken to be `HAND_LENGTH` long.

    Args:
        view: the hand's landmarks and estimated depths, without gaps.
        times: (T,) rising seconds of its frames.
        side: "left" or "right".

    Returns:
        The hand in mm, in the camera's axes.
    """
    # A fit to the estimated 3D joints, frame by frame, gives the shape and the start.
    first = fit(on_rays(view).astype(np.float32), "mediapipe21", side)
    scale = np.float32(HAND_LENGTH / first.length)
    shape = scaled(first.shape, scale)
    mirror = first.mirror
    # From here on it is a left hand, and `log_size` is that of one millimetre.
    view = view._replace(places=view.places * mirror[:2], log_size=view.log_size - np.log(scale))
    rotation = mirror[:, None] * first.rotation * mirror
    start = _Pose(scale * mirror * first.position + rotation @ _PIVOT, rotation, first.angles)
    stretches = np.array_split(np.arange(len(times)), math.ceil(len(times) / _LONGEST_STRETCH))
    poses = [
        _solved(_at(start, frames), _at(view, frames), times[frames], shape) for frames in stretches
    ]
    centre, rotation, angles = jax.tree.map(lambda *x: np.concatenate(x, dtype="f4"), *poses)
    return replace(
        first,
        angles=np.clip(angles, LOW, HIGH),
        position=mirror * (centre - rotation @ _PIVOT),
        rotation=mirror[:, None] * rotation * mirror,
        shape=shape,
        offsets=None,
    )


def on_rays(view: View) -> Any:
    """Return the (..., 21, 3) joints that a view shows, in the camera's axes.

    Each lies on its ray, at its estimated depth. The unit is the length whose size in the picture
    `log_size` gives, so a hand that looks smaller lies farther away.
    """
    xp = view.places.__array_namespace__()
    rays = xp.concatenate([view.places, xp.ones_like(view.depth)[..., None]], axis=-1)
    ranges = (magnification(view.places)[..., None] + view.depth) / xp.exp(view.log_size)[..., None]
    return rays * (ranges / (rays**2).sum(-1) ** 0.5)[..., None]


def magnification(places: Any) -> Any:
    """Return how much larger a hand at (..., 21, 2) `places` looks than at the picture's centre."""
    # At an angle a from the axis, that is 1 / cos²(a) outwards and 1 / cos(a) around. This is their
    # geometric mean.
    return (1 + (places**2).sum(-1)).mean(-1) ** 0.75


def _solved(pose: _Pose, view: View, times: np.ndarray, shape: Shape) -> _Pose:
    """Refine the poses of all frames together by a fixed number of Gauss-Newton steps."""
    stiffness = _stiffness(view, np.median(pose.centre[:, 2]), times)
    for _ in range(_STEPS):
        hessian, gradient = _frame_equations(pose, view, shape)
        # Each link between two frames acts on both, in opposite ways.
        of_links = stiffness * _differences(pose)
        gradient += of_links - np.roll(of_links, -1, 0)
        # A hinge that presses against its limit is held there.
        at_low = (pose.angles <= LOW) & (gradient[:, _ANGLES] > 0)
        at_high = (pose.angles >= HIGH) & (gradient[:, _ANGLES] < 0)
        diagonal = _DAMPING + stiffness + np.roll(stiffness, -1, 0)
        diagonal[:, _ANGLES] += _HELD * (at_low | at_high)

        step = -_solve_linked(hessian, diagonal, stiffness, gradient)
        largest = np.abs(step[:, _DISTANCE:]).max(1, keepdims=True)
        step /= np.maximum(1, largest / _LONGEST_STEP)
        moved = pose.centre + np.pad(step[:, _ACROSS], ((0, 0), (0, 1)))
        pose = _Pose(
            centre=moved * np.exp(step[:, [_DISTANCE]]),
            rotation=Rotation.from_rotvec(step[:, _TURN]).as_matrix() @ pose.rotation,
            angles=np.clip(pose.angles + step[:, _ANGLES], LOW, HIGH),
        )
    return pose


def _stiffness(view: View, distance: float, times: np.ndarray) -> np.ndarray:
    """Return (T, 27): how firmly each unknown keeps to its value in the frame before.

    Each may change by as much as the picture shows: the distance as the whole hand moves or grows,
    the turn as it moves about its middle, and an angle as its finger moves about the palm. The
    first frame, and the moves across the ray, are not linked. `distance` is the hand's usual one.
    """
    stiffness = np.zeros((len(times), _UNKNOWNS))
    if len(times) < 2:
        return stiffness
    seconds = np.diff(times)[:, None]
    # Places in the picture as complex numbers x + iy, in mm at the hand's distance.
    places = distance * (view.places[..., 0] + 1j * view.places[..., 1])
    moves = np.diff(places, axis=0)
    about_middle = moves - moves.mean(1, keepdims=True)
    about_palm = moves - moves[:, _PALM].mean(1, keepdims=True)
    # When a hand travels, all of it moves. When the tracker changes its mind, some joint stays.
    hand_move = np.abs(moves).min(1, keepdims=True)
    turn_move = np.abs(about_middle).mean(1, keepdims=True)
    finger_moves = np.abs(about_palm[:, 1:]).reshape(-1, 5, 4).max(2)
    hinge_moves = finger_moves[:, [hinge.finger for hinge in HINGES]]
    growth = even_growth(places[1:] - places[1:].mean(1, keepdims=True), about_middle)
    growth *= min(1, _ARMS_LENGTH / distance) ** 2

    def variance(deviation: _StepDeviation, move: np.ndarray) -> np.ndarray:
        return (deviation.at_rest * seconds) ** 2 + (deviation.per_mm * move) ** 2

    distance_variance = variance(_DISTANCE_STEP, hand_move) + (_GROWTH_STEP * growth[:, None]) ** 2
    distance_variance = 1 / (1 / distance_variance + 1 / (_FASTEST_APPROACH * seconds) ** 2)
    stiffness[1:, [_DISTANCE]] = distance**2 / distance_variance  # the unknown is its logarithm
    stiffness[1:, _TURN] = 1 / variance(_TURN_STEP, turn_move)
    stiffness[1:, _ANGLES] = 1 / variance(_ANGLE_STEP, hinge_moves)
    return stiffness


def even_growth(offsets: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return by what share a hand grows in each step, as far as growing is all that it does.

    A hand that opens grows too, but unevenly, and that counts for little. `offsets` are the joints
    about the hand's middle, and `moves` their steps. Both are (T, 21) complex numbers x + iy.
    """
    outwards = (offsets.conj() * moves).real.sum(1)
    size = (np.abs(offsets) ** 2).sum(1) + 1e-9
    motion = (np.abs(moves) ** 2).sum(1) + 1e-9
    # outwards / size is the least-squares growth, and evenness the share of motion it explains.
    evenness = outwards**2 / (size * motion)
    return evenness**2 * outwards / size


def _differences(pose: _Pose) -> np.ndarray:
    """Return (T, 27): how each unknown differs from the frame before.

    It is zero in the first frame, and for the moves across the ray, which are not linked.
    """
    changes = np.zeros((len(pose.angles), _UNKNOWNS))
    if len(changes) > 1:
        changes[1:, _DISTANCE] = np.diff(np.log(np.linalg.norm(pose.centre, axis=1)))
        turns = pose.rotation[1:] @ pose.rotation[:-1].mT
        changes[1:, _TURN] = Rotation.from_matrix(turns).as_rotvec()
        changes[1:, _ANGLES] = np.diff(pose.angles, axis=0)
    return changes


def _solve_linked(
    blocks: np.ndarray, diagonal: np.ndarray, links: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """Solve the normal equations of T linked frames with K unknowns each, and return (T, K).

    Args:
        blocks: (T, K, K) symmetric blocks on the matrix's diagonal, one for each frame.
        diagonal: (T, K) values that are added to that diagonal.
        links: (T, K) stiffnesses. Their negatives join each unknown to itself in the frame before.
        target: (T, K) the right-hand side.
    """
    count, size = target.shape
    # LAPACK's banded form: row k holds the entries that lie k below the diagonal.
    bands = np.zeros((size + 1, count, size))
    for offset in range(size):
        bands[offset, :, : size - offset] = np.diagonal(blocks, -offset, 1, 2)
    bands[0] += diagonal
    bands[size, :-1] = -links[1:]
    bands = bands.reshape(size + 1, -1)[: count * size]
    return solveh_banded(bands, target.ravel(), lower=True).reshape(count, size)


def _frame_equations(pose: _Pose, view: View, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return each frame's own normal equations: (T, 27, 27) JᵀJ, and (T, 27) Jᵀr.

    The links between frames are not in them. Frames go in chunks of one size, which compile once.
    """
    count = len(pose.angles)
    hessians, gradients = [], []
    for start in range(0, count, CHUNK):
        frames = np.minimum(start + np.arange(CHUNK), count - 1)
        given = jax.tree.map(np.float32, (_at(pose, frames), _at(view, frames), shape))
        with jax.default_matmul_precision("highest"):
            jacobian, residuals = (np.asarray(x, float) for x in _linearised(*given))
        hessians.append(jacobian.mT @ jacobian)
        gradients.append((residuals[:, None] @ jacobian)[:, 0])
    return np.concatenate(hessians)[:count], np.concatenate(gradients)[:count]


@jax.jit
def _linearised(poses: _Pose, views: View, shape: Shape) -> tuple[Array, Array]:
    """Return each frame's (R, 27) Jacobian J and its R residuals r, at a step of zero."""

    def of_frame(pose: _Pose, view: View) -> tuple[Array, Array]:
        def twice(step: Array) -> tuple[Array, Array]:
            # The second copy is passed through `jacfwd` as its auxiliary output.
            residuals = _residuals(step, pose, view, shape)
            return residuals, residuals

        return jax.jacfwd(twice, has_aux=True)(jnp.zeros(_UNKNOWNS, np.float32))

    return jax.vmap(of_frame)(poses, views)


def _residuals(step: Array, pose: _Pose, view: View, shape: Shape) -> Array:
    """Return one frame's residuals, in standard deviations, after a step in its 27 unknowns.

    They are the joints' errors in the picture and in depth, the errors of the bones' directions and
    of the hand's size, the fingers' overlaps, and the pose prior.
    """
    angles = pose.angles + step[_ANGLES]
    in_palm_axes = forward_kinematics(angles, shape).points
    centre = (pose.centre + jnp.pad(step[_ACROSS], (0, 1))) * jnp.exp(step[_DISTANCE])
    points = centre + rotate((in_palm_axes - _PIVOT) @ pose.rotation.T, step[_TURN])

    ranges = jnp.linalg.norm(points, axis=-1)
    larger = magnification(view.places)
    mm_per_unit = jax.lax.stop_gradient(ranges.mean()) / larger
    in_picture = mm_per_unit * (points[:, :2] / points[:, 2:] - view.places) / _PICTURE_NOISE
    depth_error = larger * (ranges / ranges.mean() - 1) - view.depth
    in_depth = depth_error / jnp.sqrt(view.depth_variance)
    # A tracker's joints slide along the bones. Bones of one length could follow that only by
    # bending, so their directions count too.
    of_bones = (_directions(points) - _directions(on_rays(view))) / _DIRECTION_NOISE
    of_size = jnp.log(larger / ranges.mean()) - view.log_size
    overlaps = jnp.maximum(contacts(in_palm_axes, size_of(shape)).depths, 0)
    return jnp.concatenate(
        [
            _softened(in_picture),
            _softened(in_depth[:, None]),
            _softened(of_bones),
            _SIZE_TRUST * of_size[None] / jnp.sqrt(view.log_size_variance),
            overlaps / _OVERLAP,
            _PRIOR_ROWS @ (angles - RELAXED) / _POSE_PRIOR_MM,
        ]
    )


def _directions(points: Array) -> Array:
    """Return the (20, 3) unit vectors along the bones of a hand's (21, 3) points."""
    return direction(points[1:] - points[np.array(POINTS.parents[1:])])


def _softened(residuals: Array) -> Array:
    """Weigh (N, K) residuals so that an outlier has a bounded influence, and flatten them.

    Each row is scaled by the root of its pseudo-Huber weight, which is held fixed in the Jacobian.
    """
    squares = jax.lax.stop_gradient(residuals**2).sum(-1, keepdims=True)
    return (residuals / (1 + squares / _ROBUST**2) ** 0.25).ravel()


def _at(arrays: Any, frames: np.ndarray) -> Any:
    """Select these frames from every array of a pose or a view."""
    return jax.tree.map(lambda x: x[frames], arrays)

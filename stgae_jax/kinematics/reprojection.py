"""Fitting the physical hand to what one camera saw, for all frames at once.

A picture says on which ray each joint lies, and little of how far along it. So the hand is drawn
towards the rays, towards an estimate of depth by that estimate's variance, and towards its pose in
the frames beside it, unless the picture shows a move. Gauss-Newton steps minimise the sum. Frames
are linked only to their neighbours, so each step solves one banded system.

The camera looks along z, with x to the right and y down. Lengths are in mm.
"""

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


class Spread(NamedTuple):
    """The standard deviation of a change between two frames."""

    at_rest: float  # in a second, if nothing moves in the picture
    per_mm: float  # for each mm that does


# Standard deviations, chosen on films of real motion with known joints.
_PICTURE_NOISE = 3.0  # mm across the ray
_DIRECTION_NOISE = 0.2  # radians of a bone
_OVERLAP = 2.5  # mm of one finger in another
_POSE_PRIOR_MM = 1.0  # turns the pose prior, which is in mm², into squared deviations
_SIZE_TRUST = 3.0  # the size weighs against 42 coordinates, whose errors are far from independent
_DISTANCE_STEP = Spread(at_rest=3.0, per_mm=1.0)  # mm
_GROWTH_STEP = 200.0  # mm for a hand that doubles in the picture
# Beyond so many mm, growth counts for less. A far hand would have to travel far along its ray alone
# to grow, which it hardly ever does, so its growth is mostly the tracker's error.
_ARMS_LENGTH = 700.0
_FASTEST_APPROACH = 300.0  # mm a second, at which the distance's deviation levels off
_TURN_STEP = Spread(at_rest=0.3, per_mm=0.02)  # radians
_ANGLE_STEP = Spread(at_rest=0.15, per_mm=0.02)  # radians; any less would shrink small taps
_ROBUST = 1.5  # deviations; a larger miss counts by its length, not its square

_STEPS = 5
_LONGEST_STEP = 0.4  # radians
_DAMPING = np.repeat([1e-3, 1, 2], [2, 1, 24])  # for each of the unknowns below
_LONGEST_STRETCH = 4096  # frames that are solved together, which bounds the memory
# A frame's unknowns: two moves across the ray, the distance's logarithm, a turn, and the angles.
_ACROSS, _DISTANCE, _TURN, _ANGLES, _UNKNOWNS = slice(2), 2, slice(3, 6), slice(6, 27), 27
_PIVOT = np.array([0, 75, -5], np.float32)  # the palm's middle, about which it turns
_PALM = [0, 5, 9, 13, 17]
_PRIOR_ROWS = np.linalg.cholesky(POSE_PRIOR).T


class View(NamedTuple):
    """One hand in T frames. Its lengths are in pixels over the focal length."""

    places: Any  # (T, 21, 2) from the picture's centre
    depth: Any  # (T, 21) along the rays, about the hand's middle
    depth_variance: Any  # (T, 21)
    log_size: Any  # (T,) of all 20 bones, end to end
    log_size_variance: Any  # (T,)


class _Pose(NamedTuple):
    """A point p of the left hand lies at `centre + rotation @ (p - _PIVOT)`."""

    centre: Any
    rotation: Any
    angles: Any


def fit_to_view(view: View, times: np.ndarray, side: str) -> Hand:
    """Fit a hand of `HAND_LENGTH` with one shape to frames at these (T,) seconds."""
    first = fit(_on_rays(view).astype(np.float32), "mediapipe21", side)
    scale = np.float32(HAND_LENGTH / first.length)
    shape, mirror = scaled(first.shape, scale), first.mirror
    # From here on it is a left hand, and `log_size` is that of one millimetre.
    view = view._replace(places=view.places * mirror[:2], log_size=view.log_size - np.log(scale))
    rotation = mirror[:, None] * first.rotation * mirror
    start = _Pose(scale * mirror * first.position + rotation @ _PIVOT, rotation, first.angles)
    stretches = np.array_split(np.arange(len(times)), -(-len(times) // _LONGEST_STRETCH))
    poses = [_solved(_at(start, x), _at(view, x), times[x], shape) for x in stretches]
    centre, rotation, angles = jax.tree.map(lambda *x: np.concatenate(x, dtype="f4"), *poses)
    return replace(
        first,
        angles=np.clip(angles, LOW, HIGH),
        position=mirror * (centre - rotation @ _PIVOT),
        rotation=mirror[:, None] * rotation * mirror,
        shape=shape,
        offsets=None,
    )


def _on_rays(view: View) -> Any:
    """Put each joint on its ray, as far away as makes the length in `log_size` 1."""
    xp = view.places.__array_namespace__()
    rays = xp.concatenate([view.places, xp.ones_like(view.depth)[..., None]], axis=-1)
    ranges = (_magnification(view)[..., None] + view.depth) / xp.exp(view.log_size)[..., None]
    return rays * (ranges / (rays**2).sum(-1) ** 0.5)[..., None]


def _magnification(view: View) -> Any:
    """Return how much larger the hand looks than it would in the picture's centre."""
    # At an angle a from the axis, that is 1 / cos²(a) outwards and 1 / cos(a) around. This is their
    # geometric mean.
    return (1 + (view.places**2).sum(-1)).mean(-1) ** 0.75


def _solved(pose: _Pose, view: View, times: np.ndarray, shape: Shape) -> _Pose:
    """Take the Gauss-Newton steps from this start."""
    stiffness = _stiffness(view, np.median(pose.centre[:, 2]), times)
    for _ in range(_STEPS):
        curvature, slope = _frame_equations(pose, view, shape)
        # Each link between two frames acts on both, in opposite ways.
        of_links = stiffness * _changes(pose)
        slope += of_links - np.roll(of_links, -1, 0)
        # A hinge that presses against its limit is held there.
        angles, push = pose.angles, slope[:, _ANGLES]
        held = ((angles <= LOW) & (push > 0)) | ((angles >= HIGH) & (push < 0))
        diagonal = _DAMPING + stiffness + np.roll(stiffness, -1, 0)
        diagonal[:, _ANGLES] += 1e8 * held
        step = -_solve_linked(curvature, diagonal, stiffness, slope)
        step /= np.maximum(1, np.abs(step[:, _DISTANCE:]).max(1, keepdims=True) / _LONGEST_STEP)
        pose = _Pose(
            (pose.centre + np.pad(step[:, _ACROSS], ((0, 0), (0, 1))))
            * np.exp(step[:, [_DISTANCE]]),
            Rotation.from_rotvec(step[:, _TURN]).as_matrix() @ pose.rotation,
            np.clip(angles + step[:, _ANGLES], LOW, HIGH),
        )
    return pose


def _stiffness(view: View, distance: float, times: np.ndarray) -> np.ndarray:
    """Return (T, 27): how firmly each unknown keeps to its value in the frame before.

    Each may change by as much as the picture shows: the distance as the whole hand moves or
    grows, the turn as it moves about its middle, and an angle as its finger moves about the palm.
    """
    stiffness = np.zeros((len(times), _UNKNOWNS))
    if len(times) < 2:
        return stiffness
    seconds = np.diff(times)[:, None]
    places = distance * (view.places[..., 0] + 1j * view.places[..., 1])
    moves = np.diff(places, axis=0)
    about_middle = moves - moves.mean(1, keepdims=True)
    about_palm = moves - moves[:, _PALM].mean(1, keepdims=True)
    # When a hand travels, all of it moves. When the tracker changes its mind, some joint stays.
    of_hand = np.abs(moves).min(1, keepdims=True)
    of_turn = np.abs(about_middle).mean(1, keepdims=True)
    of_fingers = np.abs(about_palm[:, 1:]).reshape(-1, 5, 4).max(2)
    growth = _growth(places[1:] - places[1:].mean(1, keepdims=True), about_middle)
    growth *= min(1, _ARMS_LENGTH / distance) ** 2

    def variance(spread: Spread, move: np.ndarray) -> np.ndarray:
        return (spread.at_rest * seconds) ** 2 + (spread.per_mm * move) ** 2

    of_distance = variance(_DISTANCE_STEP, of_hand) + (_GROWTH_STEP * growth[:, None]) ** 2
    of_distance = 1 / (1 / of_distance + 1 / (_FASTEST_APPROACH * seconds) ** 2)
    stiffness[1:, [_DISTANCE]] = distance**2 / of_distance  # the unknown is its logarithm
    stiffness[1:, _TURN] = 1 / variance(_TURN_STEP, of_turn)
    stiffness[1:, _ANGLES] = 1 / variance(_ANGLE_STEP, of_fingers[:, [x.finger for x in HINGES]])
    return stiffness


def _growth(spokes: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Return by what share a hand grows in each step, as far as growing is all that it does.

    A hand that opens grows too, but unevenly. Both arguments are (T, 21) x + iy about its middle.
    """
    outwards = (spokes.conj() * moves).real.sum(1)
    size, motion = ((np.abs(x) ** 2).sum(1) + 1e-9 for x in (spokes, moves))
    evenness = outwards**2 / (size * motion)
    return evenness**2 * outwards / size


def _changes(pose: _Pose) -> np.ndarray:
    """Return (T, 27): how each unknown differs from the frame before."""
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
    """Solve a system of (T, K, K) blocks, in which `links` tie each unknown to the frame before."""
    count, size = target.shape
    bands = np.zeros((size + 1, count, size))
    for offset in range(size):
        bands[offset, :, : size - offset] = np.diagonal(blocks, -offset, 1, 2)
    bands[0] += diagonal
    bands[size, :-1] = -links[1:]
    bands = bands.reshape(size + 1, -1)[: count * size]
    return solveh_banded(bands, target.ravel(), lower=True).reshape(count, size)


def _frame_equations(pose: _Pose, view: View, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Return each frame's (27, 27) curvature and (27,) slope, without its neighbours."""
    count, curvatures, slopes = len(pose.angles), [], []
    for start in range(0, count, CHUNK):
        frames = np.minimum(start + np.arange(CHUNK), count - 1)
        given = jax.tree.map(np.float32, (_at(pose, frames), _at(view, frames), shape))
        with jax.default_matmul_precision("highest"):
            jacobian, misses = (np.asarray(x, float) for x in _linearised(*given))
        curvatures.append(jacobian.mT @ jacobian)
        slopes.append((misses[:, None] @ jacobian)[:, 0])
    return np.concatenate(curvatures)[:count], np.concatenate(slopes)[:count]


@jax.jit
def _linearised(poses: _Pose, views: View, shape: Shape) -> tuple[Array, Array]:
    def of_frame(pose: _Pose, view: View) -> tuple[Array, Array]:
        return jax.jacfwd(lambda step: (_misses(step, pose, view, shape),) * 2, has_aux=True)(
            jnp.zeros(_UNKNOWNS, np.float32)
        )

    return jax.vmap(of_frame)(poses, views)


def _misses(step: Array, pose: _Pose, view: View, shape: Shape) -> Array:
    """Return all that one frame's hand is off by after a small step, in standard deviations."""
    angles = pose.angles + step[_ANGLES]
    own = forward_kinematics(angles, shape).points
    centre = (pose.centre + jnp.pad(step[_ACROSS], (0, 1))) * jnp.exp(step[_DISTANCE])
    points = centre + rotate((own - _PIVOT) @ pose.rotation.T, step[_TURN])

    ranges = jnp.linalg.norm(points, axis=-1)
    magnification = _magnification(view)
    millimetres = jax.lax.stop_gradient(ranges.mean()) / magnification  # in a unit of the view
    in_picture = millimetres * (points[:, :2] / points[:, 2:] - view.places) / _PICTURE_NOISE
    in_depth = magnification * (ranges / ranges.mean() - 1) - view.depth
    of_joints = in_depth / jnp.sqrt(view.depth_variance)
    # A tracker's joints slide along the bones. Bones of one length could follow that only by
    # bending, so their directions count too.
    of_bones = (_directions(points) - _directions(_on_rays(view))) / _DIRECTION_NOISE
    of_size = jnp.log(magnification / ranges.mean()) - view.log_size
    overlaps = jnp.maximum(contacts(own, size_of(shape)).depths, 0)
    return jnp.concatenate(
        [
            _softened(in_picture),
            _softened(of_joints[:, None]),
            _softened(of_bones),
            _SIZE_TRUST * of_size[None] / jnp.sqrt(view.log_size_variance),
            overlaps / _OVERLAP,
            _PRIOR_ROWS @ (angles - RELAXED) / _POSE_PRIOR_MM,
        ]
    )


def _directions(points: Array) -> Array:
    return direction(points[1:] - points[np.array(POINTS.parents[1:])])


def _softened(misses: Array) -> Array:
    """Weigh (N, K) misses so that an outlier pulls no harder than a moderate miss."""
    squares = jax.lax.stop_gradient(misses**2).sum(-1, keepdims=True)
    return (misses / (1 + squares / _ROBUST**2) ** 0.25).ravel()


def _at(arrays: Any, frames: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x[frames], arrays)

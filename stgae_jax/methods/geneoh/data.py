"""Generate GeneOH's training grasps: a left hand approaches a solid, holds, turns and leaves it.

Training calls `examples`. Each grasp is made in five steps: draw a solid (`random_solid`), find a
grip on it (`_find_grip`), plan a motion about that grip (`_plan_motion`), pin the holding
fingertips to the surface (`_anchor_fingertips`), and fit the physical hand so that it keeps out of
the solid. Lengths are in mm and angles in radians. The hand is in the object's axes until the end.

The hand's skin is a set of balls along its bones, and `radius_scale` multiplies their radii. The
bare numbers in random draws are the ranges over which shapes and motions vary.
"""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.generator import random_shape
from stgae_jax.datasets.signals import drift, reaches
from stgae_jax.datasets.windows import Sequence
from stgae_jax.errors import InputError
from stgae_jax.kinematics.anatomy import CAPSULES, HIGH, HINGES, LOW, Shape, standard_size
from stgae_jax.kinematics.collision import SKIN, SKIN_RADII
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.kinematics.solver import HandPose
from stgae_jax.methods.geneoh.contact_fit import FINGERTIPS, fit_with_contacts
from stgae_jax.methods.geneoh.representation import FPS, Scene, contact_points
from stgae_jax.motion.skeleton import Skeleton

SignedDistance = Callable[[np.ndarray], np.ndarray]
"""Maps (3, ...) points, coordinates first, to their distances from a shape: negative inside it."""

_BOUND = 150  # mm from the origin along each axis, within which every solid lies
_TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], np.float32)
_GRADIENT_STEP = 0.1  # mm towards those corners, for a normal by finite differences
_SURFACE_POINTS = 3000  # from which an example's contact points are chosen

_GRIP_TRIES = 20  # placements of the hand, of which the firmest is kept
_CURLS = np.linspace(0, 1, 14, dtype=np.float32)  # shares of the way from open to closed
_RETREATS = np.arange(0, 100, 7, dtype=np.float32)  # mm by which the open hand may back out
_RELEASE_OPENING = 0.12  # the share of the way to open at which a finger has let go
_LONGEST_SNAP = 12  # mm by which a holding finger is moved onto the surface
_MOST_PENETRATION = 1.5  # mm that a grasp may exceed in only 5% of its frames

_FINGER_OF_ANGLE = [hinge.finger for hinge in HINGES]
# (5, 9): the balls of each finger. SKIN runs through the capsules thrice, and a finger has three.
_BALLS_OF_FINGER = np.array(
    [np.flatnonzero(np.arange(len(SKIN)) % len(CAPSULES) // 3 == finger) for finger in range(5)]
)
_TIP_SHARES = np.array([0, 0.3, 0.8, 1])  # how far a finger's four joints follow a move of its tip


class Solid:
    """A solid is the union of some shapes. It serves as a `Surface`."""

    def __init__(self, *parts: SignedDistance) -> None:
        self._parts = parts

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Return the signed distances of (..., 3) points from the surface: negative inside."""
        points = np.ascontiguousarray(np.moveaxis(points, -1, 0), np.float32)
        return reduce(np.minimum, (part(points) for part in self._parts))

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the signed distances of (..., 3) points, and the outward unit normals there."""
        at_corners = self.distances(points[..., None, :] + _GRADIENT_STEP * _TETRAHEDRON)
        gradients = at_corners @ _TETRAHEDRON
        normals = gradients / (np.linalg.norm(gradients, axis=-1, keepdims=True) + 1e-9)
        return at_corners.mean(-1), normals

    def samples(self, rng: Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return up to `count` points on the surface in a random order, and their normals."""
        # A coarse search finds the solid, and a finer one about those points finds its surface.
        coarse = rng.uniform(-_BOUND, _BOUND, (8000, 3))
        coarse = coarse[self.distances(coarse) < 10]
        fine = rng.choice(coarse, 10 * count) + rng.uniform(-12, 12, (10 * count, 3))
        fine = fine[np.abs(self.distances(fine)) < 3][:count]
        distances, normals = self(fine)
        return fine - distances[:, None] * normals, normals


def random_solid(rng: Generator) -> Solid:
    """Draw an object that a hand can hold, such as a block, a stick, a ball, a mug or a goblet."""
    radius = rng.uniform(22, 55)
    half_height = rng.uniform(25, 75)
    wall = rng.uniform(1, 4)
    base = radius * rng.uniform(0.5, 1.05)
    waist = (base + radius) / 2 + rng.uniform(-2, 10)
    cup = _lathe([(0, -half_height), (base, -half_height), (waist, 0), (radius, half_height)], wall)
    handle_radius = rng.uniform(16, 36)
    handle = _ring(handle_radius, rng.uniform(3, 8), waist + 0.7 * handle_radius)
    pot = _block(np.full(3, 1.3 * radius) * rng.uniform(0.9, 1.3, 3), rng.uniform(0.8, 1))
    bowl_profile = [
        (0, 0),
        (0.8 * radius, 0.4 * radius),
        (radius, radius),
        (0.8 * radius, 1.1 * half_height + 20),
    ]
    stem_profile = [(0, 0), (0, -half_height), (0.8 * radius, -half_height - 3)]
    stem = _lathe(stem_profile, rng.uniform(2.5, 5))
    kinds = (
        [_block(rng.uniform(12, 50, 3), rng.uniform(0.02, 0.5))],  # a block
        [_block(np.append(rng.uniform(35, 90, 2), 1.5 * wall), 0.5)],  # a plate
        [_cylinder(rng.uniform(4, 15), 1.5 * half_height)],  # a stick
        [_cylinder(radius * 0.9, half_height)],  # a can
        [_block(np.full(3, radius), 1)],  # a ball
        [_ring(radius + 10, rng.uniform(4, 15), 0)],
        [cup],
        [cup, handle],
        [cup, handle],  # listed again, to be drawn twice as often
        [pot, _ring(handle_radius, rng.uniform(3, 8), 1.3 * radius + 0.7 * handle_radius)],
        [_lathe(bowl_profile, wall / 2 + 0.5), stem],  # a goblet
    )
    return Solid(*kinds[rng.integers(len(kinds))])


def _block(half_sides: np.ndarray, roundness: float) -> SignedDistance:
    """Return a box with rounded edges. With a roundness of 1, a cube becomes a ball."""
    bevel = float(roundness * half_sides.min())

    def distance(p: np.ndarray) -> np.ndarray:
        beyond = [np.abs(x) + bevel - float(half) for x, half in zip(p, half_sides, strict=True)]
        return _box_distance(beyond) - bevel

    return distance


def _cylinder(radius: float, half_height: float) -> SignedDistance:
    """Return a cylinder along z, whose rims are rounded by 1 mm."""
    return lambda p: _box_distance([_norm(p[0], p[1]) - radius + 1, np.abs(p[2]) - half_height]) - 1


def _ring(radius: float, tube_radius: float, shift: float) -> SignedDistance:
    """Return a torus in the x-z plane, whose centre lies at x = `shift`."""
    return lambda p: _norm(_norm(p[0] - shift, p[2]) - radius, p[1]) - tube_radius


def _lathe(profile: list[tuple[float, float]], half_thickness: float) -> SignedDistance:
    """Return the wall that a line through (radius, height) corners sweeps as it turns about z."""

    def distance(p: np.ndarray) -> np.ndarray:
        radius = _norm(p[0], p[1])
        to_segments = []
        for (r, z), (next_r, next_z) in pairwise(profile):
            dr, dz = next_r - r, next_z - z
            along = np.clip(((radius - r) * dr + (p[2] - z) * dz) / (dr**2 + dz**2), 0, 1)
            to_segments.append(_norm(radius - r - along * dr, p[2] - z - along * dz))
        return reduce(np.minimum, to_segments) - half_thickness

    return distance


def _box_distance(beyond: list[np.ndarray]) -> np.ndarray:
    """Return the signed distance from a box, given how far a point is beyond it on each axis."""
    outside = _norm(*(np.maximum(x, 0) for x in beyond))
    inside = np.minimum(reduce(np.maximum, beyond), 0)
    return outside + inside


def _norm(*components: np.ndarray) -> np.ndarray:
    """Return the length of vectors whose components are separate arrays."""
    return np.sqrt(sum(x * x for x in components))


class Grip(NamedTuple):
    """A grip is one way to hold a solid: where the palm is, and how the fingers close."""

    position: np.ndarray  # (3,) of the wrist
    rotation: np.ndarray  # (3, 3) of the palm
    opened: np.ndarray  # (21,) angles before the fingers close
    closed: np.ndarray  # (21,) angles while they hold
    touching: np.ndarray  # (5,) whether each finger then reaches the solid


class _Plan(NamedTuple):
    """A plan is the hand's intended motion, before it is kept out of the solid."""

    hand_pose: HandPose
    holding: np.ndarray  # (T, 5) from 0 to 1: how firmly each finger holds
    away: np.ndarray  # (T, 1) from 0 to 1: how far the hand has withdrawn
    tumble: np.ndarray  # (T, 3, 3) of the hand about the object, as the object is turned over


class Handling(NamedTuple):
    """A handling is one generated clip of a hand and its solid."""

    solid: Solid
    joints: np.ndarray  # (T, 21, 3) in the object's axes
    rotations: np.ndarray  # (T, 3, 3) of the object in the world
    translations: np.ndarray  # (T, 3) likewise


def examples(config: DataConfig, seed: int) -> list[Sequence]:
    """Generate the training grasps. `config.path` is not read: it names recordings for eval.py.

    Each sequence has the joints in the world's axes, the object's `rotations` and `translations`
    as extras, and the contact `points` and their `normals` as constants.

    Raises:
        InputError: if the clips would be shorter than a training window.
    """
    if config.generated.frames < config.window:
        raise InputError("data.generated.frames must be at least data.window.")

    indices = tqdm(range(config.generated.sequences), "Grasping", leave=False, disable=None)
    return [example(config.generated.frames, seed, index) for index in indices]


def example(frames: int, seed: int, index: int) -> Sequence:
    """Generate the training grasp with this index, from a random stream of its own."""
    rng = np.random.default_rng([seed, index])
    solid, joints, rotations, translations = generate_handling(rng, frames)
    points, normals = contact_points(joints, *solid.samples(rng, _SURFACE_POINTS))
    scene = Scene(rotations, translations, points, normals)
    extras = {name: x.astype(np.float32) for name, x in scene._asdict().items()}
    constants = {name: extras.pop(name) for name in ("points", "normals")}
    world = (joints @ rotations.swapaxes(1, 2) + translations[:, None]).astype(np.float32)
    hand = Skeleton.named("mediapipe21")
    return Sequence(world[None], hand, FPS, extras=extras, constants=constants)


def generate_handling(rng: Generator, frames: int, solid: Solid | None = None) -> Handling:
    """Generate a clip at 30 fps of a random hand that handles this solid, or a random one.

    Tries in which the hand cannot keep out of the solid are thrown away.
    """
    time = np.arange(frames) / FPS * rng.uniform(0.8, 2)  # at a random pace
    while True:
        held = solid or random_solid(rng)
        shape = standard_size(random_shape(rng))
        radius_scale = rng.uniform(0.75, 1.1)  # fingers differ in thickness, and give way
        plan = _plan_motion(rng, _find_grip(rng, held, shape, radius_scale), shape, time)
        planned = plan.hand_pose.points(shape)
        targets = _anchor_fingertips(rng, planned, plan.holding, held, radius_scale)
        # The tips of holding fingers count most in the fit. The wrist has a weight of 1.
        finger_weights = 0.4 + (2 * plan.holding[..., None] * _TIP_SHARES).reshape(frames, -1)
        weights = np.insert(finger_weights, 0, 1, axis=1)
        hand = fit_with_contacts(plan.hand_pose, targets, weights, shape, held, radius_scale)
        joints = gaussian_filter1d(hand.points(shape), 0.6, axis=0, mode="nearest")
        penetration = (radius_scale * SKIN_RADII - held.distances(SKIN @ joints)).max(1)
        if np.quantile(penetration, 0.95) < _MOST_PENETRATION:
            break
    # Some trackers put a fingertip on its pad, which lies opposite the nail.
    tip_axes = forward_kinematics(hand.angles, shape).axes[:, :, 3]
    towards_nails = tip_axes[..., 2] @ hand.rotation.swapaxes(1, 2)
    joints[:, FINGERTIPS] -= rng.uniform(0, 6) * rng.uniform(0.6, 1.3, (5, 1)) * towards_nails
    return Handling(held, joints, *_object_poses(rng, plan, time))


def _object_poses(rng: Generator, plan: _Plan, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draw the object's path through the world, as (T, 3, 3) rotations and (T, 3) translations."""
    # Unless the other hand has it, an object that is let go stands still.
    other_hand_holds = rng.random() < 0.5
    carried = np.clip(1 - 5 * plan.away, other_hand_holds, 1)
    pace = carried * rng.random() * (rng.random() > 0.1)  # one in ten is never carried
    steps = pace * np.gradient(reaches(rng, time, rng.uniform(0.3, 1.5), 6), axis=0)
    path = np.cumsum(steps, 0) * np.repeat([2.5, 250], 3)  # a rotation vector, then mm
    rotations = Rotation.from_rotvec(path[:, :3]).as_matrix() @ plan.tumble.swapaxes(1, 2)
    return rotations, path[:, 3:]


def _plan_motion(rng: Generator, grip: Grip, shape: Shape, time: np.ndarray) -> _Plan:
    """Draw a motion about a grip: fingers lift, the palm turns, and the hand leaves and returns.

    `time` is (T,) seconds. Nothing here keeps the hand out of the object.
    """

    def episodes(seconds: float, share: float, channels: int) -> np.ndarray:
        """Draw (T, channels) curves from 0 to 1, above 0 for about this share of the time."""
        raw = np.clip((reaches(rng, time, seconds, channels) - 1 + share) / max(share, 0.2), 0, 1)
        return gaussian_filter1d(raw, 1.5, axis=0)

    away = episodes(rng.uniform(0.5, 1.6), rng.choice([0, 0.3, 0.5, 0.65, 0.9]), 1)
    lifts = episodes(rng.uniform(0.2, 0.9), rng.uniform(0, 0.6), 5) * rng.uniform(0.1, 0.6)
    opening = np.maximum(np.minimum(3 * away, 1) * rng.uniform(0.3, 1), lifts)
    angles = grip.closed + opening[:, _FINGER_OF_ANGLE] * (grip.opened - grip.closed)
    angles += 0.12 * rng.random() ** 2 * drift(rng, time, 0.7, 3, 21)

    # Each of these two is a rotation vector and then a shift, in the palm's axes.
    in_hand = rng.random() * (reaches(rng, time, rng.uniform(0.25, 0.9), 6) - 0.5)
    in_hand += 0.06 * rng.random() * drift(rng, time, 1, 2.5, 6)
    leaving = rng.normal([0, 0, 0, 0, -0.5, 1], 0.35) + 0.4 * drift(rng, time, 0.6, 3, 6)
    palm_rotations = Rotation.from_rotvec(1.2 * in_hand[:, :3] + away * leaving[:, :3]).as_matrix()
    # The palm turns about the fingertips, which is how an object is turned in the hand.
    pivot = forward_kinematics(grip.closed, shape).points[FINGERTIPS].mean(0)
    distance = away * rng.uniform(30, 250)
    shifts = 25 * in_hand[:, 3:] + distance * leaving[:, 3:] + pivot - palm_rotations @ pivot

    # While this hand is away, the other may turn the object over.
    tumble = rng.integers(2) * np.tanh((distance / 90) ** 2) * drift(rng, time, 0.5, 3, 3)
    tumble = Rotation.from_rotvec(tumble).as_matrix()
    position = (tumble @ (grip.position + shifts @ grip.rotation.T)[..., None])[..., 0]
    rotation = tumble @ grip.rotation @ palm_rotations
    holding = grip.touching * np.clip(1 - opening / _RELEASE_OPENING, 0, 1)
    return _Plan(HandPose(position, rotation, np.clip(angles, LOW, HIGH)), holding, away, tumble)


def _open_and_closed_angles(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw the (21,) angles of an open hand, and those of the same hand closed on nothing."""
    spreads = np.array([0.1, 0, -0.08, -0.2]) * rng.uniform(0.3, 2) + rng.normal(0, 0.05, 4)
    open_bends = rng.uniform(-0.1, 0.5, 2)
    closed_bends = rng.uniform([0.5, 0.5], [1.5, 1.7])

    def pose(thumb: np.ndarray, bends: np.ndarray) -> np.ndarray:
        """Join the thumb's five angles to four fingers whose first two joints bend about so."""
        bends = np.append(bends, 0.6 * bends[1]) + rng.normal(0, 0.12, (4, 3))
        angles = np.append(thumb, np.column_stack([spreads, bends]))
        return np.clip(angles, LOW, HIGH).astype(np.float32)

    open_thumb = rng.uniform([0.7, -0.3, -0.2, -0.1, -0.3], [1.35, 0.4, 0.2, 0.3, 0.2])
    opened = pose(open_thumb, open_bends)
    closed_thumb = rng.uniform([0.05, 0.1, -0.3, 0.1, -0.1], [0.5, 0.7, 0.2, 0.9, 1.1])
    return opened, pose(closed_thumb, closed_bends)


def _find_grip(rng: Generator, solid: Solid, shape: Shape, radius_scale: float) -> Grip:
    """Try random placements of the hand on the solid, and return about the firmest grip.

    In each try the open hand backs out of the solid, and each finger closes until it touches.
    """
    opened, closed = _open_and_closed_angles(rng)
    closing = opened + _CURLS[:, None] * (closed - opened)
    skins = SKIN @ forward_kinematics(closing, shape).points  # (curls, balls, 3)

    # Each try puts a point before the palm onto a point of the solid, and backs away from there.
    rotations = Rotation.from_quat(rng.standard_normal((_GRIP_TRIES, 4))).as_matrix()
    on_surface = rng.choice(solid.samples(rng, 200)[0], _GRIP_TRIES)
    aims = on_surface * rng.uniform(0.3, 1, (_GRIP_TRIES, 1))
    before_palm = rng.uniform([0, 60, -65], [30, 115, -25], (_GRIP_TRIES, 1, 3))
    backwards = np.array([0, -rng.uniform(0, 0.7), 1])
    from_aims = (_RETREATS[:, None] * backwards - before_palm) @ rotations.swapaxes(1, 2)
    wrists = aims[:, None] + from_aims  # (tries, retreats, 3)

    def clearances(skins: np.ndarray, wrists: np.ndarray) -> np.ndarray:
        """Return each ball's mm from the solid, as (tries, curls or retreats, balls)."""
        turned = skins @ rotations.swapaxes(1, 2)[:, None]
        return solid.distances(turned + wrists[:, :, None]) - radius_scale * SKIN_RADII

    free = clearances(skins[:1], wrists).min(-1) > 0
    first_free = np.where(free.any(1), free.argmax(1), -1)
    wrists = wrists[np.arange(_GRIP_TRIES), first_free]
    finger_gaps = clearances(skins, wrists[:, None])[..., _BALLS_OF_FINGER].min(-1)
    touching = (finger_gaps < 0).any(1)  # (tries, fingers)

    # Up to four fingers count, the thumb counts extra, and chance keeps the grips varied.
    score = np.minimum(touching.sum(1), 4) + 2 * touching[:, 0] + 2.5 * rng.random(_GRIP_TRIES)
    stuck = ~free.any(1)
    best = (score - 9 * stuck).argmax()
    # A finger stops where its gap first reaches zero. One that never touches stops anywhere.
    curls = [
        np.interp(0, -np.minimum.accumulate(gaps), _CURLS) if touches else rng.uniform(0.2, 0.9)
        for gaps, touches in zip(finger_gaps[best].T, touching[best], strict=True)
    ]
    holding = opened + np.array(curls)[_FINGER_OF_ANGLE] * (closed - opened)
    return Grip(wrists[best], rotations[best], opened, holding, touching[best])


def _anchor_fingertips(
    rng: Generator, points: np.ndarray, holding: np.ndarray, solid: Solid, radius_scale: float
) -> np.ndarray:
    """Return the (T, 21, 3) points with each holding finger pinned to the solid's surface.

    `holding` is (T, 5), from 0 to 1. While a finger holds, its tip stays where it landed, or creeps
    along the surface.
    """
    tips = points[:, FINGERTIPS]
    friction = 1 - 0.25 * rng.random(5) ** 3  # at 1, a tip does not creep
    anchors = tips.copy()
    for frame in range(1, len(tips)):
        anchors[frame] += (friction * holding[frame])[:, None] * (anchors[frame - 1] - tips[frame])

    def with_tips_moved(points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Shift the tips by (T, 5, 3), and each finger's other joints by their share of that."""
        fingers = (shifts[:, :, None] * _TIP_SHARES[:, None]).reshape(len(points), 20, 3)
        return points + np.pad(fingers, ((0, 0), (1, 0), (0, 0)))

    points = with_tips_moved(points, anchors - tips)
    # Each finger then closes the gap of its nearest balls, which a soft minimum picks.
    distances, normals = solid((SKIN @ points)[:, _BALLS_OF_FINGER])
    gaps = distances - radius_scale * SKIN_RADII[_BALLS_OF_FINGER]
    weights = np.exp(gaps.min(-1, keepdims=True) - gaps)
    weighted_gaps = weights * np.clip(gaps, -_LONGEST_SNAP, _LONGEST_SNAP)
    outward = np.einsum("tfs,tfsx->tfx", weighted_gaps, normals)
    return with_tips_moved(points, -holding[..., None] * outward / weights.sum(-1, keepdims=True))

"""GeneOH's examples: generated solids, which a left hand approaches, holds, turns and lets go."""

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
from stgae_jax.methods.geneoh.contact_fit import fit_with_contacts
from stgae_jax.methods.geneoh.representation import FPS, Scene, contact_points
from stgae_jax.motion.skeleton import Skeleton

Distance = Callable[[np.ndarray], np.ndarray]
_CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], np.float32)
_TRIES, _SURFACE_POINTS = 20, 3000
_SINKING = 1.5  # mm
_CURLS, _RETREATS = np.linspace(0, 1, 14, dtype=np.float32), np.arange(0, 100, 7, dtype=np.float32)
_FINGER_OF = [hinge.finger for hinge in HINGES]
_SKIN_OF = np.array(
    [np.flatnonzero(np.arange(len(SKIN)) % len(CAPSULES) // 3 == x) for x in range(5)]
)
_TIP_SHARES = np.array([0, 0.3, 0.8, 1])  # how far each of a finger's points keeps to its contact


class Solid:
    """It is a `Surface`, and lies within 150 mm of the origin."""

    def __init__(self, *parts: Distance) -> None:
        self._parts = parts

    def distances(self, points: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(np.moveaxis(points, -1, 0), np.float32)
        return reduce(np.minimum, (part(points) for part in self._parts))

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        around = self.distances(points[..., None, :] + 0.1 * _CORNERS)
        slopes = around @ _CORNERS
        return around.mean(-1), slopes / (np.linalg.norm(slopes, axis=-1, keepdims=True) + 1e-9)

    def samples(self, rng: Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """About so many points on the surface in a random order, and their normals."""
        points = rng.uniform(-150, 150, (8000, 3))
        points = points[self.distances(points) < 10]
        points = rng.choice(points, 10 * count) + rng.uniform(-12, 12, (10 * count, 3))
        points = points[np.abs(self.distances(points)) < 3][:count]
        distances, normals = self(points)
        return points - distances[:, None] * normals, normals


def random_solid(rng: Generator) -> Solid:
    radius, height, wall = rng.uniform(22, 55), rng.uniform(25, 75), rng.uniform(1, 4)
    lower = radius * rng.uniform(0.5, 1.05)
    waist = (lower + radius) / 2 + rng.uniform(-2, 10)
    cup = _lathe([(0, -height), (lower, -height), (waist, 0), (radius, height)], wall)
    loop = rng.uniform(16, 36)
    handle = _ring(loop, rng.uniform(3, 8), waist + 0.7 * loop)
    ball = _block(np.full(3, 1.3 * radius) * rng.uniform(0.9, 1.3, 3), rng.uniform(0.8, 1))
    bowl = [
        (0, 0),
        (0.8 * radius, 0.4 * radius),
        (radius, radius),
        (0.8 * radius, 1.1 * height + 20),
    ]
    stem = _lathe([(0, 0), (0, -height), (0.8 * radius, -height - 3)], rng.uniform(2.5, 5))
    kinds = (
        [_block(rng.uniform(12, 50, 3), rng.uniform(0.02, 0.5))],
        [_block(np.append(rng.uniform(35, 90, 2), 1.5 * wall), 0.5)],
        [_cylinder(rng.uniform(4, 15), 1.5 * height)],
        [_cylinder(radius * 0.9, height)],
        [_block(np.full(3, radius), 1)],
        [_ring(radius + 10, rng.uniform(4, 15), 0)],
        [cup],
        [cup, handle],
        [cup, handle],
        [ball, _ring(loop, rng.uniform(3, 8), 1.3 * radius + 0.7 * loop)],
        [_lathe(bowl, wall / 2 + 0.5), stem],
    )
    return Solid(*kinds[rng.integers(len(kinds))])


# Each of these takes points as (3, ...).


def _block(half_sides: np.ndarray, roundness: float) -> Distance:
    bevel = float(roundness * half_sides.min())
    return lambda p: (
        _box([np.abs(x) + bevel - float(y) for x, y in zip(p, half_sides, strict=True)]) - bevel
    )


def _cylinder(radius: float, half_height: float) -> Distance:
    return lambda p: _box([_length(p[0], p[1]) - radius + 1, np.abs(p[2]) - half_height]) - 1


def _ring(radius: float, thickness: float, shift: float) -> Distance:
    return lambda p: _length(_length(p[0] - shift, p[2]) - radius, p[1]) - thickness


def _lathe(profile: list[tuple[float, float]], thickness: float) -> Distance:
    """A wall along (radius, height) corners, turned about z."""

    def distance(p: np.ndarray) -> np.ndarray:
        radius, pieces = _length(p[0], p[1]), []
        for (r, z), (next_r, next_z) in pairwise(profile):
            across, up = next_r - r, next_z - z
            share = np.clip(((radius - r) * across + (p[2] - z) * up) / (across**2 + up**2), 0, 1)
            pieces.append(_length(radius - r - share * across, p[2] - z - share * up))
        return reduce(np.minimum, pieces) - thickness

    return distance


def _box(beyond: list[np.ndarray]) -> np.ndarray:
    return _length(*(np.maximum(x, 0) for x in beyond)) + np.minimum(reduce(np.maximum, beyond), 0)


def _length(*sides: np.ndarray) -> np.ndarray:
    return np.sqrt(sum(side * side for side in sides))


class Grip(NamedTuple):
    position: np.ndarray
    rotation: np.ndarray
    opened: np.ndarray  # (21,)
    closed: np.ndarray
    touching: np.ndarray  # (5,)


class _Plan(NamedTuple):
    hand_pose: HandPose  # as if there were no object
    holding: np.ndarray  # (T, 5) from 0 to 1
    away: np.ndarray  # (T, 1) from 0 to 1
    tumble: np.ndarray  # (T, 3, 3) of the hand about the object


class Handling(NamedTuple):
    solid: Solid
    joints: np.ndarray  # (T, 21, 3) in the object's axes
    rotations: np.ndarray  # (T, 3, 3) of the object
    translations: np.ndarray


def examples(config: DataConfig, seed: int) -> list[Sequence]:
    """They are all generated. data.path only names recordings for eval.py."""
    if config.generated.frames < config.window:
        raise InputError("data.generated.frames must be at least data.window.")

    def example(index: int) -> Sequence:
        rng = np.random.default_rng([seed, index])
        solid, joints, rotations, translations = generate_handling(rng, config.generated.frames)
        points = contact_points(joints, *solid.samples(rng, _SURFACE_POINTS))
        scene = {
            k: x.astype(np.float32)
            for k, x in Scene(rotations, translations, *points)._asdict().items()
        }
        fixed = {name: scene.pop(name) for name in ("points", "normals")}
        world = (joints @ rotations.swapaxes(1, 2) + translations[:, None]).astype(np.float32)
        hand = Skeleton.named("mediapipe21")
        return Sequence(world[None], hand, FPS, extras=scene, constants=fixed)

    count = config.generated.sequences
    return [example(index) for index in tqdm(range(count), "Grasping", leave=False, disable=None)]


def generate_handling(rng: Generator, frames: int, solid: Solid | None = None) -> Handling:
    """Tries in which the hand cannot keep out of the object are thrown away."""
    time = np.arange(frames) / FPS * rng.uniform(0.8, 2)
    while True:
        own, shape = solid or random_solid(rng), standard_size(random_shape(rng))
        flesh = rng.uniform(0.75, 1.1)  # fingers differ in thickness, and give way
        plan = _plan(rng, _grip(rng, own, shape, flesh), shape, time)
        targets = _anchored(rng, plan.hand_pose.points(shape), plan.holding, own, flesh)
        weights = 0.4 + (2 * plan.holding[..., None] * _TIP_SHARES).reshape(frames, -1)
        hand = fit_with_contacts(
            plan.hand_pose, targets, np.insert(weights, 0, 1, 1), shape, own, flesh
        )
        joints = gaussian_filter1d(hand.points(shape), 0.6, axis=0, mode="nearest")
        if np.quantile((flesh * SKIN_RADII - own.distances(SKIN @ joints)).max(1), 0.95) < _SINKING:
            break
    # Some trackers put a fingertip on its pad.
    backs = forward_kinematics(hand.angles, shape).axes[:, :, 3, :, 2] @ hand.rotation.swapaxes(
        1, 2
    )
    joints[:, 4::4] -= rng.uniform(0, 6) * rng.uniform(0.6, 1.3, (5, 1)) * backs

    # Unless the other hand has it, an object that is let go stands still.
    carried = (
        np.clip(1 - 5 * plan.away, rng.random() < 0.5, 1) * rng.random() * (rng.random() > 0.1)
    )
    path = reaches(rng, time, rng.uniform(0.3, 1.5), 6)
    path = np.cumsum(carried * np.gradient(path, axis=0), 0) * np.repeat([2.5, 250], 3)
    rotations = Rotation.from_rotvec(path[:, :3]).as_matrix() @ plan.tumble.swapaxes(1, 2)
    return Handling(own, joints, rotations, path[:, 3:])


def _plan(rng: Generator, grip: Grip, shape: Shape, time: np.ndarray) -> _Plan:
    def spells(seconds: float, share: float, channels: int) -> np.ndarray:
        """From 0 to 1, and above 0 for about this share of the time."""
        raw = np.clip((reaches(rng, time, seconds, channels) - 1 + share) / max(share, 0.2), 0, 1)
        return gaussian_filter1d(raw, 1.5, axis=0)

    away = spells(rng.uniform(0.5, 1.6), rng.choice([0, 0.3, 0.5, 0.65, 0.9]), 1)
    lifts = spells(rng.uniform(0.2, 0.9), rng.uniform(0, 0.6), 5) * rng.uniform(0.1, 0.6)
    opening = np.maximum(np.minimum(3 * away, 1) * rng.uniform(0.3, 1), lifts)
    angles = grip.closed + opening[:, _FINGER_OF] * (grip.opened - grip.closed)
    angles += 0.12 * rng.random() ** 2 * drift(rng, time, 0.7, 3, 21)

    # The palm turns about the fingertips, which is how an object is turned in the hand.
    play = rng.random() * (reaches(rng, time, rng.uniform(0.25, 0.9), 6) - 0.5)
    play += 0.06 * rng.random() * drift(rng, time, 1, 2.5, 6)
    leave = rng.normal([0, 0, 0, 0, -0.5, 1], 0.35) + 0.4 * drift(rng, time, 0.6, 3, 6)
    palm_rotations = Rotation.from_rotvec(1.2 * play[:, :3] + away * leave[:, :3]).as_matrix()
    pivot = forward_kinematics(grip.closed, shape).points[4::4].mean(0)
    distance = away * rng.uniform(30, 250)
    shifts = 25 * play[:, 3:] + distance * leave[:, 3:] + pivot - palm_rotations @ pivot
    # While this hand is away, the other may turn the object over.
    tumble = rng.integers(2) * np.tanh((distance / 90) ** 2) * drift(rng, time, 0.5, 3, 3)
    tumble = Rotation.from_rotvec(tumble).as_matrix()
    position = (tumble @ (grip.position + shifts @ grip.rotation.T)[..., None])[..., 0]
    hand_pose = HandPose(
        position, tumble @ grip.rotation @ palm_rotations, np.clip(angles, LOW, HIGH)
    )
    return _Plan(hand_pose, grip.touching * np.clip(1 - opening / 0.12, 0, 1), away, tumble)


def _grip(rng: Generator, solid: Solid, shape: Shape, flesh: float) -> Grip:
    """The firmest of some tries: the open hand backs out of the object, and its fingers close."""
    fan = np.array([0.1, 0, -0.08, -0.2]) * rng.uniform(0.3, 2) + rng.normal(0, 0.05, 4)
    bent, curled = rng.uniform(-0.1, 0.5, 2), rng.uniform([0.5, 0.5], [1.5, 1.7])

    def pose(thumb: np.ndarray, bends: np.ndarray) -> np.ndarray:
        bends = np.append(bends, 0.6 * bends[1]) + rng.normal(0, 0.12, (4, 3))
        return np.clip(np.append(thumb, np.column_stack([fan, bends])), LOW, HIGH).astype(
            np.float32
        )

    opened = pose(rng.uniform([0.7, -0.3, -0.2, -0.1, -0.3], [1.35, 0.4, 0.2, 0.3, 0.2]), bent)
    closed = pose(rng.uniform([0.05, 0.1, -0.3, 0.1, -0.1], [0.5, 0.7, 0.2, 0.9, 1.1]), curled)
    skins = SKIN @ forward_kinematics(opened + _CURLS[:, None] * (closed - opened), shape).points
    rotations = Rotation.from_quat(rng.standard_normal((_TRIES, 4))).as_matrix()
    aims = rng.choice(solid.samples(rng, 200)[0], _TRIES) * rng.uniform(0.3, 1, (_TRIES, 1))
    pockets = rng.uniform([0, 60, -65], [30, 115, -25], (_TRIES, 1, 3))
    back = np.array([0, -rng.uniform(0, 0.7), 1])
    places = aims[:, None] + (_RETREATS[:, None] * back - pockets) @ rotations.swapaxes(1, 2)

    def gaps(skin: np.ndarray, places: np.ndarray) -> np.ndarray:
        turned = skin @ rotations.swapaxes(1, 2)[:, None]
        return solid.distances(turned + places[:, :, None]) - flesh * SKIN_RADII

    free = gaps(skins[:1], places).min(-1) > 0
    places = places[np.arange(_TRIES), np.where(free.any(1), free.argmax(1), -1)]
    nearest = gaps(skins, places[:, None])[..., _SKIN_OF].min(-1)  # (tries, curls, fingers)
    touching = (nearest < 0).any(1)
    score = np.minimum(touching.sum(1), 4) + 2 * touching[:, 0] + 2.5 * rng.random(_TRIES)
    best = (score - 9 * ~free.any(1)).argmax()
    curls = [
        np.interp(0, -np.minimum.accumulate(gap), _CURLS) if touches else rng.uniform(0.2, 0.9)
        for gap, touches in zip(nearest[best].T, touching[best], strict=True)
    ]
    held = opened + np.array(curls)[_FINGER_OF] * (closed - opened)
    return Grip(places[best], rotations[best], opened, held, touching[best])


def _anchored(
    rng: Generator, points: np.ndarray, holding: np.ndarray, solid: Solid, flesh: float
) -> np.ndarray:
    """While a finger holds, its tip stays where it landed, or creeps along the surface."""
    tips, grip = points[:, 4::4], 1 - 0.25 * rng.random(5) ** 3
    anchors = tips.copy()
    for frame in range(1, len(tips)):
        anchors[frame] += (grip * holding[frame])[:, None] * (anchors[frame - 1] - tips[frame])

    def moved(points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        fingers = (shifts[:, :, None] * _TIP_SHARES[:, None]).reshape(len(points), 20, 3)
        return points + np.pad(fingers, ((0, 0), (1, 0), (0, 0)))

    points = moved(points, anchors - tips)
    distances, normals = solid((SKIN @ points)[:, _SKIN_OF])
    gaps = distances - flesh * SKIN_RADII[_SKIN_OF]
    nearest = np.exp(gaps.min(-1, keepdims=True) - gaps)
    steps = np.einsum("tfs,tfsx->tfx", nearest * np.clip(gaps, -12, 12), normals)
    return moved(points, -holding[..., None] * steps / nearest.sum(-1, keepdims=True))

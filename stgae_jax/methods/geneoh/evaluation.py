"""GeneOH on recorded or generated grasps, beside the default model, which sees no object."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.signals import drift
from stgae_jax.datasets.sources import files_in
from stgae_jax.errors import InputError
from stgae_jax.formats.arrays import read_arrays
from stgae_jax.formats.objects import read_mesh, read_poses
from stgae_jax.kinematics.anatomy import size_of
from stgae_jax.kinematics.collision import RADII, SKIN, SKIN_RADII, along_capsules
from stgae_jax.kinematics.fitting import fit
from stgae_jax.kinematics.hand import Hand
from stgae_jax.methods.geneoh.api import Settings, against_object, sample_keys
from stgae_jax.methods.geneoh.contact_fit import Surface
from stgae_jax.methods.geneoh.data import Solid, generate_handling
from stgae_jax.methods.geneoh.method import STAGES
from stgae_jax.methods.geneoh.representation import FPS
from stgae_jax.models.weights import Model
from stgae_jax.motion.moving_object import MeshSurface, MovingObject
from stgae_jax.pipeline.points import denoise
from stgae_jax.report.evaluation import Results
from stgae_jax.training.config import Config
from stgae_jax.training.evaluation import Table

_LAYOUT = "mediapipe21"
_ALWAYS = ("model", "no offset stage")  # the variants that meet every noise
_LEAST_MOVE = 0.1  # mm from one frame to the next, for an object that is not still

Noise = Callable[[Generator, np.ndarray, Hand], np.ndarray]
CONTACT = 2.0  # mm between skin and object
_VOXEL = 3.0
_EVERY = 5  # the contact maps and volumes take every so many frames
_FADING = 10.0  # mm, in the motion consistency


class Grasp(NamedTuple):
    joints: np.ndarray  # (T, 21, 3) in mm at FPS
    thing: MovingObject


def results(config: Config, model: Model) -> Results:
    rng, data = np.random.default_rng([config.train.seed, 2**30]), config.data
    if data.path:
        grasps = list(recorded_grasps(data))
    else:
        count = math.ceil(min(data.test * data.generated.sequences, 8))
        grasps = [generated_grasp(rng, data.generated.frames) for _ in range(count)]
    source = data.path or "No data.path given, so using generated grasps"
    yield f"{source}: {len(grasps)} hands, {sum(len(x.joints) for x in grasps):,} frames.", None
    yield "While the hand touches. contact_iou: %; volume: cm³; consistency: mm²; others: mm.", None
    for name, noise in NOISES.items():
        rows = {row: x for row, x in variants().items() if name == "drift" or row in _ALWAYS}
        scores = table(rng, model, grasps, noise, rows)
        if name != "drift":
            scores = {f"{row}, {name}": x for row, x in scores.items() if row != "truth"}
        yield f"Under {name} noise.", scores


def recorded_grasps(config: DataConfig) -> Iterator[Grasp]:
    """Of .npz files with `left` or `right`, `fps`, poses, and the name of a mesh in meshes/."""
    for path in files_in(Path(str(config.path)), replace(config, suffixes=(".npz",))):
        arrays = read_arrays(path)
        if {"object", "fps"} <= arrays.keys():
            meshes = sorted((path.parent / "meshes").glob(f"{arrays['object']}.*"))
            if not meshes:
                raise InputError(f"{path.parent / 'meshes'} has no mesh {arrays['object']}.")
            poses = read_poses(path)
            frames = np.arange(0, len(poses[0]) - 0.5, arrays["fps"] / FPS).round().astype(int)
            thing = MovingObject(*read_mesh(meshes[0]), *(x[frames] for x in poses))
            yield from (Grasp(arrays[x][frames], thing) for x in ("left", "right") if x in arrays)


def generated_grasp(rng: Generator, frames: int) -> Grasp:
    """Of a ball, whose mesh is easy to make."""
    radius = rng.uniform(25, 45)
    ball = Solid(lambda points: np.linalg.norm(points, axis=0) - radius)
    _, joints, rotations, translations = generate_handling(rng, frames, ball)
    vertices = ball.samples(rng, 1500)[0]
    thing = MovingObject(vertices, ConvexHull(vertices).simplices, rotations, translations)
    return Grasp(thing.to_world(joints), thing)


def drifting(rng: Generator, joints: np.ndarray, hand: Hand | None = None) -> np.ndarray:
    """On each axis: 4 mm of jitter, and 7 mm by which the whole hand drifts below 0.5 Hz."""
    slow = drift(rng, np.arange(len(joints)) / FPS, 0.5, 3, 3)
    return joints + rng.normal(0, 4, joints.shape) + 7 * slow[:, None]


def _perturbed(draw: Callable[[Generator, tuple], np.ndarray], *sizes: float) -> Noise:
    """The paper's noise, on each frame's translation, rotation and angles."""

    def noise(rng: Generator, joints: np.ndarray, hand: Hand) -> np.ndarray:
        shift, turn, bend = (
            x * draw(rng, (len(hand), n)) for x, n in zip(sizes, (3, 3, 21), strict=True)
        )
        turned = hand.rotation @ Rotation.from_rotvec(turn).as_matrix()
        moved = replace(
            hand, position=hand.position + shift, rotation=turned, angles=hand.angles + bend
        )
        return joints + moved.joints() - hand.joints()

    return noise


NOISES: dict[str, Noise] = {
    "drift": drifting,
    "gaussian": _perturbed(lambda rng, shape: rng.standard_normal(shape), 10, 0.1, 0.25),
    "beta": _perturbed(lambda rng, shape: rng.beta(8, 2, shape), 10, 0.05, 0.15),
}


def variants() -> dict[str, Settings]:
    whole = Settings()

    def without(stages: np.ndarray) -> Settings:
        return whole._replace(
            schedule=whole.schedule._replace(levels=tuple(~stages * whole.schedule.levels))
        )

    rows = {
        f"no {name} stage": without(x)
        for name, x in zip(STAGES, np.eye(3, dtype=bool), strict=True)
    }
    rows["no offset stage"] = whole._replace(offset_levels=())
    alone = without(np.ones(3, bool))._replace(offset_levels=())
    return {"model": whole, **rows, "last fit alone": alone}


def table(
    rng: Generator, model: Model, grasps: list[Grasp], noise: Noise, rows: dict[str, Settings]
) -> Table:
    found: dict[str, list[dict[str, np.ndarray]]] = {}
    for joints, thing in grasps:
        hand, surface = fit(joints, _LAYOUT), MeshSurface(thing.vertices, thing.faces)
        scene = contact_scene(surface, surface.samples(4000)[0], float(size_of(hand.shape)))
        truth, keys = thing.to_own_axes(joints), sample_keys(jax.random.key(rng.integers(2**31)), 1)
        noisy = noise(rng, joints, hand)
        if touches(scene, truth).sum() < 2:
            continue
        clean = denoise(noisy, _LAYOUT, FPS, max_gap=None)
        results = {"truth": joints, "input": noisy, "default": clean}
        results |= {
            name: against_object(model, clean, _LAYOUT, thing, FPS, keys, settings=x)
            for name, x in rows.items()
        }
        steps = np.diff(thing.to_world(scene.skin[None, :8]), axis=0)
        moving = np.linalg.norm(steps, axis=-1).mean(1) > _LEAST_MOVE
        for name, result in results.items():
            found.setdefault(name, []).append(
                measures(scene, thing.to_own_axes(result), truth, moving)
            )
    if not found:
        raise InputError("No recording has a hand that touches its object. See docs/geneoh.md.")
    return {
        name: {
            x: float(np.concatenate([clip[x].ravel() for clip in clips]).mean()) for x in clips[0]
        }
        for name, clips in found.items()
    }


class ContactScene(NamedTuple):
    surface: Surface
    skin: np.ndarray  # (P, 3) points on the object
    voxels: np.ndarray  # (V, 3) centres inside it
    size: float  # of the hand


def contact_scene(surface: Surface, skin: np.ndarray, size: float) -> ContactScene:
    axes = (
        np.arange(low, high, _VOXEL) for low, high in zip(skin.min(0), skin.max(0), strict=True)
    )
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3) + _VOXEL / 2
    return ContactScene(surface, skin, grid[surface(grid)[0] < 0], size)


def touches(scene: ContactScene, joints: np.ndarray) -> np.ndarray:
    """(T,) whether the hand is in contact."""
    return _depths(scene, joints) > -CONTACT


def measures(
    scene: ContactScene, joints: np.ndarray, truth: np.ndarray, moving: np.ndarray
) -> dict[str, np.ndarray]:
    """Samples to average, over the frames in which the true hand touches the object.

    `moving` says from which frames to the next the object moves.
    """
    held = touches(scene, truth)
    (distances, _), (true_distances, _) = scene.surface(joints), scene.surface(truth)
    steps = np.linalg.norm(np.diff(joints, axis=0), axis=-1)
    touching = true_distances < scene.size * RADII[2] + CONTACT
    nearest = np.abs(distances[:-1]).argmin(1)[:, None]
    lag = np.take_along_axis(np.exp(-np.abs(distances[:-1]) / _FADING) * steps, nearest, 1)
    some = np.flatnonzero(held)[::_EVERY]
    maps = [_within(scene.skin, x[some], scene.size, CONTACT) for x in (joints, truth)]
    errors = np.linalg.norm(joints - truth, axis=-1)
    return {
        "mpjpe": errors[held],
        "contact_iou": 100 * (maps[0] & maps[1]).sum(1) / np.maximum((maps[0] | maps[1]).sum(1), 1),
        "volume": _within(scene.voxels, joints[some], scene.size, 0).sum(1) * _VOXEL**3 / 1000,
        "penetration": np.maximum(_depths(scene, joints[held]), 0),
        "proximity": np.abs(np.abs(distances) - np.abs(true_distances))[held],
        "consistency": lag[moving & held[:-1]] ** 2,
        "slip": steps[touching[1:] & touching[:-1]],
        "mpjpe_all": errors,
    }


def _depths(scene: ContactScene, joints: np.ndarray) -> np.ndarray:
    return (scene.size * SKIN_RADII - scene.surface(SKIN @ joints)[0]).max(1)


def _within(points: np.ndarray, joints: np.ndarray, size: float, margin: float) -> np.ndarray:
    """(T, P): which points lie in the capsules, which are taken as rows of balls."""
    balls = np.concatenate([along_capsules(share) for share in np.linspace(0, 1, 9)])
    tree, found = KDTree(points), np.zeros((len(joints), len(points)), bool)
    for row, centres in zip(found, balls @ joints, strict=True):
        for inside in tree.query_ball_point(centres, size * np.tile(RADII, 9) + margin):
            row[inside] = True
    return found

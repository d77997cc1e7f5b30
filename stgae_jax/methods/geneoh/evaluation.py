"""Score GeneOH on recorded or generated grasps, beside the default model, which sees no object.

eval.py calls `results`. Each true grasp gets three kinds of simulated noise, is cleaned by the
whole method and by variants of it, and is scored by `measures`. Lengths are in mm.
"""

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
from stgae_jax.methods.geneoh.method import STAGES, GeneOHConfig
from stgae_jax.methods.geneoh.representation import FPS
from stgae_jax.models.weights import Model
from stgae_jax.motion.moving_object import MeshSurface, MovingObject
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.pipeline.points import denoise
from stgae_jax.report.evaluation import Results
from stgae_jax.training.config import Config
from stgae_jax.training.evaluation import Table

Noise = Callable[[Generator, np.ndarray, Hand], np.ndarray]
"""Maps a generator, true (T, 21, 3) joints and the hand fitted to them to noisy joints."""

_LAYOUT = "mediapipe21"
_MOST_GENERATED_GRASPS = 8
_GENTLER_STRENGTHS = (0.25, 0.05)  # the shares of the paper's diffusion steps that are also tried
_SURFACE_POINTS = 4000  # in a contact map

_CONTACT_GAP = 2.0  # mm between skin and object, within which they touch
_LEAST_MOVE = 0.1  # mm from one frame to the next, for an object that is not still
_VOXEL = 3.0  # mm along each side of the cubes that measure a volume
_STRIDE = 5  # the contact maps and volumes take every so many frames
_DECAY_LENGTH = 10.0  # mm: the paper's motion consistency has e^(-100 d), with d in metres
_BALLS_PER_CAPSULE = 9
_THUMB_TIP_RADIUS = RADII[2]


class Grasp(NamedTuple):
    """A grasp is one hand's true motion, and the object that it handles."""

    joints: np.ndarray  # (T, 21, 3) in mm at FPS
    moving_object: MovingObject


class Variant(NamedTuple):
    """A variant is one way to clean a grasp, which makes a row of a table."""

    model: Model
    settings: Settings = Settings()
    samples: int = 1


def results(config: Config, model: Model) -> Results:
    """Yield a table of scores for each kind of noise, after two remarks on the data and units.

    The grasps are the recordings in `data.path`, or else generated ones.
    """
    rng = np.random.default_rng([config.train.seed, 2**30])  # no training example has this stream
    data = config.data
    if data.path:
        grasps = list(recorded_grasps(data))
    else:
        count = math.ceil(min(data.test * data.generated.sequences, _MOST_GENERATED_GRASPS))
        grasps = [generated_grasp(rng, data.generated.frames) for _ in range(count)]
    source = data.path or "No data.path given, so using generated grasps"
    yield f"{source}: {len(grasps)} hands, {sum(len(x.joints) for x in grasps):,} frames.", None
    yield "While the hand touches. contact_iou: %; volume: cm³; consistency: mm²; others: mm.", None
    # How to sample is the evaluation's choice, whatever the run stored.
    assert isinstance(config.model, GeneOHConfig) and isinstance(model.config, GeneOHConfig)
    stride, samples = config.model.stride, config.model.test_samples
    model = model._replace(config=replace(model.config, stride=stride, test_samples=samples))
    for name, noise in NOISES.items():
        scores = table(rng, grasps, noise, variants(model, name))
        if name != "drift":
            scores = {f"{row}, {name}": x for row, x in scores.items() if row != "truth"}
        yield f"Under {name} noise.", scores


def recorded_grasps(config: DataConfig) -> Iterator[Grasp]:
    """Yield a grasp at about 30 fps for each hand in the .npz files of `config.path`.

    A file holds `left` or `right` joints, `fps`, the object's poses, and in `object` the name of a
    mesh in the folder meshes/ beside it. Files without `object` or `fps` are skipped.

    Raises:
        InputError: if a file's mesh is not there.
    """
    for path in files_in(Path(str(config.path)), replace(config, suffixes=(".npz",))):
        arrays = read_arrays(path)
        if {"object", "fps"} <= arrays.keys():
            meshes = sorted((path.parent / "meshes").glob(f"{arrays['object']}.*"))
            if not meshes:
                raise InputError(f"{path.parent / 'meshes'} has no mesh {arrays['object']}.")
            poses = read_poses(path)
            frames = np.arange(0, len(poses[0]) - 0.5, arrays["fps"] / FPS).round().astype(int)
            moving_object = MovingObject(*read_mesh(meshes[0]), *(x[frames] for x in poses))
            for side in ("left", "right"):
                if side in arrays:
                    yield Grasp(arrays[side][frames], moving_object)


def generated_grasp(rng: Generator, frames: int) -> Grasp:
    """Generate a left hand that handles a ball, which is the solid whose mesh is easy to make."""
    radius = rng.uniform(25, 45)
    ball = Solid(lambda points: np.linalg.norm(points, axis=0) - radius)
    _, joints, rotations, translations = generate_handling(rng, frames, ball)
    vertices = ball.samples(rng, 1500)[0]
    moving_object = MovingObject(vertices, ConvexHull(vertices).simplices, rotations, translations)
    return Grasp(moving_object.to_world(joints), moving_object)


def drifting(rng: Generator, joints: np.ndarray, hand: Hand | None = None) -> np.ndarray:
    """Add 4 mm of jitter to each joint, and 7 mm of drift below 0.5 Hz to the whole hand.

    Both are standard deviations on each axis. `hand` is unused, and only makes this a `Noise`.
    """
    slow = drift(rng, np.arange(len(joints)) / FPS, 0.5, 3, 3)
    return joints + rng.normal(0, 4, joints.shape) + 7 * slow[:, None]


def _pose_noise(
    draw: Callable[[Generator, tuple], np.ndarray], shift: float, turn: float, bend: float
) -> Noise:
    """Return the paper's kind of noise, which perturbs each frame's place, rotation and angles.

    `draw` gives random numbers of a shape. They are scaled by `shift` in mm, and by `turn` and
    `bend` in radians.
    """

    def noise(rng: Generator, joints: np.ndarray, hand: Hand) -> np.ndarray:
        """Move the joints as far as the perturbation moves those of the fitted hand."""
        shifts = shift * draw(rng, (len(hand), 3))
        turns = turn * draw(rng, (len(hand), 3))
        bends = bend * draw(rng, (len(hand), 21))
        turned = hand.rotation @ Rotation.from_rotvec(turns).as_matrix()
        moved = replace(
            hand, position=hand.position + shifts, rotation=turned, angles=hand.angles + bends
        )
        return joints + moved.joints() - hand.joints()

    return noise


NOISES: dict[str, Noise] = {
    "drift": drifting,
    "gaussian": _pose_noise(lambda rng, n: rng.standard_normal(n), shift=10, turn=0.1, bend=0.25),
    "beta": _pose_noise(lambda rng, n: rng.beta(8, 2, n), shift=10, turn=0.05, bend=0.15),
}


def untrained(model: Model) -> Model:
    """Return the model with fresh weights. Each network's last layer is then zero."""
    init = model.config.build(Skeleton.named(_LAYOUT)).init
    return model._replace(variables=jax.jit(init)(jax.random.key(0)))


def variants(model: Model, noise: str) -> dict[str, Variant]:
    """Return the whole method and the variants that meet one of NOISES, by their rows' names.

    The ablations of the three stages and of training meet only the drift. The choice among many
    samples meets only the paper's two kinds of noise.
    """
    config = model.config
    assert isinstance(config, GeneOHConfig)
    rows = {"model": Variant(model)}
    if config.offsets:
        rows["no offset stage"] = Variant(model, Settings(offset_levels=()))
    if config.design == "paper":
        for share in _GENTLER_STRENGTHS:
            rows[f"{share:.0%} of the steps"] = Variant(model, Settings((share,) * len(STAGES)))
    if noise == "drift":
        for name, strengths in zip(STAGES, 1 - np.eye(len(STAGES)), strict=True):
            rows[f"no {name} stage"] = Variant(model, Settings(tuple(strengths)))
        rows["last fit alone"] = Variant(model, Settings((0,) * len(STAGES), offset_levels=()))
        rows["untrained"] = Variant(untrained(model))
    elif config.test_samples > 1:
        rows[f"nearest of {config.test_samples}"] = Variant(model, samples=config.test_samples)
    return rows


def table(rng: Generator, grasps: list[Grasp], noise: Noise, rows: dict[str, Variant]) -> Table:
    """Add noise to the grasps, clean them by each row's variant, and return the mean measures.

    The table also has rows for the truth, the noisy input and the default model. Under the drift, a
    last row, "between samples", scores a second sample of the row "model" with the first as its
    truth. A grasp that touches its object in fewer than two frames is left out.

    Raises:
        InputError: if that leaves no grasp.
    """
    measured: dict[str, list[dict[str, np.ndarray]]] = {}
    for joints, moving_object in grasps:
        hand = fit(joints, _LAYOUT)
        surface = MeshSurface(moving_object.vertices, moving_object.faces)
        surface_points = surface.samples(_SURFACE_POINTS)[0]
        scene = contact_scene(surface, surface_points, float(size_of(hand.shape)))
        truth = moving_object.to_own_axes(joints)
        key = jax.random.key(rng.integers(2**31))
        noisy = noise(rng, joints, hand)
        if touches(scene, truth).sum() < 2:
            continue
        clean = denoise(noisy, _LAYOUT, FPS, max_gap=None)
        motions = {"truth": joints, "input": noisy, "default": clean}
        take = noisy, clean, _LAYOUT, moving_object, FPS
        for name, (model, settings, count) in rows.items():
            motions[name] = against_object(model, *take, sample_keys(key, count), settings=settings)
        # A few points of its surface show whether the object moves.
        steps = np.diff(moving_object.to_world(surface_points[None, :8]), axis=0)
        moving = np.linalg.norm(steps, axis=-1).mean(1) > _LEAST_MOVE
        for name, motion in motions.items():
            samples = measures(scene, moving_object.to_own_axes(motion), truth, moving)
            measured.setdefault(name, []).append(samples)
        if noise is drifting:
            second = against_object(rows["model"].model, *take, sample_keys(key, 2)[1:])
            pair = moving_object.to_own_axes(second), moving_object.to_own_axes(motions["model"])
            measured.setdefault("between samples", []).append(measures(scene, *pair, moving))
    if not measured:
        raise InputError("No recording has a hand that touches its object. See docs/geneoh.md.")
    return {
        row: {
            measure: float(np.concatenate([clip[measure].ravel() for clip in clips]).mean())
            for measure in clips[0]
        }
        for row, clips in measured.items()
    }


class ContactScene(NamedTuple):
    """This holds what measuring contact needs: the object in its own axes, and the hand's size."""

    surface: Surface
    surface_points: np.ndarray  # (P, 3), on which contact is mapped
    voxels: np.ndarray  # (V, 3) centres of the cubes that fill the object
    hand_size: float  # 1 for the standard hand


def contact_scene(surface: Surface, surface_points: np.ndarray, hand_size: float) -> ContactScene:
    """Fill the object with voxels, and return all that `measures` needs to know of it."""
    bounds = zip(surface_points.min(0), surface_points.max(0), strict=True)
    axes = (np.arange(low, high, _VOXEL) for low, high in bounds)
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3) + _VOXEL / 2
    inside = surface(grid)[0] < 0
    return ContactScene(surface, surface_points, grid[inside], hand_size)


def touches(scene: ContactScene, joints: np.ndarray) -> np.ndarray:
    """Return for each frame whether the hand's skin is within 2 mm of the object, or inside it."""
    return _penetration_depths(scene, joints) > -_CONTACT_GAP


def measures(
    scene: ContactScene, joints: np.ndarray, truth: np.ndarray, moving: np.ndarray
) -> dict[str, np.ndarray]:
    """Compare a hand with the true one, and return each measure's samples, to be averaged.

    Args:
        scene: the object.
        joints: (T, 21, 3) to be scored, in the object's axes.
        truth: likewise.
        moving: (T - 1,) whether the object moves from each frame to the next.

    Returns:
        The samples by name. All but the last are taken only while the true hand touches.

        - mpjpe: each joint's error, in mm.
        - contact_iou: the overlap of the surface that the two hands touch, in %.
        - volume: of the hand inside the object, in cm³.
        - penetration: the skin's greatest depth in the object, in mm.
        - proximity: the error of each joint's distance from the surface, in mm.
        - consistency: the squared step of the nearest joint on a moving object, in mm². It fades
          with that joint's distance from the surface.
        - slip: the step on the object of each joint that truly touches, in mm.
        - mpjpe_all: each joint's error in every frame, in mm.
    """
    held = touches(scene, truth)
    errors = np.linalg.norm(joints - truth, axis=-1)
    distances = scene.surface(joints)[0]
    true_distances = scene.surface(truth)[0]

    steps = np.linalg.norm(np.diff(joints, axis=0), axis=-1)
    joint_touches = true_distances < scene.hand_size * _THUMB_TIP_RADIUS + _CONTACT_GAP
    nearest_joint = np.abs(distances[:-1]).argmin(1)[:, None]
    faded_steps = np.exp(-np.abs(distances[:-1]) / _DECAY_LENGTH) * steps
    nearest_steps = np.take_along_axis(faded_steps, nearest_joint, 1)

    sampled = np.flatnonzero(held)[::_STRIDE]
    contacts, true_contacts = (
        _within_hand(scene.surface_points, hand[sampled], scene.hand_size, _CONTACT_GAP)
        for hand in (joints, truth)
    )
    intersection = (contacts & true_contacts).sum(1)
    union = (contacts | true_contacts).sum(1)
    shared_voxels = _within_hand(scene.voxels, joints[sampled], scene.hand_size, 0).sum(1)
    return {
        "mpjpe": errors[held],
        "contact_iou": 100 * intersection / np.maximum(union, 1),
        "volume": shared_voxels * _VOXEL**3 / 1000,
        "penetration": np.maximum(_penetration_depths(scene, joints[held]), 0),
        "proximity": np.abs(np.abs(distances) - np.abs(true_distances))[held],
        "consistency": nearest_steps[moving & held[:-1]] ** 2,
        "slip": steps[joint_touches[1:] & joint_touches[:-1]],
        "mpjpe_all": errors,
    }


def _penetration_depths(scene: ContactScene, joints: np.ndarray) -> np.ndarray:
    """Return (T,) mm by which the skin goes deepest into the object: negative if it is clear."""
    return (scene.hand_size * SKIN_RADII - scene.surface(SKIN @ joints)[0]).max(1)


def _within_hand(
    points: np.ndarray, joints: np.ndarray, hand_size: float, margin: float
) -> np.ndarray:
    """Return (T, P): whether each point lies inside the hand, or within `margin` mm of it.

    Each of the hand's capsules is taken as a row of balls.
    """
    shares = np.linspace(0, 1, _BALLS_PER_CAPSULE)
    balls = np.concatenate([along_capsules(share) for share in shares])
    radii = hand_size * np.tile(RADII, _BALLS_PER_CAPSULE) + margin
    tree = KDTree(points)
    within = np.zeros((len(joints), len(points)), bool)
    for row, centres in zip(within, balls @ joints, strict=True):
        for inside in tree.query_ball_point(centres, radii):
            row[inside] = True
    return within

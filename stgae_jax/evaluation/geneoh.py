"""GeneOH on recorded or generated grasps, beside the default model, which sees no object."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.grasps import generate_handling
from stgae_jax.datasets.signals import drift
from stgae_jax.datasets.solids import Solid
from stgae_jax.datasets.sources import files_in
from stgae_jax.errors import InputError
from stgae_jax.evaluation.contact import judge_of, measures, touches
from stgae_jax.evaluation.denoising import Table
from stgae_jax.formats.arrays import read_arrays
from stgae_jax.formats.objects import read_mesh, read_poses
from stgae_jax.inference.denoise import denoise
from stgae_jax.inference.grasp import Settings, against_object, sample_keys
from stgae_jax.inference.weights import Model
from stgae_jax.methods.geneoh.method import STAGES
from stgae_jax.methods.geneoh.representation import FPS
from stgae_jax.motion.hand.anatomy import size_of
from stgae_jax.motion.hand.fitted import Hand
from stgae_jax.motion.hand.fitting import fit
from stgae_jax.motion.moving_object import MeshSurface, MovingObject

_LAYOUT = "mediapipe21"
_LEAST_MOVE = 0.1  # mm from one frame to the next, for an object that is not still

Noise = Callable[[Generator, np.ndarray, Hand], np.ndarray]


class Grasp(NamedTuple):
    joints: np.ndarray  # (T, 21, 3) in mm at FPS
    thing: MovingObject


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
    return {"model": whole, **rows, "last fit alone": without(np.ones(3, bool))}


def table(
    rng: Generator, model: Model, grasps: list[Grasp], noise: Noise, rows: dict[str, Settings]
) -> Table:
    found: dict[str, list[dict[str, np.ndarray]]] = {}
    for joints, thing in grasps:
        hand, surface = fit(joints, _LAYOUT), MeshSurface(thing.vertices, thing.faces)
        judge = judge_of(surface, surface.samples(4000)[0], float(size_of(hand.shape)))
        truth, keys = thing.to_own_axes(joints), sample_keys(jax.random.key(rng.integers(2**31)), 1)
        noisy = noise(rng, joints, hand)
        if touches(judge, truth).sum() < 2:
            continue
        clean = denoise(noisy, _LAYOUT, FPS)
        results = {"truth": joints, "input": noisy, "default": clean}
        results |= {
            name: against_object(model, clean, _LAYOUT, thing, FPS, keys, settings=x)
            for name, x in rows.items()
        }
        steps = np.diff(thing.to_world(judge.skin[None, :8]), axis=0)
        moving = np.linalg.norm(steps, axis=-1).mean(1) > _LEAST_MOVE
        for name, result in results.items():
            found.setdefault(name, []).append(
                measures(judge, thing.to_own_axes(result), truth, moving)
            )
    if not found:
        raise InputError("No recording has a hand that touches its object. See docs/geneoh.md.")
    return {
        name: {
            x: float(np.concatenate([clip[x].ravel() for clip in clips]).mean()) for x in clips[0]
        }
        for name, clips in found.items()
    }

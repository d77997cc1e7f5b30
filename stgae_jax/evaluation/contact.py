"""GeneOH's measures of a capsule hand against an object, in the object's axes and in mm."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stgae_jax.motion.hand.collision import RADII, SKIN, SKIN_RADII, along_capsules
from stgae_jax.motion.hand.pressing import Surface

CONTACT = 2.0  # mm between skin and object
_VOXEL = 3.0
_EVERY = 5  # the contact maps and volumes take every so many frames
_FADING = 10.0  # mm, in the motion consistency


class Judge(NamedTuple):
    surface: Surface
    skin: np.ndarray  # (P, 3) points on the object
    voxels: np.ndarray  # (V, 3) centres inside it
    size: float  # of the hand


def judge_of(surface: Surface, skin: np.ndarray, size: float) -> Judge:
    axes = (
        np.arange(low, high, _VOXEL) for low, high in zip(skin.min(0), skin.max(0), strict=True)
    )
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3) + _VOXEL / 2
    return Judge(surface, skin, grid[surface(grid)[0] < 0], size)


def touches(judge: Judge, joints: np.ndarray) -> np.ndarray:
    """(T,) whether the hand is in contact."""
    return _depths(judge, joints) > -CONTACT


def measures(
    judge: Judge, joints: np.ndarray, truth: np.ndarray, moving: np.ndarray
) -> dict[str, np.ndarray]:
    """Samples to average, over the frames in which the true hand touches the object.

    `moving` says from which frames to the next the object moves.
    """
    held = touches(judge, truth)
    (distances, _), (true_distances, _) = judge.surface(joints), judge.surface(truth)
    steps = np.linalg.norm(np.diff(joints, axis=0), axis=-1)
    touching = true_distances < judge.size * RADII[2] + CONTACT
    nearest = np.abs(distances[:-1]).argmin(1)[:, None]
    lag = np.take_along_axis(np.exp(-np.abs(distances[:-1]) / _FADING) * steps, nearest, 1)
    some = np.flatnonzero(held)[::_EVERY]
    maps = [_within(judge.skin, x[some], judge.size, CONTACT) for x in (joints, truth)]
    errors = np.linalg.norm(joints - truth, axis=-1)
    return {
        "mpjpe": errors[held],
        "contact_iou": 100 * (maps[0] & maps[1]).sum(1) / np.maximum((maps[0] | maps[1]).sum(1), 1),
        "volume": _within(judge.voxels, joints[some], judge.size, 0).sum(1) * _VOXEL**3 / 1000,
        "penetration": np.maximum(_depths(judge, joints[held]), 0),
        "proximity": np.abs(np.abs(distances) - np.abs(true_distances))[held],
        "consistency": lag[moving & held[:-1]] ** 2,
        "slip": steps[touching[1:] & touching[:-1]],
        "mpjpe_all": errors,
    }


def _depths(judge: Judge, joints: np.ndarray) -> np.ndarray:
    return (judge.size * SKIN_RADII - judge.surface(SKIN @ joints)[0]).max(1)


def _within(points: np.ndarray, joints: np.ndarray, size: float, margin: float) -> np.ndarray:
    """(T, P): which points lie in the capsules, which are taken as rows of balls."""
    balls = np.concatenate([along_capsules(share) for share in np.linspace(0, 1, 9)])
    tree, found = KDTree(points), np.zeros((len(joints), len(points)), bool)
    for row, centres in zip(found, balls @ joints, strict=True):
        for inside in tree.query_ball_point(centres, size * np.tile(RADII, 9) + margin):
            row[inside] = True
    return found

"""How calm a recording is. These need no ground truth. Motion is (T, N, 3), with NaN."""

import warnings

import numpy as np

from stgae_jax.motion.skeleton import Skeleton


def jitter(joints: np.ndarray, clips: tuple[slice, ...]) -> float:
    """The mean length of the second difference, in the motion's unit. NaN if there is none."""
    bends = np.concatenate([np.diff(joints[clip], 2, axis=0) for clip in clips])
    with warnings.catch_warnings(action="ignore"):
        return float(np.nanmean(np.linalg.norm(bends, axis=-1)))


def bone_variation(joints: np.ndarray, skeleton: Skeleton) -> float:
    """The bones' mean deviation from their median lengths, as a share of those lengths."""
    parents, children = np.array(skeleton.bones, int).reshape(-1, 2).T
    lengths = np.linalg.norm(joints[:, children] - joints[:, parents], axis=-1)
    with warnings.catch_warnings(action="ignore"):
        usual = np.nanmedian(lengths, 0)
        return float(np.nanmean(np.abs(lengths - usual)) / np.nanmean(usual))

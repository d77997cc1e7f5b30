"""Any recording as a new BVH file, whose rest pose is its first frame."""

import re
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.bvh.writer import Node, write_bvh
from stgae_jax.formats.naming import unique_names
from stgae_jax.formats.numbers import formatter
from stgae_jax.formats.recording import Recording
from stgae_jax.motion import rig


def export_bvh(file: BinaryIO, recording: Recording) -> None:
    """Each joint also has position channels, since a tracker's bones change their length."""
    if missing := np.sum(~np.isfinite(recording.joints).all(-1)):
        raise InputError(
            f"BVH cannot hold a missing joint, and {missing:,} samples are missing. Fill them "
            "with stgae denoise and a larger --max-gap, or write .trc or .c3d."
        )
    names, parents, targets = _tree(recording)
    rest = targets[:, 0] - np.where(np.less(parents, 0)[:, None], 0, targets[parents, 0])
    still = rig.Pose(
        np.tile(np.eye(3), (*targets.shape[:2], 1, 1)),
        np.repeat(rest[:, None], targets.shape[1], 1),
    )
    pose = rig.fitted(parents, still, targets, [True] * len(names), [True] * len(names))
    rest[0] = 0
    nodes = [Node(*node, slides=True) for node in zip(names, parents, rest, strict=True)]
    write_bvh(file, nodes, pose, recording.fps or 1, formatter(recording.joints, ""))


def _tree(recording: Recording) -> tuple[list[str], list[int], np.ndarray]:
    """Names, parents and (N, T, 3) positions, depth first. Several roots hang from an origin."""
    parents = np.full(len(recording.names), -1)
    for part in recording.parts:
        for parent, child in part.skeleton.bones:
            parents[part.points[child]] = part.points[parent]
    names = [re.sub(r"[\s{}]", "_", name) for name in recording.names]
    positions = recording.joints.swapaxes(0, 1).astype(float)
    if np.sum(parents < 0) > 1:
        parents = np.append(np.where(parents < 0, len(names), parents), -1)
        names, positions = [*names, "origin"], np.pad(positions, ((0, 1), (0, 0), (0, 0)))
    order, waiting = [], [int(parents.argmin())]
    while waiting:
        order.append(waiting.pop())
        waiting += np.flatnonzero(parents == order[-1])[::-1].tolist()
    names = [name.replace(" ", "_") for name in unique_names(names)]
    return (
        [names[i] for i in order],
        [order.index(p) if p >= 0 else -1 for p in parents[order]],
        positions[order],
    )

"""Any recording as a new BVH file, whose rest pose is its first frame."""

import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.naming import unique_names
from stgae_jax.formats.numbers import formatter
from stgae_jax.formats.recording import Recording
from stgae_jax.motion import rig

_ORDER = "ZXY"
_CHANNELS = "CHANNELS 6 Xposition Yposition Zposition Zrotation Xrotation Yrotation"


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
    angles = [rig.as_degrees(_ORDER, turns, np.zeros(3)) for turns in pose.rotations]
    channels = np.concatenate([pose.offsets, np.unwrap(angles, axis=1, period=360)], -1)
    spell = formatter(recording.joints, "")

    def branch(joint: int, indent: str) -> Iterator[str]:
        yield f"{indent}{'JOINT' if joint else 'ROOT'} {names[joint]}\n{indent}{{"
        yield f"{indent}\tOFFSET {' '.join(spell(rest[joint] * bool(joint)))}"
        yield f"{indent}\t{_CHANNELS}"
        children = [child for child, parent in enumerate(parents) if parent == joint]
        for child in children:
            yield from branch(child, indent + "\t")
        if not children:
            yield from (f"{indent}\t{line}" for line in ("End Site", "{", "\tOFFSET 0 0 0", "}"))
        yield f"{indent}}}"

    step = 1 / (recording.fps or 1)
    header = [
        "HIERARCHY",
        *branch(0, ""),
        "MOTION",
        f"Frames: {targets.shape[1]}",
        f"Frame Time: {step:.8f}",
    ]
    file.writelines(f"{line}\n".encode() for line in header)
    frames = (frame.ravel().tolist() for frame in channels.swapaxes(0, 1))
    file.writelines(f"{' '.join(spell(frame))}\n".encode() for frame in frames)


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

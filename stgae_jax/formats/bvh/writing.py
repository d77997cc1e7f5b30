"""A rig and its motion, or any recording, as a new BVH file."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.naming import unique_names
from stgae_jax.formats.numbers import formatter
from stgae_jax.formats.recording import Recording
from stgae_jax.kinematics import rig

_POSITIONS = "Xposition Yposition Zposition"


class Node(NamedTuple):
    """A joint of a rig that is to be written."""

    name: str | None  # None: the end of a bone, which has no channels
    parent: int
    offset: np.ndarray
    translates: bool = False
    order: str = "ZXY"  # of its rotation channels, unless its motion would meet gimbal lock in it


def write_bvh(
    file: BinaryIO,
    nodes: Sequence[Node],
    pose: rig.Pose,
    fps: float,
    spell: Callable[[Iterable[float]], list[str]],
) -> None:
    """Write a rig and its motion. The `nodes` are listed depth first, from one root."""
    orders = [
        rig.order_without_lock(node.order, rotations)
        for node, rotations in zip(nodes, pose.rotations, strict=True)
    ]

    def branch(index: int, indent: str) -> Iterator[str]:
        node = nodes[index]
        title = f"{'JOINT' if index else 'ROOT'} {node.name}" if node.name else "End Site"
        yield f"{indent}{title}\n{indent}{{\n{indent}\tOFFSET {' '.join(spell(node.offset))}"
        if node.name:
            turns = " ".join(f"{axis}rotation" for axis in orders[index])
            yield f"{indent}\tCHANNELS {f'6 {_POSITIONS}' if node.translates else 3} {turns}"
        children = [child for child, other in enumerate(nodes) if other.parent == index]
        for child in children:
            yield from branch(child, indent + "\t")
        if node.name and not children:
            yield from (f"{indent}\t{line}" for line in ("End Site", "{", "\tOFFSET 0 0 0", "}"))
        yield f"{indent}}}"

    channels: list[np.ndarray] = []
    for node, order, rotations, offsets in zip(nodes, orders, *pose, strict=True):
        if node.name:
            degrees = rig.as_curves(order, rotations)
            channels += [offsets, degrees] if node.translates else [degrees]
    frames = np.hstack(channels)
    header = ["HIERARCHY", *branch(0, ""), "MOTION", f"Frames: {len(frames)}"]
    file.writelines(f"{line}\n".encode() for line in (*header, f"Frame Time: {1 / fps:.8f}"))
    file.writelines(f"{' '.join(spell(frame.tolist()))}\n".encode() for frame in frames)


def export_bvh(file: BinaryIO, recording: Recording) -> None:
    """Write a recording as rotations of fixed bones. Roots get position channels, and no offset.

    Blender puts such a channel in the offset's place, and three.js adds the two.
    """
    if missing := np.sum(~np.isfinite(recording.joints).all(-1)):
        raise InputError(
            f"BVH cannot hold a missing joint, and {missing:,} samples are missing. Fill them "
            "with stgae denoise and a larger --max-gap, or write .trc or .c3d."
        )
    names, parents, targets = _tree(recording)
    hung = len(names) > len(recording.names)
    roots, turns = [parent < 0 or (hung and parent == 0) for parent in parents], [True] * len(names)
    turns[0] = not hung
    rest = targets[:, 0] - np.where(np.less(parents, 0)[:, None], 0, targets[parents, 0])
    rest[roots] = 0

    def fitted(translates: list[bool]) -> rig.Pose:
        unturned = np.tile(np.eye(3), (*targets.shape[:2], 1, 1))
        still = rig.Pose(unturned, np.repeat(rest[:, None], targets.shape[1], 1))
        return rig.fitted(parents, still, targets, turns, translates, twist_with_parent=True)

    # Each bone's usual place in its parent's axes, from a fit in which all may stretch.
    rest = np.median(fitted([True] * len(names)).offsets, 1)
    rest[roots] = 0
    pose = fitted(roots)
    nodes = [Node(*node) for node in zip(names, parents, rest, roots, strict=True)]
    write_bvh(file, nodes, pose, recording.fps or 1, formatter(recording.joints, ""))


def _tree(recording: Recording) -> tuple[list[str], list[int], np.ndarray]:
    """Return names, parents and (N, T, 3) positions, depth first, and under one root."""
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
    parents_in_order = [order.index(p) if p >= 0 else -1 for p in parents[order]]
    return [names[i] for i in order], parents_in_order, positions[order]

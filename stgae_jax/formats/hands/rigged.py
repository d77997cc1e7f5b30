"""Physical hands as BVH: a flat hand at rest, fixed bones, and evenly spaced frames."""

import re
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.bvh.writer import Node, write_bvh
from stgae_jax.formats.hands.take import Take
from stgae_jax.formats.limits import check_size
from stgae_jax.formats.numbers import formatter
from stgae_jax.motion import rig
from stgae_jax.motion.hand.anatomy import FLAT, POINTS
from stgae_jax.motion.hand.fitted import resampled
from stgae_jax.motion.hand.kinematics import posed, turns_from_flat


def write_rigged(file: BinaryIO, takes: list[Take]) -> None:
    """Several hands hang from one origin, since most programs read only one root."""
    fps, clocks = takes[0].fps, [take.times for take in takes if take.times is not None]
    if fps is None or len(clocks) < len(takes):
        raise InputError("BVH must state its frame rate, which is not known. Give --fps.")
    start, stop = min(times[0] for times in clocks), max(times[-1] for times in clocks)
    frames = round((stop - start) * fps) + 1
    check_size(frames, 21 * len(takes))
    nodes: list[Node] = []
    rotations, offsets, several = [], [], len(takes) > 1
    if several:
        nodes.append(Node("origin", -1, np.zeros(3), slides=True))
        rotations, offsets = [np.tile(np.eye(3), (frames, 1, 1))], [np.zeros((frames, 3))]
    for take, times in zip(takes, clocks, strict=True):
        hand, first = resampled(take.hand, times, start + np.arange(frames) / fps), len(nodes)
        rest = posed(FLAT, hand.shape).points * hand.mirror
        turns = hand.mirror[:, None] * turns_from_flat(hand.angles, hand.shape) * hand.mirror
        prefix = re.sub(r"[\s{}]", "_", take.name) + "_" if several else ""
        nodes.append(Node(prefix + "wrist", several - 1, rest[0], slides=True))
        rotations.append(hand.rotation)
        for point, parent in enumerate(POINTS.parents[1:], 1):
            name = prefix + POINTS.names[point] if point in POINTS.parents else None
            nodes.append(Node(name, first + parent, rest[point] - rest[parent]))
            rotations.append(turns[:, parent].swapaxes(-1, -2) @ turns[:, point])
        offsets += [hand.position] * 21
    write_bvh(
        file, nodes, rig.Pose(np.stack(rotations), np.stack(offsets)), fps, formatter(rest, "")
    )

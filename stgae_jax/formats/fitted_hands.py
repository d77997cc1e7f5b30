"""The physical hand fitted to each hand of a file, and written as a rig: BVH or glTF."""

import re
from typing import BinaryIO, NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.bvh.writing import Node, write_bvh
from stgae_jax.formats.files import check_size
from stgae_jax.formats.gltf import Flesh, Puppet, rest_positions, write_glb
from stgae_jax.formats.numbers import formatter
from stgae_jax.formats.recording import MILLIMETRES, Recording, timeline, to_square_pixels
from stgae_jax.kinematics import rig
from stgae_jax.kinematics.anatomy import CAPSULES, FLAT, POINTS, Capsule, size_of
from stgae_jax.kinematics.fitting import fit_hand
from stgae_jax.kinematics.forward import forward_kinematics, rotations_from_flat
from stgae_jax.kinematics.hand import Hand, resampled
from stgae_jax.motion.layouts import HAND_LAYOUTS
from stgae_jax.motion.skeleton import layout_name

_POOR_FIT = 0.3  # of a finger bone's length
# BVH's channels lock when the middle turn nears 90 degrees, so that must not be the bend. A finger
# spreads about Z and bends about X. The thumb is splayed and rolled, and bends mostly about Z.
_FINGER_ORDER, _THUMB_ORDER = "ZYX", "ZXY"
_HEEL = Capsule("heel", point=1, start=0, end=0.7, radius=15)  # from the wrist to the thumb


class Take(NamedTuple):
    """One physical hand's motion, with its name and its frames' numbers and times."""

    name: str
    hand: Hand
    frames: np.ndarray  # (T,) rising whole numbers
    times: np.ndarray | None  # (T,) rising seconds
    fps: float | None
    unit: str | None = None

    def at(self, rows: np.ndarray) -> "Take":
        """Return the take of only these rows."""
        times = None if self.times is None else self.times[rows]
        return self._replace(hand=self.hand.at(rows), frames=self.frames[rows], times=times)


def fit_recording(recording: Recording, aspect: float | None) -> tuple[list[Take], list[str]]:
    """Fit each hand where its points are. Also returns notes, which say how well it fits."""
    parts = [part for part in recording.parts if layout_name(part.skeleton) in HAND_LAYOUTS]
    if not parts:
        raise InputError(f"No hand was found. Give --skeleton: {', '.join(HAND_LAYOUTS)}.")
    if recording.planar:
        raise InputError("It has no depth, and angles need three dimensions.")
    takes, notes, times = [], list(recording.notes), timeline(recording)
    for part in parts:
        joints = recording.joints[:, part.points] * to_square_pixels(aspect)
        if np.isnan(joints).all() and len(parts) > 1:
            notes.append(f"{part.name} is never seen, and is left out.")
            continue
        hand = fit_hand(joints, part.skeleton)
        takes.append(
            Take(part.name, hand, np.arange(len(hand)), times, recording.fps, recording.unit)
        )
        notes += _quality(part.name, hand, joints, recording.unit)
    if not takes:
        raise InputError("No hand is seen in any frame.")
    if len(recording.clips) > 1:
        notes.append(f"Its {len(recording.clips)} clips follow each other with no pause.")
    return takes, [*notes, "Lengths are in the input's unit and axes."]


def _quality(name: str, hand: Hand, joints: np.ndarray, unit: str | None) -> list[str]:
    """Return notes on how well a hand fits the joints that it was fitted to."""
    misses = np.linalg.norm(hand.joints() - joints, axis=-1)[hand.seen][:, hand.is_on_hand]
    miss, absent = np.nanmean(misses), np.sum(~hand.seen)
    away = f"{miss:.2g} {unit or 'units'} ({miss / hand.shape.lengths.mean():.0%} of a finger bone)"
    notes = [f"{name}: shaped as a {hand.side} hand, {away} from the joints."]
    if {"left": "right", "right": "left"}[hand.side] in name:
        notes.append("So the axes or the video are mirrored, which does the fit no harm.")
    if absent:
        notes.append(
            f"It is not seen in {absent:,} frames, which rigs, angles, TRC and C3D interpolate."
        )
    if miss > _POOR_FIT * hand.shape.lengths.mean():
        notes.append("That is a poor fit. Check --skeleton, and run stgae denoise first.")
    return notes


def write_rigged(file: BinaryIO, takes: list[Take]) -> None:
    """Write hands as a BVH rig. Several hang from one origin, as most programs need one root."""
    fps, clocks = takes[0].fps, _clocks(takes, "BVH")
    assert fps is not None
    start, stop = min(times[0] for times in clocks), max(times[-1] for times in clocks)
    frames = round((stop - start) * fps) + 1
    check_size(frames, 21 * len(takes))
    nodes: list[Node] = []
    poses, several = [], len(takes) > 1
    if several:
        nodes.append(Node("origin", -1, np.zeros(3), translates=True))
        poses.append(rig.Pose(np.tile(np.eye(3), (1, frames, 1, 1)), np.zeros((1, frames, 3))))
    for take, times in zip(takes, clocks, strict=True):
        hand, first = resampled(take.hand, times, start + np.arange(frames) / fps), len(nodes)
        own, pose = _rig_of(hand, take.name if several else None)
        for point, node in enumerate(own):
            parent = first + node.parent if point else several - 1
            name = node.name if point in POINTS.parents else None
            nodes.append(node._replace(name=name, parent=parent))
        poses.append(pose)
    whole = rig.Pose(*map(np.concatenate, zip(*poses, strict=True)))
    write_bvh(file, nodes, whole, fps, formatter(rest_positions(own), ""))


def write_skinned(file: BinaryIO, takes: list[Take]) -> None:
    """Write hands, which must have a unit, as glTF: each with its bones and a mesh of capsules."""
    puppets = []
    for take, times in zip(takes, _clocks(takes, "glTF"), strict=True):
        assert take.unit
        nodes, pose = _rig_of(take.hand, take.name if len(takes) > 1 else None)
        flesh = hand_flesh(rest_positions(nodes), float(size_of(take.hand.shape)))
        puppets.append(Puppet(take.name, nodes, pose, times, flesh, MILLIMETRES[take.unit] / 1000))
    write_glb(file, puppets)


def hand_flesh(rest: np.ndarray, size: float, first: int = 0) -> list[Flesh]:
    """Return the capsules around a hand's (21, 3) points, whose wrist is a rig's node `first`.

    `size` is the hand's `size_of`. The palm gets a heel too, which collisions do not need.
    """
    flesh = []
    for _, point, start, end, radius in (*CAPSULES, _HEEL):
        parent = POINTS.parents[point]
        base, bone = rest[parent], rest[point] - rest[parent]
        flesh.append(Flesh(first + parent, base + start * bone, base + end * bone, size * radius))
    return flesh


def _clocks(takes: list[Take], kind: str) -> list[np.ndarray]:
    """Return each take's times, or refuse takes that have none. `kind` names the format."""
    clocks = [take.times for take in takes if take.times is not None]
    if takes[0].fps is None or len(clocks) < len(takes):
        raise InputError(f"{kind} must state its frame rate, which is not known. Give --fps.")
    return clocks


def _rig_of(hand: Hand, name: str | None) -> tuple[list[Node], rig.Pose]:
    """Return a node for each of a hand's 21 points, and their pose. At rest the hand is flat.

    The nodes' names start with the hand's `name`, if one is given.
    """
    rest = forward_kinematics(FLAT, hand.shape).points * hand.mirror
    world = hand.mirror[:, None] * rotations_from_flat(hand.angles, hand.shape) * hand.mirror
    prefix = "" if name is None else re.sub(r"[\s{}]", "_", name) + "_"
    nodes, rotations = [Node(prefix + "wrist", -1, np.zeros(3), translates=True)], [hand.rotation]
    for point, parent in enumerate(POINTS.parents[1:], 1):
        order = _THUMB_ORDER if POINTS.names[point].startswith("thumb") else _FINGER_ORDER
        nodes.append(
            Node(prefix + POINTS.names[point], parent, rest[point] - rest[parent], order=order)
        )
        rotations.append(world[:, parent].swapaxes(-1, -2) @ world[:, point])
    return nodes, rig.Pose(np.stack(rotations), np.stack([hand.position] * 21))

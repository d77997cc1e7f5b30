"""Arms and fingers as the upper body of a character: Mixamo's bones, centimetres, Y up."""

from typing import BinaryIO

import numpy as np

from stgae_jax.formats.bvh.writing import Node, write_bvh
from stgae_jax.formats.fitted_hands import hand_flesh
from stgae_jax.formats.gltf import Flesh, Puppet, rest_positions, write_glb
from stgae_jax.formats.numbers import formatter
from stgae_jax.kinematics import arms, rig

# Each bone's parent, and its centimetres above it.
_TRUNK = {"Hips": (-1, 0), "Spine": (0, 10), "Spine1": (1, 11), "Spine2": (2, 12)}
_TRUNK |= {"Neck": (3, 15), "Head": (4, 9), "HeadTop_End": (5, 20)}
_CHEST = 3  # the index of Spine2, which carries the collar bones
_COLLAR_HEIGHT = 12  # cm above the chest
_HIP_HEIGHT = 100  # cm above the floor
_CM_PER_MM = 0.1
# The cm around the bone that ends at each of these joints.
_RADII = {"Spine": 12, "Spine1": 12, "Spine2": 12.5, "Neck": 5, "Head": 5, "HeadTop_End": 9}
_RADII |= {"Shoulder": 7, "Arm": 5, "ForeArm": 4, "Hand": 2.5}


def write_character(file: BinaryIO, pose: arms.ArmPose, fps: float, prefix: str = "") -> None:
    """Write a pose as BVH, with `prefix` before each bone's name."""
    write_bvh(file, *_character(pose, prefix), fps, formatter(100 * np.eye(3), ""))


def write_skinned_character(
    file: BinaryIO, pose: arms.ArmPose, fps: float, prefix: str = ""
) -> None:
    """Write a pose as glTF, with a mesh of capsules and `prefix` before each bone's name."""
    nodes, motion = _character(pose, prefix)
    rest, flesh = rest_positions(nodes), []
    for index, (name, node) in enumerate(zip([*_TRUNK, *arms.NAMES], nodes, strict=True)):
        bone = name.removeprefix("Left").removeprefix("Right")
        if bone in _RADII:
            start, end = rest[[node.parent, index]]
            if bone == "HeadTop_End":  # a capsule reaches a radius beyond its ends
                start, end = start + (end - start) * 0.3, start + (end - start) * 0.55
            flesh.append(Flesh(node.parent, start, end, _RADII[bone]))
        if bone == "Hand":
            flesh += hand_flesh(rest[index : index + 21], _CM_PER_MM, index)
    times = np.arange(len(pose.torso)) / fps
    write_glb(file, [Puppet("character", nodes, motion, times, flesh, metres=0.01)])


def _character(pose: arms.ArmPose, prefix: str) -> tuple[list[Node], rig.Pose]:
    """Return the rig of a pose with a trunk added, and its motion.

    However the camera was held, on average the character stands upright and faces +Z.
    """
    up = np.array([0.0, 1, 0])
    nodes = [Node(prefix + x, parent, y * up, parent < 0) for x, (parent, y) in _TRUNK.items()]
    for name, parent, offset in zip(
        arms.NAMES, arms.PARENTS, arms.rest_offsets() * _CM_PER_MM, strict=True
    ):
        if parent < 0:
            nodes.append(Node(prefix + name, _CHEST, offset + _COLLAR_HEIGHT * up))
        else:
            nodes.append(Node(prefix + name, len(_TRUNK) + parent, offset))
    usual = pose.torso.mean(0)
    upright = arms.axes_from(usual[:, 1], usual[:, 2] + 1e-6)[:, [2, 0, 1]]
    trunk = np.tile(np.eye(3), (len(_TRUNK), len(pose.torso), 1, 1))
    trunk[0] = upright.T @ pose.torso
    rotations = np.concatenate([trunk, arms.local_rotations(pose).swapaxes(0, 1)])
    offsets = np.broadcast_to(_HIP_HEIGHT * up, rotations.shape[:-1])
    return nodes, rig.Pose(rotations, offsets)

"""Arms and fingers as the upper body of a character: Mixamo's bones, centimetres, Y up."""

from typing import BinaryIO

import numpy as np

from stgae_jax.formats.bvh.writing import Node, write_bvh
from stgae_jax.formats.numbers import formatter
from stgae_jax.kinematics import arms, rig

# Each bone's parent, and its centimetres above it.
_TRUNK = {"Hips": (-1, 0), "Spine": (0, 10), "Spine1": (1, 11), "Spine2": (2, 12)}
_TRUNK |= {"Neck": (3, 15), "Head": (4, 9), "HeadTop_End": (5, 20)}
_CHEST = 3  # the index of Spine2, which carries the collar bones
_COLLAR_HEIGHT = 12  # cm above the chest
_HIP_HEIGHT = 100  # cm above the floor


def write_character(file: BinaryIO, pose: arms.ArmPose, fps: float, prefix: str = "") -> None:
    """Write a pose as BVH, with a trunk added and `prefix` before each bone's name.

    However the camera was held, on average the character stands upright and faces +Z.
    """
    up = np.array([0.0, 1, 0])
    nodes = [Node(prefix + x, parent, y * up, parent < 0) for x, (parent, y) in _TRUNK.items()]
    for name, parent, offset in zip(
        arms.NAMES, arms.PARENTS, arms.rest_offsets() / 10, strict=True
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
    write_bvh(file, nodes, rig.Pose(rotations, offsets), fps, formatter(100 * np.eye(3), ""))

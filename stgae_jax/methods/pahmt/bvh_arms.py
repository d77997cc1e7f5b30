"""Reading the arms of any BVH rig with Y up, and its fingers if they move, onto our own rig."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stgae_jax.datasets.fingers import FPS
from stgae_jax.errors import InputError
from stgae_jax.formats.bvh.reading import Joint, read_rig
from stgae_jax.formats.naming import squashed
from stgae_jax.kinematics import rig
from stgae_jax.kinematics.anatomy import Shape, standard_size
from stgae_jax.kinematics.arms import MIRRORS, PALM, ArmPose, axes_from, from_bones, unit
from stgae_jax.kinematics.fitting import fit

_SIDES = ("(left|l)", "(right|r)")
_ELBOW = "(forearm|lowarm|lowerarm|elbow|radius)"
_UPPER_ARM = "(arm|uparm|upperarm|shldr|shoulder|humerus)"
_FINGERS = ("thumb", "index", "mid", "ring", "pinky|little")
_MIN_FINGER_MOTION = 0.01  # radians of standard deviation; stiller fingers were not recorded


class Recorded(NamedTuple):
    """The arms of one BVH file."""

    file: Path
    pose: ArmPose  # at FPS
    shape: Shape | None  # None where the file has no moving fingers


def read_arms(path: Path) -> Recorded:
    """Read a BVH file's torso, arms and moving fingers as a pose of our rig, at 30 fps.

    Raises:
        InputError: if the file cannot be read, or its joints' names do not show two arms.
    """
    try:
        joints, pose, fps = read_rig(path)
        chains = [_arm(joints, side) for side in _SIDES]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    frames = np.arange(0, pose.offsets.shape[1] - 0.5, fps / FPS).round().astype(int)
    pose = rig.Pose(pose.rotations[:, frames], pose.offsets[:, frames])
    parents = [joint.parent for joint in joints]
    points, axes = rig.forward(parents, pose)
    still = np.tile(np.eye(3), (len(joints), 1, 1, 1))
    rest = rig.forward(parents, rig.Pose(still, pose.offsets[:, :1]))[0][:, 0]

    left, right = (points[chain[0]] for chain in chains)
    torso = axes_from(left - right, (left + right) / 2 - points[0])
    sides, shape = [], None
    for (shoulder, elbow, wrist), mirror in zip(chains, MIRRORS, strict=True):
        own, world_axes = points * mirror, mirror[:, None] * axes * mirror
        upper, lower = unit(own[elbow] - own[shoulder]), unit(own[wrist] - own[elbow])
        # A straight elbow does not show its hinge, so the bent frames lend theirs.
        across = np.cross(lower, upper)
        usual = np.einsum("ti,tij->j", across, world_axes[shoulder]) + np.array([0, 1e-3, 0])
        upper = axes_from(upper, across + 0.2 * world_axes[shoulder] @ unit(usual))
        fingers = _fingers(joints, wrist, pose)
        if fingers is None:
            along, thumb = (x * mirror for x in _rest_hand(joints, rest, elbow, wrist))
            hand = world_axes[wrist] @ axes_from(along, np.cross(thumb, along))
            sides.append((upper, lower, hand, np.zeros((len(frames), 21))))
        else:
            given = np.where(fingers[:, None] >= 0, own[fingers].swapaxes(0, 1), np.nan)
            fitted = fit(given, "mediapipe21", "left")
            sides.append((upper, lower, fitted.rotation @ PALM.T, fitted.angles))
            shape = standard_size(fitted.shape)
    return Recorded(
        path, from_bones(torso, *(np.stack(x, 1) for x in zip(*sides, strict=True))), shape
    )


def _arm(joints: list[Joint], side: str) -> tuple[int, int, int]:
    """Find the indices of one side's shoulder, elbow and wrist by their names."""

    def named(bone: str) -> list[int]:
        pattern = f"{side}{bone}$|{bone}{side}$"
        return [i for i, joint in enumerate(joints) if re.search(pattern, squashed(joint.name))]

    for elbow in named(_ELBOW):
        shoulders = [i for i in named(_UPPER_ARM) if elbow in _beyond(joints, i)]
        # In CMU's files the joint called Hand lies in the forearm, and FingerBase is the wrist.
        wrists = [i for x in ("fingerbase", "(hand|wrist)") for i in named(x)]
        wrists = [i for i in wrists if i in _beyond(joints, elbow)]
        if shoulders and wrists:
            return shoulders[-1], elbow, wrists[0]
    raise InputError("Two arms are needed, with names such as LeftArm, LeftForeArm and LeftHand.")


def _beyond(joints: list[Joint], start: int) -> list[int]:
    """Return the indices of all descendants of joint `start`."""
    found = [start]
    for index, joint in enumerate(joints):
        if joint.parent in found:
            found.append(index)
    return found[1:]


def _fingers(joints: list[Joint], wrist: int, pose: rig.Pose) -> np.ndarray | None:
    """Return the joints that are MediaPipe's 21 points, with -1 for one that the rig lacks.

    The result is None if the hand lacks a finger, or if its fingers never move.
    """
    points, hand = [wrist], _beyond(joints, wrist)
    hand = [i for i in hand if any(joints[i].offset) or not joints[i].is_end]
    for finger in _FINGERS:
        chain = [i for i in hand if re.search(finger, squashed(joints[i].name))][-4:]
        if len(chain) < 3:
            return None
        points += chain if len(chain) == 4 else [*chain[:2], -1, chain[2]]
    return np.array(points) if pose.rotations[hand].std(1).max() > _MIN_FINGER_MOTION else None


def _rest_hand(
    joints: list[Joint], rest: np.ndarray, elbow: int, wrist: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the directions of the hand and of its thumb at rest. With no thumb, that is ahead."""
    hand = _beyond(joints, wrist)
    thumb = [i for i in hand if "thumb" in squashed(joints[i].name)]
    others = [i for i in hand if i not in thumb and (rest[i] != rest[wrist]).any()]
    along = rest[others].mean(0) - rest[wrist] if others else rest[wrist] - rest[elbow]
    return along, rest[thumb[-1]] - rest[wrist] if thumb else np.array([0.0, 0, 1])

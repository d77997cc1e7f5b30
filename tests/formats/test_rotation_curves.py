"""Rotations are written as curves that an animator can edit: no flips, and no gimbal lock."""

import csv
import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.formats.angle_table import read_table, write_table
from stgae_jax.formats.fitted_hands import Take, write_rigged
from stgae_jax.kinematics import arms, rig
from stgae_jax.kinematics.anatomy import FLAT, HIGH, LOW, STANDARD
from stgae_jax.kinematics.hand import Hand
from stgae_jax.methods.pahmt.character import write_character

FRAMES, FPS = 241, 30
# No joint below turns by over 3 degrees a frame. Near gimbal lock, its channels would.
LARGEST_STEP = 6


def flexing_fingers():
    """Each hinge swings through its whole range, at a pace of its own."""
    phases = np.linspace(0, 2 * np.pi, FRAMES)[:, None] * np.linspace(1, 1.5, len(LOW))
    return (LOW + (HIGH - LOW) * (1 - np.cos(phases)) / 2).astype(np.float32)


def tumbling(axis, tilt=3):
    """A whole turn about one axis, with a tilt in degrees about another."""
    turn = Rotation.from_euler(axis, np.linspace(0, 360, FRAMES)[:, None], degrees=True)
    other = "Y" if axis == "Z" else "Z"
    return (turn * Rotation.from_euler(other, tilt, degrees=True)).as_matrix()


def take_of(angles, rotation, side="right"):
    hand = Hand(angles, np.zeros((FRAMES, 3)), rotation, STANDARD, side, np.ones(FRAMES, bool))
    return Take("hand", hand, np.arange(FRAMES), np.arange(FRAMES) / FPS, FPS)


def largest_step(path):
    channels = np.loadtxt(path.read_text().split("Frame Time:")[1].splitlines()[1:])
    return np.abs(np.diff(channels[:, 3:], axis=0)).max()


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("axis", "XYZ")
def test_a_hand_that_tumbles_and_makes_fists_has_smooth_channels(tmp_path, side, axis):
    take, path = take_of(flexing_fingers(), tumbling(axis), side), tmp_path / "hand.bvh"
    with path.open("wb") as file:
        write_rigged(file, [take])
    assert largest_step(path) < LARGEST_STEP
    np.testing.assert_allclose(sj.read(path).joints, take.hand.joints(), atol=0.05)
    orders = re.findall(r"CHANNELS 3 (.)rotation (.)rotation (.)rotation", path.read_text())
    assert ["".join(order) for order in orders] == ["ZXY"] * 3 + ["ZYX"] * 12


@pytest.mark.parametrize("axis", "XYZ")
def test_a_character_that_twists_its_arms_has_smooth_channels(tmp_path, axis):
    turns = np.stack([tumbling(axis)] * 2, axis=1)
    elbows = np.linspace([0, 0], [arms.ELBOW_RANGE[1]] * 2, FRAMES)
    torso, fingers = np.tile(np.eye(3), (FRAMES, 1, 1)), np.stack([flexing_fingers()] * 2, axis=1)
    pose, path = arms.ArmPose(torso, turns, elbows, turns, fingers), tmp_path / "arms.bvh"
    with path.open("wb") as file:
        write_character(file, pose, FPS)
    assert largest_step(path) < LARGEST_STEP
    written = sj.read(path)
    joints = written.joints[:, [written.names.index(name) for name in arms.NAMES]]
    expected = arms.joints_of(pose).reshape(joints.shape) / 10
    np.testing.assert_allclose(joints - joints[:, :1], expected - expected[:, :1], atol=0.02)


def test_points_that_are_converted_to_bvh_have_smooth_channels(tmp_path):
    joints = take_of(np.tile(FLAT, (FRAMES, 1)), tumbling("X")).hand.joints()
    np.save(tmp_path / "hand.npy", joints)
    sj.write(tmp_path / "hand.bvh", sj.read(tmp_path / "hand.npy", "mediapipe21", FPS))
    assert largest_step(tmp_path / "hand.bvh") < LARGEST_STEP


def test_the_tables_wrist_turns_go_straight_through_gimbal_lock(tmp_path):
    turns = np.linspace([20, 0, -30], [50, 360, 10], FRAMES)
    take = take_of(flexing_fingers(), rig.from_degrees("ZXY", turns).astype(np.float32))
    with (path := tmp_path / "hand.csv").open("wb") as file:
        write_table(file, [take], ",")
    rows = csv.DictReader(path.read_text().splitlines())
    written = [[float(row[f"wrist_turn_{axis}"]) for axis in "zxy"] for row in rows]
    np.testing.assert_allclose(written, turns, atol=0.01)
    (again,), _ = read_table(path, None)
    np.testing.assert_allclose(again.hand.rotation, take.hand.rotation, atol=1e-4)


@pytest.mark.parametrize("order", ["ZXY", "ZYX"])
@pytest.mark.parametrize("middle", [90, -90])
def test_a_joint_that_stays_in_gimbal_lock_turns_in_one_channel(order, middle):
    matrices = rig.from_degrees(order, np.linspace([0, middle, 25], [300, middle, 25], FRAMES))
    curves = rig.as_curves(order, matrices.astype(np.float32))
    assert np.abs(np.diff(curves, axis=0)).max() < LARGEST_STEP
    np.testing.assert_allclose(rig.from_degrees(order, curves), matrices, atol=1e-4)

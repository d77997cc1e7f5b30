import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.datasets.generator import generate_angles, random_shape
from stgae_jax.kinematics.anatomy import FLAT, HIGH, LOW, POINTS, STANDARD, scaled, size_of
from stgae_jax.kinematics.collision import contacts, gaussian_overlap
from stgae_jax.kinematics.forward import forward_kinematics, point_jacobian
from stgae_jax.methods.travelnet.data import Simulator
from stgae_jax.motion.layouts import retarget

seeds = st.integers(0, 2**32)


def error(result, truth):
    """Return the mean distance of a joint from the truth."""
    return np.linalg.norm(result - truth, axis=-1).mean()


def crossed():
    """Return the angles of a flat hand whose index finger lies inside its middle finger."""
    pose = FLAT.copy()
    pose[5] = -0.25
    return pose


def moving_hand(seed, side="left", frames=70):
    """Return the joints, in mm, and the angles of a random hand that turns and travels."""
    rng = np.random.default_rng(seed)
    shape, angles = random_shape(rng), generate_angles(rng, frames, 30)
    turns = Rotation.from_rotvec(rng.normal(size=3) + np.arange(frames)[:, None] / 50).as_matrix()
    mirror = [1, 1, 1] if side == "left" else [-1, 1, 1]
    points = forward_kinematics(angles, shape).points * mirror
    return points @ turns + 300 * np.sin(np.arange(frames) / 20)[:, None, None], angles


@given(seeds)
def test_mujoco_has_the_same_points_and_contacts(seed):
    rng = np.random.default_rng(seed)
    shape, pose = random_shape(rng), rng.uniform(LOW, HIGH)
    simulator, points = Simulator(shape), forward_kinematics(pose, shape).points
    np.testing.assert_allclose(simulator.points(pose), points, atol=1e-3)
    depths = np.maximum(contacts(points, size_of(shape)).depths, 0)
    assert simulator.penetration(pose) == pytest.approx(depths.sum(), abs=0.02)


@given(seeds)
def test_no_pose_changes_a_bone(seed):
    points = forward_kinematics(np.random.default_rng(seed).uniform(LOW, HIGH)).points
    bones = np.linalg.norm(points[1:] - points[list(POINTS.parents[1:])], axis=-1)
    np.testing.assert_allclose(bones.reshape(5, 4)[:, 1:], STANDARD.lengths, rtol=1e-5)


def test_the_quick_jacobian_is_the_true_one():
    pose = np.random.default_rng(0).uniform(LOW, HIGH).astype(np.float32)
    true = jax.jit(jax.jacfwd(lambda x: forward_kinematics(x).points))(pose)
    np.testing.assert_allclose(
        jax.jit(lambda x: point_jacobian(forward_kinematics(x)))(pose), true, atol=1e-3
    )


def test_the_gaussian_overlap_pushes_fingers_apart_at_any_size():
    def overlap(pose, size):
        return gaussian_overlap(forward_kinematics(pose, scaled(STANDARD, size)).points, size)

    both = jax.jit(jax.value_and_grad(overlap))
    (inside, slope), (free, _) = both(crossed(), 1.0), both(FLAT, 1.0)
    assert inside > 20 * free and slope[5] < 0
    assert both(crossed(), 0.001)[0] == pytest.approx(float(inside), rel=1e-3)


def test_a_simulated_move_arrives_without_a_collision():
    simulator = Simulator(STANDARD)
    start = simulator.depenetrated(crossed())
    assert simulator.penetration(crossed()) > 10 > 20 * simulator.penetration(start)
    path = simulator.move(start, FLAT, 9)
    np.testing.assert_allclose(path[[0, -1]], [start, FLAT], atol=1e-6)
    assert max(map(simulator.penetration, path)) < 0.5


@pytest.mark.parametrize(
    ("layout", "side", "unit"),
    [("mediapipe21", "left", 1), ("openxr26", "right", 1e-3), ("nyu14", "right", 0.1)],
)
def test_a_fit_finds_the_side_and_the_joints_in_any_unit(layout, side, unit):
    joints = retarget(moving_hand(3, side)[0], layout)  # no finger is in another
    hand = sj.fit_hand(joints * unit + 5, layout)
    assert hand.side == side
    assert error((hand.joints() - 5) / unit, joints) < 1
    assert (hand.limits[:, 0] <= hand.angles).all() and (hand.angles <= hand.limits[:, 1]).all()
    np.testing.assert_allclose(np.linalg.det(hand.rotation), 1, atol=1e-4)


def test_a_fit_finds_the_angles_and_bones_through_noise_and_gaps():
    joints, angles = moving_hand(2)
    noisy = joints + np.random.default_rng(0).normal(0, 0.5, joints.shape)
    noisy[10:14, 6:9] = noisy[30:33] = np.nan
    hand = sj.fit_hand(noisy)
    assert np.degrees(np.abs(hand.angles - angles)[:, 5:].mean()) < 4
    bones = np.linalg.norm(joints[0, 1:] - joints[0, list(POINTS.parents[1:])], axis=-1)
    np.testing.assert_allclose(hand.bone_lengths, bones, atol=1.5)
    assert list(np.flatnonzero(~hand.seen)) == [30, 31, 32]
    assert error(hand.joints(), joints) < 2


def test_a_fit_parts_fingers_that_the_tracker_merged():
    hand = sj.fit_hand(forward_kinematics(np.linspace(FLAT, crossed(), 9)).points)
    before = contacts(forward_kinematics(crossed()).points).depths.max()
    assert contacts(hand.joints(), size_of(hand.shape)).depths.max() < before / 3


@pytest.mark.parametrize(
    ("joints", "options", "cause"),
    [
        (np.full((5, 21, 3), np.nan), {}, "No frame"),
        (np.ones((5, 21, 3)), {}, "one point"),
        (np.ones((5, 20, 3)), {}, "21"),
        (np.ones((5, 17, 3)), {"skeleton": "coco17"}, "takes the layouts"),
        (np.ones((5, 21, 3)), {"side": "both"}, "left, right"),
    ],
)
def test_what_cannot_be_fitted_is_refused(joints, options, cause):
    with pytest.raises(sj.InputError, match=cause):
        sj.fit_hand(joints, **options)


def test_real_hands_fit_within_four_millimetres(shared_data):
    grasp = np.load(shared_data / "objects" / "mug1.npz")
    for side in ("left", "right"):
        hand = sj.fit_hand(grasp[side][::20])
        assert hand.side == side and error(hand.joints(), grasp[side][::20]) < 4

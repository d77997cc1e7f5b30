"""Fitting the physical hand to one camera's view of hands whose joints are known."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from stgae_jax.datasets import postures
from stgae_jax.kinematics.anatomy import POINTS, RELAXED
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.kinematics.reprojection import View, fit_to_view

TIME = np.arange(120) / 30
ASKEW = Rotation.from_euler("xyz", [200, 25, 10], degrees=True).as_matrix()


def left_hand(angles, place):
    """Return the joints of a left hand with these angles, seen askew, with its wrist at `place`."""
    return forward_kinematics(angles, postures.TRACKED_SHAPE).points @ ASKEW.T + place


def view_of(joints, depth_noise=8.0):
    """Return a perfect tracker's view, which still claims to be `depth_noise` mm off in depth."""
    ranges, places = np.linalg.norm(joints, axis=-1), joints[..., :2] / joints[..., 2:]
    per_mm = (1 + (places**2).sum(-1)).mean(1) ** 0.75 / ranges.mean(1)
    size = np.linalg.norm(joints[:, 1:] - joints[:, POINTS.parents[1:]], axis=-1).sum(1)
    depth = per_mm[:, None] * (ranges - ranges.mean(1, keepdims=True))
    variance = np.tile((depth_noise * per_mm[:, None]) ** 2, 21)
    return View(places, depth, variance, np.log(size * per_mm), np.full(len(size), 0.05**2))


def resting(distance):
    """Return the joints of a relaxed left hand that stays so many mm before the camera."""
    return left_hand(np.tile(RELAXED, (len(TIME), 1)), [100, 50, distance])


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_moving_hand_is_found_where_it_was(side):
    rng = np.random.default_rng(0)
    angles = postures.wandering_angles(rng, postures.everyday_postures(rng, 50), TIME, 0.6, 1)
    path = np.outer(np.sin(2 * TIME), [120, 40, 90]) + np.array([60, 0, 500])
    joints = left_hand(angles, path[:, None]) * [1 if side == "left" else -1, 1, 1]
    hand = fit_to_view(view_of(joints), TIME, side)
    miss = hand.joints() - joints
    assert hand.side == side and hand.length == pytest.approx(185)
    assert np.linalg.norm(miss - miss.mean(1, keepdims=True), axis=-1).mean() < 3
    assert np.abs(miss.mean(1)).mean() < 6


def test_a_far_hand_at_rest_stays_though_its_tracked_size_breathes():
    joints, rng = resting(1500), np.random.default_rng(0)
    breath = gaussian_filter1d(rng.standard_normal((len(TIME), 1, 3)), 5, axis=0)
    breath = 1 + 0.12 * breath / breath.std()
    view = view_of(joints[:, :1] + breath * (joints - joints[:, :1]))
    assert 1500 * np.ptp(view.log_size) > 250
    assert np.ptp(fit_to_view(view, TIME, "left").position[:, 2]) < 100


def test_a_hand_that_comes_straight_at_the_camera_is_followed():
    joints = resting(600)
    push = (1 - np.cos(np.pi * np.clip(TIME - 1.5, 0, 0.7) / 0.7)) / 2
    joints -= 0.4 * push[:, None, None] * joints.mean(1, keepdims=True)
    hand = fit_to_view(view_of(joints), TIME, "left")
    assert np.abs(hand.position[:, 2] - joints[:, 0, 2]).max() < 25


def test_a_finger_jumps_only_if_the_picture_shows_it():
    still, bent = np.tile(RELAXED, (2, len(TIME), 1))
    bent[60:63, 6:9] += 0.8
    views = [view_of(left_hand(angles, [0, 0, 500])) for angles in (still, bent)]
    shown = fit_to_view(views[1], TIME, "left")
    hidden = fit_to_view(views[1]._replace(places=views[0].places), TIME, "left")
    assert np.degrees(np.abs(np.diff(hidden.angles, axis=0)).max()) < 3
    assert np.ptp(shown.angles[:, 6:9].sum(1)) > 0.75 * 3 * 0.8


@pytest.mark.parametrize(("hertz", "radians"), [(2, 0.1), (5, 0.1), (5, 0.3)])
def test_taps_keep_their_size(hertz, radians):
    angles = np.tile(RELAXED, (len(TIME), 1))
    angles[:, 6] += radians * np.sin(2 * np.pi * hertz * TIME + 0.3)
    joints = left_hand(angles, [0, 0, 500])
    fitted = fit_to_view(view_of(joints), TIME, "left").joints()
    own, true = (np.linalg.norm((x[:, 8] - x[:, 0]).std(0)) for x in (fitted, joints))
    assert own > 0.85 * true


@pytest.mark.parametrize("frames", [1, 2])
def test_a_single_picture_is_enough(frames):
    joints = resting(450)[:frames]
    hand = fit_to_view(view_of(joints), TIME[:frames], "left")
    assert np.linalg.norm(hand.joints() - joints, axis=-1).mean() < 8

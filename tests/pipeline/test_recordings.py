import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.datasets.generator import generate_hand

MEASURED, REPLACED, FILLED, MISSING = range(4)


@pytest.fixture
def recorded(tmp_path):
    def read(joints, **arrays):
        np.savez(tmp_path / "in.npz", joints=joints, fps=30, **arrays)
        return sj.read(tmp_path / "in.npz")

    return read


@pytest.fixture(scope="module")
def noisy(hand):
    return hand + np.random.default_rng(0).normal(0, 1, hand.shape)


def error(result, truth):
    return np.linalg.norm(result - truth, axis=-1).mean()


def test_flags_say_what_became_of_each_sample(recorded, noisy):
    joints = noisy.copy()
    joints[20, 8] += 60
    joints[50:70, 4] = joints[100:140] = np.nan
    recording = recorded(joints)
    clean, flags = sj.denoise_recording(recording)
    assert flags[20, 8] == REPLACED
    assert (flags[50:70, 4] == FILLED).all()
    assert np.mean(flags[150:] == MEASURED) > 0.98
    assert_array_equal(np.isnan(clean.joints).any(-1), flags == MISSING)
    assert np.flatnonzero((flags == MISSING).any(1)).tolist() == list(range(100, 140))
    assert_array_equal(recording.joints, joints)
    assert not (sj.denoise_recording(recording, max_gap=2).flags == MISSING).any()


def test_swapped_hands_are_put_back_and_an_unseen_one_stays_absent(recorded, noisy):
    other = generate_hand(np.random.default_rng(4), 300, 30) + 500
    hands = np.stack([noisy, other], 1)
    hands[40:90] = hands[40:90, ::-1].copy()
    clean, flags = sj.denoise_recording(recorded(hands))
    assert error(clean.joints[:, 21:], other) < 1
    assert (flags[40:90] == REPLACED).all()
    assert (
        error(sj.denoise_recording(recorded(hands), mend_swaps=False)[0].joints[:, 21:], other) > 99
    )

    hands[:, 1] = np.nan
    assert np.isnan(sj.denoise_recording(recorded(hands)).recording.joints[:, 21:]).all()


def test_clips_are_cleaned_apart(recorded, noisy):
    joints = np.concatenate([noisy[:150], noisy[150:] + 90])
    clean, _ = sj.denoise_recording(recorded(joints, offsets=[0, 150, 300]))
    assert_allclose(clean.joints[150:], sj.denoise(joints[150:], "mediapipe21", 30), atol=1e-6)


def test_the_aspect_makes_image_coordinates_isotropic(recorded, noisy):
    squeeze = np.array([1, 16 / 9, 1]) / 1000
    clean, _ = sj.denoise_recording(recorded(noisy * squeeze), aspect=16 / 9)
    assert error(clean.joints / squeeze, sj.denoise(noisy, "mediapipe21", 30)) < 0.05


def test_a_depth_that_counts_from_the_wrist_still_does(recorded, noisy):
    joints = noisy - noisy[:, :1] * (0, 0, 1)
    joints[10:15] = np.nan
    assert not sj.denoise_recording(recorded(joints)).recording.joints[:, 0, 2].any()


def test_planar_keypoints_are_cleaned_in_their_plane(recorded, hand, noisy):
    clean, _ = sj.denoise_recording(recorded(noisy[..., :2]))
    assert not clean.joints[..., 2].any()
    assert error(clean.joints[..., :2], hand[..., :2]) < 0.8 * error(noisy[..., :2], hand[..., :2])


def test_points_in_no_skeleton_are_cleaned_and_fixed_ones_are_left(recorded, hand, noisy):
    points, post = [0, 4, 8, 12, 16, 20], np.full((300, 1, 3), (5000, 1, 2))
    clean, _ = sj.denoise_recording(recorded(np.concatenate([noisy[:, points], post], 1)))
    assert error(clean.joints[:, :6], hand[:, points]) < 0.8 * error(noisy, hand)
    assert_array_equal(clean.joints[:, 6:], post)


def test_a_frozen_hand_that_is_not_filled_is_written_as_missing(recorded, noisy, tmp_path):
    joints = noisy.copy()
    joints[100:200] = joints[99]
    sj.write(tmp_path / "out.npz", sj.denoise_recording(recorded(joints)).recording)
    assert np.isnan(np.load(tmp_path / "out.npz")["joints"][100:200]).all()


def test_a_ghost_and_a_swap_show_in_the_flags_and_the_report(tmp_path, hand, noisy):
    hands = np.stack([noisy, hand + 500], 1)
    hands[40:50] = hands[40:50, ::-1].copy()
    hands[150:154, 0] += [-400, 0, 0]
    hands[140:150, 0] = hands[154:165, 0] = np.nan
    np.save(tmp_path / "a.npy", hands)
    files = [str(tmp_path / name) for name in ("a.npy", "b.npy", "flags.csv", "page.html")]
    options = ["-o", files[1], "--flags", files[2], "--report", files[3], "--fps=30"]
    assert main(["denoise", files[0], *options]) == 0
    hands[150:154, 0] = np.nan
    assert (
        error(np.load(files[1])[150:154, 0], sj.denoise(hands[50:, 0], "mediapipe21", 30)[100:104])
        < 15
    )
    events = [row["hand event"] for row in csv.DictReader(Path(files[2]).read_text().splitlines())]
    assert events == [""] * 40 + ["swapped"] * 10 + [""] * 100 + ["dropped"] * 4 + [""] * 146
    assert '"swapped": 10, "dropped": 4' in Path(files[3]).read_text()

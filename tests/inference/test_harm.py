"""Motion that must stay, with the shipped weights."""

import runpy

import numpy as np
import pytest

import stgae_jax as sj


@pytest.fixture(scope="module")
def harm(root):
    return runpy.run_path(str(root / "benchmarks" / "harm.py"))


def test_quick_gestures_keep_their_reach_and_timing(harm):
    for name in harm["GESTURES"]:
        reach, delay = harm["gesture"]("default", name, 60, 0)
        assert reach == pytest.approx(1, abs=0.1), name
        assert abs(delay) < 5, name


def test_a_still_hand_comes_out_still(harm):
    assert harm["stillness"]("default", 30, 0) < 0.1


def test_a_tremor_is_removed_only_on_request(harm):
    assert harm["tremor"]("default", 30, 0, remove=False) > 0.9
    assert abs(harm["tremor"]("default", 30, 0, remove=True)) < 0.05


def test_asking_to_remove_a_tremor_that_is_not_there_does_little(hand):
    for joints in (hand, hand - hand[:, :1], np.zeros_like(hand), hand[:1]):
        result = sj.denoise(joints, "mediapipe21", 30, remove_tremor=True)
        assert np.linalg.norm(result - joints, axis=-1).mean() < 0.5


def test_clean_motion_hardly_moves(hand):
    assert np.linalg.norm(sj.denoise(hand, "mediapipe21", 30) - hand, axis=-1).mean() < 0.3


def test_heavy_jitter_of_the_whole_hand_is_removed_and_as_large_a_tremor_is_not(hand):
    def error(result, truth):
        return np.linalg.norm(result - truth, axis=-1).mean()

    jittery = hand + np.random.default_rng(0).normal(0, 8, (len(hand), 1, 3))
    assert error(sj.denoise(jittery, "mediapipe21", 30), hand) < 0.6 * error(jittery, hand)
    shaking = hand + 8 * np.sin(2 * np.pi * 11 * np.arange(len(hand)) / 30)[:, None, None]
    assert error(sj.denoise(shaking, "mediapipe21", 30), shaking) < 0.2 * error(hand, shaking)

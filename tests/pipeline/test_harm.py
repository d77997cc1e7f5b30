"""Motion that must stay, with the shipped weights."""

import runpy

import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.datasets.film.takes import EXAMPLES, read_takes
from stgae_jax.datasets.generator import generate_hand


def known_limit(reason):
    """Mark a harm that a model's page lists. Weights that mend it must take the mark away."""
    return pytest.mark.xfail(reason=reason, strict=True)


@pytest.fixture(scope="module")
def harm(root):
    return runpy.run_path(str(root / "benchmarks" / "harm.py"))


@pytest.mark.parametrize("fps", [30, 60])
def test_quick_gestures_keep_their_reach_and_timing(harm, fps):
    for name in harm["GESTURES"]:
        reach, delay = harm["gesture"]("default", name, fps, 0)
        assert reach == pytest.approx(1, abs=0.1), name
        assert abs(delay) < 5, name


@pytest.mark.parametrize("lookahead", [None, 0, 2])
def test_a_click_of_80_ms_stays(harm, lookahead):
    kept = [harm["click"]("default", 72, seed, lookahead=lookahead) for seed in range(3)]
    assert min(kept) > 0.85


@pytest.mark.parametrize("fps", [pytest.param(30, marks=known_limit("it can take 0.17 s")), 72])
def test_a_live_finger_settles_soon_after_a_tap(harm, fps):
    assert max(harm["settling"]("default", fps, seed, lookahead=0) for seed in range(3)) <= 0.15


@pytest.mark.parametrize("lookahead", [None, 0])
def test_a_slow_small_swing_keeps_its_size(harm, lookahead):
    assert harm["swing"]("default", 30, 0, lookahead=lookahead) == pytest.approx(1, abs=0.1)


def test_a_still_hand_comes_out_still(harm):
    assert harm["stillness"]("default", 30, 0) < 0.1


def test_a_tremor_is_removed_only_on_request(harm):
    assert harm["tremor"]("default", 30, 0, remove=False) > 0.9
    assert abs(harm["tremor"]("default", 30, 0, remove=True)) < 0.05


def test_asking_to_remove_a_tremor_that_is_not_there_does_little(hand):
    for joints in (hand, hand - hand[:, :1], hand[[0] * 300], hand[:1]):
        result = sj.denoise(joints, "mediapipe21", 30, remove_tremor=True)
        assert np.linalg.norm(result - joints, axis=-1).mean() < 0.5


def test_clean_motion_hardly_moves(hand):
    assert np.linalg.norm(sj.denoise(hand, "mediapipe21", 30) - hand, axis=-1).mean() < 0.3


def test_heavy_jitter_of_the_whole_hand_is_removed_and_as_large_a_tremor_is_not(hand):
    jittery = hand + np.random.default_rng(0).normal(0, 8, (len(hand), 1, 3))
    assert error(sj.denoise(jittery, "mediapipe21", 30), hand) < 0.6 * error(jittery, hand)
    shaking = hand + 8 * np.sin(2 * np.pi * 11 * np.arange(len(hand)) / 30)[:, None, None]
    assert error(sj.denoise(shaking, "mediapipe21", 30), shaking) < 0.2 * error(hand, shaking)


def error(result, truth):
    return np.linalg.norm(result - truth, axis=-1).mean()


def under_hiss(truth, lookahead):
    noisy = truth + np.random.default_rng(0).normal(0, 1, truth.shape)
    return sj.denoise(noisy, "mediapipe21", 30, lookahead=lookahead)


@pytest.mark.parametrize("lookahead", [None, 0])
def test_a_jab_keeps_its_reach(hand, lookahead):
    truth = hand[:128].copy()
    truth[60:63] += np.multiply.outer([45, 90, 45], [0, 0.8, 0.6])[:, None]
    assert error(under_hiss(truth, lookahead)[59:64], truth[59:64]) < 4


def test_a_leap_as_far_as_that_jab_is_mended(hand):
    leaping = hand[:128].copy()
    leaping[60:63] += np.float32([0, 72, 54])
    assert error(under_hiss(leaping, None)[59:64], hand[59:64]) < 8


@pytest.mark.parametrize("lookahead", [None, 0])
def test_mediapipes_real_jitter_is_lessened_more_than_by_a_tuned_filter(
    root, lookahead, monkeypatch
):
    monkeypatch.syspath_prepend(root / "benchmarks")
    ratios = runpy.run_path(str(root / "benchmarks" / "films.py"))["ratios"]
    rows = [ratios(take, "default", lookahead == 0) for take in read_takes(EXAMPLES)]
    _, position, velocity, _ = np.exp(np.log(rows).mean(0))
    assert velocity < 1
    assert position < 1.02


@pytest.mark.parametrize("lookahead", [None, 0])
def test_a_resting_hand_that_shakes_as_a_whole_is_steadied(hand, lookahead):
    rng, still = np.random.default_rng(0), hand[np.zeros(128, int)]
    turns = np.cross(rng.normal(0, 0.01, (128, 1, 3)), still - still[:, :1])
    shaking = still + turns + rng.normal(0, 1.5, (128, 1, 3))
    result = sj.denoise(shaking, "mediapipe21", 30, lookahead=lookahead)
    assert error(result, still) < 0.7 * error(shaking, still)


@pytest.mark.parametrize(
    "seed", [0, 6, pytest.param(3, marks=known_limit("a lone point can get worse"))]
)
def test_a_lone_point_keeps_its_path(seed):
    rng = np.random.default_rng(seed)
    truth = generate_hand(rng, 120, 30, rough_share=0)[:, :1]
    noisy = rng.normal(truth, 2)
    clean = sj.denoise(noisy, sj.Skeleton([-1]), 30)
    assert np.abs(clean - truth).mean() < 0.9 * np.abs(noisy - truth).mean()


@known_limit("jitter along one line is taken for a tremor")
def test_jitter_of_the_distance_alone_is_no_tremor(hand):
    noisy = hand + np.random.default_rng(0).normal(0, 4, (len(hand), 1, 1)) * [0, 0, 1]
    assert error(sj.denoise(noisy, "mediapipe21", 30), hand) < 0.7 * error(noisy, hand)


def test_a_noisy_depth_does_not_spoil_the_sharp_axes(hand):
    noisy = hand + np.random.default_rng(0).normal(0, [0.5, 0.5, 12], hand.shape)
    result = sj.denoise(noisy, "mediapipe21", 30)
    assert error(result[..., :2], hand[..., :2]) < 1.5 * error(noisy[..., :2], hand[..., :2])
    assert error(result, hand) < 0.5 * error(noisy, hand)

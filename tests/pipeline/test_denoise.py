"""What `denoise` promises for any recording, with the shipped weights."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.datasets.generator import generate_hand


def clean(joints, fps=30, **options):
    return sj.denoise(joints, "mediapipe21", fps, **options)


def error(result, truth):
    return np.linalg.norm(result - truth, axis=-1).mean()


@pytest.fixture(scope="module")
def noisy(hand):
    return hand + np.random.default_rng(0).normal(0, 2, hand.shape)


@given(seed=st.integers(0, 999), power=st.integers(-4, 3), mirror=st.sampled_from([-1, 1]))
def test_unit_place_orientation_and_handedness_do_not_matter(noisy, seed, power, mirror):
    rng, unit = np.random.default_rng(seed), 10.0**power
    axes = mirror * Rotation.random(random_state=rng).as_matrix()
    place = unit * rng.normal(0, 1e7, 3)
    result = (clean(unit * noisy @ axes + place) - place) @ axes.T / unit
    assert error(result, clean(noisy)) < 0.1


@pytest.mark.parametrize("frames", [1, 2, 5, 7, 17, 127, 128, 129, 230])
def test_any_length_is_cleaned(hand, noisy, frames):
    result = clean(noisy[:frames].astype(np.float32))
    assert (result.shape, result.dtype) == ((frames, 21, 3), np.float32)
    gain = 0.8 if frames > 10 else 1.001
    assert error(result, hand[:frames]) < gain * error(noisy[:frames], hand[:frames])


@pytest.mark.parametrize("fps", [15, 60, 240])
def test_any_rate_is_cleaned(fps):
    rng = np.random.default_rng(2)
    truth = generate_hand(rng, 400, fps)
    noisy = truth + rng.normal(0, 2, truth.shape)
    assert error(clean(noisy, fps), truth) < 0.7 * error(noisy, truth)


def test_windows_leave_no_seams():
    pose = generate_hand(np.random.default_rng(0), 1, 30)
    noisy = pose + np.random.default_rng(0).normal(0, 2, (1000, 21, 3))
    steps = np.linalg.norm(np.diff(clean(noisy), axis=0), axis=-1).mean(-1)[10:-10]
    assert steps.max() < max(3 * np.median(steps), 0.3)


@given(seed=st.integers(0, 999), share=st.floats(0, 0.95), hole=st.sampled_from([np.nan, np.inf]))
def test_every_gap_is_filled_and_the_input_is_untouched(hand, noisy, seed, share, hole):
    joints = noisy.copy()
    joints[np.random.default_rng(seed).random((300, 21)) < share, seed % 3] = hole
    joints[:5] = joints[-5:] = hole
    before = joints.copy()
    assert error(clean(joints, max_gap=np.inf), hand) < 3 + 40 * share**2
    np.testing.assert_array_equal(joints, before)


@pytest.mark.parametrize("value", [1e3, 1e6, -3e38])
def test_one_absurd_sample_spoils_nothing(hand, noisy, value):
    joints = noisy.astype(np.float32)
    joints[0, 0] = joints[100, 8] = value
    assert error(clean(joints), hand) < 1.15 * error(clean(noisy), hand)


@pytest.mark.parametrize("squeeze", [(1, 1, 0), (1, 0.56, 1)])
def test_bones_that_rightly_change_their_length_are_left(hand, squeeze):
    assert error(clean(hand * squeeze), hand * squeeze) < 0.3


def test_long_gaps_and_unseen_joints_stay_missing(noisy):
    joints = noisy.copy()
    joints[10:40, 4] = joints[50:81, 8] = joints[:, 20] = np.nan
    left = np.isnan(clean(joints)).any(-1).sum(0)
    assert {joint: count for joint, count in enumerate(left) if count} == {8: 31, 20: 300}
    assert np.isnan(clean(np.full((9, 21, 3), np.nan))).all()


def test_a_pinned_wrist_and_a_bone_of_no_length_stay_so(hand, noisy):
    joints = noisy - noisy[:, :1]
    joints[:, 2] = joints[:, 1]
    result = clean(joints)
    assert not result[:, 0].any()
    assert error(result[:, 2], result[:, 1]) < 1.5
    assert error(result[:, 3:], (hand - hand[:, :1])[:, 3:]) < 3


def test_a_skeleton_of_ones_own_with_loose_points(hand, noisy):
    points = [0, 5, 6, 8, 4, 20]
    result = sj.denoise(noisy[:, points], sj.Skeleton([-1, 0, 1, 2, -1, -1]), 30)
    assert error(result, hand[:, points]) < 0.7 * error(noisy, hand)


def test_strength_trades_detail_for_steadiness(noisy):
    results = [clean(noisy, strength=strength) for strength in (0, 0.5, 1, 2, 4)]
    np.testing.assert_array_equal(results[0], noisy)
    shakes = [np.abs(np.diff(result, 2, axis=0)).mean() for result in results]
    assert shakes == sorted(shakes, reverse=True)


def test_dropped_frames_are_placed_by_their_time(hand, noisy):
    waving = 150 * np.sin(np.arange(300) / 6)[:, None, None]
    hand, noisy = hand + waving, noisy + waving
    kept = np.flatnonzero(np.random.default_rng(0).random(300) > 0.3)
    timed = clean(noisy[kept], None, time=kept / 30)
    assert error(timed, hand[kept]) < 0.9 * error(clean(noisy[kept]), hand[kept])


def test_a_restart_of_time_starts_a_new_clip(noisy):
    time, other = np.tile(np.arange(150) / 30, 2), noisy[150:] + 500
    result = clean(np.concatenate([noisy[:150], other]), None, time=time)
    assert error(result[150:], clean(other)) < 0.01


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"joints": np.zeros((9, 63))}, r"shape \(frames, joints, 3\)"),
        ({"joints": np.zeros((9, 26, 3))}, "openxr26"),
        ({"joints": [["a"]]}, "numbers"),
        ({"skeleton": None}, "give skeleton"),
        ({"fps": None}, "give fps"),
        ({"fps": 0}, "fps must be"),
        ({"strength": -1}, "strength"),
        ({"time": np.arange(9) * 33.0}, "seconds"),
        ({"time": np.arange(9), "fps": None}, "frame numbers"),
        ({"time": np.zeros(9), "fps": None}, "does not rise"),
        ({"skeleton": [-1, 0]}, "parents="),
        ({"time": [0, 1]}, "one for each frame"),
        ({"model": "best"}, "one of: default"),
    ],
)
def test_bad_input_is_refused(change, cause):
    arguments = {"joints": np.zeros((9, 21, 3)), "skeleton": "mediapipe21", "fps": 30}
    with pytest.raises(sj.InputError, match=cause):
        sj.denoise(**arguments | change)


def test_the_pure_denoiser_agrees_under_jit_and_vmap(noisy):
    batch = np.stack([noisy[:150], noisy[150:]]).astype(np.float32)
    batch[0, 20:40, 6:9] = np.nan
    results = jax.jit(lambda f, x: jax.vmap(f)(x))(sj.load("default", "mediapipe21", 30), batch)
    for result, joints in zip(results, batch, strict=True):
        assert np.abs(result - clean(joints)).max() < 0.1


def test_gradients_are_finite_at_gaps_and_coincident_joints(noisy):
    denoiser = sj.load("default", sj.Skeleton([-1, 0, 1]), 30)
    gradient = jax.jit(jax.grad(lambda f, x: jax.numpy.sum(f(x) ** 2), (0, 1)))
    gappy = noisy[:40, :3].astype(np.float32)
    gappy[:5, 1] = np.nan
    for joints in (np.zeros_like(gappy), gappy):
        leaves = jax.tree.leaves(gradient(denoiser, joints))
        assert all(np.isfinite(leaf).all() for leaf in leaves)
    assert np.abs(leaves[-1]).max() > 0


def test_threads_get_what_one_would(noisy):
    cases = [(noisy[: 100 + 20 * i] * (i + 1), 20 + i) for i in range(8)]
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda case: clean(*case), cases))
    for case, result in zip(cases, results, strict=True):
        np.testing.assert_array_equal(result, clean(*case))

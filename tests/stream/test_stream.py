import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stgae_jax as sj
from stgae_jax.stream.step import state_size


def live(joints, fps=30, lookahead=0, **options):
    return sj.denoise(joints, "mediapipe21", fps, lookahead=lookahead, **options)


def error(result, truth):
    return np.linalg.norm(result - truth, axis=-1).mean()


@pytest.fixture(scope="module")
def noisy(hand):
    return (hand + np.random.default_rng(1).normal(0, 3, hand.shape)).astype(np.float32)


@pytest.mark.parametrize("lookahead", [0, 3])
def test_pushing_equals_denoise_and_a_flush_starts_anew(noisy, lookahead):
    stream = sj.Stream("mediapipe21", 30, lookahead=lookahead)
    for clip in (noisy[:40], noisy[100:102]):
        ready = [stream.push(frame) for frame in clip]
        assert [len(x) for x in ready] == [i >= lookahead for i in range(len(clip))]
        result = np.concatenate([*ready, stream.flush()])
        np.testing.assert_allclose(result, live(clip, lookahead=lookahead), atol=0.05)


def test_the_pure_step_runs_under_scan_and_vmap(noisy):
    denoiser = sj.load(skeleton="mediapipe21", fps=30, lookahead=1, remove_tremor=True)
    clips = noisy[:120].reshape(2, 60, 21, 3).copy()
    clips[1, 20:30, 5:9] = np.nan
    run = jax.vmap(lambda clip: jax.lax.scan(denoiser.step, denoiser.initial_state(), clip)[1])
    for clip, result in zip(clips, run(clips), strict=True):
        assert np.isnan(result[0]).all()
        np.testing.assert_allclose(
            result[1:], live(clip, 30, 1, remove_tremor=True)[:-1], atol=0.05
        )
    assert state_size(denoiser.program) < 8000


def test_it_reads_no_further_than_its_lookahead(noisy):
    changed = np.concatenate([noisy[:50], noisy[50:80] + 5])
    for lookahead in (0, 2):
        moved = np.abs(live(changed, 30, lookahead) - live(noisy[:80], 30, lookahead)).max((1, 2))
        assert np.flatnonzero(moved)[0] == 50 - lookahead


def test_it_cleans_from_the_start_and_gains_from_lookahead(noisy, hand):
    raw, now, later = (error(x, hand) for x in (noisy, live(noisy), live(noisy, lookahead=3)))
    assert later < 0.9 * now < 0.9 * 0.7 * raw
    assert error(live(noisy[:5]), hand[:5]) < error(noisy[:5], hand[:5])
    assert error(live(hand), hand) < 0.4


def test_unit_and_place_do_not_matter(noisy):
    far = live(noisy[:60].astype(float) / 1000 + 5000)
    assert far.dtype == np.float64
    assert error((far - 5000) * 1000, live(noisy[:60])) < 0.05


def test_irregular_frames_are_cleaned(hand, noisy):
    kept = np.flatnonzero(np.random.default_rng(0).random(300) < 0.7)
    timed = live(noisy[kept], 21, time=1.7e9 + kept / 30)
    assert error(timed, hand[kept]) < 1.5 * error(live(noisy)[kept], hand[kept])
    assert error(timed, hand[kept]) < 0.6 * error(noisy[kept], hand[kept])


def test_a_lost_hand_is_carried_as_far_as_the_time_stamp_says(hand):
    frames = np.append(np.arange(40), 42)
    truth = hand[0] + frames[:, None, None] * np.float32([5, 0, 0])
    joints = np.where(frames[:, None, None] < 40, truth, np.nan)
    timed, untimed = live(joints, time=frames / 30)[-1:], live(joints)[-1:]
    assert error(timed, truth[-1:]) < 0.5 * error(untimed, truth[-1:])


@pytest.mark.parametrize(("away", "doubted"), [(0, 1), (3, 0), (14, 8), (40, 8), (70, 0)])
def test_a_hand_that_comes_back_elsewhere_does_not_glide(hand, noisy, away, doubted):
    leap = 800 * (np.arange(150) >= 60)[:, None, None]
    joints = noisy[:150] + leap
    joints[60 : 60 + away] = np.nan
    result, back = live(joints), 60 + away + doubted
    assert list(np.flatnonzero(np.isnan(result).any((1, 2)))) == list(range(75, back))
    assert np.linalg.norm(result - hand[:150] - leap, axis=-1)[back:].mean(1).max() < 8


@pytest.mark.parametrize("step", [1, 1.3])
def test_a_slow_start_does_not_stop_it(noisy, step):
    stream, refused = sj.Stream("mediapipe21", 30), 0
    for frame, time in zip(noisy, np.cumsum([step] * 9 + [1 / 30] * 20), strict=False):
        try:
            stream.push(frame, time)
        except sj.InputError:
            refused += 1
    # Whole steps of 1 are what a frame counter makes.
    assert refused == (3 if step == 1 else 0)


def test_a_long_lost_finger_stays_on_its_hand(hand, noisy):
    joints = noisy.copy()
    joints[20:, 6:9] = np.nan
    filled = live(joints, max_gap=np.inf)
    bones = [np.linalg.norm(np.diff(x[20:, 5:9], axis=1), axis=-1) for x in (filled, hand)]
    # The lengths are known only from 20 frames under 3 mm of noise.
    np.testing.assert_allclose(*bones, atol=4)
    assert np.ptp(bones[0], axis=0).max() < 3
    assert np.isnan(live(joints)[52:, 6:9]).all()


def test_the_fingers_of_a_lost_hand_hold_still(hand):
    joints = np.repeat(hand[:1], 46, 0)
    closing = np.clip(np.arange(46) - 25, 0, None)[:, None] / 20
    joints[:, 8] += closing * (hand[0, 4] - hand[0, 8])
    joints[40:] = np.nan
    result = live(joints)
    gap = np.linalg.norm(result[:, 8] - result[:, 4], axis=-1)
    assert gap[39] < 0.6 * gap[20]
    np.testing.assert_allclose(gap[40:], gap[39], atol=0.5)


@given(
    st.sampled_from([np.nan, np.inf, 0.0, -1.0, 1e9, 3e38]), st.integers(0, 40), st.integers(1, 21)
)
def test_no_value_poisons_it(hand, noisy, value, start, count):
    joints = noisy[:110].copy()
    joints[start : start + 3, :count] = value
    assert error(live(joints, remove_tremor=True)[90:], hand[90:110]) < error(noisy, hand)


def test_strength_runs_from_the_input_to_steadier(noisy):
    np.testing.assert_allclose(live(noisy, strength=0), noisy, atol=1e-3)
    still = noisy[0] + np.random.default_rng(2).normal(0, 1, noisy.shape)
    jitter = [np.abs(np.diff(live(still, strength=s)[30:], axis=0)).mean() for s in (0.5, 1, 2)]
    assert jitter == sorted(jitter, reverse=True)


def test_tremor_is_removed_only_on_request(hand):
    shaky = hand + np.sin(np.arange(300) * 2 * np.pi * 7 / 30)[:, None, None] * [6, 3, 0]
    assert error(live(shaky, remove_tremor=True), hand) < 0.5 * error(shaky, hand)
    assert error(live(shaky), shaky) < 0.25 * error(shaky, hand)


def test_a_windowed_model_gives_the_middle_frame_of_each_window(tiny_run):
    joints = np.random.default_rng(0).normal(0, 1, (60, 14, 3)) + 30 * np.sin(
        np.arange(42)
    ).reshape(14, 3)
    stream = sj.Stream(model=tiny_run)
    result = np.concatenate([stream.push(frame) for frame in joints])
    assert len(result) == 60 - stream.lookahead == 42
    window = sj.denoise(joints[-36:], model=tiny_run)
    np.testing.assert_allclose(result[-1], window[17], atol=0.05)


def test_bad_input_is_refused_and_changes_nothing(noisy):
    stream = sj.Stream("mediapipe21", 30)
    for frame, time, cause in [
        (noisy[:2], None, "shape"),
        (noisy[0, 1:], None, "21"),
        ("hand", None, "numbers"),
        (noisy[0], np.nan, "time"),
    ]:
        with pytest.raises(sj.InputError, match=cause):
            stream.push(frame, time)
    np.testing.assert_array_equal(stream.push(noisy[0]), live(noisy[:1]))
    assert np.isfinite(stream.push([None, *noisy[1, 1:]])).all()
    with pytest.raises(sj.InputError, match="must be in seconds"):
        for index, frame in enumerate(noisy):
            stream.push(frame, 33.3 * index)
    for lookahead in (-1, 1.5, True):
        with pytest.raises(sj.InputError, match="lookahead"):
            sj.Stream("mediapipe21", 30, lookahead=lookahead)

"""A tracker's confidence is a weight, with the shipped models."""

import jax
import numpy as np
import pytest

import stgae_jax as sj

both = pytest.mark.parametrize("lookahead", [None, 0])


def clean(joints, lookahead=None, **options):
    return sj.denoise(joints, "mediapipe21", 30, lookahead=lookahead, **options)


def error(result, truth):
    return np.linalg.norm(result - truth, axis=-1).mean()


@pytest.fixture(scope="module")
def uneven(hand):
    """Noise that differs from sample to sample, and a confidence that tells how large it is."""
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 1, hand.shape) * rng.lognormal(0.5, 0.7, (300, 21, 1))
    return (hand + noise).astype(np.float32), 1 / (1 + (noise**2).sum(-1) / 100)


@both
def test_a_telling_confidence_lowers_the_error(hand, uneven, lookahead):
    noisy, confidence = uneven
    plain = error(clean(noisy, lookahead), hand)
    assert error(clean(noisy, lookahead, confidence=confidence), hand) < 0.95 * plain


@both
def test_a_doubted_sample_pulls_less_and_yet_counts(uneven, lookahead):
    noisy, shifted = uneven[0][:100], uneven[0][:100].copy()
    shifted[50:53] += 2

    def pull(level):
        confidence = np.where(abs(np.arange(100) - 51) < 2, level, 1)
        one, other = (clean(x, lookahead, confidence=confidence)[51] for x in (shifted, noisy))
        return (one - other).mean()

    assert 0.9 * pull(1) > pull(0.02) > pull(0) == 0


@both
def test_only_its_changes_count_and_zero_is_missing(uneven, lookahead):
    noisy, confidence = (x[:100].copy() for x in uneven)
    for same in (np.full(100, 0.4), np.full((100, 21), np.nan)):
        assert error(clean(noisy, lookahead, confidence=same), clean(noisy, lookahead)) < 1e-3
    confidence[20:30, 8] = 0
    halved = clean(noisy, lookahead, confidence=confidence / 2)
    noisy[20:30, 8] = np.nan
    assert error(halved, clean(noisy, lookahead, confidence=confidence)) < 1e-3


@both
def test_the_pure_function_agrees(uneven, lookahead):
    noisy, confidence = (x[:60].copy() for x in uneven)
    confidence[10:14, 4] = 0
    denoiser = sj.load(skeleton="mediapipe21", fps=30, lookahead=lookahead)
    result = jax.jit(lambda f: f(noisy, confidence))(denoiser)
    assert np.abs(result - clean(noisy, lookahead, confidence=confidence)).max() < 0.1


def test_a_stream_takes_one_number_or_one_for_each_joint(uneven):
    noisy, confidence = uneven[0][:30], uneven[1][:30, 0]
    stream = sj.Stream("mediapipe21", 30)
    for given in (confidence, confidence[:, None].repeat(21, 1)):
        with pytest.raises(sj.InputError, match="one number"):
            stream.push(noisy[0], confidence=[1, 1])
        result = [stream.push(x, confidence=c)[0] for x, c in zip(noisy, given, strict=True)]
        np.testing.assert_allclose(result, clean(noisy, 0, confidence=confidence), atol=1e-3)
        stream.flush()


def test_it_stays_with_its_frame_when_frames_are_dropped(hand, uneven):
    kept = np.flatnonzero(np.random.default_rng(0).random(300) > 0.2)
    noisy, confidence = (x[kept] for x in uneven)
    plain, weighed = (clean(noisy, time=kept / 30, confidence=x) for x in (None, confidence))
    assert error(weighed, hand[kept]) < 0.97 * error(plain, hand[kept])


def test_a_files_scores_are_passed_on(uneven, tmp_path):
    noisy, confidence = uneven[0], uneven[1].clip(0.3, 1).astype(np.float32)
    np.save(tmp_path / "scored.npy", np.dstack([noisy, confidence]))
    recording = sj.read(tmp_path / "scored.npy", "mediapipe21", 30, min_confidence=0.2)
    result = sj.denoise_recording(recording).recording.joints
    assert error(result, clean(noisy, confidence=confidence)) < 0.01 < error(result, clean(noisy))


@pytest.mark.parametrize(
    ("confidence", "cause"),
    [
        (np.ones(8), r"shape \(9, 21\)"),
        (0.5, "shape"),
        (np.full(9, 80), "not 80"),
        (np.full(9, -1), "from 0 to 1"),
        (np.zeros(9), "0 throughout"),
        (["high"] * 9, "numbers"),
    ],
)
def test_a_bad_confidence_is_refused(confidence, cause):
    with pytest.raises(sj.InputError, match=cause):
        clean(np.ones((9, 21, 3)), confidence=confidence)

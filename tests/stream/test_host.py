"""What a stream knows beside the clean frame: what is filled, whose hand it is, what comes next."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stgae_jax as sj


@pytest.fixture
def seen(hand):
    return np.random.default_rng(0).normal(hand[:90], 1).astype(np.float32)


def run(frames, **options):
    stream, clean, filled = sj.Stream("mediapipe21", 30, **options), [], []
    for step in [*(lambda x=frame: stream.push(x) for frame in frames), stream.flush]:
        clean.append(step())
        filled.append(stream.filled)
    return np.concatenate(clean), np.concatenate(filled)


@pytest.mark.parametrize("lookahead", [0, 3])
def test_filled_marks_the_estimates(seen, lookahead):
    seen[10:14, 8] = seen[30:60] = seen[-1, 2] = np.nan
    clean, filled = run(seen, lookahead=lookahead)
    assert_array_equal(filled, np.isnan(seen[..., 0]) & ~np.isnan(clean[..., 0]))
    assert filled[30:45].all() and not filled[45:60].any()


def test_zeros_and_a_frozen_tracker_count_as_lost_and_a_still_model_does_not(seen):
    zeros, frozen, lost = seen.copy(), seen.copy(), seen.copy()
    zeros[30:60], frozen[30:60], lost[30:60] = 0, seen[29], np.nan
    for frames in (zeros, frozen):
        assert_array_equal(run(frames)[0], run(lost)[0])
    assert_array_equal(sj.denoise(zeros, "mediapipe21", 30), sj.denoise(lost, "mediapipe21", 30))
    assert not run(seen[[0] * 40])[1].any()


def test_two_hands_keep_their_places(seen):
    hands = np.stack([seen, seen[::-1] + 400], 1)
    hands[50:55, 0] = np.nan
    traded = hands.copy()
    traded[20:35], traded[48:70] = hands[20:35, ::-1], hands[48:70, ::-1]
    clean, filled = run(traded, hands=2)
    for index in (0, 1):
        assert_array_equal(clean[:, index], run(hands[:, index])[0])
    assert filled.sum() == 5 * 21
    with pytest.raises(sj.InputError, match="2 hands"):
        sj.Stream("mediapipe21", 30, hands=2).push(seen[0])


@pytest.mark.parametrize("lookahead", [0, 3])
def test_a_prediction_hides_latency_and_changes_nothing(seen, lookahead):
    truth = seen[0] + 200 * np.sin(np.arange(91) / 8)[:, None, None] * [1, 0.3, 0]
    frames = np.random.default_rng(0).normal(truth[:-1], 1)
    stream, clean, ahead = sj.Stream("mediapipe21", 30, lookahead=lookahead), [], []
    assert np.isnan(stream.predict(0.02)).all()
    for frame in frames:
        clean += list(stream.push(frame))
        ahead.append(stream.predict(1 / 30))
    assert_array_equal(clean, run(frames, lookahead=lookahead)[0][: len(clean)])
    assert np.abs(ahead - truth[1:])[10:].mean() < 0.5 * np.abs(frames - truth[1:]).mean()
    assert_allclose(stream.predict(0), truth[-2], atol=4)
    with pytest.raises(sj.InputError, match="seconds"):
        stream.predict(33)

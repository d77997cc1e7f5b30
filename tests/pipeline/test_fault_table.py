"""Each entry point gives the same answer to each fault. tests/export has the web module's turn."""

import csv

import jax
import numpy as np
import pytest
from faults import FAULTS, FPS, HISS, TIP, TRUTH, check, during, shifted
from numpy.testing import assert_allclose, assert_array_equal

import stgae_jax as sj
from stgae_jax.cli import main

each_fault = pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)


@each_fault
def test_a_recording_from_an_array_a_file_and_the_command(fault, tmp_path, capsys):
    result = sj.denoise(fault.given, "mediapipe21", time=fault.time)
    check(fault, result, live=False)

    source, target, flags = (tmp_path / name for name in ("a.npz", "b.npz", "flags.csv"))
    np.savez(source, joints=fault.given, time=fault.time)
    cleaned = sj.denoise_recording(sj.read(source, "mediapipe21")).recording
    assert_allclose(cleaned.joints, result, atol=0.01)
    words = ["denoise", source, "-o", target, "--skeleton=mediapipe21", "--flags", flags]
    assert main([str(word) for word in words]) == 0
    assert_allclose(sj.read(target, "mediapipe21").joints, result, atol=0.01)
    events = [row.get("hand event") for row in csv.DictReader(flags.read_text().splitlines())]
    assert tuple(frame for frame, event in enumerate(events) if event == "cut") == fault.cuts
    assert ("nothing was smoothed: 1." in capsys.readouterr().out) == bool(fault.cuts)


@pytest.fixture(scope="module")
def pure_scan():
    live = sj.load(skeleton="mediapipe21", fps=FPS, lookahead=0, max_gap=1)
    return jax.jit(
        lambda *x: jax.lax.scan(lambda s, y: live.step(s, *y), live.initial_state(), x)[1]
    )


@each_fault
def test_a_stream_and_the_pure_step(fault, pure_scan):
    stream = sj.Stream("mediapipe21", FPS)
    result = np.concatenate([stream.push(*x) for x in zip(fault.given, fault.time, strict=True)])
    check(fault, result, live=True)
    assert_array_equal(
        sj.denoise(fault.given, "mediapipe21", FPS, lookahead=0, time=fault.time), result
    )
    seconds = np.diff(fault.time, prepend=-1 / FPS).astype(np.float32)
    check(fault, np.asarray(pure_scan(fault.given, seconds)), live=True)


@pytest.mark.parametrize("name", ["a small cut", "a cut", "a teleport of 50 m"])
def test_with_a_frame_of_the_future_a_stream_gets_a_cut_right(name):
    fault = FAULTS[name]._replace(needs_future=())
    check(fault, sj.denoise(fault.given, "mediapipe21", FPS, lookahead=1), live=True)


@pytest.mark.parametrize(
    "name", ["a tip is zeros", "the hand is -1", "a tip is at a million for long"]
)
def test_the_pure_model_fills_any_spelling_of_a_loss(name):
    fault, model = FAULTS[name], sj.load(skeleton="mediapipe21", fps=FPS)
    expected = sj.denoise(fault.given, "mediapipe21", FPS, max_gap=np.inf)
    assert np.isfinite(expected).all()
    assert_allclose(model(fault.given), expected, atol=0.1)


def test_masks_mean_lost_also_in_a_list_of_frames():
    lost = np.repeat(during(60, 72, np.arange(21) == TIP)[..., None], 3, -1)
    masked, expected = (
        np.ma.array(TRUTH + HISS + 99 * lost, mask=lost),
        FAULTS["a tip is NaN"].given,
    )
    for lookahead in (None, 0):
        results = (
            sj.denoise(x, "mediapipe21", FPS, lookahead=lookahead) for x in (list(masked), expected)
        )
        assert_allclose(*results, atol=1e-3)


def test_a_glitch_is_no_cut_however_far_it_goes():
    for distance in (150, 400, 1e5):
        result = sj.denoise(shifted(distance, 70, 74) + HISS, "mediapipe21", FPS)
        assert np.linalg.norm(result - TRUTH, axis=-1).mean(1).max() < 10


@pytest.mark.parametrize("lookahead", [None, 0])
@pytest.mark.parametrize("fps", [1, 2, 3])
def test_frames_too_far_apart_to_smooth_stay_as_they_are(fps, lookahead):
    given = (TRUTH + HISS)[:: FPS // fps]
    assert_allclose(sj.denoise(given, "mediapipe21", fps, lookahead=lookahead), given, atol=1e-3)


@pytest.mark.parametrize("live", [False, True])
def test_a_slow_trackers_repeats_are_no_losses(live, tmp_path):
    newest = (np.arange(340) * FPS / 72).astype(int)
    given = (TRUTH + HISS)[newest]
    if live:
        stream, filled = sj.Stream("mediapipe21", 72), []
        for frame in given:
            stream.push(frame)
            filled.append(stream.filled.any())
        assert not any(filled[10:])
        return
    np.save(tmp_path / "a.npy", given)
    clean, flags = sj.denoise_recording(sj.read(tmp_path / "a.npy", fps=72))
    assert flags.max() < 2  # none is filled or missing
    bends = [np.abs(np.diff(x, 2, axis=0)).mean() for x in (clean.joints, given)]
    assert bends[0] < 0.3 * bends[1]


def two_hands_by_each_way(hands, tmp_path):
    np.save(tmp_path / "a.npy", hands)
    recording, stream = (
        sj.read(tmp_path / "a.npy", "mediapipe21", FPS),
        sj.Stream("mediapipe21", FPS, hands=2),
    )
    yield sj.denoise_recording(recording).recording.joints.reshape(hands.shape)
    yield np.concatenate([stream.push(x) for x in hands])


def test_a_hand_that_is_reported_twice_stays_one(tmp_path):
    hands = np.stack([np.where(during(70, 74)[..., None], TRUTH - HISS, np.nan), TRUTH + HISS], 1)
    for result in two_hands_by_each_way(hands, tmp_path):
        assert np.isnan(result[:, 0]).all()
        assert np.abs(result[:, 1] - TRUTH).mean() < 1


@pytest.mark.parametrize("frames", [1, 3, 14, 25])
def test_a_hand_whose_slot_shows_the_other_for_a_while_stays_itself(tmp_path, frames):
    truth = np.stack([TRUTH[::-1] + 300, TRUTH], 1)
    hands = truth + HISS[:, None]
    hands[50 : 50 + frames, 0] = (TRUTH - HISS)[50 : 50 + frames]
    for result in two_hands_by_each_way(hands, tmp_path):
        errors = np.linalg.norm(result - truth, axis=-1).mean(-1)
        assert np.nanmax(errors[:, 0]) < 150 and errors[:, 1].max() < 3 and errors[90:].max() < 3


@pytest.mark.parametrize("axes", [(2, 1, 0), (0, 1, 2)])
def test_a_snap_turn_does_not_trade_hands(tmp_path, axes):
    truth = np.stack([TRUTH, TRUTH * [-1, 1, 1] + [500, 0, 0]], 1)
    middle, signs = truth[70].mean((0, 1)), (1, 1, -1) if axes[0] else (-1, 1, -1)
    truth[70:] = middle + (truth[70:] - middle)[..., axes] * signs
    for result in two_hands_by_each_way(truth + HISS[:, None], tmp_path):
        assert np.abs(result - truth)[85:].mean() < 2


def test_a_cut_in_a_very_short_clip_is_found():
    truth = shifted(300)[67:74]
    assert np.abs(sj.denoise(truth + HISS[:7], "mediapipe21", FPS) - truth).max() < 5


def test_hands_keep_their_labels_over_a_pause(tmp_path):
    hands = np.stack([shifted(300), shifted(300, 0, 70)], 1) + HISS[:, None]
    np.savez(
        tmp_path / "a.npz", joints=hands, time=np.arange(150) / FPS + 60 * during(70, 150)[:, 0]
    )
    result = sj.denoise_recording(sj.read(tmp_path / "a.npz")).recording.joints
    assert np.abs(result.reshape(hands.shape) - hands).max() < 10

"""Cycles of known size and speed, through the cleaning and into the tables."""

import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.formats.recording import recording_of_hands
from stgae_jax.kinematics.anatomy import FLAT, RELAXED
from stgae_jax.kinematics.forward import forward_kinematics

POSE = forward_kinematics(RELAXED).points.astype(float)  # a left hand
TIMES = np.arange(241) / 30


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wave(rate, times=TIMES):
    return (1 - np.cos(2 * np.pi * rate * times)) / 2


def tapping(widths, noise=0.0):
    """Return a hand whose index tip is so many mm further from the thumb's than at rest."""
    away = (POSE[8] - POSE[4]) / np.linalg.norm(POSE[8] - POSE[4])
    hand = np.tile(POSE + 200, (len(widths), 1, 1))
    hand[:, 6:9] += widths[:, None, None] * np.outer([0.4, 0.75, 1], away)
    return hand + np.random.default_rng(0).normal(0, noise, hand.shape)


def recorded(hand, unit="mm"):
    return recording_of_hands("hands", {"hand": hand}, unit, 30, None)


def rows_of(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("rate", [1, 2.5, 4, 5.25, 6])
def test_taps_keep_their_size_and_speed_through_the_cleaning(rate):
    table = sj.measure(recorded(tapping(50 * wave(rate), noise=1)))
    assert list(table["cycle"]) == list(range(1, round(8 * rate) + 1))
    assert_allclose(table["amplitude"].mean(), 50, rtol=0.05)
    assert_allclose(np.median(table["opening_speed"]), 100 * rate, rtol=0.1)
    assert_allclose(np.median(table["peak_closing_speed"]), np.pi * 50 * rate, rtol=0.1)
    assert_allclose(table["start"][1:], np.arange(1, round(8 * rate)) / rate, atol=0.1 / rate)
    assert np.array_equal(table["start"][1:], table["end"][:-1])
    assert not (table["filled"] | table["pause"] | table["hesitation"]).any()


@pytest.mark.parametrize("seed", range(3))
def test_a_resting_hand_has_no_cycles(seed):
    wander = np.cumsum(np.random.default_rng(seed).normal(0, 0.6, len(TIMES)))
    recording = recorded(tapping(wander, noise=3))
    assert len(sj.measure(recording)["cycle"]) == 0
    assert sj.measure(recording, summary=True)["cycles"] == [0]


def test_small_taps_count_if_they_have_a_rhythm():
    assert len(sj.measure(recorded(tapping(10 * wave(2), noise=0.3)))["cycle"]) == 16


def test_taps_that_collapse_are_counted_and_a_stop_shows():
    fading = recorded(tapping(np.where(TIMES < 5, 50, 8) * wave(2), noise=0.3))
    summary = sj.measure(fading, summary=True)
    assert summary["cycles"] == [16]
    assert summary["amplitude_decrement"][0] > 5
    stopping = sj.measure(recorded(tapping(50 * (TIMES < 4) * wave(2), noise=0.3)), summary=True)
    assert_allclose([stopping["seconds_in_cycles"], stopping["seconds_seen"]], [[4], [8]], atol=0.3)


def test_the_summary_has_the_decrement_the_pause_and_the_hesitation():
    one = wave(2)[:15]
    halting = np.concatenate([one[:4], np.full(6, one[4]), one[4:]])
    taps = [60 * one] * 4 + [60 * halting] + [np.zeros(50)] + [45 * one] * 3 + [30 * one] * 4
    recording = recorded(tapping(np.concatenate([*taps, np.zeros(5)]), noise=0.3))
    table, summary = sj.measure(recording), sj.measure(recording, summary=True)
    assert list(np.flatnonzero(table["hesitation"])) == [4]
    assert list(np.flatnonzero(table["pause"])) == [5]
    assert (summary["cycles"], summary["hesitations"], summary["pauses"]) == (12, 1, 1)
    assert_allclose(summary["amplitude_decrement"], 2, rtol=0.05)
    assert_allclose(summary["amplitude_variation"], 0.28, atol=0.02)


def test_a_filled_cycle_is_marked_and_none_spans_a_long_gap():
    hand = tapping(50 * wave(1), noise=0.5)
    hand[40:43, 8] = hand[130:170] = hand[70:73, 20] = np.nan
    for recording in (recorded(hand), sj.denoise_recording(recorded(hand)).recording):
        table = sj.measure(recording)
        assert_allclose(table["peak"], [0.5, 1.5, 2.5, 3.5, 6.5, 7.5], atol=0.05)
        assert list(np.flatnonzero(table["filled"])) == [1]


def test_with_no_unit_the_hands_length_is_the_measure_at_any_distance():
    hand = tapping(20 * wave(2)) - 200
    length = np.linalg.norm(np.diff(POSE[[0, 9, 10, 11, 12]], axis=0), axis=1).sum()
    nearing = recorded(hand * np.linspace(2, 3, len(hand))[:, None, None] + 900, unit=None)
    table = sj.measure(nearing)
    assert set(table["unit"]) == {"hand lengths"}
    assert_allclose(table["amplitude"], 20 / length, rtol=0.08)
    in_cm = sj.measure(nearing, hand_length=length / 10)
    assert set(in_cm["unit"]) == {"cm"}
    assert_allclose(in_cm["amplitude"].mean(), 2, rtol=0.05)


def test_opening_the_hand_follows_three_fingertips():
    hand = forward_kinematics(FLAT + (2 - 2 * wave(1.5))[:, None] * (RELAXED - FLAT)).points
    reach = np.linalg.norm(hand[:, [8, 12, 16]], axis=-1).mean(1)
    table = sj.measure(recorded(hand + 200), "opening")
    assert_allclose(table["amplitude"], np.full(12, np.ptp(reach)), rtol=0.05)


@pytest.mark.parametrize("mirror", [1, -1])
def test_turning_the_forearm_is_in_degrees_and_opens_by_supination(mirror):
    # A left hand's thumb, on +x, goes towards the back of the hand, on +z.
    turns = Rotation.from_rotvec(np.outer(-140 * wave(1), [0, 1, 0]), degrees=True).as_matrix()
    table = sj.measure(recorded(POSE @ turns.mT * [mirror, 1, 1] + 200), "turning")
    assert set(table["unit"]) == {"degrees"}
    assert_allclose(table["amplitude"], np.full(8, 140), rtol=0.05)
    assert_allclose(table["peak"], np.arange(8) + 0.5, atol=0.05)


def test_other_layouts_and_loose_markers_have_their_points_by_name():
    hand = tapping(40 * wave(2))
    np.savez("markers.npz", joints=hand[:, [4, 8]], joint_names=["TH", "IX"], fps=30, unit="mm")
    table = sj.measure(sj.read("markers.npz"), between=["TH", "IX"])
    assert_allclose(table["amplitude"].mean(), 40, rtol=0.05)
    with pytest.raises(sj.InputError, match="--between: TH, IX"):
        sj.measure(sj.read("markers.npz"))
    with pytest.raises(sj.InputError, match="Unknown point 'thumb'"):
        sj.measure(recorded(hand), between=["thumb", "wrist"])


def test_the_command_measures_a_folder_into_one_table(capsys, browser):
    Path("takes").mkdir()
    for name, rate in (("=slow", 1), ("quick", 3), ("rest", 0)):
        sj.write(f"takes/{name}.trc", recorded(tapping(40 * wave(rate), noise=1)))
    Path("takes/labels.csv").write_text("file,score\nquick.trc,1\n")
    Path("takes/broken.trc").write_text("PathFileType")
    words = "measure takes -o taps.csv --summary hands.csv --report pages --curves curves"
    assert main(words.split()) == 2
    assert "1 of the files failed" in capsys.readouterr().err
    files = [row["file"] for row in rows_of("taps.csv")]
    assert files == ["'=slow.trc"] * 8 + ["quick.trc"] * 24
    assert [row["cycles"] for row in rows_of("hands.csv")] == ["8", "24", "0"]
    curves = rows_of("curves/quick.trc.curves.csv")
    assert len(curves) == len(TIMES)
    assert np.ptp([float(row["hand: thumb_tip to index_tip (mm)"]) for row in curves]) > 37
    assert np.ptp([float(row["hand: index_pip_flex (degrees)"]) for row in curves]) > 5

    page = browser.new_page()
    page.goto(Path("pages/quick.trc.html").resolve().as_uri())
    assert page.locator("rect.cycle").count() == 24
    assert page.locator("polyline.after").bounding_box()["height"] > 80
    assert "no medical device" in page.inner_text("body")


def test_a_pictures_shares_need_its_shape(refusal):
    hand = tapping(40 * wave(2))
    np.save("a.npy", (hand - hand[:, :1] * [0, 0, 1]) / [800, 450, 800])
    assert "--aspect" in refusal("measure", "a.npy", "-o", "a.csv", "--fps", 30)
    assert main(["measure", "a.npy", "-o", "a.csv", "--fps=30", "--aspect=16:9"]) == 0
    assert len(rows_of("a.csv")) == 16

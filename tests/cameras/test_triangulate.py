"""Triangulation: on films from three cameras, and on landmarks with simulated faults."""

import re
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rigs import FILMED, FOLDER, camera_at, moving_hand
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.cameras.calibration import read_calibration, write_calibration
from stgae_jax.cli import main
from stgae_jax.formats.recording import Event

TIMES = np.arange(180) / 30
TRUTH = moving_hand(TIMES)
LENGTH = np.linalg.norm(np.diff(TRUTH[0, [0, 9, 10, 11, 12]], axis=0), axis=1).sum()
RIG = [camera_at("a", 0), camera_at("b", 55, 850, 700), camera_at("c", -40, 700, 520)]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def seen_by(camera, hands, fps=30):
    """Save and read what a camera sees of (T, ..., 21, 3) hands: 2D pixels with some jitter."""
    points = np.nan_to_num(hands).reshape(-1, 3) @ camera.rotation.T + camera.translation
    pixels = cv2.projectPoints(points, np.zeros(3), np.zeros(3), camera.matrix, camera.distortions)
    pixels = pixels[0].reshape(*hands.shape[:-1], 2) + 0 * hands[..., :2]
    pixels += np.random.default_rng(ord(camera.name[0])).normal(0, 1.2, pixels.shape)
    np.save(f"{camera.name}.npy", pixels)
    return sj.read(f"{camera.name}.npy", "mediapipe21", fps)


def board(cameras, unit=1.0):
    write_calibration("board.toml", [camera.scaled(unit) for camera in cameras])
    return "board.toml"


def error(joints, truth):
    return np.linalg.norm(joints - truth, axis=-1).mean()


def aligned_error(joints, truth):
    """The error after one turn and shift for the whole clip. A mirror image is not undone."""
    a, b = (x.reshape(-1, 3) - x.reshape(-1, 3).mean(0) for x in (joints, truth))
    return error(Rotation.align_vectors(b, a)[0].apply(a), b)


def offsets(recording):
    return [float(x) for x in re.findall(r"starts at (\S+)", " ".join(recording.notes))]


@pytest.fixture(scope="module")
def tracked():
    return [sj.track(FOLDER / f"{name}.mp4") for name in FILMED]


def test_films_with_a_board_give_the_hand_and_each_cameras_start(tracked):
    result = sj.triangulate(tracked, FOLDER / "board.toml")
    assert [part.name for part in result.parts] == ["right hand"]
    assert (result.unit, result.fps) == ("mm", 30)
    assert error(result.joints, TRUTH[:150]) < 10
    assert_allclose(offsets(result), [start for *_, start in FILMED.values()], atol=0.01)


def test_films_calibrate_their_own_cameras_for_the_next_take(tracked):
    result = sj.triangulate(tracked, hand_length=LENGTH, save_calibration="own.toml")
    assert aligned_error(result.joints, TRUTH[:150]) < 11
    assert (result.joints[..., 2] < 0).all()  # before the first camera, which looks along -Z
    again = sj.triangulate(tracked[:2], "own.toml")
    assert error(again.joints[:120], result.joints[:120]) < 4


def test_the_command_writes_what_fit_takes_and_a_report(capsys, browser):
    videos = [FOLDER / "left.mp4", FOLDER / "front.mp4"]
    words = ["triangulate", *videos, "-o", "a.trc", "--calibration", FOLDER / "board.toml"]
    assert main([*map(str, words), "--report", "a.html", "--flags", "flags.csv"]) == 0
    said = capsys.readouterr().out
    assert "by name" in said and "front.mp4 (camera front): starts at +0.7" in said
    assert sj.read("a.trc").fps == 15
    assert "one view" in Path("flags.csv").read_text()
    assert main(["fit", "a.trc", "-o", "a.bvh"]) == 0

    page = browser.new_page()
    page.goto(Path("a.html").resolve().as_uri())
    rows = [row.split("\t") for row in page.locator("#cameras tr").all_inner_texts()]
    assert [row[:2] for row in rows] == [["left.mp4", "left"], ["front.mp4", "front"]]
    assert all(0 < float(row[4].removesuffix(" px")) < 4 for row in rows)
    assert page.locator("#timeline a[title^='one view']").count()


@pytest.mark.parametrize("other", [1, 2])
def test_the_map_shows_the_cameras_from_above(other, browser):
    for camera in (RIG[0], RIG[other]):
        seen_by(camera, TRUTH)
    words = ["triangulate", "a.npy", f"{RIG[other].name}.npy", "-o", "out.trc", "--fps=30"]
    words += ["--skeleton=mediapipe21", "--calibration", board(RIG), "--report", "a.html"]
    assert main(words) == 0
    page = browser.new_page()
    page.add_init_script("CanvasRenderingContext2D.prototype.fillText = (x, at) => window[x] = at")
    page.goto(Path("a.html").resolve().as_uri())
    first, second = (page.evaluate(f"window['{RIG[k].name}.npy']") for k in (0, other))
    to_the_right = RIG[0].rotation[0] @ (RIG[other].position - RIG[0].position)
    assert np.sign(second - first) == np.sign(to_the_right)


@pytest.mark.parametrize(("unit", "said"), [(1, "in mm"), (0.001, "in m:"), (1 / 37, "a guess")])
def test_a_distorting_lens_and_any_unit(unit, said):
    wide = [camera_at(x, d, 420, 450, (-0.3, 0.08, 0, 0, 0)) for x, d in (("a", 0), ("b", 60))]
    result = sj.triangulate([seen_by(x, TRUTH) for x in wide], board(wide, unit))
    assert said in " ".join(result.notes)
    scale = LENGTH / 185 if said == "a guess" else 1
    assert error(scale * result.joints, TRUTH) < 1.5


@pytest.mark.parametrize("seed", range(4))
def test_any_rates_and_starts_are_found_with_no_board(seed):
    rng = np.random.default_rng(seed)
    start, fps, side = rng.uniform(-3, 0), (10, 25, 60, 24)[seed], ("left", "right")[seed % 2]
    other = camera_at("b", rng.choice([-1, 1]) * rng.uniform(35, 110), focal=rng.uniform(480, 700))
    truth = moving_hand(TIMES, seed, side)
    later = moving_hand(start + np.arange(10 * fps) / fps, seed, side)
    views = [seen_by(RIG[0], truth), seen_by(other, later, fps)]
    result = sj.triangulate(views, picture_size=(640, 480), hand_length=LENGTH)
    assert abs(offsets(result)[1] - start) < 0.3 / 30
    assert result.parts[0].name == f"{side} hand"
    assert aligned_error(result.joints, truth) < 4


def test_given_offsets_are_used_as_they_are():
    views = [seen_by(RIG[0], TRUTH), seen_by(RIG[1], moving_hand(TIMES - 0.51))]
    assert offsets(sj.triangulate(views, board(RIG), offsets=[1, 0.5])) == [0, -0.5]
    with pytest.raises(sj.InputError, match="Check --offsets"):
        sj.triangulate(views, "board.toml", offsets=[0, 60])


@pytest.mark.parametrize("calibrated", [True, False])
def test_two_hands_are_matched_whatever_their_slots(calibrated):
    apart = np.array([90, 0, 0])
    left, right = (
        moving_hand(TIMES, 1, "left", 50) - apart,
        moving_hand(TIMES, 2, travel=50) + apart,
    )
    both = np.stack([left, right], 1)
    traded = np.where((TIMES % 2 < 0.7)[:, None, None, None], both, both[:, ::-1])
    views = [seen_by(RIG[0], both), seen_by(RIG[2], traded)]
    options = {"picture_size": (640, 480), "hand_length": LENGTH}
    result = sj.triangulate(views, board(RIG) if calibrated else None, **options)
    assert [part.name for part in result.parts] == ["left hand", "right hand"]
    assert aligned_error(result.joints, both) < 4
    assert len(sj.triangulate(views, board(RIG), hands=1).parts) == 1


def test_a_wrong_view_is_outvoted():
    wrong = TRUTH.copy()
    wrong[40:80] = moving_hand(TIMES, seed=5)[40:80]
    wrong[120:150, 6:9, 1] += 60  # one finger
    views = [seen_by(RIG[0], TRUTH), seen_by(RIG[1], wrong), seen_by(RIG[2], TRUTH)]
    joints = sj.triangulate(views, board(RIG)).joints
    assert error(joints[40:80], TRUTH[40:80]) < 2
    assert error(joints[120:150, 6:9], TRUTH[120:150, 6:9]) < 4


def test_what_one_camera_sees_is_estimated_and_flagged():
    hidden = TRUTH.copy()
    hidden[60:110] = hidden[140:170, 8] = np.nan
    result = sj.triangulate([seen_by(RIG[0], TRUTH), seen_by(RIG[1], hidden)], board(RIG))
    alone = result.events == Event.ONE_VIEW
    assert np.array_equal(alone, np.isnan(hidden[..., 0]))
    assert error(result.joints[alone], TRUTH[alone]) < 35
    assert error(result.joints[140:170, 8], TRUTH[140:170, 8]) < 20


def test_a_calibration_that_does_not_fit_is_refused_with_its_error():
    views = [seen_by(x, TRUTH) for x in RIG]
    tilt = Rotation.from_euler("x", 4, degrees=True).as_matrix()
    bumped = RIG[1]._replace(rotation=tilt @ RIG[1].rotation, translation=tilt @ RIG[1].translation)
    with pytest.raises(sj.InputError, match=r"does not fit: the reprojection error is \d+ pixels"):
        sj.triangulate(views[:2], board([RIG[0], bumped]))
    result = sj.triangulate(views, board([RIG[0], bumped, RIG[2]]))
    assert "outvote" in " ".join(result.notes)
    assert error(result.joints, TRUTH) < 3


@pytest.mark.parametrize("count", [2, 3])
def test_cameras_on_either_side_are_not_taken_for_each_other(tracked, count):
    front, left, right = read_calibration(FOLDER / "board.toml")
    mixed = board([front, left._replace(name="right"), right._replace(name="left")])
    with pytest.raises(sj.InputError, match=r"With left\.mp4 as right, and not as left"):
        sj.triangulate(tracked[:count], mixed)


def test_wrong_offsets_are_the_first_suspect(tracked):
    with pytest.raises(sj.InputError, match="do not fit at these --offsets"):
        sj.triangulate(tracked, FOLDER / "board.toml", offsets=[0, 0.71, -1.52])


def test_motion_that_does_not_fix_the_cameras_is_refused_with_advice():
    still = moving_hand(TIMES, travel=3)
    views = [seen_by(x, still) for x in RIG[:2]]
    with pytest.raises(sj.InputError, match="move an open hand all around"):
        sj.triangulate(views, picture_size=(640, 480))
    assert error(sj.triangulate(views, board(RIG)).joints, still) < 2


def test_views_of_different_takes_or_of_a_mirror_image_are_refused(tracked):
    views = [seen_by(RIG[0], TRUTH), seen_by(RIG[1], moving_hand(TIMES, seed=9))]
    with pytest.raises(sj.InputError, match="one take"):
        sj.triangulate(views, picture_size=(640, 480))
    mirrored = replace(tracked[1], joints=tracked[1].joints * [-1, 1, 1] + [640, 0, 0])
    mirrored.parts = (replace(mirrored.parts[0], name="left hand"),)
    with pytest.raises(sj.InputError, match="is a mirror image, as"):
        sj.triangulate([tracked[0], mirrored])


def test_bad_options_are_refused_before_any_work(refusal):
    for camera in RIG[:2]:
        seen_by(camera, TRUTH)
    np.save("world.npy", TRUTH)
    both = ("triangulate", "a.npy", "b.npy", "-o", "out.trc")
    assert "2 to 32" in refusal("triangulate", "a.npy", "-o", "out.trc")
    assert "twice" in refusal("triangulate", "a.npy", "a.npy", "-o", "out.trc")
    assert "--fps" in refusal(*both)
    assert "2 numbers" in refusal(*both, "--offsets", 1)
    assert "--picture-size" in refusal(*both, "--save-calibration", "c.toml")
    assert "is an input" in refusal(
        *both, "--calibration", board(RIG), "--save-calibration=board.toml"
    )
    assert "in space" in refusal("triangulate", "a.npy", "world.npy", "-o", "out.trc", "--fps", 30)
    assert not Path("out.trc").exists()
    assert len(read_calibration("board.toml")) == 3

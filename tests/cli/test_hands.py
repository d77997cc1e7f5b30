import csv
import re

import bvhio
import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.cli import main


def run(*words):
    assert main([str(word) for word in words]) == 0


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def save_rows(path, rows, separator=","):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), delimiter=separator)
        writer.writeheader()
        writer.writerows(rows)


def error(result, truth):
    return np.linalg.norm(result - truth, axis=-1).mean()


@pytest.fixture(scope="module")
def hands(hand):
    """A hand and its mirror image, in metres."""
    return np.hstack([hand[:120], hand[:120] * [-1, 1, 1] + 400]) / 1000


@pytest.fixture(scope="module")
def take(hands, tmp_path_factory):
    path, names = (
        tmp_path_factory.mktemp("take") / "take.csv",
        sj.Skeleton.named("mediapipe21").names,
    )
    header = [
        f"{side}_{name}_{axis}" for side in ("left", "right") for name in names for axis in "xyz"
    ]
    table = np.column_stack([np.arange(120) / 60, hands.reshape(120, -1)])
    np.savetxt(path, table, "%.6f", ",", header=",".join(["time", *header]), comments="")
    return path


@pytest.fixture(scope="module")
def keys(take):
    run("keyposes", take, "-o", take.with_name("keys.csv"))
    return take.with_name("keys.csv")


def test_another_reader_opens_the_bvh_at_its_scale_and_rate(take, hands, tmp_path):
    run("fit", take, "-o", tmp_path / "hands.bvh")
    header = bvhio.readAsBvh(str(tmp_path / "hands.bvh"))
    assert (header.FrameCount, header.FrameTime) == (120, pytest.approx(1 / 60))
    root = bvhio.readAsHierarchy(str(tmp_path / "hands.bvh"))
    root.loadPose(77)
    places = {joint.Name: joint.PositionWorld for joint, _, _ in root.layout()}
    ours = sj.read(tmp_path / "hands.bvh").joints[:, 1:]
    for name, point in (("left_hand_thumb_ip", 3), ("right_hand_little_dip", 40)):
        assert error(np.array(places[name]), ours[77, point]) < 1e-5
    assert error(ours, hands) < 0.002


def test_the_table_has_the_fitted_angles_and_makes_the_same_bvh(take, hands, tmp_path):
    run("fit", take, "-o", tmp_path / "angles.csv")
    rows, fitted = rows_of(tmp_path / "angles.csv"), sj.fit_hand(hands[:, :21])
    assert len(rows) == 240 and rows[0]["side"] != rows[120]["side"]
    angles = [[float(row[name]) for name in fitted.angle_names] for row in rows[:120]]
    np.testing.assert_allclose(angles, np.degrees(fitted.angles), atol=0.2)
    run("fit", tmp_path / "angles.csv", "-o", tmp_path / "hands.bvh")
    again = sj.read(tmp_path / "hands.bvh")
    assert again.fps == 60 and error(again.joints[:, 1:22], fitted.joints()) < 2e-5


def test_irregular_frames_keep_their_duration(hand, tmp_path):
    kept = np.r_[0:20, 30:60]
    np.savez(tmp_path / "take.npz", joints=hand[kept], time=kept / 30)
    run("fit", tmp_path / "take.npz", "-o", tmp_path / "hand.bvh", "--skeleton", "mediapipe21")
    result = sj.read(tmp_path / "hand.bvh").joints
    assert len(result) == 60 and error(result[kept], hand[kept]) < 2


def test_key_poses_rebuild_the_motion(keys, take, hands, tmp_path):
    assert len(rows_of(keys)) <= 0.15 * 240
    run("inbetween", keys, "-o", tmp_path / "hands.bvh", "--wrist", take)
    result = sj.read(tmp_path / "hands.bvh")
    assert result.fps == 60 and error(result.joints[:, 1:], hands) < 0.003


def test_keys_can_be_changed_added_and_moved_in_a_spreadsheet(keys, tmp_path, capsys):
    first, *_, last = [row for row in rows_of(keys) if row["hand"] == "left hand"]
    angles = {name: x for name, x in first.items() if name.endswith(("flex", "spread"))}
    added = angles | {"hand": "left hand", "frame": "50", "index_pip_flex": "170.5"}
    rows = [first, last | {"frame": "200"}, added]
    save_rows(
        tmp_path / "edited.csv",
        [{k: x.replace(".", ",") for k, x in row.items()} for row in rows],
        ";",
    )
    run(
        "inbetween",
        tmp_path / "edited.csv",
        "-o",
        tmp_path / "all.csv",
    )
    assert "line 4, index_pip_flex" in capsys.readouterr().out
    result = rows_of(tmp_path / "all.csv")
    assert [int(row["frame"]) for row in result] == list(range(201))
    assert float(result[-1]["time"]) - float(result[0]["time"]) == pytest.approx(200 / 60, 1e-3)
    assert float(result[50]["index_pip_flex"]) == 115
    assert result[200]["ring_mcp_flex"] == last["ring_mcp_flex"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ring_pip_flex": "bent"}, "Line 3: ring_pip_flex must be a number"),
        ({"ring_pip_flex": ""}, "Line 3: ring_pip_flex must be a number"),
        ({"frame": "0"}, "Line 3: frame must be"),
        ({"frame": "1e12"}, "limit|too"),
    ],
)
def test_a_bad_cell_is_named_and_nothing_is_written(keys, tmp_path, refusal, change, cause):
    rows = rows_of(keys)
    save_rows(tmp_path / "bad.csv", [rows[0], rows[1] | change, *rows[2:]])
    assert re.search(cause, refusal("inbetween", tmp_path / "bad.csv", "-o", tmp_path / "out.bvh"))
    assert not (tmp_path / "out.bvh").exists()


def test_other_files_are_refused(take, keys, hand, tmp_path, refusal):
    np.save(tmp_path / "hand.npy", hand[:9])
    options = [tmp_path / "hand.npy", "--skeleton", "mediapipe21", "-o"]
    assert "--fps" in refusal("fit", *options, tmp_path / "out.bvh")
    assert "--fps" in refusal("fit", *options, tmp_path / "out.c3d")
    assert ".bvh, .glb, .csv, .tsv" in refusal("fit", *options, tmp_path / "out.fbx")
    assert "table of angles" in refusal("denoise", keys, "-o", tmp_path / "out.csv")
    assert "stgae keyposes" in refusal("inbetween", take, "-o", tmp_path / "out.bvh")

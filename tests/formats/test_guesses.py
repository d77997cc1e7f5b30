"""An inferred arrangement is the right one, or the file is refused with a way out."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.datasets.generator import generate_hand
from stgae_jax.formats.recording import how_read
from stgae_jax.motion.layouts import HAND_LAYOUTS, LAYOUTS, retarget

FRAMES = 40
NAMES = sj.Skeleton.named("mediapipe21").names
TIPS = [0, 4, 8, 12, 16, 20]


def tracked(seed, layout="mediapipe21", noise=0.5):
    rng = np.random.default_rng(seed)
    joints = retarget(generate_hand(rng, FRAMES, 30).astype(float), layout)
    return (rng.normal(joints, noise) + rng.uniform(100, 700, 3)).round(3)


def wide(joints, names=NAMES, more=()):
    header = [f"{name}_{axis}" for name in names for axis in "xyz"[: joints.shape[-1]]]
    return [[*header, *more], *joints.reshape(len(joints), -1).tolist()]


def scrambled(joints, arrangement, before, after, rng):
    frames, count, _ = joints.shape
    extra = {
        "score": lambda: rng.uniform(0.5, 1, (frames, count, 1)),
        "state": lambda: rng.integers(1, 3, (frames, count, 1)),
        "quaternion": lambda: Rotation.random(frames * count, 0).as_quat().reshape(frames, -1, 4),
        "angles": lambda: rng.uniform(-180, 180, (count, 3)) + rng.normal(0, 9, (frames, count, 3)),
    }
    if arrangement in extra:
        joints = np.dstack([joints, extra[arrangement]()])
    elif arrangement == "index":
        joints = np.dstack([np.tile(np.arange(count), (frames, 1)), joints])
    elif arrangement == "by axis":
        joints = joints.swapaxes(1, 2)
    elif arrangement == "by hand and axis":
        joints = joints.reshape(frames, -1, 21 if count % 21 == 0 else count, joints.shape[2])
        joints = joints.swapaxes(2, 3)
    others = {
        "frame": np.arange(frames),
        "time": 3 + np.arange(frames) / 30,
        "class": np.full(frames, 7),
        "score": rng.uniform(0.5, 1, frames),
    }
    columns = [[others[name] for name in side] for side in (before, after)]
    return np.column_stack([*columns[0], joints.reshape(frames, -1), *columns[1]]).round(4)


@settings(max_examples=150)
@given(
    seed=st.integers(0, 7),
    shape=st.sampled_from(["hand", "two hands", "openxr26", "nyu14", "tips"]),
    axes=st.sampled_from([3, 3, 2]),
    arrangement=st.sampled_from(
        ["plain", "score", "state", "quaternion", "angles", "index", "by axis", "by hand and axis"]
    ),
    before=st.lists(st.sampled_from(["frame", "time", "class"]), max_size=3, unique=True),
    after=st.lists(st.sampled_from(["class", "score"]), max_size=2, unique=True),
    suffix=st.sampled_from([".csv", ".npy", ".json"]),
)
def test_a_scrambled_file_is_read_rightly_or_refused(
    scratch, seed, shape, axes, arrangement, before, after, suffix
):
    joints = {
        "two hands": lambda: np.hstack([tracked(seed), tracked(seed + 10)]),
        "tips": lambda: tracked(seed)[:, TIPS],
    }.get(shape, lambda: tracked(seed, shape if shape in LAYOUTS else "mediapipe21"))()
    joints = joints[..., : 3 if arrangement in ("quaternion", "angles") else axes]
    rows = scrambled(joints, arrangement, before, after, np.random.default_rng(seed))
    path = scratch / f"scrambled{suffix}"
    if suffix == ".json":
        path.write_text(json.dumps(rows.tolist()))
    else:
        np.save(path, rows) if suffix == ".npy" else np.savetxt(path, rows, "%.4f", ",")
    try:
        recording = sj.read(path, fps=30)
    except sj.InputError as error:
        assert re.search("--columns|--order", str(error))
        assert shape == "tips" or arrangement != "plain"
        return
    assert recording.joints.shape[:2] == joints.shape[:2], how_read(recording)
    np.testing.assert_allclose(recording.joints[..., : joints.shape[2]], joints)
    assert not recording.joints[..., joints.shape[2] :].any()


def test_the_options_that_a_refusal_names_open_the_file(opened):
    rows = np.random.default_rng(0).normal(100, 30, (FRAMES, 28)).round(3)
    with pytest.raises(sj.InputError, match="not clear which") as refusal:
        opened(rows.tolist())
    options = re.findall(r"--columns (\S+?)( --order axes)?\)", str(refusal.value))
    assert len(options) > 1
    for columns, order in options:
        joints = opened(rows.tolist(), columns=columns, order="axes" if order else None).joints
        expected = rows.reshape(FRAMES, 2, 14).swapaxes(1, 2) if order else rows.reshape(-1, 14, 2)
        np.testing.assert_array_equal(joints[..., :2], expected)


@pytest.mark.parametrize("columns", ["2-64", "f*", list(range(1, 64)), "2-10, 11-64:xyz"])
def test_columns_says_which_are_the_coordinates(opened, rewritten, columns):
    joints = tracked(0)
    rows = np.column_stack([np.arange(FRAMES) / 30, joints.reshape(FRAMES, -1), joints[:, :2, 0]])
    header = ["time", *(f"f{i}" for i in range(63)), "a", "b"]
    recording = opened([header, *rows.tolist()], columns=columns)
    assert recording.fps == 30 and recording.parts[0].skeleton.names == NAMES
    text, again = rewritten(recording, joints + 1, columns=columns)
    np.testing.assert_allclose(again.joints, joints + 1)
    assert text.splitlines()[1].endswith(f"{joints[0, 1, 0]}".encode())


def test_columns_overrules_names(opened):
    rows = wide(tracked(0)[:, :3], ["box", "gyro", "tip"])
    assert opened(rows, columns="gyro*,box_?").names == ("box", "gyro")
    assert opened(rows, columns=["tip_x", "tip_y"]).joints.shape == (FRAMES, 1, 3)


@pytest.mark.parametrize("columns", ["2-99", "0-5", "elbow*", "1-4", "1-6:xz", "1-3,1-3", [], 5])
def test_wrong_columns_are_refused(opened, columns):
    with pytest.raises(sj.InputError, match="--columns"):
        opened(tracked(0).reshape(FRAMES, -1).tolist(), columns=columns)


@pytest.mark.parametrize("scale, top", [(1, 1), (1, 1.03), (1, 8), (1 / 1000, 1)])
def test_a_score_is_no_depth(tmp_path, scale, top):
    scores = np.random.default_rng(0).uniform(0.6 * top, top, (FRAMES, 21, 1))
    np.save(tmp_path / "a.npy", points := np.dstack([tracked(0)[..., :2] * scale, scores]))
    np.testing.assert_array_equal(sj.read(tmp_path / "a.npy").joints, points * (1, 1, 0))
    np.testing.assert_array_equal(sj.read(tmp_path / "a.npy", columns=":xyz").joints, points)


@pytest.mark.parametrize("seed", range(4))
def test_a_depth_in_metres_is_no_score(tmp_path, seed):
    joints = tracked(seed)
    joints += 300 - joints.min((0, 1))
    np.save(tmp_path / "a.npy", joints / 1000)
    np.testing.assert_array_equal(sj.read(tmp_path / "a.npy").joints, joints / 1000)
    np.save(tmp_path / "a.npy", joints / (1, 1, 1000))
    with pytest.raises(sj.InputError, match="--camera"):
        sj.read(tmp_path / "a.npy")


def test_directions_and_angles_are_no_points_and_markers_stay_whatever_their_name(
    opened, rewritten
):
    joints, rng = tracked(0), np.random.default_rng(0)
    normal = Rotation.random(FRAMES, 0).apply([0, 0, 1])[:, None].round(6)
    angles = rng.uniform(-170, 170, (21, 3)) + rng.normal(0, 20, (FRAMES, 21, 3))
    markers = joints[:, :3] + 9
    names = [*NAMES, "Hand_up", "Box1", "Rotator", "n", "head_up", *NAMES]
    recording = opened(wide(np.hstack([joints, markers, normal, normal.round(1), angles]), names))
    assert recording.names == (*NAMES, "Hand_up", "Box1", "Rotator")
    text, _ = rewritten(recording, recording.joints + 1)
    stored = np.loadtxt(text.splitlines()[1:], delimiter=",").reshape(FRAMES, -1, 3)
    np.testing.assert_allclose(stored[:, :24], recording.joints)
    np.testing.assert_array_equal(stored[:, -21:], angles)


def test_a_frame_column_that_never_changes_is_no_clock(opened):
    header, *rows = wide(tracked(0))
    recording = opened([["frame", *header], *([0, *row] for row in rows)], fps=30)
    assert recording.joints.shape == (FRAMES, 21, 3) and recording.time is None


def test_a_word_before_flat_rows_is_a_label(opened):
    joints = tracked(0)[..., :2]
    recording = opened([["fist", *pose.ravel()] for pose in joints])
    np.testing.assert_array_equal(recording.joints[..., :2], joints)


@pytest.mark.parametrize("order", [(1, 0, 2), (0, 2, 1), (2, 1, 0)])
def test_an_array_with_its_axes_in_another_order(tmp_path, order):
    joints = tracked(0)
    np.save(path := tmp_path / "a.npy", joints.transpose(order))
    recording = sj.read(path)
    np.testing.assert_array_equal(recording.joints, joints)
    recording.joints = joints + 1
    sj.write(path, recording)
    np.testing.assert_array_equal(np.load(path), joints.transpose(order) + 1)


@pytest.mark.parametrize("layout", [name for name in HAND_LAYOUTS if name != "leap26"])
def test_each_hand_layout_is_known_by_its_shape(tmp_path, layout):
    joints = tracked(1, layout)
    if layout == "arkit27":
        joints[:, -1] = 3 * joints[:, 0] - 2 * joints[:, 11]
    np.save(tmp_path / "a.npy", joints)
    assert [part.skeleton for part in sj.read(tmp_path / "a.npy").parts] == [
        sj.Skeleton.named(layout)
    ]


@pytest.mark.parametrize(
    "layout", [name for name in HAND_LAYOUTS if name[:3] not in ("nyu", "lea", "ark", "ovr")]
)
def test_each_hand_layout_is_known_by_its_names(opened, layout):
    skeleton = sj.Skeleton.named(layout)
    assert opened(wide(tracked(1, layout), skeleton.names)).parts[0].skeleton == skeleton


def test_a_stack_of_sequences_is_clips(tmp_path):
    np.save(tmp_path / "a.npy", stack := np.stack([tracked(seed) for seed in range(6)]))
    recording = sj.read(tmp_path / "a.npy")
    np.testing.assert_array_equal(recording.joints, np.concatenate(stack))
    assert len(recording.clips) == 6


def test_points_that_start_with_their_index_are_planar(opened, rewritten):
    joints = tracked(0)[..., :2].round()
    indexed = np.dstack([np.tile(np.arange(21), (FRAMES, 1)), joints])
    recording = opened(json.dumps(indexed.tolist()), "a.json")
    np.testing.assert_array_equal(recording.joints[..., :2], joints)
    text, _ = rewritten(recording, recording.joints + 1)
    np.testing.assert_array_equal(json.loads(text), indexed + np.array([0, 1, 1]))


def test_a_pose_that_is_scaled_by_its_largest_coordinate(opened):
    joints = (tracked(0) - tracked(0)[:, :1])[..., :2]
    joints /= np.abs(joints).max((1, 2), keepdims=True)
    recording = opened([[2, *pose.ravel()] for pose in joints])
    np.testing.assert_array_equal(recording.joints[..., :2], joints)

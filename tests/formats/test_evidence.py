"""A number is cleaned only on evidence of what it is, and alike in every container."""

import io
import json
import re

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from numpy.testing import assert_allclose, assert_array_equal
from pose_format import Pose
from pose_format.numpy import NumPyPoseBody
from pose_format.pose_header import PoseHeader, PoseHeaderComponent, PoseHeaderDimensions
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.formats.reading import read_rotations
from stgae_jax.motion.layouts import FINGERS, retarget

NAMES = sj.Skeleton.named("mediapipe21").names
FRAMES = 30
CONTAINERS = [".csv", ".json", ".npz", ".h5", ".parquet"]


def swinging(*shape, size=1.0):
    """Slow waves about random offsets."""
    rng = np.random.default_rng(len(shape))
    phases = np.arange(FRAMES).reshape(-1, *[1] * len(shape)) / 6 + rng.uniform(0, 7, shape)
    return size * (rng.normal(0, 1, shape) + 0.5 * np.sin(phases))


def quaternions(count):
    return Rotation.from_rotvec(swinging(count, 3, size=0.5)).as_quat()


def saved(path, **arrays):
    """Save arrays whose first axis is time. A table gets a list in each cell."""
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        table = pd.DataFrame({name: array.tolist() for name, array in arrays.items()})
        if path.suffix == ".json":
            path.write_text(json.dumps(table.to_dict("records")))
        else:
            getattr(table, f"to_{path.suffix[1:]}")(path, index=False)
    return path


def loaded(path, name):
    if path.suffix in (".npz", ".h5"):
        return (np.load(path) if path.suffix == ".npz" else h5py.File(path))[name][:]
    if path.suffix == ".csv":
        return np.array([*map(json.loads, pd.read_csv(path)[name])])
    table = pd.read_parquet(path) if path.suffix == ".parquet" else json.loads(path.read_text())
    return np.array([np.stack(x) for x in pd.DataFrame(table)[name]])


def wide(joints, names=NAMES):
    header = [f"{name}_{axis}" for name in names for axis in "xyz"]
    return [header, *joints.reshape(len(joints), -1).tolist()]


@pytest.mark.parametrize("suffix", CONTAINERS)
def test_only_the_points_change_and_the_rest_is_named(tmp_path, pair, suffix):
    others = {
        "gaze": Rotation.from_rotvec(swinging(3)).apply([0, 0, 1]),
        "lens": swinging(3, size=30),
        "euler": swinging(15, size=40),
        "hand_pca": swinging(45),
        "features": swinging(24, size=9),
    }
    recording = sj.read(saved(tmp_path / f"a{suffix}", hand=pair[:, 1], **others))
    assert_allclose(recording.joints, pair[:, 1])
    assert all(name in " ".join(recording.notes) for name in others)
    recording.joints += 1
    sj.write(out := tmp_path / f"b{suffix}", recording)
    assert_allclose(loaded(out, "hand").reshape(-1, 21, 3), pair[:, 1] + 1, atol=1e-4)
    for name, values in others.items():
        assert_array_equal(loaded(out, name), values)


@pytest.mark.parametrize("suffix", CONTAINERS)
@pytest.mark.parametrize("kind", ["quaternions", "directions"])
def test_groups_of_unit_length_are_no_points(tmp_path, suffix, kind):
    turns = quaternions(5)
    values = turns if kind == "quaternions" else Rotation.from_quat(turns).apply([0, 0, 1])
    path = saved(tmp_path / f"a{suffix}", **dict(zip(FINGERS, values.swapaxes(0, 1), strict=True)))
    with pytest.raises(sj.InputError, match=kind):
        sj.read(path)


def test_the_way_out_of_a_refusal_works(opened):
    rows = wide(Rotation.from_quat(quaternions(5)).apply([0, 0, 1]), FINGERS)
    with pytest.raises(sj.InputError, match="--columns :xyz"):
        opened(rows)
    assert opened(rows, columns=":xyz").names == FINGERS


@pytest.mark.parametrize("suffix", [".json", ".npz"])
def test_each_option_of_an_unclear_list_works_as_printed(tmp_path, suffix):
    numbers = np.random.default_rng(0).normal(100, 30, (FRAMES, 28))
    path = saved(tmp_path / f"a{suffix}", time=np.arange(FRAMES) / 30, data=numbers)
    with pytest.raises(sj.InputError) as refusal:
        sj.read(path)
    options = re.findall(r"--columns (\S+?)( --order axes)?\)", str(refusal.value))
    assert len(options) > 1
    for columns, by_axis in options:
        joints = sj.read(path, columns=columns, order="axes" if by_axis else None).joints
        assert_array_equal(joints[:, 0, :2], numbers[:, [0, 14 if by_axis else 1]])


@pytest.mark.parametrize("lacking", [1, 2])
def test_hands_without_their_last_columns_are_refused(tmp_path, pair, lacking):
    hand = pair[:, 0].reshape(len(pair), -1)
    np.savetxt(tmp_path / "a.csv", np.hstack([0 * hand, hand[:, :-lacking]]), delimiter=",")
    with pytest.raises(sj.InputError, match=r"the last point lacks (y and )?z"):
        sj.read(tmp_path / "a.csv")


def test_a_gloves_angles_are_refused(opened):
    with pytest.raises(sj.InputError, match="look like angles"):
        opened(wide(swinging(21, 3, size=30)))
    header = [f"{finger}_{joint}" for finger in FINGERS for joint in ("mcp", "pip", "dip")]
    with pytest.raises(sj.InputError, match="angles"):
        opened([header, *swinging(15, size=30).tolist()])


def test_a_still_hands_angles_under_its_own_names_are_no_second_hand(opened, pair):
    hand = pair[0, 1] / 10 + 0.02 * swinging(21, 3)
    recording = opened(wide(np.hstack([hand, 6 * hand + 40]), 2 * NAMES))
    assert_allclose(recording.joints, hand)


@pytest.mark.parametrize("extra", [0, 1])
def test_angles_after_a_flat_hand_are_left(tmp_path, pair, extra):
    hand = np.dstack([pair[:, 1] / 1000, np.zeros((FRAMES, 21, extra))]).reshape(FRAMES, -1)
    rows = np.column_stack([hand, 90 + swinging(15, size=20), np.ones(FRAMES)])
    np.save(path := tmp_path / "a.npy", rows)
    assert_allclose(sj.read(path).joints, pair[:, 1] / 1000)


@pytest.mark.parametrize("suffix", [".json", ".npz", ".h5"])
def test_rotations_of_two_forms_and_their_translation_are_steadied(tmp_path, capsys, suffix):
    rng, truth = np.random.default_rng(0), {"poses": swinging(45, size=0.3), "Th": swinging(3)}
    truth |= {"Rh": swinging(3, size=0.3), "wrist_quat": quaternions(1)[:, 0]}
    seen = {name: rng.normal(values, 0.04) for name, values in truth.items()}
    seen["wrist_quat"] /= np.linalg.norm(seen["wrist_quat"], axis=1, keepdims=True)
    path = saved(tmp_path / f"a{suffix}", **seen, object_pose=(weights := swinging(12)))
    out = path.with_stem("b")
    assert main(["denoise", str(path), "-o", str(out), "--rotations", "--fps", "30"]) == 0
    for name, values in truth.items():
        assert np.abs(loaded(out, name) - values).mean() < 0.8 * np.abs(seen[name] - values).mean()
    assert_allclose(np.linalg.norm(loaded(out, "wrist_quat"), axis=1), 1, atol=1e-6)
    assert_array_equal(loaded(out, "object_pose"), weights)
    assert re.search(r"PCA weights\): object_pose", capsys.readouterr().out)


def test_rotations_with_the_hands_before_the_frames_run_along_the_frames(tmp_path):
    np.savez(tmp_path / "a.npz", pose_body=(turns := swinging(2, 15, 3, size=0.3)).swapaxes(0, 1))
    recording = read_rotations(tmp_path / "a.npz", 30, None, None)
    for hand, clip in enumerate(recording.clips):
        assert_array_equal(recording.rotations.values[clip], turns[:, hand])
    assert len(recording.clips) == 2


@pytest.mark.parametrize("axes", [2, 3])
def test_a_filled_openpose_point_is_no_longer_scored_as_lost(opened, rewritten, pair, axes):
    points = np.dstack([pair[:, 1, :, :axes], np.full((FRAMES, 21), 0.8)])
    points[4, 8, -1], points[5, 8], points[9, 2, -1] = 0.05, 0, 1.9
    key, peaks = f"hand_left_keypoints_{axes}d", {str(i): [i, 2.5, 0.7] for i in range(25)}
    frames = [{"people": [{key: x.ravel().tolist()}], "part_candidates": [peaks]} for x in points]
    recording = opened(json.dumps(frames), "a.json")
    assert np.argwhere(np.isnan(recording.joints[..., 0])).tolist() == [[4, 8], [5, 8]]
    joints = pair[:, 1] * (1, 1, axes == 3)
    joints[20, 3] = np.nan
    text, again = rewritten(recording, joints)
    assert_allclose(again.joints, joints)
    points[4:6, 8], points[20, 3] = np.c_[joints[4:6, 8, :axes], [0.5, 0.5]], 0
    assert_allclose([x["people"][0][key] for x in json.loads(text)], points.reshape(FRAMES, -1))


def test_scores_on_no_known_scale_are_named(opened, pair):
    header, *rows = wide(pair[:, 0])
    rows = [[*row, 200 + t] for t, row in enumerate(rows)]
    assert "not used" in opened([[*header, "confidence"], *rows]).notes[0]


def test_scores_in_a_group_of_their_own_count_for_their_joints(tmp_path, pair):
    poses, sure = np.tile(np.eye(4), (FRAMES, 21, 1, 1)), np.full((FRAMES, 21), 0.9)
    poses[..., :3, 3], sure[7, 12] = pair[:, 1], 0.01
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for joint, name in enumerate(NAMES):
            file[f"transforms/{name}"], file[f"confidences/{name}"] = (
                poses[:, joint],
                sure[:, joint],
            )
    recording = sj.read(path)
    lost = np.isnan(recording.joints[:, recording.parts[0].points, 0])
    assert np.argwhere(lost).tolist() == [[7, 12]]


def test_mediapipes_depth_in_a_pose_file_gets_the_unit_of_its_pixels(tmp_path, pair):
    stored = (pair[:, 1] / (1, 1, 640)).astype("f4")[:, None]
    hand = PoseHeaderComponent("RIGHT_HAND_LANDMARKS", [*NAMES], [], [(0, 0, 0)], "XYZC")
    header = PoseHeader(0.2, PoseHeaderDimensions(640, 480, 0), [hand])
    with (path := tmp_path / "a.pose").open("wb") as file:
        Pose(header, NumPyPoseBody(30, stored, np.ones(stored.shape[:3]))).write(file)
    recording = sj.read(path)
    assert_allclose(recording.joints, pair[:, 1], 1e-5)
    recording.joints *= 2
    sj.write(path, recording)
    assert_allclose(Pose.read(path.read_bytes()).body.data.filled(0), 2 * stored, 1e-5)


def test_bones_in_rows_with_the_fingers_side_by_side(opened, pair):
    joints, bones = retarget(pair[:, 1], "webxr25"), "metacarpal proximal intermediate distal"
    header = wide(joints, [f"{x}_{end}" for x in FINGERS for end in ("start", "end")])[0]
    rows = [["time", "bone", *header]]
    for t, (b, bone) in ((t, x) for t in range(FRAMES) for x in enumerate(bones.split())):
        ends = [joint for f in range(0, 25, 5) for joint in (max(f + b, 1), f + b + 1)]
        rows.append([t / 30, bone, *joints[t, ends].ravel()])
    recording = opened(rows)
    assert_allclose(recording.joints[:, recording.parts[0].points], joints[:, 1:])


def test_hands_between_the_body_and_the_face(tmp_path, pair):
    others = np.random.default_rng(0).normal(0, 200, (FRAMES, 501, 3))
    np.save(path := tmp_path / "a.npy", np.insert(others, [33] * 42, pair.reshape(-1, 42, 3), 1))
    assert [part.points[0] for part in sj.read(path).parts] == [33, 54]


def test_vectors_that_begin_after_many_rows_of_zeros(opened, pair):
    cells = [["({}/ {}/ {})".format(*x) for x in pose] for pose in pair[:, 1].tolist()]
    rows = [[t, *row] for t, row in enumerate([[0] * 21] * 400 + cells)]
    joints = opened([["count", *NAMES], *rows]).joints
    assert np.isnan(joints[:400]).all()
    assert_array_equal(joints[400:], pair[:, 1])


def test_a_landmark_that_is_printed_beside_its_columns_changes_with_them(opened, rewritten, pair):
    points = enumerate(pair[:, 1].reshape(-1, 3).tolist())
    rows = [[i // 21, '"Point(x={}, y={}, z={})"'.format(*x), *x] for i, x in points]
    recording = opened([["frame", "index", *"xyz"], *rows])
    assert_allclose(rewritten(recording, pair[:, 1] + 1)[1].joints, pair[:, 1] + 1, atol=1e-4)


def test_a_label_in_capitals_is_the_same_hand(opened, pair):
    sides = ["RIGHT" if t == 5 else "Right" for t in range(FRAMES)]
    hands = zip(sides, pair[:, 1].tolist(), strict=True)
    frames = [{"hands": [{"handedness": side, "landmarks": x}]} for side, x in hands]
    assert_array_equal(opened(json.dumps(frames), "a.json").joints, pair[:, 1])


def test_hands_that_share_one_slot_get_two_when_both_are_there(opened, rewritten, pair):
    hands = [("Left", x[0]) if t < 15 else ("Right", x[1]) for t, x in enumerate(pair.tolist())]
    frames = [{"hands": [{"label": side, "points": x}]} for side, x in hands]
    recording = opened(json.dumps(frames), "a.json")
    text, again = rewritten(recording, pair.reshape(FRAMES, 42, 3))
    assert_allclose(again.joints.reshape(pair.shape), pair)
    assert [hand["label"] for hand in json.loads(text)[-1]["hands"]] == ["Right", "Left"]


def test_a_frames_number_need_not_be_the_last_in_its_name(tmp_path, pair):
    for t, pose in enumerate(pair[:, 1]):
        np.save(tmp_path / f"{t:03}_joints3d.npy", pose)
    assert_array_equal(sj.read(tmp_path).joints, pair[:, 1])


def test_sleaps_stated_axes_are_heeded(tmp_path, pair):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["tracks"], file["node_names"] = pair[..., :2], np.array(NAMES, "S")
        file["tracks"].attrs["dims"] = '["frame", "track", "node", "xy"]'
    assert_array_equal(sj.read(path).joints.reshape(pair.shape), pair * (1, 1, 0))


def test_our_table_of_angles_is_not_taken_for_points(tmp_path, pair):
    sj.write_hands(path := tmp_path / "a.csv", sj.fit_hand(pair[:, 1]), 30)
    with pytest.raises(sj.InputError, match="--joints"):
        sj.read(path)


def test_a_workbook_with_commas_a_far_note_and_formulas(tmp_path, pair):
    header, *rows = wide(pair[:, 1])
    with xlsxwriter.Workbook(path := tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["frame", "time", *header])
        for t, row in enumerate(rows):
            sheet.write_row(t + 1, 0, [t, None, *(f"{x:.3f}".replace(".", ",") for x in row)])
            sheet.write_formula(t + 1, 1, f"=A{t + 2}/25", None, t / 25)
        sheet.write("XFD1048576", "checked")
    recording = sj.read(path)
    assert recording.fps == 25
    assert_allclose(recording.joints, pair[:, 1])
    recording.joints += 1
    sj.write(path, recording)
    sheets = (openpyxl.load_workbook(path, data_only=x).active for x in (False, True))
    assert [(x["B7"].value, x["XFD1048576"].value) for x in sheets] == [
        ("=A7/25", "checked"),
        (0.2, "checked"),
    ]


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_an_oversized_array_is_refused_unloaded(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("stgae_jax.formats.files.MAX_SAMPLES", 1000)
    path = saved(tmp_path / f"a{suffix}", joints=np.zeros((100, 21, 3), np.int8))
    monkeypatch.setattr("numpy.lib.format.read_array", None)
    monkeypatch.setattr("h5py.Dataset.__getitem__", None)
    with pytest.raises(sj.InputError, match="limit"):
        sj.read(path)


def test_an_empty_list_in_a_cell_is_filled_within_quotes(opened, rewritten, pair):
    cells = ["[]" if t == 4 else f'"{x}"' for t, x in enumerate(pair[:, 1].tolist())]
    text, _ = rewritten(opened([["frame", "hand"], *enumerate(cells)]), pair[:, 1])
    assert_allclose([json.loads(x) for x in pd.read_csv(io.BytesIO(text))["hand"]], pair[:, 1])


def test_a_transforms_scale_is_no_point(opened, pair):
    rows = [[t, j, *pair[t, 1, j], 1, 1, 1] for t, j in np.ndindex(FRAMES, 21)]
    recording = opened([["frame", "bone", "px", "py", "pz", "sx", "sy", "sz"], *rows])
    assert_array_equal(recording.joints, pair[:, 1])


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_an_array_for_each_frame(tmp_path, pair, suffix):
    path = saved(tmp_path / f"a{suffix}", **{f"frame_{t}": x for t, x in enumerate(pair[:, 1])})
    recording = sj.read(path)
    assert_array_equal(recording.joints, pair[:, 1])
    recording.joints += 1
    sj.write(path, recording)
    assert_array_equal(loaded(path, "frame_12"), pair[12, 1] + 1)


@pytest.mark.parametrize("classes", [21, 63])
def test_probabilities_of_classes_are_neither_points_nor_scores(tmp_path, pair, classes):
    odds = np.exp(swinging(classes))
    odds /= odds.sum(1, keepdims=True)
    path = saved(tmp_path / "a.json", landmarks=pair[:, 1], probabilities=odds, output=odds)
    assert_array_equal(sj.read(path).joints, pair[:, 1])
    np.save(tmp_path / "a.npy", odds)
    with pytest.raises(sj.InputError, match="probabilities"):
        sj.read(tmp_path / "a.npy")


def test_filled_points_keep_their_numbers_and_their_flags_type(opened, rewritten, pair):
    def points(hand):
        return [{"id": j, "tracked": True, "position": x} for j, x in enumerate(hand)]

    whole, frames = ([points(x) for x in pair[:, 1].tolist()] for _ in range(2))
    frames[3], frames[6][9]["tracked"] = [], False
    text, _ = rewritten(opened(json.dumps(frames), "a.json"), pair[:, 1])
    assert text.decode() == json.dumps(whole)


def test_sleaps_scores_count_and_follow_a_filled_point(tmp_path, pair):
    scores = np.full((2, 21, FRAMES), 0.9)
    scores[1, 4, 7] = 0.1
    arrays = {"tracks": pair[..., :2].transpose(1, 3, 2, 0), "point_scores": scores}
    recording = sj.read(path := saved(tmp_path / "a.h5", **arrays, node_names=np.array(NAMES, "S")))
    assert np.argwhere(np.isnan(recording.joints[..., 0])).tolist() == [[7, 25]]
    recording.joints[7, 25] = 1, 2, 0
    sj.write(path, recording)
    assert_array_equal(loaded(path, "point_scores"), np.maximum(scores, 0.5))


def test_a_footer_under_dates_is_no_frame(opened, pair):
    header, *rows = wide(pair[:, 1])
    rows = [[f"09:00:{t / 30:06.3f}", *row] for t, row in enumerate(rows)]
    assert len(opened([["time", *header], *rows, ["Mean", *rows[3][1:]]]).joints) == FRAMES


def test_a_series_in_each_cell_is_refused(opened, pair):
    series = pair.transpose(1, 2, 3, 0).reshape(2, 63, FRAMES).tolist()
    with pytest.raises(sj.InputError, match="rows seem to be clips"):
        opened([wide(pair[:, 0])[0], *([f'"{x}"' for x in clip] for clip in series)])

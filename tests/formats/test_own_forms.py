"""Each form that people store motion in is read, and written back as it was."""

import json
import pickle
import re
import subprocess
import zipfile
from itertools import product

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pose_format import Pose
from pyarrow import parquet
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.motion.layouts import FINGERS, retarget

NAMES = sj.Skeleton.named("mediapipe21").names
HEADER = [f"{name}_{axis}" for name in NAMES for axis in "xyz"]
FORMS = {}


def form(suffix, axes=3):
    return lambda save: FORMS.setdefault(save.__name__, (save, suffix, axes))[0]


def scored(joints):
    return np.dstack([joints, np.full(joints.shape[:2], 0.875)])


def long_table(joints):
    rows = [(t, "hand", j, *joints[t, j]) for t, j in np.ndindex(joints.shape[:2])]
    return pd.DataFrame(rows, columns=["frame", "type", "landmark_index", *"xyz"])


def poses(joints):
    matrices = np.tile(np.eye(4), (*joints.shape[:2], 1, 1))
    matrices[..., :3, :3], matrices[..., :3, 3] = (
        Rotation.random(rng=0).as_matrix().round(6),
        joints,
    )
    return matrices


def deeplabcut(joints):
    columns = pd.MultiIndex.from_product([["DLC_resnet50"], NAMES, ["x", "y", "likelihood"]])
    return pd.DataFrame(scored(joints).reshape(len(joints), -1), columns=columns)


def in_cells(pattern):
    def save(path, joints):
        cells = [[pattern.format(*point) for point in pose] for pose in joints.tolist()]
        pd.DataFrame(cells, columns=NAMES).to_csv(path, index_label="frame")

    return save, ".csv", 3


FORMS |= {
    "tuples": in_cells("({}, {}, {})"),
    "printed arrays": in_cells("[{} {} {}]"),
    "landmarks": in_cells("NormalizedLandmark(x={}, y={}, z={}, visibility=None)"),
    "protobuf": in_cells("x: {}\ny: {}\nz: {}\n"),
    "dictionaries": in_cells('{{"x": {}, "y": {}, "z": {}}}'),
}


@form(".csv")
def unity_vectors(path, joints):
    rows = [[t, *(tuple(x) for x in pose)] for t, pose in enumerate(joints.tolist())]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [["frame", *NAMES], *rows]))


@form(".csv")
def a_hand_in_a_cell(path, joints):
    pd.DataFrame({"landmarks": joints.tolist()}).to_csv(path, index_label="frame")


@form(".txt")
def stacked_points(path, joints):
    np.savetxt(path, joints.reshape(-1, 3), "%.3f")


@form(".csv")
def stacked_points_with_frames(path, joints):
    long_table(joints)[["frame", *"xyz"]].to_csv(path, index=False)


@form(".csv")
def stacked_axes(path, joints):
    index = pd.MultiIndex.from_product([range(len(joints)), [*"XYZ"]], names=["frame", "axis"])
    pd.DataFrame(joints.swapaxes(1, 2).reshape(-1, 21), index, NAMES).to_csv(path)


@form(".txt")
def bare_stacked_axes(path, joints):
    np.savetxt(path, joints.swapaxes(1, 2).reshape(-1, 21), "%.3f")


@form("", 2)
def openpose_folder(path, joints):
    path.mkdir(exist_ok=True)
    for t, pose in enumerate(scored(joints)):
        person = {"face_keypoints_2d": [], "hand_left_keypoints_2d": pose.ravel().tolist()}
        (path / f"take_{t:012}_keypoints.json").write_text(json.dumps({"people": [person]}))


@form("")
def npy_folder(path, joints):
    path.mkdir(exist_ok=True)
    for t, pose in enumerate(joints):
        np.save(path / f"{t}.npy", pose.ravel())


@form(".json", 2)
def alphapose(path, joints):
    rest = {"category_id": 1, "score": 2.9, "box": [1.5, 2.5, 30.0, 40.0], "idx": [0.0]}
    rows = scored(joints).reshape(len(joints), -1).tolist()
    path.write_text(
        json.dumps([{"image_id": f"{t}.jpg", "keypoints": x} | rest for t, x in enumerate(rows)])
    )


@form(".json", 2)
def mmpose(path, joints):
    people = [[{"keypoints": pose, "keypoint_scores": [0.9] * 21}] for pose in joints.tolist()]
    frames = [{"frame_id": t, "instances": x} for t, x in enumerate(people)]
    meta = {"keypoint_id2name": dict(enumerate(NAMES)), "skeleton_links": [[0, 1]] * 20}
    path.write_text(json.dumps({"meta_info": meta, "instance_info": frames}))


@form(".npz")
def matrices(path, joints):
    np.savez(path, fingers=poses(joints))


@form(".json")
def nested_matrices(path, joints):
    path.write_text(json.dumps([{"joints": pose} for pose in poses(joints).tolist()]))


@form(".json")
def flat_matrices_by_column(path, joints):
    rows = poses(joints).swapaxes(2, 3).reshape(len(joints), 21, 16).tolist()
    path.write_text(json.dumps([dict(zip(NAMES, pose, strict=True)) for pose in rows]))


@form(".parquet")
def long_parquet(path, joints):
    long_table(joints).to_parquet(path)


@form(".parquet")
def parquet_of_lists(path, joints):
    parquet.write_table(
        pa.table(dict(zip(NAMES, joints.swapaxes(0, 1).tolist(), strict=True))), path
    )


@form(".xlsx")
def excel_with_title(path, joints):
    book = openpyxl.Workbook()
    book.active["A1"], sheet = "About this study", book.create_sheet("data")
    for row in [["Trial 3"], [], HEADER, *joints.reshape(len(joints), -1).tolist()]:
        sheet.append(row)
    book.save(path)


@form(".h5", 2)
def deeplabcut_table(path, joints):
    deeplabcut(joints).to_hdf(path, key="df_with_missing", format="table", mode="w")


@form(".h5", 2)
def deeplabcut_fixed(path, joints):
    deeplabcut(joints).to_hdf(path, key="df_with_missing", mode="w")


@form(".h5", 2)
def sleap(path, joints):
    with h5py.File(path, "w") as file:
        file["tracks"], file["node_names"] = joints.T[None], np.array(NAMES, "S")
        file["point_scores"] = np.full((1, 21, len(joints)), 0.9)


def everything_in(path):
    """The words and the numbers of a file, by a reader that is not ours."""
    if path.is_dir():
        parts = [everything_in(file) for file in sorted(path.iterdir())]
        return [part[0] for part in parts], [x for part in parts for x in part[1]]
    match path.suffix:
        case ".npy":
            held = np.load(path).tolist()
        case ".npz":
            held = {name: x.tolist() for name, x in np.load(path).items()}
        case ".parquet":
            table = parquet.read_table(path)
            held = table.schema.to_string(), table.to_pylist()
        case ".xlsx":
            held = [list(sheet.values) for sheet in openpyxl.load_workbook(path)]
        case ".h5" if "tracks" in h5py.File(path):
            held = {name: x[()].tolist() for name, x in h5py.File(path).items()}
        case ".h5":
            held = pd.read_hdf(path).to_csv()
        case _:
            held = path.read_text()
    pieces = re.split(r"(-?\d+(?:\.\d*)?)", str(held))
    return pieces[::2], [float(x) for x in pieces[1::2]]


@pytest.mark.parametrize("name", FORMS)
def test_written_back_it_is_the_file_that_its_maker_would_write(tmp_path, pair, name):
    save, suffix, axes = FORMS[name]
    joints = pair[:, 1, :, :axes]
    moved = joints + np.random.default_rng(0).normal(0, 2, joints.shape).round(3)
    given, ours, theirs = (tmp_path / f"{x}{suffix}" for x in ("given", "ours", "theirs"))
    save(given, joints)
    save(theirs, moved)
    recording = sj.read(given)
    (hand,) = recording.parts
    assert hand.skeleton.names == NAMES
    np.testing.assert_allclose(recording.joints[:, hand.points, :axes], joints)
    recording.joints[:, hand.points, :axes] = moved
    sj.write(ours, recording)
    (words, numbers), expected = everything_in(ours), everything_in(theirs)
    assert words == expected[0]
    np.testing.assert_allclose(numbers, expected[1], atol=1e-4)


@pytest.mark.parametrize("suffix", [".parquet", ".xlsx"])
def test_absent_rows_are_added_in_their_place(tmp_path, pair, suffix):
    table, path = long_table(pair[:, 1]), tmp_path / f"a{suffix}"
    kind = {".parquet": "parquet", ".xlsx": "excel"}[suffix]
    getattr(table.drop([41, 83, 104]), f"to_{kind}")(path, index=False)
    recording = sj.read(path)
    assert np.isnan(recording.joints).sum() == 9
    recording.joints = pair[:, 1]
    sj.write(path, recording)
    pd.testing.assert_frame_equal(getattr(pd, f"read_{kind}")(path), table)


def test_an_empty_cell_is_filled_in_the_form_of_its_column(opened, rewritten, pair):
    rows = [[t, *(f'"{tuple(x)}"' for x in pose)] for t, pose in enumerate(pair[:, 1].tolist())]
    rows[0][1:], rows[5][3] = [""] * 21, "None"
    recording = opened([["frame", *NAMES], *rows])
    assert np.isnan(recording.joints[..., 0]).sum() == 22
    np.testing.assert_allclose(rewritten(recording, pair[:, 1])[1].joints, pair[:, 1])


def test_a_second_hand_beyond_the_header(opened, rewritten, pair):
    rows = [pose[: 1 + (t > 4)].ravel().tolist() for t, pose in enumerate(pair)]
    recording = opened([HEADER, *rows])
    assert len(recording.parts) == 2 and np.isnan(recording.joints[:5, 21:]).all()
    joints = pair.reshape(30, 42, 3)
    np.testing.assert_allclose(rewritten(recording, joints)[1].joints, joints)


@pytest.mark.parametrize("numbered", [False, True])
def test_both_ends_of_leaps_bones_change_together(opened, rewritten, pair, numbered):
    joints, bones = (
        retarget(pair[:, 1], "webxr25").round(3),
        "metacarpal proximal intermediate distal",
    )
    rows = [
        ["frame", "finger", "bone", *(f"{x}_joint_{a}" for x in ("prev", "next") for a in "xyz")]
    ]
    for t, f, b in np.ndindex(30, 5, 4):
        names = (f, b) if numbered else (FINGERS[f], bones.split()[b])
        rows.append([t, *names, *joints[t, [max(5 * f + b, 1), 5 * f + b + 1]].ravel()])
    recording = opened(rows)
    (hand,) = recording.parts
    assert hand.skeleton == sj.Skeleton.named("leapc24")
    np.testing.assert_array_equal(recording.joints[:, hand.points], joints[:, 1:])
    moved = recording.joints + np.random.default_rng(0).normal(0, 1, (30, 24, 3))
    np.testing.assert_allclose(rewritten(recording, moved)[1].joints, moved, atol=1e-4)


def test_alphaposes_people_go_by_their_track(opened, pair):
    people = np.stack([pair[:, 1, :, :2] + 300 * i for i in range(3)])
    records = [
        {"image_id": f"{t}.jpg", "keypoints": scored(people[i])[t].ravel().tolist(), "idx": i + 1}
        for t in range(30)
        for i in np.roll(range(3), t).tolist()
    ]
    joints = opened(json.dumps(records), "a.json").joints
    np.testing.assert_allclose(joints[..., :2], np.hstack(people))


def test_a_filled_point_shows_in_a_pose_file(tmp_path, pair):
    joints, path = pair[:, 1].copy(), tmp_path / "a.pose"
    joints[3, 4] = np.nan
    np.save(tmp_path / "a.npy", joints)
    sj.write(path, sj.read(tmp_path / "a.npy", fps=25))
    assert Pose.read(path.read_bytes()).body.data.mask.sum() == 3
    recording = sj.read(path)
    assert recording.fps == 25 and recording.names == NAMES and np.isnan(recording.joints[3, 4, 0])
    recording.joints = pair[:, 1]
    sj.write(path, recording)
    np.testing.assert_allclose(
        Pose.read(path.read_bytes()).body.data[:, 0].filled(0), pair[:, 1], 1e-6
    )


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_a_pickle_in_an_hdf5_file_is_never_run(tmp_path, pair):
    deeplabcut_table(path := tmp_path / "a.h5", pair[:, 1, :, :2])
    with h5py.File(path, "r+") as file:
        trap = np.bytes_(pickle.dumps(Trap(tmp_path / "sprung"), 0))
        file["df_with_missing/table"].attrs["values_block_0_kind"] = trap
    with pytest.raises(sj.InputError, match="not DeepLabCut's"):
        sj.read(path)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".h5", ".pose"])
def test_a_damaged_file_is_named(tmp_path, pair, suffix):
    np.save(tmp_path / "a.npy", pair[:, 1])
    sj.write(path := tmp_path / f"a{suffix}", sj.read(tmp_path / "a.npy", fps=25))
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(sj.InputError, match="cannot be read as"):
        sj.read(path)


def test_a_name_is_no_formula_in_excel(tmp_path, opened):
    sj.write(tmp_path / "a.xlsx", opened([["=A1_x", "=A1_y"], [1.5, 2.5], [1.6, 2.4]]))
    assert b"<f>" not in zipfile.ZipFile(tmp_path / "a.xlsx").read("xl/worksheets/sheet1.xml")


def test_folders_of_frames_and_of_recordings_are_told_apart(tmp_path, pair, capsys):
    (takes := tmp_path / "takes").mkdir()
    npy_folder(takes / "wave", pair[:, 1])
    openpose_folder(takes / "pinch", pair[:, 1, :, :2])
    for number in (1, 2):
        np.save(takes / f"{number}.npy", pair[:, 0])
        alphapose(takes / f"take{number}.json", pair[:, 1, :, :2])
    openpyxl.Workbook().save(takes / "subjects.xlsx")
    assert main(["convert", str(takes), "-o", str(tmp_path / "all"), "--to", "csv"]) == 0
    written = {path.stem: len(sj.read(path).joints) for path in (tmp_path / "all").iterdir()}
    assert written == dict.fromkeys(["1", "2", "take1", "take2", "wave", "pinch"], 30)
    output = capsys.readouterr()
    assert "Passed over" in output.err and output.out.count("Read ") == 6
    assert main(["convert", str(takes / "wave"), "-o", str(tmp_path / "same")]) == 0
    assert len(list((tmp_path / "same").iterdir())) == 30
    with pytest.raises(sj.InputError, match="is a folder"):
        sj.read(takes)
    for t, name in product(range(3), "ab"):
        np.save(takes / "wave" / f"{name}{t}.npy", pair[t, 0])
    with pytest.raises(sj.InputError, match="several recordings"):
        sj.read(takes / "wave")


THREE = """
import { readFileSync } from "fs";
import * as THREE from "three";
import { BVHLoader } from "three/addons/loaders/BVHLoader.js";
const { skeleton, clip } = new BVHLoader().parse(readFileSync(process.argv[1], "utf8"));
const mixer = new THREE.AnimationMixer(skeleton.bones[0]);
mixer.clipAction(clip).play();
mixer.setTime(20 / 30);
const place = (bone) => [bone.name, bone.getWorldPosition(new THREE.Vector3()).toArray()];
console.log(JSON.stringify(Object.fromEntries(skeleton.bones.map(place))));
"""


@pytest.mark.parametrize("hands", [1, 2])
def test_three_js_puts_a_new_bvhs_joints_where_they_were(tmp_path, root, rigid, hands):
    if not (root / ".venv/node_modules/three").is_dir():
        pytest.skip("needs npm")
    np.save(tmp_path / "a.npy", rigid[:, :hands])
    recording = sj.read(tmp_path / "a.npy", fps=30)
    sj.write(tmp_path / "a.bvh", recording)
    command = ["node", "--input-type=module", "-e", THREE, tmp_path / "a.bvh"]
    places = json.loads(subprocess.check_output(command, cwd=root / ".venv"))
    found = [places[name] for name in recording.names]
    np.testing.assert_allclose(found, recording.joints[20], atol=0.01)


def test_a_person_who_is_filled_in_is_whole_openpose(tmp_path, pair):
    openpose_folder(tmp_path, joints := pair[:, 1, :, :2])
    (path := tmp_path / "take_000000000005_keypoints.json").write_text('{"people": []}')
    recording = sj.read(tmp_path)
    recording.joints[..., :2] = joints
    sj.write(tmp_path, recording)
    points = np.column_stack([joints[5], np.full(21, 0.5)]).ravel().tolist()
    person = {"face_keypoints_2d": [], "hand_left_keypoints_2d": points}
    assert json.loads(path.read_text()) == {"people": [person]}


def test_deeplabcuts_empty_rows_are_frames(tmp_path, pair):
    table = deeplabcut(pair[:, 1, :, :2])
    table.iloc[7:9] = np.nan
    table.to_hdf(tmp_path / "a.h5", key="df_with_missing", format="table")
    assert len(sj.read(tmp_path / "a.h5").joints) == 30


def test_unitys_vectors_with_decimal_commas(opened, rewritten, pair):
    cells = ([str(tuple(x)).replace(".", ",") for x in pose] for pose in pair[:, 1].tolist())
    recording = opened("\n".join(";".join(row) for row in [NAMES, *cells]))
    text, again = rewritten(recording, recording.joints + 1)
    np.testing.assert_allclose(again.joints, pair[:, 1] + 1)
    assert b"." not in text

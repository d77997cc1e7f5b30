import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.cli import main

FRAMES, SKELETON = 128, sj.Skeleton.named("mediapipe21")
FORMS = {
    "rotation vectors": (Rotation.as_rotvec, Rotation.from_rotvec),
    "xyzw": (Rotation.as_quat, Rotation.from_quat),
    "wxyz": (
        lambda x: x.as_quat(True, scalar_first=True),
        lambda x: Rotation.from_quat(x, scalar_first=True),
    ),
    "matrices": (Rotation.as_matrix, Rotation.from_matrix),
}


@pytest.fixture(scope="module")
def turns():
    """The truth, whose root crosses π, and what a tracker gives."""
    rng, time = np.random.default_rng(0), np.arange(FRAMES)[:, None, None]
    angles = rng.normal(0, 0.3, (16, 3)) * (1 + 0.5 * np.sin(time / 9))
    angles[:, :1] = (np.pi + 0.3 * np.sin(time / 6)) * [0.6, 0, 0.8]
    truth = Rotation.from_rotvec(angles)
    return truth, Rotation.from_rotvec(rng.normal(0, 0.04, angles.shape)) * truth


def degrees(a, b):
    return np.degrees((a * b.inv()).magnitude())


@pytest.mark.parametrize("form", FORMS)
def test_each_form_comes_back_cleaner_and_with_its_gaps_filled(turns, form):
    (truth, seen), (spell, parse) = turns, FORMS[form]
    given = spell(seen).copy()
    given[40:44, 3] = np.nan
    clean = sj.denoise_rotations(given, fps=30)
    assert clean.shape == given.shape
    assert degrees(parse(clean), truth).mean() < 0.45 * degrees(seen, truth).mean()
    assert degrees(parse(clean), truth).max() < degrees(seen, truth).max()
    assert np.nanmax(np.abs(clean - given)) < 0.6


def test_signs_do_not_matter_and_long_gaps_may_stay(turns):
    given, signs = (
        turns[1].as_quat().copy(),
        np.random.default_rng(0).choice([-1, 1], (FRAMES, 16, 1)),
    )
    clean = sj.denoise_rotations(given, 30)
    assert_allclose(sj.denoise_rotations(given * signs, 30), clean * signs, atol=1e-6)
    given[30:80, 2] = 0
    assert np.isnan(sj.denoise_rotations(given, 30, max_gap=1)).any(-1).sum() == 50


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.ones((9, 48)), "shape"),
        (np.full((9, 2, 3), 45.0), "radians"),
        (np.ones((9, 2, 4)), "length 1"),
    ],
)
def test_what_is_no_rotation_is_refused(values, cause):
    with pytest.raises(sj.InputError, match=cause):
        sj.denoise_rotations(values, 30)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["npy", "flat npz", "csv", "json"])
def test_a_file_of_rotations_needs_its_flag(tmp_path, turns, refusal, form, kind):
    given = FORMS[form][0](turns[1])
    source, flat = tmp_path / f"a.{kind.split()[-1]}", given.reshape(FRAMES, -1)
    save, load = {
        "npy": (lambda: np.save(source, given), np.load),
        "flat npz": (
            lambda: np.savez(source, poses=flat, betas=[1.0]),
            lambda x: np.load(x)["poses"],
        ),
        "csv": (
            lambda: np.savetxt(source, flat, delimiter=","),
            lambda x: np.loadtxt(x, delimiter=","),
        ),
        "json": (
            lambda: source.write_text(json.dumps(flat.tolist())),
            lambda x: json.loads(x.read_text()),
        ),
    }[kind]
    save()
    command = ["denoise", str(source), "-o", str(target := source.with_stem("b")), "--fps", "30"]
    assert "--rotations" in refusal(*command)
    assert main([*command, "--rotations"]) == 0
    assert_allclose(
        np.reshape(load(target), given.shape), sj.denoise_rotations(given, 30), atol=1e-4
    )


def posed(joints):
    """Each joint's rotation has its z along its bone, as a headset's has."""
    ends = [next((x for x in SKELETON.bones if x[0] == j), (j - 1, j)) for j in range(21)]
    z = np.stack([joints[:, b] - joints[:, a] for a, b in ends], 1)
    x = np.cross(z, (joints[:, 5] - joints[:, 17])[:, None])
    axes = np.stack([x, np.cross(z, x), z], -1)
    return Rotation.from_matrix(axes / np.linalg.norm(axes, axis=-2, keepdims=True))


@pytest.mark.parametrize("kind", ["csv", "txt", "json", "npy"])
def test_rotations_beside_positions_follow_the_cleaned_points(tmp_path, hand, kind):
    truth = hand[:FRAMES].astype(float)
    joints = np.random.default_rng(0).normal(truth, 2)
    rows, source = np.dstack([joints, posed(joints).as_quat()]), tmp_path / f"a.{kind}"
    fields = [*(f"pos_{axis}" for axis in "xyz"), *(f"rot_{axis}" for axis in "xyzw")]
    if kind == "npy":
        poses = np.tile(np.eye(4), (FRAMES, 21, 1, 1))
        poses[..., :3, :3], poses[..., :3, 3] = posed(joints).as_matrix(), joints
        np.save(source, poses)
    elif kind == "json":
        frames = [
            [{"position": x[:3], "rotation": dict(zip("xyzw", x[3:], strict=True))} for x in pose]
            for pose in rows.tolist()
        ]
        source.write_text(json.dumps(frames))
    else:
        header = ",".join(f"{name}_{x}" for name in SKELETON.names for x in fields) * (
            kind == "csv"
        )
        np.savetxt(source, rows.reshape(FRAMES, -1), delimiter=",", header=header, comments="")
    target = source.with_stem("b")
    assert main(["denoise", str(source), "-o", str(target), "--fps=30"]) == 0
    if kind == "npy":
        poses = np.load(target)
        assert_array_equal(poses[..., 3, :], np.broadcast_to([0, 0, 0, 1], (FRAMES, 21, 4)))
        rows = np.dstack([poses[..., :3, 3], Rotation.from_matrix(poses[..., :3, :3]).as_quat()])
    elif kind == "json":
        rows = np.array(
            [
                [[*x["position"], *x["rotation"].values()] for x in pose]
                for pose in json.loads(target.read_text())
            ]
        )
    else:
        rows = np.loadtxt(target, delimiter=",", skiprows=int(kind == "csv")).reshape(rows.shape)
    clean = Rotation.from_quat(rows[..., 3:])
    bones = clean.as_matrix()[..., 2] - posed(rows[..., :3]).as_matrix()[..., 2]
    assert np.linalg.norm(bones[:, 1:], axis=-1).mean() < 0.005
    assert degrees(clean, posed(truth)).mean() < 0.6 * degrees(posed(joints), posed(truth)).mean()


@pytest.mark.parametrize("kind", ["json", "csv"])
def test_of_a_models_parameters_only_the_motion_changes(tmp_path, turns, refusal, kind):
    given = turns[1].as_matrix() if kind == "json" else turns[1].as_rotvec()
    others = np.random.default_rng(0).normal(0, 1, (FRAMES, 13)).round(4)
    source, target = tmp_path / f"a.{kind}", tmp_path / f"b.{kind}"
    if kind == "json":
        frames = [
            {"global_orient": x[:1], "hand_pose": x[1:], "betas": y[:10], "cam_t": y[10:]}
            for x, y in zip(given.tolist(), others.tolist(), strict=True)
        ]
        source.write_text(json.dumps(frames))
    else:
        names = [*(f"pose_{i}" for i in range(48)), *(f"betas_{i}" for i in range(10)), "tx,ty,tz"]
        rows = np.hstack([given.reshape(FRAMES, -1), others])
        np.savetxt(source, rows, delimiter=",", header=",".join(names), comments="")
    command = ["denoise", str(source), "-o", str(target), "--fps", "30"]
    assert "--rotations" in refusal(*command)
    assert main([*command, "--rotations"]) == 0
    if kind == "json":
        frames = json.loads(target.read_text())
        clean = [x["global_orient"] + x["hand_pose"] for x in frames]
        rest = [x["betas"] + x["cam_t"] for x in frames]
    else:
        clean, rest = np.split(np.loadtxt(target, delimiter=",", skiprows=1), [48], 1)
    assert_allclose(np.reshape(clean, given.shape), sj.denoise_rotations(given, 30), atol=1e-4)
    if kind == "csv":  # tx, ty and tz are the root's translation, which is steadied
        assert np.diff(rest[:, 10:], axis=0).std() < 0.5 * np.diff(others[:, 10:], axis=0).std()
        rest, others = rest[:, :10], others[:, :10]
    assert_array_equal(rest, others)


def test_dropped_frames_are_placed_by_their_time(turns):
    (truth, seen), kept = turns, np.flatnonzero(np.random.default_rng(0).random(FRAMES) > 0.5)
    clean = Rotation.from_quat(sj.denoise_rotations(seen.as_quat()[kept], time=kept / 30))
    assert degrees(clean, truth[kept]).mean() < 0.6 * degrees(seen, truth).mean()


def test_a_cut_is_not_smeared_and_a_hand_is_absent_before_it_appears(turns):
    cut = Rotation.from_rotvec(np.outer(np.arange(FRAMES) >= 60, [0, 1, 0])[:, None])
    given = (cut * turns[1]).as_quat()
    given[:10] = np.nan
    clean = sj.denoise_rotations(given, 30)
    assert np.isnan(clean[:10]).all()
    assert degrees(Rotation.from_quat(clean[10:]), (cut * turns[0])[10:]).mean(1).max() < 3


@pytest.mark.parametrize("layout", ["halves", "sides", "stacked"])
def test_traded_hands_are_put_back(tmp_path, turns, layout):
    hands = np.stack([turns[1].as_rotvec(), -turns[1].as_rotvec()[::-1, ::-1]], 1)
    traded = hands.copy()
    traded[40:70] = hands[40:70, ::-1]
    stored = {
        "halves": lambda x: {"pose": x.reshape(FRAMES, -1)},
        "sides": lambda x: {"left_hand_pose": x[:, 0], "right_hand_pose": x[:, 1]},
        "stacked": lambda x: {"global_orient": x[:, :, :1], "hand_pose": x[:, :, 1:]},
    }[layout]
    np.savez(source := tmp_path / "a.npz", **stored(traded))
    assert (
        main(["denoise", str(source), "-o", str(tmp_path / "b.npz"), "--fps=30", "--rotations"])
        == 0
    )
    expected = sj.denoise_rotations(traded.reshape(FRAMES, 32, 3), 30).reshape(hands.shape)
    assert np.abs(expected - hands).max() < 0.3
    for name, values in stored(expected).items():
        assert_allclose(np.load(tmp_path / "b.npz")[name], values, atol=1e-3)


def test_a_frozen_tracker_and_placeholders_are_gaps(turns):
    frozen, marked, lost = np.stack([turns[1].as_rotvec()] * 3)
    frozen[50:65], marked[50:65], lost[50:65] = frozen[49], -1, np.nan
    expected = Rotation.from_rotvec(sj.denoise_rotations(lost, 30))
    for given in (frozen, marked):
        assert degrees(Rotation.from_rotvec(sj.denoise_rotations(given, 30)), expected).max() < 0.01

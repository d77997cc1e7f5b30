import json

import bvhio
import jax
import numpy as np
import pytest
from runs import evaluated, log_of, moved, options_of, train
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.datasets.generator import generate_angles
from stgae_jax.datasets.postures import everyday_postures
from stgae_jax.kinematics import arms, rig
from stgae_jax.methods.pahmt.bvh_arms import read_arms
from stgae_jax.methods.pahmt.character import write_character
from stgae_jax.methods.pahmt.data import generate_arms
from stgae_jax.methods.pahmt.fingers import draw_shape, pinching
from stgae_jax.methods.pahmt.keypoints import (
    RealErrors,
    bone_errors,
    bones_of,
    detected,
    preprocessed,
)
from stgae_jax.methods.pahmt.losses import pinch_loss, published_terms, thumb_gaps
from stgae_jax.methods.pahmt.method import PahmtConfig
from stgae_jax.methods.pahmt.tracker_errors import pose_network, tracked
from stgae_jax.models.weights import open_model
from stgae_jax.training.config import load_config


def person(seed, frames=100):
    rng = np.random.default_rng([seed, 99])
    fingers = np.stack([generate_angles(rng, frames, 30) for _ in "lr"], 1)
    return generate_arms(rng, frames)._replace(fingers=fingers)


def seen(pose):
    """(T, 2, 24, 3) in metres, by a camera in front."""
    return arms.joints_of(pose) * [1, -1, -1] / 1000


def seen_hips(pose):
    """(T, 2, 3) likewise."""
    return (pose.torso @ np.array([[0.09, -0.09], [-0.48, -0.48], [0, 0]])).mT * [1, -1, -1]


def pinching_person(seed, frames=300):
    """A pose, and its joints in metres on hands that have other proportions than the rig's."""
    rng = np.random.default_rng([seed, 98])
    library, shape = everyday_postures(rng, 50), draw_shape(rng)
    fingers = np.stack([pinching(rng, library, shape, frames) for _ in "lr"], 1)
    pose = generate_arms(rng, frames)._replace(fingers=fingers)
    return pose, arms.joints_of(pose, shape) * [1, -1, -1] / 1000


def lifted(joints, fps=30):
    return sj.lift(joints[:, :, 3:, :2], joints[:, :, 1:4], fps)


def hand_error(result, joints):
    misses = result.joints().reshape(joints.shape) - joints
    return 1000 * np.linalg.norm(misses[:, :, 3:] - misses[:, :, 3:4], axis=-1).mean()


def test_a_missed_hand_holds_its_last_frame_and_starts_at_zero():
    rng = np.random.default_rng(0)
    hands, missed = (
        rng.normal(500, 40, (4, 2, 21, 2)),
        np.array([[1, 0], [0, 0], [1, 0], [0, 0]], bool),
    )
    found = preprocessed(hands, missed, rng.normal(size=(4, 2, 3, 3)), np.zeros((4, 3)))
    assert not found.hands[0, 0].any() and (found.hands[2, 0] == found.hands[1, 0]).all()
    np.testing.assert_allclose(np.ptp(found.hands[1:], axis=2).max(-1), 1)
    assert not found.hands[:, :, 0].any()
    np.testing.assert_allclose(np.linalg.norm(found.arms, axis=-1), 1)


def test_each_baseline_leaves_out_a_part():
    def parts(architecture):
        init = PahmtConfig(architecture).build(None).init
        return set(jax.eval_shape(init, jax.random.key(0))["params"]["generator"])

    assert "regression" in parts("pahmt") - parts("ahmt") and "time" in parts("ahmt") - parts("cnn")


def test_the_rotations_give_the_joints():
    joints = seen(person(0))
    result = lifted(joints)
    assert result.rotations.shape == (100, 48, 3) and hand_error(result, joints) < 20
    turns = Rotation.from_rotvec(result.rotations.reshape(-1, 3)).as_matrix().reshape(100, 48, 3, 3)
    pose = rig.Pose(turns.swapaxes(0, 1), np.repeat(arms.rest_offsets()[:, None], 100, 1))
    points = rig.forward(result.parents, pose)[0].swapaxes(0, 1) @ result.torso.swapaxes(1, 2)
    np.testing.assert_allclose(points / 1000, result.joints(), atol=1e-5)


def test_unit_place_and_mirror_change_nothing_else():
    joints = seen(person(1))
    result = lifted(joints).joints().reshape(joints.shape)
    moved = sj.lift(900 * joints[:, :, 3:, :2] + 300, joints[:, :, 1:4] / 100 + 7).joints()
    np.testing.assert_allclose(moved.reshape(joints.shape), result, atol=1e-4)
    mirrored = lifted(joints[:, ::-1] * [-1, 1, 1]).joints().reshape(joints.shape)
    np.testing.assert_allclose(mirrored[:, ::-1] * [-1, 1, 1], result, atol=1e-4)


def test_windows_leave_no_seam():
    start, end = seen(person(2, 300))[[0, 4]]
    steps = np.abs(np.diff(lifted(np.linspace(start, end, 400)).joints(), 2, axis=0))
    assert steps[8:-8].max() < 0.002 and steps.mean() < 0.0005


@pytest.mark.parametrize(("frames", "fps"), [(1, 30), (2, 120), (5, 30), (50, 15), (199, 60)])
def test_any_length_and_rate_is_lifted(frames, fps):
    moments, whole = np.arange(frames) * 30 / fps, seen(person(0))
    joints = (whole[np.floor(moments).astype(int)] + whole[np.ceil(moments).astype(int)]) / 2
    result = lifted(joints, fps)
    assert len(result.rotations) == frames and hand_error(result, joints) < 30


def test_what_is_missed_is_guessed():
    joints = seen(person(0))
    hands, limbs = joints[:, :, 3:, :2].copy(), joints[:, :, 1:4].copy()
    hands[40:48, 0] = hands[:5, 1] = hands[60:70, 1, 8] = limbs[20:25, 0, 1] = np.nan
    hands[80:83] = 0
    assert hand_error(sj.lift(hands, limbs), joints) < 1.3 * hand_error(lifted(joints), joints)
    hands[:, 0] = limbs[:, 0, 1:] = np.nan
    assert np.isfinite(sj.lift(hands, limbs).rotations).all()
    with pytest.warns(UserWarning, match="depth"):
        sj.lift(hands, limbs * [1920, 1080, 1])
    with pytest.raises(sj.InputError, match="shoulders"):
        sj.lift(hands, limbs * np.nan)
    with pytest.raises(sj.InputError, match=r"\(T, 2, 21, 2\)"):
        sj.lift(joints[:, :, 3:], limbs)


def test_mediapipe_finds_a_drawn_persons_arms():
    pose, flip = person(0, 6), np.array([1, -1, -1])
    joints = 1000 * seen(pose)
    found, spine = tracked(
        np.random.default_rng(0), pose_network(), joints, flip[:, None] * pose.torso
    )
    assert np.linalg.norm((found - joints[:, :, 1:4])[..., :2], axis=-1).mean() < 80
    assert (arms.unit(spine) * flip * pose.torso[..., 1]).sum(-1).mean() > 0.9


def test_real_errors_take_the_place_of_simulated_ones():
    pose, still = person(0, 32), np.zeros((32, 2, 21, 2))
    joints, still[10, 1] = arms.joints_of(pose), np.nan
    limbs, spine = joints[:, :, 1:4], pose.torso[..., 1]
    truth = preprocessed(joints[:, :, 3:, :2], np.zeros((32, 2), bool), limbs, spine)
    # A tracker that errs only in the person's size makes no error.
    errors = bone_errors(1.2 * bones_of(limbs, spine), bones_of(limbs, spine))
    real, made_up = (
        jax.jit(detected)(jax.random.key(0), joints, pose.torso, RealErrors(still, errors, x))
        for x in (True, False)
    )
    assert np.abs(real.arms - truth.arms).max() < 1e-4 < np.abs(made_up.arms - truth.arms).mean()
    assert np.abs(real.spine - truth.spine).max() < 1e-4 < np.abs(made_up.spine - truth.spine).max()
    assert real.missed[10, 1] and np.isfinite(real.hands).all()


def test_the_hips_tell_how_the_trunk_leans():
    pose = person(4)
    pose = pose._replace(torso=Rotation.from_euler("x", 0.6).as_matrix() @ pose.torso)
    joints, hips, up = seen(pose), seen_hips(pose), pose.torso[..., 1] * [1, -1, -1]

    def degrees_off(hips):
        result = sj.lift(joints[:, :, 3:, :2], joints[:, :, 1:4], hips_3d=hips)
        return np.degrees(np.arccos((result.torso[..., 1] * up).sum(-1).clip(-1, 1))).mean()

    guessed = degrees_off(None)
    hips[20:30] = np.nan
    assert degrees_off(hips) < min(8, 0.6 * guessed)
    hips[30:90] = 0
    assert degrees_off(hips) == degrees_off(joints[:, :, 1]) == guessed
    with pytest.raises(sj.InputError, match=r"hips_3d must be \(100, 2, 3\)"):
        degrees_off(hips[:, 0])


def test_a_pinch_is_closed_on_the_persons_own_hand():
    closed = []
    for seed in range(4):
        pose, joints = pinching_person(seed)
        gaps = 1000 * thumb_gaps(joints)
        closed += list(gaps.min((0, 2)) < 16)
        assert pinch_loss(pose, gaps) > 1e-3 > pinch_loss(pose, thumb_gaps(arms.joints_of(pose)))
    assert np.mean(closed) >= 0.75  # a thumb cannot always reach the little finger


def test_the_rig_keeps_a_pinch():
    joints = np.concatenate([pinching_person(seed)[1] for seed in range(4)])
    on_person, on_rig = (
        thumb_gaps(joints),
        thumb_gaps(lifted(joints).joints().reshape(joints.shape)),
    )
    assert on_rig[on_person < 0.015].mean() < 0.02


def test_the_papers_config_has_the_papers_losses(root):
    config = load_config(root / "configs" / "pahmt_paper.py", {})
    model = config.model
    assert model.published_losses and not (model.pinch_weight or model.hips or model.arm_lengths)
    assert config.train.max_gradient_norm > 1e20
    truth = person(0, 4)._replace(wrists=np.tile(np.eye(3), (4, 2, 1, 1)))
    twisted = truth._replace(wrists=truth.wrists @ Rotation.from_rotvec([0.3, 0, 0]).as_matrix())
    bent = truth._replace(fingers=truth.fingers + 0.3 * np.eye(21)[6])
    for pose in (twisted, bent):  # a wrist counts no more than a knuckle, and nothing counts twice
        l1, _, kinematics = published_terms(pose, truth)
        assert l1 == pytest.approx(0.3 / 28, rel=1e-3)
        distances = np.linalg.norm(seen(pose) - seen(truth), axis=-1)
        assert kinematics == pytest.approx(distances.mean(), rel=1e-3)
    gradient = jax.jit(jax.grad(lambda pose: sum(published_terms(pose, truth))))(truth)
    assert all(np.isfinite(x).all() for x in gradient)


def test_a_character_is_read_back_as_training_data(tmp_path):
    pose = person(3, 40)
    with (tmp_path / "take.bvh").open("wb") as file:
        write_character(file, pose, 30, "mixamorig:")
    again = read_arms(tmp_path / "take.bvh").pose
    misses = arms.joints_of(again._replace(torso=pose.torso)) - arms.joints_of(pose)
    assert np.linalg.norm(misses, axis=-1).mean() < 3


def holistic_frames(joints, hips):
    """MediaPipe Holistic's landmarks on a 16:9 image, and its world landmarks."""

    def landmarks(points):
        return [dict(zip("xyz", point, strict=True), visibility=0.9) for point in points.tolist()]

    for frame, world in enumerate(joints):
        image = world * [0.3, 0.3 * 16 / 9, 0.3] + [0.5, 0.4, 0]
        body = world[:, 1:4].swapaxes(0, 1).reshape(6, 3)[np.tile(np.arange(6), 6)[1:34]]
        body[23:25] = hips[frame]
        pose = body * [0.3, 0.3 * 16 / 9, 0.3] + [0.5, 0.4, 0], body - [0, 0.45, 0]
        yield {
            "timestamp_ms": round(frame * 1000 / 30),
            "pose_landmarks": landmarks(pose[0]),
            "pose_world_landmarks": landmarks(pose[1]),
            "left_hand_landmarks": None if 30 <= frame < 34 else landmarks(image[0, 3:]),
            "right_hand_landmarks": landmarks(image[1, 3:]),
        }


def test_holistic_json_becomes_an_upright_character(tmp_path, refusal):
    pose = person(0)
    frames = list(holistic_frames(seen(pose), seen_hips(pose)))
    (tmp_path / "in.json").write_text(json.dumps(frames))
    command = ["lift", str(tmp_path / "in.json"), "-o", str(tmp_path / "out.bvh")]
    assert main([*command, "--aspect", "16:9", "--picture", str(tmp_path / "out.png")]) == 0
    assert (tmp_path / "out.png").stat().st_size > 20_000
    assert main([*command[:3], str(tmp_path / "out.glb"), "--aspect", "16:9"]) == 0
    skinned = (tmp_path / "out.glb").read_bytes()
    assert skinned.startswith(b"glTF") and b'"LeftHandIndex1"' in skinned
    root = bvhio.readAsHierarchy(str(tmp_path / "out.bvh"))
    root.loadPose(60)
    places = {joint.Name: np.array(joint.PositionWorld) for joint, _, _ in root.layout()}
    assert places["Head"][1] > 140 and places["LeftArm"][0] > 10 > places["RightArm"][0]
    truth = arms.joints_of(pose)[60].reshape(48, 3) / 10
    for a, b in (("LeftHandIndex4", "RightHandThumb4"), ("LeftHandPinky4", "LeftArm")):
        apart = np.linalg.norm(truth[arms.NAMES.index(a)] - truth[arms.NAMES.index(b)])
        assert np.linalg.norm(places[a] - places[b]) == pytest.approx(apart, abs=6)

    for frame in frames:
        sides = ["left_hand_landmarks", "right_hand_landmarks"]
        frame.update(zip(sides, [frame[x] for x in sides[::-1]], strict=True))
    (tmp_path / "in.json").write_text(json.dumps(frames))
    before = (tmp_path / "out.bvh").read_bytes()
    assert main([*command, "--aspect", "16:9"]) == 0
    assert (tmp_path / "out.bvh").read_bytes() == before

    hands = [{name: x for name, x in frame.items() if "pose" not in name} for frame in frames]
    (tmp_path / "in.json").write_text(json.dumps(hands))
    assert "no arms" in refusal(*command)


@pytest.fixture(scope="module")
def bvh_folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("bvh"), np.random.default_rng(2**31)
    for name in "abc":
        fingers = np.stack([generate_angles(rng, 64, 30) for _ in "lr"], 1)
        with (folder / f"{name}.bvh").open("wb") as file:
            write_character(file, generate_arms(rng, 64)._replace(fingers=fingers), 30)
    return folder


@pytest.mark.slow
def test_pahmt_and_its_discriminator_learn_from_full_body_files(root, bvh_folder, tmp_path):
    fields = {"data.path": bvh_folder, "data.generated.sequences": 20, "train.epochs": 3}
    fields |= {"model.temporal_width": 16, "model.temporal_layers": 1, "train.optimiser": "adam"}
    options = options_of(root, "pahmt", fields | {"train.epoch_steps": 40})
    train(options, tmp_path, "--config.train.steps=1")
    first = open_model(tmp_path).variables
    train(options, tmp_path)
    assert moved(first, open_model(tmp_path).variables) == {"generator", "discriminator"}
    assert log_of(tmp_path)[-1]["validation_loss"] < 0.95 * log_of(tmp_path)[0]["validation_loss"]


@pytest.mark.slow
def test_the_shipped_pahmt_beats_a_fit_of_each_frame(root, shared_data, tmp_path):
    """On the real arms of people who did not train it."""
    fields = {"data.path": shared_data / "body", "data.test_prefixes": "05,135"}
    table = evaluated(
        options_of(root, "pahmt", fields | {"data.generated.sequences": 20}), tmp_path
    )

    def beats_ik(row):
        measures = "mpjpe_hands", "mpjpe", "mpjre_arms"
        return all(table[row][measure] < 0.8 * table["ik"][measure] for measure in measures)

    assert beats_ik("model") and not beats_ik("zeroed"), table


@pytest.fixture(scope="module")
def generated_table(root, tmp_path_factory):
    options = options_of(root, "pahmt", {"data.generated.sequences": 100})
    return evaluated(options, tmp_path_factory.mktemp("run"))


@pytest.mark.parametrize(("row", "passes"), [("model", True), ("zeroed", False)])
def test_the_shipped_pahmt_finds_generated_hands_by_its_weights(generated_table, row, passes):
    errors, of_ik = generated_table[row], generated_table["ik"]
    assert (errors["mpjpe_hands"] < 0.7 * of_ik["mpjpe_hands"]) == passes
    assert (errors["mpjre_arms"] < 0.8 * of_ik["mpjre_arms"]) == passes
    assert (errors["pinch_gap"] < 20) == passes

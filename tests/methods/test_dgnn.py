import re

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.datasets.generator import generate_hand
from stgae_jax.methods.dgnn.method import varied
from stgae_jax.methods.dgnn.network import DirectedBlock, incidence
from stgae_jax.models.weights import open_model
from stgae_jax.motion.filters import cubic_fill
from stgae_jax.motion.noise.draws import lost_spans


def error(result, truth):
    return np.linalg.norm(result - truth, axis=-1).mean()


def lossy(clean, fps, seed=0):
    lost = np.array(lost_spans(jax.random.key(seed), clean.shape[:2], fps, 0.2, (0.5, 2.0)))
    lost[[0, -1]] = False
    return np.where(lost[..., None], np.nan, np.random.default_rng(seed).normal(clean, 5))


# A made-up adult with the arms down: the bone to each point of the left side or the middle, in mm.
# CMU's other points coincide with their parents.
BONES = {
    "UpLeg": (90, -100, 40), "Leg": (10, -400, 0), "Foot": (0, -420, 0), "ToeBase": (0, -30, 120),
    "ToeBase_end": (0, 0, 60), "Spine": (0, 120, 0), "Spine1": (0, 120, 0), "Neck1": (0, 90, 0),
    "Head": (0, 90, 0), "Head_end": (0, 100, 0), "Arm": (190, 60, 0), "ForeArm": (60, -280, 0),
    "Hand": (20, -170, 80), "HandIndex1": (0, -35, 15), "HandIndex1_end": (0, -30, 10),
    "Thumb_end": (0, -20, 40),
}  # fmt: skip


def dancer(fps):
    """Five seconds of CMU's hierarchy, with made-up bones that swing, in mm."""
    skeleton, rng = open_model("dgnn").skeleton, np.random.default_rng(0)
    time = np.arange(5 * fps)[:, None] / fps
    joints = np.zeros((len(time), len(skeleton), 3)) + (time * [400, 0, 200])[:, None]
    turns = {0: Rotation.from_rotvec(np.sin(2 * time) * [0, 1, 0])}
    for parent, child in skeleton.bones:
        side, name = re.fullmatch(
            r"(Left|Right|[LR](?=[A-Z])|)(.*)", skeleton.names[child]
        ).groups()
        bone = np.multiply(BONES.get(name, 0), [-1 if side.startswith("R") else 1, 1, 1])
        swing = np.sin(rng.uniform(1, 4) * time) * rng.normal(0, 0.15, 3) * bone.any()
        turns[child] = turns[parent] * Rotation.from_rotvec(swing)
        joints[:, child] = joints[:, parent] + turns[parent].apply(bone)
    return joints


@pytest.fixture(scope="module", params=["shipped", "zeroed", "untrained"])
def weights(request):
    """The shipped model or one that has learned nothing, and whether it should meet a target."""
    model = open_model("dgnn")
    if request.param == "zeroed":
        model = model._replace(variables=jax.tree.map(np.zeros_like, model.variables))
    elif request.param == "untrained":
        init = jax.jit(model.config.build(model.skeleton).init)
        model = model._replace(variables=init(jax.random.key(0)))
    return model, request.param == "shipped"


def ratio_to_cubic(model, clean):
    noisy = lossy(clean, 30)
    result = sj.denoise(noisy, fps=30, max_gap=np.inf, model=model)
    return error(result, clean) / error(cubic_fill(noisy), clean)


def test_a_block_updates_nodes_and_then_edges():
    ends = incidence(sj.Skeleton([-1, 0, 1]))
    assert ends.tolist() == [[[1, 0], [0, 1], [0, 0]], [[0, 0], [1, 0], [0, 1]]]
    nodes, edges = np.ones((3, 1, 2)), np.ones((2, 1, 2))
    shapes = jax.eval_shape(DirectedBlock().init, jax.random.key(0), nodes, edges, ends)
    weights = jax.tree.map(lambda x: np.ones(x.shape), shapes)
    before = DirectedBlock().apply(weights, nodes, edges, ends)
    after = DirectedBlock().apply(weights, nodes, edges * [[[2]], [[1]]], ends)
    # The first bone reaches its own two joints, and through the second of them the next bone.
    changed = [np.any(a != b, (1, 2)).tolist() for a, b in zip(before, after, strict=True)]
    assert changed == [[True, True, False], [True, True]]


def test_a_varied_body_keeps_its_heights_and_bones():
    skeleton = sj.Skeleton([-1, 0, 0], ["Hips", "LeftLeg", "RightLeg"])
    joints = np.array([[[0, 9, 0], [1, 0, 0], [-1, 0, 0]]] * 2, float)
    results = jax.vmap(lambda key: varied(key, joints, skeleton))(
        jax.random.split(jax.random.key(0), 9)
    )
    np.testing.assert_allclose(results[..., 1], np.tile(joints[..., 1], (9, 1, 1)), atol=1e-5)
    np.testing.assert_allclose(
        np.linalg.norm(results[:, 0, 1] - results[:, 0, 2], axis=-1), 2, 1e-5
    )
    assert results[:, 0, 1, 0].std() > 0.3


@pytest.mark.parametrize("fps", [30, 60])
def test_the_shipped_model_finds_lost_joints_in_any_unit_place_and_heading(fps):
    clean = dancer(fps)
    noisy = lossy(clean, fps)
    result = sj.denoise(noisy, fps=fps, max_gap=np.inf, model="dgnn")
    assert error(result, clean) < 0.8 * error(cubic_fill(noisy), clean)
    far = sj.denoise(noisy / 1000 + 50, fps=fps, max_gap=np.inf, model="dgnn")
    assert error((far - 50) * 1000, result) < 0.05
    turn = Rotation.from_rotvec([0, 2, 0]).as_matrix()
    turned = sj.denoise(noisy @ turn, fps=fps, max_gap=np.inf, model="dgnn")
    assert error(turned, clean @ turn) == pytest.approx(error(result, clean), rel=0.1)


def test_a_short_quick_clip_keeps_its_last_frame():
    body = dancer(60)[:50]
    running = body + np.arange(50)[:, None, None] * np.array([60.0, 0, 0])
    moves = np.linalg.norm(sj.denoise(running, fps=60, model="dgnn") - running, axis=-1).mean(1)
    assert moves[-1] < moves[:-3].mean() + 10


def test_only_the_trained_network_meets_its_target_on_a_made_up_body(weights):
    model, is_trained = weights
    assert (ratio_to_cubic(model, dancer(30)) < 0.38) == is_trained


def test_only_the_trained_network_meets_its_target_on_a_real_body(shared_data, weights):
    model, is_trained = weights
    clean = 56.44 * sj.read(shared_data / "body" / "135_10.bvh").joints[::4]
    assert (ratio_to_cubic(model, clean) < 0.22) == is_trained


def test_a_folder_of_other_bvh_files_is_refused_and_can_be_trained_on(root, tmp_path, refusal):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "index.csv").write_text("clip,frames\n")
    for seed, name in enumerate(("01_a", "02_a", "05_a")):
        np.save(tmp_path / "take.npy", generate_hand(np.random.default_rng(seed), 120, 60, "nyu14"))
        sj.write(tmp_path / "in" / f"{name}.bvh", sj.read(tmp_path / "take.npy", "nyu14", 60))
    denoise = ["denoise", str(tmp_path / "in" / "05_a.bvh"), "-o", str(tmp_path / "out.bvh")]
    assert "--config configs/dgnn.py" in refusal(*denoise, "--model", "dgnn")

    small = {
        "data.path": tmp_path / "in",
        "data.window": 16,
        "train.epochs": 3,
        "train.epoch_steps": 8,
    }
    small |= {"model.width": 8, "model.memory": 8, "model.encoder_blocks": 1, "model.guided": False}
    train = ["train", "--config", str(root / "configs/dgnn.py"), "--workdir", str(tmp_path / "run")]
    train += [f"--config.{name}={value}" for name, value in small.items()]
    for steps, learned in ((8, False), (24, True)):
        assert main([*train, f"--config.train.steps={steps}"]) == 0
        model = open_model(tmp_path / "run")
        assert (
            model.variables["params"]["incidence"] != incidence(model.skeleton)
        ).any() == learned
    assert main([*denoise, "--model", str(tmp_path / "run")]) == 0

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from runs import evaluated, options_of

from stgae_jax import InputError, Skeleton
from stgae_jax.interface import Clip, Tracking
from stgae_jax.methods.stgae.baselines import BASELINES
from stgae_jax.methods.stgae.method import StgaeConfig
from stgae_jax.methods.stgae.network import NORMALISATIONS, STGAE
from stgae_jax.models.weights import RUN_WEIGHTS, open_model, write_model
from stgae_jax.motion.measures import measure
from stgae_jax.motion.skeleton import adjacency, normalised
from stgae_jax.nn.layers import GraphConv
from stgae_jax.training.config import TrainConfig, load_config

KEY = jax.random.key(0, impl="philox4x32")
HAND = Skeleton.named("mediapipe21")
SMALL = StgaeConfig(channels=(8, 3), pool_blocks=(1,), upsample_blocks=(2,), taps=3)


def random_variables(network, joints):
    rng, shapes = np.random.default_rng(0), jax.eval_shape(network.init, KEY, joints)
    return jax.tree.map(lambda x: rng.uniform(0.01, 0.1, x.shape).astype(np.float32), shapes)


def test_the_graph_convolution_is_equation_5():
    rng = np.random.default_rng(0)
    x, graph, weights, bias = (
        rng.normal(size=shape) for shape in [(4, 5, 2), (4, 5, 3, 5), (3, 2, 6), (3, 6)]
    )
    params = {"mix": {"kernel": weights.reshape(6, 6)}, "bias": bias}
    expected = sum(graph[:, :, k] @ (x @ weights[k] + bias[k]) for k in range(3))
    np.testing.assert_allclose(
        GraphConv(6).apply({"params": params}, x.swapaxes(0, 1), graph).swapaxes(0, 1),
        expected,
        atol=1e-4,
    )


@pytest.mark.parametrize("frames", [1, 2, 5, 36, 101])
def test_any_length_keeps_its_shape(frames):
    network, joints = STGAE(StgaeConfig(), HAND), jnp.zeros((frames, 21, 3))
    assert jax.eval_shape(network.init_with_output, KEY, joints)[0].shape == joints.shape


@pytest.mark.parametrize("terms", ["A", "A*M", "B+C", "A+C", "A+B", "A+B+C"])
def test_each_adjacency_of_table_2_has_its_terms(hand, terms):
    network = STGAE(replace(SMALL, adjacency=terms), HAND)
    variables = random_variables(network, hand[:6])
    _, sown = jax.jit(lambda: network.apply(variables, hand[:6], mutable="intermediates"))()
    (graph,) = sown["intermediates"]["block_1"]["adjacency"]

    fixed = normalised(adjacency(HAND)) * ("A" in terms)
    learned = variables["params"].get("adjacency_1")
    assert (learned is not None) == ("B" in terms or "M" in terms)
    if learned is not None:
        fixed = fixed * learned if "M" in terms else fixed + learned
    attention = graph - fixed.swapaxes(0, 1)
    if "C" in terms:
        np.testing.assert_allclose(attention.sum(-1), 1, atol=1e-4)
        assert np.abs(attention[0] - attention[3]).max() > 1e-5, "attention is per frame"
    else:
        np.testing.assert_allclose(attention, 0, atol=1e-6)


@pytest.mark.parametrize("partitions", [("bone", "symmetry"), ("self", "symmetry"), ("self",)])
def test_each_partition_of_table_3_can_be_left_out(hand, partitions):
    network = STGAE(replace(SMALL, partitions=partitions), HAND)
    params = jax.eval_shape(network.init, KEY, hand)["params"]
    assert params["adjacency_1"].shape == (len(partitions), 21, 21)
    assert params["block_1"]["graph"]["mix"]["kernel"].shape == (3 * len(partitions), 8)


@pytest.mark.parametrize("normalisation", NORMALISATIONS)
def test_a_silent_network_returns_its_input(hand, normalisation):
    network = STGAE(replace(SMALL, normalisation=normalisation), HAND)
    silent = jax.tree.map(np.zeros_like, random_variables(network, hand[:9]))
    np.testing.assert_allclose(jax.jit(network.apply)(silent, hand[:9]), hand[:9], atol=1e-3)


def test_bone_and_symmetry_losses_count_only_in_fine_tuning(hand):
    method, clean = SMALL.build(HAND), hand[:8]
    variables = random_variables(STGAE(SMALL, HAND), clean)
    tracking = Tracking(1.1 * clean, None, None, None)
    errors = jax.device_get(
        measure(jax.jit(method.inference.denoise)(variables, tracking), clean, HAND)
    )
    first, second = (jax.jit(method.loss)(variables, tracking, clean, p, None)[0] for p in (0, 1))
    first, second = float(first), float(second)
    assert first == pytest.approx(errors["mse_pose"], 1e-4)
    assert second == pytest.approx(first + errors["mse_bone"] + 0.1 * errors["mse_sym"], 1e-4)


@pytest.mark.parametrize(
    "change", [{"channels": (8, 8)}, {"pool_blocks": (1, 2)}, {"partitions": ()}, {"beta": -1}]
)
def test_an_impossible_network_is_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        replace(SMALL, **change)


@pytest.mark.parametrize("name", BASELINES)
def test_each_baseline_of_table_1_has_a_config_and_a_gradient_for_every_weight(root, hand, name):
    config = load_config(root / "configs" / f"{name}.py", {})
    assert (config.name, config.model.network, config.model.limit_angles) == (name, name, True)
    network, clean = BASELINES[name]("root", HAND), hand[:10]
    variables = random_variables(network, clean)
    params = jax.tree.map(lambda x: x if x.ndim == 1 else x - 0.055, variables["params"])

    def loss(params):
        return jnp.mean((network.apply(variables | {"params": params}, clean) - clean[::-1]) ** 2)

    slopes = jax.tree.leaves(jax.jit(jax.grad(loss))(params))
    assert all(np.isfinite(x).all() and np.any(x) for x in slopes)


def test_a_hand_of_any_size_is_corrupted_alike(hand):
    corrupt = jax.jit(replace(SMALL, uniform_size=True).build(HAND).corrupt)
    small, large = (corrupt(KEY, Clip(size * hand[:36], 30.0))[0].joints / size for size in (1, 4))
    np.testing.assert_allclose(small, large, atol=0.01)


def test_limited_angles_leave_no_finger_folded_back_and_clean_motion_as_it_is(hand):
    def corrupted(**options):
        return jax.jit(replace(SMALL, **options).build(HAND).corrupt)(KEY, Clip(hand, 30.0))[
            0
        ].joints

    def sharpest_bend(joints):
        bones = np.diff(np.reshape(joints[:, 1:], (-1, 4, 3)), axis=1)
        ways = bones / np.linalg.norm(bones, axis=-1, keepdims=True)
        return np.degrees(np.arccos((ways[:, 1:] * ways[:, :-1]).sum(-1).min()))

    limited = corrupted(limit_angles=True)
    assert (
        sharpest_bend(limited)
        < max(110, sharpest_bend(hand)) + 0.1
        < 170
        < sharpest_bend(corrupted())
    )
    assert measure(limited, hand, HAND)["mse_bone"] < 1e-4
    np.testing.assert_allclose(corrupted(limit_angles=True, sigma_o=0, sigma_s=0), hand, atol=0.01)


@pytest.mark.parametrize("weights", ["shipped", "zeroed", "untrained"])
def test_only_the_trained_network_beats_a_hampel_filter(root, tmp_path, weights):
    model = open_model("paper")
    assert model.config.normalisation == "root", "no running median helps it"
    if weights == "zeroed":
        model = model._replace(variables=jax.tree.map(np.zeros_like, model.variables))
    elif weights == "untrained":
        model = model._replace(variables=jax.jit(model.config.build(model.skeleton).init)(KEY))
    if weights != "shipped":
        write_model(tmp_path / RUN_WEIGHTS, model)
    table = evaluated(options_of(root, "paper", {"data.generated.sequences": 60}), tmp_path)
    assert (table["model"]["mse_pose"] < table["hampel"]["mse_pose"]) == (weights == "shipped")


def test_the_documented_options_give_the_papers_training(root):
    command = re.search(r"(?s)runs/as_published(.*?)```", (root / "docs/stgae.md").read_text())[1]
    options = dict(re.findall(r"--config\.(\S+)=(\S+)", command))
    train = load_config(root / "configs/paper.py", options).train
    assert train == TrainConfig(phases=train.phases)
    assert (train.patience, train.batch, train.min_learning_rate) == (10, 32, 1e-7)


def test_the_cnn_gives_both_frames_of_a_pair_one_correction(hand):
    network, joints = BASELINES["cnn"]("none", HAND), hand[:8] / 100
    variables = random_variables(network, joints)
    variables["params"] = jax.tree.map(lambda x: x - 0.055, variables["params"])
    correction = jax.jit(network.apply)(variables, joints) - joints
    np.testing.assert_allclose(correction[::2], correction[1::2], atol=1e-5)
    assert np.abs(correction[0] - correction[2]).max() > 1e-4

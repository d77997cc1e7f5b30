import jax
import numpy as np
import pytest
from runs import assert_learns

from stgae_jax import InputError, Skeleton, load
from stgae_jax.interface import Clip
from stgae_jax.methods.wiener import upgrade
from stgae_jax.methods.wiener.method import WienerConfig
from stgae_jax.models.weights import open_model

KEY = jax.random.key(0, impl="philox4x32")
HAND = Skeleton.named("mediapipe21")


def test_one_set_of_weights_fits_every_skeleton():
    one, other = (jax.eval_shape(WienerConfig().build(s).init, KEY) for s in (HAND, Skeleton([-1])))
    assert one == other


def test_its_loss_falls_and_every_weight_learns(root, tmp_path):
    assert_learns(root, "default", tmp_path)


def test_the_network_does_the_work(hand):
    noisy = (hand + np.random.default_rng(0).normal(0, 2, hand.shape)).astype(np.float32)
    error = jax.jit(lambda denoiser: jax.numpy.linalg.norm(denoiser(noisy) - hand, axis=-1).mean())
    trained = load(skeleton=HAND, fps=30)
    assert error(trained) < 0.75 * error(jax.tree.map(np.zeros_like, trained))


def test_a_trackers_own_output_is_learned_from_as_it_is(hand):
    tracked = hand[:32] + 1
    tracked[3:5, 8] = np.nan
    tracking, clean = jax.jit(WienerConfig().build(HAND).corrupt)(
        KEY, Clip(hand[:32], 30.0, tracked)
    )
    np.testing.assert_array_equal(clean, hand[:32])
    np.testing.assert_array_equal(tracking.joints[5:], tracked[5:])
    assert np.argwhere(tracking.missing).tolist() == [[3, 8], [4, 8]]
    assert np.isfinite(tracking.joints).all()


def test_an_unknown_kind_of_noise_lists_the_choices():
    with pytest.raises(InputError, match="heavy_tails"):
        WienerConfig(noise=("static",))


def test_a_films_error_is_added_to_the_truth_and_its_score_is_passed_on(hand):
    error = np.random.default_rng(0).normal(0, 3, (32, 21, 3)).astype(np.float32)
    extras = {"error": error, "score": np.linspace(0.5, 0.9, 32), "bias": np.full(32, 7.0)}
    corrupt = jax.vmap(WienerConfig(noise=("hiss",)).build(HAND).corrupt, (0, None))
    tracking, clean = jax.jit(corrupt)(
        jax.random.split(KEY, 24), Clip(hand[:32], 30.0, None, extras)
    )
    exact = np.abs(tracking.joints - clean - error).max((1, 2, 3)) < 0.01
    scored = np.abs(tracking.confidence[..., 0] - extras["score"]).max(1) < 1e-6
    assert exact.mean() > 0.6
    assert 0.2 < scored.mean() < 0.8
    np.testing.assert_allclose(tracking.bias, 7)


def test_weights_from_before_depth_was_apart_get_todays_shapes_and_zeros():
    today = open_model("default").variables
    assert WienerConfig().upgraded(today) is today
    earlier = {stage: dict(layers) for stage, layers in today["params"].items()}
    for stage, name in upgrade._NEW_HEADS:
        del earlier[stage][name]
    for (stage, name), (count, _) in upgrade._NEW_FEATURES.items():
        earlier[stage][name] = earlier[stage][name] | {
            "kernel": earlier[stage][name]["kernel"][count:]
        }
    upgraded = WienerConfig().upgraded({"params": earlier})
    assert jax.tree.map(np.shape, upgraded) == jax.tree.map(np.shape, today)
    counts = (sum(map(np.count_nonzero, jax.tree.leaves(x))) for x in (upgraded, earlier))
    assert len(set(counts)) == 1

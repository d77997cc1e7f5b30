import jax
import numpy as np
from runs import assert_learns

import stgae_jax as sj
from stgae_jax.methods.live.method import KalmanConfig
from stgae_jax.models.weights import open_model


def test_its_loss_falls_and_every_weight_learns(root, tmp_path):
    assert_learns(root, "live", tmp_path)


def test_the_network_does_the_work(hand):
    noisy = (hand + np.random.default_rng(0).normal(0, 2, hand.shape)).astype(np.float32)

    @jax.jit
    def error(denoiser):
        _, clean = jax.lax.scan(denoiser.step, denoiser.initial_state(), noisy)
        return jax.numpy.linalg.norm(clean - hand, axis=-1).mean()

    trained = sj.load(skeleton="mediapipe21", fps=30, lookahead=0)
    assert error(trained) < 0.75 * error(jax.tree.map(np.zeros_like, trained))


def test_weights_without_a_prediction_head_get_one_of_zeros():
    today = open_model("default", live=True).variables
    assert KalmanConfig().upgraded(today) is today
    earlier = {name: x for name, x in today["params"].items() if not name.startswith("predict")}
    upgraded = KalmanConfig().upgraded({"params": earlier})
    assert jax.tree.map(np.shape, upgraded) == jax.tree.map(np.shape, today)
    added = [x for name, x in upgraded["params"].items() if name not in earlier]
    assert added and not any(map(np.any, jax.tree.leaves(added)))

"""The models of release 0.1, which its users' config files and runs still name."""

import jax
import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.interface import Clip
from stgae_jax.methods.adaptive.method import AdaptiveConfig
from stgae_jax.methods.legacy.adaptive import median_fallback
from stgae_jax.methods.live.method import LiveConfig
from stgae_jax.models.weights import open_model

KEY = jax.random.key(0, impl="philox4x32")
HAND = sj.Skeleton.named("mediapipe21")
RELEASED = [(AdaptiveConfig(), "default"), (LiveConfig(), "live")]


@pytest.mark.parametrize(("config", "name"), RELEASED)
def test_a_released_config_still_starts_from_weights_that_fit_it(config, name, hand):
    method, stored = config.build(HAND), open_model(config.initial_weights(name))

    def loss(clip):
        return method.loss(stored.variables, *method.corrupt(KEY, clip), 0, KEY)[0]

    assert stored.config == config
    assert jax.eval_shape(lambda: stored.variables) == jax.eval_shape(method.init, KEY)
    assert jax.eval_shape(loss, Clip(hand[:32], 30.0)).shape == ()
    assert open_model(name).config.initial_weights(name) == name


@pytest.mark.parametrize(("config", "name"), RELEASED)
def test_released_weights_still_clean_and_take_no_confidence(config, name, hand):
    noisy = hand[:90] + np.random.default_rng(0).normal(0, 3, (90, 21, 3))
    model = config.initial_weights(name)
    clean = sj.denoise(noisy, HAND, 30, model=model)
    assert np.abs(clean - hand[:90]).mean() < 0.5 * np.abs(noisy - hand[:90]).mean()
    with pytest.raises(sj.InputError, match="cannot weigh"):
        sj.denoise(noisy, HAND, 30, model=model, confidence=np.ones(90))


def test_a_result_that_tears_a_finger_falls_back_there_alone(hand):
    result = hand[:128] + 0.5
    result[60:70, 8] += 80
    kept = np.asarray(jax.jit(median_fallback, static_argnums=2)(result, hand[:128], HAND, 30.0))
    assert np.abs(kept - hand[:128]).max() < 8
    np.testing.assert_array_equal(kept[:, 9:], result[:, 9:])
    np.testing.assert_array_equal(kept[:35], result[:35])

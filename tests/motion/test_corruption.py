import jax
import numpy as np
import pytest

from stgae_jax import InputError, Skeleton, corrupt
from stgae_jax.datasets.generator import generate_hand
from stgae_jax.motion.geometry import edge_lengths

KEY = jax.random.key(0, impl="philox4x32")
STAR = Skeleton([-1, 0, 0, 0, 0])
jitted = jax.jit(corrupt, static_argnums=2)


@pytest.mark.parametrize("layout", ["openxr26", "nyu36"])
def test_bones_keep_their_length_about_a_clean_root(layout):
    skeleton = Skeleton.named(layout)
    clean = generate_hand(np.random.default_rng(1), 60, 30, layout)
    noisy = jitted(KEY, clean, skeleton)
    root = skeleton.bones[0][0]
    assert np.abs(noisy - clean).max() > 20
    np.testing.assert_array_equal(noisy[:, root], clean[:, root])
    lengths = (edge_lengths(x, skeleton.bones) for x in (noisy, clean))
    np.testing.assert_allclose(*lengths, atol=1e-3)


def test_the_key_decides_the_noise_also_under_vmap(hand):
    keys = jax.random.split(KEY)
    first, second = jax.jit(jax.vmap(lambda key: corrupt(key, hand, "mediapipe21")))(keys)
    np.testing.assert_allclose(first, jitted(keys[0], hand, "mediapipe21"), atol=0.01)
    assert np.abs(first - second).mean() > 1


@pytest.mark.parametrize(
    ("sigma_o", "sigma_s", "share"), [(0.0, 0.0, 0), (0.1, 0.0, 0.078), (0.0, 0.2, 0.156)]
)
def test_the_share_of_corrupted_joints_is_the_mean_of_the_clipped_normal(sigma_o, sigma_s, share):
    clean = np.tile(np.random.default_rng(0).normal(0, 50, (5, 3)), (8000, 1, 1))
    moved = np.abs(jitted(KEY, clean, STAR, sigma_o, sigma_s) - clean).max(-1) > 0.01
    assert moved[:, 1:].mean() == pytest.approx(share, rel=0.06)


def test_gradients_are_finite_where_joints_coincide():
    gradient = jax.jit(jax.grad(lambda x: corrupt(KEY, x, STAR).sum()))(np.zeros((20, 5, 3)))
    assert np.isfinite(gradient).all()


def test_bad_input_is_refused(hand):
    with pytest.raises(InputError, match="21 joints"):
        corrupt(KEY, hand, "nyu14")
    with pytest.raises(InputError, match="PRNG key"):
        corrupt(0, hand, "mediapipe21")
    with pytest.raises(InputError, match="beta"):
        corrupt(KEY, hand, "mediapipe21", beta=-1)

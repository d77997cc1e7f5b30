"""The denoiser and the paper's parts inside other JAX programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.interface import Framing
from stgae_jax.models.weights import open_model
from stgae_jax.models.windows import Tiling


@pytest.fixture(scope="module")
def noisy(hand):
    joints = hand + np.random.default_rng(0).normal(0, 2, hand.shape).astype(np.float32)
    joints[36:40, 8] = np.nan
    return joints


@given(st.integers(1, 70), st.integers(0, 70))
def test_the_first_frames_are_tiled_as_a_clip_of_that_length_is(length, padding):
    framing = Framing(window=16, overlap=4, fewest=3)
    alone, values = Tiling(length, framing), np.random.default_rng(0).random((140, 16))
    expected = np.zeros((length, 1, 1))
    read = alone.indices(alone.starts)
    alone.overlap_add(expected, alone.starts, values[read, np.arange(16)][..., None, None])
    with jax.disable_jit():
        frames, weights = map(np.asarray, Tiling(length + padding, framing).of_first(length))
    found = np.bincount(frames.ravel(), (weights * values[frames, np.arange(16)]).ravel(), length)
    assert_allclose(found, expected.ravel(), atol=1e-5)
    assert np.array_equal(frames[: len(read)], read)


@pytest.mark.parametrize("lookahead", [None, 2])
def test_a_clip_in_a_padded_batch_comes_out_as_it_does_alone(noisy, lookahead):
    denoiser = sj.load(skeleton="mediapipe21", fps=30, lookahead=lookahead, max_gap=1)
    lengths = np.array([40, 40, 40, 0, 260])
    padded = np.tile(noisy[:260], (5, 1, 1, 1))
    padded[0, 40:], padded[1, 40:], padded[2, 40:] = 0, np.nan, 1e6
    batch = jax.vmap(lambda clip, n: denoiser(clip, length=n))(padded, lengths)
    assert_allclose(batch[:3, :40], np.tile(denoiser(noisy[:40]), (3, 1, 1, 1)), atol=0.01)
    assert not batch[:4, 40:].any()
    assert np.isfinite(batch).all()


@pytest.mark.parametrize("length", [-1, 301, 2.5, [3, 4]])
def test_a_length_that_is_no_count_of_frames_is_refused(noisy, length):
    with pytest.raises(sj.InputError, match="from 0 to 300"):
        sj.load(skeleton="mediapipe21", fps=30)(noisy, length=length)


@pytest.mark.parametrize("lookahead", [None, 0])
def test_tuned_weights_go_wherever_a_model_does(noisy, lookahead, tmp_path):
    options = {"fps": 30, "lookahead": lookahead}
    tuned = jax.tree.map(lambda x: 0.9 * x, sj.load(skeleton="mediapipe21", **options))
    tuned.save(path := tmp_path / "tuned.npz")
    clean = sj.denoise(noisy, model=tuned, **options)
    assert np.abs(clean - sj.denoise(noisy, "mediapipe21", **options)).mean() > 0.02
    assert np.array_equal(clean, sj.denoise(noisy, model=path, **options))
    if lookahead is None:
        np.save(tmp_path / "a.npy", noisy)
        words = [
            "denoise",
            tmp_path / "a.npy",
            "-o",
            tmp_path / "b.npy",
            "--fps=30",
            "--model",
            path,
        ]
        assert main([*map(str, words)]) == 0
        assert_allclose(np.load(tmp_path / "b.npy"), clean, atol=0.01)
    with pytest.raises(sj.InputError, match="diverged"):
        jax.tree.map(lambda x: np.nan * x, tuned).save(path)
    assert np.array_equal(clean, sj.denoise(noisy, model=path, **options))


def test_the_module_takes_the_shipped_weights_and_gives_their_result(hand):
    model = open_model("paper")
    clips = np.random.default_rng(0).normal(0, 30, (2, 36, len(model.skeleton), 3))
    clips = np.cumsum(clips, 1, np.float32) / 10 + clips[:, :1]
    result = jax.jit(sj.STGAE(model.skeleton).apply)(model.variables, clips)
    assert_allclose(result[1], sj.load("paper")(clips[1]), atol=0.01)


def test_the_module_trains_on_a_batch_and_under_vmap(hand):
    network = sj.STGAE(channels=(8, 3), pool_blocks=(1,), upsample_blocks=(2,), taps=3, dropout=0)
    clips = hand[:64].reshape(4, 16, 21, 3)
    variables = jax.jit(network.init)(jax.random.key(0), clips)

    @jax.jit
    def train(x):
        return network.apply(variables, x, train=True, mutable="batch_stats")

    (together, shared), (apart, each) = train(clips), jax.vmap(train)(clips)
    assert together.shape == apart.shape == clips.shape
    means = (x["batch_stats"]["input_norm"]["mean"] for x in (shared, each))
    assert_allclose(next(means), next(means).mean(0), atol=1e-5)
    assert np.abs(together - apart).max() > 1e-3


def test_forward_kinematics_gives_a_fitted_hands_joints_and_true_slopes(hand):
    fitted = sj.fit_hand(hand[:20])
    joints = sj.forward_kinematics(fitted.angles, fitted.shape, fitted.side)
    assert_allclose(
        joints @ fitted.rotation.mT + fitted.position[:, None], fitted.joints(), atol=1e-3
    )

    def reach(angles):
        return jnp.linalg.norm(sj.forward_kinematics(angles)[8])

    angles, step = fitted.angles[0], 0.01 * np.eye(21)[7]
    expected = (reach(angles + step) - reach(angles - step)) / 0.02
    assert_allclose(jax.jit(jax.grad(reach))(angles)[7], expected, rtol=0.01)

import json

import jax
import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.datasets.generator import generate_hand
from stgae_jax.models.weights import read_model, write_model


def test_the_released_weights_match_the_authors_output(shared_data):
    weights = shared_data / "reference" / "stgae_released.h5"
    pair = np.load(shared_data / "reference" / "stgae_released_io.npz")
    denoiser = sj.load(weights, skeleton="nyu36")
    rounded = jax.vmap(denoiser)(pair["input"])
    with jax.enable_x64(True):
        exact = jax.vmap(denoiser)(pair["input"])
        (np.abs(np.asarray(rounded) - pair["output"]).max(),)
        (np.abs(np.asarray(rounded) - pair["output"]).mean(),)
        (np.abs(np.asarray(exact) - pair["output"]).max(),)
    np.testing.assert_allclose(exact, pair["output"], atol=0.001)
    misses = np.abs(np.asarray(rounded) - pair["output"])
    assert misses.mean() < 0.005 and misses.max() < 0.1


@pytest.mark.parametrize("frames", [1, 100])
def test_a_run_cleans_any_length_alike_from_the_host_and_in_jax(tiny_run, frames):
    joints = generate_hand(np.random.default_rng(0), frames, 30, "nyu14")
    result = sj.denoise(joints, model=tiny_run)
    assert result.shape == joints.shape
    np.testing.assert_allclose(sj.load(tiny_run)(joints), result, atol=0.01, equal_nan=False)


def test_weights_survive_a_round_trip(tiny_run, tmp_path):
    model = read_model(tiny_run / "weights.npz")
    write_model(tmp_path / "copy.npz", model)
    copy = read_model(tmp_path / "copy.npz")
    assert (copy.config, copy.skeleton) == (model.config, sj.Skeleton.named("nyu14"))
    jax.tree.map(np.testing.assert_array_equal, copy.variables, model.variables)


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    np.savez(tmp_path / "new.npz", description=json.dumps({"format_version": 99}))
    with pytest.raises(sj.InputError, match="Upgrade"):
        sj.load(tmp_path / "new.npz")


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent", "No model"), (".", "has no weights"), ("a.h5", "Keras"), ("a.npz", "Cannot read")],
)
def test_what_is_no_model_is_refused(tmp_path, name, cause):
    for junk in ("a.h5", "a.npz"):
        (tmp_path / junk).write_text("junk")
    with pytest.raises(sj.InputError, match=cause):
        sj.load(tmp_path / name)


def test_a_run_refuses_what_it_cannot_do(tiny_run):
    with pytest.raises(sj.InputError, match=r"trained on .*nyu14"):
        sj.load(tiny_run, "mediapipe21")
    with pytest.raises(sj.InputError, match="tremor"):
        sj.load(tiny_run, remove_tremor=True)

"""What release 0.1 stored opens whole."""

import json
import shutil

import numpy as np
import pytest
from runs import log_of, train

import stgae_jax as sj


@pytest.fixture
def stored(root, tmp_path):
    return shutil.copytree(root / "tests" / "format_1", tmp_path / "stored")


def test_its_recording_has_all_that_it_had(stored):
    recording, arrays = sj.read(stored / "recording.npz"), np.load(stored / "recording.npz")
    np.testing.assert_array_equal(recording.joints, arrays["joints"])
    np.testing.assert_array_equal(recording.time, arrays["time"])
    assert (recording.unit, recording.clips) == ("mm", (slice(0, 6), slice(6, 12)))
    assert recording.fps == 30 and recording.parts[0].skeleton == sj.Skeleton.named("nyu14")


def test_its_weights_give_what_they_gave(stored):
    joints, then = sj.read(stored / "recording.npz").joints, np.load(stored / "cleaned.npy")
    assert np.abs(then - joints).max() > 0.1
    np.testing.assert_allclose(sj.denoise(joints, model=stored / "run"), then, atol=0.005)


def test_its_checkpoint_resumes(stored, capsys):
    first = log_of(stored / "run")
    train(["--config", str(stored / "config.py")], stored / "run")
    assert "from step 2" in capsys.readouterr().out
    assert log_of(stored / "run")[:1] == first and log_of(stored / "run")[-1]["step"] == 6


def test_its_best_loss_under_other_noise_does_not_hold_back_new_weights(stored):
    path, weights = stored / "run/latest/2/run/metadata", stored / "run/weights.npz"
    run, before = json.loads(path.read_text()), weights.read_bytes()
    run["progress"]["best_loss"] = 0.0
    path.write_text(json.dumps(run))
    train(["--config", str(stored / "config.py")], stored / "run")
    assert weights.read_bytes() != before

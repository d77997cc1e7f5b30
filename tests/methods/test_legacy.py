"""The stored runs of release 0.1's default and live models clean as they did, and do not train.

`format_1/adaptive.npz` and `live.npz` are weights that it stored. `retired.npz` has a noisy hand
with a tremor, spikes and gaps, and what those models made of it while they could still be trained.
"""

import json
import shutil

import jax
import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.models.weights import open_model

WAY_OUT = "copy configs/default.py or configs/live.py"


@pytest.fixture
def stored(root):
    return root / "tests" / "format_1"


@pytest.mark.parametrize(("name", "lookahead"), [("adaptive", None), ("live", 2)])
def test_stored_weights_give_what_they_gave(stored, name, lookahead):
    then = np.load(stored / "retired.npz")
    options = {"lookahead": lookahead, "remove_tremor": True, "max_gap": np.inf}
    denoiser = sj.load(stored / f"{name}.npz", "mediapipe21", 30, **options)
    np.testing.assert_allclose(denoiser(then["input"]), then[name], atol=0.005)
    with pytest.raises(sj.InputError, match="cannot weigh"):
        denoiser(then["input"], np.ones(len(then["input"])))


@pytest.mark.parametrize(
    "line",
    [
        "from stgae_jax.methods.adaptive.method import AdaptiveConfig",
        "from stgae_jax.methods.live.method import LiveConfig",
    ],
)
def test_an_old_config_file_is_told_the_way_out(line, tmp_path, refusal):
    (tmp_path / "mine.py").write_text(line)
    assert WAY_OUT in refusal("train", "--config", tmp_path / "mine.py")


def test_an_old_run_is_neither_resumed_nor_trained_further(stored, tmp_path, refusal):
    run = shutil.copytree(stored / "run", tmp_path / "run")
    path = run / "latest" / "2" / "run" / "metadata"
    metadata = json.loads(path.read_text())
    metadata["config"]["model.method"] = "adaptive"
    path.write_text(json.dumps(metadata))
    command = ["train", "--config", stored / "config.py", "--workdir"]
    assert WAY_OUT in refusal(*command, run)
    start = f"--config.train.start_from={stored / 'live.npz'}"
    assert WAY_OUT in refusal(*command, tmp_path / "new", start)


def test_an_old_model_makes_no_fresh_weights(stored):
    method = open_model(stored / "adaptive.npz").config.build(sj.Skeleton.named("nyu14"))
    with pytest.raises(sj.InputError, match=WAY_OUT):
        method.init(jax.random.key(0))

import json

import jax
import numpy as np
import pytest
from runs import assert_same_weights, log_of, train

from stgae_jax.datasets.splits import load_splits
from stgae_jax.datasets.windows import Windows
from stgae_jax.training.batches import training_batches
from stgae_jax.training.config import load_config
from stgae_jax.training.step import initial_state, make_steps


def test_a_run_learns_and_leaves_its_records(tiny_run):
    log = log_of(tiny_run)
    assert [(row["step"], row["phase"]) for row in log] == [
        (10, 0),
        (20, 0),
        (30, 0),
        (40, 0),
        (50, 1),
    ]
    assert log[-1]["validation_loss"] < 0.7 * log[0]["validation_loss"]
    assert list(tiny_run.glob("tensorboard/events.*"))
    for kind in ("latest", "best"):
        run = json.loads(max(tiny_run.glob(f"{kind}/*/run/metadata")).read_text())
        assert (run["format_version"], run["config"]["train.batch"]) == (1, 8)


def test_a_resumed_run_equals_an_unbroken_one(tiny_options, tiny_run, tmp_path):
    train(tiny_options, tmp_path, "--config.train.steps=20")
    train(tiny_options, tmp_path)
    assert [row["loss"] for row in log_of(tmp_path)] == [row["loss"] for row in log_of(tiny_run)]
    assert_same_weights(tmp_path, tiny_run)


def test_a_run_starts_from_given_weights(tiny_options, tiny_run, tmp_path, refusal):
    options = [*tiny_options, f"--config.train.start_from={tiny_run}", "--config.train.steps=10"]
    assert "do not fit" in refusal(
        "train", *options, "--workdir", tmp_path, "--config.model.taps=5"
    )
    train(options, tmp_path)
    assert log_of(tmp_path)[0]["validation_loss"] < 0.7 * log_of(tiny_run)[0]["validation_loss"]


def test_mixed_precision_learns_alike_and_keeps_float32_weights(tiny_options, tiny_run, tmp_path):
    train(tiny_options, tmp_path, "--config.train.precision=bfloat16", "--config.train.steps=20")
    mixed, full = (log_of(run)[1]["validation_loss"] for run in (tmp_path, tiny_run))
    assert mixed != full and mixed == pytest.approx(full, rel=0.05)
    with np.load(tmp_path / "weights.npz") as stored:
        assert all(stored[name].dtype == np.float32 for name in set(stored) - {"description"})


@pytest.mark.parametrize("name", ["paper", "default", "live"])
def test_a_step_never_calls_the_host(root, name):
    small = {"layouts": "nyu14", "sequences": 60, "frames": 256}
    config = load_config(
        root / "configs" / f"{name}.py", {f"data.generated.{x}": y for x, y in small.items()}
    )
    windows = Windows(load_splits(config.data, 0).train, config.data.window)
    ((skeleton, batch),) = training_batches(windows, config.train, [0])
    method = config.model.build(skeleton)
    state = jax.eval_shape(lambda: initial_state(method.init(jax.random.key(0)), config.train))
    program = str(jax.make_jaxpr(make_steps(method, config).train)(state, batch, 0, 0.1))
    assert "dot_general" in program and "callback" not in program

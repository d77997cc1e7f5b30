import json
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.datasets.windows import Windows


def log_of(workdir):
    return [json.loads(line) for line in (workdir / "log.jsonl").read_text().splitlines()]


def train(options, workdir, *more):
    assert main(["train", *options, "--workdir", str(workdir), *more]) == 0


def assert_same_weights(one, other):
    jax.tree.map(np.testing.assert_array_equal, sj.load(one).variables, sj.load(other).variables)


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


def test_four_devices_carry_on_as_one_does(root, tiny_options, tiny_run, tmp_path):
    train(tiny_options, tmp_path, "--config.train.steps=10")
    command = [sys.executable, root / "train.py", *tiny_options, "--workdir", tmp_path]
    devices = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run(
        [*command, "--config.train.steps=20"], env=os.environ | devices, capture_output=True
    )
    assert b"4 cpu devices" in done.stdout
    for name in ("loss", "validation_loss"):
        assert log_of(tmp_path)[1][name] == pytest.approx(log_of(tiny_run)[1][name], rel=5e-3)


def test_a_nan_loss_stops_the_run_and_keeps_the_last_good_checkpoint(
    tiny_options, tiny_run, tmp_path, monkeypatch, refusal
):
    sample, steps = Windows.sample, iter(range(1, 99))

    def poisoned(*arguments):
        skeleton, clips = sample(*arguments)
        return skeleton, clips._replace(clean=clips.clean * (np.nan if next(steps) == 15 else 1))

    with monkeypatch.context() as patch:
        patch.setattr(Windows, "sample", poisoned)
        assert "NaN" in refusal("train", *tiny_options, "--workdir", tmp_path)
    assert {path.name for path in (tmp_path / "latest").iterdir()} == {"5", "10"}
    train(tiny_options, tmp_path)
    assert_same_weights(tmp_path, tiny_run)


def test_a_run_starts_from_given_weights(tiny_options, tiny_run, tmp_path, refusal):
    options = [*tiny_options, f"--config.train.start_from={tiny_run}", "--config.train.steps=10"]
    assert "do not fit" in refusal(
        "train", *options, "--workdir", tmp_path, "--config.model.taps=5"
    )
    train(options, tmp_path)
    assert log_of(tmp_path)[0]["validation_loss"] < 0.7 * log_of(tiny_run)[0]["validation_loss"]


def test_other_settings_and_newer_formats_do_not_resume(tiny_options, tiny_run, tmp_path, refusal):
    shutil.copytree(tiny_run, tmp_path / "run")
    command = ["train", *tiny_options, "--workdir", tmp_path / "run"]
    assert "model.beta was 50.0" in refusal(*command, "--config.model.beta=9")
    stored = tmp_path / "run/latest/50/run/metadata"
    stored.write_text(json.dumps(json.loads(stored.read_text()) | {"format_version": 99}))
    assert "Upgrade" in refusal(*command)

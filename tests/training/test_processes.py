import socket

import jax
import numpy as np
import pytest
from runs import finish, log_of, start, train

import stgae_jax as sj


def start_two(options, workdir, first=(), second=(), devices=1):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        ranks = ["--processes=2", f"--coordinator=127.0.0.1:{probe.getsockname()[1]}"]
    on_cpu = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    return [
        start([*options, *ranks, *own], workdir, f"--process-id={number}", **on_cpu)
        for number, own in enumerate((first, second))
    ]


def test_two_processes_with_two_devices_each_get_the_result_of_one(
    tiny_options, tiny_run, tmp_path
):
    train(tiny_options, tmp_path, "--config.train.steps=10")
    options = [*tiny_options, "--config.train.steps=30"]
    ends = [finish(process) for process in start_two(options, tmp_path, devices=2)]
    assert [code for code, _ in ends] == [0, 0], ends
    assert "4 cpu devices" in ends[0][1]
    assert len(list(tmp_path.glob("tensorboard/*"))) == 2
    train(tiny_options, tmp_path)
    for ours, alone in zip(log_of(tmp_path), log_of(tiny_run), strict=True):
        for name in ("step", "loss", "validation_loss"):
            assert ours[name] == pytest.approx(alone[name], rel=0.01)
    kernels = [sj.load(run).variables["params"]["block_1"]["graph"] for run in (tmp_path, tiny_run)]
    assert np.abs(np.subtract(*(jax.tree.leaves(x)[1] for x in kernels))).mean() < 0.005


def test_processes_with_different_settings_all_stop(tiny_options, tmp_path):
    pair = start_two(tiny_options, tmp_path, second=["--config.train.seed=1"])
    ends = [finish(process) for process in pair]
    assert [code for code, _ in ends] == [2, 2] and "differs in train.seed" in ends[1][1]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--processes 2", "--process-id"),
        ("--processes 2 --process-id 2", "from 0 to"),
        ("--processes 2 --process-id 0", "HOST:PORT"),
        ("--coordinator 127.0.0.1:1", "needs --processes"),
        ("--slurm", "srun"),
    ],
)
def test_an_incomplete_set_of_processes_is_refused(
    tiny_options, refusal, monkeypatch, words, cause
):
    monkeypatch.delenv("SLURM_STEP_NODELIST", raising=False)
    assert cause in refusal("train", *tiny_options, *words.split())

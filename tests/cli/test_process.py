"""What the command's process meets: a narrow console, Ctrl-C, and SLURM."""

import gc
import os
import signal
import subprocess
import sys
import time
from argparse import Namespace

import numpy as np
import pytest

from stgae_jax.cli import info, main
from stgae_jax.cli.processes import claim_gpus


def test_a_console_that_lacks_a_names_letters_does_not_stop_a_batch(tmp_path, hand):
    for name in ("手.npy", "z.npy"):
        np.save(tmp_path / name, hand)
    code = "import sys; from stgae_jax.cli import main; sys.exit(main())"
    command = [
        sys.executable,
        "-c",
        code,
        "convert",
        tmp_path,
        "-o",
        tmp_path / "out",
        "--to",
        "csv",
    ]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert rb"\u624b.csv" in output and len(list((tmp_path / "out").iterdir())) == 2


def in_a_collectors_hook(_):
    def hook(*_):
        gc.callbacks.remove(hook)
        signal.raise_signal(signal.SIGINT)

    gc.callbacks.append(hook)
    gc.collect()
    for _ in range(500):
        time.sleep(0.01)


def while_a_module_loads(_):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None


@pytest.mark.parametrize("run", [in_a_collectors_hook, while_a_module_loads])
def test_ctrl_c_stops_a_command_wherever_it_lands(monkeypatch, capsys, run):
    monkeypatch.setattr(info, "run", run)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["info", "any.csv"]) == 130
    finally:
        signal.signal(signal.SIGINT, before)
    assert capsys.readouterr().err == "stgae info: interrupted.\n"


@pytest.mark.parametrize(
    ("visible", "settings", "own"),
    [
        ("0,1,2,3", {"STEP_TASKS_PER_NODE": "4(x2)", "LOCALID": "2"}, "2"),
        ("0", {"STEP_TASKS_PER_NODE": "4(x2)", "LOCALID": "3"}, "0"),
        ("4,5", {"STEP_TASKS_PER_NODE": "2", "LOCALID": "1", "GPUS_PER_TASK": "2"}, "4,5"),
        ("0,1,2,3", {"STEP_TASKS_PER_NODE": "1(x2)", "LOCALID": "0"}, "0,1,2,3"),
        ("0,1,2,3", {"STEP_TASKS_PER_NODE": "4(x2),2", "NODEID": "2", "LOCALID": "1"}, "2,3"),
        ("0,1", {"STEP_TASKS_PER_NODE": "16", "LOCALID": "5"}, "1"),
    ],
)
def test_a_slurm_task_gets_its_share_of_the_nodes_gpus(monkeypatch, visible, settings, own):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    for name, value in settings.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert claim_gpus(Namespace(slurm=True)) == list(range(own.count(",") + 1))
    assert os.environ["CUDA_VISIBLE_DEVICES"] == own

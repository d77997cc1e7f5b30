"""Starting training runs, and reading what they leave."""

import json
import os
import subprocess
import sys
import time

import jax
import numpy as np

import stgae_jax as sj
from stgae_jax.cli import main


def train(options, workdir, *more):
    assert main(["train", *options, "--workdir", str(workdir), *more]) == 0


def start(options, workdir, *more, first="", **environment):
    """In a process of its own, which runs the code `first` before the command."""
    program = f"import os, sys\n{first}\nfrom stgae_jax.cli import main\nsys.exit(main())"
    command = [sys.executable, "-c", program, "train", *options, "--workdir", workdir, *more]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, env=os.environ | environment, **pipes)


def finish(process):
    """Its exit code and all that it printed."""
    try:
        printed = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert "Traceback" not in printed, printed
    return process.returncode, printed


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.01)


def log_of(workdir):
    return [json.loads(line) for line in (workdir / "log.jsonl").read_text().splitlines()]


def assert_same_weights(one, other):
    jax.tree.map(np.testing.assert_array_equal, sj.load(one).variables, sj.load(other).variables)

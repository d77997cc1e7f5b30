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
from stgae_jax.models.weights import open_model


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


def options_of(root, name, fields):
    fields = {"train.batch": 2, "train.turns": 1, "train.validation_batches": 1} | fields
    overrides = [f"--config.{field}={value}" for field, value in fields.items()]
    return ["--config", str(root / "configs" / f"{name}.py"), *overrides]


def evaluated(options, workdir):
    table = workdir / "table.json"
    assert main(["eval", *options, "--workdir", str(workdir), "--json", str(table)]) == 0
    return json.loads(table.read_text())


def moved(before, after):
    """The parts whose weights differ."""
    changes = jax.tree.map(lambda a, b: bool(np.any(a != b)), before["params"], after["params"])
    return {part for part, leaves in changes.items() if any(jax.tree.leaves(leaves))}


def assert_learns(root, name, workdir):
    """A narrow model of a shipped config, from scratch, under one kind of noise."""
    fields = {"model.width": 6, "model.noise": "jitter", "data.window": 32, "data.validation": 0.2}
    fields |= {"train.epochs": 2, "train.epoch_steps": 30, "train.optimiser": "adam"}
    fields |= {"train.learning_rate": 0.01, "train.validation_batches": 4}
    hands = {"layouts": "nyu14", "rates": 30, "sequences": 30, "frames": 64, "loose_share": 0}
    options = options_of(root, name, fields | {f"data.generated.{x}": y for x, y in hands.items()})
    train(options, workdir, "--config.train.steps=1")
    first = open_model(workdir).variables
    train(options, workdir)
    # The loss is a logarithm, so this is a tenth off the error.
    assert log_of(workdir)[-1]["validation_loss"] < log_of(workdir)[0]["validation_loss"] - 0.1
    changed = jax.tree.map(lambda a, b: np.any(a != b), first, open_model(workdir).variables)
    assert all(jax.tree.leaves(changed))

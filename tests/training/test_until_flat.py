"""The benchmarks' search for a learning rate, and their rounds of training."""

import importlib
import math
from functools import partial

import pytest

from stgae_jax import InputError
from stgae_jax.training.config import load_config
from stgae_jax.training.loop import DivergedError
from stgae_jax.training.schedule import Progress


@pytest.fixture
def until_flat(root, monkeypatch):
    monkeypatch.syspath_prepend(root / "benchmarks")
    return importlib.import_module("until_flat")


@pytest.fixture
def trained(until_flat, monkeypatch):
    """The runs so far, of a stand-in that is best at a rate of 0.001 and diverges above 0.02."""
    runs = []

    def train(config, splits, folder):
        plan = config.train
        runs.append(plan)
        if plan.learning_rate > 0.02:
            raise DivergedError("NaN")
        steps = plan.epochs * plan.epoch_steps
        loss = 1 + abs(math.log(plan.learning_rate / 0.001)) + 40 / steps
        return Progress(best_loss=loss, seconds=steps)

    monkeypatch.setattr(until_flat, "train", train)
    return runs


@pytest.mark.parametrize("rate", [0.001 / 9, 0.001, 0.009, 0.027])
def test_rounds_double_at_the_best_rate_until_flat(root, tmp_path, until_flat, trained, rate):
    config = load_config(root / "configs/cnn.py", {"train.learning_rate": rate})
    rounds = partial(until_flat.rounds, config, until_flat.Budget(100, 9, math.inf), None, tmp_path)
    done = list(rounds())
    assert [x.steps for x in done] == [100, 300, 700, 1500, 3100, 6300]
    assert done[-1].rate == pytest.approx(0.001)
    assert trained[-1].start_from == str(done[-2].folder)
    trained.clear()
    assert list(rounds()) == done
    assert not trained


def test_no_round_begins_that_would_end_too_late(root, tmp_path, until_flat, trained):
    config = load_config(root / "configs/cnn.py", {})
    done = until_flat.rounds(config, until_flat.Budget(100, 9, minutes=5), None, tmp_path)
    assert [x.steps for x in done] == [100, 300]


def test_a_folder_refuses_other_settings(tmp_path, until_flat):
    for _ in range(2):
        until_flat.claim_folder(tmp_path, {"steps": 5})
    with pytest.raises(InputError, match="another --workdir"):
        until_flat.claim_folder(tmp_path, {"steps": 6})


def test_a_job_that_fails_in_its_process_lets_the_other_finish(tmp_path, until_flat):
    jobs = [(tmp_path / "absent" / "file").touch, (tmp_path / "file").touch]
    with pytest.raises(InputError, match="1 of 2 jobs failed"):
        until_flat.run_jobs(jobs, processes=2)
    assert (tmp_path / "file").exists()

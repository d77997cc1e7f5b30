import json
import shutil
import signal
import threading

import numpy as np
import pytest
from runs import assert_same_weights, finish, log_of, start, train, wait_for

from stgae_jax.cli import main
from stgae_jax.datasets.windows import Windows
from stgae_jax.training import run_folder

# Kills the process just before its Nth rename or deletion in the run's folder.
KILLER = """
events = iter(range({count}, -9999, -1))
def watch(event, details):
    if event in ("os.rename", "os.remove", "os.rmdir") and {where!r} in str(details[0]):
        if next(events) == 0:
            os.kill(os.getpid(), 9)
sys.addaudithook(watch)
"""


@pytest.fixture
def copied_run(tiny_run, tmp_path):
    return shutil.copytree(tiny_run, tmp_path / "run")


def steps_in(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_run_that_is_killed_again_and_again_ends_as_an_undisturbed_one(
    tiny_options, tiny_run, tmp_path
):
    # Inside a save, between a save and the weights, and while an old checkpoint is deleted.
    for where, count in [("checkpoint-tmp", 1), (".part", 1), ("latest/", 9)]:
        killer = KILLER.format(where=where, count=count)
        assert finish(start(tiny_options, tmp_path, first=killer))[0] == -signal.SIGKILL
    assert len(log_of(tmp_path)) < 5
    train(tiny_options, tmp_path)
    assert_same_weights(tmp_path, tiny_run)
    scores = [[row["validation_loss"] for row in log_of(run)] for run in (tmp_path, tiny_run)]
    assert scores[0] == scores[1]
    assert steps_in(tmp_path / "latest") == ["45", "50"] and not list(tmp_path.glob(".*.part"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_first(tiny_options, tiny_run, tmp_path, monkeypatch, capsys, number):
    options, log = [*tiny_options, "--config.train.checkpoint_every=99"], run_folder.Log.write
    before = signal.getsignal(number)

    def log_and_signal(*arguments):
        log(*arguments)
        signal.raise_signal(number)

    with monkeypatch.context() as patch:
        patch.setattr(run_folder.Log, "write", log_and_signal)
        assert main(["train", *options, "--workdir", str(tmp_path)]) == 130
    assert "Step 10 is saved" in capsys.readouterr().err
    assert steps_in(tmp_path / "latest") == ["10"]
    assert signal.getsignal(number) is before


@pytest.mark.parametrize("harm", ["cut", "flipped", "description"])
def test_a_damaged_checkpoint_falls_back_with_a_warning(
    tiny_options, tiny_run, copied_run, capsys, harm
):
    files = [path for path in (copied_run / "latest/50/state").rglob("d/*") if path.is_file()]
    largest = max(files, key=lambda path: path.stat().st_size)
    data = largest.read_bytes()
    if harm == "description":
        (copied_run / "latest/50/run/metadata").write_text("{")
    else:
        largest.write_bytes(data[:99] if harm == "cut" else bytes(x ^ 1 for x in data))
    train(tiny_options, copied_run)
    assert "50 is damaged" in capsys.readouterr().err
    assert steps_in(copied_run / "latest") == ["45", "50", "50.damaged"]
    assert_same_weights(copied_run, tiny_run)


def test_a_run_with_no_sound_checkpoint_is_left_as_it_is(tiny_options, copied_run, refusal):
    for stored in copied_run.glob("latest/*/run/metadata"):
        stored.write_text(json.dumps(json.loads(stored.read_text()) | {"checksum": 1}))
    assert "damaged" in refusal("train", *tiny_options, "--workdir", copied_run)
    assert steps_in(copied_run / "latest") == ["45", "50"] and len(log_of(copied_run)) == 5


def test_a_full_disk_is_named_and_loses_nothing(tiny_options, tiny_run, copied_run):
    shutil.rmtree(copied_run / "latest/50")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))"
    code, printed = finish(start(tiny_options, copied_run, first=limit))
    assert code == 2 and "File too large" in printed
    assert steps_in(copied_run / "latest") == ["45"]
    assert_same_weights(copied_run, tiny_run)


def test_two_runs_cannot_share_a_folder(tiny_options, tmp_path, refusal):
    first = start(
        tiny_options, tmp_path, "--config.train.epochs=9999", "--config.train.patience=none"
    )
    try:
        wait_for(tmp_path / "latest/5", first)
        assert "Another run" in refusal("train", *tiny_options, "--workdir", tmp_path)
    finally:
        first.send_signal(signal.SIGINT)
        code, printed = finish(first)
    assert code == 130 and "is saved" in printed


def test_a_nan_loss_stops_the_run_and_keeps_the_last_good_checkpoint(
    tiny_options, tmp_path, monkeypatch, refusal
):
    gather, steps = Windows.clips, iter(range(1, 99))

    def poisoned(*arguments):
        clips = gather(*arguments)
        training = threading.current_thread() is not threading.main_thread()
        return clips._replace(clean=clips.clean * (np.nan if training and next(steps) == 15 else 1))

    monkeypatch.setattr(Windows, "clips", poisoned)
    assert "NaN" in refusal("train", *tiny_options, "--workdir", tmp_path)
    assert steps_in(tmp_path / "latest") == ["10", "5"]


def test_other_settings_and_newer_formats_do_not_resume(tiny_options, copied_run, refusal):
    command = ["train", *tiny_options, "--workdir", copied_run]
    assert "model.beta was 50.0" in refusal(*command, "--config.model.beta=9")
    stored = copied_run / "latest/50/run/metadata"
    run = json.loads(stored.read_text())
    # As the first release wrote it.
    del run["checksum"], run["config"]["train.precision"]
    stored.write_text(json.dumps(run))
    assert "precision was" in refusal(*command, "--config.train.precision=bfloat16")
    train(tiny_options, copied_run)
    stored.write_text(json.dumps(run | {"format_version": 99}))
    assert "Upgrade" in refusal(*command)

"""The methods whose examples are composed, each through `train` and `eval` at a tiny size."""

import json
from itertools import pairwise

import jax
import numpy as np
import pytest
from runs import log_of, train

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.datasets.generator import generate_angles
from stgae_jax.datasets.holistic import generate_arms
from stgae_jax.formats.bvh.character import write_character
from stgae_jax.inference.models import open_model
from stgae_jax.training.run_folder import RunFolder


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


def test_travelnet_trains_one_part_in_each_step(root, tmp_path, monkeypatch):
    fields = {"data.generated.sequences": 12, "data.window": 65, "train.epochs": 3}
    fields |= {"train.epoch_steps": 6, "train.phases": "1,1,1", "train.optimiser": "adam"}
    fields |= {"model.levels": 1, "model.passes": 1, "model.decoder_width": 4}
    states = []
    monkeypatch.setattr(RunFolder, "save", lambda _, state, __: states.append(state.variables))
    train(options_of(root, "travelnet", fields | {"train.checkpoint_every": 3}), tmp_path)
    assert [row["phase"] for row in log_of(tmp_path)] == [0, 1, 2]
    changes = [moved(*pair) for pair in pairwise(states[:6])]
    assert changes == [{"decoder"}, *[{"encoder"}] * 4]
    assert sj.in_between(np.zeros(21), np.full(21, 0.2), 5, model=tmp_path).shape == (5, 21)


def test_the_shipped_travelnet_is_evaluated(root, tmp_path):
    fields = {"data.generated.sequences": 20, "data.generated.layouts": "mediapipe21"}
    table = evaluated(options_of(root, "travelnet", fields), tmp_path)
    assert table["model"]["key_share"] <= 0.15 and table["model"]["ratio"] < 0.8
    assert table["model"]["penetration"] < table["linear"]["penetration"] / 4
    assert table["model"]["noisy_15"] < table["input"]["noisy_15"]
    assert (tmp_path / "figures" / "travel.png").exists()


@pytest.fixture(scope="module")
def bvh_folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("bvh"), np.random.default_rng(2**31)
    for name in "abc":
        fingers = np.stack([generate_angles(rng, 64, 30) for _ in "lr"], 1)
        with (folder / f"{name}.bvh").open("wb") as file:
            write_character(file, generate_arms(rng, 64)._replace(fingers=fingers), 30)
    return folder


def test_pahmt_and_its_discriminator_learn_from_full_body_files(root, bvh_folder, tmp_path):
    fields = {"data.path": bvh_folder, "data.generated.sequences": 20, "train.epochs": 3}
    fields |= {"model.temporal_width": 16, "model.temporal_layers": 1, "train.optimiser": "adam"}
    options = options_of(root, "pahmt", fields | {"train.epoch_steps": 40})
    train(options, tmp_path, "--config.train.steps=1")
    first = open_model(tmp_path).variables
    train(options, tmp_path)
    assert moved(first, open_model(tmp_path).variables) == {"generator", "discriminator"}
    assert log_of(tmp_path)[-1]["validation_loss"] < 0.95 * log_of(tmp_path)[0]["validation_loss"]


def test_the_shipped_pahmt_beats_a_fit_of_each_frame(root, tmp_path):
    table = evaluated(options_of(root, "pahmt", {"data.generated.sequences": 100}), tmp_path)
    for measure, most in {"mpjpe_hands": 0.7, "mpjpe": 0.95, "mpjre_arms": 0.8}.items():
        assert table["model"][measure] < most * table["ik"][measure]


def test_geneoh_learns_from_generated_grasps(root, tmp_path):
    fields = {"data.generated.sequences": 4, "data.generated.frames": 64, "data.window": 32}
    fields |= {"model.width": 4, "train.epochs": 3, "train.epoch_steps": 20}
    train(options_of(root, "geneoh", fields | {"train.optimiser": "adam"}), tmp_path)
    assert log_of(tmp_path)[-1]["validation_loss"] < log_of(tmp_path)[0]["validation_loss"]
    assert set(open_model(tmp_path).variables["params"]) == {"motion", "spatial", "temporal"}


def test_the_shipped_geneoh_is_evaluated(root, tmp_path):
    table = evaluated(options_of(root, "geneoh", {"data.generated.sequences": 20}), tmp_path)
    assert table["model"]["mpjpe"] < table["default"]["mpjpe"] < table["input"]["mpjpe"]
    assert table["model"]["slip"] < table["last fit alone"]["slip"]
    assert table["model, gaussian"]["penetration"] < table["input, gaussian"]["penetration"]

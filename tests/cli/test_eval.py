import json

import jax
import jax.extend
import numpy as np
import pytest
from matplotlib.image import imread

from stgae_jax.cli import main
from stgae_jax.training import evaluation


def test_eval_writes_the_table_and_the_figures(tiny_options, tiny_run, tmp_path, capsys):
    table_path = tmp_path / "table.json"
    assert main(["eval", *tiny_options, "--workdir", str(tiny_run), "--json", str(table_path)]) == 0
    table = json.loads(table_path.read_text())
    assert list(table)[:3] == ["input", "model", "pipeline"]
    assert table["pipeline"]["mpjpe"] == pytest.approx(table["model"]["mpjpe"], rel=0.05)
    assert list(table["hampel"]) == ["mse_pose", "mse_bone", "mse_sym", "mpjpe", "accel"]
    assert table["model"]["mse_pose"] < table["input"]["mse_pose"]
    assert table["input"]["mse_bone"] < 1e-4
    assert "generated hands" in capsys.readouterr().out
    for name in ("poses", "trajectory", "adjacency"):
        assert imread(tiny_run / "figures" / f"{name}.png").std() > 0.02


def test_the_models_row_is_vmapped_over_windows(tiny_options, tiny_run, monkeypatch):
    program, traces = evaluation._correct_batch, []

    def traced(*arguments):
        traces.append((len(arguments[4]), jax.make_jaxpr(program, (0, 1, 2))(*arguments)))
        return program(*arguments)

    def results(jaxpr):
        for equation in jaxpr.eqns:
            yield from ((equation.primitive.name, x.aval.shape) for x in equation.outvars)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from results(inner)

    monkeypatch.setattr(evaluation, "_correct_batch", traced)
    assert main(["eval", *tiny_options, "--workdir", str(tiny_run)]) == 0
    windows, trace = traces[0]
    largest = max((x for name, x in results(trace.jaxpr) if name == "dot_general"), key=np.prod)
    assert windows > 1 and windows in largest


def test_eval_says_when_the_settings_are_not_the_runs(tiny_options, tiny_run, capsys):
    assert main(["eval", *tiny_options, "--workdir", str(tiny_run), "--config.data.window=40"]) == 0
    assert "data.window was 36 and is now 40" in capsys.readouterr().out


def test_bad_options_get_one_message(tiny_options, tmp_path, refusal):
    assert "no trained model" in refusal("eval", *tiny_options, "--workdir", tmp_path)
    assert "No file" in refusal("eval", "--config", tmp_path / "absent.py")
    assert "--config.FIELD" in refusal("train", *tiny_options, "--epochs=3")
    (tmp_path / "empty.py").touch()
    assert "get_config" in refusal("train", "--config", tmp_path / "empty.py")


def test_all_pairs_are_scored_with_a_row_for_each_clip(root, hand, tmp_path):
    noisy = hand + np.random.default_rng(0).normal(0, 3, hand.shape)
    np.savez(tmp_path / "pairs.npz", joints=hand, noisy=noisy, fps=30, offsets=[0, 200, 300])
    data = [f"--config.data.path={tmp_path / 'pairs.npz'}", "--config.data.pairs=true"]
    words = ["eval", "--config", str(root / "configs/finetune.py"), *data, "--model=default"]
    assert main([*words, f"--workdir={tmp_path}", f"--json={tmp_path / 't.json'}"]) == 0
    table = json.loads((tmp_path / "t.json").read_text())
    rows = [table[name] for name in ("1: pairs.npz", "2: pairs.npz", "all clips")]
    assert [row["frames"] for row in rows] == [200, 100, 300]
    velocity = np.linalg.norm(np.diff(noisy - hand, axis=0)[:199], axis=-1).mean()
    assert abs(rows[0]["input_velocity"] - velocity) < 0.01
    assert all(row["velocity"] < row["input_velocity"] / 2 for row in rows)


def test_a_run_with_no_model_yet_does_not_get_the_shipped_ones_figures(root, tmp_path, refusal):
    (tmp_path / "latest").mkdir()
    said = refusal("eval", "--config", root / "configs/paper.py", "--workdir", tmp_path)
    assert "no model yet" in said
    assert not (tmp_path / "figures").exists()

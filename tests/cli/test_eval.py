import json

from matplotlib.image import imread

from stgae_jax.cli import main


def test_eval_writes_the_table_and_the_figures(tiny_options, tiny_run, tmp_path, capsys):
    table_path = tmp_path / "table.json"
    assert main(["eval", *tiny_options, "--workdir", str(tiny_run), "--json", str(table_path)]) == 0
    table = json.loads(table_path.read_text())
    assert list(table)[:2] == ["input", "model"]
    assert list(table["hampel"]) == ["mse_pose", "mse_bone", "mse_sym", "mpjpe", "accel"]
    assert table["model"]["mse_pose"] < table["input"]["mse_pose"]
    assert table["input"]["mse_bone"] < 1e-4
    assert "generated hands" in capsys.readouterr().out
    for name in ("poses", "trajectory", "adjacency"):
        assert imread(tiny_run / "figures" / f"{name}.png").std() > 0.02


def test_eval_says_when_the_settings_are_not_the_runs(tiny_options, tiny_run, capsys):
    assert main(["eval", *tiny_options, "--workdir", str(tiny_run), "--config.data.window=40"]) == 0
    assert "data.window was 36 and is now 40" in capsys.readouterr().out


def test_bad_options_get_one_message(tiny_options, tmp_path, refusal):
    assert "no trained model" in refusal("eval", *tiny_options, "--workdir", tmp_path)
    assert "No file" in refusal("eval", "--config", tmp_path / "absent.py")
    assert "--config.FIELD" in refusal("train", *tiny_options, "--epochs=3")
    (tmp_path / "empty.py").touch()
    assert "get_config" in refusal("train", "--config", tmp_path / "empty.py")

"""The commands that take recordings."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.datasets.generator import generate_hand
from stgae_jax.report.page import jitter


def run(*words):
    assert main([str(word) for word in words]) == 0


@pytest.fixture
def source(tmp_path, hand):
    joints = hand + np.random.default_rng(0).normal(0, 2, hand.shape)
    joints[10:20, 8] = np.nan
    np.save(tmp_path / "hand.npy", joints)
    run("convert", tmp_path / "hand.npy", "--fps", 30, "-o", tmp_path / "in" / "hand.csv")
    return tmp_path / "in" / "hand.csv"


def test_a_table_is_cleaned_with_no_option(source, tmp_path, hand, capsys):
    run("denoise", source, "-o", tmp_path / "out.csv", "--flags", tmp_path / "flags.csv")
    assert "10 filled, 0 left missing" in capsys.readouterr().out
    assert np.abs(sj.read(tmp_path / "out.csv").joints - hand).mean() < 1
    rows = list(csv.DictReader((tmp_path / "flags.csv").read_text().splitlines()))
    assert [row["index_tip"] for row in rows[10:20]] == ["filled"] * 10


def test_a_training_run_cleans_an_array_with_no_option(tiny_run, tmp_path):
    joints = generate_hand(np.random.default_rng(0), 100, 30, "nyu14")
    np.save(tmp_path / "in.npy", joints)
    run("denoise", tmp_path / "in.npy", "-o", tmp_path / "out.npy", "--model", tiny_run)
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), sj.denoise(joints, model=tiny_run))


def test_the_input_is_replaced_only_by_force(source, tmp_path, refusal):
    before, link = source.read_bytes(), tmp_path / "link.csv"
    link.symlink_to(source)
    assert "--force" in refusal("denoise", source, "-o", link)
    assert "--force" in refusal("denoise", source, "-o", tmp_path / "a.csv", "--flags", source)
    assert "--force" in refusal("convert", source.parent, "-o", source.parent)
    assert source.read_bytes() == before
    run("denoise", source, "-o", source, "--force")
    assert source.read_bytes() != before


def test_in_a_folder_a_bad_file_is_reported_and_the_rest_go_on(source, tmp_path, capsys):
    (source.parent / "a_bad.json").write_text("{")
    (source.parent / "day2").mkdir()
    (source.parent / "day2" / "hand.csv").write_bytes(source.read_bytes())
    out = tmp_path / "out"
    assert (
        main(["denoise", str(source.parent), "-o", str(out), "--to", "trc", "--report", str(out)])
        == 2
    )
    assert "a_bad.json: It is not JSON" in capsys.readouterr().err
    written = {str(path.relative_to(out)) for path in out.rglob("*.*")}
    assert written == {"hand.trc", "hand.csv.html", "day2/hand.trc", "day2/hand.csv.html"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "--fps"),
        (["--fps", "30", "--skeleton", "nyu14"], "21 joints"),
        (["--fps", "30", "--model", "nowhere"], "No model"),
        (["--fps", "30", "--aspect", "wide"], "16:9"),
        (["--fps", "30", "--max-gap", "-1"], "max_gap"),
        (["--fps", "30", "--flags", "flags.doc"], ".csv, .npy"),
        (["--fps", "30", "-o", "out.fbx"], "Choose from"),
    ],
)
def test_a_mistake_gets_one_message_and_no_file(source, tmp_path, refusal, options, cause):
    assert cause in refusal("denoise", tmp_path / "hand.npy", "-o", tmp_path / "out.npy", *options)
    assert not (tmp_path / "out.npy").exists()


def test_info_says_what_was_found_without_importing_jax(source, capsys):
    program = "import sys; from stgae_jax.cli import main; sys.exit(main() or 'jax' in sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", program, "info", source, "--json"])
    facts = json.loads(output)
    assert (facts["frames"], facts["fps"], facts["missing"]) == (300, 30, {"empty": 10})
    run("info", source)
    assert "mediapipe21, by the points' names" in capsys.readouterr().out


def test_the_demo_shows_a_gain_and_saves_its_files(tmp_path, capsys):
    run("demo", "-o", tmp_path)
    rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines()}
    velocity = {name: float(rows[name][-2]) for name in ("MediaPipe", "best", "stgae-jax")}
    assert velocity["stgae-jax"] < velocity["best"] < velocity["MediaPipe"]
    saved = {path.name for path in tmp_path.iterdir()}
    assert saved == {"demo.png", "demo.html", "noisy.npy", "truth.npy"}


def test_every_real_file_is_written_back_unchanged(shared_data, tmp_path):
    paths = list(shared_data.glob("formats/*/*"))
    assert paths
    for path in paths:
        sj.write(tmp_path / path.name, sj.read(path, order="points"))
        # One TRC's header counts a frame too few.
        expected = path.read_bytes().replace(b"30\t30\t266\t81", b"30\t30\t267\t81")
        assert (tmp_path / path.name).read_bytes() == expected, path.name


@pytest.mark.parametrize(
    "name",
    [
        "mediapipe_long.csv",
        "mediapipe_holistic_wide.csv",
        "mediapipe_frames.json",
        "mediapipe_stereo.dat",
    ],
)
def test_real_files_come_out_calmer(shared_data, tmp_path, name):
    source = shared_data / "formats" / "hands" / name
    run("denoise", source, "--fps", 30, "-o", tmp_path / name)
    before, after = sj.read(source), sj.read(tmp_path / name)
    # In JSON, hands come in the order of their first sighting, which putting them back can change.
    assert (set(after.names), after.joints.shape) == (set(before.names), before.joints.shape)
    assert jitter(after.joints, after.clips) < jitter(before.joints, before.clips)
    # Good tracking is hardly changed, unless more strength is asked for.
    run("denoise", source, "--fps", 30, "--strength", 1.5, "-o", tmp_path / name)
    steadier = sj.read(tmp_path / name)
    assert jitter(steadier.joints, after.clips) < 0.8 * jitter(before.joints, before.clips)

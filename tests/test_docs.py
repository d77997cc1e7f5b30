"""The manual's examples run as they are printed, and its links lead somewhere."""

import doctest
import json
import re
import shlex

import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.cli import main


@pytest.fixture
def run_page(root, tmp_path, monkeypatch):
    """Run a page's Python and its `stgae` commands in order, as if in a clone.

    The function returns the names that the Python defined.
    """
    monkeypatch.chdir(tmp_path)
    for folder in ("configs", "tests"):
        (tmp_path / folder).symlink_to(root / folder)

    def run(page, only_the_opening=False):
        text = (root / "docs" / page).read_text().replace("\\\n", "")
        if only_the_opening:
            text = text.split("\n## ")[0]
        blocks = re.findall(r"(?s)```(sh|python)\n(.*?)```", text)
        assert blocks
        names = {}
        for language, code in blocks:
            if language == "python":
                exec(code, names)
                continue
            # The server would never return. It has tests of its own.
            for command in re.findall(r"(?m)^ *stgae (?!serve)(.*)", code):
                assert main(shlex.split(command, comments=True)) == 0, command
        return names

    return run


@pytest.mark.parametrize("page", ["python.md", "live.md"])
def test_the_examples_run(page, root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testfile(str(root / "docs" / page), module_relative=False)
    assert results.attempted
    assert not results.failed


def test_links_lead_to_files_and_headings(root):
    for page in [root / "README.md", *root.glob("docs/**/*.md")]:
        for path, anchor in re.findall(r"\]\(([\w/.]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


OPENINGS = ["index", "commands", "skeletons", "depth", "hand", "travelnet"]
OPENINGS += ["cameras", "measures", "tracker", "guide/animation"]


@pytest.mark.parametrize("page", OPENINGS)
def test_a_page_opens_with_an_example_that_runs(page, run_page):
    run_page(f"{page}.md", only_the_opening=True)


def test_the_video_guide_runs(run_page):
    names = run_page("guide/video.md")
    assert list(names["hands"]) == ["right hand"]
    assert sj.read("hands.csv").joints.shape == sj.read("landmarks.json").joints.shape


def test_the_file_guide_runs(run_page, hand, tmp_path):
    image = (hand - hand[:, :1] * [0, 0, 1]) * [1, 16 / 9, 1] / 2000 + [0.5, 0.5, 0]
    image[20:25] = np.nan
    header = ",".join(f"{axis}{joint}" for joint in range(21) for axis in "xyz")
    np.savetxt("landmarks.csv", image.reshape(-1, 63), delimiter=",", header=header, comments="")
    pose = np.random.default_rng(0).random((40, 33, 3))
    body = np.hstack([pose, image[30:70], image[70:110]]).tolist()
    parts = {"pose": slice(33), "left_hand": slice(33, 54), "right_hand": slice(54, 75)}
    frames = [{f"{name}_landmarks": x[span] for name, span in parts.items()} for x in body]
    (tmp_path / "holistic.json").write_text(json.dumps(frames))

    run_page("guide/file.md")
    assert np.isfinite(sj.read("clean.csv").joints).all()
    assert len(sj.read("hand.bvh").joints) == len(np.load("demo/noisy.npy"))
    assert len(sj.read("take.bvh").joints) == 40


def test_the_live_guide_runs(run_page):
    names = run_page("guide/live.md")
    assert len(names["fingertip"]) == len(np.load("demo/noisy.npy"))
    assert names["ahead"].shape == (21, 3)


def test_the_research_guide_runs(run_page):
    names = run_page("guide/research.md")
    assert names["losses"][-1] < names["losses"][0]
    assert np.load("tuned.npy").shape == np.load("demo/noisy.npy").shape
    assert np.mean(names["errors"][-10:]) < 0.8 * np.mean(names["errors"][:10])


def test_the_robot_follows_the_fingers_and_retargeting_gets_its_axes(run_page):
    names = run_page("guide/robot.md")
    servos, recorded = np.array(names["robot"].commands), names["recorded"]
    assert len(servos) == len(recorded)
    wanted = np.array([names["servos_of"](recorded.at(np.array(k))) for k in range(len(recorded))])
    assert np.abs(servos - wanted).mean() < np.abs(wanted.mean(0) - wanted).mean()
    assert names["frames"].shape == (len(recorded), 21, 3)

    bent = np.where([x.endswith("flex") for x in recorded.angle_names], 0.5, 0)
    for side, towards_thumb in (("right", 1), ("left", -1)):
        joints = names["for_retargeting"](bent, side)
        assert joints[[0, 9]] == pytest.approx(np.array([[0, 0, 0], [0, 0, 0.09]]), abs=0.015)
        assert joints[12, 0] > 0.02
        assert towards_thumb * (joints[5, 1] - joints[17, 1]) > 0.04


def test_a_data_set_is_cleaned_and_a_classifier_tunes_the_denoiser(run_page, tmp_path):
    names = run_page("guide/data_set.md")
    assert list(names["doubtful"]) == ["junk.npy"]
    assert len(list((tmp_path / "cleaned").glob("*.npy"))) == 9
    assert names["losses"][-1] < names["losses"][0] / 2
    tuned = sj.denoise(names["clips"][0], "mediapipe21", 30, model=names["weights"]["denoiser"])
    assert np.load("tuned.npy") == pytest.approx(tuned, abs=1e-3)
    assert np.abs(tuned - np.load("cleaned/0.npy")).max() > 1e-3


def test_the_reference_has_every_public_name(root):
    listed = re.findall(r"::: stgae_jax\.(\w+)", (root / "docs" / "api.md").read_text())
    assert sorted(listed) == sj.__all__

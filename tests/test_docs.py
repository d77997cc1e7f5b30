import doctest
import json
import re

import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.cli import main


@pytest.mark.parametrize("page", ["python.md", "live.md"])
def test_the_examples_run(page, root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = doctest.testfile(str(root / "docs" / page), module_relative=False)
    assert results.attempted
    assert not results.failed


def test_links_lead_to_files_and_headings(root):
    for page in [root / "README.md", *root.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\(([\w/.]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_gallery_runs(root, hand, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").symlink_to(root / "configs")
    image = (hand - hand[:, :1] * [0, 0, 1]) * [1, 16 / 9, 1] / 2000 + [0.5, 0.5, 0]
    image[20:25] = np.nan
    header = ",".join(f"{axis}{joint}" for joint in range(21) for axis in "xyz")
    np.savetxt("landmarks.csv", image.reshape(-1, 63), delimiter=",", header=header, comments="")
    pose = np.random.default_rng(0).random((40, 33, 3))
    body = np.hstack([pose, image[30:70], image[70:110]]).tolist()
    parts = {"pose": slice(33), "left_hand": slice(33, 54), "right_hand": slice(54, 75)}
    frames = [{f"{name}_landmarks": x[span] for name, span in parts.items()} for x in body]
    (tmp_path / "holistic.json").write_text(json.dumps(frames))

    names = {}
    page = (root / "docs" / "index.md").read_text().replace("\\\n", "")
    for language, code in re.findall(r"(?s)```(\w+)\n(.*?)```", page):
        if language == "python":
            exec(code, names)
        else:
            assert [main(line.split()[1:]) for line in code.splitlines()].count(0) == code.count(
                "\n"
            )
    assert np.isfinite(sj.read("clean.csv").joints).all()
    assert len(names["fingertip"]) == len(np.load("tuned.npy")) == len(sj.read("hand.bvh").joints)
    assert names["losses"][-1] < names["losses"][0]
    assert len(sj.read("take.bvh").joints) == 40


def test_the_reference_has_every_public_name(root):
    listed = re.findall(r"::: stgae_jax\.(\w+)", (root / "docs" / "api.md").read_text())
    assert sorted(listed) == sj.__all__

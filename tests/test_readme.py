"""The README's commands run as they are printed."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from stgae_jax.cli import main
from stgae_jax.datasets.film.takes import EXAMPLES

README = Path(__file__).parent.parent / "README.md"
COMMANDS = re.findall(r"(?m)^stgae \w+ (?:take\.mp4|landmarks\.csv)[^#\n]*", README.read_text())
OUTPUT_OPTIONS = ("-o", "--overlay", "--report")


def test_there_are_commands_for_both_kinds_of_input():
    assert {command.split()[2] for command in COMMANDS} == {"take.mp4", "landmarks.csv"}


@pytest.mark.parametrize("command", [command.strip() for command in COMMANDS])
def test_a_command_runs_and_writes_its_outputs(command, root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(root / "tests/video/film.mp4", "take.mp4")
    image = np.load(EXAMPLES / "film_1_00008.npz")["image"] / [640, 480, 640]
    header = ",".join(f"{axis}{joint}" for joint in range(21) for axis in "xyz")
    np.savetxt("landmarks.csv", image.reshape(-1, 63), delimiter=",", header=header, comments="")

    words = shlex.split(command)[1:]
    assert main(words) == 0
    for option in set(OUTPUT_OPTIONS) & set(words):
        assert Path(words[words.index(option) + 1]).stat().st_size > 0

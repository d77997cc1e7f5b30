"""`stgae live`, with videos, and with a stand-in for OpenCV's camera."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.tracker import sources


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class FakeCamera:
    """It gives these pictures 20 times a second, and then fails as an unplugged one does."""

    def __init__(self, pictures):
        self._pictures = iter(pictures)

    def isOpened(self):
        return True

    def read(self):
        time.sleep(0.05)
        picture = next(self._pictures, None)
        return picture is not None, None if picture is None else picture[..., ::-1].copy()

    def release(self):
        pass


def test_a_video_gives_a_line_for_each_frame_and_a_file_of_the_same(film, capsys):
    assert main(["live", str(film), "-o", "hands.csv"]) == 0
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [line["frame"] for line in lines] == list(range(60))
    hands = [line["hands"][0] for line in lines]
    assert list(hands[0]) == ["name", "side", "landmarks", "joints", "angles", "filled"]
    recording = sj.read("hands.csv")
    assert_allclose(recording.joints, [hand["landmarks"] for hand in hands], atol=0.01)
    assert_allclose(recording.time, [line["time"] for line in lines], atol=1e-5)


def test_ctrl_c_leaves_whole_lines_and_a_whole_file(film):
    program = "import sys; from stgae_jax.cli import main; sys.exit(main())"
    words = ["live", film, "--paced", "--fps=5", "-o", "hands.csv", "--joints"]
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", program, *words], stdout=pipe, stderr=pipe) as run:
        lines = [run.stdout.readline() for _ in range(4)]
        run.send_signal(signal.SIGINT)
        lines += run.stdout.readlines()
        assert b"Traceback" not in run.stderr.read()
    assert run.returncode == 130 and len(lines) < 60
    recording = sj.read("hands.csv")
    assert recording.unit == "cm"
    assert_allclose(
        recording.joints, [json.loads(x)["hands"][0]["joints"] for x in lines], atol=0.01
    )


def test_an_unplugged_camera_gets_a_message_and_its_take_is_saved(pictures, monkeypatch, refusal):
    monkeypatch.setattr(sources, "open_camera", lambda _: FakeCamera(pictures[:12]))
    assert "unplugged" in refusal("live", 0, "-o", "hands.csv")
    assert sj.read("hands.csv").parts[0].name == "right hand"


def test_a_missing_or_busy_camera_and_a_bad_output_are_refused(film, monkeypatch, refusal):
    assert "no camera 987" in refusal("live", 987)
    monkeypatch.setattr(sources.cv2, "VideoCapture", lambda *_: FakeCamera([]))
    assert "other program" in refusal("live", "/dev/null")
    assert "No file" in refusal("live", "absent.mp4")
    Path("mine.csv").write_text("a,b")
    assert "--force" in refusal("live", film, "-o", "mine.csv")


def test_a_slow_reader_gets_the_newest_frame_and_never_a_backlog():
    made = []

    def camera():
        for number in range(100):
            made.append(number)
            yield sources.Frame(number, number / 200, np.zeros(0))

    numbers = []
    for frame in sources.newest_of(sources.at_own_pace(camera())):
        numbers.append(frame.number)
        while len(made) < min(100, frame.number + 12):  # as if this frame took so long
            time.sleep(0.001)
    assert numbers[-1] == 99
    assert (np.diff(numbers)[:-2] >= 10).all()


def test_a_camera_that_hangs_is_given_up():
    def camera():
        time.sleep(0.5)
        yield from ()

    with pytest.raises(sj.InputError, match="no picture for"):
        next(sources.newest_of(camera(), patience=0.05))

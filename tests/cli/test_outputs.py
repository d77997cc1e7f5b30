"""Which files a command replaces, and which it refuses to."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.cli import convert, main, outputs

CONVERT = "convert", "in/a.npy", "--fps=30", "-o"
BATCH = "convert", "in", "--fps=30", "-o", "out", "--to=csv"


def run(*words):
    assert main([str(word) for word in words]) == 0


@pytest.fixture(autouse=True)
def takes(tmp_path, hand, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    Path("in").mkdir()
    for name in "ab":
        np.save(f"in/{name}.npy", hand[:20])


@pytest.fixture(params=["this system", "without attributes"])
def any_system(request, monkeypatch):
    if request.param == "without attributes":
        monkeypatch.setattr(outputs, "_attach", lambda *_: False)


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(convert, "read_file", lambda *_: pytest.fail("The work began."))


def test_our_output_is_replaced_with_any_options(any_system):
    run(*CONVERT, "out.csv")
    os.utime("out.csv", (0, 0))  # A new time alone is no change.
    run(*CONVERT, "out.csv", "--fps=60")
    assert sj.read("out.csv").fps == 60


def test_a_users_file_needs_force_once(any_system, refusal):
    sj.write("mine.csv", sj.read("in/b.npy", fps=60))
    assert "mine.csv exists" in refusal(*CONVERT, "mine.csv")
    assert sj.read("mine.csv").fps == 60
    run(*CONVERT, "mine.csv", "--force")
    run(*CONVERT, "mine.csv")
    sj.write("mine.csv", sj.read("in/b.npy", fps=60))
    assert "--force" in refusal(*CONVERT, "mine.csv")


def test_an_edit_is_noticed_even_at_the_same_size_and_time(any_system, refusal):
    run(*CONVERT, path := Path("out.csv"))
    before, edited = path.stat(), path.read_bytes().replace(b"1", b"2")
    path.write_bytes(edited)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "--force" in refusal(*CONVERT, path)
    assert path.read_bytes() == edited


def test_a_renamed_output_and_one_written_in_place_are_the_users(any_system, refusal):
    run(*CONVERT, "out.csv")
    assert "--force" in refusal(*CONVERT, Path("out.csv").rename("kept.csv"))
    run("convert", "in/b.npy", "-o", "in/b.npy", "--force")
    assert "--force" in refusal(*CONVERT, "in/b.npy")


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("denoise in/a.npy -o mine.csv", "mine.csv"),
        ("denoise in/a.npy -o out.csv --flags mine.csv", "mine.csv"),
        ("denoise in/a.npy -o out.csv --report mine.html", "mine.html"),
        ("track take.mp4 -o mine.csv", "mine.csv"),
        ("fit in/a.npy -o mine.bvh", "mine.bvh"),
        ("keyposes in/a.npy -o mine.csv", "mine.csv"),
        ("lift in/a.npy -o out.bvh --picture mine.png", "mine.png"),
        ("export -o mine.onnx", "mine.onnx"),
        ("export --web .", "stgae.js"),
        ("demo -o .", "truth.npy"),
        ("eval --config {root}/configs/paper.py --json mine.json", "mine.json"),
    ],
)
def test_every_command_protects_every_output(root, refusal, words, name):
    Path(name).write_text("mine")
    said = refusal(*(word.format(root=root) for word in words.split()))
    assert f"{name} exists" in said and "--force" in said
    assert Path(name).read_text() == "mine"
    assert {path.name for path in Path().iterdir()} - {"cache"} == {"in", name}


def test_a_batch_is_refused_before_any_work(no_work, refusal):
    Path("out").mkdir()
    Path("out/b.csv").write_text("mine")
    assert "b.csv exists" in refusal(*BATCH)
    Path("out/a.csv").write_text("mine")
    assert "2 outputs exist" in refusal(*BATCH)


def test_a_file_that_appears_during_the_work_stays(monkeypatch, refusal):
    def read_while_the_user_saves(path, _):
        Path("out.csv").write_text("mine")
        return sj.read(path, fps=30)

    monkeypatch.setattr(convert, "read_file", read_while_the_user_saves)
    assert "--force" in refusal(*CONVERT, "out.csv")
    assert Path("out.csv").read_text() == "mine"


@pytest.mark.parametrize("renamed", [False, True])
def test_a_batch_that_is_stopped_at_a_rename_runs_again(any_system, monkeypatch, renamed):
    def stop(draft, target):
        if renamed:
            os.replace(draft, target)  # noqa: PTH105
        raise KeyboardInterrupt

    run(*BATCH)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", stop)
        assert main([*BATCH, "--fps=60"]) == 130
    run(*BATCH, "--fps=50")


def test_with_attributes_the_cache_is_not_needed():
    if not outputs._attach(b"", Path("in/a.npy")):
        pytest.skip("needs extended attributes")
    run(*BATCH)
    shutil.rmtree("cache", ignore_errors=True)
    Path("cache").write_text("not a folder")
    run(*CONVERT, Path("out").rename("moved") / "a.csv")


def test_without_any_receipt_an_output_is_written_and_then_protected(monkeypatch, refusal):
    monkeypatch.setattr(outputs, "_attach", lambda *_: False)
    Path("cache").write_text("not a folder")
    run(*CONVERT, "out.csv")
    assert "--force" in refusal(*CONVERT, "out.csv")


def test_an_empty_file_is_replaced():
    Path("empty.csv").touch()
    run(*CONVERT, "empty.csv")
    assert len(sj.read("empty.csv").joints) == 20


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_gets_the_output_and_stays_a_pipe():
    os.mkfifo("pipe.npy")
    with os.fdopen(os.open("pipe.npy", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        np.save("in/a.npy", np.load("in/a.npy")[:5])  # It must fit in the pipe's buffer.
        run(*CONVERT, "pipe.npy")
        assert reader.read() == Path("in/a.npy").read_bytes()
    assert Path("pipe.npy").is_fifo()


def test_a_link_is_judged_by_its_file(any_system, refusal):
    Path("link.csv").symlink_to("real.csv")
    for name in ("link.csv", "link.csv", "real.csv"):
        run(*CONVERT, name)
    Path("real.csv").write_text("mine")
    assert "--force" in refusal(*CONVERT, "link.csv")


def test_each_file_of_a_folder_of_frames_is_protected(any_system, hand, refusal):
    Path("frames").mkdir()
    for number in range(5):
        np.save(f"frames/{number}.npy", hand[number])
    run(*(words := ("convert", "frames", "-o", "out")))
    Path("out/notes.txt").write_text("mine")
    run(*words)
    Path("out/3.npy").write_text("mine")
    assert "3.npy exists" in refusal(*words)
    run(*words, "--force")
    assert len(list(Path("out").iterdir())) == 6


def test_what_cannot_be_written_is_refused_before_any_work(no_work, refusal, monkeypatch):
    def deny(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    Path("locked.csv").touch(0o444)
    assert "read-only" in refusal(*CONVERT, "locked.csv", "--force")
    assert "Cannot write" in refusal(*CONVERT, "in/b.npy/out.csv")
    Path("out/b.csv").mkdir(parents=True)
    assert "is a folder" in refusal(*BATCH, "--force")
    monkeypatch.setattr(Path, "touch", deny)  # No mode keeps root out of a folder.
    assert "Permission denied" in refusal(*CONVERT, "new/folder/out.csv")
    assert not Path("new").exists()


def test_an_edited_example_page_survives_an_export(monkeypatch):
    files = dict.fromkeys(("stgae.js", "index.html", "package.json"), b"<title>stgae.js</title>")
    monkeypatch.setattr("stgae_jax.export.files.as_web", lambda _: files)
    run(*(words := ("export", "--skeleton=mediapipe21", "--fps=30", "--web=site")))
    Path("site/index.html").write_bytes(edited := files["index.html"] + b"mine")
    files["package.json"] = b"newer"
    run(*words)
    assert Path("site/index.html").read_bytes() == edited
    assert Path("site/package.json").read_bytes() == b"newer"
    Path("site/package.json").write_bytes(b"my own site's")
    run(*words, "--force")
    assert Path("site/index.html").read_bytes() == files["index.html"]
    assert Path("site/package.json").read_bytes() == b"my own site's"


def test_eval_replaces_its_figures_and_keeps_an_edited_one(root, monkeypatch, capsys):
    from matplotlib.figure import Figure

    drawn = [("ours", Figure((1, 1))), ("edited", Figure((1, 1)))]
    monkeypatch.setattr("stgae_jax.report.evaluation.results", lambda *_: drawn)
    run(*(words := ("eval", "--config", root / "configs/paper.py", "--workdir=.", "--json=t.json")))
    (edited := Path("figures/edited.png")).write_bytes(b"mine")
    capsys.readouterr()
    run(*words)
    assert capsys.readouterr().out.count("Figure:") == 1 and edited.read_bytes() == b"mine"
    run(*words, "--force")
    assert edited.read_bytes() != b"mine"


def test_eval_measures_a_run_whose_figures_cannot_be_saved(root, monkeypatch, capsys):
    found = [("a figure", object()), ("a legend", {"model": {"error": 1.0}})]
    monkeypatch.setattr("stgae_jax.report.evaluation.results", lambda *_: found)
    Path("figures").write_text("not a folder")
    run("eval", "--config", root / "configs/paper.py", "--workdir=.", "--json=table.json")
    said = capsys.readouterr().out
    assert said.index("No figures") < said.index("a legend") and Path("table.json").exists()

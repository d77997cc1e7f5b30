"""Folders split among processes, finished files, and the cache."""

import os
import subprocess
import sys

import numpy as np
import pytest

from stgae_jax.cli import main


@pytest.fixture
def clean_folder(tmp_path, hand):
    """Runs the command, and returns the names of the outputs that it wrote."""
    (tmp_path / "in").mkdir()
    for name in "abc":
        np.save(tmp_path / "in" / f"{name}.npy", hand[:40])

    def stamps():
        return {(path.stem, path.stat().st_mtime_ns) for path in tmp_path.glob("out/*")}

    def run(*words):
        before = stamps()
        command = ["denoise", str(tmp_path / "in"), "-o", str(tmp_path / "out"), "--fps=30"]
        assert main([*command, *words]) == 0
        return "".join(sorted(name for name, _ in stamps() - before))

    return run


def test_processes_split_a_folder(clean_folder, monkeypatch):
    assert clean_folder("--processes=2", "--process-id=0") == "ac"
    for name, value in {"STEP_NODELIST": "node", "PROCID": "1", "NTASKS": "2"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert clean_folder("--slurm") == "b"
    assert clean_folder() == ""
    assert clean_folder("--processes=9", "--process-id=8") == ""


def test_a_file_is_redone_whenever_its_result_could_differ(clean_folder, tmp_path, hand):
    assert clean_folder() == "abc"
    np.save(tmp_path / "in/a.npy", hand[:41])
    (tmp_path / "out/c.npy").write_bytes(b"")
    assert clean_folder() == "ac"
    assert clean_folder("--force") == "abc"
    assert clean_folder("--strength=0.5") == "abc"
    assert clean_folder("--strength=0.5") == ""


def test_a_cache_that_cannot_be_written_only_costs_time(clean_folder, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "in" / "a.npy"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    assert clean_folder() == clean_folder() == "abc"


def test_the_default_model_starts_without_scipys_libraries(hand, tmp_path):
    np.save(tmp_path / "in.npy", hand)
    program = (
        "import sys; from stgae_jax.cli import main; code = main();"
        "sys.exit(code or {'scipy.linalg', 'scipy.ndimage'} & set(sys.modules) or 0)"
    )
    words = ["denoise", "in.npy", "-o", "out.npy", "--fps", "30"]
    subprocess.run([sys.executable, "-c", program, *words], cwd=tmp_path, check=True)


def test_the_command_keeps_its_programs_and_replaces_a_damaged_one(tiny_run, tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).normal(size=(40, 14, 3)))
    program = (
        "import sys; from stgae_jax.cli import main; main();"
        "print(sorted({'orbax', 'optax', 'matplotlib'} & set(sys.modules)))"
    )
    words = ["denoise", "in.npy", "-o", "out.npy", "--model", tiny_run]
    environment = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    for _ in range(2):
        done = subprocess.run(
            [sys.executable, "-c", program, *words],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.stdout.endswith("[]\n") and not done.stderr
        (entry,) = tmp_path.glob("stgae-jax/compiled/program-*")
        assert entry.stat().st_size > 100
        entry.write_bytes(entry.read_bytes()[:100])

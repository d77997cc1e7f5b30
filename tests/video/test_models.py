"""MediaPipe's model files: given by hand on a machine that is offline, and checked."""

import shutil
import zipfile

import pytest

import stgae_jax as sj
from stgae_jax.system import cache_folder
from stgae_jax.video.models import find_models


@pytest.fixture
def folder(raw, tmp_path, monkeypatch):
    """The models, on a machine that has none in its cache and cannot fetch them."""
    copy = shutil.copytree(cache_folder("mediapipe"), tmp_path / "models")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path / "cache"))
    return copy


def test_offline_a_wheel_or_a_folder_is_needed_once(folder, film, tmp_path, refusal):
    assert "--models" in refusal("track", film, "-o", tmp_path / "raw.csv")
    with zipfile.ZipFile(wheel := tmp_path / "mediapipe.whl", "w") as archive:
        for file in folder.iterdir():
            archive.write(file, f"mediapipe/modules/{file.name}")
    assert find_models(wheel) == find_models(None) == find_models(folder)


def test_a_changed_or_lacking_model_is_refused(folder, film):
    model = folder / "hand_landmark_lite.tflite"
    model.write_bytes(model.read_bytes()[:-1] + b"!")
    with pytest.raises(sj.InputError, match=r"hand_landmark_lite.*SHA-256"):
        find_models(folder)
    model.unlink()
    for source, cause in [(folder, "has no hand_"), (film, "not a zip"), (model, "No file")]:
        with pytest.raises(sj.InputError, match=cause):
            find_models(source)
    assert not list(cache_folder("mediapipe").iterdir())

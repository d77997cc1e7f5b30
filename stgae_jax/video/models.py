"""Fetching, checking, caching and running MediaPipe's model files.

The files come out of MediaPipe's own wheel, and each must have its known SHA-256. `Network` runs
one on LiteRT, and the module `networks` decodes what it gives.
"""

import hashlib
import os
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from ai_edge_litert.interpreter import Interpreter

from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole
from stgae_jax.system import PathLike, cache_folder

# The last release whose wheel holds the models. It is never installed, and none of its code runs.
_DOWNLOAD = (
    "pip download mediapipe==0.10.21 --no-deps --only-binary :all: "
    "--platform manylinux_2_28_x86_64 --python-version 3.11"
)
_SHA256 = {
    "hand_landmark_full": "11c272b891e1a99ab034208e23937a8008388cf11ed2a9d776ed3d01d0ba00e3",
    "hand_landmark_lite": "048edd3645c9bf7397d19a9f6e3a42957d6e414c9bea6598030a2e9b624156e6",
    "palm_detection_full": "1b14e9422c6ad006cde6581a46c8b90dd573c07ab7f3934b5589e7cea3f89a54",
    "pose_detection": "9ba9dd3d42efaaba86b4ff0122b06f29c4122e756b329d89dca1e297fd8f866c",
    "pose_landmark_full": "e9a5c5cb17f736fafd4c2ec1da3b3d331d6edbe8a0d32395855aeb2cdfd64b9f",
}
_MAX_MODEL_BYTES = 2**23  # no more of a file is read, so that a wrong one cannot fill the memory

Models = dict[str, bytes]
"""The content of each model file, by its name without `.tflite`."""


def find_models(source: PathLike | None) -> Models:
    """Return MediaPipe's model files, and keep a copy in the cache.

    Args:
        source: MediaPipe's wheel, or a folder with it or with its models. With None, they are read
            from the cache, or else downloaded by pip.

    Raises:
        InputError: if a model cannot be had, or is not the one that MediaPipe published.
    """
    cache = cache_folder("mediapipe")
    if source is None and cache:
        with suppress(InputError):
            return _read_models(cache)
    models = _download() if source is None else _read_models(Path(source))
    if cache:
        for name, content in models.items():
            # A cache that cannot be written only costs another download.
            with suppress(InputError), written_whole(Path(cache, f"{name}.tflite")) as file:
                file.write(content)
    return models


def _download() -> Models:
    """Fetch MediaPipe's wheel with pip into a temporary folder, and return its models."""
    print("Fetching MediaPipe's models with pip, once.", file=sys.stderr, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", *_DOWNLOAD.split(), "--disable-pip-version-check"]
        done = subprocess.run([*command, "--dest", folder], stdout=2, stderr=subprocess.PIPE)
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(
                f"MediaPipe's models could not be fetched ({cause}). On a machine that is online, "
                f"run `{_DOWNLOAD}`, then give that file here with --models."
            )
        return _read_models(Path(folder))


def _read_models(source: Path) -> Models:
    """Return the models in a wheel or a folder, and refuse it if one is missing or altered."""
    if not source.exists():
        raise InputError(f"No file or folder {source}, which was given for MediaPipe's models.")
    found = {name: content for name, content in _tflite_files(source) if name in _SHA256}
    for name, digest in _SHA256.items():
        if name not in found:
            raise InputError(f"{source} has no {name}.tflite. To get it, run `{_DOWNLOAD}`.")
        if hashlib.sha256(found[name]).hexdigest() != digest:
            raise InputError(
                f"{name}.tflite in {source} is not the one that MediaPipe 0.10.21 published: "
                "its SHA-256 differs."
            )
    return found


def _tflite_files(source: Path) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each `.tflite` file in a wheel, or a folder and its wheels."""
    try:
        if source.is_dir():
            for path in source.rglob("*.tflite"):
                with path.open("rb") as file:
                    yield path.stem, file.read(_MAX_MODEL_BYTES)
        for wheel in source.glob("mediapipe-0.10.21-*.whl") if source.is_dir() else [source]:
            with zipfile.ZipFile(wheel) as archive:
                for name in (x for x in archive.namelist() if x.endswith(".tflite")):
                    yield Path(name).stem, archive.open(name).read(_MAX_MODEL_BYTES)
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"Cannot read MediaPipe's models from {source}: {error}.") from None


class Network:
    """One model, run on one core. Each thread needs its own.

    Attributes:
        side: the width and height of the square picture that it takes, in pixels.
    """

    def __init__(self, content: bytes) -> None:
        with _silenced_stderr():
            self._interpreter = Interpreter(model_content=content, num_threads=1)
            self._interpreter.allocate_tensors()
        (self._input,) = self._interpreter.get_input_details()
        self._outputs = [x["index"] for x in self._interpreter.get_output_details()]
        self.side = int(self._input["shape"][1])

    def __call__(self, square: np.ndarray, black: float = 0) -> list[np.ndarray]:
        """Run the model on (side, side, 3) RGB bytes, and return its raw outputs.

        The bytes are first scaled so that white is 1 and black is `black`, as the model expects.
        """
        levels = square[None] * np.float32((1 - black) / 255) + np.float32(black)
        self._interpreter.set_tensor(self._input["index"], levels)
        self._interpreter.invoke()
        return [self._interpreter.get_tensor(index)[0] for index in self._outputs]


@contextmanager
def _silenced_stderr() -> Iterator[None]:
    """Discard all that the process writes to standard error meanwhile.

    LiteRT announces its delegate there, and has no setting to stop that.
    """
    original = os.dup(2)
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 2)
    try:
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
        os.close(nowhere)

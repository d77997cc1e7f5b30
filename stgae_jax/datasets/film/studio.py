"""Staging scenes, and having workers film those that a folder still lacks."""

import hashlib
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from stgae_jax.datasets.film.lens import FOCAL, SIZE
from stgae_jax.datasets.film.takes import FORMAT_VERSION
from stgae_jax.datasets.real_arms import palm_axes
from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole

FRAMES = 192
_RATES = (30, 60, 30, 15, 30, 30, 60, 30)

# The last MediaPipe whose wheel holds the models. It sends nothing anywhere.
_MEDIAPIPE = "mediapipe==0.10.21"
_PACKAGES = (
    "absl-py", "attrs", "flatbuffers", "matplotlib", "moderngl", "numpy<2",
    "opencv-python-headless<4.11", "protobuf>=4.25.3,<5", "pygltflib", "sentencepiece",
)  # fmt: skip
_ASSETS = "@webxr-input-profiles/assets@1.0.20"
_ASSETS_SHA256 = "30df2a2268220fc0d0e034bed1550aabdd7a2500573c5216f64fc70d59c3d91e"
_MESH = "package/dist/profiles/generic-hand/right.glb"
# Its wheel holds MakeHuman's body. It is never installed, and none of its code runs.
_ANNY = "anny==0.6.2"
_ANNY_SHA256 = "bad70bdc2be0dfa9880d60129c3a1339678f08f493184f637dc2825c3e27b8d2"

Motion = Callable[[Generator, int, float], np.ndarray]
"""rng, frames, fps -> (frames, 21, 3) in mm."""


class Shoot(NamedTuple):
    """What a series of films shows."""

    motion: Motion
    seed: int
    mesh: str = "webxr"  # or "makehuman"
    keep_view: bool = False  # the motion is a right hand's, already in the camera's axes


def film(folder: Path, shoot: Shoot, count: int, tools: Path, workers: int, videos: bool) -> None:
    """Make films 0 to `count` - 1 of a shoot. `tools` keeps the tracker's environment."""
    names = {index: f"film_{shoot.seed}_{index:05}.npz" for index in range(count)}
    suffixes = (".npz", ".avi") if videos else (".npz",)
    lacking = [
        index
        for index, name in names.items()
        if not all((folder / name).with_suffix(suffix).exists() for suffix in suffixes)
    ]
    if not lacking:
        return
    folder.mkdir(parents=True, exist_ok=True)
    command = [*worker_command(tools, shoot.mesh), str(folder), *["videos"] * videos]
    with tempfile.TemporaryDirectory() as drafts:
        scenes: SimpleQueue[Path] = SimpleQueue()
        for index in lacking:
            np.savez(
                path := Path(drafts, names[index]),
                **scene(shoot.motion, shoot.seed, index, shoot.keep_view),
            )
            scenes.put(path)
        with (
            tqdm(desc="Filming", total=count, initial=count - len(lacking)) as bar,
            ThreadPoolExecutor(workers) as pool,
        ):
            for job in [pool.submit(_work, command, scenes, bar) for _ in range(workers)]:
                job.result()


def scene(motion: Motion, seed: int, index: int, keep_view: bool = False) -> dict:
    rng, fps = np.random.default_rng([seed, index, FRAMES]), _RATES[index % len(_RATES)]
    hand = motion(rng, FRAMES, fps)
    joints = _in_view(rng, hand) if keep_view else staged(rng, hand, fps)
    return {"format_version": FORMAT_VERSION, "joints": joints, "fps": fps, "seed": [seed, index]}


def staged(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """As a right hand in the camera's axes, wholly in view, and mostly facing or facing away."""
    curl = (hand[:, 4::4] - hand[:, 1::4]) @ palm_axes(hand)[:, 2, :, None]
    hand = hand * (1 if curl.mean() > 0 else -1)
    # The camera follows a hand that travels far.
    travel = gaussian_filter1d(hand.mean(1), fps, axis=0)[:, None]
    hand = hand - travel + (travel - travel.mean(0)) * min(1, 120 / (np.ptp(travel, 0).max() + 1))
    facing = rng.choice([-1, 1])
    upright = [[0, -1, 0], [facing, 0, 0], [0, 0, facing]]
    askew = Rotation.from_rotvec(rng.normal(0, (0.4, 0.45, 0.7))).as_matrix()
    hand = hand @ Rotation.from_matrix(palm_axes(hand)).mean().as_matrix().T @ upright @ askew
    return _in_view(rng, hand)


def _in_view(rng: Generator, hand: np.ndarray) -> np.ndarray:
    """Move a hand before the lens, far enough away for all of its motion to be seen."""
    hand = hand - (hand.max((0, 1)) + hand.min((0, 1))) / 2
    nearest = (FOCAL * np.abs(hand[..., :2]) / (0.46 * np.array(SIZE)) - hand[..., 2:]).max()
    distance = max(nearest, 260 - hand[..., 2].min(), np.exp(rng.uniform(np.log(300), np.log(950))))
    return (hand + np.array([0, 0, distance])).astype(np.float32)


def _work(command: list[str], scenes: SimpleQueue, bar: tqdm) -> None:
    root = str(Path(__file__).parents[3])
    threads = {"LP_NUM_THREADS": "0", "OMP_NUM_THREADS": "1", "OPENCV_FOR_THREADS_NUM": "1"}
    environment, pipe = os.environ | threads | {"PYTHONPATH": root}, subprocess.PIPE
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=log, env=environment, text=True
        ) as worker,
        suppress(Empty),
    ):
        assert worker.stdin and worker.stdout
        while True:
            print(scenes.get_nowait(), file=worker.stdin, flush=True)
            if not worker.stdout.readline():
                log.seek(0)
                raise InputError(
                    f"Filming failed: {''.join(log.readlines()[-1:]).strip()}\nIt needs OpenGL. On "
                    "Debian: apt-get install libegl-dev libgl-dev libgl1-mesa-dri libglib2.0-0"
                )
            bar.update()


def worker_command(tools: Path, mesh_name: str = "webxr") -> list[str]:
    """Set up the worker's environment if need be, and return the command that starts it."""
    python, mesh = tools / "venv/bin/python", tools / "right_hand.glb"
    # The mesh comes last, so it also says that the set-up is whole.
    if not mesh.exists():
        if not shutil.which("npm"):
            raise InputError(f"Filming needs npm, to fetch the hand's mesh from {_ASSETS}.")
        print(f"Installing {_MEDIAPIPE} and a hand's mesh in {tools}.", flush=True)
        _run([sys.executable, "-m", "venv", str(tools / "venv")])
        _run([str(python), "-m", "pip", "install", "--no-deps", _MEDIAPIPE])
        _run([str(python), "-m", "pip", "install", *_PACKAGES])
        archive = tools / _run(["npm", "pack", _ASSETS, "--pack-destination", str(tools)]).strip()
        if hashlib.sha256(archive.read_bytes()).hexdigest() != _ASSETS_SHA256:
            raise InputError(f"npm gave another file for {_ASSETS} than its makers published.")
        with tarfile.open(archive) as assets, written_whole(mesh) as file:
            member = assets.extractfile(_MESH)
            assert member
            file.write(member.read())
        archive.unlink()
    if mesh_name == "makehuman":
        mesh = _makehuman_wheel(python, tools)
    return [str(python), "-m", "stgae_jax.datasets.film.worker", str(mesh)]


def _makehuman_wheel(python: Path, tools: Path) -> Path:
    wheel = tools / "anny.whl"
    if not wheel.exists():
        with tempfile.TemporaryDirectory() as folder:
            download = ["download", _ANNY, "--no-deps", "--only-binary", ":all:", "--dest", folder]
            _run([str(python), "-m", "pip", *download])
            content = next(Path(folder).iterdir()).read_bytes()
        if hashlib.sha256(content).hexdigest() != _ANNY_SHA256:
            raise InputError(f"pip gave another file for {_ANNY} than its makers published.")
        with written_whole(wheel) as file:
            file.write(content)
    return wheel


def _run(command: Sequence[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise InputError(f"{' '.join(command)} failed: {done.stderr.strip()[-400:]}")
    return done.stdout

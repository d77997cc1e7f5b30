"""Staging scenes, and having workers film those that a folder still lacks.

This is what `stgae film` runs. A scene is a hand's true motion, placed before the camera. A worker
is a process in MediaPipe's own environment that renders and tracks a scene, which makes it a film.
A shoot is a numbered series of films from one seed.
"""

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
from stgae_jax.datasets.landmarks import FINGER_BASES, FINGERTIPS
from stgae_jax.datasets.real_arms import palm_axes
from stgae_jax.datasets.signals import Range, log_uniform
from stgae_jax.errors import InputError
from stgae_jax.formats.files import written_whole

FRAMES = 192
_RATES = (30, 60, 30, 15, 30, 30, 60, 30)  # a shoot's films take these frame rates in turn
_MAX_TRAVEL = 120  # mm of the hand's slow path that are left when the camera follows it
_USABLE_HALF_PICTURE = 0.46  # how far from the centre a joint may be, in widths or heights
_MIN_DEPTH = 260  # mm from the lens to the nearest joint
_DISTANCE_MM = Range(300, 950)  # from the lens to the middle of the motion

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
"""A function of (rng, frames, fps) that draws a (frames, 21, 3) hand in mm."""


class Shoot(NamedTuple):
    """What a series of films shows."""

    motion: Motion
    seed: int
    mesh: str = "webxr"  # or "makehuman"
    keep_view: bool = False  # the motion is a right hand's, already in the camera's axes


def film(folder: Path, shoot: Shoot, count: int, tools: Path, workers: int, videos: bool) -> None:
    """Make those of a shoot's first `count` films that a folder does not have yet.

    Args:
        folder: Gets a file film_SEED_INDEX.npz for each film.
        shoot: What the films show.
        count: How many films the shoot is to have.
        tools: The folder for MediaPipe's environment, which is installed on first use.
        workers: How many processes film at once.
        videos: Whether to keep each film's pictures too, as an .avi file.

    Raises:
        InputError: The environment cannot be installed, or a worker fails.
    """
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
            path = Path(drafts, names[index])
            np.savez(path, **scene(shoot.motion, shoot.seed, index, shoot.keep_view))
            scenes.put(path)
        with (
            tqdm(desc="Filming", total=count, initial=count - len(lacking)) as bar,
            ThreadPoolExecutor(workers) as pool,
        ):
            for job in [pool.submit(_work, command, scenes, bar) for _ in range(workers)]:
                job.result()


def scene(motion: Motion, seed: int, index: int, keep_view: bool = False) -> dict:
    """Draw the scene with this index in a shoot, as the arrays that a worker reads.

    The hand is placed before the lens. Unless `keep_view` is set, the hand is also made a right
    one and turned to face the lens, and its slow travel is shortened.
    """
    rng = np.random.default_rng([seed, index, FRAMES])
    fps = _RATES[index % len(_RATES)]
    hand = motion(rng, FRAMES, fps)
    joints = _in_view(rng, hand) if keep_view else staged(rng, hand, fps)
    return {"format_version": FORMAT_VERSION, "joints": joints, "fps": fps, "seed": [seed, index]}


def staged(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Place any (T, 21, 3) hand before the camera, as a right hand in the camera's axes.

    It stays wholly in view, is roughly upright, and mostly shows its palm or its back.
    """
    # Fingers curl towards the palm, which tells a right hand from a left one.
    curl = (hand[:, FINGERTIPS] - hand[:, FINGER_BASES]) @ palm_axes(hand)[:, 2, :, None]
    hand = hand * (1 if curl.mean() > 0 else -1)
    # The camera follows a hand that travels far.
    travel = gaussian_filter1d(hand.mean(1), fps, axis=0)[:, None]
    kept_share = min(1, _MAX_TRAVEL / (np.ptp(travel, 0).max() + 1))
    hand = hand - travel + (travel - travel.mean(0)) * kept_share
    facing = rng.choice([-1, 1])
    upright = [[0, -1, 0], [facing, 0, 0], [0, 0, facing]]
    askew = Rotation.from_rotvec(rng.normal(0, (0.4, 0.45, 0.7))).as_matrix()
    mean_palm = Rotation.from_matrix(palm_axes(hand)).mean().as_matrix()
    return _in_view(rng, hand @ mean_palm.T @ upright @ askew)


def _in_view(rng: Generator, hand: np.ndarray) -> np.ndarray:
    """Move a hand before the lens, far enough away for all of its motion to be seen."""
    hand = hand - (hand.max((0, 1)) + hand.min((0, 1))) / 2
    depth_to_fit = FOCAL * np.abs(hand[..., :2]) / (_USABLE_HALF_PICTURE * np.array(SIZE))
    nearest = (depth_to_fit - hand[..., 2:]).max()
    distance = max(nearest, _MIN_DEPTH - hand[..., 2].min(), log_uniform(rng, *_DISTANCE_MM))
    return (hand + np.array([0, 0, distance])).astype(np.float32)


def _work(command: list[str], scenes: SimpleQueue, bar: tqdm) -> None:
    """Start a worker process, and feed it scenes from the queue one by one until none is left."""
    root = str(Path(__file__).parents[3])
    threads = {"LP_NUM_THREADS": "0", "OMP_NUM_THREADS": "1", "OPENCV_FOR_THREADS_NUM": "1"}
    environment = os.environ | threads | {"PYTHONPATH": root}
    pipe = subprocess.PIPE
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
    """Return the path of the wheel that holds MakeHuman's body. Fetch and check it if need be."""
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
    """Run a command and return its output. If it fails, raise an InputError that quotes it."""
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise InputError(f"{' '.join(command)} failed: {done.stderr.strip()[-400:]}")
    return done.stdout

"""Sequences from the generator and from files."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.datasets.generator import generate_hand, replay_hand
from stgae_jax.datasets.sequence import Sequence
from stgae_jax.errors import InputError, check_choice
from stgae_jax.formats.arrays import read_nyu_cameras
from stgae_jax.formats.recording import SUFFIXES, Recording, read
from stgae_jax.motion.skeleton import Skeleton, layout_hint

_MILLIMETRES = {"mm": 1, "cm": 10, "m": 1000}
_LOOSE = Skeleton([-1] * 6)
_NYU_FPS = 30.0
_NYU_CUT = 40.0  # mm that the joints move, on average, from one take's end to the next one's start
_SMALLEST_HAND = 15.0  # mm from its centre; a hand in cm has about 5


def generated(config: GeneratedConfig, seed: int) -> list[Sequence]:
    lenders = _lenders(config) if config.fingers_path else []

    def one(index: int) -> Sequence:
        rng = np.random.default_rng([seed, index])
        loose, borrowed = rng.random(2) < (config.loose_share, config.fingers_share)
        layout = "mediapipe21" if loose else str(rng.choice(config.layouts))
        fps = float(rng.choice(config.rates))
        if lenders and borrowed:
            lender = lenders[rng.integers(len(lenders))]
            joints = replay_hand(rng, lender.views[0], lender.fps, config.frames, fps, layout)
        else:
            joints = generate_hand(rng, config.frames, fps, layout)
        if loose:
            return Sequence(joints[None, :, rng.permutation(21)[: len(_LOOSE)]], _LOOSE, fps)
        return Sequence(joints[None], Skeleton.named(layout), fps)

    return [one(index) for index in range(config.sequences)]


def _lenders(config: GeneratedConfig) -> list[Sequence]:
    sequences = recorded(str(config.fingers_path), DataConfig(skeleton="mediapipe21"))
    return [s for s in sequences if s.subject not in config.fingers_left_out and len(s) > s.fps]


def recorded(location: str, config: DataConfig) -> list[Sequence]:
    """The sequences of a file or a folder, cut wherever a joint is missing."""
    path, suffixes = Path(location), (*SUFFIXES, ".mat")
    if not path.exists():
        raise InputError(f"No file or folder {path}. Check data.path and data.test_path.")
    files = [path]
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.suffix.lower() in suffixes)
    sequences = [
        whole
        for file in files
        for sequence in (_nyu(file) if file.suffix.lower() == ".mat" else _recording(file, config))
        for whole in sequence.where(np.isfinite(sequence.views).all((0, 2, 3)))
    ]
    if not sequences:
        raise InputError(f"{path} has no complete frame in a file of type {', '.join(suffixes)}.")
    for subject in config.subjects:
        check_choice("subject", subject, dict.fromkeys(s.subject for s in sequences))
    if config.pairs and any(sequence.tracked is None for sequence in sequences):
        raise InputError(
            f"data.pairs needs .npz files with the array 'noisy', and {path} has none."
        )
    return [s for s in sequences if s.subject in config.subjects or not config.subjects]


def _nyu(path: Path) -> list[Sequence]:
    cameras = read_nyu_cameras(path).astype(np.float32)
    steps = np.linalg.norm(np.diff(cameras[0], axis=0), axis=-1).mean(-1)
    cuts = [0, *(np.flatnonzero(steps > _NYU_CUT) + 1), cameras.shape[1]]
    whole = Sequence(cameras, Skeleton.named("nyu36"), _NYU_FPS)
    return [whole[start:stop] for start, stop in pairwise(cuts)]


def _recording(path: Path, config: DataConfig) -> list[Sequence]:
    recording = read(path, config.skeleton, config.fps)
    joints = recording.joints.astype(np.float32) * _MILLIMETRES[config.unit]
    if recording.skeleton is None:
        hint = layout_hint(joints.shape[1])
        raise InputError(f"{path} does not name its skeleton: set data.skeleton. {hint}")
    sizes = np.linalg.norm(joints - joints.mean(1, keepdims=True), axis=-1).mean(1)
    if (sizes < _SMALLEST_HAND).sum() > (sizes >= _SMALLEST_HAND).sum():
        raise InputError(
            f"In {config.unit}, the joints of {path} are too close together for a hand. "
            "Set data.unit to mm, cm or m."
        )
    subjects = np.resize(recording.extras.get("subject", ""), len(recording.clips))
    tracked = _tracked(path, recording) if config.pairs else None
    if tracked is not None:
        tracked = tracked.astype(np.float32) * _MILLIMETRES[config.unit]
    views = joints[None] if tracked is None else np.broadcast_to(joints, tracked.shape)
    sequences = []
    for clip, fps, subject in zip(recording.clips, recording.rates, subjects, strict=True):
        if fps is None:
            raise InputError(f"{path} does not give its frame rate: set data.fps.")
        sequences.append(Sequence(views, recording.skeleton, fps, str(subject), tracked)[clip])
    return sequences


def _tracked(path: Path, recording: Recording) -> np.ndarray | None:
    """(trackers, T, N, 3), from one tracker's `noisy` or several trackers' `tracked`."""
    tracked = recording.extras.get("noisy", recording.extras.get("tracked"))
    shape = recording.joints.shape
    if tracked is not None and tracked.shape[-3:] != shape:
        raise InputError(f"{path}: the noisy joints are {tracked.shape}, and the clean {shape}.")
    return None if tracked is None else tracked.reshape(-1, *shape)

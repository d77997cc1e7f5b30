"""Sequences from the generator and from files."""

from pathlib import Path

import numpy as np

from stgae_jax.datasets.config import DataConfig, GeneratedConfig
from stgae_jax.datasets.generator import distorted, generate_hand, replay_hand
from stgae_jax.datasets.real_arms import recorded_wrists
from stgae_jax.datasets.smooth_motion import MotionSampler
from stgae_jax.datasets.tracked_sequences import LOOSE, tracked_sequences
from stgae_jax.datasets.windows import Sequence
from stgae_jax.errors import InputError, check_choice
from stgae_jax.formats.arrays import read_arrays
from stgae_jax.formats.reading import read
from stgae_jax.formats.recording import MILLIMETRES, Part, clip_rates
from stgae_jax.formats.registry import FORMATS
from stgae_jax.motion.skeleton import Skeleton, kind_of, layout_hint, layout_name

_NYU_FPS = 30.0
_NYU_ROUGH_SHARE = 0.85
_SMALLEST_HAND = 15.0  # mm from its centre; a hand in cm has about 5


def generated(config: GeneratedConfig, seed: int) -> list[Sequence]:
    if config.smooth:
        return tracked_sequences(sampler_of(config), seed)
    if config.films_path or config.arms_path:
        raise InputError("Films and arms need data.generated.smooth=true.")
    donors = _donors(config) if config.fingers_path else []

    def one(index: int) -> Sequence:
        rng = np.random.default_rng([seed, index])
        shares = config.loose_share, config.fingers_share, config.distorted_share
        loose, replayed, distort = rng.random(3) < shares
        layout = "mediapipe21" if loose else str(rng.choice(config.layouts))
        fps = float(rng.choice(config.rates))
        if donors and replayed:
            donor = donors[rng.integers(len(donors))]
            joints = replay_hand(rng, donor.views[0], donor.fps, config.frames, fps, layout)
        else:
            rough = _NYU_ROUGH_SHARE if layout.startswith("nyu") else config.rough_share
            # Rough motion on distorted bones could not be told from a tracker's jitter.
            joints = generate_hand(rng, config.frames, fps, layout, 0 if distort else rough)
        if distort:
            joints = distorted(rng, joints, fps)
        if loose:
            return Sequence(joints[None, :, rng.permutation(21)[: len(LOOSE)]], LOOSE, fps)
        return Sequence(joints[None], Skeleton.named(layout), fps)

    return [one(index) for index in range(config.sequences)]


def sampler_of(config: GeneratedConfig) -> MotionSampler:
    fingers = _donors(config) if config.fingers_path else []
    wrists = recorded_wrists(config.arms_path, config.arms_left_out) if config.arms_path else []
    return MotionSampler(config, fingers, wrists)


def _donors(config: GeneratedConfig) -> list[Sequence]:
    sequences = recorded(str(config.fingers_path), DataConfig(skeleton="mediapipe21"))
    return [s for s in sequences if s.subject not in config.fingers_left_out and len(s) > s.fps]


def recorded(location: str, config: DataConfig) -> list[Sequence]:
    """The sequences of a file or a folder, cut wherever a joint is missing."""
    path, suffixes = (
        Path(location),
        config.suffixes or [suffix for suffix, x in FORMATS.items() if not x.general],
    )
    sequences = [
        whole
        for file in files_in(path, config)
        for sequence in _sequences(file, config)
        for whole in sequence.where(np.isfinite(sequence.views).all((0, 2, 3)))
    ]
    if not sequences:
        raise InputError(f"{path} has no complete frame in a file of type {', '.join(suffixes)}.")
    for subject in config.subjects:
        check_choice("subject", subject, dict.fromkeys(s.subject for s in sequences))
    if config.pairs and any(sequence.tracked is None for sequence in sequences):
        raise InputError(f"Pairs need .npz files with the array 'noisy', and {path} has none.")
    return [s for s in sequences if s.subject in config.subjects or not config.subjects]


def files_in(path: Path, config: DataConfig) -> list[Path]:
    if not path.exists():
        raise InputError(f"No file or folder {path}. Check data.path and data.test_path.")
    if not path.is_dir():
        return [path]
    suffixes = config.suffixes or [suffix for suffix, x in FORMATS.items() if not x.general]
    files = sorted(file for file in path.rglob("*") if file.suffix.lower() in suffixes)
    return [file for file in files if any(map(file.resolve().match, config.files))] or files


def is_test(file: Path, subject: str, config: DataConfig) -> bool:
    patterns = (pattern.partition("#") for pattern in config.test_files)
    return file.name.startswith(config.test_prefixes) or any(
        file.resolve().match(files) and only in ("", subject) for files, _, only in patterns
    )


def _sequences(path: Path, config: DataConfig) -> list[Sequence]:
    """Each clip of each hand. NYU's cameras are views of one hand, at its 30 fps."""
    is_nyu = path.suffix.lower() == ".mat"
    recording = read(path, config.skeleton, config.fps or (_NYU_FPS if is_nyu else None))
    if not recording.parts:
        hint = layout_hint(len(recording.names))
        raise InputError(
            f"No skeleton was found in {path}: set data.skeleton (or --skeleton). {hint}"
        )
    unit = recording.unit or config.unit
    arrays = read_arrays(path) if path.suffix.lower() == ".npz" else {}
    scale = MILLIMETRES[unit] if recording.unit else config.mm_per_unit or MILLIMETRES[unit]
    subjects = np.resize(arrays.get("subject", ""), len(recording.clips))
    tracked = _tracked(path, arrays, recording.joints.shape) if config.pairs else None
    sequences = []
    for parts in [recording.parts] if is_nyu else [[x] for x in _wanted(recording.parts, config)]:
        views = np.stack([recording.joints[:, part.points] for part in parts]) * scale
        _check_unit(path, views[0], unit)
        noisy = None
        if tracked is not None:
            noisy = (tracked[:, :, parts[0].points] * scale).astype(np.float32)
            views = np.broadcast_to(views, noisy.shape)
        views = views.astype(np.float32)
        for clip, fps, subject in zip(
            recording.clips, clip_rates(recording), subjects, strict=True
        ):
            if fps is None:
                raise InputError(f"{path} does not give its frame rate: set data.fps (or --fps).")
            whole = Sequence(views, parts[0].skeleton, fps, str(subject), noisy, path)
            sequences.append(whole[clip])
    return sequences


def _wanted(parts: tuple[Part, ...], config: DataConfig) -> list[Part]:
    """A body beside hands is left out, unless it is asked for."""
    asked = [
        part for part in parts if config.skeleton and layout_name(part.skeleton) == config.skeleton
    ]
    return asked or [part for part in parts if kind_of(part.skeleton) != "body"] or list(parts)


def _check_unit(path: Path, joints: np.ndarray, unit: str) -> None:
    sizes = np.linalg.norm(joints - joints.mean(1, keepdims=True), axis=-1).mean(1)
    if (sizes < _SMALLEST_HAND).sum() > (sizes >= _SMALLEST_HAND).sum():
        raise InputError(
            f"In {unit}, the joints of {path} are too close together for a hand. "
            "Set data.unit (or --unit) to mm, cm or m."
        )


def _tracked(
    path: Path, arrays: dict[str, np.ndarray], shape: tuple[int, ...]
) -> np.ndarray | None:
    """(trackers, T, N, 3), from one tracker's `noisy` or several trackers' `tracked`."""
    tracked = arrays.get("noisy", arrays.get("tracked"))
    if tracked is not None and tracked.shape[-3:] != shape:
        raise InputError(f"{path}: the noisy joints are {tracked.shape}, and the clean {shape}.")
    return None if tracked is None else tracked.reshape(-1, *shape)

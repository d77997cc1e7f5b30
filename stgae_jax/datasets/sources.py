"""The two sources of training sequences: the generators, and recordings in files.

`splits` calls `generated` or `recorded`, as the data config says. Both return `Sequence`s in mm
whose true motion has no gaps.
"""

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
_NYU_ROUGH_SHARE = 0.85  # NYU's labels were fitted to images, and are rough from frame to frame
_SMALLEST_HAND = 15.0  # mm from its centre; a hand in cm has about 5


def generated(config: GeneratedConfig, seed: int) -> list[Sequence]:
    """Generate the sequences that a config asks for. The same seed gives the same sequences.

    With `config.smooth` they also carry a tracker's errors (see `tracked_sequences`).

    Raises:
        InputError: The config names films or arms, and is not `smooth`.
    """
    if config.smooth:
        return tracked_sequences(sampler_of(config), seed)
    if config.films_path or config.arms_path:
        raise InputError("Films and arms need data.generated.smooth=true.")
    donors = _finger_donors(config) if config.fingers_path else []
    rngs = (np.random.default_rng([seed, index]) for index in range(config.sequences))
    return [_generate_sequence(rng, config, donors) for rng in rngs]


def _generate_sequence(
    rng: np.random.Generator, config: GeneratedConfig, donors: list[Sequence]
) -> Sequence:
    """Draw one sequence without errors. Its fingers may replay one of the `donors`."""
    shares = config.loose_share, config.fingers_share, config.distorted_share
    is_loose, is_replayed, is_distorted = rng.random(3) < shares
    layout = "mediapipe21" if is_loose else str(rng.choice(config.layouts))
    fps = float(rng.choice(config.rates))
    if donors and is_replayed:
        donor = donors[rng.integers(len(donors))]
        joints = replay_hand(rng, donor.views[0], donor.fps, config.frames, fps, layout)
    else:
        rough_share = _NYU_ROUGH_SHARE if layout.startswith("nyu") else config.rough_share
        # Rough motion on distorted bones could not be told from a tracker's jitter.
        joints = generate_hand(rng, config.frames, fps, layout, 0 if is_distorted else rough_share)
    if is_distorted:
        joints = distorted(rng, joints, fps)
    if is_loose:
        markers = rng.permutation(21)[: len(LOOSE)]
        return Sequence(joints[None, :, markers], LOOSE, fps)
    return Sequence(joints[None], Skeleton.named(layout), fps)


def sampler_of(config: GeneratedConfig) -> MotionSampler:
    """Read the recorded fingers and arms that a config names, and return a sampler of them."""
    fingers = _finger_donors(config) if config.fingers_path else []
    wrists = recorded_wrists(config.arms_path, config.arms_left_out) if config.arms_path else []
    return MotionSampler(config, fingers, wrists)


def _finger_donors(config: GeneratedConfig) -> list[Sequence]:
    """Read the recordings that lend their fingers: those over a second long, and not left out."""
    sequences = recorded(str(config.fingers_path), DataConfig(skeleton="mediapipe21"))
    return [s for s in sequences if s.subject not in config.fingers_left_out and len(s) > s.fps]


def recorded(location: str, config: DataConfig) -> list[Sequence]:
    """Read the sequences of a file or a folder, cut wherever a joint is missing.

    Only those of `config.subjects` are returned, if it names any.

    Raises:
        InputError: No frame is complete, a subject is unknown, `config.pairs` is set and a file has
            no tracker's output, or a file's skeleton, frame rate or unit cannot be used.
    """
    path = Path(location)
    sequences = [
        whole
        for file in files_in(path, config)
        for sequence in _read_sequences(file, config)
        for whole in sequence.where(np.isfinite(sequence.views).all((0, 2, 3)))
    ]
    if not sequences:
        suffixes = ", ".join(_suffixes(config))
        raise InputError(f"{path} has no complete frame in a file of type {suffixes}.")
    for subject in config.subjects:
        check_choice("subject", subject, dict.fromkeys(s.subject for s in sequences))
    if config.pairs and any(sequence.tracked is None for sequence in sequences):
        raise InputError(f"Pairs need .npz files with the array 'noisy', and {path} has none.")
    return [s for s in sequences if s.subject in config.subjects or not config.subjects]


def files_in(path: Path, config: DataConfig) -> list[Path]:
    """List the recordings in a folder and its subfolders. A file's path gives just that file.

    If any match a pattern of `config.files`, only those are listed.

    Raises:
        InputError: The path does not exist.
    """
    if not path.exists():
        raise InputError(f"No file or folder {path}. Check data.path and data.test_path.")
    if not path.is_dir():
        return [path]
    suffixes = _suffixes(config)
    files = sorted(file for file in path.rglob("*") if file.suffix.lower() in suffixes)
    return [file for file in files if any(map(file.resolve().match, config.files))] or files


def _suffixes(config: DataConfig) -> list[str]:
    """List the suffixes to read: the config's, or else all but those of general-purpose formats."""
    return list(config.suffixes) or [suffix for suffix, x in FORMATS.items() if not x.general]


def is_test(file: Path, subject: str, config: DataConfig) -> bool:
    """Tell whether `test_prefixes` or `test_files` put this subject of a file in the test set."""
    if file.name.startswith(config.test_prefixes):
        return True
    entries = (entry.partition("#") for entry in config.test_files)
    return any(
        file.resolve().match(pattern) and only_subject in ("", subject)
        for pattern, _, only_subject in entries
    )


def _read_sequences(path: Path, config: DataConfig) -> list[Sequence]:
    """Read a file as one sequence in mm for each clip of each hand, with its gaps still in it.

    NYU's .mat file is special: its three cameras become views of one sequence, at 30 fps.
    """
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
    tracked = _tracker_outputs(path, arrays, recording.joints.shape) if config.pairs else None
    # The parts in one group are views of the same hand.
    groups = [recording.parts] if is_nyu else [(x,) for x in _wanted_parts(recording.parts, config)]
    sequences = []
    for parts in groups:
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
                raise InputError(
                    f"{path} does not give its frame rate: set data.fps (benchmarks: --fps)."
                )
            whole = Sequence(views, parts[0].skeleton, fps, str(subject), noisy, path)
            sequences.append(whole[clip])
    return sequences


def _wanted_parts(parts: tuple[Part, ...], config: DataConfig) -> list[Part]:
    """Choose the parts to train on: those in the config's layout, else all but bodies, else all."""
    asked = [
        part for part in parts if config.skeleton and layout_name(part.skeleton) == config.skeleton
    ]
    return asked or [part for part in parts if kind_of(part.skeleton) != "body"] or list(parts)


def _check_unit(path: Path, joints: np.ndarray, unit: str) -> None:
    """Raise an InputError if most frames are too small for a hand in mm: the unit is wrong."""
    sizes = np.linalg.norm(joints - joints.mean(1, keepdims=True), axis=-1).mean(1)
    if (sizes < _SMALLEST_HAND).sum() > (sizes >= _SMALLEST_HAND).sum():
        raise InputError(
            f"In {unit}, the joints of {path} are too close together for a hand. "
            "Set data.unit (or --unit) to mm, cm or m."
        )


def _tracker_outputs(
    path: Path, arrays: dict[str, np.ndarray], shape: tuple[int, ...]
) -> np.ndarray | None:
    """Return a file's noisy joints as (trackers, T, N, 3), or None if it has none.

    They are one tracker's array `noisy`, or several trackers' `tracked`. Each tracker's must have
    `shape`, that of the clean joints.
    """
    tracked = arrays.get("noisy", arrays.get("tracked"))
    if tracked is not None and tracked.shape[-3:] != shape:
        raise InputError(f"{path}: the noisy joints are {tracked.shape}, and the clean {shape}.")
    return None if tracked is None else tracked.reshape(-1, *shape)

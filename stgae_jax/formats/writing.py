"""Saving a `Recording`: into the file that it came from, or as a new file of another format."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.detection.parts.by_shape import sampled
from stgae_jax.formats.files import unpack_whole, written_whole
from stgae_jax.formats.recording import (
    MILLIMETRES,
    Recording,
    Update,
    own_confidence,
    stored_joints,
)
from stgae_jax.formats.registry import format_of
from stgae_jax.motion.losses import Loss
from stgae_jax.motion.missing import on_all_axes
from stgae_jax.motion.skeleton import check_motion
from stgae_jax.system import PathLike

_HAND_SPREAD = (25, 90)  # mm from their centre, for the joints of the smallest and largest hands
_UNKNOWN_UNIT = "au"


def write(path: PathLike, recording: Recording) -> None:
    """Save a recording, whole or not at all. The path's suffix gives the format.

    In the format that it was read from, everything but the changed coordinates stays as it was.
    In another, the file holds the points with their names, times and unit, as far as it can.

    Args:
        path: where to save it. A file that is there is replaced. A folder of frames is written
            back to a folder, whose other files stay. A new one needs the source's name, or a name
            without a suffix.
        recording: what `read` or `denoise_recording` returned. Its `joints` may have other values.

    Raises:
        InputError: if the format is unknown or needs a rate that is not known, the joints have
            another shape, or the file cannot be written.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> from tempfile import TemporaryDirectory
        >>> folder = TemporaryDirectory()
        >>> pose = np.random.default_rng(0).normal(0, 30, (21, 3))  # mm
        >>> noisy = pose + np.random.default_rng(1).normal(0, 2, (60, 21, 3))
        >>> np.save(path := f"{folder.name}/hand.npy", noisy)
        >>> recording = sj.read(path, skeleton="mediapipe21", fps=30)
        >>> sj.write(table := f"{folder.name}/hand.csv", recording)
        >>> sj.read(table).names[:2]
        ('wrist', 'thumb_cmc')
        >>> folder.cleanup()
    """
    if isinstance(recording, tuple):
        raise InputError("denoise_recording returns a recording and its flags. Write the first.")
    origin = recording.origin
    joints = np.asarray(recording.joints)
    if joints.shape != origin.content.joints.shape:
        check_motion(joints.shape)
        raise InputError(
            f"The recording was read with joints of shape {origin.content.joints.shape}, and now "
            f"has {joints.shape}. Only their values may change."
        )
    missing = ~on_all_axes(np.isfinite(stored_joints(recording)))
    # A missing sample must be NaN on all axes, and a 2D point's z finite. Copy only if needed.
    gaps_are_nan = joints.dtype.kind == "f" and np.isnan(joints[missing]).all()
    if not (gaps_are_nan and (missing | np.isfinite(joints[..., 2])).all()):
        joints = np.where(missing[..., None], np.nan, np.nan_to_num(joints))
    if in_own_form(path, recording):
        _rewrite(path, recording, joints, missing)
        return
    target = format_of(path)
    if "fps" in target.needs and recording.fps is None:
        raise InputError(f"{path} must state its frame rate, which is not known. Give --fps.")
    unit = _stated_unit(recording) if "unit" in target.needs else recording.unit
    with written_whole(path) as file:
        target.export(file, replace(recording, joints=joints, unit=unit))


def _rewrite(path: PathLike, recording: Recording, joints: np.ndarray, missing: np.ndarray) -> None:
    """Save a copy of the file that was read, in which only the changed samples are replaced."""
    origin, rotations = recording.origin, recording.rotations
    was_lost = origin.losses > 0
    was_cleaned = recording.events is not None
    # What stays missing keeps the file's own spelling of that. After cleaning, though, no loss may
    # still look like data.
    looks_like_data = np.isin(origin.losses, (Loss.FROZEN, Loss.COLLAPSED, Loss.ABSURD))
    keeps_spelling = was_lost & ~looks_like_data if was_cleaned else was_lost
    is_same = on_all_axes(joints == origin.content.joints)
    changed = np.where(missing, ~keeps_spelling, ~is_same | was_lost)
    update = Update(joints, changed, was_lost, rotations.values if rotations else None)
    if origin.suffix:
        with written_whole(path) as file:
            origin.content.rewrite(file, update)
    else:  # a folder of frames is rewritten as a ZIP archive, and then unpacked
        origin.content.rewrite(archive := io.BytesIO(), update)
        unpack_whole(path, archive)


def conversion_notes(path: PathLike, recording: Recording) -> list[str]:
    """Return what a person should know about writing a recording in this path's format."""
    if in_own_form(path, recording):
        return []
    target, suffix = format_of(path), Path(path).suffix.lower()
    steps = (
        np.zeros(1) if recording.time is None else np.diff(recording.time) * (recording.fps or 1)
    )
    has = {
        "names": recording.origin.content.names is not None,
        "rate": recording.fps is not None,
        "time stamps": recording.time is not None and (np.abs(steps - 1) > 0.2).any(),
        "cuts between clips": len(recording.clips) > 1,
        "confidences": own_confidence(recording) is not None,
    }
    notes = []
    if dropped := [what for what in target.drops if has[what]]:
        notes.append(f"A {suffix} file cannot hold the {', '.join(dropped)}.")
    if "time stamps" in dropped and "rate" not in dropped:
        shift = np.abs(np.cumsum(steps - 1)).max() / (recording.fps or 1)
        notes.append(f"Its frames are evenly spaced, so some are {shift:.2g} s from their time.")
    if suffix == ".bvh" and recording.from_video:
        notes.append(
            "It is in the picture's axes, with Y down. For a hand in space, use stgae fit."
        )
    if suffix == ".bvh":
        notes.append("A .bvh file gives each bone one length, so joints move where theirs varied.")
    if "unit" in target.needs and recording.unit is None:
        unit = _stated_unit(recording)
        why = "arbitrary units" if unit == _UNKNOWN_UNIT else "judged by the hand's size"
        notes.append(f"The unit is written as {unit!r} ({why}). To state it, give --unit.")
    return notes


def in_own_form(path: PathLike, recording: Recording) -> bool:
    """Tell whether a path has the format that a recording was read from."""
    path, origin = Path(path), recording.origin
    as_folder = not origin.suffix and (path.is_dir() or path.name == origin.path.name)
    return as_folder or path.suffix.lower() == origin.suffix


def _stated_unit(recording: Recording) -> str:
    """Return the unit for a format that must state one, if need be by the hand's size."""
    if recording.unit:
        return recording.unit
    if recording.from_video:
        return _UNKNOWN_UNIT
    for part in recording.parts:
        poses = [pose[~np.isnan(pose[:, 0])] for pose in sampled(recording.joints[:, part.points])]
        if part.is_hand and poses:
            size = np.median([np.linalg.norm(x - x.mean(0), axis=-1).mean() for x in poses])
            for unit, millimetres in MILLIMETRES.items():
                if _HAND_SPREAD[0] < size * millimetres < _HAND_SPREAD[1]:
                    return unit
    return _UNKNOWN_UNIT

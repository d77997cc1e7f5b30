"""Saving physical hands: as a rig, as a table of angles, or as joints in any format."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from stgae_jax.errors import InputError, check_choice, check_number
from stgae_jax.formats.angle_table import write_table
from stgae_jax.formats.files import check_size, written_whole
from stgae_jax.formats.fitted_hands import Take, write_rigged
from stgae_jax.formats.recording import MILLIMETRES, Recording, recording_of_hands
from stgae_jax.formats.writing import conversion_notes, write
from stgae_jax.kinematics.hand import Hand, resampled
from stgae_jax.motion.clock import FPS_RANGE, rate_of
from stgae_jax.system import PathLike

_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def write_hands(
    path: PathLike,
    hands: Hand | Mapping[str, Hand],
    fps: float | None = None,
    *,
    joints: bool = False,
    unit: str | None = None,
) -> None:
    """Save physical hands as `stgae fit` does, whole or not at all.

    Args:
        path: `.bvh` gets a rig, and `.csv` or `.tsv` a table of angles. Any other of our formats
            gets the 21 joints of each hand. A file that is there is replaced.
        hands: one `Hand`, or several by their names.
        fps: frames per second. None takes the hands' own `time`, if they have it.
        joints: write joints, and not angles, to a `.csv` or `.tsv` too.
        unit: "mm", "cm" or "m", for formats that state it. What `fit_video` gives is in cm.

    Raises:
        InputError: if the format is unknown or needs a rate that is not known, or the file cannot
            be written.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> from tempfile import TemporaryDirectory
        >>> folder = TemporaryDirectory()
        >>> fingers = np.mgrid[-40:41:20, 80:171:30].reshape(2, 20).T  # a flat hand, in mm
        >>> hand = sj.fit_hand(np.pad(fingers, ((1, 0), (0, 1))) + np.zeros((30, 1, 3)))
        >>> sj.write_hands(path := f"{folder.name}/hand.bvh", hand, fps=30)
        >>> sj.read(path).joints.shape
        (30, 21, 3)
        >>> folder.cleanup()
    """
    named = {f"{hands.side} hand": hands} if isinstance(hands, Hand) else hands
    if not (isinstance(named, Mapping) and named and all(type(x) is Hand for x in named.values())):
        raise InputError("hands must be a Hand, or a dict of them by name, as fit_video returns.")
    if unit is not None:
        check_choice("unit", unit, MILLIMETRES)
    fps = None if fps is None else check_number("fps", fps, *FPS_RANGE)
    takes = [_as_take(str(name), hand, fps)._replace(unit=unit) for name, hand in named.items()]
    write_takes(path, takes, joints)


def _as_take(name: str, hand: Hand, fps: float | None) -> Take:
    frames = np.arange(len(hand))
    if fps is not None:
        return Take(name, hand, frames, frames / fps, fps)
    rate = None if hand.time is None else rate_of(hand.time)
    return Take(name, hand, frames, hand.time if rate else None, rate and float(f"{rate:.6g}"))


def write_takes(path: PathLike, takes: list[Take], joints: bool) -> list[str]:
    """Save the takes in the form that the path's suffix asks for, and return notes."""
    suffix = Path(path).suffix.lower()
    if suffix == ".bvh":
        with written_whole(path) as file:
            write_rigged(file, takes)
        return [f"It is sampled evenly at {takes[0].fps:.4g} fps."]
    if suffix in _SEPARATORS and not joints:
        with written_whole(path) as file:
            write_table(file, takes, _SEPARATORS[suffix])
        return []
    recording = _as_recording(takes)
    write(path, recording)
    return conversion_notes(path, recording)


def _as_recording(takes: list[Take]) -> Recording:
    """Put the hands' joints on common frames. They are NaN where a hand is not seen."""
    fps = takes[0].fps
    first, last = min(x.frames[0] for x in takes), max(x.frames[-1] for x in takes)
    check_size(last - first + 1, 21 * len(takes))
    frames, joints = np.arange(first, last + 1), {}
    for take in takes:
        hand = resampled(take.hand, take.frames, frames)
        shown = hand.seen & (frames >= take.frames[0]) & (frames <= take.frames[-1])
        joints[take.name] = np.where(shown[:, None, None], hand.joints("mediapipe21"), np.nan)
    own = next((x.times for x in takes if len(x.frames) == len(frames)), None)
    time = frames / fps if own is None and fps else own
    return recording_of_hands("fitted hands", joints, takes[0].unit, fps, time)

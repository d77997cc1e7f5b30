"""Saving physical hands: as a rig, as a table of angles, or as joints in any format."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from stgae_jax.errors import InputError, check_choice, check_number
from stgae_jax.formats.angle_table import write_table
from stgae_jax.formats.files import check_size, written_whole
from stgae_jax.formats.fitted_hands import Take, write_rigged, write_skinned
from stgae_jax.formats.plain_tables import SEPARATORS
from stgae_jax.formats.recording import MILLIMETRES, Recording, recording_of_hands, unit_of_hand
from stgae_jax.formats.writing import conversion_notes, write
from stgae_jax.kinematics.anatomy import HAND_LENGTH, scaled
from stgae_jax.kinematics.hand import Hand, resampled
from stgae_jax.motion.clock import FPS_RANGE, rate_of
from stgae_jax.system import PathLike

# The programs that read these need a real unit, and a position in every frame.
_WITH_UNIT = (".glb", ".trc", ".c3d")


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
        path: `.glb` gets a skinned hand, `.bvh` a rig, and `.csv` or `.tsv` a table of angles. Any
            other of our formats gets the 21 joints of each hand. A file that is there is replaced.
        hands: one `Hand`, or several by their names.
        fps: frames per second. None takes the hands' own `time`, if they have it.
        joints: write joints, and not angles, to a `.csv` or `.tsv` too.
        unit: "mm", "cm" or "m", for formats that state it. None judges it by the hand's size.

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
    if suffix in SEPARATORS and not joints:
        with written_whole(path) as file:
            write_table(file, takes, SEPARATORS[suffix])
        return []
    notes = []
    if suffix in _WITH_UNIT and takes[0].unit is None:
        takes, note = _with_unit(takes)
        notes.append(note)
    if suffix == ".glb":
        with written_whole(path) as file:
            write_skinned(file, takes)
        return [*notes, "The .glb has these axes, in metres. Its viewers take Y as up."]
    recording = _as_recording(takes, with_gaps=suffix not in _WITH_UNIT)
    write(path, recording)
    return notes + conversion_notes(path, recording)


def _with_unit(takes: list[Take]) -> tuple[list[Take], str]:
    """Give hands the unit in which they have a real size, or else an adult's size, and say so."""
    length = takes[0].hand.length
    if unit := unit_of_hand(length):
        note = f"The unit is taken to be {unit}, by the hand's size. To state it, give --unit."
        return [take._replace(unit=unit) for take in takes], note
    factor = np.float32(HAND_LENGTH / length)
    resized = [
        replace(
            x.hand,
            position=factor * x.hand.position,
            shape=scaled(x.hand.shape, factor),
            offsets=None,
        )
        for x in takes
    ]
    takes = [take._replace(hand=x, unit="mm") for take, x in zip(takes, resized, strict=True)]
    return takes, f"The unit is not known, so the hand is scaled to {HAND_LENGTH:.0f} mm."


def _as_recording(takes: list[Take], with_gaps: bool) -> Recording:
    """Put the hands' joints on common frames. `with_gaps` leaves them NaN where a hand is away."""
    fps = takes[0].fps
    first, last = min(x.frames[0] for x in takes), max(x.frames[-1] for x in takes)
    check_size(last - first + 1, 21 * len(takes))
    frames, joints = np.arange(first, last + 1), {}
    for take in takes:
        hand = resampled(take.hand, take.frames, frames)
        shown = hand.seen & (frames >= take.frames[0]) & (frames <= take.frames[-1])
        joints[take.name] = hand.joints("mediapipe21")
        joints[take.name][~shown & with_gaps] = np.nan
    own = next((x.times for x in takes if len(x.frames) == len(frames)), None)
    time = frames / fps if own is None and fps else own
    return recording_of_hands("fitted hands", joints, takes[0].unit, fps, time)

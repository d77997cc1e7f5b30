"""The whole of triangulation: check the options, set up the rig, and make a recording of the hands.

`sj.triangulate` and the command both call `plan_studio` before any tracking, so that a bad option
is refused at once. They then give the recordings to `Studio.triangulate`.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stgae_jax.cameras.calibration import cameras_for, for_picture, read_calibration
from stgae_jax.cameras.camera import Camera
from stgae_jax.cameras.one_view import along_rays
from stgae_jax.cameras.rig import Rig
from stgae_jax.cameras.setting_up import set_up
from stgae_jax.cameras.triangulation import triangulate_hand
from stgae_jax.cameras.views import bone_lengths, known_quantile, view_of
from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.recording import (
    MILLIMETRES,
    Event,
    Flag,
    Recording,
    recording_of_hands,
    unit_of_hand,
)
from stgae_jax.kinematics.anatomy import HAND_LENGTH
from stgae_jax.kinematics.hand import curl
from stgae_jax.methods.depth.placing import checked_hand_length
from stgae_jax.pipeline.recordings import denoise_recording
from stgae_jax.report.page import CameraRow
from stgae_jax.system import PathLike
from stgae_jax.video.api import checked_hand_count
from stgae_jax.video.camera import Y_UP

_MOST_CAMERAS = 32
_MIDDLE_FINGER = slice(8, 12)  # among the 20 bones
_SURE_CURL = 10  # mm by which fingertips lie before the palm, to count as much as the labels do


class Triangulated(NamedTuple):
    """The hands in space, and what is known about the cameras. All lengths are in mm."""

    raw: Recording  # before cleaning
    clean: Recording
    flags: np.ndarray  # (T, P) what became of each sample
    cameras: list[Camera]
    rows: list[CameraRow]


class _FoundHand(NamedTuple):
    """One hand in a standard hand's mm."""

    joints: np.ndarray  # (T, 21, 3)
    from_one_view: np.ndarray  # (T, 21) marks
    side: str
    length: float  # along the bones, from the wrist to the middle fingertip
    errors: np.ndarray  # (C, T) median reprojection errors in pixels, or NaN
    seen: np.ndarray  # (C, T) marks of the frames in which each camera is used


class Studio(NamedTuple):
    """The user's checked options. The arguments of `sj.triangulate` explain them."""

    cameras: list[Camera] | None  # one for each input
    spare: list[Camera]  # the calibration's others
    how_matched: str
    hands: int | None
    hand_length: float | None  # mm
    offsets: np.ndarray | None
    picture_size: np.ndarray | None

    def triangulate(self, recordings: Sequence[Recording]) -> Triangulated:
        """Find the hands in space from each camera's recording, and clean them."""
        sizes = [self.picture_size] * len(recordings)
        if self.cameras and self.picture_size is None:
            sizes = [camera.size for camera in self.cameras]
        views = [view_of(*pair) for pair in zip(recordings, sizes, strict=True)]
        calibrated = self.cameras and [
            for_picture(camera, view.size, view.path.name)
            for camera, view in zip(self.cameras, views, strict=True)
        ]
        rig = set_up(views, calibrated, self.offsets, self.hands, self.spare)
        hands = sorted((_find_hand(rig, k) for k in range(len(rig.slots))), key=lambda x: x.side)

        to_mm, scale_note = self._scale(rig, float(np.median([hand.length for hand in hands])))
        axes = np.ones(3) if calibrated else Y_UP
        cameras = [x.scaled(to_mm).moved(np.diag(axes), np.zeros(3)) for x in rig.cameras]
        joints = [(to_mm * axes * hand.joints).astype(np.float32) for hand in hands]
        first = recordings[0]
        raw = recording_of_hands(
            "triangulated hands",
            dict(zip(_names(hands), joints, strict=True)),
            "mm",
            first.fps,
            first.time,
        )
        raw.origin.content.frame_numbers = first.origin.content.frame_numbers
        rows = _rows(rig, cameras, hands)
        raw = replace(raw, clips=first.clips, notes=(*self._notes(rig, rows, raw), scale_note))

        clean, flags = denoise_recording(raw, mend_swaps=False)
        from_one_view = np.hstack([hand.from_one_view for hand in hands]) & (flags != Flag.MISSING)
        if from_one_view.any() and clean.events is not None:
            flags[from_one_view] = Flag.FILLED
            clean.events[from_one_view & (clean.events == Event.NONE)] = Event.ONE_VIEW
            clean.notes += (
                f"In {from_one_view.any(1).sum():,} frames, joints are seen by one camera alone. "
                "Their depth is an estimate, and they are flagged as filled.",
            )
        return Triangulated(raw, clean, flags, cameras, rows)

    def _scale(self, rig: Rig, length: float) -> tuple[float, str]:
        """Return the true mm in one of the rig's, and a note, given the hands' length in those."""
        # A calibration does not state its unit, but only one makes the hand's size a real one.
        unit = unit_of_hand(length * rig.scale) if self.cameras else None
        to_mm = rig.scale * MILLIMETRES[unit or "mm"]
        cm = length * to_mm / 10
        if self.hand_length:
            note = f"The scale is from --hand-length: the hand is {self.hand_length / 10:.1f} cm."
            return self.hand_length / length, note + f" The calibration has {cm:.1f}." * bool(unit)
        if unit:
            return to_mm, f"The calibration is taken to be in {unit}: the hand is {cm:.1f} cm long."
        why = "The calibration is not in mm, cm or m, so the" if self.cameras else "The"
        return HAND_LENGTH / length, f"{why} scale is a guess. For a true one, give --hand-length."

    def _notes(self, rig: Rig, rows: list[CameraRow], raw: Recording) -> list[str]:
        """Return the notes on the cameras, the hands and the axes."""
        matched = f"The inputs were matched to the calibration's cameras {self.how_matched}."
        notes = [matched if self.cameras else "The cameras were calibrated from the hands."]
        for row in rows:
            error = "no" if row.error is None else f"{row.error:.1f} px of"
            notes.append(
                f"{row.input}{f' (camera {row.camera})' * bool(self.cameras)}: starts at "
                f"{row.offset:+.3f} s, is used in {row.coverage:.0%} of the frames with {error} "
                "reprojection error, and stands at {:.0f}, {:.0f}, {:.0f} mm.".format(*row.position)
            )
        notes += rig.notes
        if unsized := [view.path.name for view in rig.views if view.size is None]:
            notes.append(
                f"The picture's size is a guess for {', '.join(unsized)}: give --picture-size."
            )
        for part in raw.parts:
            seen = np.isfinite(raw.joints[:, part.points]).any((1, 2))
            notes.append(f"The {part.name} is seen in {seen.sum():,} of {len(seen):,} frames.")
        if self.hands and len(raw.parts) < self.hands:
            notes.append(f"Only {len(raw.parts)} of the {self.hands} hands could be found.")
        own_axes = "about the first camera, which looks along -Z with Y up"
        return [
            *notes,
            f"Lengths are in mm, {'in the axes of the calibration' if self.cameras else own_axes}.",
        ]


def plan_studio(
    inputs: Sequence[PathLike | Recording],
    calibration: PathLike | None,
    hands: int | None,
    hand_length: float | None,
    offsets: Sequence[float] | None,
    picture_size: tuple[int, int] | None,
) -> Studio:
    """Check the options of `sj.triangulate`, and read the calibration. No input is opened."""
    if not 2 <= len(inputs) <= _MOST_CAMERAS:
        raise InputError(
            f"Give 2 to {_MOST_CAMERAS} inputs, one for each camera, not {len(inputs)}."
        )
    paths = [x.origin.path if isinstance(x, Recording) else Path(x) for x in inputs]
    files = [Path(x).resolve() for x in inputs if not isinstance(x, Recording)]
    for file in files:
        if not file.exists():
            raise InputError(f"No file {file}.")
        if files.count(file) > 1:
            raise InputError(f"{file.name} is given twice. Give one input for each camera.")
    cameras, spare, how = None, [], ""
    if calibration is not None:
        in_file = read_calibration(calibration)
        cameras, how = cameras_for(paths, in_file)
        spare = [camera for camera in in_file if all(camera is not x for x in cameras)]
    starts = size = None
    if offsets is not None:
        if np.shape(offsets) != (len(inputs),):
            raise InputError(
                f"--offsets needs {len(inputs)} numbers: the seconds at which each input starts."
            )
        starts = np.array([check_number("Each offset", x, -np.inf) for x in offsets])
        starts -= starts[0]
    if picture_size is not None:
        if np.shape(picture_size) != (2,):
            raise InputError("picture_size must be a width and a height in pixels.")
        size = np.array([check_number("picture_size", x, 2) for x in picture_size])
    length = checked_hand_length(hand_length)
    return Studio(
        cameras, spare, how, checked_hand_count(hands), length and 10 * length, starts, size
    )


def _find_hand(rig: Rig, hand: int) -> _FoundHand:
    """Triangulate one of the rig's hands, and add the joints that only one camera sees."""
    landmarks = rig.landmarks(hand)
    joints, _ = triangulate_hand(rig.origins, rig.rays(landmarks))
    length = np.nansum(known_quantile(bone_lengths(joints)[:, _MIDDLE_FINGER].T))
    errors = [
        x.focal * np.linalg.norm(x.places(joints) - x.undistorted(own[..., :2]), axis=-1)
        for x, own in zip(rig.cameras, landmarks, strict=True)
    ]
    labels = [view.labels[x[x >= 0]] for view, x in zip(rig.views, rig.slots[hand], strict=True)]
    side = "right" if curl(joints) / _SURE_CURL + np.concatenate(labels).mean() > 0 else "left"

    seen = np.isfinite(landmarks[..., 0])
    from_one_view = seen.sum(0) == 1
    triangulated = joints.copy()
    for camera, own, alone in zip(rig.cameras, landmarks, seen & from_one_view, strict=True):
        if alone.any():
            joints[alone] = along_rays(camera, own, triangulated, side, rig.views[0].fps)[alone]
    return _FoundHand(
        joints, from_one_view, side, length, known_quantile(np.array(errors)), seen.any(2)
    )


def _names(hands: list[_FoundHand]) -> list[str]:
    """Name the hands "left hand", "right hand", "right hand 2" and so on."""
    sides = [hand.side for hand in hands]
    numbers = [sides[: index + 1].count(side) for index, side in enumerate(sides)]
    return [f"{side} hand" + f" {n}" * (n > 1) for side, n in zip(sides, numbers, strict=True)]


def _rows(rig: Rig, cameras: list[Camera], hands: list[_FoundHand]) -> list[CameraRow]:
    """Sum up how each camera did."""
    errors = known_quantile(np.hstack([hand.errors for hand in hands]))
    coverage = np.any([hand.seen for hand in hands], 0).mean(1)
    return [
        CameraRow(
            input=rig.views[k].path.name,
            camera=camera.name,
            offset=float(rig.offsets[k]),
            coverage=float(coverage[k]),
            error=float(errors[k]) if np.isfinite(errors[k]) else None,
            position=(camera.position + 0.0).tolist(),
            direction=camera.rotation[2].tolist(),
            up=(-camera.rotation[1]).tolist(),
        )
        for k, camera in enumerate(cameras)
    ]

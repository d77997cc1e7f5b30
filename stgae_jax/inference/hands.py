"""The physical hand, fitted to an array or to each hand of a file."""

import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError, check_choice
from stgae_jax.formats.hands.take import Take
from stgae_jax.formats.recording import Recording
from stgae_jax.inference.arrays import as_numbers
from stgae_jax.inference.recordings import in_image_coordinates, to_square_pixels
from stgae_jax.motion.hand.fitted import Hand
from stgae_jax.motion.hand.fitting import fit, hand_layout
from stgae_jax.motion.layouts import HAND_LAYOUTS
from stgae_jax.motion.skeleton import Skeleton, check_motion, layout_name

_POOR_FIT = 0.3  # of a finger bone's length


def fit_hand(
    joints: ArrayLike, skeleton: Skeleton | str = "mediapipe21", *, side: str | None = None
) -> Hand:
    """Fit a hand with fixed bones, 21 limited angles and solid fingers to a recording.

    Args:
        joints: (T, N, 3) positions, in any unit and place. NaN marks a missing joint.
        skeleton: a hand layout, or its name.
        side: "left" or "right", taking the axes as right-handed. None finds it from the joints.

    Returns:
        A hand with `angles` (T, 21) in radians, `angle_names`, `limits` (21, 2), the wrist's
        `position` (T, 3) and `rotation` (T, 3, 3), `bone_lengths` (20,), `side`, `seen` (T,), and
        `joints()`, which gives (T, N, 3) like the input.
    """
    motion, layout = as_numbers(joints), hand_layout(skeleton)
    check_motion(motion.shape, Skeleton.named(layout))
    if side is not None:
        check_choice("side", side, ("left", "right"))
    return fit(motion, layout, side)


def fit_recording(recording: Recording, aspect: float | None) -> tuple[list[Take], list[str]]:
    """And notes, which say how well each hand fits."""
    parts = [part for part in recording.parts if layout_name(part.skeleton) in HAND_LAYOUTS]
    if not parts:
        raise InputError(f"No hand was found. Give --skeleton: {', '.join(HAND_LAYOUTS)}.")
    if recording.origin.content.planar:
        raise InputError("It has no depth, and angles need three dimensions.")
    takes, notes, times = [], list(recording.notes), timeline(recording)
    if aspect is None and in_image_coordinates(recording):
        notes.append("These look like image coordinates. For true angles, give --aspect.")
    for part in parts:
        joints = recording.joints[:, part.points] * to_square_pixels(aspect)
        if np.isnan(joints).all() and len(parts) > 1:
            notes.append(f"{part.name} is never seen, and is left out.")
            continue
        hand = fit_hand(joints, part.skeleton)
        takes.append(Take(part.name, hand, np.arange(len(hand)), times, recording.fps))
        notes += _quality(part.name, hand, joints, recording.unit)
    if not takes:
        raise InputError("No hand is seen in any frame.")
    if len(recording.clips) > 1:
        notes.append(f"Its {len(recording.clips)} clips follow each other with no pause.")
    return takes, notes


def timeline(recording: Recording) -> np.ndarray | None:
    """Seconds that rise from frame to frame, also over a cut."""
    if recording.fps is None:
        return None
    if recording.time is None:
        return np.arange(len(recording.joints)) / recording.fps
    steps = np.diff(recording.time, prepend=recording.time[0] - 1)
    steps[steps <= 0] = 0.01 / recording.fps
    steps[[clip.start for clip in recording.clips]] = 1 / recording.fps
    return recording.time[0] + np.cumsum(steps) - steps[0]


def _quality(name: str, hand: Hand, joints: np.ndarray, unit: str | None) -> list[str]:
    misses = np.linalg.norm(hand.joints() - joints, axis=-1)[hand.seen][:, hand.is_on_hand]
    miss, absent = np.nanmean(misses), np.sum(~hand.seen)
    away = f"{miss:.2g} {unit or 'units'} ({miss / hand.shape.lengths.mean():.0%} of a finger bone)"
    notes = [f"{name}: shaped as a {hand.side} hand, {away} from the joints."]
    if {"left": "right", "right": "left"}[hand.side] in name:
        notes.append("So the axes or the video are mirrored, which does the fit no harm.")
    if absent:
        notes.append(f"It is not seen in {absent:,} frames, which are interpolated.")
    if miss > _POOR_FIT * hand.shape.lengths.mean():
        notes.append("That is a poor fit. Check --skeleton, and run stgae denoise first.")
    return notes

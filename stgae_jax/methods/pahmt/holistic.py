"""The hands and arms that `lift` needs, out of a recording such as MediaPipe Holistic's."""

import re
from typing import NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.naming import sided
from stgae_jax.formats.recording import Recording, to_square_pixels
from stgae_jax.methods.pahmt.api import depth_warnings
from stgae_jax.motion.layouts import LAYOUTS, blends_of
from stgae_jax.motion.skeleton import layout_name

_SIDES = ("left", "right")
_BODY = [[f"{side}_{joint}" for joint in ("shoulder", "elbow", "wrist", "hip")] for side in _SIDES]
_HIP = 3  # its place among a side's points, after the arm's
_ABSENT = -1  # the index of a point of NaN, which is appended to the recording's


class Holistic(NamedTuple):
    """The keypoints that PAHMT needs, with notes for the user on how they were found."""

    hands: np.ndarray  # (T, 2, 21, 2)
    arms: np.ndarray  # (T, 2, 3, 3)
    hips: np.ndarray  # (T, 2, 3), NaN if the file has none
    notes: list[str]


def hands_and_arms(recording: Recording, aspect: float | None) -> Holistic:
    """Pick the two hands, arms and hips out of a recording, in square pixels.

    If it has the body twice, MediaPipe's world landmarks are used, since their depth is truer.

    Args:
        recording: hands and a body, such as MediaPipe Holistic's.
        aspect: the picture's width over its height, if the points are shares of those.

    Raises:
        InputError: if the recording has no arms with depth, or no hand of 21 points.
    """
    points = np.pad(recording.joints, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    bodies = [points[:, indices] for indices in _body_points(recording)]
    bodies = sorted((x for x in bodies if np.isfinite(x[:, :, :_HIP]).any()), key=_in_the_image)
    if not bodies:
        raise InputError(
            "It has no arms. Save the pose landmarks too: all 33, or both shoulders, elbows and "
            "wrists by name. For hands alone, use stgae fit."
        )
    if recording.planar:
        raise InputError("The arms have no depth. Save x, y and z of the pose landmarks.")
    notes = list(recording.notes)
    hands = _hands(recording, bodies[-1], notes)
    if aspect is None and not recording.unit and _in_the_image(hands):
        notes.append("These look like image coordinates. For true angles, give --aspect.")
    for side, hand, arm in zip(_SIDES, hands.swapaxes(0, 1), bodies[0].swapaxes(0, 1), strict=True):
        if absent := np.isnan(hand).any((1, 2)).mean():
            notes.append(f"The {side} hand is missed in {absent:.0%} of the frames, and guessed.")
        if np.isnan(arm[:, :_HIP]).all(0).any():
            notes.append(f"Part of the {side} arm is never seen, and hangs down.")
    stretch = to_square_pixels(aspect)
    hands, body = (x * stretch if _in_the_image(x) else x for x in (hands, bodies[0]))
    limbs = body[:, :, :_HIP]
    return Holistic(hands[..., :2], limbs, body[:, :, _HIP], notes + depth_warnings(limbs))


def _body_points(recording: Recording) -> list[np.ndarray]:
    """Return the (2, 4) indices of each body's arms and hips, with `_ABSENT` for a hip it lacks.

    A table may also name just these points, without being a whole body.
    """
    layouts = [(part, layout_name(part.skeleton)) for part in recording.parts]
    found = [
        np.array([[places.get(name, _ABSENT) for name in side] for side in _BODY])
        for part, layout in layouts
        if layout
        and _BODY[0][0] in (places := dict(zip(LAYOUTS[layout].names, part.points, strict=True)))
    ]
    names = [sided(name) for name in recording.names]

    def named(side: str, joint: str) -> int:
        pattern = f"{side}(hand)?{joint}|{joint}{side}"
        matches = [i for i, name in enumerate(names) if re.search(pattern, name)]
        return min(matches, key=lambda i: "hand" in names[i], default=_ABSENT)

    loose = np.array([[named(*name.split("_")) for name in side] for side in _BODY])
    return found or ([] if _ABSENT in loose[:, :_HIP] else [loose])


def _hands(recording: Recording, limbs: np.ndarray, notes: list[str]) -> np.ndarray:
    """Return the (T, 2, 21, 3) hands, with the left one first.

    A hand's name gives its side, unless it has none or it lies on the other arm's wrist.
    """
    hands = np.full((len(limbs), 2, 21, 3), np.nan)
    parts = [(part, layout_name(part.skeleton)) for part in recording.parts if part.is_hand]
    whole = [(part, blends_of(x)) for part, x in parts if x and (blends_of(x).max(0) == 1).all()]
    if not whole:
        raise InputError("It has no hand of 21 points. Save the hand landmarks too.")
    for part, blends in sorted(whole, key=lambda found: "world" not in found[0].name):
        joints = recording.joints[:, part.points[blends.argmax(0)]]
        distances = np.linalg.norm(joints[:, :1, :2] - limbs[:, :, 2, :2], axis=-1)
        sides = np.nan_to_num(distances, nan=np.inf).argmin(1)
        if "left" in part.name or "right" in part.name:
            named = int("right" in part.name)
            # MediaPipe Hands names them as in a mirror, and its Pose does not.
            swapped = np.sum(distances[:, named] > 3 * distances[:, 1 - named])
            sides[:] = named ^ (2 * swapped > np.isfinite(distances).all(1).sum())
            if sides[0] != named:
                notes.append(f"The {part.name} lies on the other arm's wrist, and is put there.")
        seen = np.flatnonzero(np.isfinite(joints).any((1, 2)))
        hands[seen, sides[seen]] = joints[seen]
    return hands


def _in_the_image(points: np.ndarray) -> bool:
    """Tell whether (T, 2, N, 3) points are shares of a picture's width and height."""
    firsts = points[:, :, 0, :2].reshape(-1, 2)
    firsts = firsts[np.isfinite(firsts).all(1)]
    return bool(len(firsts)) and bool((np.abs(np.median(firsts, 0) - 0.6) < 0.58).all())

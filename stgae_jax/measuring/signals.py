"""The curves that are measured: a distance or an angle for each hand, in every frame."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from stgae_jax.errors import InputError
from stgae_jax.formats.recording import MILLIMETRES, Part, Recording, timeline
from stgae_jax.kinematics.anatomy import HAND_LENGTH, POINTS
from stgae_jax.kinematics.hand import curl
from stgae_jax.methods.depth.recordings import why_not_from_a_camera
from stgae_jax.motion.layouts import HAND_LAYOUTS, blends_of
from stgae_jax.motion.skeleton import layout_name

MOVEMENTS = ("tapping", "opening", "turning")
SHARE_OF_HAND = "hand lengths"
"""The unit of a distance in a recording whose own unit is not known."""

_WRIST, _INDEX_KNUCKLE, _MIDDLE_KNUCKLE, _LITTLE_KNUCKLE = 0, 5, 9, 17
_OPENING_TIPS = [8, 12, 16]  # of the index, the middle and the ring finger
_MIDDLE_FINGER = [0, 9, 10, 11, 12]
_PALM = [0, 1, 5, 9, 13, 17]
_SIZE_SECONDS = 0.5  # a blur that leaves a hand's approach to the camera, and takes out the taps
_FULL_TURN = 300.0  # degrees that count as large as a hand's length does for a distance


class Signal(NamedTuple):
    """One hand's curve."""

    hand: str
    name: str  # for people, such as "thumb_tip to index_tip"
    unit: str
    values: np.ndarray  # (T,) NaN where a point is missing
    points: list[int]  # the recording's points that it is made of
    scale: float  # a hand's length in that unit, by which a move is large or small


class Request(NamedTuple):
    """What the user wants to follow."""

    movement: str = "tapping"
    between: Sequence[str] | None = None  # two points' names, in place of the movement's own
    hand_length: float | None = None  # cm, for a recording with no unit


def hand_points(part: Part) -> np.ndarray | None:
    """Return the recording's points nearest to MediaPipe's 21, or None if it is no known hand."""
    layout = layout_name(part.skeleton)
    if layout is None or layout not in HAND_LAYOUTS:
        return None
    return part.points[blends_of(layout).argmax(0)]


def signals_of(recording: Recording, request: Request) -> list[Signal]:
    """Return the curve of each hand that is ever seen. All axes must have the same unit.

    Raises:
        InputError: if the recording has no hand, or not the points that are asked for.
    """
    between = list(request.between or ("thumb_tip", "index_tip"))
    if request.between and set(between) <= set(recording.names):
        named = [recording.names.index(name) for name in between]
        owners = [x for x in recording.parts if named[0] in x.points and hand_points(x) is not None]
        return [_distance(recording, owners[0] if owners else None, named, between, request)]
    hands = [
        (part, points)
        for part in recording.parts
        if (points := hand_points(part)) is not None
        and np.isfinite(recording.joints[:, points]).any()
    ]
    if not hands:
        raise InputError(
            "No hand was found. Give --skeleton, or name two of its points with --between: "
            f"{', '.join(recording.names[:30])}."
        )
    signals = []
    for part, points in hands:
        if request.movement == "turning":
            signals.append(_turn(recording, part.name, points))
        elif request.movement == "opening":
            followed = points[[_WRIST, *_OPENING_TIPS]].tolist()
            signals.append(_distance(recording, part, followed, ["wrist", "fingertips"], request))
        else:
            known = dict(zip(POINTS.names, points, strict=True))
            known |= dict(zip(part.skeleton.names, part.points, strict=True))
            if unknown := [name for name in between if name not in known]:
                raise InputError(f"Unknown point {unknown[0]!r}. Choose from: {', '.join(known)}.")
            signals.append(
                _distance(recording, part, [known[x] for x in between], between, request)
            )
    return signals


def _distance(
    recording: Recording, part: Part | None, points: list[int], ends: list[str], request: Request
) -> Signal:
    """Return the mean distance from the first of these points to the others.

    It is in the recording's unit, or else measured by the length of the hand `part`. For one
    camera it is taken in the picture's plane: an error of depth would keep a pinch from closing.
    """
    joints = recording.joints.astype(float)
    vectors = joints[:, points[1:]] - joints[:, points[:1]]
    hand, name = part.name if part else "points", " to ".join(ends)
    if recording.planar or not why_not_from_a_camera(recording):
        vectors, name = vectors[..., :2], f"{name} in the picture"
    values = np.linalg.norm(vectors, axis=-1).mean(1)
    if unit := recording.unit:
        return Signal(hand, name, unit, values, points, HAND_LENGTH / MILLIMETRES[unit])
    if part is None or (own := hand_points(part)) is None:
        raise InputError("Its unit is not known, and these points are on no hand. Give --unit.")
    length = request.hand_length or 1.0
    values *= length / _hand_lengths(joints[:, own], recording)
    return Signal(
        hand, name, "cm" if request.hand_length else SHARE_OF_HAND, values, points, length
    )


def _hand_lengths(hand: np.ndarray, recording: Recording) -> np.ndarray:
    """Return the length of a (T, 21, 3) hand in each frame, which varies as it nears a camera.

    The palm tells how it varies, since a tracker makes fingers longer and shorter as they bend.
    """
    fps, palm = recording.fps or 1, hand[:, _PALM]
    palm_size = np.sqrt(palm.var(1).sum(1))
    length = np.linalg.norm(np.diff(hand[:, _MIDDLE_FINGER], axis=1), axis=-1).sum(1)
    seen = np.isfinite(palm_size + length) & (palm_size > 0)
    if not seen.any():
        return np.full(len(hand), np.nan)
    sizes = np.full(len(hand), np.nan)
    for clip in recording.clips:
        if len(frames := np.flatnonzero(seen[clip])):
            own = np.interp(range(len(seen[clip])), frames, palm_size[clip][frames])
            if recording.planar:  # a picture can only shorten what turns away from it
                own = maximum_filter1d(own, 1 + round(2 * _SIZE_SECONDS * fps))
            sizes[clip] = gaussian_filter1d(own, _SIZE_SECONDS * fps, mode="nearest")
    return sizes * np.quantile((length / sizes)[seen], 0.95 if recording.planar else 0.5)


def _turn(recording: Recording, name: str, points: np.ndarray) -> Signal:
    """Return the degrees by which a palm has turned about its long axis. Supination raises them."""
    if recording.planar:
        raise InputError("It has no depth, and the forearm's turning needs three dimensions.")
    hand = recording.joints[:, points].astype(float)
    along = hand[:, _MIDDLE_KNUCKLE] - hand[:, _WRIST]
    across = hand[:, _INDEX_KNUCKLE] - hand[:, _LITTLE_KNUCKLE]
    seen = np.isfinite(along + across).all(1)
    degrees = np.full(len(hand), np.nan)
    if seen.any():
        # The forearm's axis is the hand's own, without its sway from side to side in each turn.
        sigma = _SIZE_SECONDS * (recording.fps or 1)
        axis = gaussian_filter1d(along[seen], sigma, axis=0, mode="nearest")
        axis /= np.linalg.norm(axis, axis=1, keepdims=True) + 1e-12
        flat = across[seen] - axis * (across[seen] * axis).sum(1, keepdims=True)
        sines = (np.cross(flat[:-1], flat[1:]) * axis[1:]).sum(1)
        steps = np.degrees(np.arctan2(sines, (flat[:-1] * flat[1:]).sum(1)))
        turned = np.append(0, np.cumsum(steps)) * (1 if curl(hand) > 0 else -1)
        degrees[seen] = turned - turned.min()
    followed = points[[_WRIST, _INDEX_KNUCKLE, _MIDDLE_KNUCKLE, _LITTLE_KNUCKLE]].tolist()
    return Signal(name, "forearm turn", "degrees", degrees, followed, _FULL_TURN)


def seconds_of(recording: Recording) -> np.ndarray:
    """Return each frame's rising time, or raise `InputError` if the rate is not known."""
    if (times := timeline(recording)) is None:
        raise InputError("The frame rate is not known: give --fps.")
    return times

"""What a format's reader finds in a file, and the recording that is made of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from stgae_jax.errors import check_number
from stgae_jax.motion.skeleton import Skeleton, described

Columns = str | Sequence[str | int]
MILLIMETRES = {"mm": 1, "cm": 10, "m": 1000}
_REAL_HAND_MM = 100, 260  # a small child's, and a giant's
OWN_CONFIDENCE = "stgae_confidence"
"""A file with a field of this name is our own tracker's, so its hands need no telling apart."""


class Hints(NamedTuple):
    """What the user says about a file, which its reader then need not guess."""

    joints: int | None = None  # the size of the skeleton
    order: str | None = None
    columns: Columns | None = None
    rotations: bool = False  # the file holds rotations, and they alone are wanted


class Declared(NamedTuple):
    """A part that the file itself describes."""

    name: str
    skeleton: Skeleton
    points: np.ndarray


class Rotations(NamedTuple):
    """The rotations that a file holds."""

    values: np.ndarray  # (T, J, 4) quaternions, (T, J, 3, 3) matrices or (T, J, 3) rotation vectors
    points: np.ndarray  # (J,) the position that each belongs to, or -1


class Update(NamedTuple):
    """New values for a file's motion."""

    joints: np.ndarray  # (T, P, 3)
    changed: np.ndarray  # (T, P) the samples to write
    was_lost: np.ndarray  # (T, P) those that the file had no usable value for
    rotations: np.ndarray | None = None  # in the shape of the file's own


Rewrite = Callable[[BinaryIO, Update], None]
"""Save the original file with an update. A folder of frames is saved as a ZIP archive."""


@dataclass
class Content:
    """A file's motion and all that it says of it, before losses, parts and clock are found."""

    kind: str  # for people: "long table"
    joints: np.ndarray  # (T, P, 3)
    rewrite: Rewrite
    names: list[str] | None = None
    unit: str | None = None
    fps: float | None = None
    clip_rates: tuple[float, ...] | None = None
    stamps: np.ndarray | None = None  # (T,) times
    stamp_unit: str | None = None
    frame_numbers: np.ndarray | None = None  # (T,)
    clip_starts: list[int] = field(default_factory=list)
    confidence: np.ndarray | None = None  # (T, P) from 0 to 1, NaN where not given
    confidence_names: list[str] = field(default_factory=list)
    arrangement: str = ""  # for people, if it was inferred or given: "x, y for each point"
    all_positions: bool = False  # the format or the user vouches for every point
    planar: bool = False  # only x and y are stored; z is 0
    parts: list[Declared] = field(default_factory=list)
    not_positions: list[int] = field(default_factory=list)  # points that hold forces or angles
    computed: bool = False  # positions follow from rotations, so no value stands for a lost joint
    notes: list[str] = field(default_factory=list)
    rotations: Rotations | None = None
    rotation_forms: str = ""  # for people: "quaternions"
    rotation_names: list[str] = field(default_factory=list)


class Flag(IntEnum):
    """What became of a sample in cleaning."""

    MEASURED = 0
    REPLACED = 1
    FILLED = 2
    MISSING = 3


class Event(IntEnum):
    """What cleaning found of a whole hand in a frame."""

    NONE = 0
    SWAPPED = 1
    DROPPED = 2
    CUT = 3  # this is the first frame after one
    ONE_VIEW = 4  # of several cameras, only one saw this joint


@dataclass(frozen=True, eq=False)
class Part:
    """A hand or a body. `points` index the recording's, in the skeleton's order."""

    name: str
    skeleton: Skeleton
    points: np.ndarray
    found: str  # how, for people
    is_hand: bool = True


@dataclass(eq=False)
class Origin:
    """What writing a recording back into its own file needs."""

    path: Path
    suffix: str  # empty for a folder of frames
    content: Content
    losses: np.ndarray  # (T, P) of Loss
    rate_source: str


@dataclass(eq=False)
class Recording:
    """Motion with what its file says about it. `read` makes one; change `joints`, then `write` it.

    Attributes:
        joints: (T, P, 3) in the file's unit, NaN where missing.
        names: of the P points.
        fps: frames per second, if known.
        time: (T,) seconds, if known.
        unit: "mm", "cm" or "m", if known.
        parts: the hands and bodies. Each has a `name`, a `skeleton`, and `points`, which index
            the recording's in the skeleton's order.
        clips: slices of the frames between cuts.
        notes: what a person should know about how it was read.
        origin: what `write` needs of the file, to give it back in its own form.
        confidence: (T, P) the tracker's, from 0 to 1 or NaN, if it gives any.
        rotations: the `values` that lie beside the positions, and the `points` they belong to.
        rates: each clip's frames per second, where those differ.
        planar: whether the file has only x and y. z is then 0.
        not_positions: the points that hold angles or forces, and are left as they are.
        from_video: whether it was tracked in a video just now.
        identities_known: whether each part is one hand throughout, as in our own tracking.
        events: (T, P) after cleaning: 1 for a hand that was put back, 2 for a false detection, 3
            for the first frame after a cut, and 4 for a joint that only one of several cameras saw.
        picture_size: the width and height in pixels of the video that it was tracked in just now.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> from tempfile import TemporaryDirectory
        >>> folder = TemporaryDirectory()
        >>> pose = np.random.default_rng(0).normal(0, 30, (21, 3))  # mm
        >>> noisy = pose + np.random.default_rng(1).normal(0, 2, (60, 21, 3))
        >>> np.save(path := f"{folder.name}/hand.npy", noisy)
        >>> recording = sj.read(path, skeleton="mediapipe21", fps=30)
        >>> (hand,) = recording.parts
        >>> recording.joints[:, hand.points].shape, recording.clips
        ((60, 21, 3), (slice(0, 60, None),))
        >>> folder.cleanup()
    """

    joints: np.ndarray
    names: tuple[str, ...]
    fps: float | None
    time: np.ndarray | None
    unit: str | None
    parts: tuple[Part, ...]
    clips: tuple[slice, ...]
    notes: tuple[str, ...]
    origin: Origin = field(repr=False)
    confidence: np.ndarray | None = field(default=None, repr=False)
    rotations: Rotations | None = field(default=None, repr=False)
    rates: tuple[float, ...] | None = None
    planar: bool = False
    not_positions: tuple[int, ...] = ()
    from_video: bool = False
    identities_known: bool = False
    events: np.ndarray | None = field(default=None, repr=False)
    picture_size: tuple[float, float] | None = None


def recording_of_hands(
    kind: str,
    hands: Mapping[str, np.ndarray],
    unit: str | None,
    fps: float | None,
    time: np.ndarray | None,
) -> Recording:
    """Make a recording of (T, 21, 3) hands that come from no file, given by their names.

    `kind` says for people what they are, such as "fitted hands".
    """

    def rewrite(*_: object) -> None:
        raise AssertionError("These joints come from no file.")

    skeleton = Skeleton.named("mediapipe21")
    parts = [Part(name, skeleton, 21 * k + np.arange(21), kind) for k, name in enumerate(hands)]
    names = [f"{name.replace(' ', '_')}_{joint}" for name in hands for joint in skeleton.names]
    joints = np.concatenate(list(hands.values()), 1)
    content = Content(kind, joints.copy(), rewrite, names, unit, fps)
    origin = Origin(Path(), kind, content, np.isnan(joints[..., 0]) * 1, "as given")
    clips = (slice(0, len(joints)),)
    return Recording(joints, tuple(names), fps, time, unit, tuple(parts), clips, (), origin)


def unit_of_hand(length: float) -> str | None:
    """Return the unit in which a real hand is so long, from its wrist to its middle fingertip."""
    shortest, longest = _REAL_HAND_MM
    return next(
        (unit for unit, mm in MILLIMETRES.items() if shortest < length * mm < longest), None
    )


def clip_rates(recording: Recording) -> tuple[float | None, ...]:
    """Return each clip's frames per second."""
    return recording.rates or (recording.fps,) * len(recording.clips)


def loose_points(recording: Recording) -> np.ndarray:
    """Return the points that are positions, and are in no part."""
    taken = [point for part in recording.parts for point in part.points]
    return np.setdiff1d(range(len(recording.names)), [*taken, *recording.not_positions])


def stored_joints(recording: Recording) -> np.ndarray:
    """Return the joints as a file stores them: without z, if they are planar."""
    return np.asarray(recording.joints)[..., : 2 if recording.planar else 3]


def own_confidence(recording: Recording) -> np.ndarray | None:
    """Return our own tracker's confidence, which new files keep under `OWN_CONFIDENCE`."""
    return recording.confidence if recording.identities_known else None


def timeline(recording: Recording) -> np.ndarray | None:
    """Return seconds that rise from frame to frame, also over a cut, if the rate is known."""
    if recording.fps is None:
        return None
    if recording.time is None:
        return np.arange(len(recording.joints)) / recording.fps
    steps = np.diff(recording.time, prepend=recording.time[0] - 1)
    steps[steps <= 0] = 0.01 / recording.fps
    steps[[clip.start for clip in recording.clips]] = 1 / recording.fps
    return recording.time[0] + np.cumsum(steps) - steps[0]


def how_read(recording: Recording) -> str:
    """Say in one line how a recording was read."""
    content, (frames, points, _) = recording.origin.content, recording.joints.shape
    parts = [f"{part.name}: {described(part.skeleton)}" for part in recording.parts]
    how = content.kind + f" ({content.arrangement})" * bool(content.arrangement)
    return (
        f"Read {recording.origin.path} as {how}: {frames:,} frames of {points} points in "
        f"{2 if content.planar else 3}D; {'; '.join(parts) or 'no known skeleton'}."
    )


def to_square_pixels(aspect: float | None) -> np.ndarray:
    """Return the factors that give MediaPipe's image coordinates one unit on all axes."""
    return np.array([1, 1 / check_number("aspect", 1 if aspect is None else aspect, 0.05, 20), 1])


def in_image_coordinates(recording: Recording) -> bool:
    """Tell whether x and y lie about the unit square, and depth counts from the wrist."""
    for part in recording.parts:
        wrist = recording.joints[:, part.points[0]]
        wrist = wrist[np.isfinite(wrist).all(-1)]
        if part.is_hand and len(wrist):
            x, y, z = np.median(np.abs(wrist), 0)
            return bool(0.02 < x < 1.2 and 0.02 < y < 1.2 and z < 1e-3)
    return False

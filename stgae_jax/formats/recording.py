"""A recording, whichever file it came from."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from stgae_jax.formats.content import Content
from stgae_jax.motion.skeleton import Skeleton

MILLIMETRES = {"mm": 1, "cm": 10, "m": 1000}


class Loss(IntEnum):
    """How a file shows that a sample is missing."""

    NONE = 0
    EMPTY = 1
    PLACEHOLDER = 2
    LOW_CONFIDENCE = 3
    FROZEN = 4
    COLLAPSED = 5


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

    suffix: str
    content: Content
    losses: np.ndarray  # (T, P) of Loss
    rate_source: str


@dataclass(eq=False)
class Recording:
    """Motion with what its file says about it. Change `joints`, then `write` it."""

    joints: np.ndarray  # (T, P, 3) in the file's unit, NaN where missing
    names: tuple[str, ...]
    fps: float | None
    time: np.ndarray | None  # (T,) seconds
    unit: str | None
    parts: tuple[Part, ...]
    clips: tuple[slice, ...]  # the stretches between cuts
    notes: tuple[str, ...]  # what a person should know about how it was read
    origin: Origin = field(repr=False)


def clip_rates(recording: Recording) -> tuple[float | None, ...]:
    return recording.origin.content.clip_rates or (recording.fps,) * len(recording.clips)


def loose_points(recording: Recording) -> np.ndarray:
    """The positions that are in no part."""
    taken = [point for part in recording.parts for point in part.points]
    return np.setdiff1d(range(len(recording.names)), taken + recording.origin.content.not_positions)

"""What a format's reader finds in a file, before any of it is interpreted."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

import numpy as np

from stgae_jax.motion.skeleton import Skeleton

Rewrite = Callable[[BinaryIO, np.ndarray, np.ndarray], None]
"""file, (T, P, 3) joints, (T, P) changed -> the original file, with those samples replaced."""


class Declared(NamedTuple):
    """A part that the file itself describes."""

    name: str
    skeleton: Skeleton
    points: np.ndarray


@dataclass
class Content:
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
    axes_named: bool = True  # if not, a point's third number may be something other than z
    planar: bool = False  # only x and y are stored; z is 0
    parts: list[Declared] = field(default_factory=list)
    not_positions: list[int] = field(default_factory=list)  # points that hold forces or angles
    computed: bool = False  # positions follow from rotations, so no value stands for a lost joint
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # all that an .npz holds
    notes: list[str] = field(default_factory=list)

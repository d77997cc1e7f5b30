"""Sequences of motion, and the batches of windows that training cuts from them.

A sequence is an uncut stretch of clean motion of any length, as `sources` makes it. A window is a
fixed number of consecutive frames of one. All windows in a batch have the same skeleton.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np

from stgae_jax.interface import Clip
from stgae_jax.motion.clock import resample
from stgae_jax.motion.skeleton import Skeleton


@dataclass(frozen=True, eq=False)
class Sequence:
    """An uncut stretch of clean motion, seen in one or more views.

    Views show the same moments (NYU's three cameras), so a split keeps them together. `len` counts
    the frames, and a slice selects frames.
    """

    views: np.ndarray  # (V, T, N, 3) float32 in mm
    skeleton: Skeleton
    fps: float
    subject: str = ""
    tracked: np.ndarray | None = None  # a real tracker's output for each view
    file: Path = Path()
    extras: dict[str, np.ndarray] | None = None  # (T, ...) each
    constants: dict[str, np.ndarray] | None = None  # what holds for all frames

    def __len__(self) -> int:
        return self.views.shape[1]

    def __getitem__(self, frames: slice) -> "Sequence":
        tracked = None if self.tracked is None else self.tracked[:, frames]
        extras = self.extras and {name: x[frames] for name, x in self.extras.items()}
        return replace(self, views=self.views[:, frames], tracked=tracked, extras=extras)

    def at_rate(self, fps: float) -> "Sequence":
        """Return the sequence resampled to `fps`.

        The motion is interpolated by a cubic spline, and extras come from the nearest frame. If
        there is a tracker's output, both it and the motion come from the nearest frame.
        """
        if abs(fps / self.fps - 1) < 1e-3 or len(self) < 2:
            return replace(self, fps=fps)
        places = np.arange(0, len(self) - 1 + 1e-6, self.fps / fps)
        # A tracker's errors are those of single frames, so they are not blended.
        frames = places.round().astype(int)
        if self.tracked is not None:
            return replace(
                self, views=self.views[:, frames], tracked=self.tracked[:, frames], fps=fps
            )
        views = resample(self.views, places, 3, axis=1)
        extras = self.extras and {name: x[frames] for name, x in self.extras.items()}
        return replace(self, views=views.astype(np.float32), fps=fps, extras=extras)

    def where(self, keep: np.ndarray) -> list["Sequence"]:
        """Return each unbroken run of frames in which the (T,) mask `keep` is true."""
        edges = np.flatnonzero(np.diff(keep, prepend=False, append=False))
        return [self[start:stop] for start, stop in edges.reshape(-1, 2)]


class Windows:
    """An index of every window of `length` frames that starts at a multiple of `stride`.

    Windows are numbered separately for each skeleton: by sequence, then by view, then by start.
    `sample` and `sweep` choose numbers, and `clips` fetches their frames.
    """

    def __init__(self, sequences: list[Sequence], length: int, stride: int = 1) -> None:
        self._length, self._stride = length, stride
        self._sequences: dict[Skeleton, list[Sequence]] = {}
        for sequence in sequences:
            if len(sequence) >= length:
                self._sequences.setdefault(sequence.skeleton, []).append(sequence)
        # For each skeleton: the number of each sequence's first window, and last the total.
        self._offsets = {
            skeleton: np.cumsum([0, *(len(s.views) * self._windows_per_view(s) for s in group)])
            for skeleton, group in self._sequences.items()
        }

    @property
    def skeletons(self) -> list[Skeleton]:
        """The skeletons that have at least one window."""
        return list(self._sequences)

    def __len__(self) -> int:
        return int(sum(offsets[-1] for offsets in self._offsets.values()))

    def sample(self, rng: np.random.Generator, size: int) -> tuple[Skeleton, np.ndarray]:
        """Draw a random batch, as a skeleton and `size` indices for `clips`.

        All windows are equally likely, and one may be drawn twice.
        """
        counts = np.array([offsets[-1] for offsets in self._offsets.values()])
        group = rng.choice(len(counts), p=counts / counts.sum())
        return self.skeletons[group], rng.integers(counts[group], size=size)

    def sweep(self, size: int, most: int) -> Iterator[tuple[Skeleton, np.ndarray]]:
        """Yield batches that are spread evenly over all windows, as arguments for `clips`.

        Each has `size` windows, which repeat if there are too few. There are no more than about
        `most` batches, shared among the skeletons by their numbers of windows.
        """
        for skeleton, offsets in self._offsets.items():
            batches = int(np.ceil(min(offsets[-1] / size, most * offsets[-1] / len(self))))
            indices = np.arange(batches * size) * offsets[-1] // (batches * size)
            for batch in indices.reshape(batches, size):
                yield skeleton, batch

    def clips(self, skeleton: Skeleton, indices: np.ndarray) -> Clip:
        """Return a skeleton's windows at these indices, stacked along a leading batch axis."""
        offsets = self._offsets[skeleton]
        owners = np.searchsorted(offsets, indices, "right") - 1
        clips = []
        for index, owner in zip(indices, owners, strict=True):
            sequence = self._sequences[skeleton][owner]
            view, start = divmod(index - offsets[owner], self._windows_per_view(sequence))
            clips.append(as_clip(sequence[start * self._stride :][: self._length], view))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *clips)

    def _windows_per_view(self, sequence: Sequence) -> int:
        return (len(sequence) - self._length) // self._stride + 1


def as_clip(sequence: Sequence, view: int) -> Clip:
    """Return one view of a sequence as the `Clip` that methods take.

    If the sequence has extras, its constants are merged into them.
    """
    tracked = None if sequence.tracked is None else sequence.tracked[view]
    extras = sequence.extras and sequence.extras | (sequence.constants or {})
    return Clip(sequence.views[view], np.float32(sequence.fps), tracked, extras)  # type: ignore[arg-type]

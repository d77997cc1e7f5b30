"""Overlapping windows over a recording, and the overlap-add that joins them without seams.

A network works on a fixed number of frames. To run it on a recording of any length, read the
windows at `Tiling.indices`, process each, and sum the results with `Tiling.overlap_add`. In
shapes, W counts windows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.interface import Framing


@dataclass(frozen=True)
class Tiling:
    """A tiling covers a recording with overlapping windows, the last of which ends with it.

    Attributes:
        frames: the recording's length.
        framing: the windows' length and overlap.
    """

    frames: int
    framing: Framing

    @property
    def starts(self) -> np.ndarray:
        """Each window's first frame. The last window may overlap more than the others do."""
        window, overlap, _ = self.framing
        last_start = max(self.frames - window, 0)
        return np.append(np.arange(0, last_start, window - overlap), last_start)

    def batches(self, size: int) -> list[np.ndarray]:
        """Split the windows' first frames into groups of `size`. The last may be smaller."""
        return np.split(self.starts, range(size, len(self.starts), size))

    def indices(self, starts: np.ndarray) -> np.ndarray:
        """Return the (W, window) frames to read for the windows that begin at `starts`.

        A recording that is shorter than a window is played forwards and backwards to fill it.
        """
        return _to_and_fro(starts[:, None] + np.arange(self.framing.window), self.frames)

    def overlap_add(self, total: np.ndarray, starts: np.ndarray, windows: np.ndarray) -> None:
        """Add windows to a whole recording's array in place, cross-faded where they overlap.

        Over all of the tiling's windows, each frame's weights sum to 1. A recording of fewer than
        `framing.fewest` frames gets nothing added.

        Args:
            total: (frames, N, C) what to add to.
            starts: (W,) the first frames of these windows, which may be only some of the tiling's.
            windows: (W, window, N, C) values. Any further windows are ignored, as padding.
        """
        frames = starts[:, None] + np.arange(len(self._fade))
        shares = (self._fade / self._coverage[frames])[..., None, None]
        faded = shares * windows[: len(starts), : len(self._fade)]
        for start, window in zip(starts, faded, strict=True):
            total[start : start + len(window)] += window

    def of_first(self, length: Array) -> tuple[Array, Array]:
        """Tile only the first `length` frames, inside a JAX program, with shapes that stay fixed.

        Returns:
            The (W, window) frames to read, and the weights with which to add their results to the
            same frames. Both are as a tiling of `length` frames has them. Spare windows weigh 0.
        """
        window, overlap, fewest = self.framing
        regular = (window - overlap) * np.arange(len(self.starts))
        last_start = jnp.maximum(length - window, 0)
        is_used = (regular - (window - overlap) < last_start) & (length >= fewest)
        positions = jnp.minimum(regular, last_start)[:, None] + np.arange(window)
        fade = np.pad(self._fade, (0, window - len(self._fade)))
        weights = fade * is_used[:, None] * (positions < length)
        frames = _to_and_fro(positions, jnp.maximum(length, 1))
        coverage = jnp.zeros(self.frames).at[frames].add(weights)
        return frames, weights / jnp.where(weights > 0, coverage[frames], 1)

    @cached_property
    def _fade(self) -> np.ndarray:
        """The weight of each frame of a window, cut to the recording's length if that is shorter.

        It rises as sin⁴ over the overlap at each end, is 1 between them, and is never zero.
        """
        window, overlap, _ = self.framing
        from_edge = np.minimum(np.arange(window), np.arange(window)[::-1]) + 0.5
        ramp = np.sin(np.pi / 2 * np.minimum(from_edge / overlap, 1)) ** 2
        return (ramp**2)[: self.frames].astype(np.float32)

    @cached_property
    def _coverage(self) -> np.ndarray:
        """The sum of all windows' weights at each frame, by which those weights are divided.

        It is infinite for a recording that is too short to clean, so that its windows add nothing.
        """
        if self.frames < self.framing.fewest:
            return np.full(self.frames, np.inf, np.float32)
        total = np.zeros(self.frames, np.float32)
        for start in self.starts:
            total[start : start + len(self._fade)] += self._fade
        return total


def _to_and_fro(positions: Any, frames: Any) -> Any:
    """Return the frames at these positions, when a recording is played forwards and backwards."""
    last = frames - 1
    period = 2 * last + (last == 0)  # to the last frame and back
    return last - abs(positions % period - last)

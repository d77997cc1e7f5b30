"""Overlapping windows over a recording, and the overlap-add that joins them without seams."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stgae_jax.interface import Framing


@dataclass(frozen=True)
class Tiling:
    """Windows that cover `frames` frames. The last ends with the recording."""

    frames: int
    framing: Framing

    @property
    def starts(self) -> np.ndarray:
        window, overlap, _ = self.framing
        last = max(self.frames - window, 0)
        return np.append(np.arange(0, last, window - overlap), last)

    def batches(self, size: int) -> list[np.ndarray]:
        return np.split(self.starts, range(size, len(self.starts), size))

    def indices(self, starts: np.ndarray) -> np.ndarray:
        """(W, window) frames to read. A recording shorter than a window is played to and fro."""
        last = self.frames - 1
        places = starts[:, None] + np.arange(self.framing.window)
        return last - np.abs(places % max(2 * last, 1) - last)

    def overlap_add(self, total: Any, starts: np.ndarray, windows: Any) -> Any:
        """Add (W, window, ., .) windows to `total`, cross-faded. A NumPy total changes in place."""
        frames = starts[:, None] + np.arange(len(self._fade))
        shares = (self._fade / self._coverage[frames])[..., None, None]
        faded = shares * windows[: len(starts), : len(self._fade)]
        if not isinstance(total, np.ndarray):
            return total.at[frames].add(faded)
        for start, window in zip(starts, faded, strict=True):
            total[start : start + len(window)] += window
        return total

    @cached_property
    def _fade(self) -> np.ndarray:
        """The weight of each of a window's frames that lie in the recording. Never zero."""
        window, overlap, _ = self.framing
        inward = np.minimum(np.arange(window), np.arange(window)[::-1]) + 0.5
        ramp = np.sin(np.pi / 2 * np.minimum(inward / overlap, 1)) ** 2
        return (ramp**2)[: self.frames].astype(np.float32)

    @cached_property
    def _coverage(self) -> np.ndarray:
        """(frames,) what each window's weight is divided by: the sum of all of them."""
        if self.frames < self.framing.fewest:
            return np.full(self.frames, np.inf, np.float32)
        total = np.zeros(self.frames, np.float32)
        for start in self.starts:
            total[start : start + len(self._fade)] += self._fade
        return total

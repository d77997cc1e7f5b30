"""Overlapping windows over a recording, and the cross-fade that joins them without seams."""

from typing import NamedTuple

import numpy as np

from stgae_jax.methods.interface import Framing


class Tiling(NamedTuple):
    """Windows that cover `frames` frames. The last ends with the recording."""

    frames: int
    framing: Framing

    @property
    def starts(self) -> np.ndarray:
        window, overlap, _ = self.framing
        last = max(self.frames - window, 0)
        return np.append(np.arange(0, last, window - overlap), last)

    def indices(self, starts: np.ndarray) -> np.ndarray:
        """(W, window) frames to read. A recording shorter than a window is played to and fro."""
        last = self.frames - 1
        places = starts[:, None] + np.arange(self.framing.window)
        return last - np.abs(places % max(2 * last, 1) - last)

    @property
    def fade(self) -> np.ndarray:
        """The weight of each of a window's frames that lie in the recording. Never zero."""
        window, overlap, _ = self.framing
        inward = np.minimum(np.arange(window), np.arange(window)[::-1]) + 0.5
        ramp = np.sin(np.pi / 2 * np.minimum(inward / overlap, 1)) ** 2
        return (ramp**2)[: self.frames].astype(np.float32)

    @property
    def coverage(self) -> np.ndarray:
        """(frames,) what each window's weight is divided by: the sum of all of them."""
        if self.frames < self.framing.fewest:
            return np.full(self.frames, np.inf, np.float32)
        total, fade = np.zeros(self.frames, np.float32), self.fade
        for start in self.starts:
            total[start : start + len(fade)] += fade
        return total

"""A physical hand, with its place in a file."""

from typing import NamedTuple

import numpy as np

from stgae_jax.motion.hand.fitted import Hand


class Take(NamedTuple):
    name: str
    hand: Hand
    frames: np.ndarray  # (T,) rising whole numbers
    times: np.ndarray | None  # (T,) rising seconds
    fps: float | None

    def at(self, rows: np.ndarray) -> "Take":
        times = None if self.times is None else self.times[rows]
        return self._replace(hand=self.hand.at(rows), frames=self.frames[rows], times=times)

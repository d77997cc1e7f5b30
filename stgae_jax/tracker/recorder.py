"""Keeping a live session's hands until it ends. They wait on disk, so that memory stays flat."""

from typing import BinaryIO

import numpy as np

from stgae_jax.formats.recording import Recording, recording_of_hands
from stgae_jax.motion.clock import USUAL_FPS, rate_of

_NO_HAND = -1
_ROW = np.dtype([("number", "i8"), ("seconds", "f8"), ("hand", "i2"), ("points", "f4", (21, 3))])


class Recorder:
    """A log of frames in a temporary file, which becomes a `Recording` in this `unit`."""

    def __init__(self, file: BinaryIO, unit: str | None) -> None:
        self._file, self._unit = file, unit
        self._names: dict[str, int] = {}

    def add(self, number: int, seconds: float, hands: dict[str, np.ndarray]) -> None:
        """Log one frame, with the (21, 3) points of each of its hands by name."""
        rows = [
            (number, seconds, self._names.setdefault(name, len(self._names)), points)
            for name, points in hands.items()
        ]
        empty = (number, seconds, _NO_HAND, np.zeros((21, 3)))
        self._file.write(np.array(rows or [empty], _ROW).tobytes())

    def recording(self) -> Recording | None:
        """Return all frames so far, or None if none has a hand."""
        self._file.seek(0)
        rows = np.frombuffer(self._file.read(), _ROW)
        numbers, firsts, frames = np.unique(rows["number"], return_index=True, return_inverse=True)
        hands = {}
        for name, hand in sorted(self._names.items()):
            if (own := rows["hand"] == hand).any():
                hands[name] = np.full((len(numbers), 21, 3), np.nan, np.float32)
                hands[name][frames[own]] = rows["points"][own]
        if not hands:
            return None
        times = rows["seconds"][firsts]
        fps = float(f"{rate_of(times) or USUAL_FPS:.6g}")
        recording = recording_of_hands("live hands", hands, self._unit, fps, times)
        recording.origin.content.frame_numbers = numbers
        return recording

"""An uncut stretch of clean motion."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from stgae_jax.motion.skeleton import Skeleton


@dataclass(frozen=True, eq=False)
class Sequence:
    """Views show the same moments (NYU's three cameras), so a split keeps them together."""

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
        if abs(fps / self.fps - 1) < 1e-3 or len(self) < 2:
            return replace(self, fps=fps)
        moments = np.arange(0, len(self) - 1 + 1e-6, self.fps / fps)
        # A tracker's errors are those of single frames, so they are not blended.
        frames = moments.round().astype(int)
        if self.tracked is not None:
            return replace(
                self, views=self.views[:, frames], tracked=self.tracked[:, frames], fps=fps
            )
        views = CubicSpline(np.arange(len(self)), self.views, axis=1)(moments)
        extras = self.extras and {name: x[frames] for name, x in self.extras.items()}
        return replace(self, views=views.astype(np.float32), fps=fps, extras=extras)

    def where(self, keep: np.ndarray) -> list["Sequence"]:
        """The stretches in which the (T,) mask holds."""
        edges = np.flatnonzero(np.diff(keep, prepend=False, append=False))
        return [self[start:stop] for start, stop in edges.reshape(-1, 2)]

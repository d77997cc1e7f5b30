"""An uncut stretch of clean motion."""

from dataclasses import dataclass, replace

import numpy as np

from stgae_jax.motion.skeleton import Skeleton


@dataclass(frozen=True, eq=False)
class Sequence:
    """Views show the same moments (NYU's three cameras), so a split keeps them together."""

    views: np.ndarray  # (V, T, N, 3) float32 in mm
    skeleton: Skeleton
    fps: float
    subject: str = ""
    tracked: np.ndarray | None = None  # a real tracker's output for each view

    def __len__(self) -> int:
        return self.views.shape[1]

    def __getitem__(self, frames: slice) -> "Sequence":
        tracked = None if self.tracked is None else self.tracked[:, frames]
        return replace(self, views=self.views[:, frames], tracked=tracked)

    def where(self, keep: np.ndarray) -> list["Sequence"]:
        """The stretches in which the (T,) mask holds."""
        edges = np.flatnonzero(np.diff(keep, prepend=False, append=False))
        return [self[start:stop] for start, stop in edges.reshape(-1, 2)]

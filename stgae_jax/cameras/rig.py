"""A rig: each view with its camera and its offset in time, and which hands its tracks show."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stgae_jax.cameras.camera import Camera
from stgae_jax.cameras.matching import Track
from stgae_jax.cameras.views import View

_PROBES = 300  # frames on which a calibration is checked, and from which samples are chosen


@dataclass(frozen=True, eq=False)
class Rig:
    """Views with their cameras and clocks.

    Attributes:
        views: what each camera saw.
        cameras: in a standard hand's mm.
        offsets: (C,) the time on the first view's clock at which each has its first frame.
        slots: (hands, C, T) each hand's slot in each view, on the first view's frames, or -1.
        scale: the length in the calibration's own unit of such a millimetre. 1 without one.
        notes: what the user should know.
    """

    views: Sequence[View]
    cameras: Sequence[Camera]
    offsets: np.ndarray
    slots: np.ndarray
    scale: float = 1.0
    notes: tuple[str, ...] = ()

    @property
    def origins(self) -> np.ndarray:
        """The (C, 3) places of the cameras."""
        return np.array([camera.position for camera in self.cameras])

    @property
    def probes(self) -> np.ndarray:
        """Some of the first view's frames, spread over all of it."""
        return np.unique(np.linspace(0, len(self.views[0].times) - 1, _PROBES).astype(int))

    def landmarks(self, hand: int, frames: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return (C, T, 21, 3): one hand as each camera saw it at the first view's frames."""
        times, result = self.views[0].times[frames], []
        for view, offset, slots in zip(self.views, self.offsets, self.slots[hand], strict=True):
            own = view.at(times - offset)[np.arange(len(times)), slots[frames]]
            result.append(np.where(slots[frames, None, None] < 0, np.nan, own))
        return np.array(result)

    def rays(self, landmarks: np.ndarray) -> np.ndarray:
        """Return the (C, ..., 3) rays towards each camera's landmarks."""
        pairs = zip(self.cameras, landmarks, strict=True)
        return np.array([camera.rays(camera.undistorted(x[..., :2])) for camera, x in pairs])

    def tracks(self, times: np.ndarray) -> list[Track]:
        """Return every hand of every view, at these times on the first view's clock."""
        tracks = []
        for index, (view, camera) in enumerate(zip(self.views, self.cameras, strict=True)):
            rays = camera.rays(camera.undistorted(view.at(times - self.offsets[index])[..., :2]))
            tracks += [
                Track(index, k, camera.position, x) for k, x in enumerate(rays.swapaxes(0, 1))
            ]
        return tracks

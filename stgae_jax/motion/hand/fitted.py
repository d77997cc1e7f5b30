"""A physical hand in motion."""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # which loads each of its parts on first use

from stgae_jax.errors import check_choice
from stgae_jax.motion.filters import gaussian, hampel
from stgae_jax.motion.hand.anatomy import ANGLE_NAMES, HIGH, LOW, Shape, size_of
from stgae_jax.motion.hand.kinematics import posed
from stgae_jax.motion.layouts import HAND_LAYOUTS
from stgae_jax.motion.retarget import blends_of
from stgae_jax.motion.rig import best_rotation


@dataclass(frozen=True, eq=False)
class Hand:
    """Lengths are in the recording's unit. `dataclasses.replace` gives it other angles."""

    angles: np.ndarray  # (T, 21) radians
    position: np.ndarray  # (T, 3) of the wrist
    rotation: np.ndarray  # (T, 3, 3) from the palm's axes to the recording's
    shape: Shape
    side: str  # "left" or "right"
    seen: np.ndarray  # (T,) False where the hand was absent, and is interpolated
    layout: str = "mediapipe21"
    # (N, 3) in the palm's axes: how far the layout's other palm points lie from their usual place.
    offsets: np.ndarray | None = None

    angle_names = ANGLE_NAMES
    limits = np.stack([LOW, HIGH], -1)

    def __len__(self) -> int:
        return len(self.angles)

    @property
    def bone_lengths(self) -> np.ndarray:
        """(20,) of the bones that end at MediaPipe's points 1 to 20."""
        palm = np.linalg.norm(self.shape.knuckles, axis=-1)
        return np.column_stack([palm, self.shape.lengths]).ravel()

    @property
    def mirror(self) -> np.ndarray:
        return np.array([1 if self.side == "left" else -1, 1, 1], np.float32)

    @property
    def is_on_hand(self) -> np.ndarray:
        """(N,) False for a point of the layout such as Leap's sensor."""
        return blends_of(self.layout).sum(1) > 0

    def at(self, frames: np.ndarray) -> "Hand":
        names = ("angles", "position", "rotation", "seen")
        return replace(self, **{name: getattr(self, name)[frames] for name in names})

    def joints(self, layout: str | None = None) -> np.ndarray:
        """(T, N, 3), in the layout that was fitted unless another is named."""
        layout = layout or self.layout
        check_choice("hand layout", layout, HAND_LAYOUTS)
        blends = blends_of(layout).astype(np.float32)
        points = blends @ posed(np.asarray(self.angles), self.shape).points
        if layout == self.layout and self.offsets is not None:
            points = points + self.offsets
        turned = points * self.mirror @ self.rotation.swapaxes(-1, -2)
        return turned + blends.sum(1, keepdims=True) * self.position[:, None]


def resampled(hand: Hand, times: np.ndarray, wanted: np.ndarray) -> Hand:
    """From rising `times` to others, without overshoot. Beyond the ends, the hand stands still."""
    nearest = np.interp(wanted, times, np.arange(len(times))).round().astype(int)
    if len(times) < 2:
        return hand.at(nearest)
    wanted, spatial = np.clip(wanted, times[0], times[-1]), scipy.spatial.transform
    angles, position = (
        scipy.interpolate.PchipInterpolator(times, x)(wanted).astype(x.dtype)
        for x in (hand.angles, hand.position)
    )
    turns = spatial.Slerp(times, spatial.Rotation.from_matrix(hand.rotation))(wanted)
    return replace(
        hand.at(nearest),
        angles=np.clip(angles, LOW, HIGH),
        position=position,
        rotation=turns.as_matrix().astype(np.float32),
    )


def with_steady_wrist(hand: Hand, fps: float) -> Hand:
    """The palm without its spikes and jitter, by classical filters."""
    size = size_of(hand.shape)
    palm = (
        np.vstack([np.zeros(3), 40 * np.eye(3)]) * size + hand.shape.knuckles.mean(0) * hand.mirror
    )
    points = palm @ hand.rotation.swapaxes(-1, -2) + hand.position[:, None]
    points = gaussian(hampel(points, 2 * round(fps / 10) + 1, 6 * size), fps, 0.025)
    spokes = (points[:, 1:] - points[:, :1]).swapaxes(0, 1)
    rotation = best_rotation(
        np.broadcast_to((palm[1:] - palm[0])[:, None], spokes.shape), spokes, np.eye(3)
    )
    return replace(hand, position=points[:, 0] - rotation @ palm[0], rotation=rotation)

"""A physical hand in motion."""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Float

from stgae_jax.errors import check_choice
from stgae_jax.kinematics.anatomy import ANGLE_NAMES, HIGH, LOW, Shape, size_of
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.kinematics.rig import best_rotation
from stgae_jax.motion.filters import gaussian, hampel
from stgae_jax.motion.layouts import HAND_LAYOUTS, blends_of


@dataclass(frozen=True, eq=False)
class Hand:
    """A physical hand in motion, which `fit_hand` makes. `dataclasses.replace` changes its angles.

    Attributes:
        angles: (T, 21) radians, named by `angle_names` and within the (21, 2) `limits`.
        position: (T, 3) of the wrist, in the recording's unit.
        rotation: (T, 3, 3) from the palm's axes to the recording's.
        shape: its knuckles and bone lengths, in the recording's unit.
        side: "left" or "right".
        seen: (T,) False where the hand was absent, and is interpolated.
        layout: the one that was fitted.
        offsets: (N, 3) in the palm's axes: how far the layout's other palm points lie from their
            usual place.
        time: (T,) seconds, if the hand comes from `fit_video`.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> fingers = np.mgrid[-40:41:20, 80:171:30].reshape(2, 20).T  # a flat hand, in mm
        >>> joints = np.pad(fingers, ((1, 0), (0, 1))) + np.zeros((30, 1, 3))
        >>> hand = sj.fit_hand(joints)
        >>> hand.angle_names[5], hand.joints("openxr26").shape
        ('index_mcp_spread', (30, 26, 3))
    """

    angles: Float[np.ndarray, "T 21"]
    position: Float[np.ndarray, "T 3"]
    rotation: Float[np.ndarray, "T 3 3"]
    shape: Shape
    side: str
    seen: np.ndarray
    layout: str = "mediapipe21"
    offsets: np.ndarray | None = None
    time: np.ndarray | None = None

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
    def length(self) -> float:
        """The hand's length along its bones, from the wrist to the middle fingertip."""
        return float(self.bone_lengths[8:12].sum())

    @property
    def mirror(self) -> np.ndarray:
        return np.array([1 if self.side == "left" else -1, 1, 1], np.float32)

    @property
    def is_on_hand(self) -> np.ndarray:
        """(N,) False for a point of the layout such as Leap's sensor."""
        return blends_of(self.layout).sum(1) > 0

    def at(self, frames: np.ndarray) -> "Hand":
        names = ("angles", "position", "rotation", "seen", *["time"] * (self.time is not None))
        return replace(self, **{name: getattr(self, name)[frames] for name in names})

    def joints(self, layout: str | None = None) -> np.ndarray:
        """(T, N, 3), in the layout that was fitted unless another is named."""
        layout = layout or self.layout
        check_choice("hand layout", layout, HAND_LAYOUTS)
        blends = blends_of(layout).astype(np.float32)
        points = blends @ forward_kinematics(np.asarray(self.angles), self.shape).points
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
    rotations = spatial.Slerp(times, spatial.Rotation.from_matrix(hand.rotation))(wanted)
    return replace(
        hand.at(nearest),
        angles=np.clip(angles, LOW, HIGH),
        position=position,
        rotation=rotations.as_matrix().astype(np.float32),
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

"""The physical hand in motion: what a fit returns, and what the writers of rigs and angles take.

`fitting.py` and `reprojection.py` make a `Hand`. Its angles and its shape are always those of a
left hand, and a right hand's points are mirrored in x before they are placed.
"""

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

_MIDDLE_FINGER = slice(8, 12)  # among the 20 bones, from the wrist to its tip

# For `with_steady_wrist`. Lengths are in the standard hand's mm.
_MARKER_DISTANCE = 40  # from the first marker to each of the others
_SPIKE = 6  # a marker this far from its running median is an outlier
_SMOOTHING_SECONDS = 0.025  # the Gaussian's standard deviation


@dataclass(frozen=True, eq=False)
class Hand:
    """A physical hand in motion, which `fit_hand` makes. `dataclasses.replace` changes its angles.

    Attributes:
        angles: (T, 21) radians, named by `angle_names` and within the (21, 2) `limits`.
        position: (T, 3) positions of the wrist, in the recording's unit.
        rotation: (T, 3, 3) matrices from the palm's axes to the recording's.
        shape: its knuckles and bone lengths, in the recording's unit.
        side: "left" or "right".
        seen: (T,) False where the hand was absent, and is interpolated.
        layout: the name of the joint layout that was fitted.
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
        """The (20,) lengths of the bones that end at MediaPipe's points 1 to 20."""
        palm = np.linalg.norm(self.shape.knuckles, axis=-1)
        return np.column_stack([palm, self.shape.lengths]).ravel()

    @property
    def length(self) -> float:
        """The hand's length along its bones, from the wrist to the middle fingertip."""
        return float(self.bone_lengths[_MIDDLE_FINGER].sum())

    @property
    def mirror(self) -> np.ndarray:
        """The (3,) factors that take a left hand's points to this side: -1 in x if it is right."""
        return np.array([1 if self.side == "left" else -1, 1, 1], np.float32)

    @property
    def is_on_hand(self) -> np.ndarray:
        """Whether each of the layout's N points is on the hand, as Leap's sensor is not."""
        return blends_of(self.layout).sum(1) > 0

    def at(self, frames: np.ndarray) -> "Hand":
        """Return the hand in only these frames, which are given as indices or as a mask."""
        names = ["angles", "position", "rotation", "seen"]
        if self.time is not None:
            names.append("time")
        return replace(self, **{name: getattr(self, name)[frames] for name in names})

    def joints(self, layout: str | None = None) -> np.ndarray:
        """Return the hand's (T, N, 3) joint positions, in the recording's unit and axes.

        Args:
            layout: the name of a hand layout. The default is the one that was fitted. A point that
                is not on the hand lies at the origin.

        Raises:
            InputError: if no hand layout has that name.
        """
        layout = layout or self.layout
        check_choice("hand layout", layout, HAND_LAYOUTS)
        blends = blends_of(layout).astype(np.float32)
        points = blends @ forward_kinematics(np.asarray(self.angles), self.shape).points
        if layout == self.layout and self.offsets is not None:
            points = points + self.offsets
        turned = points * self.mirror @ self.rotation.swapaxes(-1, -2)
        return turned + blends.sum(1, keepdims=True) * self.position[:, None]


def curl(joints: np.ndarray) -> float:
    """Return how far the fingertips of (T, 21, 3) joints usually lie before a right hand's palm.

    Fingers bend towards the palm, so for a left hand it is negative. NaN frames are left out.
    """
    from_wrist = joints - joints[:, :1]
    normal = np.cross(from_wrist[:, 5], from_wrist[:, 17])
    normal /= np.linalg.norm(normal, axis=-1, keepdims=True) + 1e-30
    heights = (from_wrist[:, 4::4] * normal[:, None]).sum(-1).mean(1)
    heights = heights[np.isfinite(heights)]
    return float(np.median(heights)) if len(heights) else 0.0


def resampled(hand: Hand, times: np.ndarray, wanted: np.ndarray) -> Hand:
    """Interpolate a hand, whose frames are at the rising `times`, at the `wanted` times.

    Angles and position follow cubics that do not overshoot, and the rotation the shortest arc.
    `seen` and `time` are those of the nearest frame. Beyond the ends, the hand stands still.
    """
    nearest = np.interp(wanted, times, np.arange(len(times))).round().astype(int)
    if len(times) < 2:
        return hand.at(nearest)
    wanted = np.clip(wanted, times[0], times[-1])
    angles, position = (
        scipy.interpolate.PchipInterpolator(times, x)(wanted).astype(x.dtype)
        for x in (hand.angles, hand.position)
    )
    transform = scipy.spatial.transform
    rotations = transform.Slerp(times, transform.Rotation.from_matrix(hand.rotation))(wanted)
    return replace(
        hand.at(nearest),
        angles=np.clip(angles, LOW, HIGH),
        position=position,
        rotation=rotations.as_matrix().astype(np.float32),
    )


def with_steady_wrist(hand: Hand, fps: float) -> Hand:
    """Return the hand with spikes and jitter filtered out of its position and rotation.

    Four markers are fixed to the palm and smoothed by classical filters, and the palm is fitted
    back to them. The fingers' angles stay as they are.
    """
    size = size_of(hand.shape)
    palm_centre = hand.shape.knuckles.mean(0) * hand.mirror
    markers = np.vstack([np.zeros(3), _MARKER_DISTANCE * np.eye(3)]) * size + palm_centre
    paths = markers @ hand.rotation.swapaxes(-1, -2) + hand.position[:, None]

    median_frames = 2 * round(fps / 10) + 1  # a tenth of a second each way
    paths = gaussian(hampel(paths, median_frames, _SPIKE * size), fps, _SMOOTHING_SECONDS)

    smoothed_axes = (paths[:, 1:] - paths[:, :1]).swapaxes(0, 1)
    own_axes = np.broadcast_to((markers[1:] - markers[0])[:, None], smoothed_axes.shape)
    rotation = best_rotation(own_axes, smoothed_axes, np.eye(3))
    return replace(hand, position=paths[:, 0] - rotation @ markers[0], rotation=rotation)

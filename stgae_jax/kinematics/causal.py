"""Fitting the physical hand to one frame at a time, for a live tracker.

It works on a left hand, in mm. The hand's shape is the median of what the first frames show.
"""

import jax
import numpy as np

from stgae_jax.kinematics.anatomy import HAND_LENGTH, STANDARD, Shape, as_shape, flat_shape, scaled
from stgae_jax.kinematics.fitting import STARTS, rigid_fit
from stgae_jax.kinematics.solver import Frames, HandPose, solve

_STEPS = 3  # of Gauss-Newton in each frame, which starts from the frame before
_STEPS_FROM_SCRATCH = 8
_STIFFNESS = 1.5  # of fingers that overlap
_SHAPE_TRUST = 0.8  # the share by which the shape moves from the standard to what is measured
# A fit may be caught in a wrong pose. It then starts again from an open or a closed hand.
_WORSE_FACTOR, _WORSE_MARGIN = 1.5, 100.0  # than the frame before, in mm² of cost
_RETRY_FRAMES = 15  # after which it does so anyway
_OWN_LENGTH_SHARE = 0.6  # of the way from a tracked bone's length to the hand's own
_MIDDLE_FINGER = 2


class CausalFit:
    """The state of one hand's fit.

    Attributes:
        shape: its proportions, at a length of `HAND_LENGTH`.
    """

    def __init__(self) -> None:
        self.shape = _at_hand_length(STANDARD)
        self._measured: list[np.ndarray] = []
        self._pose: HandPose | None = None
        self._cost, self._frames = 0.0, 0

    def push(self, joints: np.ndarray, learn_shape: bool) -> HandPose:
        """Return the pose that fits the next frame's (21, 3) joints, with an axis of one frame."""
        middle = joints.mean(0)
        targets = (self._with_own_bones(joints) - middle)[None].astype(np.float32)
        frames = Frames(targets, np.ones((1, 21), np.float32), np.eye(21, dtype=np.float32))
        tried = [] if self._pose is None else [self._solved(self._pose, frames, _STEPS)]
        if not tried or tried[0][0] > _WORSE_FACTOR * self._cost + _WORSE_MARGIN:
            starts = STARTS
        else:
            turn, remainder = divmod(self._frames, _RETRY_FRAMES)
            starts = STARTS[:0] if remainder else STARTS[[turn % len(STARTS)]]
        for angles in starts:
            cost, pose = self._solved(
                rigid_fit(angles, frames, self.shape), frames, _STEPS_FROM_SCRATCH
            )
            tried.append((cost + _WORSE_MARGIN / 10, pose))  # a tie must not make the hand jump
        self._cost, pose = min(tried, key=lambda x: x[0])
        # Over an hour, rounding would take the matrix away from being a rotation.
        rotation = pose.rotation @ (1.5 * np.eye(3) - 0.5 * pose.rotation.mT @ pose.rotation)
        self._pose, self._frames = pose._replace(rotation=rotation), self._frames + 1
        if learn_shape:
            self._learn((joints - middle - pose.position[0]) @ rotation[0])
        return self._pose._replace(position=pose.position + middle)

    def _with_own_bones(self, joints: np.ndarray) -> np.ndarray:
        """Return (21, 3) joints whose fingers' bones keep their directions, and are nearer to ours.

        A tracker's joints slide along the bones, which fixed bones could follow only by bending.
        """
        fingers = joints[1:].reshape(5, 4, 3)
        bones = np.diff(fingers, axis=1)
        ratios = self.shape.lengths / (np.linalg.norm(bones, axis=-1) + 1e-6)
        changes = np.cumsum(_OWN_LENGTH_SHARE * (ratios - 1)[..., None] * bones, 1)
        shifts = np.concatenate([np.zeros((5, 1, 3)), changes], 1)
        return np.vstack([joints[:1], (fingers + shifts).reshape(20, 3)])

    def _solved(self, start: HandPose, frames: Frames, steps: int) -> tuple[float, HandPose]:
        """Return the cost and the pose after so many steps."""
        start = HandPose(*(np.asarray(x, np.float32) for x in start))
        with jax.default_matmul_precision("highest"):
            solution = solve(start, frames, self.shape, _STIFFNESS, steps)
        return float(np.asarray(solution.cost)[0]), HandPose(*map(np.asarray, solution.hand_pose))

    def _learn(self, joints: np.ndarray) -> None:
        """Update the shape with one more frame's (21, 3) joints in the palm's axes."""
        fingers = joints[1:].reshape(5, 4, 3) - joints[0]
        knuckles = fingers[:, 0].copy()
        # These define the palm's axes, and one camera hardly sees how the palm is arched.
        knuckles[:, 2], knuckles[_MIDDLE_FINGER, 0] = (
            STANDARD.knuckles[:, 2],
            STANDARD.knuckles[_MIDDLE_FINGER, 0],
        )
        lengths = np.linalg.norm(np.diff(fingers, axis=1), axis=-1)
        self._measured.append(flat_shape(Shape(knuckles, lengths, STANDARD.thumb_roll)))
        standard = flat_shape(STANDARD)
        blended = standard + _SHAPE_TRUST * (np.median(self._measured, 0) - standard)
        self.shape = _at_hand_length(as_shape(blended))


def _at_hand_length(shape: Shape) -> Shape:
    """Scale a shape so that it is `HAND_LENGTH` long from the wrist to the middle fingertip."""
    length = np.linalg.norm(shape.knuckles[_MIDDLE_FINGER]) + shape.lengths[_MIDDLE_FINGER].sum()
    return Shape(*(np.asarray(x, np.float32) for x in scaled(shape, HAND_LENGTH / length)))

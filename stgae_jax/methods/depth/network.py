"""The depth prior's network. It sees landmarks and no picture, and takes them for a right hand.

A bone that looks short points along the line of sight, or is short. Only the whole clip can tell
which, so each block also reads a summary of the clip. The summary is a weighted mean over frames.
It can be taken from a few frames and then used for any number, or be kept as a running mean.

Each moment is scaled by itself. A network that sees how large the hand is beside other frames
takes a part of every approach to the camera for a change of pose.
"""

from functools import partial
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stgae_jax.kinematics.anatomy import POINTS
from stgae_jax.motion.shapes import shape_checked

NEIGHBOUR_SECONDS = 0.1
"""Each frame is seen together with the frames this long before and after it."""

_PARENTS = np.array(POINTS.parents[1:])
_KNUCKLES = np.array([5, 9, 13, 17])
_SIDE_BY_SIDE = (np.eye(5, k=1) + np.eye(5, k=-1)).astype(np.float32)
_USUAL_SIZE = 14.0  # all 20 bones end to end, in radii of the hand in the picture
_USUAL_DEPTH_ERROR = 0.15  # radii
_USUAL_SIZE_ERROR = 0.05
_OUTPUTS = 2 * 21 + 3
_TINY = 1e-4
# A residual branch starts small, so that the deep network starts near the identity.
_Branch = partial(
    nn.Dense, kernel_init=nn.initializers.variance_scaling(0.3**2, "fan_in", "normal")
)


class Moments(NamedTuple):
    """T moments of one clip. Each is three frames: the one before, its own, and the one after."""

    landmarks: Float[Array, "T 3 21 3"]  # in any one unit, and finite also where not seen
    seen: Bool[Array, "T 3"]

    def mirrored(self, mirror: Array | bool = True) -> "Moments":
        """Return the same moments with a left hand turned into a right one, if `mirror`."""
        flip = jnp.where(mirror, jnp.array([-1.0, 1, 1]), 1)
        return self._replace(landmarks=self.landmarks * flip.astype(self.landmarks.dtype))


Summary = tuple[Array, ...]
"""What each block knows of a clip as a whole."""


class Estimate(NamedTuple):
    """The answer for each moment. Lengths are in the landmarks' unit."""

    depth: Float[Array, "T 21"]  # about the hand's middle
    depth_error: Float[Array, "T 21"]  # the mean absolute error that the network expects
    log_size: Float[Array, " T"]  # of all 20 bones, end to end
    log_size_error: Float[Array, " T"]
    right: Float[Array, " T"]  # the log-odds that it is a right hand, as was assumed


class Block(nn.Module):
    """One round of messages on the hand's graph: a node for the palm, and one for each finger."""

    message_width: int
    summary_width: int

    @nn.compact
    def __call__(
        self, palm: Array, fingers: Array, weights: Array, summary: Array | None
    ) -> tuple[Array, Array, Array]:
        """Update the (T, C) palm and the (T, 5, C) fingers, and return them with the summary.

        Without a `summary`, one is made of the moments whose (T,) `weights` are 1.
        """
        normed_palm, normed_fingers = nn.LayerNorm()(palm), nn.LayerNorm()(fingers)
        if summary is None:
            # A frame tells of some bones and not of others, so each channel has its own gate.
            told = nn.Dense(2 * self.summary_width, name="tell")(normed_palm)
            values, gates = jnp.split(told, 2, -1)
            gates = weights[:, None] * nn.sigmoid(gates)
            summary = (gates * values).sum(0) / (gates.sum(0) + _TINY)

        # Fingers to the palm.
        gathered = jnp.concatenate([normed_palm, normed_fingers.reshape(len(palm), -1)], -1)
        from_clip = nn.Dense(self.message_width, use_bias=False, name="from_clip")(summary)
        message = nn.silu(nn.Dense(self.message_width, name="gather")(gathered) + from_clip)
        palm += _Branch(palm.shape[-1], name="to_palm")(message)

        # The palm to each finger, and each finger to its neighbours. Fingers share their weights.
        width = fingers.shape[-1]
        fingers += _Branch(5 * width, name="scatter")(message).reshape(fingers.shape)
        beside = jnp.einsum("fg,tgc->tfc", _SIDE_BY_SIDE, normed_fingers)
        inner = nn.Dense(2 * width, name="finger_in")(jnp.concatenate([fingers, beside], -1))
        fingers += _Branch(width, name="finger_out")(nn.silu(inner))
        return palm, fingers, summary


class Network(nn.Module):
    """Blocks on the hand's graph, which predict a change of each joint's depth."""

    palm_width: int
    finger_width: int
    message_width: int
    summary_width: int
    blocks: int

    @nn.compact
    def __call__(
        self, moments: Moments, summary: Summary | None = None
    ) -> tuple[Estimate, Summary]:
        """Estimate each moment. Without a `summary`, make one of these moments."""
        points, radius = upright(moments.landmarks)
        weights = moments.seen[:, 1].astype(points.dtype)
        of_fingers = _finger_features(points, moments.seen)
        of_hand = [of_fingers.reshape(len(points), -1), moments.seen[:, ::2]]

        palm = nn.Dense(self.palm_width, name="palm")(jnp.concatenate(of_hand, -1))
        fingers = nn.Dense(self.finger_width, name="fingers")(of_fingers)
        marks = self.param("which_finger", nn.initializers.normal(0.5), (5 * self.finger_width,))
        fingers += marks.reshape(5, -1)
        summaries = []
        for known in summary or [None] * self.blocks:
            block = Block(self.message_width, self.summary_width)
            palm, fingers, known = block(palm, fingers, weights, known)
            summaries.append(known)

        both = jnp.concatenate([palm, fingers.reshape(len(palm), -1)], -1)
        # Muon is for hidden layers, and leaves a flat kernel to Adam.
        kernel = self.param("outputs", nn.initializers.zeros, (both.shape[-1] * _OUTPUTS,))
        outputs = 0.1 * (both @ kernel.reshape(-1, _OUTPUTS))
        change, depth_error = outputs[:, :21], outputs[:, 21:42]
        size, size_error, right = outputs[:, 42:].T
        depth = points[:, 1, 2] + change
        # Each output is scaled so that its usual values are about 1.
        estimate = Estimate(
            radius[:, None] * (depth - depth.mean(1, keepdims=True)),
            radius[:, None] * _USUAL_DEPTH_ERROR * jnp.exp(depth_error.clip(-4, 3)),
            jnp.log(_USUAL_SIZE * radius) + 0.3 * size,
            _USUAL_SIZE_ERROR * jnp.exp(size_error.clip(-4, 3)),
            4 * right,
        )
        return estimate, tuple(summaries)


@shape_checked
def upright(landmarks: Float[Array, "T 3 21 3"]) -> tuple[Float[Array, "T 3 3 21"], Array]:
    """Centre each frame, and turn and scale a moment so that its palm points along x with radius 1.

    Returns the points with the joints last, which is quicker, and the (T,) radii.
    """
    points = landmarks.swapaxes(-1, -2)
    x, y, z = jnp.moveaxis(points - points.mean(-1, keepdims=True), 2, 0)
    squared = (x[:, 1] ** 2 + y[:, 1] ** 2).mean(-1)
    radius = jnp.sqrt(jnp.where(squared > 0, squared, 1))
    x, y, z = (v / radius[:, None, None] for v in (x, y, z))
    along_x, along_y = (v[:, 1, _KNUCKLES].mean(-1) - v[:, 1, 0] for v in (x, y))
    along_x += _TINY  # a palm that points at the camera has no direction
    length = jnp.sqrt(along_x**2 + along_y**2 + _TINY**4)
    cos, sin = (along_x / length)[:, None, None], (along_y / length)[:, None, None]
    return jnp.stack([cos * x + sin * y, cos * y - sin * x, z], 2), radius


def bones_of(points: Array) -> Array:
    """Return the (..., 3, 20) bones of (..., 3, 21) joints, each from its parent."""
    return points[..., 1:] - points[..., _PARENTS]


def _finger_features(points: Array, seen: Array) -> Array:
    """Describe each finger's four bones as (T, 5, C) numbers of about unit size."""
    now = points[:, 1]
    bones = bones_of(now)
    lengths = jnp.sqrt(bones[:, :1] ** 2 + bones[:, 1:2] ** 2 + 0.03**2)
    moves = (points[:, ::2] - now[:, None])[..., 1:] * seen[:, ::2, None, None]
    # A cut or a glitch must not swamp the rest.
    moves = jnp.tanh(3 * moves).reshape(len(now), 6, 20)
    rows = [now[..., 1:], 2 * bones, 4 * (lengths - 0.6), bones[:, :2] / lengths, moves]
    features = jnp.concatenate(rows, 1).reshape(len(now), -1, 5, 4)
    return features.swapaxes(1, 2).reshape(len(now), 5, -1)

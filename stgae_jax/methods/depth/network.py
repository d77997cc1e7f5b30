"""The depth prior's network. It sees landmarks and no picture, and takes them for a right hand.

Its input is "moments": frames, each with a neighbour before and after it. `api` prepares them, and
`method` trains on them. A hand's "radius" is the root mean square distance of its joints from their
centre, in the picture.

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
_ADJACENT_FINGERS = (np.eye(5, k=1) + np.eye(5, k=-1)).astype(np.float32)

# What an output of zero stands for.
_USUAL_SIZE = 14.0  # all 20 bones end to end, in radii of the hand in the picture
_USUAL_DEPTH_ERROR = 0.15  # radii
_USUAL_SIZE_ERROR = 0.05  # of the size's logarithm

# For each joint a change of depth and its error; then the size, its error, and the side.
_JOINTS = 21
_OUTPUTS = 2 * _JOINTS + 3
# Each output is scaled so that its usual values are about 1.
_OUTPUT_SCALE = 0.1  # of all outputs
_LOG_SIZE_SCALE = 0.3
_LOG_ODDS_SCALE = 4
_LOG_ERROR_RANGE = (-4, 3)  # of an expected error over the usual one

# The features are shifted and scaled to about unit size. Lengths are in radii.
_BONE_SCALE = 2
_USUAL_BONE_LENGTH = 0.6  # in the picture
_BONE_LENGTH_SCALE = 4
_MIN_BONE_LENGTH = 0.03  # so that a bone that points at the camera divides nothing by zero
_MOVE_SCALE = 3

_TINY = 1e-4  # keeps divisions finite
# A residual branch starts small, so that the deep network starts near the identity.
_Branch = partial(
    nn.Dense, kernel_init=nn.initializers.variance_scaling(0.3**2, "fan_in", "normal")
)


class Moments(NamedTuple):
    """T moments of one clip. Each is three frames: the one before, its own, and the one after."""

    landmarks: Float[Array, "T 3 21 3"]  # in any one unit, and finite also where not seen
    seen: Bool[Array, "T 3"]  # False for a frame that is lost, or lies beyond the clip

    def mirrored(self, mirror: Array | bool = True) -> "Moments":
        """Return the moments with x negated where `mirror` holds, which swaps the hand's side."""
        flip = jnp.where(mirror, jnp.array([-1.0, 1, 1]), 1)
        return self._replace(landmarks=self.landmarks * flip.astype(self.landmarks.dtype))


Summary = tuple[Array, ...]
"""For each block, a vector of features of the clip as a whole."""


class Estimate(NamedTuple):
    """The network's output for each moment. Lengths are in the landmarks' unit."""

    depth: Float[Array, "T 21"]  # about the hand's middle
    depth_error: Float[Array, "T 21"]  # the mean absolute error that the network expects
    log_size: Float[Array, " T"]  # the logarithm of the summed lengths of all 20 bones
    log_size_error: Float[Array, " T"]  # the mean absolute error that it expects of that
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
        normed_palm = nn.LayerNorm()(palm)
        normed_fingers = nn.LayerNorm()(fingers)
        if summary is None:
            # A frame tells of some bones and not of others, so each channel has its own gate.
            projected = nn.Dense(2 * self.summary_width, name="tell")(normed_palm)
            values, gates = jnp.split(projected, 2, -1)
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
        neighbours = jnp.einsum("fg,tgc->tfc", _ADJACENT_FINGERS, normed_fingers)
        inner = nn.Dense(2 * width, name="finger_in")(jnp.concatenate([fingers, neighbours], -1))
        fingers += _Branch(width, name="finger_out")(nn.silu(inner))
        return palm, fingers, summary


class Network(nn.Module):
    """A graph network over the palm and the five fingers, which corrects each joint's depth."""

    palm_width: int
    finger_width: int
    message_width: int
    summary_width: int
    blocks: int

    @nn.compact
    def __call__(
        self, moments: Moments, summary: Summary | None = None
    ) -> tuple[Estimate, Summary]:
        """Return each moment's estimate, and the summary of the clip that it used.

        Without a `summary`, it makes one of these moments.
        """
        points, radius = upright(moments.landmarks)
        weights = moments.seen[:, 1].astype(points.dtype)
        finger_features = _finger_features(points, moments.seen)
        # Of a moment's three frames, 1 is its own, and ::2 are its neighbours.
        hand_features = [finger_features.reshape(len(points), -1), moments.seen[:, ::2]]

        palm = nn.Dense(self.palm_width, name="palm")(jnp.concatenate(hand_features, -1))
        fingers = nn.Dense(self.finger_width, name="fingers")(finger_features)
        # Fingers share their weights, so each learns a vector that tells which one it is.
        embedding = self.param(
            "which_finger", nn.initializers.normal(0.5), (5 * self.finger_width,)
        )
        fingers += embedding.reshape(5, -1)
        summaries = []
        for block_summary in summary or [None] * self.blocks:
            block = Block(self.message_width, self.summary_width)
            palm, fingers, block_summary = block(palm, fingers, weights, block_summary)
            summaries.append(block_summary)

        nodes = jnp.concatenate([palm, fingers.reshape(len(palm), -1)], -1)
        # The Muon optimiser suits only hidden layers. Stored flat, this kernel is left to Adam.
        kernel = self.param("outputs", nn.initializers.zeros, (nodes.shape[-1] * _OUTPUTS,))
        outputs = _OUTPUT_SCALE * (nodes @ kernel.reshape(-1, _OUTPUTS))
        change = outputs[:, :_JOINTS]
        depth_error = outputs[:, _JOINTS : 2 * _JOINTS]
        size, size_error, right = outputs[:, 2 * _JOINTS :].T
        depth = points[:, 1, 2] + change
        estimate = Estimate(
            depth=radius[:, None] * (depth - depth.mean(1, keepdims=True)),
            depth_error=radius[:, None] * _USUAL_DEPTH_ERROR * _error_factor(depth_error),
            log_size=jnp.log(_USUAL_SIZE * radius) + _LOG_SIZE_SCALE * size,
            log_size_error=_USUAL_SIZE_ERROR * _error_factor(size_error),
            right=_LOG_ODDS_SCALE * right,
        )
        return estimate, tuple(summaries)


def _error_factor(output: Array) -> Array:
    """Turn an output into a positive, bounded factor on the usual error."""
    return jnp.exp(output.clip(*_LOG_ERROR_RANGE))


@shape_checked
def upright(landmarks: Float[Array, "T 3 21 3"]) -> tuple[Float[Array, "T 3 3 21"], Array]:
    """Normalise each moment's position, size and rotation in the picture.

    Each frame is centred. All three are then rotated about z and scaled alike, so that the middle
    frame's palm points along x and its radius is 1.

    Returns:
        The points, with the joints on the last axis since that is quicker, and the (T,) radii.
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
    """Describe each finger by (T, 5, C) features, from the (T, 3, 3, 21) points of `upright`.

    Each of its four bones gives its end joint, its vector, its length and direction in the picture,
    and its end's moves to the two neighbouring frames, where the (T, 3) `seen` has them.
    """
    now = points[:, 1]
    bones = bones_of(now)
    lengths = jnp.sqrt(bones[:, :1] ** 2 + bones[:, 1:2] ** 2 + _MIN_BONE_LENGTH**2)
    moves = (points[:, ::2] - now[:, None])[..., 1:] * seen[:, ::2, None, None]
    # A cut or a glitch must not swamp the rest.
    moves = jnp.tanh(_MOVE_SCALE * moves).reshape(len(now), 2 * 3, 20)
    rows = [
        now[..., 1:],
        _BONE_SCALE * bones,
        _BONE_LENGTH_SCALE * (lengths - _USUAL_BONE_LENGTH),
        bones[:, :2] / lengths,
        moves,
    ]
    features = jnp.concatenate(rows, 1).reshape(len(now), -1, 5, 4)
    return features.swapaxes(1, 2).reshape(len(now), 5, -1)

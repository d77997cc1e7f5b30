"""From keypoints to a pose: the two transformers, the CNN baseline and the discriminator.

Each side passes through the one network, the right one mirrored.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.kinematics.anatomy import HIGH, LOW, POINTS, RELAXED
from stgae_jax.kinematics.arms import LENGTHS, MIRRORS, ArmPose, axes_from, from_bones, unit
from stgae_jax.methods.pahmt.keypoints import Keypoints
from stgae_jax.motion.geometry import length
from stgae_jax.motion.shapes import Scalar, shape_checked
from stgae_jax.motion.temporal import blur, lagged

Architecture = Literal["pahmt", "ahmt", "cnn"]
_VECTORS = 7  # the shoulder line, upper arm, forearm, up, elbow hinge, hand, back of the hand
OUTPUTS = 3 * _VECTORS + 21
_BONES = np.append(2 * LENGTHS[:2].sum(), LENGTHS[2:])
_RELAXED_LOGITS = np.log((RELAXED - LOW) / (HIGH - RELAXED))


class Inputs(NamedTuple):
    """Which optional inputs a network gets. `PahmtConfig` says what each is."""

    other_hand: bool
    arm_lengths: bool
    hips: bool

    @property
    def tokens(self) -> int:
        """The tokens in a frame. There are always 21 for the hand, 5 for the arms and 1 for up."""
        return 27 + 21 * self.other_hand + 3 * self.arm_lengths + self.hips


class Network(nn.Module):
    """The generator: a temporal transformer or a CNN, and for PAHMT a spatial transformer too."""

    architecture: Architecture
    widths: tuple[int, int]  # temporal, spatial
    layers: tuple[int, int]
    outputs: int

    @nn.compact
    @shape_checked
    def __call__(self, tokens: Float[Array, "T J 3"]) -> Float[Array, "T C"]:
        """Map J tokens in each of T frames to (T, outputs). Untrained, it returns zeros."""
        (frames, joints, _), (width, narrow) = tokens.shape, self.widths
        h = _conv(nn.gelu(_conv(tokens.reshape(frames, -1), 2 * width, 3)), width, 1)
        if self.architecture == "cnn":
            for _ in range(2 * self.layers[0]):
                h += 0.5 * nn.gelu(_conv(nn.LayerNorm()(h), width, 3))
        else:
            h += self.param("time", nn.initializers.normal(0.02), (frames, width))
            for _ in range(self.layers[0]):
                h = _Block(heads=4)(h)
        if self.architecture == "pahmt":
            regression = self.param("regression", nn.initializers.normal(0.02), (1, 1, narrow))
            z = jnp.hstack([jnp.tile(regression, (frames, 1, 1)), nn.Dense(narrow)(tokens)])
            z += self.param("joints", nn.initializers.normal(0.5), (1, joints + 1, narrow))
            for layer in range(self.layers[1], 0, -1):
                # Only the regression token is read, so the last layer computes no other.
                z = _Block(heads=max(narrow // 16, 1), queries=1 if layer == 1 else None)(z)
            h += nn.Dense(width)(z[:, 0])
        h += _conv(nn.gelu(_conv(nn.LayerNorm()(h), 2 * width, 1)), width, 1)
        return 0.2 * _conv(h, self.outputs, 3, kernel_init=nn.initializers.zeros)


class Discriminator(nn.Module):
    """A small CNN along time, which tells real motion from the generator's."""

    @nn.compact
    @shape_checked
    def __call__(self, poses: Float[Array, "T C"]) -> Scalar:
        """Return the logit that one side's (T, C) poses are real motion."""
        h = jnp.hstack([poses[1:], jnp.arcsinh(10 * jnp.diff(poses, axis=0))])
        for width in (32, 32, 32):
            h = nn.leaky_relu(_conv(h, width, 3)[::2], 0.2)
        return nn.Dense(1)(h.mean(0))[0]


class _Block(nn.Module):
    """One transformer layer (Eq. 5 and 6), which attends over the last axis but one."""

    heads: int
    queries: int | None = None

    @nn.compact
    def __call__(self, z: Array) -> Array:
        width, normed = z.shape[-1], nn.LayerNorm()(z)
        z, asking = z[..., : self.queries, :], normed[..., : self.queries, :]
        queries, keys, values = (
            nn.Dense(width)(x).reshape(*x.shape[:-1], self.heads, -1).swapaxes(-2, -3)
            for x in (asking, normed, normed)
        )
        weights = jax.nn.softmax(queries @ keys.swapaxes(-1, -2) / keys.shape[-1] ** 0.5)
        z += 0.5 * nn.Dense(width)((weights @ values).swapaxes(-2, -3).reshape(z.shape))
        return z + 0.5 * nn.Dense(width)(nn.gelu(nn.Dense(2 * width)(nn.LayerNorm()(z))))


def _conv(x: Array, width: int, taps: int, **options: object) -> Array:
    """Convolve (T, C) features along time, as one matrix product."""
    stacked = x if taps == 1 else jnp.hstack(lagged(x, range(-(taps // 2), taps // 2 + 1)))
    return nn.Dense(width, **options)(stacked)  # type: ignore[arg-type]


@shape_checked
def estimates(
    network: Callable[[Array], Array], keypoints: Keypoints, inputs: Inputs
) -> Float[Array, "T 2 C"]:
    """Run the network on each side, and return (T, 2, OUTPUTS) for `pose_of`.

    The outputs are seven vectors and the fingers' logits, which can be blended and interpolated.
    The network's vectors are corrections to a first guess from the smoothed arms.
    """
    if inputs.arm_lengths:
        stretch = keypoints.lengths / _BONES
        stretch = jnp.clip(stretch / (stretch.mean() + 1e-30), 0.3, 2)
        keypoints = keypoints._replace(arms=stretch[..., None] * keypoints.arms, lengths=stretch)

    def side(own: Keypoints, other: Keypoints) -> Array:
        steady = blur(own.arms, jnp.float32(1.5))
        palm = own.hands[:, 5::4].mean(1)
        # The image is turned so that the hand points along x, and the answer is turned back.
        along = unit(blur(2 * palm + steady[:, 2, :2], jnp.float32(2)) + 1e-3)
        rotations = axes_from(
            jnp.pad(along, ((0, 0), (0, 1))), along @ np.array([[0, 1, 0], [-1, 0, 0]], np.float32)
        )
        up = jnp.broadcast_to(np.array([0, -1, 0], np.float32), (len(palm), 1, 3))
        tokens = [_hand_tokens(own), own.arms, other.arms[:, 1:] * MIRRORS[1], up]
        tokens += [_hand_tokens(other) * MIRRORS[1]] if inputs.other_hand else []
        tokens += [2 * jnp.log(own.lengths)[..., None] * np.eye(3)[2]] if inputs.arm_lengths else []
        tokens += [own.spine[:, None]] if inputs.hips else []
        vectors, fingers = jnp.split(
            network(2 * jnp.hstack(tokens) @ rotations), [3 * _VECTORS], -1
        )
        hinge = jnp.cross(steady[:, 2:], steady[:, 1:2])
        trunk = 0.5 * up
        if inputs.hips:
            spine = blur(own.spine, jnp.float32(3))[:, None]
            trunk = jnp.where(own.spine.any(), spine, trunk)
        first = jnp.hstack([steady, trunk, 1.5 * hinge, steady[:, 2:], 0.3 * (hinge + up)])
        vectors = first + vectors.reshape(len(first), -1, 3) @ rotations.swapaxes(1, 2)
        return jnp.hstack([vectors.reshape(len(first), -1), 2 * fingers])

    return jax.vmap(side, 1, 1)(keypoints, jax.tree.map(lambda x: x[:, ::-1], keypoints))


@shape_checked
def pose_of(found: Float[Any, "T 2 C"]) -> ArmPose:
    """Turn the network's estimates into a pose within the fingers' limits, in NumPy or JAX."""
    xp = found.__array_namespace__()
    vectors = found[..., :-21].reshape(len(found), 2, _VECTORS, 3)
    across, upper, lower, up, hinge, hand, back = (vectors[:, :, i] for i in range(_VECTORS))
    torso = axes_from(across[:, 0] - across[:, 1] * MIRRORS[1], (up * MIRRORS).sum(1))
    fingers = LOW + (HIGH - LOW) * (1 + xp.tanh((found[..., -21:] + _RELAXED_LOGITS) / 2)) / 2
    return from_bones(torso, axes_from(upper, hinge), lower, axes_from(hand, back), fingers)


def _hand_tokens(side: Keypoints) -> Array:
    """Return one hand's (T, 21, 3) tokens.

    The paper pads x and y with zero. Here the third number says whether the hand is missed (at the
    wrist), how its box grows (at the next point), and how long each other bone seems.
    """
    logs, seen = jnp.log(jnp.where(side.sizes > 0, side.sizes, 1)), side.sizes > 0
    growth = seen * (logs - logs.sum() / jnp.maximum(seen.sum(), 1))
    bones = length(side.hands - side.hands[:, list(POINTS.parents)])[:, 2:]
    third = jnp.column_stack([side.missed, 2 * growth, 3 * bones - 0.6])
    return jnp.concatenate([1.5 * side.hands, third[..., None]], -1)

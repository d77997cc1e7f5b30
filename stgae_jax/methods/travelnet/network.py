"""TravelNet's two networks: an encoder that finds key poses, and a decoder that joins two of them.

`method` trains them and `api` runs them. Motion is (T, 21) radians of the physical hand, and shapes
have the standard size.

Terms:
    mode: the pose to which mean-shift carries a frame. Frames that share one form a cluster.
    bandwidth: the distance in radians within which mean-shift draws poses together.
    move: the poses from one key pose to the next.
    guide: a move before it is bent round collisions. It is the joiner's curve, or a straight line.
    depth: the mm by which two of the hand's capsules overlap, for each of P pairs that can collide.

The bare factors and offsets in the lists of features only scale the networks' inputs, and those on
their outputs set where training starts. The shipped weights depend on all of them.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.kinematics.anatomy import HIGH, LOW, RELAXED, STANDARD, Shape, flat_shape
from stgae_jax.kinematics.collision import contacts
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.motion.geometry import length
from stgae_jax.motion.shapes import AngleMotion, Features, shape_checked
from stgae_jax.nn.layers import GraphBlock, embed, weights_from

_DILATIONS = (1, 2, 4)  # frames between the taps of each of the encoder's blocks
# A pose that comes again is another key, so frames gather only with those nearby in time.
_NEIGHBOURS = 8  # frames on either side
_MEAN_SHIFT_STEPS = 3
_INITIAL_BANDWIDTH = 0.2  # radians, before training
_OWN_TRAVEL_WEIGHT = 0.15  # how much a frame's own step counts, beside 1 for that of its mode

REACH = 1 + sum(_DILATIONS) + _NEIGHBOURS * (1 + _MEAN_SHIFT_STEPS)
"""The frames on either side that a frame's mode depends on."""
POSES = 33
"""The poses in a move, both ends included."""

_CONTACT_MARGIN = 1.0  # mm before their allowed depth at which two capsules start to push


class Modes(NamedTuple):
    """These are the encoder's results for each frame."""

    poses: Any  # (T, 21) the mode at which the frame ends up
    attention: Any  # (T,) from 0 to 1: how much the frame counts in mean-shift
    travel: Any  # (T,) how far the motion has gone since the frame before, in bandwidths


class Encoder(nn.Module):
    """The encoder (the paper's Eq. 7) gathers a motion's frames into modes by mean-shift."""

    width: int

    @nn.compact
    @shape_checked
    def __call__(self, angles: AngleMotion, bandwidth_scale: Array | float = 1.0) -> Modes:
        """Return each frame's mode. `bandwidth_scale` multiplies the learned bandwidth."""
        to_previous, _, to_next = jnp.unstack(around(angles, 1) - angles[:, None], axis=1)
        differences = [to_previous.T, to_next.T, (to_previous + to_next).T]
        features = [
            (angles - RELAXED).T,
            *(jnp.arcsinh(20 * x) for x in differences),
            *(jnp.log(length(x.T) + 0.01) / 2 + 1 for x in differences),
        ]
        h = embed(features, self.width, "embed")
        for dilation in _DILATIONS:
            h = GraphBlock(dilation)(h)
        summary = nn.leaky_relu(nn.Dense(4 * self.width)(jnp.hstack([h.mean(0), h.max(0)])))
        attention = jax.nn.sigmoid(nn.Dense(1, name="attention")(summary))[:, 0]

        # The paper's offset: here it takes each frame to a blend of its neighbours.
        logits = nn.Dense(2 * _NEIGHBOURS + 1, name="offset")(summary)
        weights = jax.nn.softmax(logits + around(jnp.log(attention + 1e-6), _NEIGHBOURS))
        poses = jnp.einsum("tk,tka->ta", weights, around(angles, _NEIGHBOURS))

        learned_scale = jnp.exp(3 * self.param("bandwidth", nn.initializers.zeros, ()))
        bandwidth = _INITIAL_BANDWIDTH * learned_scale * bandwidth_scale
        for _ in range(_MEAN_SHIFT_STEPS):
            poses = _mean_shift_step(poses, attention, bandwidth)

        mode_steps, own_steps = (
            length(jnp.diff(x, axis=0, prepend=x[:1])) for x in (poses, angles)
        )
        # A frame with less attention than its neighbours may be jitter, so its step counts less.
        relative_attention = jnp.minimum(attention / around(attention, _NEIGHBOURS).mean(1), 1)
        travel = mode_steps + _OWN_TRAVEL_WEIGHT * relative_attention * own_steps
        return Modes(poses, attention, travel / bandwidth)


@shape_checked
def clusters_of(travel: Float[Any, " T"], moves: Any) -> Any:
    """Return each frame's cluster number, which rises from 0 to about `moves` as the hand travels.

    `travel` is each frame's distance from the one before, as a NumPy or JAX array.
    """
    xp = travel.__array_namespace__()
    # A move's error grows with both its size and its duration, hence the root.
    shares = capped_shares(xp.sqrt(travel + 1e-9), moves)
    rounded_progress = xp.floor(xp.cumsum(shares) + 0.5)
    return xp.cumsum(xp.diff(rounded_progress, prepend=rounded_progress[:1]) > 0)


def capped_shares(shares: Any, total: Any) -> Any:
    """Scale NumPy or JAX shares so that they sum to about `total`, with none above 1.

    A frame can hold only one key, however far it jumps. What the cap takes goes to the others.
    """
    xp = shares.__array_namespace__()
    for _ in range(10):
        shares = xp.minimum(shares * (total / (shares.sum() + 1e-12)), 1)
    return shares


@shape_checked
def misfits(angles: AngleMotion, modes: Modes) -> Float[Any, " T"]:
    """Return each frame's squared distance from its mode, divided by its attention.

    In each cluster, the frame with the least is the key.
    """
    return (((angles - modes.poses) ** 2).sum(-1) + 1e-3) / (modes.attention + 1e-6)


def _mean_shift_step(poses: Array, attention: Array, bandwidth: Array) -> Array:
    """Move each pose to the mean of its neighbours in time, weighted by likeness and attention."""
    offsets = around(poses, _NEIGHBOURS) - poses[:, None]
    kernel = jnp.exp(-2 * jnp.sum(offsets**2, -1) / bandwidth**2)
    weights = kernel * (around(attention, _NEIGHBOURS) + 1e-6)
    return poses + jnp.sum(weights[..., None] * offsets, 1) / weights.sum(1, keepdims=True)


def around(x: Array, reach: int) -> Array:
    """Return (T, 2 reach + 1, ...): each frame amid its neighbours. The ends repeat."""
    return x[np.clip(np.arange(len(x))[:, None] + np.arange(-reach, reach + 1), 0, len(x) - 1)]


class Decoder(nn.Module):
    """The decoder makes a move by bending its guide round collisions.

    It works from coarse to fine: it refines a few poses `passes` times, doubles them, and repeats
    that at each of its `levels`. A guide on which nothing collides stays as it is.
    """

    width: int
    levels: int
    passes: int
    pushing: bool  # whether contacts also push the fingers apart directly

    @nn.compact
    @shape_checked
    def __call__(self, guide: AngleMotion, shape: Shape) -> AngleMotion:
        """Return a move of POSES poses with the ends of its guide, for a hand of this shape."""
        constant = jax.lax.stop_gradient(guide)
        allowed = allowed_depths(constant, shape)
        blocked = jnp.tanh(excess_depths(constant[1::2], shape, allowed).max())
        refine = nn.scan(
            _Refiner, variable_broadcast="params", split_rngs={"params": False}, length=self.passes
        )(self.width, self.pushing, guide, shape, allowed, blocked, name="refiner")

        strides = [2**level for level in range(self.levels)][::-1]
        path = guide[:: strides[0]]
        h = jnp.zeros((21, len(path), self.width))
        for stride in strides:
            (path, h), _ = refine((path, h), None)
            if stride > 1:
                path = guide[:: stride // 2] + _with_midpoints(path - guide[::stride])
                h = jax.vmap(_with_midpoints)(h)
        return path


class _Refiner(nn.Module):
    """This is one pass of the decoder. All passes and levels share its weights."""

    width: int
    pushing: bool
    guide: Array  # (POSES, 21)
    shape: Shape
    allowed: Array  # (P,) mm of depth that count as no collision
    blocked: Array  # from 0, if the guide is free, to 1. It scales every change.

    @nn.compact
    def __call__(self, carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        """Move a (T, 21) path's inner poses out of collision, and update its hidden features."""
        path, h = carry
        progress = jnp.arange(len(path)) / (len(path) - 1)
        start, end = path[:1].T, path[-1:].T
        detour = (path - self.guide[:: (POSES - 1) // (len(path) - 1)]).T  # (21, T)
        push, depths = self._contact_features(jax.lax.stop_gradient(path))
        features = [
            path.T - RELAXED[:, None],
            end - start,
            3 * detour,
            push,
            _blurred(push),
            3 * (_blurred(detour) - detour),
            2 * progress - 1,
            4 * progress * (1 - progress),
            depths.max(-1),
            jnp.log2(len(path) / 17),  # the level: -1, 0 and 1 at about 9, 17 and 33 poses
        ]
        embedding = self.param("identity", nn.initializers.normal(0.3), (21, 1, self.width))
        h = 0.5 * h + embed(features, self.width, "embed") + embedding

        # A shape is 30 lengths in mm and one angle, which are scaled to be of like size.
        proportions = jnp.concatenate([jnp.ravel(x) for x in self.shape]) - flat_shape(STANDARD)
        of_move = jnp.append(proportions * np.repeat([0.1, 3], [30, 1]), end - start)
        of_poses = jnp.hstack([path - RELAXED, depths, jnp.tile(of_move, (len(path), 1))])
        last_block = GraphBlock()  # made first, since weights files number the blocks so
        h = last_block(NonLocal(4 * self.width)(GraphBlock()(h), of_poses))

        if self.pushing:
            free_change, push_gain, smoothing_logit = weights_from(h, 3, "head")
            change = _blurred(0.3 * free_change + (0.03 + 0.2 * push_gain) * push)
        else:
            free_change, smoothing_logit = weights_from(h, 2, "head")
            change = _blurred(0.3 * free_change)
        change += jax.nn.sigmoid(3 * smoothing_logit - 1) * (_blurred(detour) - detour)
        moved = jnp.clip(path + self.blocked * change.T, LOW, HIGH)
        is_inner = np.arange(len(path)) % (len(path) - 1) > 0
        return (jnp.where(is_inner[:, None], moved, path), h), None

    def _contact_features(self, path: Array) -> tuple[Array, Array]:
        """Return the (21, T) push of the contacts on each angle, and the (T, P) depths.

        The push leads down the gradient of the squared depths. Both are compressed in range.
        """

        def energy(path: Array) -> tuple[Array, Array]:
            """Return half the sum of the squared depths, and the depths."""
            depths = excess_depths(path, self.shape, self.allowed - _CONTACT_MARGIN)
            return jnp.sum(depths**2) / 2, depths

        gradient, depths = jax.grad(energy, has_aux=True)(path)
        return -jnp.arcsinh(gradient.T / 80), jnp.log1p(depths / 2)


def allowed_depths(path: AngleMotion, shape: Shape) -> Float[Array, " P"]:
    """Return the mm by which each pair of capsules may overlap on a path: as much as at an end."""
    ends = path[:: len(path) - 1]
    return jnp.maximum(contacts(forward_kinematics(ends, shape).points).depths.max(0), 0)


@shape_checked
def excess_depths(
    path: AngleMotion, shape: Shape, allowed: Float[Array, " P"]
) -> Float[Array, "T P"]:
    """Return the mm by which each pair of capsules overlaps more than is allowed, or else 0."""
    return jax.nn.relu(contacts(forward_kinematics(path, shape).points).depths - allowed)


@shape_checked
def at_shares(path: AngleMotion, shares: Float[Array, " K"]) -> Float[Array, "K 21"]:
    """Interpolate a path linearly at shares of its length, from 0 (its first pose) to 1."""
    frames_away = jnp.abs(shares[:, None] * (len(path) - 1) - np.arange(len(path)))
    return jnp.matmul(jax.nn.relu(1 - frames_away), path, precision="highest")


def joined(moves: Any) -> Any:
    """Lay (M, POSES, ...) NumPy or JAX moves end to end, with each shared key once (Eq. 1)."""
    xp = moves.__array_namespace__()
    return xp.concatenate([moves[:, :-1].reshape(-1, *moves.shape[2:]), moves[-1, -1:]])


def _with_midpoints(x: Array) -> Array:
    """Put the mean between each two rows, so that T rows become 2 T - 1."""
    repeated = jnp.repeat(x, 2, axis=0)
    return (repeated[1:] + repeated[:-1]) / 2


def _blurred(x: Array) -> Array:
    """Smooth (21, T) values over time by the kernel (1, 2, 1) / 4, with zeros beyond the ends."""
    padded = jnp.pad(x, ((0, 0), (1, 1)))
    return (padded[:, :-2] + 2 * x + padded[:, 2:]) / 4


class NonLocal(nn.Module):
    """This residual block lets each whole pose attend to all others of the move."""

    width: int

    @nn.compact
    @shape_checked
    def __call__(self, x: Features, pose_features: Float[Array, "T D"]) -> Features:
        """Update each angle's (21, T, C) features, given also what is known of each whole pose."""
        angles, frames, channels = x.shape
        narrowed = nn.Dense(4)(x).swapaxes(0, 1).reshape(frames, -1)
        poses = nn.leaky_relu(nn.Dense(self.width)(jnp.concatenate([narrowed, pose_features], -1)))
        queries, keys, values = jnp.split(nn.Dense(3 * self.width)(poses), 3, -1)
        poses += jax.nn.softmax(queries @ keys.T / self.width**0.5) @ values
        poses += nn.leaky_relu(nn.Dense(self.width)(poses))
        per_angle = nn.Dense(4 * angles)(poses).reshape(frames, angles, 4).swapaxes(0, 1)
        return x + 0.5 * nn.Dense(channels)(per_angle)

"""The joiner is the decoder's first part, which draws one smooth curve through many key poses.

It reads all the joined moves at once, by the graph blocks and the non-local attention of the
paper's §5.4, and gives each key a velocity. The moves on both sides share that velocity, so speed
does not jump at a key. `network.Decoder` then bends each move round any collision.

On a move of d frames from pose a to pose b, the pose at the share s of its time is

    x(s) = a + s (b - a) + f_a(s) + f_b(1 - s)

and each of its two keys adds a term that is zero at both ends and level at the far one:

    f_a(s) = (d v_a - (b - a)) s (1 - s)^p + c s² (1 - s)³
    f_b(s) = ((b - a) - d v_b) s (1 - s)^p + c s² (1 - s)³

Here v is the key's velocity, the decay p says how soon that gives way to the move's mean velocity,
and the bulge c shapes the middle. With p = 2 and c = 0 this is a cubic Hermite spline.

Keys may be padded to a fixed number by repeating the first or the last, with its frame number.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.kinematics.anatomy import HIGH, HINGES, LOW
from stgae_jax.motion.shapes import Features, shape_checked
from stgae_jax.nn.layers import GraphBlock, embed, weights_from

_NEAR_MOVES = 4  # that a key reads directly: two before it and two after it
_LEAST_STEP = 0.003  # radians in a move, under which all motion looks alike
_USUAL_FRAMES = 10  # in a move. Durations are read as multiples of this.
_LONGEST_FRAMES = 60  # in a move, beyond which all durations look alike
_NEAR_LIMIT = 0.05  # radians from a joint's limit, within which the network is told of it
_SHORTEST_DECAY = 2  # frames, for which a key's velocity lasts at least
_BULGE_SCALE = 8  # makes up for s² (1 - s)³, which is 0.035 at most
_ATTENTION_SPANS = np.array([1, 3, 10, 30])  # keys over which each head's weights fall by 1 / e

HEADS = len(_ATTENTION_SPANS)
"""The attention's heads, among which the joiner's width is shared."""

_FINGER = np.array([hinge.finger for hinge in HINGES])
_SAME_FINGER = np.equal.outer(_FINGER, _FINGER).astype(np.float32)
_FINGER_MEAN = _SAME_FINGER / _SAME_FINGER.sum(1, keepdims=True)
# Each of these (21, 21) matrices gives every angle a mean: over itself, its finger, or the hand.
_GROUP_MEANS = (np.eye(21, dtype=np.float32), _FINGER_MEAN, np.full((21, 21), 1 / 21, np.float32))


class Tangents(NamedTuple):
    """These are the joiner's results, which say how the curve passes each key.

    An axis of 2 is for the move before the key and the move after it.
    """

    velocity: Any  # (K, 21) v, in radians per frame
    decay: Any  # (K, 2, 21) p
    bulge: Any  # (K, 2, 21) c / d, in radians per frame


class Joiner(nn.Module):
    """The joiner predicts each key's `Tangents`, as weighted sums of the velocities of near moves.

    So an angle that is the same at all near keys stays still. The sums correct the velocities of a
    monotone cubic, which are what it gives with its last layer at zero.
    """

    width: int
    blocks: int

    @nn.compact
    @shape_checked
    def __call__(self, poses: Float[Array, "K 21"], frames: Float[Array, " K"]) -> Tangents:
        """Return the tangents at key poses in radians, which lie at these rising frames."""
        steps = _near_moves(jnp.diff(poses.T))  # (4, 21, K) radians
        durations = _near_moves(jnp.diff(frames))[:, None]  # (4, 1, K), and 0 where there is none
        both_sides = jnp.maximum(durations[1] + durations[2], 1)
        # A step is divided by a blend of its own duration and those at the key, so that a very
        # short move cannot fling a long one far out.
        velocities = steps / (durations / 2 + both_sides / 4)
        is_key = (durations[1] + durations[2] > 0)[0]

        h = embed(_features(poses, velocities * both_sides / 2, durations), self.width, "embed")
        h += self.param("identity", nn.initializers.normal(0.1), (21, 1, self.width))
        for _ in range(self.blocks):
            h = _JoinerBlock()(h, is_key)

        outputs = weights_from(h, 3 * _NEAR_MOVES + 2, "head")
        weights = outputs[:-2].reshape(3, *velocities.shape)
        velocity_change, *bulges = (weights * velocities).sum(1)
        # A finger that all but rests in one move must not be stirred by its other moves.
        sizes = jnp.sqrt(_FINGER_MEAN @ steps**2)
        liveliness = jnp.tanh(3 * sizes[1:3] / (sizes.max(0) + _LEAST_STEP))  # (2, 21, K)
        # At the first and the last key, the one move stands in for the missing one.
        has_move = durations[1:3] > 0
        liveliness, own_steps, own_durations = (
            jnp.where(has_move, x, x[::-1])
            for x in (liveliness, steps[1:3], durations[1:3].clip(1))
        )
        velocity = _monotone_velocity(own_steps, own_durations)
        velocity += liveliness.min(0) * velocity_change
        decay = 2 + own_durations / _SHORTEST_DECAY * jax.nn.sigmoid(2 * outputs[-2:] - 2)
        bulge = _BULGE_SCALE * liveliness * jnp.stack(bulges)
        return Tangents(velocity.T, decay.transpose(2, 0, 1), bulge.transpose(2, 0, 1))


def _monotone_velocity(steps: Array, durations: Array) -> Array:
    """Return the velocity at a key with which a cubic overshoots in neither of its two moves.

    It is a weighted harmonic mean of the two moves' velocities, or 0 where the angle turns back.
    The first axis of both arguments is for the move before the key and the move after it.
    """
    before, after = steps / durations
    weight_before, weight_after = durations + 2 * durations[::-1]
    same_way = before * after > 0
    divisor = jnp.where(same_way, weight_before * after + weight_after * before, 1)
    return same_way * (weight_before + weight_after) * before * after / divisor


def curve(poses: Any, frames: Any, tangents: Tangents, moves: Any, shares: Any) -> Any:
    """Return poses on the curve through the keys, within the joints' limits.

    All arguments are NumPy arrays, or else all are JAX arrays.

    Args:
        poses: (K, 21) the key poses, in radians.
        frames: (K,) their rising frame numbers.
        tangents: the joiner's results for them.
        moves: (...) for each pose wanted, its move. Move k goes from key k to key k + 1.
        shares: (...) for each pose wanted, the share s of that move's time, from 0 to 1.

    Returns:
        (..., 21) radians.
    """
    s = shares[..., None]
    step = poses[moves + 1] - poses[moves]
    duration = (frames[moves + 1] - frames[moves])[..., None]

    def key_term(key: Any, side: int, direction: int, s: Any) -> Any:
        """Return f(s) for the key at one end, from which the move lies in this direction."""
        lead = direction * (duration * tangents.velocity[key] - step)
        # The floor keeps the gradient by p finite at s = 1.
        fading = (1 - s).clip(1e-6) ** tangents.decay[key, side]
        return lead * s * fading + duration * tangents.bulge[key, side] * s**2 * (1 - s) ** 3

    path = poses[moves] + s * step + key_term(moves, 1, 1, s) + key_term(moves + 1, 0, -1, 1 - s)
    return path.clip(LOW, HIGH)


def _near_moves(x: Array) -> Array:
    """Turn (..., K - 1) values of the moves into (4, ..., K): those near each key, or else 0."""
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(_NEAR_MOVES // 2,) * 2])
    return jnp.stack([padded[..., i : i + x.shape[-1] + 1] for i in range(_NEAR_MOVES)])


def _features(poses: Array, steps: Array, durations: Array) -> list[Array]:
    """Describe each angle at each key, by arrays that broadcast to (21, K).

    The (4, 21, K) steps of the near moves are compared in size and in direction, for the angle
    alone, for its finger and for the hand. The bare numbers only scale the network's inputs.
    """
    features = []
    for mean in _GROUP_MEANS:
        sizes = jnp.sqrt(mean @ steps**2 + _LEAST_STEP**2)
        scale = jnp.sqrt((sizes**2).mean(0))
        cosines = mean @ (steps[1:] * steps[:-1]) / (sizes[1:] * sizes[:-1])
        features += [*(jnp.log(sizes / scale) + 0.5), *cosines, jnp.log(scale) / 2 + 1.5]
    own_scale = jnp.sqrt((steps**2).mean(0) + _LEAST_STEP**2)
    exists = durations > 0
    log_durations = jnp.log(durations.clip(1))
    usual = (log_durations[1] + log_durations[2]) / jnp.maximum(exists[1:3].sum(0), 1)
    return [
        *features,
        *(steps / own_scale),
        *exists.astype(poses.dtype),
        *(exists * jnp.tanh(log_durations - usual)),
        # Evenly spaced keys fall anywhere on a motion, and chosen ones mostly at its bends.
        *(durations[1:] == durations[:-1]).astype(poses.dtype),
        jnp.minimum(usual, np.log(_LONGEST_FRAMES)) - np.log(_USUAL_FRAMES),
        (2 * (poses - LOW) / (HIGH - LOW) - 1).T,
        jnp.exp((LOW - poses) / _NEAR_LIMIT).T,
        jnp.exp((poses - HIGH) / _NEAR_LIMIT).T,
    ]


class _JoinerBlock(nn.Module):
    """This block mixes features between near keys, among all keys, and within each finger."""

    @nn.compact
    @shape_checked
    def __call__(self, h: Features, is_key: Array) -> Features:
        """Update (21, K, C) features. `is_key` is (K,), and False for padding."""
        channels = h.shape[-1]
        h = GraphBlock()(h * is_key[:, None])
        h += 0.5 * _KeyAttention()(h, is_key)
        x = nn.RMSNorm()(h)
        x = jnp.concatenate([x, jnp.tensordot(_FINGER_MEAN, x, 1)], -1)
        return h + 0.5 * nn.Dense(channels)(nn.gelu(nn.Dense(2 * channels)(x)))


class _KeyAttention(nn.Module):
    """This is the non-local attention of §5.4, by which each key reads all the joined moves.

    The whole hand decides which keys matter, and each angle then gathers its own features.
    """

    @nn.compact
    @shape_checked
    def __call__(self, h: Features, is_key: Array) -> Features:
        """Return what each angle gathers at each key, in the (21, K, C) shape of its features."""
        angles, count, channels = h.shape
        x = nn.RMSNorm()(h)
        hand = jnp.hstack([x.mean(0), x.max(0)])
        queries, keys = nn.Dense(2 * channels)(hand).reshape(count, 2, HEADS, -1).swapaxes(0, 1)
        logits = jnp.einsum("qhc,khc->hqk", queries, keys) / queries.shape[-1] ** 0.5
        apart = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
        logits -= apart / _ATTENTION_SPANS[:, None, None]
        weights = jax.nn.softmax(jnp.where(is_key, logits, -1e9))
        gathered = jnp.einsum("hqk,akhc->aqhc", weights, x.reshape(angles, count, HEADS, -1))
        return nn.Dense(channels)(gathered.reshape(h.shape))

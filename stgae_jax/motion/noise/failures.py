"""Tracking failures: outliers, dropouts, frozen frames and an unsteady clock."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.corruption import corrupt
from stgae_jax.motion.gaps import gap_ends
from stgae_jax.motion.geometry import direction
from stgae_jax.motion.noise.draws import branches, episodes, log_uniform, spans
from stgae_jax.motion.shapes import Motion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, ancestry, anchors

_IRREGULAR, _LATE = 0.14, 0.08  # the shares of clips


def paper(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """STGAE's Algorithm 1, around the paper's settings."""
    size_key, noise_key = jax.random.split(key)
    sigma_o, sigma_s, beta = log_uniform(size_key, (0.06, 0.14), (0.06, 0.14), (30, 70))
    return corrupt(noise_key, joints, skeleton, sigma_o, sigma_s, beta)


def jumps(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """A finger or the hand is in the wrong place for a moment."""
    keys = jax.random.split(key, 4)
    size, rate, longest = log_uniform(keys[0], (6, 35), (0.3, 2.5), (0.08, 0.5))
    when = spans(keys[1], len(joints), fps, rate, longest)
    who = branches(keys[2], skeleton, when.shape[1], whole=0.15)
    offsets = who[..., None] * size * jax.random.normal(keys[3], (len(who), 1, 3))
    return joints + jnp.tensordot(when.astype(float), offsets, 1)


def leaps(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """The whole hand steps aside, stays there for a few frames, and steps back."""
    keys = jax.random.split(key, 3)
    size, rate, longest = log_uniform(keys[0], (12, 90), (0.3, 1.2), (0.12, 0.4))
    when = spans(keys[1], len(joints), fps, rate, longest)
    offsets = size * jax.random.normal(keys[2], (when.shape[1], 3))
    return joints + (when.astype(float) @ offsets)[:, None]


def flips(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """One camera cannot tell near from far: the hand is mirrored in depth for a moment."""
    keys = jax.random.split(key, 3)
    rate, longest = log_uniform(keys[0], (0.4, 1.3), (0.1, 0.35))
    during = spans(keys[1], len(joints), fps, rate, longest).any(1)[:, None, None]
    axis = direction(jax.random.normal(keys[2], (3,)))
    depth = (joints - joints[:, anchors(skeleton)]) @ axis
    return joints - 2 * during * depth[..., None] * axis


def collapses(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """A row of joints across the fingers, or any few joints, are pulled together for a while."""
    keys = jax.random.split(key, 3)
    rate, longest, pull = log_uniform(keys[0], (0.25, 0.7), (0.5, 1.4), (0.35, 0.95))
    during = spans(keys[1], len(joints), fps, rate, longest).any(1)[:, None, None]
    draws, depths = jax.random.uniform(keys[2], (len(skeleton) + 2,)), ancestry(skeleton).sum(1)
    # The knuckles are the likeliest row.
    row = (depths == 2 + (draws[0] ** 2 * (depths.max() - 1)).astype(int)) & (draws[2:] < 0.85)
    who = jnp.where(draws[1] < 0.7, row, draws[2:] < 0.2)[:, None]
    centre = (who * joints).sum(1, keepdims=True) / jnp.maximum(who.sum(), 1)
    return joints + during * who * pull * (centre - joints)


def swaps(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Two fingers, or their outer joints, trade places for a moment."""
    keys = jax.random.split(key, 3)
    rate, longest = log_uniform(keys[0], (0.3, 2), (0.1, 0.7))
    when = spans(keys[1], len(joints), fps, rate, longest)
    orders = jax.random.choice(keys[2], _swapped_orders(skeleton), when.shape[1:])
    order = jnp.where(when.any(1)[:, None], orders[when.argmax(1)], jnp.arange(len(skeleton)))
    return jnp.take_along_axis(joints, order[..., None], 1)


def frozen(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """The hand or a finger repeats its last position."""
    size_key, span_key = jax.random.split(key)
    rate, longest, whole = log_uniform(size_key, (0.5, 3), (0.08, 0.5), (0.3, 3))
    stuck = episodes(span_key, len(joints), skeleton, fps, rate, longest, whole)
    last_seen = jnp.maximum(gap_ends(stuck)[0], 0)
    return jnp.take_along_axis(joints, last_seen[..., None], 0)


def gaps(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Fingers, the hand, single frames and single samples are lost, as NaN."""
    keys = jax.random.split(key, 4)
    rate, longest, hand_rate, hand_longest, singles, frames = log_uniform(
        keys[0], (1, 4), (0.4, 1.2), (0.05, 0.5), (0.1, 0.8), (1e-7, 0.3), (1e-7, 0.5)
    )
    lost = episodes(keys[1], len(joints), skeleton, fps, rate, longest)
    lost |= spans(keys[2], len(joints), fps, hand_rate, hand_longest).any(1, keepdims=True)
    chances = jax.random.uniform(keys[3], (len(joints), len(skeleton) + 1))
    lost |= (chances[:, 1:] < singles) | (chances[:, :1] < frames)
    # A joint that is never seen cannot be restored, so such a joint is kept.
    return jnp.where((lost & ~lost.all(0))[..., None], jnp.nan, joints)


def _swapped_orders(skeleton: Skeleton) -> np.ndarray:
    """(S, N) permutations: each symmetric pair trades places, with the pairs beyond it."""
    count, lines = len(skeleton), ancestry(skeleton)
    pairs = skeleton.symmetry or [(joint, (joint + 1) % count) for joint in range(count)]
    orders = np.tile(np.arange(count), (len(pairs), 1))
    for order, (a, b) in zip(orders, pairs, strict=True):
        for c, d in pairs:
            if lines[c, a] and lines[d, b]:
                order[[c, d]] = order[[d, c]]
    return orders


@shape_checked
def unsteady_clock(key: Array, joints: Motion, fps: Array) -> tuple[Motion, Float[Array, " T"]]:
    """(T, N, 3) motion as a tracker samples it, and the (T,) seconds between its time stamps.

    Most clips stay regular. Some have uneven and dropped frames. In some the frames are regular,
    and the stamps tell when they arrived.
    """
    size_key, noise_key, kind_key = jax.random.split(key, 3)
    uneven, dropping, lateness = log_uniform(size_key, (0.02, 0.4), (0.005, 0.3), (0.05, 0.8))
    spread, drop, delay = jax.random.uniform(noise_key, (3, len(joints)), minval=1e-4)
    kind = jax.random.uniform(kind_key)
    dropped = jnp.minimum(jnp.floor(jnp.log(drop) / jnp.log(dropping)), 3)
    ticks = jnp.cumsum(1 + uneven * (2 * spread - 1) + dropped)
    ticks = (ticks - ticks[0]) * (len(joints) - 1) / (ticks[-1] - ticks[0])
    beat = jnp.arange(len(joints), dtype=float)
    arrivals = jax.lax.cummax(beat - lateness * jnp.log(delay))
    stamps = jnp.where(kind < _IRREGULAR, ticks, jnp.where(kind > 1 - _LATE, arrivals, beat))
    sampled = jnp.where(kind < _IRREGULAR, _between_frames(joints, ticks), joints)
    return sampled, jnp.diff(stamps, prepend=stamps[0] - 1) / fps


def _between_frames(joints: Array, ticks: Array) -> Array:
    """Catmull-Rom interpolation."""
    frame = jnp.floor(ticks).astype(int)
    a, b, c, d = (joints[jnp.clip(frame + lag, 0, len(joints) - 1)] for lag in (-1, 0, 1, 2))
    s = (ticks - frame)[:, None, None]
    return b + s / 2 * (c - a + s * (2 * a - 5 * b + 4 * c - d + s * (3 * (b - c) + d - a)))

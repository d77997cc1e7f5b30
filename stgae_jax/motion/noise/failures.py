"""Kinds of noise that come and go: outliers, dropouts, frozen frames and an unsteady clock.

Each kind returns (T, N, 3) joints, in mm, with one sort of tracking failure. It first draws the
failure's parameters for this clip, each from a (low, high) range. `family.py` names and mixes them.
`unsteady_clock` is apart from those, since it also returns time steps for the live model.
"""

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

_WHOLE_HAND_JUMPS = 0.15  # the share of jumps that take every joint

# Which joints collapse.
_ROW_CHANCE = 0.7  # that they are a row across the fingers, and not scattered
_SHARE_OF_ROW = 0.85
_SHARE_IF_SCATTERED = 0.2

# The shares of clips whose frames are taken unevenly, and whose frames only arrive late.
_IRREGULAR_SHARE = 0.14
_LATE_SHARE = 0.08
_MOST_DROPPED = 3  # frames in a row


def paper(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Shift and occlude random joints by STGAE's Algorithm 1, with settings around the paper's."""
    size_key, noise_key = jax.random.split(key)
    sigma_o, sigma_s, beta = log_uniform(size_key, (0.06, 0.14), (0.06, 0.14), (30, 70))
    return corrupt(noise_key, joints, skeleton, sigma_o, sigma_s, beta)


def jumps(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Move a finger, or now and then the whole hand, to a wrong place for moments at a time."""
    size_key, span_key, branch_key, offset_key = jax.random.split(key, 4)
    size, rate, longest = log_uniform(
        size_key,
        (6, 35),  # mm on each axis
        (0.3, 2.5),  # jumps a second
        (0.08, 0.5),  # seconds of the longest
    )
    when = spans(span_key, len(joints), fps, rate, longest)
    moved = branches(branch_key, skeleton, when.shape[1], whole=_WHOLE_HAND_JUMPS)
    offsets = moved[..., None] * size * jax.random.normal(offset_key, (len(moved), 1, 3))
    return joints + jnp.tensordot(when.astype(float), offsets, 1)


def leaps(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Let the whole hand step aside now and then, stay there for a few frames, and step back."""
    size_key, span_key, offset_key = jax.random.split(key, 3)
    size, rate, longest = log_uniform(
        size_key,
        (12, 90),  # mm on each axis
        (0.3, 1.2),  # leaps a second
        (0.12, 0.4),  # seconds of the longest
    )
    when = spans(span_key, len(joints), fps, rate, longest)
    offsets = size * jax.random.normal(offset_key, (when.shape[1], 3))
    return joints + (when.astype(float) @ offsets)[:, None]


def flips(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Mirror the hand in depth about its root for moments, as when a camera takes near for far."""
    size_key, span_key, axis_key = jax.random.split(key, 3)
    rate, longest = log_uniform(
        size_key,
        (0.4, 1.3),  # flips a second
        (0.1, 0.35),  # seconds of the longest
    )
    during = spans(span_key, len(joints), fps, rate, longest).any(1)[:, None, None]
    axis = direction(jax.random.normal(axis_key, (3,)))
    depth = (joints - joints[:, anchors(skeleton)]) @ axis
    return joints - 2 * during * depth[..., None] * axis


def collapses(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Pull a row of joints across the fingers, or any few joints, towards their centre at times."""
    size_key, span_key, joint_key = jax.random.split(key, 3)
    rate, longest, closing = log_uniform(
        size_key,
        (0.25, 0.7),  # collapses a second
        (0.5, 1.4),  # seconds of the longest
        (0.35, 0.95),  # the share of the way to their centre that the joints go
    )
    during = spans(span_key, len(joints), fps, rate, longest).any(1)[:, None, None]
    draws = jax.random.uniform(joint_key, (len(skeleton) + 2,))
    depth_draw, row_draw, joint_draws = draws[0], draws[1], draws[2:]

    depths = ancestry(skeleton).sum(1)  # 1 for the wrist, and 2 for the knuckles
    # Squaring the draw makes the knuckles the likeliest row.
    row_depth = 2 + (depth_draw**2 * (depths.max() - 1)).astype(int)
    row = (depths == row_depth) & (joint_draws < _SHARE_OF_ROW)
    chosen = jnp.where(row_draw < _ROW_CHANCE, row, joint_draws < _SHARE_IF_SCATTERED)[:, None]
    centre = (chosen * joints).sum(1, keepdims=True) / jnp.maximum(chosen.sum(), 1)
    return joints + during * chosen * closing * (centre - joints)


def swaps(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Let two fingers, or their outer joints, trade places for moments at a time."""
    size_key, span_key, order_key = jax.random.split(key, 3)
    rate, longest = log_uniform(
        size_key,
        (0.3, 2),  # swaps a second
        (0.1, 0.7),  # seconds of the longest
    )
    when = spans(span_key, len(joints), fps, rate, longest)
    orders = jax.random.choice(order_key, _swapped_orders(skeleton), when.shape[1:])
    order = jnp.where(when.any(1)[:, None], orders[when.argmax(1)], jnp.arange(len(skeleton)))
    return jnp.take_along_axis(joints, order[..., None], 1)


def frozen(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Hold the hand, or a finger, at its last position for moments at a time."""
    size_key, span_key = jax.random.split(key)
    rate, longest, whole = log_uniform(
        size_key,
        (0.5, 3),  # freezes a second
        (0.08, 0.5),  # seconds of the longest
        (0.3, 3),  # the chance that one takes the whole hand, which is certain from 1 on
    )
    stuck = episodes(span_key, len(joints), skeleton, fps, rate, longest, whole)
    last_seen = jnp.maximum(gap_ends(stuck)[0], 0)
    return jnp.take_along_axis(joints, last_seen[..., None], 0)


def gaps(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Set lost samples to NaN: fingers and the hand for a while, and single frames and samples."""
    size_key, finger_key, hand_key, single_key = jax.random.split(key, 4)
    rate, longest, hand_rate, hand_longest, sample_chance, frame_chance = log_uniform(
        size_key,
        (1, 4),  # gaps in a finger, a second
        (0.4, 1.2),  # seconds of the longest
        (0.05, 0.5),  # gaps in the whole hand, a second
        (0.1, 0.8),  # seconds of the longest
        (1e-7, 0.3),  # the chance that a single sample is lost, which in most clips is next to none
        (1e-7, 0.5),  # the same for a single frame
    )
    lost = episodes(finger_key, len(joints), skeleton, fps, rate, longest)
    lost |= spans(hand_key, len(joints), fps, hand_rate, hand_longest).any(1, keepdims=True)
    draws = jax.random.uniform(single_key, (len(joints), len(skeleton) + 1))
    lost |= (draws[:, 1:] < sample_chance) | (draws[:, :1] < frame_chance)
    # A joint that is never seen cannot be restored, so such a joint is kept.
    return jnp.where((lost & ~lost.all(0))[..., None], jnp.nan, joints)


def _swapped_orders(skeleton: Skeleton) -> np.ndarray:
    """Return (S, N) permutations of the joints, one for each symmetry pair.

    Each swaps that pair, and the pairs beyond it on the same two fingers. A skeleton with no
    symmetry pairs each joint with the next.
    """
    count = len(skeleton)
    ancestors = ancestry(skeleton)
    pairs = skeleton.symmetry or [(joint, (joint + 1) % count) for joint in range(count)]
    orders = np.tile(np.arange(count), (len(pairs), 1))
    for order, (a, b) in zip(orders, pairs, strict=True):
        for c, d in pairs:
            if ancestors[c, a] and ancestors[d, b]:
                order[[c, d]] = order[[d, c]]
    return orders


@shape_checked
def unsteady_clock(key: Array, joints: Motion, fps: Array) -> tuple[Motion, Float[Array, " T"]]:
    """Resample motion on a tracker's unsteady clock, and return it with each frame's time step.

    Most clips stay regular. Some get uneven and dropped frames, at which the motion is resampled.
    In some the frames stay regular, and the stamps tell when they arrived.

    Returns:
        The motion, and the seconds from the stamp before to each frame's own. The first is 1 / fps.
    """
    size_key, noise_key, kind_key = jax.random.split(key, 3)
    unevenness, drop_chance, mean_delay = log_uniform(
        size_key,
        (0.02, 0.4),  # the share by which a step may be longer or shorter
        (0.005, 0.3),  # the chance that a frame is dropped
        (0.05, 0.8),  # frames by which one arrives late, on average
    )
    step_draw, drop_draw, delay_draw = jax.random.uniform(noise_key, (3, len(joints)), minval=1e-4)

    # Times are in frames here. The number of frames dropped before each one is geometric.
    dropped = jnp.minimum(jnp.floor(jnp.log(drop_draw) / jnp.log(drop_chance)), _MOST_DROPPED)
    uneven = jnp.cumsum(1 + unevenness * (2 * step_draw - 1) + dropped)
    uneven = (uneven - uneven[0]) * (len(joints) - 1) / (uneven[-1] - uneven[0])
    # Delays are exponential, and no frame overtakes another.
    regular = jnp.arange(len(joints), dtype=float)
    arrivals = jax.lax.cummax(regular - mean_delay * jnp.log(delay_draw))

    kind = jax.random.uniform(kind_key)
    is_irregular = kind < _IRREGULAR_SHARE
    is_late = kind > 1 - _LATE_SHARE
    stamps = jnp.where(is_irregular, uneven, jnp.where(is_late, arrivals, regular))
    sampled = jnp.where(is_irregular, _between_frames(joints, uneven), joints)
    return sampled, jnp.diff(stamps, prepend=stamps[0] - 1) / fps


def _between_frames(joints: Array, ticks: Array) -> Array:
    """Interpolate (T, N, 3) motion at the fractional frames `ticks`, by a Catmull-Rom spline."""
    frame = jnp.floor(ticks).astype(int)
    # The spline runs from b at s = 0 to c at s = 1. Their neighbours a and d set its slopes.
    a, b, c, d = (joints[jnp.clip(frame + lag, 0, len(joints) - 1)] for lag in (-1, 0, 1, 2))
    s = (ticks - frame)[:, None, None]
    linear = c - a
    quadratic = 2 * a - 5 * b + 4 * c - d
    cubic = 3 * (b - c) + d - a
    return b + s / 2 * (linear + s * (quadratic + s * cubic))

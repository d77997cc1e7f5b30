"""What a live model makes of a frame before it filters: unit, clock, and joints that come and go.

Vectors are laid out (3, N), in the user's unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from stgae_jax.methods.interface import Sample
from stgae_jax.methods.vectors import centre, dot
from stgae_jax.motion.skeleton import Skeleton, ancestry

LONGEST_BRIDGE = 0.501
"""The seconds for which a hand that is wholly lost is followed, with room for rounding."""

MEMORY = 64
"""The frames in a running mean."""

_PACES = (0.1, 6.0)  # of the usual interval: after a longer pause, a model starts afresh
# Distances, as multiples of the hand's size.
_LEAP, _RETURN, _ABSURD = 3.0, 1.5, 30.0


class Presence(NamedTuple):
    """All zeros before the first frame."""

    known: Array  # (N,) 1 for a joint that has been seen
    ages: Array  # (N,) frames since each joint's start, up to MEMORY
    away: Array  # seconds since any joint was seen
    size: Array  # the joints' usual distance from their centre
    interval: Array  # the usual seconds between frames

    @property
    def here(self) -> Array:
        return (self.known.max() > 0) & (self.away <= LONGEST_BRIDGE)


class Arrival(NamedTuple):
    start: Array  # (3, N) the last estimate, or for a joint that starts now, its sample
    offset: Array  # (3, N) from there to each sample that is seen
    seen: Array  # (N,) without samples that only stand for "lost"
    afresh: Array  # whether the hand is new, or somewhere else
    pace: Array  # this frame's seconds, over the usual


def nobody(joints: int) -> Presence:
    return Presence(*map(jnp.zeros, [joints, joints, (), (), ()]))


def admit(
    presence: Presence, skeleton: Skeleton, path: Array, sample: Sample, restart: Array | bool
) -> tuple[Presence, Arrival]:
    """`path` holds the last two estimates, the newer first. Joints in `restart` begin anew."""
    interval = jnp.where(presence.interval > 0, presence.interval, 1 / sample.fps)
    samples, pace = jnp.where(sample.seen, sample.joints, path[0]), sample.seconds / interval
    seen, afresh = _screened(presence, *stop_gradient((path, samples)), sample, pace)
    known = jnp.maximum(presence.known, seen)
    starts = seen & (afresh | restart | (presence.known == 0))
    start = jnp.where(starts, samples, path[0] + afresh * _mean(samples - path[0], seen))
    start = jnp.where(known > 0, start, _nearest_known(skeleton, start, known))
    offset = seen * (samples - start)

    ages = jnp.where(starts | afresh | (known == 0), 0, jnp.minimum(presence.ages + 1, MEMORY))
    size = _size(*stop_gradient((start, offset)))
    pace = jnp.clip(pace, *_PACES)
    presence = Presence(
        known,
        ages,
        jnp.where(seen.any(), 0, jnp.minimum(presence.away + sample.seconds, 2 * LONGEST_BRIDGE)),
        jnp.where(
            afresh, size, presence.size + seen.any() * (size - presence.size) / (ages.max() + 1)
        ),
        interval * (1 + (pace - 1) / 24),
    )
    return presence, Arrival(start, offset, seen, afresh, jnp.where(afresh, 1, pace))


def _screened(
    presence: Presence, path: Array, samples: Array, sample: Sample, pace: Array
) -> tuple[Array, Array]:
    """Which samples to use, and whether they show a hand that is new or somewhere else."""
    seen, size, age = sample.seen, presence.size, presence.ages.max()
    afresh = ~presence.here | (pace > _PACES[1])
    if len(seen) < 3:
        return seen, afresh & seen.any()

    distance = _lengths(samples - path[0])
    nearest = jnp.where(seen, distance, distance.max()).min()
    step = _lengths(path[0] - path[1]).min() * (age > 0)
    far = nearest > jnp.where(presence.away > 0, _RETURN, _LEAP) * size + 2 * pace * step
    seen &= (size == 0) | (distance <= 2 * nearest + _ABSURD * size)

    middle = _mean(samples, seen)
    extent, whole = _mean(_lengths(samples - middle), seen)[0], seen.sum() > max(2, len(seen) / 2)
    far |= whole & ((extent > 4 * size) | (4 * extent < size))
    # Some trackers put all joints on one point to say that the hand is lost.
    collapsed = whole & (extent <= 1e-6 * jnp.abs(middle).max()) & (size > 0)
    # One frame far away may be a glitch. A second one is the hand.
    glitch = far & ~afresh & (presence.away == 0) & (age > 2)
    seen &= ~(collapsed | glitch)
    return seen, (afresh | far) & seen.any()


def _nearest_known(skeleton: Skeleton, joints: Array, known: Array) -> Array:
    """Each joint's nearest known ancestor, or with none, the centre of all known joints."""
    lines = ancestry(skeleton)
    kin = known * np.float32(lines * 1e3 ** np.minimum(lines.sum(1), 8) + 1)
    return stop_gradient(joints) @ (kin / jnp.maximum(kin.sum(1, keepdims=True), 1)).T


def _size(start: Array, offset: Array) -> Array:
    """Points that nearly coincide have no size, so their motion sets the scale."""
    points, steps_in_size = start + offset, 15 if start.shape[1] == 1 else 0.5
    spread = _lengths(points - centre(points)).mean()
    return jnp.maximum(spread, steps_in_size * _lengths(offset).mean())


def _mean(x: Array, seen: Array) -> Array:
    return stop_gradient(seen * x).sum(-1, keepdims=True) / jnp.maximum(seen.sum(), 1)


def _lengths(x: Array) -> Array:
    return jnp.sqrt(dot(x, x))

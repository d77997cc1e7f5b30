"""Track management before a causal filter: where each joint starts, the unit and the clock.

Vectors are laid out (3, N), in the user's unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from stgae_jax.interface import Sample
from stgae_jax.motion.skeleton import Skeleton, ancestry
from stgae_jax.motion.vectors import centre, dot

LONGEST_BRIDGE = 0.501
"""The seconds for which a hand that is wholly lost is followed, with room for rounding."""

MEMORY = 64
"""The frames in a running mean."""

_INTERVAL_RATIOS = (0.1, 6.0)  # of the usual interval: after a longer pause, a model is reset


class TrackStatus(NamedTuple):
    """All zeros before the first frame."""

    known: Array  # (N,) 1 for a joint that has been seen
    ages: Array  # (N,) frames since each joint's start, up to MEMORY
    away: Array  # seconds since any joint was seen
    size: Array  # the joints' usual distance from their centre
    interval: Array  # the usual seconds between frames

    @property
    def here(self) -> Array:
        return (self.known.max() > 0) & (self.away <= LONGEST_BRIDGE)


class Measurement(NamedTuple):
    start: Array  # (3, N) the last estimate, or for a joint that starts now, its sample
    offset: Array  # (3, N) from there to each sample that is seen
    seen: Array  # (N,)
    reset: Array  # whether the hand is new, or somewhere else
    pace: Array  # this frame's seconds, over the usual


def empty_status(joints: int) -> TrackStatus:
    return TrackStatus(*map(jnp.zeros, [joints, joints, (), (), ()]))


def gate(
    status: TrackStatus, skeleton: Skeleton, path: Array, sample: Sample, restart: Array | bool
) -> tuple[TrackStatus, Measurement]:
    """`path` holds the last two estimates, the newer first. Joints in `restart` begin anew."""
    interval = jnp.where(status.interval > 0, status.interval, 1 / sample.fps)
    samples, pace = jnp.where(sample.seen, sample.joints, path[0]), sample.seconds / interval
    seen = sample.seen
    reset = (~status.here | (pace > _INTERVAL_RATIOS[1]) | sample.restart) & seen.any()
    known = jnp.maximum(status.known, seen)
    starts = seen & (reset | restart | (status.known == 0))
    start = jnp.where(starts, samples, path[0] + reset * _mean(samples - path[0], seen))
    start = jnp.where(known > 0, start, _nearest_known(skeleton, start, known))
    offset = seen * (samples - start)

    ages = jnp.where(starts | reset | (known == 0), 0, jnp.minimum(status.ages + 1, MEMORY))
    size = _size(*stop_gradient((start, offset)))
    pace = jnp.clip(pace, *_INTERVAL_RATIOS)
    status = TrackStatus(
        known,
        ages,
        jnp.where(seen.any(), 0, jnp.minimum(status.away + sample.seconds, 2 * LONGEST_BRIDGE)),
        jnp.where(reset, size, status.size + seen.any() * (size - status.size) / (ages.max() + 1)),
        interval * (1 + (pace - 1) / 24),
    )
    return status, Measurement(start, offset, seen, reset, jnp.where(reset, 1, pace))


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

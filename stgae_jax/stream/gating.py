"""Track management before a causal filter: where each joint starts, the unit and the clock.

Each causal model calls `gate` first, with the samples that `screening` has let through. It sets
them against the model's last estimate, and says when the model must forget its past.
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
"""The most frames that a joint's age counts, and so the longest running mean."""

_LEAST_PACE = 0.1  # of the usual interval: a shorter one counts as this
_MOST_PACE = 6.0  # usual intervals: after a longer pause, a model is reset
_INTERVAL_FRAMES = 24  # in the running mean of the interval
_STEPS_IN_LEAST_SIZE = 0.5  # a hand counts as at least this many of its mean steps in size
_STEPS_IN_LONE_SIZE = 15  # and a lone point, which has no size of its own, as this many
_ANCESTOR_PREFERENCE = 1e3  # times the weight of its parent, which an ancestor has as a stand-in
_DEEPEST_PREFERRED = 8  # joints from the root: beyond this, that weight stops growing


class TrackStatus(NamedTuple):
    """What `gate` carries from frame to frame. It is all zeros before the first frame."""

    known: Array  # (N,) 1 for a joint that has been seen
    ages: Array  # (N,) frames since each joint's start, up to MEMORY
    away: Array  # seconds since any joint was seen
    size: Array  # the joints' usual distance from their centre
    interval: Array  # the usual seconds between frames

    @property
    def here(self) -> Array:
        """Whether there is a hand to show: it has been seen, and not lost for too long since."""
        return (self.known.max() > 0) & (self.away <= LONGEST_BRIDGE)


class Measurement(NamedTuple):
    """One frame's samples, relative to where the filter starts from."""

    start: Array  # (3, N) the last estimate, or for a joint that starts now, its sample
    offset: Array  # (3, N) from there to each sample, or zero for a joint that is not seen
    seen: Array  # (N,) booleans
    reset: Array  # whether the hand is new, or somewhere else
    pace: Array  # this frame's seconds, over the usual


def empty_status(joints: int) -> TrackStatus:
    """Return the status before the first frame, for this many joints."""
    scalar = jnp.zeros(())
    return TrackStatus(
        known=jnp.zeros(joints), ages=jnp.zeros(joints), away=scalar, size=scalar, interval=scalar
    )


def gate(
    status: TrackStatus, skeleton: Skeleton, path: Array, sample: Sample, restart: Array | bool
) -> tuple[TrackStatus, Measurement]:
    """Set a frame's samples against the last estimate, and update the track's status.

    A joint starts at its own sample when it is first seen. All seen joints do when the hand is
    reset: after a long loss or pause, or when `sample.restart` asks for it.

    Args:
        status: the status after the frame before.
        skeleton: the skeleton of the N joints.
        path: (K, 3, N) the model's last estimates, the newest first. Only that one is read.
        sample: this frame.
        restart: (N,) or one boolean, for joints that are to start anew at their samples.

    Returns:
        The next status, and the measurement for the model.
    """
    seen, last = sample.seen, path[0]
    interval = jnp.where(status.interval > 0, status.interval, 1 / sample.fps)
    samples = jnp.where(seen, sample.joints, last)
    pace = sample.seconds / interval
    reset = (~status.here | (pace > _MOST_PACE) | sample.restart) & seen.any()
    known = jnp.maximum(status.known, seen)

    starts_now = seen & (reset | restart | (status.known == 0))
    # At a reset, the joints that are not seen jump along with those that are.
    carried = last + reset * _mean_of_seen(samples - last, seen)
    start = jnp.where(starts_now, samples, carried)
    start = jnp.where(known > 0, start, _nearest_known(skeleton, start, known))
    offset = seen * (samples - start)

    ages = jnp.where(starts_now | reset | (known == 0), 0, jnp.minimum(status.ages + 1, MEMORY))
    size = _size(*stop_gradient((start, offset)))
    mean_size = status.size + seen.any() * (size - status.size) / (ages.max() + 1)
    away = jnp.minimum(status.away + sample.seconds, 2 * LONGEST_BRIDGE)
    pace = jnp.clip(pace, _LEAST_PACE, _MOST_PACE)
    status = TrackStatus(
        known=known,
        ages=ages,
        away=jnp.where(seen.any(), 0, away),
        size=jnp.where(reset, size, mean_size),
        interval=interval * (1 + (pace - 1) / _INTERVAL_FRAMES),
    )
    return status, Measurement(start, offset, seen, reset, jnp.where(reset, 1, pace))


def _nearest_known(skeleton: Skeleton, joints: Array, known: Array) -> Array:
    """Return each joint's nearest known ancestor, or with none, the centre of all known joints.

    The choice is a weighted mean, in which the deepest known ancestor outweighs all other joints.
    """
    ancestors = ancestry(skeleton)
    depths = np.minimum(ancestors.sum(1), _DEEPEST_PREFERRED)
    weights = known * np.float32(ancestors * _ANCESTOR_PREFERENCE**depths + 1)
    return stop_gradient(joints) @ (weights / jnp.maximum(weights.sum(1, keepdims=True), 1)).T


def _size(start: Array, offset: Array) -> Array:
    """Return the mean distance of this frame's points from their centre.

    Points that nearly coincide have no size, so their motion sets the scale.
    """
    points = start + offset
    spread = _lengths(points - centre(points)).mean()
    steps_in_size = _STEPS_IN_LONE_SIZE if start.shape[1] == 1 else _STEPS_IN_LEAST_SIZE
    return jnp.maximum(spread, steps_in_size * _lengths(offset).mean())


def _mean_of_seen(x: Array, seen: Array) -> Array:
    """Return the (3, 1) mean of the seen joints' vectors, through which no gradient flows."""
    return stop_gradient(seen * x).sum(-1, keepdims=True) / jnp.maximum(seen.sum(), 1)


def _lengths(x: Array) -> Array:
    return jnp.sqrt(dot(x, x))

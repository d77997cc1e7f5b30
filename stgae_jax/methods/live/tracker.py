"""The filter on frames in the user's unit, with the recent estimates that it goes on revising."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from stgae_jax.methods.interface import Sample, Variables
from stgae_jax.methods.live.network import LAGS, Frame, LiveFilter, Memory, empty_memory
from stgae_jax.methods.live.parts import Pose
from stgae_jax.methods.presence import Arrival, Presence, admit, nobody
from stgae_jax.methods.vectors import centre, dot
from stgae_jax.motion.geometry import HAND_SPREAD
from stgae_jax.motion.skeleton import Skeleton, parent_or_self

_ASTRAY = 25.0  # mm
_LONGEST_DISTRUST = 1.0  # seconds: a sample that stays astray for longer is believed


class Track(NamedTuple):
    """All zeros before the first frame."""

    presence: Presence
    memory: Memory
    path: Array  # (LAGS + 1, 3, N) estimates, the newest first
    residuals: Array  # (LAGS, 3, N) the samples, less their estimates
    origin: Array  # (3, N) each joint's first sample
    moved: Array  # (N,) 1 once a sample has differed from that
    distrust: Array  # (N,) seconds for which its samples have been astray


def empty_track(network: LiveFilter) -> Track:
    joints = len(network.skeleton)
    shapes = [(LAGS + 1, 3, joints), (LAGS, 3, joints), (3, joints), joints, joints]
    return Track(nobody(joints), empty_memory(network), *map(jnp.zeros, shapes))


def unit_of(presence: Presence) -> Array:
    """The length of a millimetre of an ordinary hand."""
    return jnp.where(presence.size > 0, presence.size / HAND_SPREAD, 1)


def follow(
    network: LiveFilter, variables: Variables, track: Track, sample: Sample
) -> tuple[Track, Arrival]:
    skeleton, restart = network.skeleton, track.distrust > _LONGEST_DISTRUST
    presence, arrival = admit(track.presence, skeleton, track.path[:2], sample, restart)
    start, offset, seen, afresh, pace = arrival
    unit, ages = unit_of(presence), presence.ages
    pose = Pose(skeleton, stop_gradient(start - centre(start)) / unit)
    # A bone is as young as the younger of its ends.
    novelty = 1 / (jnp.minimum(ages, ages[parent_or_self(skeleton)]) + 1)
    clock = presence.interval, pace
    frame = Frame(pose, offset / unit, seen.astype(float), novelty, *clock, sample.confidence)
    memory = jax.tree.map(lambda x: jnp.where(afresh | ~presence.here, 0, x), track.memory)
    outcome: Any = network.apply(variables, memory, frame)
    memory, move, weights, news = outcome

    # A joint that has never moved is pinned, as a wrist at the origin is, and must stay so.
    origin = jnp.where(track.presence.known > 0, track.origin, stop_gradient(sample.joints))
    moved = jnp.maximum(track.moved, seen & (sample.joints != origin).any(0))
    estimate = jnp.where(seen & (moved == 0), sample.joints, start + presence.here * unit * move)

    # Hindsight has its own loss, which should not bend the newest estimate.
    path = jnp.concatenate([stop_gradient(jnp.stack([estimate, track.path[0]])), track.path[1:]])
    revision = moved * _revision(path, track.residuals, weights, unit * news, ages)
    residual = stop_gradient(seen * (start + offset - estimate))
    residuals = jnp.where(track.residuals == 0, 0, track.residuals - revision)
    astray = dot(residual / unit, residual / unit) > _ASTRAY**2
    return Track(
        presence,
        memory,
        jnp.concatenate([estimate[None], path[1:-1] + revision]),
        jnp.concatenate([residual[None], residuals[:-1]]),
        origin,
        moved,
        jnp.where(seen, astray * (track.distrust + pace * presence.interval), track.distrust),
    ), arrival


def shown_path(track: Track, skeleton: Skeleton) -> Array:
    """The path, with its newest estimate steadied."""
    if track.memory.held is None:
        return track.path
    unit, newest = unit_of(track.presence), stop_gradient(track.path[0])
    held = Pose(skeleton, (newest - centre(newest)) / unit).moves(track.memory.held)
    return jnp.concatenate([track.path[:1] + track.moved * unit * held, track.path[1:]])


def _revision(path: Array, residuals: Array, weights: Array, news: Array, ages: Array) -> Array:
    """(LAGS, 3, N): what the first frame of a path changes about those before it."""
    steps, reached = path[:-1] - path[1:], (ages > np.arange(LAGS + 1)[:, None])[:, None]
    bends = reached[1:] * (steps[:-1] - steps[1:])
    vectors = [news[0], news[1], 0.5 * bends, residuals, residuals.mean(-1, keepdims=True)]
    return reached[:-1] * sum(w[:, None] * x for w, x in zip(weights, vectors, strict=True))

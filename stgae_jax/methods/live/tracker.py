"""The whole step: the filter in the user's unit, its fixed-lag smoothing, and long dropouts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from stgae_jax.interface import Estimate, Sample, Variables
from stgae_jax.methods.live.kalman import Pose, of_bones, rigid_basis, rigid_move, turning
from stgae_jax.methods.live.network import LAGS, Frame, LiveFilter, Memory, empty_memory
from stgae_jax.methods.live.tremor import TremorState, empty_tremor, update_tremor
from stgae_jax.motion.geometry import HAND_SPREAD
from stgae_jax.motion.shapes import shape_checked
from stgae_jax.motion.skeleton import Skeleton, parent_or_self
from stgae_jax.motion.vectors import centre, dot
from stgae_jax.stream.gating import Measurement, TrackStatus, empty_status, gate

_REJECTION = 25.0  # mm
_LONGEST_REJECTION = 1.0  # seconds: a sample that stays rejected for longer is believed
_LONGEST_GUESS = 1.2  # seconds: a joint that is lost for longer is only carried along


class Track(NamedTuple):
    """All zeros before the first frame."""

    status: TrackStatus
    memory: Memory
    path: Array  # (LAGS + 1, 3, N) estimates, the newest first
    residuals: Array  # (LAGS, 3, N) the samples, less their estimates
    origin: Array  # (3, N) each joint's first sample
    moved: Array  # (N,) 1 once a sample has differed from that
    rejected_for: Array  # (N,) seconds for which its samples have been rejected


def empty_track(network: LiveFilter) -> Track:
    joints = len(network.skeleton)
    shapes = [(LAGS + 1, 3, joints), (LAGS, 3, joints), (3, joints), joints, joints]
    return Track(empty_status(joints), empty_memory(network), *map(jnp.zeros, shapes))


def unit_of(status: TrackStatus) -> Array:
    """The length of a millimetre of an ordinary hand."""
    return jnp.where(status.size > 0, status.size / HAND_SPREAD, 1)


@shape_checked
def follow(
    network: LiveFilter, variables: Variables, track: Track, sample: Sample
) -> tuple[Track, Measurement]:
    skeleton, restart = network.skeleton, track.rejected_for > _LONGEST_REJECTION
    status, measurement = gate(track.status, skeleton, track.path[:2], sample, restart)
    start, offset, seen, reset, pace = measurement
    unit, ages = unit_of(status), status.ages
    pose = Pose(skeleton, stop_gradient(start - centre(start)) / unit)
    # A bone is as young as the younger of its ends.
    averaging_rate = 1 / (jnp.minimum(ages, ages[parent_or_self(skeleton)]) + 1)
    clock = status.interval, pace
    frame = Frame(
        pose, offset / unit, seen.astype(float), averaging_rate, *clock, sample.confidence
    )
    memory = jax.tree.map(lambda x: jnp.where(reset | ~status.here, 0, x), track.memory)
    outcome: Any = network.apply(variables, memory, frame)
    memory, move, weights, updates = outcome

    # A joint that has never moved is pinned, as a wrist at the origin is, and must stay so.
    origin = jnp.where(track.status.known > 0, track.origin, stop_gradient(sample.joints))
    moved = jnp.maximum(track.moved, seen & (sample.joints != origin).any(0))
    estimate = jnp.where(seen & (moved == 0), sample.joints, start + status.here * unit * move)

    # Fixed-lag smoothing has its own loss, which should not bend the newest estimate.
    path = jnp.concatenate([stop_gradient(jnp.stack([estimate, track.path[0]])), track.path[1:]])
    revision = moved * _revision(path, track.residuals, weights, unit * updates, ages)
    residual = stop_gradient(seen * (start + offset - estimate))
    residuals = jnp.where(track.residuals == 0, 0, track.residuals - revision)
    rejected = dot(residual / unit, residual / unit) > _REJECTION**2
    path = jnp.concatenate([estimate[None], path[1:-1] + revision])
    residuals = jnp.concatenate([residual[None], residuals[:-1]])
    longer = rejected * (track.rejected_for + pace * status.interval)
    rejected_for = jnp.where(seen, longer, track.rejected_for)
    return Track(status, memory, path, residuals, origin, moved, rejected_for), measurement


def shown_path(track: Track, skeleton: Skeleton) -> Array:
    """The path, with its newest estimate steadied."""
    unit, newest = unit_of(track.status), stop_gradient(track.path[0])
    held = Pose(skeleton, (newest - centre(newest)) / unit).moves(track.memory.held)
    return jnp.concatenate([track.path[:1] + track.moved * unit * held, track.path[1:]])


def lead_of(track: Track, skeleton: Skeleton) -> Array:
    """Return the (3, N) velocity, per second, at which a prediction carries on what is shown."""
    unit, newest = unit_of(track.status), stop_gradient(track.path[0])
    step = Pose(skeleton, (newest - centre(newest)) / unit).moves(track.memory.lead)
    return track.moved * unit * step / track.status.interval


def _revision(path: Array, residuals: Array, weights: Array, updates: Array, ages: Array) -> Array:
    """(LAGS, 3, N): what the first frame of a path changes about those before it."""
    steps, reached = path[:-1] - path[1:], (ages > np.arange(LAGS + 1)[:, None])[:, None]
    bends = reached[1:] * (steps[:-1] - steps[1:])
    vectors = [updates[0], updates[1], 0.5 * bends, residuals, residuals.mean(-1, keepdims=True)]
    return reached[:-1] * sum(w[:, None] * x for w, x in zip(weights, vectors, strict=True))


class Session(NamedTuple):
    track: Track
    tremor: TremorState
    unseen: Array  # (N,) seconds


def new_session(network: LiveFilter) -> Session:
    return Session(empty_track(network), empty_tremor(), jnp.zeros(len(network.skeleton)))


@shape_checked
def step(
    network: LiveFilter, variables: Variables, session: Session, sample: Sample, steady: Array
) -> tuple[Session, Estimate]:
    track, measurement = follow(network, variables, session.track, sample)
    status, seconds = track.status, measurement.pace * track.status.interval
    unseen = ~measurement.seen * jnp.minimum(session.unseen + seconds, 2 * _LONGEST_GUESS)
    long_lost = unseen > _LONGEST_GUESS
    track = jax.lax.cond(
        long_lost.any(),
        lambda: _carried(track, measurement, long_lost, network.skeleton),
        lambda: track,
    )
    shown = shown_path(track, network.skeleton)
    held = shown_path(session.track, network.skeleton)[0] - session.track.path[0]
    before = measurement.start + ~measurement.reset * held
    tremor, path = jax.lax.cond(
        steady,
        lambda: _without_tremor(session.tremor, track, shown, shown[0] - before, measurement),
        lambda: (session.tremor, shown),
    )

    # Whatever input overflows the filter, the next frame finds it as new.
    sound = jnp.isfinite(path.sum() + track.memory.hidden.sum())
    path = jnp.where(sound, path, jnp.concatenate([sample.joints[None], session.track.path[:-1]]))
    session = jax.tree.map(lambda x: jnp.where(sound, x, 0), Session(track, tremor, unseen))
    lead = jnp.where(sound, lead_of(track, network.skeleton), 0)
    return session, Estimate(path, measurement.seen, status.here & sound, lead)


def _carried(track: Track, measurement: Measurement, long_lost: Array, skeleton: Skeleton) -> Track:
    """The bones of long-lost joints turn with the rest of the hand, and do nothing else."""
    unit, guides = unit_of(track.status), ~long_lost
    start, move = (x / unit for x in (measurement.start, track.path[0] - measurement.start))
    basis, radius = rigid_basis(start + move / 2, guides)
    shift, turn = jnp.split(rigid_move(basis, move, guides)[:, None], 2)
    arms = start - (guides * start).sum(1, keepdims=True) / jnp.maximum(guides.sum(), 1)
    pose = Pose(skeleton, start - centre(start))
    rigid = shift + turning(arms, turn * HAND_SPREAD / radius)
    # A change is handed down a finger as far as the next joint that is not long lost.
    guides_above = pose.lines @ guides.astype(float)
    unbroken = pose.lines * (guides_above[:, None] == guides_above)
    change = (long_lost * pose.bones(rigid - move)) @ unbroken.T
    live = 1 - of_bones(long_lost.astype(np.float32))
    memory = track.memory._replace(
        velocity=live * track.memory.velocity, acceleration=live * track.memory.acceleration
    )
    path = jnp.concatenate([track.path[:1] + unit * change, track.path[1:]])
    return track._replace(path=path, memory=memory)


def _without_tremor(
    tremor: TremorState, track: Track, path: Array, move: Array, measurement: Measurement
) -> tuple[TremorState, Array]:
    """The next state of the tremor, and the path without it."""
    unit, known = unit_of(track.status), track.status.known
    basis = rigid_basis(path[0] / unit, known)[0]
    tremor = jax.tree.map(lambda x: jnp.where(measurement.reset, 0, x), tremor)
    tremor = update_tremor(
        tremor, rigid_move(basis, move / unit, known), measurement.pace * track.status.interval
    )
    return tremor, path - track.moved * unit * jnp.tensordot(tremor.found, basis, 1)

"""One step of release 0.1's live model, which a `Stream` calls for each frame.

Around `live_network`, it converts from and to the user's unit, revises the last `LAGS` frames
(fixed-lag smoothing), carries lost joints along, and removes a tremor. Vectors are (3, N).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.interface import Estimate, Sample, Variables
from stgae_jax.methods.legacy.live_kalman import (
    LAGS,
    Pose,
    Tremor,
    bones_as_parts,
    empty_tremor,
    joint_sum,
    rotation_displacement,
    update_tremor,
)
from stgae_jax.methods.legacy.live_network import Frame, Memory, advance, empty_memory
from stgae_jax.motion.geometry import HAND_SPREAD
from stgae_jax.motion.linear import solve_positive
from stgae_jax.motion.shapes import shape_checked
from stgae_jax.motion.skeleton import Skeleton, parent_or_self
from stgae_jax.motion.vectors import centre, cross, dot
from stgae_jax.stream.gating import TrackStatus, empty_status, gate

_REJECTION_DISTANCE = 25.0  # mm from its estimate, beyond which a sample counts as rejected
_LONGEST_REJECTION = 1.0  # seconds: a sample that stays rejected for longer is believed
_LONGEST_GUESS = 1.2  # seconds: a joint that is lost for longer is only carried along
_AXES = np.eye(3, dtype=np.float32)[..., None]


class Track(NamedTuple):
    """All that the model carries from one frame to the next. It is zeros before the first."""

    status: TrackStatus
    memory: Memory
    tremor: Tremor
    path: Array  # (LAGS + 1, 3, N) estimates, the newest first
    residuals: Array  # (LAGS, 3, N) the samples, less their estimates
    origin: Array  # (3, N) each joint's first sample
    moved: Array  # (N,) 1 once a sample has differed from that
    rejected_for: Array  # (N,) seconds for which its samples have been rejected
    unseen: Array  # (N,) seconds since it was last seen


def empty_track(joints: int, width: int) -> Track:
    """Return the state before the first frame, for a network with `width` features a joint."""
    shapes = [(LAGS + 1, 3, joints), (LAGS, 3, joints), (3, joints), joints, joints, joints]
    memory = empty_memory(joints, width)
    return Track(empty_status(joints), memory, empty_tremor(), *map(jnp.zeros, shapes))


@shape_checked
def step(
    skeleton: Skeleton, variables: Variables, track: Track, sample: Sample, remove_tremor: Array
) -> tuple[Track, Estimate]:
    """Take in one frame, and return the next state and the estimates of the latest frames.

    The estimates are in the sample's unit, the newest first. With `remove_tremor`, they have the
    hand's rigid tremor subtracted. If a number overflows, the sample is passed on as it is, and the
    state starts anew.
    """
    restart = track.rejected_for > _LONGEST_REJECTION
    status, measurement = gate(track.status, skeleton, track.path[:2], sample, restart)
    start, offset, seen = measurement.start, measurement.offset, measurement.seen
    reset, ages, seconds = measurement.reset, status.ages, measurement.pace * status.interval
    unit = jnp.where(status.size > 0, status.size / HAND_SPREAD, 1)
    pose = Pose(skeleton, (start - centre(start)) / unit)
    # A bone is as young as the younger of its ends.
    rate = 1 / (jnp.minimum(ages, ages[parent_or_self(skeleton)]) + 1)
    frame = Frame(pose, offset / unit, seen.astype(float), rate, status.interval, measurement.pace)
    memory = jax.tree.map(lambda x: jnp.where(reset | ~status.here, 0, x), track.memory)
    memory, move, weights, updates = advance(variables["params"], memory, frame)

    # A joint that has never moved is pinned, as a wrist at the origin is, and must stay so.
    origin = jnp.where(track.status.known > 0, track.origin, sample.joints)
    moved = jnp.maximum(track.moved, seen & (sample.joints != origin).any(0))
    estimate = jnp.where(seen & (moved == 0), sample.joints, start + status.here * unit * move)

    path = jnp.concatenate([estimate[None], track.path])
    revision = moved * _revision(path, track.residuals, weights, unit * updates, ages)
    residual = seen * (start + offset - estimate)
    residuals = jnp.where(track.residuals == 0, 0, track.residuals - revision)
    residuals = jnp.concatenate([residual[None], residuals[:-1]])
    rejected = dot(residual / unit, residual / unit) > _REJECTION_DISTANCE**2
    rejected_for = jnp.where(seen, rejected * (track.rejected_for + seconds), track.rejected_for)

    unseen = ~seen * jnp.minimum(track.unseen + seconds, 2 * _LONGEST_GUESS)
    long_lost = unseen > _LONGEST_GUESS
    estimate += unit * _carry_lost_bones(pose, (estimate - start) / unit, long_lost)
    free = 1 - bones_as_parts(long_lost.astype(np.float32))
    memory = memory._replace(
        velocity=free * memory.velocity, acceleration=free * memory.acceleration
    )
    path = jnp.concatenate([estimate[None], path[1:-1] + revision])

    def without_tremor() -> tuple[Tremor, Array]:
        """Update the tremor filters, and return them and the path less their tremor."""
        basis, _, rigid = _rigid_fit(estimate / unit, (estimate - start) / unit, status.known)
        tremor = jax.tree.map(lambda x: jnp.where(reset, 0, x), track.tremor)
        tremor = update_tremor(tremor, rigid, seconds)
        return tremor, path - moved * unit * jnp.tensordot(tremor.found, basis, 1)

    tremor, shown = jax.lax.cond(remove_tremor, without_tremor, lambda: (track.tremor, path))

    # Whatever input overflows the filter, the next frame finds it as new.
    finite = jnp.isfinite(shown.sum() + memory.hidden.sum())
    shown = jnp.where(finite, shown, jnp.concatenate([sample.joints[None], track.path[:-1]]))
    track = Track(status, memory, tremor, path, residuals, origin, moved, rejected_for, unseen)
    track = jax.tree.map(lambda x: jnp.where(finite, x, 0), track)
    return track, Estimate(shown, seen, status.here & finite)


def _revision(path: Array, residuals: Array, weights: Array, updates: Array, ages: Array) -> Array:
    """Return the (LAGS, 3, N) change that the newest frame of a path makes to those before it.

    It sums five vectors by the network's (5, LAGS, N) `weights`: the newest frame's two `updates`,
    the path's accelerations, and each joint's and the hand's residuals. Frames from before a
    joint's start, by its `ages`, do not change.
    """
    steps, reached = path[:-1] - path[1:], (ages > np.arange(LAGS + 1)[:, None])[:, None]
    accelerations = reached[1:] * (steps[:-1] - steps[1:])
    vectors = [
        updates[0],
        updates[1],
        0.5 * accelerations,
        residuals,
        residuals.mean(-1, keepdims=True),
    ]
    return reached[:-1] * sum(w[:, None] * x for w, x in zip(weights, vectors, strict=True))


def _carry_lost_bones(pose: Pose, move: Array, long_lost: Array) -> Array:
    """Return what to add to a (3, N) move, so that long-lost bones only turn with the hand."""
    guides = (~long_lost).astype(float)
    _, radius, rigid = _rigid_fit(pose.centred + move / 2, move, guides)
    centred = pose.centred - joint_sum(guides * pose.centred) / jnp.maximum(guides.sum(), 1)
    whole = rigid[:3, None] + rotation_displacement(centred, rigid[3:, None] * HAND_SPREAD / radius)
    # A change is handed down a finger as far as the next joint that is not long lost.
    guides_above = pose.ancestors @ guides
    unbroken = pose.ancestors * (guides_above[:, None] == guides_above)
    return jnp.where(long_lost, pose.bones(whole - move), 0) @ unbroken.T


def _rigid_fit(joints: Array, move: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Fit a rigid motion to the (3, N) move of the joints, by least squares with (N,) weights.

    Returns:
        A (6, 3, N) basis of three shifts and three turns, the radius at which a turn's coefficient
        is a distance, and the six coefficients.
    """
    share = weights / jnp.maximum(weights.sum(), 1)
    centred = joints - joint_sum(share * joints)
    radius = jnp.sqrt(2 / 3 * (share * dot(centred, centred)).sum() + 1e-6)
    turns = jnp.stack([cross(jnp.asarray(axis), centred / radius) for axis in _AXES])
    basis = jnp.concatenate([jnp.broadcast_to(_AXES, turns.shape), turns])
    weighted = (basis * share).reshape(6, -1)
    matrix = weighted @ basis.reshape(6, -1).T + 1e-4 * np.eye(6)
    return basis, radius, solve_positive(matrix, weighted @ move.ravel())

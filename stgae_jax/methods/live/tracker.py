"""The live model's step for one frame, around the learned filter in `network`.

`filter_frame` takes a frame from the user's unit to the filter's millimetres and back, and revises
the last few estimates, which is fixed-lag smoothing. Training scans over it. `step` is what a
stream calls, and adds what is not learned: long dropouts, tremor removal and recovery from
overflow.

A "path" is the estimates of the last `LAGS + 1` frames, the newest first. What is "shown" is the
path with its newest estimate steadied. Vectors are (3, N).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from stgae_jax.interface import Estimate, Sample, Variables
from stgae_jax.methods.live.kalman import (
    Pose,
    bones_as_parts,
    moves_by_turn,
    rigid_basis,
    rigid_move,
)
from stgae_jax.methods.live.network import LAGS, Frame, LiveFilter, Memory, empty_memory
from stgae_jax.methods.live.tremor import TremorState, empty_tremor, update_tremor
from stgae_jax.motion.geometry import HAND_SPREAD
from stgae_jax.motion.shapes import shape_checked
from stgae_jax.motion.skeleton import Skeleton, parent_or_self
from stgae_jax.motion.vectors import centre, dot
from stgae_jax.stream.gating import Measurement, TrackStatus, empty_status, gate

_REJECTION = 25.0  # mm: a sample that lies further from its estimate counts as rejected
_LONGEST_REJECTION = 1.0  # seconds: a sample that stays rejected for longer is believed
_LONGEST_GUESS = 1.2  # seconds: a joint that is lost for longer is only carried along


class Track(NamedTuple):
    """What is known of one hand, in the user's unit. It is all zeros before the first frame."""

    status: TrackStatus
    memory: Memory  # the filter's own, in mm
    path: Array  # (LAGS + 1, 3, N) estimates, the newest first
    residuals: Array  # (LAGS, 3, N) the samples less their estimates, or zero with no sample
    first_sample: Array  # (3, N) of each joint
    moved: Array  # (N,) 1 once a sample has differed from the first
    rejected_for: Array  # (N,) the seconds for which a joint's samples have been rejected


def empty_track(network: LiveFilter) -> Track:
    """Return the track before the first frame."""
    joints = len(network.skeleton)
    return Track(
        status=empty_status(joints),
        memory=empty_memory(network),
        path=jnp.zeros((LAGS + 1, 3, joints)),
        residuals=jnp.zeros((LAGS, 3, joints)),
        first_sample=jnp.zeros((3, joints)),
        moved=jnp.zeros(joints),
        rejected_for=jnp.zeros(joints),
    )


def unit_of(status: TrackStatus) -> Array:
    """Return the length in the user's unit that is a millimetre if the hand is of ordinary size."""
    return jnp.where(status.size > 0, status.size / HAND_SPREAD, 1)


@shape_checked
def filter_frame(
    network: LiveFilter, variables: Variables, track: Track, sample: Sample
) -> tuple[Track, Measurement]:
    """Run the filter on one frame, and revise the estimates of the frames before it.

    Returns:
        The next track, and the frame as `gate` has set it against the last estimate.
    """
    skeleton = network.skeleton
    restart = track.rejected_for > _LONGEST_REJECTION
    status, measurement = gate(track.status, skeleton, track.path[:2], sample, restart)
    start, offset, seen, reset, pace = measurement
    unit, ages = unit_of(status), status.ages

    # A bone is as young as the younger of its ends.
    bone_ages = jnp.minimum(ages, ages[parent_or_self(skeleton)])
    frame = Frame(
        pose=Pose(skeleton, stop_gradient(start - centre(start)) / unit),
        offset=offset / unit,
        seen=seen.astype(float),
        averaging_rate=1 / (bone_ages + 1),
        interval=status.interval,
        pace=pace,
        confidence=sample.confidence,
    )
    memory = jax.tree.map(lambda x: jnp.where(reset | ~status.here, 0, x), track.memory)
    outcome: Any = network.apply(variables, memory, frame)
    memory, move, revision_weights, surprises = outcome

    # A joint that has never moved is pinned, as a wrist at the origin is, and must stay so.
    was_known = track.status.known > 0
    first_sample = jnp.where(was_known, track.first_sample, stop_gradient(sample.joints))
    moved = jnp.maximum(track.moved, seen & (sample.joints != first_sample).any(0))
    is_pinned = seen & (moved == 0)
    estimate = jnp.where(is_pinned, sample.joints, start + status.here * unit * move)

    # Fixed-lag smoothing has its own loss, which should not bend the newest estimate.
    newest_two = stop_gradient(jnp.stack([estimate, track.path[0]]))
    long_path = jnp.concatenate([newest_two, track.path[1:]])
    revision = moved * _revision(
        long_path, track.residuals, revision_weights, unit * surprises, ages
    )
    residual = stop_gradient(seen * (start + offset - estimate))
    revised_residuals = jnp.where(track.residuals == 0, 0, track.residuals - revision)
    path = jnp.concatenate([estimate[None], long_path[1:-1] + revision])
    residuals = jnp.concatenate([residual[None], revised_residuals[:-1]])

    rejected = dot(residual / unit, residual / unit) > _REJECTION**2
    rejected_for = rejected * (track.rejected_for + pace * status.interval)
    rejected_for = jnp.where(seen, rejected_for, track.rejected_for)
    return Track(status, memory, path, residuals, first_sample, moved, rejected_for), measurement


def shown_path(track: Track, skeleton: Skeleton) -> Array:
    """Return the (LAGS + 1, 3, N) path, with its newest estimate steadied.

    The steadying holds back a part of the latest corrections, so that they do not show as jitter.
    """
    unit = unit_of(track.status)
    held = _newest_pose(track, skeleton, unit).moves(track.memory.held)
    return jnp.concatenate([track.path[:1] + track.moved * unit * held, track.path[1:]])


def lead_of(track: Track, skeleton: Skeleton) -> Array:
    """Return the (3, N) velocity, per second, at which a prediction carries on what is shown."""
    unit = unit_of(track.status)
    per_frame = _newest_pose(track, skeleton, unit).moves(track.memory.lead)
    return track.moved * unit * per_frame / track.status.interval


def _newest_pose(track: Track, skeleton: Skeleton, unit: Array) -> Pose:
    """Return the newest estimate as a pose in mm, through which no gradient flows."""
    newest = stop_gradient(track.path[0])
    return Pose(skeleton, (newest - centre(newest)) / unit)


def _revision(
    path: Array, residuals: Array, weights: Array, surprises: Array, ages: Array
) -> Array:
    """Return the (LAGS, 3, N) change that a new frame makes to the estimates before it.

    It is a weighted sum of five vectors: the new frame's two surprises, and each earlier frame's
    acceleration, residual and mean residual.

    Args:
        path: (LAGS + 2, 3, N) the new estimate, and then the earlier ones.
        residuals: (LAGS, 3, N) the earlier frames' samples, less their estimates.
        weights: (5, LAGS, N) from the network.
        surprises: (2, 3, N) the new move beyond coasting: by the bones, and by shift and turn.
        ages: (N,) the frames since each joint's start. Nothing before its start is read or revised.
    """
    steps = path[:-1] - path[1:]
    since_start = (ages > np.arange(LAGS + 1)[:, None])[:, None]
    accelerations = since_start[1:] * (steps[:-1] - steps[1:])
    vectors = [
        surprises[0],
        surprises[1],
        0.5 * accelerations,
        residuals,
        residuals.mean(-1, keepdims=True),
    ]
    return since_start[:-1] * sum(w[:, None] * x for w, x in zip(weights, vectors, strict=True))


class LiveState(NamedTuple):
    """All that `step` carries from frame to frame. It is all zeros before the first frame."""

    track: Track
    tremor: TremorState
    lost_for: Array  # (N,) the seconds since each joint was seen


def empty_state(network: LiveFilter) -> LiveState:
    """Return the state of `step` before the first frame."""
    return LiveState(empty_track(network), empty_tremor(), jnp.zeros(len(network.skeleton)))


@shape_checked
def step(
    network: LiveFilter,
    variables: Variables,
    state: LiveState,
    sample: Sample,
    remove_tremor: Array,
) -> tuple[LiveState, Estimate]:
    """Clean one frame of a stream, and return the next state and the path to show.

    If the filter overflows, the frame's samples stand in for its estimate, the hand is reported as
    not there, and the next frame starts anew.
    """
    skeleton = network.skeleton
    track, measurement = filter_frame(network, variables, state.track, sample)
    status = track.status
    seconds = measurement.pace * status.interval
    lost_for = ~measurement.seen * jnp.minimum(state.lost_for + seconds, 2 * _LONGEST_GUESS)
    long_lost = lost_for > _LONGEST_GUESS
    track = jax.lax.cond(
        long_lost.any(),
        lambda: _carry_lost_joints(track, measurement, long_lost, skeleton),
        lambda: track,
    )

    # The tremor is sought in the move of what is shown, so that includes what was held back.
    shown = shown_path(track, skeleton)
    last_held = shown_path(state.track, skeleton)[0] - state.track.path[0]
    last_shown = measurement.start + ~measurement.reset * last_held
    tremor, path = jax.lax.cond(
        remove_tremor,
        lambda: _without_tremor(state.tremor, track, shown, shown[0] - last_shown, measurement),
        lambda: (state.tremor, shown),
    )

    finite = jnp.isfinite(path.sum() + track.memory.hidden.sum())
    unfiltered_path = jnp.concatenate([sample.joints[None], state.track.path[:-1]])
    path = jnp.where(finite, path, unfiltered_path)
    state = jax.tree.map(lambda x: jnp.where(finite, x, 0), LiveState(track, tremor, lost_for))
    return state, Estimate(path, measurement.seen, status.here & finite)


def _carry_lost_joints(
    track: Track, measurement: Measurement, long_lost: Array, skeleton: Skeleton
) -> Track:
    """Redo the newest move of the `long_lost` joints, so that their bones only turn with the hand.

    The filter's own guess would drift over so long a gap. Those bones also lose their velocity.
    """
    unit = unit_of(track.status)
    guides = ~long_lost
    start = measurement.start / unit
    move = (track.path[0] - measurement.start) / unit

    # Fit a rigid move to the other joints, which guide the lost ones.
    basis, radius = rigid_basis(start + move / 2, guides)
    shift, turn = jnp.split(rigid_move(basis, move, guides)[:, None], 2)
    guide_centre = (guides * start).sum(1, keepdims=True) / jnp.maximum(guides.sum(), 1)
    rigid = shift + moves_by_turn(start - guide_centre, turn * HAND_SPREAD / radius)

    # A bone's change is handed down a finger as far as the next joint that is not long lost.
    pose = Pose(skeleton, start - centre(start))
    guides_above = pose.ancestors @ guides.astype(float)
    hands_down = pose.ancestors * (guides_above[:, None] == guides_above)
    change = (long_lost * pose.bones(rigid - move)) @ hands_down.T

    keeps_moving = 1 - bones_as_parts(long_lost.astype(np.float32))
    memory = track.memory._replace(
        velocity=keeps_moving * track.memory.velocity,
        acceleration=keeps_moving * track.memory.acceleration,
    )
    path = jnp.concatenate([track.path[:1] + unit * change, track.path[1:]])
    return track._replace(path=path, memory=memory)


def _without_tremor(
    tremor: TremorState, track: Track, path: Array, move: Array, measurement: Measurement
) -> tuple[TremorState, Array]:
    """Follow the tremor through the path's newest (3, N) move, and subtract it from the path.

    Returns:
        The tremor's next state, and the path without it.
    """
    unit, known = unit_of(track.status), track.status.known
    basis, _ = rigid_basis(path[0] / unit, known)
    tremor = jax.tree.map(lambda x: jnp.where(measurement.reset, 0, x), tremor)
    seconds = measurement.pace * track.status.interval
    tremor = update_tremor(tremor, rigid_move(basis, move / unit, known), seconds)
    return tremor, path - track.moved * unit * jnp.tensordot(tremor.shake, basis, 1)

"""The whole step: the filter, and what a run of hours needs beyond the seconds that train it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.interface import Estimate, Sample, Variables
from stgae_jax.methods.live.network import LiveFilter
from stgae_jax.methods.live.parts import Pose, of_bones, turning
from stgae_jax.methods.live.rigid import rigid_move, rigid_ways
from stgae_jax.methods.live.tracker import Track, empty_track, follow, shown_path, unit_of
from stgae_jax.methods.live.tremor import Shake, listen, no_shake
from stgae_jax.methods.presence import Arrival
from stgae_jax.methods.vectors import centre
from stgae_jax.motion.geometry import HAND_SPREAD
from stgae_jax.motion.skeleton import Skeleton

_LONGEST_GUESS = 1.2  # seconds: a joint that is lost for longer is only carried along


class Session(NamedTuple):
    track: Track
    shake: Shake
    unseen: Array  # (N,) seconds


def new_session(network: LiveFilter) -> Session:
    return Session(empty_track(network), no_shake(), jnp.zeros(len(network.skeleton)))


def step(
    network: LiveFilter, variables: Variables, session: Session, sample: Sample, steady: Array
) -> tuple[Session, Estimate]:
    track, arrival = follow(network, variables, session.track, sample)
    presence, seconds = track.presence, arrival.pace * track.presence.interval
    unseen = ~arrival.seen * jnp.minimum(session.unseen + seconds, 2 * _LONGEST_GUESS)
    adrift = unseen > _LONGEST_GUESS
    track = jax.lax.cond(
        adrift.any(), lambda: _carried(track, arrival, adrift, network.skeleton), lambda: track
    )
    shown = shown_path(track, network.skeleton)
    held = shown_path(session.track, network.skeleton)[0] - session.track.path[0]
    before = arrival.start + ~arrival.afresh * held
    shake, path = jax.lax.cond(
        steady,
        lambda: _steadied(session.shake, track, shown, shown[0] - before, arrival),
        lambda: (session.shake, shown),
    )

    # Whatever input overflows the filter, the next frame finds it as new.
    sound = jnp.isfinite(path.sum() + track.memory.hidden.sum())
    path = jnp.where(sound, path, jnp.concatenate([sample.joints[None], session.track.path[:-1]]))
    session = jax.tree.map(lambda x: jnp.where(sound, x, 0), Session(track, shake, unseen))
    return session, Estimate(path, arrival.seen, presence.here & sound)


def _carried(track: Track, arrival: Arrival, adrift: Array, skeleton: Skeleton) -> Track:
    """The bones of joints that are adrift turn with the rest of the hand, and do nothing else."""
    unit, guides = unit_of(track.presence), ~adrift
    start, move = (x / unit for x in (arrival.start, track.path[0] - arrival.start))
    ways, radius = rigid_ways(start + move / 2, guides)
    shift, turn = jnp.split(rigid_move(ways, move, guides)[:, None], 2)
    arms = start - (guides * start).sum(1, keepdims=True) / jnp.maximum(guides.sum(), 1)
    pose = Pose(skeleton, start - centre(start))
    rigid = shift + turning(arms, turn * HAND_SPREAD / radius)
    # A change is handed down a finger as far as the next joint that is not adrift.
    guides_above = pose.lines @ guides.astype(float)
    unbroken = pose.lines * (guides_above[:, None] == guides_above)
    change = (adrift * pose.bones(rigid - move)) @ unbroken.T
    live = 1 - of_bones(adrift.astype(np.float32))
    memory = track.memory._replace(
        velocity=live * track.memory.velocity, acceleration=live * track.memory.acceleration
    )
    path = jnp.concatenate([track.path[:1] + unit * change, track.path[1:]])
    return track._replace(path=path, memory=memory)


def _steadied(
    shake: Shake, track: Track, path: Array, move: Array, arrival: Arrival
) -> tuple[Shake, Array]:
    """The next state of the tremor, and the path without it."""
    unit, known = unit_of(track.presence), track.presence.known
    ways = rigid_ways(path[0] / unit, known)[0]
    shake = jax.tree.map(lambda x: jnp.where(arrival.afresh, 0, x), shake)
    shake = listen(
        shake, rigid_move(ways, move / unit, known), arrival.pace * track.presence.interval
    )
    return shake, path - track.moved * unit * jnp.tensordot(shake.found, ways, 1)

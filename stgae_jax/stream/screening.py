"""Which of a live frame's samples are real, decided before any model sees them.

These are the causal forms of the rules in `motion/`, with the same limits. They are part of the
compiled step, so a `Stream`, the server and every exported file decide alike.
Vectors are laid out (3, N), in the user's unit. Each state is all zeros before the first frame.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.motion.continuity import DRIFT, LEAP, MEMORY, STRAY, is_jump, reach_in
from stgae_jax.motion.losses import (
    COLLAPSED_WIDTH,
    FEWEST_COMPARED,
    LINE_WIDTH,
    MOST_REPEATS,
    REPEATED_SHARE,
    length_and_width,
)
from stgae_jax.motion.missing import (
    ABSURD,
    away_from_origin,
    find_unusable,
    is_placeholder,
    may_be_origin,
)
from stgae_jax.motion.skeleton import Skeleton, is_hand
from stgae_jax.motion.vectors import dot

PROBATION = 0.25
"""The seconds that a doubtful sighting must last. A recording asks more, as it costs no delay."""

_BRIEF_LOSS = 0.11  # seconds: trackers lose a hand for this long at a cut
_FAR, _FAR_AFTER_LOSS = 3.0, 1.5  # hand sizes, beyond which a model must begin anew
_RESIZED = 4.0  # times larger or smaller: it is another hand, or garbage
_IGNORED = 0.3  # hand sizes between a sample and its estimate
_RIGID = 0.3  # of a jump's length: the most by which it may change the pose, and be a teleport
_AVERAGED = 16  # frames in a running mean
_MOMENT = 1e-4  # seconds: less than any frame
# A tracker's joints all move, each in its own way, in this share of the frames at least. Its last
# step before it freezes is at least this share of its usual one.
_LIVELY, _LEAST_STEP = 0.3, 0.1


class Repeats(NamedTuple):
    """What tells a slow tracker from a frozen one, and both from a hand that is drawn at rest."""

    joints: Array  # (3, N) of the frame before
    usable: Array  # (N,)
    in_a_row: Array  # the number of repeats
    repeated_share: Array  # of the recent poses
    skipped: Array  # the seconds of the repeats that the model was not given
    liveliness: Array  # the share of frames in which joints move each in their own way
    usual_step: Array
    in_motion: Array


class Trail(NamedTuple):
    """Where the hand was last believed to be, and how it got there."""

    joints: Array  # (3, N); those that were not seen are carried along
    known: Array  # (N,) 1 for a joint that has been seen
    velocities: Array  # (2, 3, N) of the last two steps, the newer first
    interval: Array  # the seconds of the newer step
    usual_excess: Array  # by how much a step usually differs from its neighbours
    size: Array  # the joints' usual distance from their centre
    width: Array
    age: Array  # the seconds for which it has been followed
    away: Array  # the seconds since it was last believed
    doubted: Array  # the seconds for which sightings have been withheld
    withheld: Array  # the number of those frames, in a row
    ignored_for: Array  # the seconds for which the model has stayed far from most samples


class Screen(NamedTuple):
    repeats: Repeats
    trail: Trail


class Verdict(NamedTuple):
    offered: Array  # (N,) the samples that are no placeholders or strays
    seen: Array  # (N,) those of them that the model gets
    is_repeat: Array  # the frame is an earlier pose again, so the model does not advance
    seconds: Array  # since the last frame that was no repeat
    restart: Array  # the hand is somewhere else, so the model begins anew
    overdue: Array  # how many frames before this one are now known to be there too


def empty_screen(joints: int) -> Screen:
    vectors, scalar = jnp.zeros((3, joints)), jnp.zeros(())
    return Screen(
        Repeats(vectors, jnp.zeros(joints), *[scalar] * 6),
        Trail(vectors, jnp.zeros(joints), jnp.zeros((2, 3, joints)), *[scalar] * 9),
    )


def screen(
    state: Screen,
    skeleton: Skeleton,
    frame: Array,
    confidence: Array,
    seconds: Array,
    estimate: Array,
) -> tuple[Screen, Verdict]:
    """Judge an (N, 3) frame that came `seconds` after the last, of which `estimate` is the model's.

    Where the verdict is that it is a repeat, only the new state's `repeats` is to be kept.
    """
    usable = _usable(state.trail, skeleton, frame, confidence)
    joints = jnp.where(usable, frame.T, 0)
    no = jnp.array(False)
    if len(skeleton) < FEWEST_COMPARED:
        trail = state.trail._replace(
            joints=jnp.where(usable, joints, state.trail.joints),
            known=jnp.maximum(state.trail.known, usable),
        )
        return state._replace(trail=trail), Verdict(usable, usable, no, seconds, no, jnp.zeros(()))

    elapsed = state.repeats.skipped + seconds
    repeats, is_repeat, frozen = _check_repeats(state.repeats, joints, usable, seconds)
    usable &= ~(frozen & is_hand(skeleton))
    trail, offered, believed, restart, overdue = _follow(
        state.trail, skeleton, joints, usable, elapsed, estimate
    )
    verdict = Verdict(offered, offered & believed, is_repeat, elapsed, restart, overdue)
    return Screen(repeats, trail), verdict


def _usable(trail: Trail, skeleton: Skeleton, frame: Array, confidence: Array) -> Array:
    """Mark the samples that have numbers. Zeros count for a joint that lies at the origin."""
    given, marked = ~find_unusable(frame) & (confidence != 0), is_placeholder(frame)
    seen, known = given & ~marked, trail.known > 0
    was_there = known & ~away_from_origin(trail.joints.T, known)
    is_origin = (was_there & seen.any()) | (~known & may_be_origin(frame, seen, skeleton))
    return seen | (given & (frame[:, 0] == 0) & is_origin)


def _check_repeats(
    state: Repeats, joints: Array, usable: Array, seconds: Array
) -> tuple[Repeats, Array, Array]:
    """Return the next state, whether a slow tracker repeats its pose, and whether it is frozen."""
    both = usable & (state.usable > 0)
    steps, judged = both * (joints - state.joints), both.sum() >= FEWEST_COMPARED
    step = jnp.abs(steps).max()
    moves, repeats = judged & (step > 0), judged & (step == 0)
    count = repeats * (state.in_a_row + 1)
    is_repeat = repeats & (state.repeated_share > REPEATED_SHARE) & (count <= MOST_REPEATS)

    was_repeated = (state.in_a_row > 0) & (state.in_a_row <= MOST_REPEATS)
    own_ways = jnp.abs(both * (steps - _mean(steps, both))).max() > 1e-3 * step
    liveliness = _averaged(state.liveliness, own_ways, 2 * (judged & ~is_repeat))
    usual_step = _averaged(state.usual_step, step, moves)
    in_motion = (liveliness > _LIVELY) & (step > _LEAST_STEP * usual_step)
    state = Repeats(
        joints,
        usable,
        count,
        _averaged(state.repeated_share, was_repeated, moves),
        is_repeat * (state.skipped + seconds),
        liveliness,
        usual_step,
        jnp.where(moves, in_motion, state.in_motion),
    )
    return state, is_repeat, repeats & ~is_repeat & (state.in_motion > 0)


def _follow(
    trail: Trail, skeleton: Skeleton, joints: Array, usable: Array, seconds: Array, estimate: Array
) -> tuple[Trail, Array, Array, Array, Array]:
    """Compare a sighting with the trail.

    Returns the next trail, the samples that are on offer, whether they are believed, and a
    verdict's `restart` and `overdue`.
    """
    elapsed = jnp.minimum(trail.away + seconds, 2 * MEMORY)
    followed = (trail.size > 0) & (elapsed <= MEMORY)
    distances = _lengths(joints - trail.joints)
    nearest = jnp.where(usable, distances, distances.max()).min()
    strays = distances > 2 * nearest + STRAY * trail.size
    offered = usable & ~((followed & strays) | (~followed & _absurd(joints, usable)))

    arms = offered * (joints - _mean(joints, offered))
    size, whole = _mean(_lengths(arms), offered)[0], offered.sum() > max(2, len(skeleton) / 2)
    length, width = length_and_width(arms.T)
    on_one_point = size <= 1e-6 * jnp.abs(offered * joints).max()
    on_one_line = (width <= LINE_WIDTH * length) & is_hand(skeleton)
    offered &= ~(whole & ((on_one_point & (trail.size > 0)) | on_one_line))

    # How long a sighting must last, before it is believed rather than the trail.
    lost_for = trail.away - trail.doubted
    speed = _lengths(trail.velocities[0]).min()
    limit = jnp.where(lost_for > _MOMENT, _FAR_AFTER_LOSS, _FAR + reach_in(seconds))
    resized = whole & ((size > _RESIZED * trail.size) | (_RESIZED * size < trail.size))
    far = resized | (nearest > limit * trail.size + 2 * speed * elapsed)
    off_its_way = nearest > LEAP * trail.size + jnp.maximum(DRIFT * trail.size, speed) * elapsed
    collapsed = whole & (width < COLLAPSED_WIDTH * trail.width) & is_hand(skeleton)
    garbled = collapsed | (whole & (size > STRAY * trail.size))
    wait = jnp.maximum(
        jnp.maximum(_MOMENT * (far & (lost_for <= _MOMENT)), MEMORY * garbled),
        PROBATION * (off_its_way & (lost_for > _BRIEF_LOSS)),
    )
    believed = offered.any() & (~followed | (trail.doubted >= jnp.minimum(wait, trail.age)))
    anew = ~followed | far | collapsed

    seen = offered & (trail.known > 0)
    steps = joints - trail.joints
    velocity = jnp.where(seen, steps, _mean(steps, seen)) / jnp.maximum(elapsed, _MOMENT)
    excess, jumped, rigid = _last_jump(trail, velocity, seen)
    # A jump that changes the pose may be a failure which the model mends, so it has to last.
    ignored = seen & (
        _lengths(trail.joints - estimate) > _IGNORED * trail.size + trail.usual_excess
    )
    ignored_for = (2 * ignored.sum() > seen.sum()) * (trail.ignored_for + elapsed)
    teleported = jumped & rigid & ~anew
    restart = believed & (anew | teleported | (ignored_for > PROBATION))

    # A glimpse of a few joints says nothing of the size, unless nothing else does.
    weight = jnp.where(anew, _AVERAGED, 1) * (whole | ~followed)
    carried = jnp.where(trail.known > 0, trail.joints + velocity * elapsed, _mean(joints, offered))
    # The steps beside a jump say nothing of the noise.
    excess = jnp.minimum(excess, 2 * trail.usual_excess + _IGNORED * trail.size / 2)
    after_belief = Trail(
        joints=jnp.where(offered, joints, carried),
        known=jnp.maximum(trail.known, offered),
        velocities=~anew * jnp.stack([velocity, jnp.where(restart, velocity, trail.velocities[0])]),
        interval=elapsed,
        usual_excess=followed * _averaged(trail.usual_excess, excess, ~(jumped | anew)),
        size=_averaged(trail.size, size, weight),
        width=_averaged(trail.width, width, weight),
        age=~anew * jnp.minimum(trail.age + elapsed, MEMORY),
        away=jnp.zeros(()),
        doubted=jnp.zeros(()),
        withheld=jnp.zeros(()),
        ignored_for=~restart * ignored_for,
    )
    # A sighting that flickers is believed in the end, and two brief ones far apart in time are not.
    doubted = jnp.where(offered.any(), trail.doubted + seconds, trail.doubted - seconds / 2)
    after_doubt = trail._replace(
        away=elapsed, doubted=jnp.maximum(doubted, 0), withheld=offered.any() * (trail.withheld + 1)
    )
    overdue = believed * (trail.withheld * far + teleported)
    fields = zip(after_belief, after_doubt, strict=True)
    return Trail(*(jnp.where(believed, *x) for x in fields)), offered, believed, restart, overdue


def _last_jump(trail: Trail, velocity: Array, seen: Array) -> tuple[Array, Array, Array]:
    """Judge the step before this one, now that both its neighbours are known.

    Returns its mean excess over them, whether most joints jumped, and whether they kept the pose.
    """
    own, before = trail.velocities
    excess = trail.interval * (own - (before + velocity) / 2)
    change = trail.interval * _lengths(velocity - before)
    lengths, shift = _lengths(excess), _mean(excess, seen)
    jumps = seen & is_jump(lengths, change, trail.usual_excess, trail.size, trail.interval)
    rigid = _mean(_lengths(excess - shift), seen) < _RIGID * _lengths(shift)
    return _mean(lengths, seen)[0], 2 * jumps.sum() > seen.sum(), rigid[0]


def _absurd(joints: Array, usable: Array) -> Array:
    """Mark the samples that are far from the rest of their frame, when there is no trail to go by.

    A joint's distances to the others are averaged as logarithms, which a few strays hardly move.
    """
    squares = jnp.square(joints[:, :, None] - joints[:, None]).sum(0)
    pairs = usable[:, None] & usable & (squares > 0)
    logs = jnp.log(jnp.where(pairs, squares, 1)).sum(1) / jnp.maximum(2 * pairs.sum(1), 1)
    return logs > jnp.where(usable, logs, logs.max()).min() + np.log(ABSURD) / 2


def _averaged(mean: Array, value: Array, weight: Array) -> Array:
    """Take a value into a running mean, as `weight` frames."""
    return mean + weight * (value - mean) / _AVERAGED


def _mean(x: Array, seen: Array) -> Array:
    return (seen * x).sum(-1, keepdims=True) / jnp.maximum(seen.sum(), 1)


def _lengths(x: Array) -> Array:
    return jnp.sqrt(dot(x, x))

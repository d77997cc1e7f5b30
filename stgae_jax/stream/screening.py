"""Which of a live frame's samples are real, decided before any model sees them.

These are the causal forms of the rules in `motion/`, with the same limits. `step` calls `screen`
inside the compiled step, so a `Stream`, the server and every exported file decide alike.

A sample passes three tests in turn:

1. It is "usable" if it has numbers, is no placeholder, and does not come from a frozen tracker.
2. It is "offered" if it is also no stray, and its hand does not lie on one point or one line.
3. A frame's offered samples are a "detection". That is "believed", and goes to the model, if it
   fits the "trail" of the hand so far. Otherwise it is "withheld" until it has lasted long enough.

Vectors are laid out (3, N), in the user's unit. A hand's "size" is its joints' mean distance from
their centre. Each state is all zeros before the first frame.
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
"""The seconds that a doubtful detection must last. A recording asks more, as it costs no delay."""

_BRIEF_LOSS = 0.11  # seconds: trackers lose a hand for this long at a cut
_FAR = 3.0  # hand sizes from the trail, beyond which a model must begin anew
_FAR_AFTER_LOSS = 1.5  # the same, where the hand was lost in between
_RESIZED = 4.0  # times larger or smaller: it is another hand, or garbage
_IGNORED = 0.3  # hand sizes: a model whose estimate is further from a sample has ignored it
_RIGID = 0.3  # of a jump's length: the most by which it may change the pose, and be a teleport
_AVERAGED = 16  # frames in a running mean
_MOMENT = 1e-4  # seconds: less than any frame
_ONE_POINT = 1e-6  # of the largest coordinate: a hand that is smaller lies on one point

# A real tracker's joints all move, each in its own way, in this share of the frames at least.
_LEAST_LIVELINESS = 0.3
_OWN_WAY = 1e-3  # of a frame's largest step: by this much, a joint must differ from the mean step
_LEAST_STEP = 0.1  # of its usual step: a tracker's last step before it freezes is at least this


class Repeats(NamedTuple):
    """What tells a slow tracker from a frozen one, and both from a hand that is drawn at rest."""

    joints: Array  # (3, N) of the frame before
    usable: Array  # (N,) of the frame before
    in_a_row: Array  # the number of frames that have repeated the pose
    repeated_share: Array  # the share of recent poses that were briefly repeated
    skipped: Array  # the seconds of the repeats that the model was not given
    liveliness: Array  # the share of frames in which joints move each in their own way
    usual_step: Array  # the running mean of a frame's largest step along any axis
    in_motion: Array  # 1 if the last step was a lively tracker's, so that a stop is a freeze


class Trail(NamedTuple):
    """Where the hand was last believed to be, and how it got there."""

    joints: Array  # (3, N); those that were not seen are carried along
    known: Array  # (N,) 1 for a joint that has been seen
    velocities: Array  # (2, 3, N) per second, of the last two steps, the newer first
    interval: Array  # the seconds of the newer step
    usual_excess: Array  # by how much a step usually differs from its neighbours
    size: Array  # the joints' usual distance from their centre
    width: Array  # the hand's usual extent across its main axis
    age: Array  # the seconds for which it has been followed
    away: Array  # the seconds since it was last believed
    withheld_for: Array  # the seconds for which detections have been withheld
    withheld_frames: Array  # the number of those frames, in a row
    ignored_for: Array  # the seconds for which the model has stayed far from most samples


class Screen(NamedTuple):
    """All that `screen` carries from frame to frame."""

    repeats: Repeats
    trail: Trail


class Verdict(NamedTuple):
    """What `screen` has decided about one frame."""

    offered: Array  # (N,) the samples that are no placeholders or strays
    seen: Array  # (N,) those of them that the model gets
    is_repeat: Array  # the frame is an earlier pose again, so the model does not advance
    seconds: Array  # since the last frame that was no repeat
    restart: Array  # the hand is somewhere else, so the model begins anew
    overdue: Array  # how many frames before this one are now known to have been there too


class _Detection(NamedTuple):
    """The samples of one frame that may be a hand."""

    offered: Array  # (N,) which they are
    nearest: Array  # the least distance of a usable sample from its joint on the trail
    size: Array
    width: Array
    is_whole: Array  # whether it has enough of the joints for its size and width to count


def empty_screen(joints: int) -> Screen:
    """Return the state before the first frame, for this many joints."""
    vectors, flags, zero = jnp.zeros((3, joints)), jnp.zeros(joints), jnp.zeros(())
    repeats = Repeats(
        joints=vectors,
        usable=flags,
        in_a_row=zero,
        repeated_share=zero,
        skipped=zero,
        liveliness=zero,
        usual_step=zero,
        in_motion=zero,
    )
    trail = Trail(
        joints=vectors,
        known=flags,
        velocities=jnp.zeros((2, 3, joints)),
        interval=zero,
        usual_excess=zero,
        size=zero,
        width=zero,
        age=zero,
        away=zero,
        withheld_for=zero,
        withheld_frames=zero,
        ignored_for=zero,
    )
    return Screen(repeats, trail)


def screen(
    state: Screen,
    skeleton: Skeleton,
    frame: Array,
    confidence: Array,
    seconds: Array,
    estimate: Array,
) -> tuple[Screen, Verdict]:
    """Decide which of a frame's samples the model gets, and whether it must begin anew.

    Args:
        state: the state after the frame before.
        skeleton: the skeleton of the N joints.
        frame: (N, 3) positions, as the tracker gave them.
        confidence: (N,) the tracker's own. Only 0 matters here, which marks a missing joint.
        seconds: the time since the frame before.
        estimate: (3, N) the model's estimate of the frame before.

    Returns:
        The next state and the verdict. If the verdict is that the frame is a repeat, only the new
        state's `repeats` is to be kept.
    """
    usable = _usable(state.trail, skeleton, frame, confidence)
    joints = jnp.where(usable, frame.T, 0)
    if len(skeleton) < FEWEST_COMPARED:
        # So few joints have no shape to judge by, so every usable sample is believed.
        trail = state.trail._replace(
            joints=jnp.where(usable, joints, state.trail.joints),
            known=jnp.maximum(state.trail.known, usable),
        )
        no = jnp.array(False)
        verdict = Verdict(
            usable, usable, is_repeat=no, seconds=seconds, restart=no, overdue=jnp.zeros(())
        )
        return state._replace(trail=trail), verdict

    elapsed = state.repeats.skipped + seconds
    repeats, is_repeat, frozen = _check_repeats(state.repeats, joints, usable, seconds)
    usable &= ~(frozen & is_hand(skeleton))
    trail, offered, believed, restart, overdue = _follow_trail(
        state.trail, skeleton, joints, usable, elapsed, estimate
    )
    verdict = Verdict(offered, offered & believed, is_repeat, elapsed, restart, overdue)
    return Screen(repeats, trail), verdict


def _usable(trail: Trail, skeleton: Skeleton, frame: Array, confidence: Array) -> Array:
    """Mark the samples that have numbers and are no placeholders, such as zeros.

    Zeros do count for a joint from which the coordinates are measured: one that was near the origin
    before, or that is new and could be the origin.
    """
    given = ~find_unusable(frame) & (confidence != 0)
    seen = given & ~is_placeholder(frame)
    known = trail.known > 0
    was_near_origin = known & ~away_from_origin(trail.joints.T, known)
    is_origin = (was_near_origin & seen.any()) | (~known & may_be_origin(frame, seen, skeleton))
    return seen | (given & (frame[:, 0] == 0) & is_origin)


def _check_repeats(
    state: Repeats, joints: Array, usable: Array, seconds: Array
) -> tuple[Repeats, Array, Array]:
    """Find out whether a frame is exactly the one before it again, and why.

    Returns:
        The next state, whether a slow tracker is repeating its pose, and whether a tracker has
        frozen. An unchanged frame that is neither shows a hand that is drawn at rest.
    """
    in_both = usable & (state.usable > 0)
    steps = in_both * (joints - state.joints)
    comparable = in_both.sum() >= FEWEST_COMPARED
    largest_step = jnp.abs(steps).max()
    changed = comparable & (largest_step > 0)
    unchanged = comparable & (largest_step == 0)
    in_a_row = unchanged * (state.in_a_row + 1)
    is_repeat = unchanged & (state.repeated_share > REPEATED_SHARE) & (in_a_row <= MOST_REPEATS)
    frozen = unchanged & ~is_repeat & (state.in_motion > 0)

    was_repeated = (state.in_a_row > 0) & (state.in_a_row <= MOST_REPEATS)
    own_steps = in_both * (steps - _mean_of(steps, in_both))
    is_lively = jnp.abs(own_steps).max() > _OWN_WAY * largest_step
    liveliness = _running_mean(state.liveliness, is_lively, 2 * (comparable & ~is_repeat))
    usual_step = _running_mean(state.usual_step, largest_step, changed)
    in_motion = (liveliness > _LEAST_LIVELINESS) & (largest_step > _LEAST_STEP * usual_step)
    state = Repeats(
        joints=joints,
        usable=usable,
        in_a_row=in_a_row,
        repeated_share=_running_mean(state.repeated_share, was_repeated, changed),
        skipped=is_repeat * (state.skipped + seconds),
        liveliness=liveliness,
        usual_step=usual_step,
        in_motion=jnp.where(changed, in_motion, state.in_motion),
    )
    return state, is_repeat, frozen


def _follow_trail(
    trail: Trail, skeleton: Skeleton, joints: Array, usable: Array, seconds: Array, estimate: Array
) -> tuple[Trail, Array, Array, Array, Array]:
    """Compare a frame with the trail, and either extend the trail to it or withhold it.

    Returns:
        The next trail, the (N,) samples that are offered, whether they are believed, and a
        verdict's `restart` and `overdue`.
    """
    elapsed = jnp.minimum(trail.away + seconds, 2 * MEMORY)
    has_trail = (trail.size > 0) & (elapsed <= MEMORY)
    detection = _detect(trail, skeleton, joints, usable, has_trail)
    offered = detection.offered

    # A detection need not last longer than the trail that it contradicts has lasted.
    probation, far, collapsed = _probation(trail, skeleton, detection, seconds, elapsed)
    has_lasted = trail.withheld_for >= jnp.minimum(probation, trail.age)
    believed = offered.any() & (~has_trail | has_lasted)
    new_trail = ~has_trail | far | collapsed

    compared = offered & (trail.known > 0)
    steps = joints - trail.joints
    velocity = jnp.where(compared, steps, _mean_of(steps, compared)) / jnp.maximum(elapsed, _MOMENT)
    excess, jumped, kept_pose = _last_jump(trail, velocity, compared)
    teleported = jumped & kept_pose & ~new_trail
    # A jump that changes the pose may be a failure which the model mends, so it has to last.
    tolerance = _IGNORED * trail.size + trail.usual_excess
    ignored = compared & (_lengths(trail.joints - estimate) > tolerance)
    ignored_for = (2 * ignored.sum() > compared.sum()) * (trail.ignored_for + elapsed)
    restart = believed & (new_trail | teleported | (ignored_for > PROBATION))
    overdue = believed * (trail.withheld_frames * far + teleported)

    # A glimpse of a few joints says nothing of the size, unless nothing else does.
    size_weight = jnp.where(new_trail, _AVERAGED, 1) * (detection.is_whole | ~has_trail)
    moved_on = trail.joints + velocity * elapsed
    carried = jnp.where(trail.known > 0, moved_on, _mean_of(joints, offered))
    last_velocity = jnp.where(restart, velocity, trail.velocities[0])
    # The steps beside a jump say nothing of the noise.
    excess = jnp.minimum(excess, 2 * trail.usual_excess + _IGNORED * trail.size / 2)
    if_believed = Trail(
        joints=jnp.where(offered, joints, carried),
        known=jnp.maximum(trail.known, offered),
        velocities=~new_trail * jnp.stack([velocity, last_velocity]),
        interval=elapsed,
        usual_excess=has_trail * _running_mean(trail.usual_excess, excess, ~(jumped | new_trail)),
        size=_running_mean(trail.size, detection.size, size_weight),
        width=_running_mean(trail.width, detection.width, size_weight),
        age=~new_trail * jnp.minimum(trail.age + elapsed, MEMORY),
        away=jnp.zeros(()),
        withheld_for=jnp.zeros(()),
        withheld_frames=jnp.zeros(()),
        ignored_for=~restart * ignored_for,
    )

    # An empty frame takes back half of its time. So a detection that flickers is believed in the
    # end, and two brief ones far apart in time are not.
    withheld_for = jnp.where(
        offered.any(), trail.withheld_for + seconds, trail.withheld_for - seconds / 2
    )
    if_withheld = trail._replace(
        away=elapsed,
        withheld_for=jnp.maximum(withheld_for, 0),
        withheld_frames=offered.any() * (trail.withheld_frames + 1),
    )
    fields = (jnp.where(believed, *pair) for pair in zip(if_believed, if_withheld, strict=True))
    return Trail(*fields), offered, believed, restart, overdue


def _detect(
    trail: Trail, skeleton: Skeleton, joints: Array, usable: Array, has_trail: Array
) -> _Detection:
    """Drop a frame's stray samples, or all if they lie on one point or line, and measure the rest.

    A stray is far from its place on the trail, or with no trail, from the rest of its frame.
    """
    distances = _lengths(joints - trail.joints)
    nearest = jnp.where(usable, distances, distances.max()).min()
    strays = distances > 2 * nearest + STRAY * trail.size
    offered = usable & ~((has_trail & strays) | (~has_trail & _absurd(joints, usable)))

    centred = offered * (joints - _mean_of(joints, offered))
    size = _mean_of(_lengths(centred), offered)[0]
    is_whole = offered.sum() > max(2, len(skeleton) / 2)
    length, width = length_and_width(centred.T)
    on_one_point = size <= _ONE_POINT * jnp.abs(offered * joints).max()
    on_one_line = (width <= LINE_WIDTH * length) & is_hand(skeleton)
    offered &= ~(is_whole & ((on_one_point & (trail.size > 0)) | on_one_line))
    return _Detection(offered, nearest, size, width, is_whole)


def _probation(
    trail: Trail, skeleton: Skeleton, detection: _Detection, seconds: Array, elapsed: Array
) -> tuple[Array, Array, Array]:
    """Decide how long a detection must last before it is believed rather than the trail.

    That is one frame if the hand is suddenly far away, `PROBATION` if it comes back off its course
    after a loss, `MEMORY` if its shape is garbled, and otherwise no time at all.

    Args:
        trail: the hand so far.
        skeleton: the skeleton of its joints.
        detection: this frame's.
        seconds: the time since the frame before.
        elapsed: the time since the last frame that was believed.

    Returns:
        The seconds, whether the detection is far from the trail in place or size, and whether it
        has collapsed to a sliver of its width.
    """
    _, nearest, size, width, is_whole = detection
    lost_for = trail.away - trail.withheld_for
    speed = _lengths(trail.velocities[0]).min()
    far_limit = jnp.where(lost_for > _MOMENT, _FAR_AFTER_LOSS, _FAR + reach_in(seconds))
    resized = is_whole & ((size > _RESIZED * trail.size) | (_RESIZED * size < trail.size))
    far = resized | (nearest > far_limit * trail.size + 2 * speed * elapsed)
    off_course = nearest > LEAP * trail.size + jnp.maximum(DRIFT * trail.size, speed) * elapsed
    collapsed = is_whole & (width < COLLAPSED_WIDTH * trail.width) & is_hand(skeleton)
    garbled = collapsed | (is_whole & (size > STRAY * trail.size))

    if_suddenly_far = _MOMENT * (far & (lost_for <= _MOMENT))
    if_off_course = PROBATION * (off_course & (lost_for > _BRIEF_LOSS))
    probation = jnp.maximum(jnp.maximum(if_suddenly_far, MEMORY * garbled), if_off_course)
    return probation, far, collapsed


def _last_jump(trail: Trail, velocity: Array, compared: Array) -> tuple[Array, Array, Array]:
    """Judge whether the step before this one was a jump, now that both its neighbours are known.

    Returns:
        The joints' mean excess, which is how far that step went beyond the mean of its neighbours.
        Then whether most of the `compared` joints jumped, and whether they kept their pose.
    """
    judged_velocity, earlier_velocity = trail.velocities
    excess = trail.interval * (judged_velocity - (earlier_velocity + velocity) / 2)
    neighbours_differ = trail.interval * _lengths(velocity - earlier_velocity)
    lengths = _lengths(excess)
    shift = _mean_of(excess, compared)
    jumps = compared & is_jump(
        lengths, neighbours_differ, trail.usual_excess, trail.size, trail.interval
    )
    kept_pose = _mean_of(_lengths(excess - shift), compared) < _RIGID * _lengths(shift)
    return _mean_of(lengths, compared)[0], 2 * jumps.sum() > compared.sum(), kept_pose[0]


def _absurd(joints: Array, usable: Array) -> Array:
    """Mark the samples that are far from the rest of their frame, when there is no trail to go by.

    A joint's distances to the others are averaged as logarithms, which a few strays hardly move.
    """
    squares = jnp.square(joints[:, :, None] - joints[:, None]).sum(0)
    pairs = usable[:, None] & usable & (squares > 0)
    log_distances = jnp.log(jnp.where(pairs, squares, 1)).sum(1) / jnp.maximum(2 * pairs.sum(1), 1)
    least = jnp.where(usable, log_distances, log_distances.max()).min()
    return log_distances > least + np.log(ABSURD) / 2


def _running_mean(mean: Array, value: Array, weight: Array) -> Array:
    """Take a value into a running mean, as `weight` frames. A weight of `_AVERAGED` replaces it."""
    return mean + weight * (value - mean) / _AVERAGED


def _mean_of(x: Array, chosen: Array) -> Array:
    """Return the (..., 1) mean of (..., N) values over the chosen joints, or zero with none."""
    return (chosen * x).sum(-1, keepdims=True) / jnp.maximum(chosen.sum(), 1)


def _lengths(x: Array) -> Array:
    return jnp.sqrt(dot(x, x))

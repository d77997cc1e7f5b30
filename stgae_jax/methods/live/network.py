"""One frame of the learned Kalman filter. `tracker` calls it, and applies the move it returns.

1. Coast: carry the hand on at its velocity, and describe how the samples differ from that.
2. Weigh: from those features, layers improve the prediction and set the covariances P and R.
3. Update: `kalman.kalman_update` shares the innovation out over the hand's parts.
4. Learn: more layers read the update's fit, and set the gains that give the next velocity, how
   much of a correction is shown at once, the velocity for predictions, and how the last few
   frames are revised.

Terms:
    parts: a move of the hand as (3, N + 2) bones, shift and turn. See `kalman`.
    mm: a millimetre after the hand has been scaled to the size of an ordinary one.
    residual: the samples, less an estimate.
    depth axis: the direction in which the samples are noisiest, which for a camera is depth.
    lateral: across the depth axis.
    head: a last layer, made by `_head`. Its outputs are zero before training.

Stored weights depend on every constant here, and on the order of the features.
Plain factors and offsets beside a feature or a head's output only set its scale.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from stgae_jax.methods.live.history import History, empty_history, update_history
from stgae_jax.methods.live.kalman import (
    Covariance,
    Covariances,
    Pose,
    bones_as_parts,
    join_parts,
    kalman_update,
    moves_by_turn,
    split_parts,
)
from stgae_jax.motion.shapes import FrameVectors, shape_checked
from stgae_jax.motion.skeleton import Skeleton, neighbours
from stgae_jax.motion.vectors import along, centre, dot, log_length, norm, scaled, share_along
from stgae_jax.nn.layers import GraphConv
from stgae_jax.nn.objective import confidence_features, confidence_shares

LAGS = 4
"""For this many frames, a frame's estimate goes on improving."""

LEAD_WEIGHTS = 8
"""The prediction head's outputs for each part: three rates, and a weight for five velocities."""

_REVISION_VECTORS = 5  # that `tracker` blends, to revise an earlier frame
_HOLD_WEIGHTS = 4  # the outputs of a head that `_held_back` reads
_MEAN_POSE_SECONDS = np.array([0.15, 1.0], np.float32)  # of the recent and of the usual pose
_MOST_HELD = 0.99  # the share of a correction that may stay unshown from one frame to the next
_LEAST_FORGETTING = 0.02  # of the hidden state in a frame, so that none outlasts a training clip
_LEAST_CONFIDENCE = 0.02  # a sample's noise variance is divided by its confidence, down to this
_MAX_LOG_VARIANCE = 5  # each variance lies between exp(-this) and exp(this) mm²
_MAX_VELOCITY_GAIN = 1.5  # times a correction, which may be added to the velocity
_RESIDUAL_SCALE = 0.3  # of a block's output, before it is added to the block's input
_SQUARINGS = 3  # of the noise's covariance, which leave little but its main direction

_LENGTH_FLOOR = 0.02  # mm: shorter lengths look alike in features, as in `log_length`
_FROZEN_FLOOR = 0.005  # mm: this lower floor tells a frozen frame from a still hand
_STRAIN_SCALE = 2  # mm of a bone's stretch, beyond which its signed feature levels off
_FEATURE_FPS = 45  # the frame rate at which its feature is zero


class _Variances(NamedTuple):
    """The variances that the network sets for each part, in the order of its outputs."""

    # P, of the move that the prediction missed.
    isotropic: Any
    across_bone: Any  # a bone swings more easily than it stretches
    along_velocity: Any
    along_drift: Any  # towards or away from the usual pose
    velocity_synergy: Any  # of bones that move together along their velocities
    drift_synergy: Any  # and along their drifts
    lone_joint: Any
    # R, of a sample's noise. The shift's first two are those of the noise that all samples share.
    noise: Any
    depth_noise: Any
    noise_along_bone: Any


# Before training, the logarithms of the variances are about these.
_LOG_VARIANCE_STARTS = _Variances(
    isotropic=-2.0,
    across_bone=-1.0,
    along_velocity=-1.0,
    along_drift=-3.0,
    velocity_synergy=-1.0,
    drift_synergy=-1.0,
    lone_joint=-3.0,
    noise=0.0,
    depth_noise=-1.0,
    noise_along_bone=-3.0,
)


class _Gains(NamedTuple):
    """The gains from 0 to 1 that the network sets for each part after the Kalman update."""

    residual: Any  # the share of the remaining residual that is taken for motion after all
    velocity_kept: Any  # the share of the last velocity that stays
    correction_to_velocity: Any
    acceleration_to_velocity: Any
    acceleration_rate: Any  # this frame's weight in the running mean of the acceleration


# Before training, the logits of the gains are these.
_GAIN_LOGIT_STARTS = _Gains(
    residual=-1.5,
    velocity_kept=1.0,
    correction_to_velocity=-0.5,
    acceleration_to_velocity=-1.0,
    acceleration_rate=-1.0,
)


class Memory(NamedTuple):
    """What the filter carries from frame to frame. Lengths are in mm, and rates are per frame."""

    hidden: Array  # (N, C) the network's recurrent state
    velocity: Array  # (3, N + 2) parts
    acceleration: Array  # (3, N + 2)
    correction: Array  # (3, N + 2) what the last frame added to its prediction
    residual: Array  # (3, N) the last frame's samples, less its estimate
    sample_step: Array  # (3, N) the last frame's samples, less those before
    rest_lengths: Array  # (N,) the bones' usual lengths
    mean_bones: Array  # (2, 3, N) the recent and the usual bones, turned along with the hand
    noise_shape: Array  # (3, 3) the running covariance of the directions of prediction errors
    history: History
    held: Array  # (3, N + 2) what is shown, less the estimate
    lead: Array  # (3, N + 2) the velocity at which a prediction carries on what is shown


class Frame(NamedTuple):
    """One frame of samples as the filter takes it, in mm and relative to the last estimate."""

    pose: Pose  # the last estimate
    offset: FrameVectors  # the samples, less the last estimate
    seen: Float[Array, " N"]  # 1 for a joint that has a sample, and otherwise 0
    averaging_rate: Float[Array, " N"]  # this frame's weight in a running mean: 1 for a new bone
    interval: Array  # the usual seconds between frames
    pace: Array  # this frame's seconds, over the usual
    confidence: Float[Array, " N"]  # the tracker's own, from 0 to 1, or NaN


class Outcome(NamedTuple):
    """What the filter returns for one frame."""

    memory: Memory  # for the next frame
    move: Array  # (3, N) from the last estimate to the new one, in mm
    revision_weights: Array  # (5, LAGS, N) for revising the earlier frames
    surprises: Array  # (2, 3, N) the move beyond coasting: by the bones, and by shift and turn


class _Features(NamedTuple):
    """Inputs of the network, grouped by what they describe."""

    of_parts: list[Array]  # (N + 2,) each
    of_joints: list[Array]  # (N,) each
    of_hand: list[Array]  # scalars


def empty_memory(network: "LiveFilter") -> Memory:
    """Return the filter's memory before the first frame, which is all zeros."""
    joints = len(network.skeleton)
    parts = jnp.zeros((3, joints + 2))
    vectors = jnp.zeros((3, joints))
    return Memory(
        hidden=jnp.zeros((joints, network.width)),
        velocity=parts,
        acceleration=parts,
        correction=parts,
        residual=vectors,
        sample_step=vectors,
        rest_lengths=jnp.zeros(joints),
        mean_bones=jnp.zeros((len(_MEAN_POSE_SECONDS), 3, joints)),
        noise_shape=jnp.zeros((3, 3)),
        history=empty_history(joints + 2),
        held=parts,
        lead=parts,
    )


class LiveFilter(nn.Module):
    """The Kalman filter, with the recurrent network that steers it.

    Attributes:
        skeleton: the skeleton of the N joints. It shapes no parameter.
        width: the number of hidden channels for each joint.
    """

    skeleton: Skeleton
    width: int

    @nn.compact
    @shape_checked
    def __call__(self, memory: Memory, frame: Frame) -> Outcome:
        """Filter one frame, and return each joint's move and the memory for the next frame."""
        pose, seen, count = frame.pose, frame.seen, len(self.skeleton)
        rest_lengths, drifts, to_rest_length = _compare_with_usual_pose(memory, frame)
        depth_axis = _main_axis(memory.noise_shape)

        # 1. Coast. A hand that is wholly lost travels on, but its fingers hold still.
        is_bone = np.arange(count + 2) < count
        is_turn = np.arange(count + 2) == count + 1
        may_move = jnp.where(is_bone, seen.max(), 1)
        coast = may_move * frame.pace * memory.velocity
        coast_turn = split_parts(coast)[2]
        coasted = pose.moves(coast * ~is_turn) + moves_by_turn(pose.levers, coast_turn)
        coast_error = seen * (frame.offset - coasted)
        sample_step = seen * (frame.offset - memory.residual)
        sample_bones = pose.bones(pose.levers + stop_gradient(frame.offset))

        # No gradient flows back through the features that describe the samples.
        past, offset, error, step = stop_gradient((memory, frame.offset, coast_error, sample_step))
        features = _sample_features(
            past, offset, error, step, frame, depth_axis, rest_lengths, drifts[0]
        )
        confidence, max_confidence = confidence_shares(
            frame.confidence, seen > 0, memory.history.max_confidence
        )
        history, (band_features, rhythms) = update_history(
            memory.history._replace(max_confidence=max_confidence),
            pose.rough_parts(stop_gradient(sample_step), seen),
            _noise_cues(past, step, frame, depth_axis),
            frame.pace * frame.interval,
            frame.averaging_rate.min(),
        )
        features.of_parts.extend(band_features)
        features.of_joints.extend(confidence_features(confidence))

        # 2. Weigh. The prediction adds a blend of candidate moves to the coasting.
        h = _embed(features, self.width, "samples")
        h += nn.Dense(self.width, use_bias=False, name="recall")(memory.hidden)
        h = Block(self.skeleton, name="weigh_1")(h)
        h = Block(self.skeleton, name="weigh_2")(h)
        candidates = [
            memory.velocity,
            memory.acceleration,
            memory.correction,
            to_rest_length,
            (1 - frame.pace) * memory.velocity,  # takes back the pace, if time stamps mislead
            0.1 * drifts[0],
            0.03 * drifts[1],
            *rhythms,
        ]
        signed_count = len(candidates) + 2
        outputs = _head(h, signed_count + len(_Variances._fields), "weigh")
        signed_scores, variance_scores = jnp.split(outputs, [signed_count])
        *candidate_weights, noise_correlation, synergy_gain = jnp.unstack(jnp.tanh(signed_scores))
        predicted = may_move * _blend(candidate_weights, candidates)

        # 3. Update. A tracker's noise lasts for some frames, so part of the last residual is
        # expected again, and is no news.
        innovation = coast_error - pose.moves(predicted)
        innovation -= scaled(noise_correlation[:count], memory.residual)
        directions = [_direction(x, 0.1) for x in stop_gradient([memory.velocity, drifts[1]])]
        covariances = _covariances(
            variance_scores, synergy_gain, pose, directions, depth_axis, sample_bones, confidence
        )
        update = kalman_update(pose, covariances, innovation, seen)
        residual = seen * (coast_error - pose.moves(predicted + update))

        # 4. Learn. The network may scale the update, and take some of the residual as well.
        features = _fit_features(*stop_gradient((memory, update, residual)), frame, depth_axis)
        held_features = [log_length(memory.held), _cosine(memory.held, update)]
        features.of_parts.extend(stop_gradient(held_features))
        h = Block(self.skeleton, name="learn")(h + _embed(features, self.width, "fit"))
        gain_count = len(_Gains._fields)
        update_row, rest_length_row, first_hold_row = range(gain_count, gain_count + 3)
        outputs = _head(h, first_hold_row + _HOLD_WEIGHTS, "learn")
        gain_logits = 2 * outputs[:gain_count] + np.array(_GAIN_LOGIT_STARTS)[:, None]
        gains = _Gains(*jnp.unstack(nn.sigmoid(gain_logits)))
        from_residual = pose.bones(scaled(gains.residual[:count], residual))
        correction = scaled(1 + 0.5 * jnp.tanh(outputs[update_row]), update)
        correction += bones_as_parts(from_residual)
        beyond_coast = predicted + correction
        move = coasted + pose.moves(beyond_coast)
        held = _held_back(
            outputs[first_hold_row:], memory.held - correction, coast + predicted, depth_axis
        )
        held = jnp.where(may_move > 0, held, memory.held)

        # Only moves that a sample has confirmed may add speed, so a lost hand comes to rest.
        speed_gain = _MAX_VELOCITY_GAIN * gains.correction_to_velocity / jnp.maximum(frame.pace, 1)
        confirmed = scaled(speed_gain, correction)
        velocity = scaled(gains.velocity_kept, memory.velocity)
        velocity += scaled(gains.acceleration_to_velocity, memory.acceleration)
        velocity += confirmed + scaled(jnp.tanh(outputs[rest_length_row]), to_rest_length)
        acceleration_error = velocity - memory.velocity - memory.acceleration

        # The hidden state is gated, as in a GRU.
        forget, fresh = jnp.split(nn.Dense(2 * self.width, name="remember")(h), 2, -1)
        forget = _LEAST_FORGETTING + (1 - _LEAST_FORGETTING) * nn.sigmoid(forget - 1)

        rhythm = sum(rhythms[1:], rhythms[0])
        velocities = [velocity, memory.velocity, memory.acceleration, -held, rhythm]
        lead = may_move * _lead(h, memory.lead, stop_gradient(velocities), depth_axis)

        new_bones = stop_gradient(pose.bones(pose.levers + move - centre(move)))
        turn = stop_gradient(coast_turn + split_parts(beyond_coast)[2])
        memory = Memory(
            hidden=memory.hidden + forget * (jnp.tanh(fresh) - memory.hidden),
            velocity=velocity,
            acceleration=memory.acceleration + scaled(gains.acceleration_rate, acceleration_error),
            correction=correction,
            residual=seen * (frame.offset - move),
            sample_step=stop_gradient(sample_step),
            rest_lengths=(
                rest_lengths + frame.averaging_rate * seen * (norm(new_bones) - rest_lengths)
            ),
            mean_bones=_updated_mean_bones(memory.mean_bones, new_bones, turn, frame),
            noise_shape=_updated_noise_shape(
                memory.noise_shape, stop_gradient(coast_error), frame.averaging_rate.min()
            ),
            history=history,
            held=held,
            lead=lead,
        )

        by_bones = split_parts(beyond_coast)[0] @ pose.ancestors.T
        surprises = stop_gradient(jnp.stack([by_bones, move - coasted - by_bones]))
        zeros = nn.initializers.zeros
        revise = nn.Dense(_REVISION_VECTORS * LAGS, kernel_init=zeros, name="revise")
        revision_weights = jnp.tanh(revise(0.3 * h).T).reshape(_REVISION_VECTORS, LAGS, count)
        return Outcome(memory, move, revision_weights, surprises)


class Block(nn.Module):
    """A residual block that mixes features along the skeleton.

    Each joint also reads the whole hand's mean, which stands in for attention.
    """

    skeleton: Skeleton

    @nn.compact
    def __call__(self, x: Float[Array, "N C"]) -> Float[Array, "N C"]:
        """Return the features, updated from each joint's neighbours and from the whole hand."""
        width = x.shape[-1]
        from_hand = nn.Dense(width, use_bias=False, name="hand")(x.mean(0, keepdims=True))
        graph_conv = GraphConv(width, name="graph")
        from_neighbours = graph_conv(x[:, None], neighbours(self.skeleton))[:, 0]
        update = nn.Dense(width, name="out")(nn.relu(from_neighbours + from_hand))
        return x + _RESIDUAL_SCALE * update


def _compare_with_usual_pose(memory: Memory, frame: Frame) -> tuple[Array, list[Array], Array]:
    """Compare the last estimate's bones with their running means.

    Returns:
        The (N,) usual lengths, for which a new bone gives its own. Then, as parts, the bones'
        drifts from the recent and from the usual pose, and the move back to the usual lengths.
    """
    pose = frame.pose
    is_root = np.array(pose.skeleton.parents) < 0
    bones = pose.bones(pose.levers)
    is_new = frame.averaging_rate == 1
    rest_lengths = memory.rest_lengths + is_new * (norm(bones) - memory.rest_lengths)
    has_past = frame.averaging_rate < 1
    drifts = [bones_as_parts(has_past * (bones - mean)) for mean in memory.mean_bones]
    to_rest_length = bones_as_parts(bones * ~is_root * (rest_lengths / norm(bones, 1.0) - 1))
    return rest_lengths, drifts, to_rest_length


def _held_back(scores: Array, unshown: Array, predicted: Array, depth_axis: Array) -> Array:
    """Return the parts by which what is shown differs from the new estimate.

    The estimate must take each correction at once. What is shown may spread it over some frames,
    and may also damp the predicted move, which steadies the hand. Depth has shares of its own.

    Args:
        scores: a head's (4, N + 2) outputs, for the shares that are held and that are damped.
        unshown: the difference if none of this frame's correction were shown.
        predicted: this frame's predicted move.
        depth_axis: the (3, 3) projection on the noisiest direction.
    """
    lateral_share, depth_share = jnp.unstack(_MOST_HELD * nn.sigmoid(4 * scores[:2] - 1))
    lateral_damping, depth_damping = jnp.unstack(nn.sigmoid(3 * scores[2:] - 1.5))
    lateral = unshown - scaled(lateral_damping, predicted)
    deep = unshown - scaled(depth_damping, predicted)
    held_laterally = scaled(lateral_share, lateral - along(depth_axis, lateral))
    return held_laterally + scaled(depth_share, along(depth_axis, deep))


def _lead(h: Array, last: Array, velocities: list[Array], depth_axis: Array) -> Array:
    """Return the velocity for predictions: the last one, moved towards a blend of `velocities`.

    This is the prediction head, which reads the hidden features `h`. The first of `velocities` is
    the filter's own, of which an untrained head takes half. Along the depth axis a velocity
    deserves less trust, so that axis has weights of its own.
    """
    scores = _head(h, LEAD_WEIGHTS, "predict")
    lateral_rate, depth_rate, depth_share = jnp.unstack(nn.sigmoid(3 * scores[:3] + 0.5))
    target = 0.5 * velocities[0] + _blend(jnp.unstack(jnp.tanh(scores[3:])), velocities)
    lateral_change = scaled(lateral_rate, target - last)
    # With this factor, an untrained head takes about the whole target in depth too.
    depth_change = scaled(depth_rate, scaled(1.6 * depth_share, target) - last)
    return last + lateral_change + along(depth_axis, depth_change - lateral_change)


def _covariances(
    scores: Array,
    synergy_gain: Array,
    pose: Pose,
    directions: list[Array],
    depth_axis: Array,
    sample_bones: Array,
    confidence: Array,
) -> Covariances:
    """Turn a head's outputs into the Kalman filter's P and R.

    Args:
        scores: the (10, N + 2) outputs, a row for each of `_Variances`.
        synergy_gain: (N + 2,) from -1 to 1, which scales a bone's synergy by 0 to 2.
        pose: the last estimate.
        directions: the (3, N + 2) directions of the velocity, and of the drift from the usual pose.
        depth_axis: the (3, 3) projection on the noisiest direction.
        sample_bones: the (3, N) bones between the samples.
        confidence: (N,) each sample's share of the highest confidence so far.
    """
    count = len(pose.skeleton)
    unbounded = 3 * scores + np.array(_LOG_VARIANCE_STARTS)[:, None]
    log_variances = _MAX_LOG_VARIANCE * jnp.tanh(unbounded / _MAX_LOG_VARIANCE)
    variances = _Variances(*jnp.unstack(jnp.exp(log_variances)))

    velocity_direction, drift_direction = directions
    bone_direction = bones_as_parts(_direction(pose.bones(pose.levers), 1.0))
    deviations = [jnp.sqrt(variances.velocity_synergy), jnp.sqrt(variances.drift_synergy)]
    synergies = _blend(deviations, directions) * (1 + synergy_gain)
    joints, shift = slice(count), slice(count, count + 1)
    return Covariances(
        # The variance across a bone is added in all directions, and taken off again along it.
        parts=Covariance(
            isotropic=variances.isotropic + variances.across_bone,
            directions=[
                (-variances.across_bone, bone_direction),
                (variances.along_velocity, velocity_direction),
                (variances.along_drift, drift_direction),
            ],
            matrices=[],
        ),
        synergies=synergies[:, joints],
        lone_joint=variances.lone_joint[joints],
        sample_noise=Covariance(
            isotropic=variances.noise[joints] / jnp.maximum(confidence, _LEAST_CONFIDENCE),
            directions=[(variances.noise_along_bone[joints], _direction(sample_bones, 1.0))],
            matrices=[(variances.depth_noise[joints], depth_axis)],
        ),
        shared_noise=Covariance(
            isotropic=variances.noise[shift],
            directions=[],
            matrices=[(variances.depth_noise[shift], depth_axis)],
        ),
    )


def _sample_features(
    memory: Memory,
    offset: Array,
    coast_error: Array,
    sample_step: Array,
    frame: Frame,
    depth_axis: Array,
    rest_lengths: Array,
    recent_drift: Array,
) -> _Features:
    """Describe how the samples differ from a hand that coasts on, before the Kalman update.

    Args:
        memory: the filter's memory.
        offset: (3, N) the samples, less the last estimate.
        coast_error: (3, N) the samples, less the last estimate after it has coasted.
        sample_step: (3, N) the samples, less those of the frame before.
        frame: this frame.
        depth_axis: the (3, 3) projection on the noisiest direction.
        rest_lengths: (N,) the bones' usual lengths.
        recent_drift: (3, N + 2) the bones, less their recent mean.
    """
    pose, seen = frame.pose, frame.seen
    error_parts = pose.rough_parts(coast_error, seen)
    sample_acceleration = sample_step - memory.sample_step
    along_velocity = _cosine(error_parts, memory.velocity)
    of_parts = [
        log_length(error_parts),
        log_length(pose.rough_parts(sample_acceleration, seen)),
        log_length(memory.velocity),
        log_length(memory.acceleration),
        log_length(recent_drift),
        along_velocity,
        _cosine(error_parts, memory.acceleration),
        _cosine(error_parts, memory.correction),
        share_along(depth_axis, error_parts),
    ]

    sample_bones = pose.bones(pose.levers + offset)
    last_sample_bones = pose.bones(pose.levers + memory.residual)
    strain = norm(sample_bones) - rest_lengths
    joint, parent, child = neighbours(pose.skeleton).T
    of_joints = [
        log_length(coast_error),
        log_length(coast_error - centre(coast_error)),
        log_length(coast_error - memory.residual),
        log_length(sample_acceleration),
        log_length(sample_step, _FROZEN_FLOOR),
        _cosine(coast_error, memory.residual),
        _cosine(coast_error, sample_bones) ** 2,
        _log_magnitude(strain),
        _log_magnitude(norm(sample_bones) - norm(last_sample_bones)),
        strain / jnp.sqrt(strain**2 + _STRAIN_SCALE**2),
        jnp.log((rest_lengths + 5) / 35),  # zero for a bone of 30 mm
        2 * (1 - seen),
        jnp.log(frame.averaging_rate * 32) / 2,  # zero for a bone that is 32 frames old
        jnp.asarray(parent == joint, float),  # a root
        jnp.asarray(child == joint, float),  # a tip or a fork
    ]

    shift_along_velocity = along_velocity[-2]
    noise_shape = memory.noise_shape
    of_hand = [
        jnp.log(jnp.clip(frame.interval, 1 / 300, 1 / 12) * _FEATURE_FPS),
        2 * jnp.log(frame.pace),
        # This is positive if the hand kept its usual step although the time stamp was uneven.
        2 * jnp.tanh(3 * (1 - frame.pace)) * shift_along_velocity,
        # This grows as the noise gathers on one axis.
        4 * jnp.sum(noise_shape**2) / (jnp.trace(noise_shape) ** 2 + 1e-6) - 2,
    ]
    return _Features(of_parts, of_joints, of_hand)


def _noise_cues(memory: Memory, sample_step: Array, frame: Frame, depth_axis: Array) -> list[Array]:
    """Describe the samples' unsteadiness in each part: its size, correlation and direction.

    `history` keeps running means of these (N + 2,) cues.
    """
    pose = frame.pose
    step = pose.rough_parts(sample_step, frame.seen)
    last_step = pose.rough_parts(memory.sample_step, frame.seen)
    bone_direction = _direction(pose.bones(pose.levers), 1.0)
    stretching = _log_magnitude(dot(split_parts(step)[0], bone_direction))
    acceleration = step - last_step
    return [
        log_length(acceleration),
        log_length(step),
        bones_as_parts(stretching),
        2 * _cosine(step, last_step),
        2 * share_along(depth_axis, acceleration),
    ]


def _fit_features(
    memory: Memory, update: Array, residual: Array, frame: Frame, depth_axis: Array
) -> _Features:
    """Describe the Kalman update's parts, and the (3, N) residual that it left as noise."""
    residual_parts = frame.pose.rough_parts(residual, frame.seen)
    of_parts = [log_length(update), log_length(residual_parts)]
    of_parts += [_cosine(update, x) for x in (memory.velocity, memory.correction, residual_parts)]
    of_joints = [
        log_length(residual),
        _cosine(residual, memory.residual),
        share_along(depth_axis, residual),
    ]
    return _Features(of_parts, of_joints, of_hand=[])


def _embed(features: _Features, width: int, name: str) -> Array:
    """Project features to (N, width), through two layers that this adds to the calling module.

    A joint gets its own features and its bone's. All joints get those of the hand, its shift and
    its turn.
    """
    of_bones, of_shift, of_turn = split_parts(jnp.stack(features.of_parts))
    own = jnp.concatenate([of_bones, jnp.stack(features.of_joints)])
    hand = jnp.concatenate([of_shift[:, 0], of_turn[:, 0], *(x[None] for x in features.of_hand)])
    common = nn.Dense(width, use_bias=False, name=f"{name}_hand")(0.5 * hand)
    return nn.Dense(width, name=name)(own.T) + common


def _head(h: Array, count: int, name: str) -> Array:
    """Read (count, N + 2) outputs for the parts from (N, C) features. They start at zero.

    A bone's outputs come from its joint's features. Those of the shift and the turn come from the
    mean over all joints. The layers are added to the calling module.
    """
    zeros = nn.initializers.zeros
    pooled = nn.relu(nn.Dense(h.shape[-1], name=f"{name}_pool")(h.mean(0)))
    shift_and_turn = nn.Dense(2 * count, kernel_init=zeros, name=f"{name}_hand")(0.3 * pooled)
    bones = nn.Dense(count, kernel_init=zeros, name=f"{name}_bones")(0.3 * h)
    return join_parts(bones.T, *jnp.split(shift_and_turn[:, None], 2))


def _blend(weights: Sequence[Array], vectors: Sequence[Array]) -> Array:
    """Return the sum of (3, P) vectors, each scaled by its (P,) weights."""
    first, *rest = (scaled(weight, x) for weight, x in zip(weights, vectors, strict=True))
    return sum(rest, first)


def _direction(x: Array, floor: float) -> Array:
    """Scale vectors to unit length. Those that are not much longer than `floor` stay shorter."""
    return x / norm(x, floor)


def _cosine(a: Array, b: Array) -> Array:
    """Return the cosine between vectors, scaled to between -1.5 and 1.5 as a feature."""
    return 1.5 * dot(a, b) / (norm(a) * norm(b))


def _log_magnitude(x: Array) -> Array:
    """Return the size of signed lengths as a feature, on the scale of `log_length`."""
    return jnp.log(x**2 + _LENGTH_FLOOR**2) / 4


def _main_axis(covariance: Array) -> Array:
    """Return the (3, 3) projection on a covariance's main direction.

    Where no direction stands out, the result is a blend of several.
    """
    power = covariance / (jnp.trace(covariance) + 1e-6)
    for _ in range(_SQUARINGS):
        power = (power[:, :, None] * power).sum(1)  # the matrix times itself
        power /= jnp.trace(power) + 1e-6
    return power


def _updated_mean_bones(means: Array, bones: Array, turn: Array, frame: Frame) -> Array:
    """Turn the (2, 3, N) running means of the bones with the hand, and take in the new bones."""
    turned = jnp.stack([mean + moves_by_turn(mean, turn) for mean in means])
    steady_rates = 1 - jnp.exp(-frame.interval / _MEAN_POSE_SECONDS)[:, None]
    rates = jnp.maximum(frame.averaging_rate, steady_rates)
    return turned + rates[:, None] * (bones - turned)


def _updated_noise_shape(shape: Array, errors: Array, rate: Array) -> Array:
    """Take the directions of (3, N) errors into their (3, 3) running covariance, at this rate."""
    directions = _direction(errors, 0.05)
    return shape + rate * ((directions[:, None] * directions).mean(-1) - shape)

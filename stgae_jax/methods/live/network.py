"""One frame of the filter: predict, weigh the samples, fuse, and learn from the correction."""

from collections.abc import Sequence
from typing import NamedTuple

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
    fuse,
    join,
    of_bones,
    split,
    turning,
)
from stgae_jax.motion.shapes import FrameVectors, shape_checked
from stgae_jax.motion.skeleton import Skeleton, neighbours
from stgae_jax.motion.vectors import along, centre, dot, log_length, norm, scaled, share_along
from stgae_jax.nn.layers import GraphConv
from stgae_jax.nn.objective import confidence_features, confidence_shares

LAGS = 4
"""For this many frames, a frame's estimate goes on improving."""

LEAD_WEIGHTS = 8
"""The outputs of the prediction head, for each part: three shares, and one for each clue."""

_MEAN_POSE_SECONDS = np.array(
    [0.15, 1.0], np.float32
)  # seconds over which the usual poses are averaged
_MOST_HELD = 0.99
_LEAST_FORGETTING = 0.02  # so that no memory outlasts a training clip


class Memory(NamedTuple):
    """Lengths are in mm of an ordinary hand, and rates are per frame."""

    hidden: Array  # (N, C)
    velocity: Array  # (3, N + 2) parts
    acceleration: Array  # (3, N + 2)
    correction: Array  # (3, N + 2): what the last frame added to its prediction
    residual: Array  # (3, N): its samples, less its estimate
    sample_step: Array  # (3, N): its samples, less those before
    rest: Array  # (N,) the bones' usual lengths
    mean_bones: Array  # (2, 3, N) the usual bones, turned along with the hand
    noise_shape: Array  # (3, 3) the directions in which innovations lie
    history: History
    held: Array  # (3, N + 2): what is shown, less the estimate
    lead: Array  # (3, N + 2): the velocity at which a prediction carries on what is shown


class Frame(NamedTuple):
    pose: Pose  # the last estimate
    offset: FrameVectors  # the samples, less the last estimate
    seen: Float[Array, " N"]  # ones and zeros
    averaging_rate: Float[Array, " N"]  # this frame's weight in a running mean
    interval: Array  # the usual seconds between frames
    pace: Array  # this frame's seconds, over the usual
    confidence: Float[Array, " N"]


def empty_memory(network: "LiveFilter") -> Memory:
    joints, width = len(network.skeleton), network.width
    parts, vectors = jnp.zeros((3, joints + 2)), jnp.zeros((3, joints))
    return Memory(
        hidden=jnp.zeros((joints, width)),
        velocity=parts,
        acceleration=parts,
        correction=parts,
        residual=vectors,
        sample_step=vectors,
        rest=jnp.zeros(joints),
        mean_bones=jnp.zeros((len(_MEAN_POSE_SECONDS), 3, joints)),
        noise_shape=jnp.zeros((3, 3)),
        history=empty_history(joints + 2),
        held=parts,
        lead=parts,
    )


class LiveFilter(nn.Module):
    skeleton: Skeleton
    width: int

    @nn.compact
    @shape_checked
    def __call__(self, memory: Memory, frame: Frame) -> tuple[Memory, Array, Array, Array]:
        """The next memory, each joint's move, and for revising the past, weights and vectors."""
        pose, seen, count = frame.pose, frame.seen, len(self.skeleton)
        is_root = np.array(self.skeleton.parents) < 0
        bones = pose.bones(pose.arms)
        rest = memory.rest + (frame.averaging_rate == 1) * (norm(bones) - memory.rest)
        drifts = [
            of_bones((frame.averaging_rate < 1) * (bones - mean_bone))
            for mean_bone in memory.mean_bones
        ]
        stretch = of_bones(bones * ~is_root * (rest / norm(bones, 1.0) - 1))
        axis = _main_axis(memory.noise_shape)

        # A hand that is wholly lost travels on, but its fingers hold still.
        may_move = jnp.where(np.arange(count + 2) < count, seen.max(), 1)
        coast = may_move * frame.pace * memory.velocity
        turn = split(coast)[2]
        coasted = pose.moves(coast * (np.arange(count + 2) <= count)) + turning(pose.arms, turn)
        miss = seen * (frame.offset - coasted)
        sample_step = seen * (frame.offset - memory.residual)
        sample_bones = pose.bones(pose.arms + stop_gradient(frame.offset))

        looks = stop_gradient((memory, frame.offset, miss, sample_step))
        features = _sample_features(*looks, frame, axis, rest, drifts)
        confidence, max_confidence = confidence_shares(
            frame.confidence, seen > 0, memory.history.max_confidence
        )
        history, (spectrum, rhythms) = update_history(
            memory.history._replace(max_confidence=max_confidence),
            pose.parts(stop_gradient(sample_step), seen),
            _noise_cues(looks[0], looks[3], frame, axis),
            frame.pace * frame.interval,
            frame.averaging_rate.min(),
        )
        features[0].extend(spectrum)
        features[1].extend(confidence_features(confidence))
        h = _embed(features, self.width, "samples")
        h += nn.Dense(self.width, use_bias=False, name="recall")(memory.hidden)
        h = Block(self.skeleton, name="weigh_2")(Block(self.skeleton, name="weigh_1")(h))

        steering, levels = jnp.split(_weights(h, 19 + len(rhythms), "weigh"), [9 + len(rhythms)])
        *gains, lasting, keen = jnp.unstack(jnp.tanh(steering))
        hints = [memory.velocity, memory.acceleration, memory.correction, stretch]
        hints += [(1 - frame.pace) * memory.velocity, 0.1 * drifts[0], 0.03 * drifts[1]]
        predicted = may_move * _blend(gains, hints + rhythms)
        innovation = miss - pose.moves(predicted) - scaled(lasting[:count], memory.residual)
        directions = [_direction(x, 0.1) for x in stop_gradient([memory.velocity, drifts[1]])]
        covariances = _covariances(
            levels, keen, pose, directions, axis, _direction(sample_bones, 1.0), confidence
        )
        fused = fuse(pose, covariances, innovation, seen)
        left = seen * (miss - pose.moves(predicted + fused))

        features = _fit_features(*stop_gradient((memory, fused, left)), frame, axis, rest)
        features[0].extend(stop_gradient([log_length(memory.held), _cosine(memory.held, fused)]))
        h = Block(self.skeleton, name="learn")(h + _embed(features, self.width, "fit"))
        weights = _weights(h, 11, "learn")
        kept, *rates = jnp.unstack(nn.sigmoid(2 * weights[:5] + np.c_[[-1.5, 1, -0.5, -1, -1]]))
        taken = pose.bones(scaled(kept[:count], left))
        correction = scaled(1 + 0.5 * jnp.tanh(weights[5]), fused) + of_bones(taken)
        change = predicted + correction
        move = coasted + pose.moves(change)
        held = _held_back(weights[7:], memory.held - correction, coast + predicted, axis)
        held = jnp.where(may_move > 0, held, memory.held)

        # Only moves that a sample has confirmed may add speed, so a lost hand comes to rest.
        learned = scaled(1.5 * rates[1] / jnp.maximum(frame.pace, 1), correction)
        velocity = scaled(rates[0], memory.velocity) + scaled(rates[2], memory.acceleration)
        velocity += learned + scaled(jnp.tanh(weights[6]), stretch)
        sped = velocity - memory.velocity - memory.acceleration
        forget, fresh = jnp.split(nn.Dense(2 * self.width, name="remember")(h), 2, -1)
        forget = _LEAST_FORGETTING + (1 - _LEAST_FORGETTING) * nn.sigmoid(forget - 1)

        clues = [velocity, memory.velocity, memory.acceleration, -held, sum(rhythms)]
        lead = may_move * _lead(h, memory.lead, stop_gradient(clues), axis)

        new_bones = stop_gradient(pose.bones(pose.arms + move - centre(move)))
        turn = stop_gradient(turn + split(change)[2])
        mean_bones = jnp.stack(
            [mean_bone + turning(mean_bone, turn) for mean_bone in memory.mean_bones]
        )
        mean_rates = jnp.maximum(
            frame.averaging_rate, 1 - jnp.exp(-frame.interval / _MEAN_POSE_SECONDS)[:, None]
        )
        memory = Memory(
            memory.hidden + forget * (jnp.tanh(fresh) - memory.hidden),
            velocity,
            memory.acceleration + scaled(rates[3], sped),
            correction,
            seen * (frame.offset - move),
            stop_gradient(sample_step),
            rest + frame.averaging_rate * seen * (norm(new_bones) - rest),
            mean_bones + mean_rates[:, None] * (new_bones - mean_bones),
            _shape_with(memory.noise_shape, stop_gradient(miss), frame.averaging_rate.min()),
            history,
            held,
            lead,
        )
        bent = split(change)[0] @ pose.lines.T
        updates = stop_gradient(jnp.stack([bent, move - coasted - bent]))
        smoothing = nn.Dense(5 * LAGS, kernel_init=nn.initializers.zeros, name="revise")(0.3 * h)
        return memory, move, jnp.tanh(smoothing.T).reshape(5, LAGS, count), updates


class Block(nn.Module):
    """A graph sub-block. The whole hand's mean stands in for attention."""

    skeleton: Skeleton

    @nn.compact
    def __call__(self, x: Float[Array, "N C"]) -> Float[Array, "N C"]:
        width = x.shape[-1]
        hand = nn.Dense(width, use_bias=False, name="hand")(x.mean(0, keepdims=True))
        h = GraphConv(width, name="graph")(x[:, None], neighbours(self.skeleton))[:, 0]
        return x + 0.3 * nn.Dense(width, name="out")(nn.relu(h + hand))


def _held_back(weights: Array, behind: Array, expected: Array, axis: Array) -> Array:
    """The estimate must take each correction at once. What is shown may spread it over frames."""
    across, deep = jnp.unstack(_MOST_HELD * nn.sigmoid(4 * weights[:2] - 1))
    damping, depth_damping = jnp.unstack(nn.sigmoid(3 * weights[2:] - 1.5))
    flat, depth = (behind - scaled(x, expected) for x in (damping, depth_damping))
    return scaled(across, flat - along(axis, flat)) + scaled(deep, along(axis, depth))


def _lead(h: Array, last: Array, clues: list[Array], axis: Array) -> Array:
    """Return the velocity for predictions: the last one, moved towards a blend of the clues.

    The first clue is the filter's own velocity, of which zero weights take half. Along the
    noisiest axis a velocity deserves less trust, so that axis has weights of its own.
    """
    weights = _weights(h, LEAD_WEIGHTS, "predict")
    rate, depth_rate, depth_share = jnp.unstack(nn.sigmoid(3 * weights[:3] + 0.5))
    aim = 0.5 * clues[0] + _blend(jnp.unstack(jnp.tanh(weights[3:])), clues)
    flat, deep = scaled(rate, aim - last), scaled(depth_rate, scaled(1.6 * depth_share, aim) - last)
    return last + flat + along(axis, deep - flat)


def _covariances(
    levels: Array,
    keen: Array,
    pose: Pose,
    directions: list[Array],
    axis: Array,
    sample_bones: Array,
    confidence: Array,
) -> Covariances:
    count = len(pose.skeleton)
    starts = np.c_[[-2.0, -1, -1, -3, -1, -1, -3, 0, -1, -3]]
    ball, swing, onward, back, *synergies, joint_noise, noise, deep, outward = jnp.unstack(
        jnp.exp(5 * jnp.tanh((3 * levels + starts) / 5))
    )
    bone = of_bones(_direction(pose.bones(pose.arms), 1.0))
    synergy = _blend([jnp.sqrt(x) for x in synergies], directions) * (1 + keen)
    return Covariances(
        Covariance(
            ball + swing, [(-swing, bone), (onward, directions[0]), (back, directions[1])], []
        ),
        synergy[:, :count],
        joint_noise[:count],
        Covariance(
            noise[:count] / jnp.maximum(confidence, 0.02),
            [(outward[:count], sample_bones)],
            [(deep[:count], axis)],
        ),
        Covariance(noise[count : count + 1], [], [(deep[count : count + 1], axis)]),
    )


def _sample_features(
    memory: Memory,
    offset: Array,
    miss: Array,
    sample_step: Array,
    frame: Frame,
    axis: Array,
    rest: Array,
    drifts: list[Array],
) -> tuple[list[Array], list[Array], list[Array]]:
    """How the samples differ from the prediction: features of parts, of joints and of the hand."""
    pose, seen = frame.pose, frame.seen
    parts, jolt = pose.parts(miss, seen), sample_step - memory.sample_step
    motions = [memory.velocity, memory.acceleration, memory.correction]
    of_parts = [*map(log_length, [parts, pose.parts(jolt, seen), *motions[:2], drifts[0]])]
    of_parts += [_cosine(parts, x) for x in motions] + [share_along(axis, parts)]

    sample, previous = (pose.bones(pose.arms + x) for x in (offset, memory.residual))
    strain = norm(sample) - rest
    joint, parent, child = neighbours(pose.skeleton).T
    of_joints = [
        *map(log_length, [miss, miss - centre(miss), miss - memory.residual, jolt]),
        # A lower floor tells a frozen frame from a still hand.
        log_length(sample_step, 0.005),
        _cosine(miss, memory.residual),
        _cosine(miss, sample) ** 2,
        jnp.log(strain**2 + 0.02**2) / 4,
        jnp.log((norm(sample) - norm(previous)) ** 2 + 0.02**2) / 4,
        strain / jnp.sqrt(strain**2 + 4),
        jnp.log((rest + 5) / 35),
        2 * (1 - seen),
        jnp.log(frame.averaging_rate * 32) / 2,
        jnp.asarray(parent == joint, float),
        jnp.asarray(child == joint, float),
    ]
    of_hand = [
        jnp.log(jnp.clip(frame.interval, 1 / 300, 1 / 12) * 45),
        2 * jnp.log(frame.pace),
        2 * jnp.tanh(3 * (1 - frame.pace)) * of_parts[5][-2],
        4 * jnp.sum(memory.noise_shape**2) / (jnp.trace(memory.noise_shape) ** 2 + 1e-6) - 2,
    ]
    return of_parts, of_joints, of_hand


def _noise_cues(memory: Memory, sample_step: Array, frame: Frame, axis: Array) -> list[Array]:
    """The size, colour and direction of the samples' unsteadiness, for each part."""
    pose = frame.pose
    step, before = (pose.parts(x, frame.seen) for x in (sample_step, memory.sample_step))
    bones = _direction(pose.bones(pose.arms), 1.0)
    stretching = jnp.log(dot(split(step)[0], bones) ** 2 + 0.02**2) / 4
    jolt = step - before
    cues = [log_length(jolt), log_length(step), of_bones(stretching)]
    return [*cues, 2 * _cosine(step, before), 2 * share_along(axis, jolt)]


def _fit_features(
    memory: Memory, fused: Array, left: Array, frame: Frame, axis: Array, rest: Array
) -> tuple[list[Array], list[Array], list[Array]]:
    """What the fusion took for motion, and what it left for noise."""
    left_parts = frame.pose.parts(left, frame.seen)
    of_parts = [log_length(fused), log_length(left_parts)]
    of_parts += [_cosine(fused, x) for x in (memory.velocity, memory.correction, left_parts)]
    of_joints = [log_length(left), _cosine(left, memory.residual), share_along(axis, left)]
    return of_parts, of_joints, []


def _embed(features: tuple[list[Array], ...], width: int, name: str) -> Array:
    """Features of parts, of joints and of the hand -> (N, width)."""
    of_parts, of_joints, of_hand = features
    bones, shift, turn = split(jnp.stack(of_parts))
    own = jnp.concatenate([bones, jnp.stack(of_joints)])
    hand = jnp.concatenate([shift[:, 0], turn[:, 0], *(x[None] for x in of_hand)])
    common = nn.Dense(width, use_bias=False, name=f"{name}_hand")(0.5 * hand)
    return nn.Dense(width, name=name)(own.T) + common


def _weights(h: Array, count: int, name: str) -> Array:
    """(N, C) -> (count, N + 2) weights of the parts, which start at zero."""
    zeros = nn.initializers.zeros
    pooled = nn.relu(nn.Dense(h.shape[-1], name=f"{name}_pool")(h.mean(0)))
    hand = nn.Dense(2 * count, kernel_init=zeros, name=f"{name}_hand")(0.3 * pooled)
    bones = nn.Dense(count, kernel_init=zeros, name=f"{name}_bones")(0.3 * h)
    return join(bones.T, *jnp.split(hand[:, None], 2))


def _blend(weights: Sequence[Array], vectors: Sequence[Array]) -> Array:
    first, *rest = (scaled(weight, x) for weight, x in zip(weights, vectors, strict=True))
    return sum(rest, first)


def _direction(x: Array, floor: float) -> Array:
    return x / norm(x, floor)


def _cosine(a: Array, b: Array) -> Array:
    return 1.5 * dot(a, b) / (norm(a) * norm(b))


def _main_axis(shape: Array) -> Array:
    """(3, 3): the projection on the direction of most noise, or a blend where none stands out."""
    power = shape / (jnp.trace(shape) + 1e-6)
    for _ in range(3):
        power = (power[:, :, None] * power).sum(1)
        power /= jnp.trace(power) + 1e-6
    return power


def _shape_with(shape: Array, miss: Array, rate: Array) -> Array:
    directions = _direction(miss, 0.05)
    return shape + rate * ((directions[:, None] * directions).mean(-1) - shape)

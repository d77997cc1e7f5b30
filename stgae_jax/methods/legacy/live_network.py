"""One frame of the first live model: predict, weigh the samples, fuse, and learn from the result.

Vectors are (3, N), in mm of an ordinary hand, and rates are per frame.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.legacy.layers import Params, dense, mix_joints
from stgae_jax.methods.legacy.live_kalman import (
    LAGS,
    Covariances,
    Pose,
    direction,
    fuse,
    of_bones,
    split,
    turning,
)
from stgae_jax.motion.skeleton import Skeleton, neighbours
from stgae_jax.motion.vectors import centre, dot, log_length, norm, share_along

_MEAN_POSE_SECONDS = np.array([0.15, 1.0], np.float32)
_LEAST_FORGETTING = 0.02

Features = tuple[list[Array], list[Array], list[Array]]
"""Those of the parts, of the joints and of the hand."""


class Memory(NamedTuple):
    hidden: Array  # (N, C)
    velocity: Array  # (3, N + 2) parts
    acceleration: Array  # (3, N + 2)
    correction: Array  # (3, N + 2): what the last frame added to its prediction
    residual: Array  # (3, N): its samples, less its estimate
    sample_step: Array  # (3, N): its samples, less those before
    rest: Array  # (N,) the bones' usual lengths
    mean_bones: Array  # (2, 3, N) the usual bones, turned along with the hand
    noise_shape: Array  # (3, 3) the directions in which innovations lie


class Frame(NamedTuple):
    pose: Pose  # the last estimate
    offset: Array  # the samples, less the last estimate
    seen: Array  # (N,) ones and zeros
    averaging_rate: Array  # (N,) this frame's weight in a running mean
    interval: Array  # the usual seconds between frames
    pace: Array  # this frame's seconds, over the usual


def empty_memory(joints: int, width: int) -> Memory:
    parts, vectors = [(3, joints + 2)] * 3, [(3, joints)] * 2
    shapes = [(joints, width), *parts, *vectors, joints, (2, 3, joints), (3, 3)]
    return Memory(*map(jnp.zeros, shapes))


def advance(params: Params, memory: Memory, frame: Frame) -> tuple[Memory, Array, Array, Array]:
    """Return the next memory, each joint's move, and the weights and bends that revise the past."""
    pose, offset, seen, rate, interval, pace = frame
    skeleton, count, bones = pose.skeleton, len(seen), pose.bones(pose.arms)
    rest = memory.rest + (rate == 1) * (norm(bones) - memory.rest)
    drifts = [of_bones((rate < 1) * (bones - mean)) for mean in memory.mean_bones]
    stretch = of_bones(bones * (np.array(skeleton.parents) >= 0) * (rest / norm(bones, 1.0) - 1))
    axis = _main_axis(memory.noise_shape)

    coast = pace * memory.velocity
    turn = split(coast)[2]
    coasted = pose.moves(coast * (np.arange(count + 2) <= count)) + turning(pose.arms, turn)
    miss, sample_step = seen * (offset - coasted), seen * (offset - memory.residual)
    features = _sample_features(memory, frame, miss, sample_step, axis, rest, drifts[0])
    h = _embed(params, "samples", features) + dense(params["recall"], memory.hidden)
    h = _block(params["weigh_2"], _block(params["weigh_1"], h, skeleton), skeleton)

    steering, levels = jnp.split(_weights(params, "weigh", h), [9])
    *gains, lasting, keen = jnp.tanh(steering)
    hints = [memory.velocity, memory.acceleration, memory.correction, stretch]
    hints += [(1 - pace) * memory.velocity, 0.1 * drifts[0], 0.03 * drifts[1]]
    predicted = (jnp.stack(gains)[:, None] * jnp.stack(hints)).sum(0)
    innovation = miss - pose.moves(predicted) - lasting[:count] * memory.residual
    onward, drift = direction(memory.velocity, 0.1), direction(drifts[1], 0.1)
    sample_bones = direction(pose.bones(pose.arms + offset), 1.0)
    fused = fuse(
        pose, Covariances(levels, keen, onward, drift, sample_bones, axis), innovation, seen
    )
    left = seen * (miss - pose.moves(predicted + fused))

    h += _embed(params, "fit", _fit_features(memory, frame, fused, left, axis))
    h = _block(params["learn"], h, skeleton)
    weights = _weights(params, "learn", h)
    kept, *rates = jax.nn.sigmoid(2 * weights[:5] + np.c_[[-1.5, 1, -0.5, -1, -1]])
    correction = (1 + 0.5 * jnp.tanh(weights[5])) * fused + of_bones(
        pose.bones(kept[:count] * left)
    )
    change = predicted + correction
    move = coasted + pose.moves(change)

    velocity = rates[0] * memory.velocity + rates[2] * memory.acceleration
    velocity += 1.5 * rates[1] / jnp.maximum(pace, 1) * correction + jnp.tanh(weights[6]) * stretch
    forget, fresh = jnp.split(dense(params["remember"], h), 2, -1)
    forget = _LEAST_FORGETTING + (1 - _LEAST_FORGETTING) * jax.nn.sigmoid(forget - 1)
    new_bones, turn = pose.bones(pose.arms + move - centre(move)), turn + split(change)[2]
    mean_bones = jnp.stack([mean + turning(mean, turn) for mean in memory.mean_bones])
    mean_rates = jnp.maximum(rate, 1 - jnp.exp(-interval / _MEAN_POSE_SECONDS)[:, None])
    missed = direction(miss, 0.05)
    memory = Memory(
        memory.hidden + forget * (jnp.tanh(fresh) - memory.hidden),
        velocity,
        memory.acceleration + rates[3] * (velocity - memory.velocity - memory.acceleration),
        correction,
        seen * (offset - move),
        sample_step,
        rest + rate * seen * (norm(new_bones) - rest),
        mean_bones + mean_rates[:, None] * (new_bones - mean_bones),
        memory.noise_shape + rate.min() * (missed @ missed.T / count - memory.noise_shape),
    )
    bent = split(change)[0] @ pose.lines.T
    revising = jnp.tanh(dense(params["revise"], 0.3 * h).T).reshape(5, LAGS, count)
    return memory, move, revising, jnp.stack([bent, move - coasted - bent])


def _sample_features(
    memory: Memory, frame: Frame, miss: Array, step: Array, axis: Array, rest: Array, drift: Array
) -> Features:
    """Describe how the samples differ from the prediction."""
    pose, seen = frame.pose, frame.seen
    parts, jolt = pose.parts(miss, seen), step - memory.sample_step
    motions = [memory.velocity, memory.acceleration, memory.correction]
    of_parts = [*map(log_length, [parts, pose.parts(jolt, seen), *motions[:2], drift])]
    of_parts += [_cosine(parts, x) for x in motions] + [share_along(axis, parts)]

    sample, previous = (pose.bones(pose.arms + x) for x in (frame.offset, memory.residual))
    strain = norm(sample) - rest
    joint, parent, child = neighbours(pose.skeleton).T
    of_joints = [
        *map(log_length, [miss, miss - centre(miss), miss - memory.residual, jolt]),
        # A lower floor tells a frozen frame from a still hand.
        log_length(step, 0.005),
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


def _fit_features(memory: Memory, frame: Frame, fused: Array, left: Array, axis: Array) -> Features:
    """Describe what the fusion took for motion, and what it left for noise."""
    left_parts = frame.pose.parts(left, frame.seen)
    of_parts = [log_length(fused), log_length(left_parts)]
    of_parts += [_cosine(fused, x) for x in (memory.velocity, memory.correction, left_parts)]
    return of_parts, [log_length(left), _cosine(left, memory.residual), share_along(axis, left)], []


def _embed(params: Params, name: str, features: Features) -> Array:
    of_parts, of_joints, of_hand = features
    bones, shift, turn = split(jnp.stack(of_parts))
    own = jnp.concatenate([bones, jnp.stack(of_joints)])
    hand = jnp.concatenate([shift[:, 0], turn[:, 0], *(x[None] for x in of_hand)])
    return dense(params[name], own.T) + dense(params[f"{name}_hand"], 0.5 * hand)


def _block(params: Params, x: Array, skeleton: Skeleton) -> Array:
    return x + 0.3 * dense(params["out"], mix_joints(params, x, skeleton))


def _weights(params: Params, name: str, h: Array) -> Array:
    """Return (K, N + 2) weights of the parts, from (N, C) features."""
    pooled = jax.nn.relu(dense(params[f"{name}_pool"], h.mean(0)))
    hand = dense(params[f"{name}_hand"], 0.3 * pooled).reshape(2, -1)
    return jnp.concatenate([dense(params[f"{name}_bones"], 0.3 * h), hand]).T


def _cosine(a: Array, b: Array) -> Array:
    return 1.5 * dot(a, b) / (norm(a) * norm(b))


def _main_axis(shape: Array) -> Array:
    """Return the projection on the direction of most noise, or a blend where none stands out."""
    power = shape / (jnp.trace(shape) + 1e-6)
    for _ in range(3):
        power = power @ power / (jnp.trace(power @ power) + 1e-6)
    return power

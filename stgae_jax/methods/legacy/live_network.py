"""One frame of release 0.1's live network: predict, weigh the samples, fuse, and remember.

`live.step` calls `advance`. The network steers the Kalman update of `live_kalman`, where "parts"
are defined: a change of each bone, then a shift and a turn of the whole hand. Vectors are (3, N),
in mm of an ordinary hand, and rates are per frame.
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
    bones_as_parts,
    direction,
    fuse,
    rotation_displacement,
    split_parts,
)
from stgae_jax.motion.skeleton import Skeleton, neighbours
from stgae_jax.motion.vectors import centre, dot, log_length, norm, share_along

_MEAN_POSE_SECONDS = np.array([0.15, 1.0], np.float32)  # of a quick and a slow running mean
_MIN_FORGETTING = 0.02  # the share of the recurrent features that each frame replaces at least

Features = tuple[list[Array], list[Array], list[Array]]
"""The (N + 2,) features of the parts, the (N,) of the joints, and the scalars of the hand."""


class Memory(NamedTuple):
    """What the network carries from one frame to the next."""

    hidden: Array  # (N, C) recurrent features
    velocity: Array  # (3, N + 2) parts
    acceleration: Array  # (3, N + 2)
    correction: Array  # (3, N + 2): what the last frame added to its prediction
    residual: Array  # (3, N): its samples, less its estimate
    sample_step: Array  # (3, N): its samples, less those before
    rest_lengths: Array  # (N,) the bones' usual lengths
    mean_bones: Array  # (2, 3, N) the usual bones, turned along with the hand
    noise_shape: Array  # (3, 3) the directions in which innovations lie


class Frame(NamedTuple):
    """The network's input for one frame."""

    pose: Pose  # the last estimate
    offset: Array  # the samples, less the last estimate
    seen: Array  # (N,) ones and zeros
    averaging_rate: Array  # (N,) this frame's weight in a running mean
    interval: Array  # the usual seconds between frames
    pace: Array  # this frame's seconds, over the usual


def empty_memory(joints: int, width: int) -> Memory:
    """Return the memory before the first frame: zeros, with `width` features for each joint."""
    parts, vectors = [(3, joints + 2)] * 3, [(3, joints)] * 2
    shapes = [(joints, width), *parts, *vectors, joints, (2, 3, joints), (3, 3)]
    return Memory(*map(jnp.zeros, shapes))


def advance(params: Params, memory: Memory, frame: Frame) -> tuple[Memory, Array, Array, Array]:
    """Filter one frame: predict the hand's move, and correct it by the samples.

    Returns:
        The next memory; each joint's (3, N) move from the last estimate; (5, LAGS, N) weights with
        which to revise earlier frames; and the (2, 3, N) move beyond constant velocity, split into
        that of the bones and that of the whole hand.
    """
    pose, offset, seen, rate, interval, pace = frame
    skeleton, count, bones = pose.skeleton, len(seen), pose.bones(pose.centred)
    rest_lengths = memory.rest_lengths + (rate == 1) * (norm(bones) - memory.rest_lengths)
    drifts = [bones_as_parts((rate < 1) * (bones - mean)) for mean in memory.mean_bones]
    stretch = bones_as_parts(
        bones * (np.array(skeleton.parents) >= 0) * (rest_lengths / norm(bones, 1.0) - 1)
    )
    axis = _main_axis(memory.noise_shape)

    constant_velocity = pace * memory.velocity
    turn = split_parts(constant_velocity)[2]
    without_turn = constant_velocity * (np.arange(count + 2) <= count)
    extrapolated = pose.moves(without_turn) + rotation_displacement(pose.centred, turn)
    miss, sample_step = seen * (offset - extrapolated), seen * (offset - memory.residual)
    features = _sample_features(memory, frame, miss, sample_step, axis, rest_lengths, drifts[0])
    hidden = _embed(params, "samples", features) + dense(params["recall"], memory.hidden)
    hidden = _block(params["weigh_2"], _block(params["weigh_1"], hidden, skeleton), skeleton)

    outputs, levels = jnp.split(_predict_weights(params, "weigh", hidden), [9])
    *gains, noise_persistence, synergy_gain = jnp.tanh(outputs)
    candidates = [memory.velocity, memory.acceleration, memory.correction, stretch]
    candidates += [(1 - pace) * memory.velocity, 0.1 * drifts[0], 0.03 * drifts[1]]
    predicted = (jnp.stack(gains)[:, None] * jnp.stack(candidates)).sum(0)
    innovation = miss - pose.moves(predicted) - noise_persistence[:count] * memory.residual
    onward, drift = direction(memory.velocity, 0.1), direction(drifts[1], 0.1)
    sample_bones = direction(pose.bones(pose.centred + offset), 1.0)
    fused = fuse(
        pose, Covariances(levels, synergy_gain, onward, drift, sample_bones, axis), innovation, seen
    )
    residual = seen * (miss - pose.moves(predicted + fused))

    hidden += _embed(params, "fit", _fit_features(memory, frame, fused, residual, axis))
    hidden = _block(params["learn"], hidden, skeleton)
    weights = _predict_weights(params, "learn", hidden)
    kept, *rates = jax.nn.sigmoid(2 * weights[:5] + np.c_[[-1.5, 1, -0.5, -1, -1]])
    correction = (1 + 0.5 * jnp.tanh(weights[5])) * fused
    correction += bones_as_parts(pose.bones(kept[:count] * residual))
    change = predicted + correction
    move = extrapolated + pose.moves(change)

    velocity = rates[0] * memory.velocity + rates[2] * memory.acceleration
    velocity += 1.5 * rates[1] / jnp.maximum(pace, 1) * correction + jnp.tanh(weights[6]) * stretch
    forget, fresh = jnp.split(dense(params["remember"], hidden), 2, -1)
    forget = _MIN_FORGETTING + (1 - _MIN_FORGETTING) * jax.nn.sigmoid(forget - 1)
    new_bones, turn = pose.bones(pose.centred + move - centre(move)), turn + split_parts(change)[2]
    mean_bones = jnp.stack([mean + rotation_displacement(mean, turn) for mean in memory.mean_bones])
    mean_rates = jnp.maximum(rate, 1 - jnp.exp(-interval / _MEAN_POSE_SECONDS)[:, None])
    missed = direction(miss, 0.05)
    memory = Memory(
        memory.hidden + forget * (jnp.tanh(fresh) - memory.hidden),
        velocity,
        memory.acceleration + rates[3] * (velocity - memory.velocity - memory.acceleration),
        correction,
        seen * (offset - move),
        sample_step,
        rest_lengths + rate * seen * (norm(new_bones) - rest_lengths),
        mean_bones + mean_rates[:, None] * (new_bones - mean_bones),
        memory.noise_shape + rate.min() * (missed @ missed.T / count - memory.noise_shape),
    )
    bent = split_parts(change)[0] @ pose.ancestors.T
    revision_weights = jnp.tanh(dense(params["revise"], 0.3 * hidden).T).reshape(5, LAGS, count)
    return memory, move, revision_weights, jnp.stack([bent, move - extrapolated - bent])


def _sample_features(
    memory: Memory,
    frame: Frame,
    miss: Array,
    step: Array,
    axis: Array,
    rest_lengths: Array,
    drift: Array,
) -> Features:
    """Describe how the samples differ from a prediction at constant velocity.

    `miss` is that difference, and `step` the samples' change since the last frame. `axis` projects
    on the direction of most noise, and `drift` is the bones' departure from their recent mean.
    """
    pose, seen = frame.pose, frame.seen
    parts, sample_acceleration = pose.parts(miss, seen), step - memory.sample_step
    motions = [memory.velocity, memory.acceleration, memory.correction]
    of_parts = [
        *map(log_length, [parts, pose.parts(sample_acceleration, seen), *motions[:2], drift])
    ]
    of_parts += [_cosine(parts, x) for x in motions] + [share_along(axis, parts)]

    sample, previous = (pose.bones(pose.centred + x) for x in (frame.offset, memory.residual))
    strain = norm(sample) - rest_lengths
    joint, parent, child = neighbours(pose.skeleton).T
    of_joints = [
        *map(log_length, [miss, miss - centre(miss), miss - memory.residual, sample_acceleration]),
        # A lower floor tells a frozen frame from a still hand.
        log_length(step, 0.005),
        _cosine(miss, memory.residual),
        _cosine(miss, sample) ** 2,
        jnp.log(strain**2 + 0.02**2) / 4,
        jnp.log((norm(sample) - norm(previous)) ** 2 + 0.02**2) / 4,
        strain / jnp.sqrt(strain**2 + 4),
        jnp.log((rest_lengths + 5) / 35),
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


def _fit_features(
    memory: Memory, frame: Frame, fused: Array, residual: Array, axis: Array
) -> Features:
    """Describe what the Kalman update took for motion, `fused`, and left as noise, `residual`."""
    residual_parts = frame.pose.parts(residual, frame.seen)
    of_parts = [log_length(fused), log_length(residual_parts)]
    of_parts += [_cosine(fused, x) for x in (memory.velocity, memory.correction, residual_parts)]
    of_joints = [log_length(residual), _cosine(residual, memory.residual)]
    of_joints += [share_along(axis, residual)]
    return of_parts, of_joints, []


def _embed(params: Params, name: str, features: Features) -> Array:
    """Map features to (N, C) by the linear layers of that name, for joints and hand."""
    of_parts, of_joints, of_hand = features
    bones, shift, turn = split_parts(jnp.stack(of_parts))
    own = jnp.concatenate([bones, jnp.stack(of_joints)])
    hand = jnp.concatenate([shift[:, 0], turn[:, 0], *(x[None] for x in of_hand)])
    return dense(params[name], own.T) + dense(params[f"{name}_hand"], 0.5 * hand)


def _block(params: Params, x: Array, skeleton: Skeleton) -> Array:
    """Apply a residual block with one graph convolution to (N, C) features."""
    return x + 0.3 * dense(params["out"], mix_joints(params, x, skeleton))


def _predict_weights(params: Params, name: str, hidden: Array) -> Array:
    """Predict (K, N + 2) weights of the parts from (N, C) features, by the layers of that name."""
    pooled = jax.nn.relu(dense(params[f"{name}_pool"], hidden.mean(0)))
    hand = dense(params[f"{name}_hand"], 0.3 * pooled).reshape(2, -1)
    return jnp.concatenate([dense(params[f"{name}_bones"], 0.3 * hidden), hand]).T


def _cosine(a: Array, b: Array) -> Array:
    """Return 1.5 times the cosine between vectors, as a feature. It is 0 for tiny vectors."""
    return 1.5 * dot(a, b) / (norm(a) * norm(b))


def _main_axis(shape: Array) -> Array:
    """Return the projection on the direction of most noise, or a blend where none stands out."""
    power = shape / (jnp.trace(shape) + 1e-6)
    for _ in range(3):
        power = power @ power / (jnp.trace(power @ power) + 1e-6)
    return power

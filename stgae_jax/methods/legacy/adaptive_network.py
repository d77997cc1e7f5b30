"""The network of release 0.1's default model, which `adaptive` runs on each window.

Two stages decide which samples to trust, and two more refine the smoothed result. Vectors are
(3, N, T), in mm of an ordinary hand. `hidden` is the (N, T, C) features that all stages share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.interface import Tracking
from stgae_jax.methods.legacy import adaptive_filters as filters
from stgae_jax.methods.legacy.adaptive_filters import (
    low_passes,
    second_difference,
    time_mean,
    velocity,
)
from stgae_jax.methods.legacy.layers import Params, dense, mix_joints
from stgae_jax.motion.geometry import HAND_SPREAD, is_moving, length, spread
from stgae_jax.motion.skeleton import Skeleton, anchors, neighbours, parent_or_self
from stgae_jax.motion.temporal import running_median
from stgae_jax.motion.vectors import along, centre, dot, log_length, norm, share_along

_CUTOFFS = np.array([1.0, 2.0, 3.3, 5.5, 10.0])  # Hz, of the bands that refining weighs
_POOLING = 4  # frames that are averaged into one, at each level of the hourglass


class Window(NamedTuple):
    """The input that every stage reads."""

    raw: Array  # (3, N, T) the samples
    missing: Array  # (N, T)
    fps: Array
    skeleton: Skeleton

    def bones(self, x: Array) -> Array:
        """Return each joint's vector less its parent's. A root gets zero."""
        return x - x[:, parent_or_self(self.skeleton)]


def correction(params: Params, tracking: Tracking, skeleton: Skeleton) -> Array:
    """Run all four stages, and return what to add to the (T, N, 3) joints, in their own unit.

    A joint that never moves gets zero.
    """
    joints = tracking.joints - tracking.joints.mean((0, 1))
    median = running_median(joints, 3)
    # Points that nearly coincide have no size, so their motion sets the scale.
    size = jnp.maximum(spread(median), length(jnp.diff(joints, axis=0)).mean() / 2)
    unit = jnp.where(size > 0, size, 1) / HAND_SPREAD
    window = Window(joints.T / unit, tracking.missing.T, tracking.fps, skeleton)
    estimate = median.T / unit
    hidden = _embed(params["raw"], _raw_features(window, tracking.remove_tremor))
    for name in ("trust_1", "trust_2"):
        estimate, hidden = _trust_stage(params[name], window, estimate, hidden)
    for name in ("refine_1", "refine_2"):
        estimate, hidden = _refine_stage(params[name], window, estimate, hidden)
    return is_moving(tracking.joints)[:, None] * unit * (estimate - window.raw).T


def _trust_stage(
    params: Params, window: Window, estimate: Array, hidden: Array
) -> tuple[Array, Array]:
    """Predict a weight for each sample, and fit a smoothing spline to the weighted samples.

    Returns:
        The new estimate, and the updated hidden features.
    """
    hidden = _update_hidden(params, _error_features(window, estimate), hidden, window.skeleton)
    trust = (
        jnp.exp(10 * jnp.tanh(0.3 * _predict_weights(params["trust"], hidden)[0]))
        * (30 / window.fps) ** 2
    )
    return filters.smoothing_spline(window.raw, trust, window.fps), hidden


def _refine_stage(
    params: Params, window: Window, estimate: Array, hidden: Array
) -> tuple[Array, Array]:
    """Add to the estimate a weighted sum of candidate corrections, whose weights are predicted.

    The candidates are frequency bands of the residual and of the estimate, and moves that fill gaps
    or restore bones. Each is a vector that turns with the hand.

    Returns:
        The new estimate, and the updated hidden features.
    """
    error = ~window.missing * (window.raw - estimate)
    coupled = filters.coupling(estimate, window.skeleton)
    covariance = filters.error_covariance(error)
    gap_fill = filters.predict_lost_joints(estimate, window.missing, coupled)
    rigidity = filters.rigidity_correction(estimate + gap_fill)

    # What smoothing took away and might give back, and what it left and might still take.
    credible = jax.nn.sigmoid(2 * _predict_weights(params["credible"], hidden)) * error
    taken = low_passes(credible, window.fps, _CUTOFFS[1:])
    remaining = estimate - low_passes(estimate, window.fps, _CUTOFFS)
    bands = jnp.concatenate([credible[None], taken, remaining])
    hand_bands = bands.mean(2, keepdims=True)

    lengths = [*bands[1:], *hand_bands[3::3], gap_fill, rigidity, coupled @ remaining[1]]
    features = [*_error_features(window, estimate), *map(log_length, lengths)]
    features += [share_along(covariance, x) for x in (error, remaining[1], remaining[2])]
    hidden = _update_hidden(
        params, [*features, jnp.sum(covariance**2, (0, 1))], hidden, window.skeleton
    )

    # A joint that was moved along its bone still shows where it was across it.
    bone, raw_bone = window.bones(estimate), window.bones(window.raw)
    across = error - raw_bone * dot(error, raw_bone) / norm(raw_bone, 1.0) ** 2
    stretch = bone * (time_mean(norm(bone)) / norm(bone, 1.0) - 1)
    extras = jnp.stack([2 * gap_fill, 2 * rigidity, stretch, error, across])

    own, extra, unexplained, noisiest = _weighted_sums(
        params["joints"], hidden, [bands, extras, bands, bands]
    )
    hand, hand_noisiest = _weighted_sums(
        params["hand"], hidden.mean(0, keepdims=True), [hand_bands] * 2
    )
    step = own + extra + hand + coupled @ unexplained + along(covariance, noisiest + hand_noisiest)
    return estimate + 0.5 * step, hidden


def _update_hidden(
    params: Params, features: list[Array], hidden: Array, skeleton: Skeleton
) -> Array:
    """Add a stage's features to the hidden ones, and pass them through its blocks."""
    hidden += _embed(params["features"], features)
    if "hourglass" in params:
        hidden = _hourglass(params["hourglass"], hidden, skeleton)
    return _block(params["block"], hidden, skeleton)


def _hourglass(params: Params, x: Array, skeleton: Skeleton) -> Array:
    """Add context from a quarter and a sixteenth of the frame rate, and from the whole window."""
    slow = _pool(x)
    hidden = _block(params["down"], slow, skeleton)
    slowest = _pool(hidden)
    whole = dense(params["window"], slowest.mean(1, keepdims=True))
    hidden += (_block(params["bottom"], slowest + 0.5 * whole, skeleton) - slowest).repeat(
        _POOLING, 1
    )
    return x + (_block(params["up"], hidden, skeleton) - slow).repeat(_POOLING, 1)


def _pool(x: Array) -> Array:
    """Average (N, T, C) features over each `_POOLING` successive frames."""
    return x.reshape(len(x), -1, _POOLING, x.shape[-1]).mean(2)


def _block(params: Params, x: Array, skeleton: Skeleton) -> Array:
    """Apply a residual block: a graph convolution, then a convolution over three frames."""
    padded = jnp.pad(mix_joints(params, x, skeleton), ((0, 0), (1, 1), (0, 0)))
    taps = (padded[:, i : i + x.shape[1]] @ w for i, w in enumerate(params["temporal"]["kernel"]))
    return x + 0.3 * sum(taps, params["temporal"]["bias"])


def _embed(params: Params, features: list[Array]) -> Array:
    """Map a list of (N, T) features, which may broadcast, to (N, T, C) by a linear layer."""
    return dense(params, jnp.stack(jnp.broadcast_arrays(*features), -1))


def _predict_weights(params: Params, hidden: Array) -> Array:
    """Map the hidden features to (K, N, T) weights by a linear layer."""
    return dense(params, 0.3 * hidden).transpose(2, 0, 1)


def _weighted_sums(params: Params, hidden: Array, groups: list[Array]) -> list[Array]:
    """Sum each (K, 3, N, T) group of vectors, with weights predicted from the hidden features."""
    weights = jnp.split(_predict_weights(params, hidden), np.cumsum([len(x) for x in groups[:-1]]))
    return [(w[:, None] * group).sum(0) for w, group in zip(weights, groups, strict=True)]


def _raw_features(window: Window, remove_tremor: Array | bool) -> list[Array]:
    """Describe the samples before any estimate: their jitter, bones, gaps, skeleton and rate."""
    raw, skeleton = window.raw, window.skeleton
    _, parent, child = neighbours(skeleton).T
    joint = np.arange(len(skeleton))
    accelerations = [
        second_difference(raw),
        second_difference(raw, 2),
        second_difference(raw, 4),
        second_difference(window.bones(raw)),
        second_difference(centre(raw)),
    ]
    reach = norm(raw - raw[:, anchors(skeleton)], 1.0)
    return [
        *map(log_length, accelerations),
        # A lower floor tells a frozen frame from a still hand.
        jnp.log(norm(velocity(raw), 0.005)) / 2,
        jnp.log(reach / time_mean(reach)),
        jnp.log(time_mean(norm(window.bones(raw), 5.0)) / 30),
        2.0 * window.missing,
        jnp.asarray(parent == joint, float)[:, None],
        jnp.asarray(child == joint, float)[:, None],
        jnp.log(window.fps / 45),
        2.0 * jnp.asarray(remove_tremor),
    ]


def _error_features(window: Window, estimate: Array) -> list[Array]:
    """Describe how the samples differ from an estimate, and how plausible each of them is."""
    error, bone = window.raw - estimate, window.bones(estimate)
    vectors = [error, window.bones(error), error - centre(error), velocity(error)]
    vectors += [velocity(estimate), second_difference(estimate), second_difference(bone)]
    strains = [norm(x) - time_mean(norm(bone)) for x in (window.bones(window.raw), bone)]
    return [
        *map(log_length, vectors),
        *(jnp.log(strain**2 + 0.02**2) / 4 for strain in strains),
        strains[0] / jnp.sqrt(strains[0] ** 2 + 4),
    ]

"""Two stages decide which samples to trust, and two more refine the smoothed result.

Vectors are (3, N, T), in mm of an ordinary hand, and features are (N, T, C).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.interface import Tracking
from stgae_jax.methods.legacy import adaptive_filters as filters
from stgae_jax.methods.legacy.adaptive_filters import bend, low_passes, typical, velocity
from stgae_jax.methods.legacy.layers import Params, dense, mix_joints
from stgae_jax.motion.geometry import HAND_SPREAD, is_moving, length, spread
from stgae_jax.motion.skeleton import Skeleton, anchors, neighbours, parent_or_self
from stgae_jax.motion.temporal import running_median
from stgae_jax.motion.vectors import along, centre, dot, log_length, norm, share_along

_CUTOFFS = np.array([1.0, 2.0, 3.3, 5.5, 10.0])  # Hz
_POOLING = 4


class Window(NamedTuple):
    raw: Array
    missing: Array  # (N, T)
    fps: Array
    skeleton: Skeleton

    def bones(self, x: Array) -> Array:
        return x - x[:, parent_or_self(self.skeleton)]


def correction(params: Params, tracking: Tracking, skeleton: Skeleton) -> Array:
    """Return what to add to the (T, N, 3) joints."""
    joints = tracking.joints - tracking.joints.mean((0, 1))
    median = running_median(joints, 3)
    # Points that nearly coincide have no size, so their motion sets the scale.
    size = jnp.maximum(spread(median), length(jnp.diff(joints, axis=0)).mean() / 2)
    unit = jnp.where(size > 0, size, 1) / HAND_SPREAD
    window = Window(joints.T / unit, tracking.missing.T, tracking.fps, skeleton)
    estimate = median.T / unit
    h = _embed(params["raw"], _raw_features(window, tracking.remove_tremor))
    for name in ("trust_1", "trust_2"):
        estimate, h = _trust(params[name], window, estimate, h)
    for name in ("refine_1", "refine_2"):
        estimate, h = _refine(params[name], window, estimate, h)
    return is_moving(tracking.joints)[:, None] * unit * (estimate - window.raw).T


def _trust(params: Params, window: Window, estimate: Array, h: Array) -> tuple[Array, Array]:
    """Weigh each sample, and fit a smoothing spline to the weighted samples."""
    h = _understand(params, _error_features(window, estimate), h, window.skeleton)
    trust = jnp.exp(10 * jnp.tanh(0.3 * _weights(params["trust"], h)[0])) * (30 / window.fps) ** 2
    return filters.smooth(window.raw, trust, window.fps), h


def _refine(params: Params, window: Window, estimate: Array, h: Array) -> tuple[Array, Array]:
    """Add a weighted sum of corrections, each a vector that turns with the hand."""
    error = ~window.missing * (window.raw - estimate)
    coupled, shape = filters.coupling(estimate, window.skeleton), filters.error_shape(error)
    follow = filters.follow(estimate, window.missing, coupled)
    springs = filters.springs(estimate + follow)

    # What smoothing took away and might give back, and what it left and might still take.
    credible = jax.nn.sigmoid(2 * _weights(params["credible"], h)) * error
    taken = low_passes(credible, window.fps, _CUTOFFS[1:])
    left = estimate - low_passes(estimate, window.fps, _CUTOFFS)
    bands = jnp.concatenate([credible[None], taken, left])
    hand_bands = bands.mean(2, keepdims=True)

    lengths = [*bands[1:], *hand_bands[3::3], follow, springs, coupled @ left[1]]
    features = [*_error_features(window, estimate), *map(log_length, lengths)]
    features += [share_along(shape, x) for x in (error, left[1], left[2])]
    h = _understand(params, [*features, jnp.sum(shape**2, (0, 1))], h, window.skeleton)

    # A joint that was moved along its bone still shows where it was across it.
    bone, raw_bone = window.bones(estimate), window.bones(window.raw)
    across = error - raw_bone * dot(error, raw_bone) / norm(raw_bone, 1.0) ** 2
    stretch = bone * (typical(norm(bone)) / norm(bone, 1.0) - 1)
    extras = jnp.stack([2 * follow, 2 * springs, stretch, error, across])

    own, extra, unexplained, noisiest = _blends(params["joints"], h, [bands, extras, bands, bands])
    hand, hand_noisiest = _blends(params["hand"], h.mean(0, keepdims=True), [hand_bands] * 2)
    step = own + extra + hand + coupled @ unexplained + along(shape, noisiest + hand_noisiest)
    return estimate + 0.5 * step, h


def _understand(params: Params, features: list[Array], h: Array, skeleton: Skeleton) -> Array:
    """Add a stage's features to the hidden ones, and pass them through its blocks."""
    h += _embed(params["features"], features)
    if "hourglass" in params:
        h = _hourglass(params["hourglass"], h, skeleton)
    return _block(params["block"], h, skeleton)


def _hourglass(params: Params, x: Array, skeleton: Skeleton) -> Array:
    """Add context from a quarter and a sixteenth of the frame rate, and from the whole window."""
    slow = _pool(x)
    h = _block(params["down"], slow, skeleton)
    slowest = _pool(h)
    whole = dense(params["window"], slowest.mean(1, keepdims=True))
    h += (_block(params["bottom"], slowest + 0.5 * whole, skeleton) - slowest).repeat(_POOLING, 1)
    return x + (_block(params["up"], h, skeleton) - slow).repeat(_POOLING, 1)


def _pool(x: Array) -> Array:
    return x.reshape(len(x), -1, _POOLING, x.shape[-1]).mean(2)


def _block(params: Params, x: Array, skeleton: Skeleton) -> Array:
    padded = jnp.pad(mix_joints(params, x, skeleton), ((0, 0), (1, 1), (0, 0)))
    taps = (padded[:, i : i + x.shape[1]] @ w for i, w in enumerate(params["temporal"]["kernel"]))
    return x + 0.3 * sum(taps, params["temporal"]["bias"])


def _embed(params: Params, features: list[Array]) -> Array:
    return dense(params, jnp.stack(jnp.broadcast_arrays(*features), -1))


def _weights(params: Params, h: Array) -> Array:
    return dense(params, 0.3 * h).transpose(2, 0, 1)


def _blends(params: Params, h: Array, groups: list[Array]) -> list[Array]:
    """Sum each group of vectors, with weights that the features give."""
    weights = jnp.split(_weights(params, h), np.cumsum([len(x) for x in groups[:-1]]))
    return [(w[:, None] * group).sum(0) for w, group in zip(weights, groups, strict=True)]


def _raw_features(window: Window, remove_tremor: Array | bool) -> list[Array]:
    raw, skeleton = window.raw, window.skeleton
    _, parent, child = neighbours(skeleton).T
    joint = np.arange(len(skeleton))
    shakes = [bend(raw), bend(raw, 2), bend(raw, 4), bend(window.bones(raw)), bend(centre(raw))]
    reach = norm(raw - raw[:, anchors(skeleton)], 1.0)
    return [
        *map(log_length, shakes),
        # A lower floor tells a frozen frame from a still hand.
        jnp.log(norm(velocity(raw), 0.005)) / 2,
        jnp.log(reach / typical(reach)),
        jnp.log(typical(norm(window.bones(raw), 5.0)) / 30),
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
    vectors += [velocity(estimate), bend(estimate), bend(bone)]
    strains = [norm(x) - typical(norm(bone)) for x in (window.bones(window.raw), bone)]
    return [
        *map(log_length, vectors),
        *(jnp.log(strain**2 + 0.02**2) / 4 for strain in strains),
        strains[0] / jnp.sqrt(strains[0] ** 2 + 4),
    ]

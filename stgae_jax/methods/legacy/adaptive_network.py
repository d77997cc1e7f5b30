"""Two stages decide which samples to trust, and two more refine the smoothed result."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.interface import Tracking
from stgae_jax.methods.wiener.hourglass import Block
from stgae_jax.methods.wiener.network import Window, normalised_window
from stgae_jax.motion.geometry import is_moving
from stgae_jax.motion.shapes import shape_checked
from stgae_jax.motion.skeleton import Skeleton, ancestry, anchors, neighbours
from stgae_jax.motion.vectors import along, centre, dot, log_length, norm, scaled, share_along
from stgae_jax.nn import structure
from stgae_jax.nn.layers import blends, embed, pool, upsample, weights_from
from stgae_jax.nn.structure import across_joints
from stgae_jax.nn.time_filters import bend, low_passes, smooth, typical, velocity

CUTOFFS = np.array([1.0, 2.0, 3.3, 5.5, 10.0])  # Hz


class AdaptiveFilter(nn.Module):
    skeleton: Skeleton
    width: int

    @nn.compact
    @shape_checked
    def __call__(self, tracking: Tracking, train: bool = False) -> list[Array]:
        """Each stage's (3, N, T) correction to the joints; the last is the result."""
        window, estimate, unit = normalised_window(tracking, self.skeleton, 3, train)
        estimates = []
        h = embed(_raw_features(window, tracking.remove_tremor), self.width, "raw")
        stages = (
            Trust(context=True, name="trust_1"),
            Trust(context=False, name="trust_2"),
            Refine(name="refine_1"),
            Refine(name="refine_2"),
        )
        for stage in stages:
            estimate, h = stage(window, window.measured(estimate), h)
            estimates.append(estimate)
        moves = is_moving(tracking.joints)[:, None]
        return [moves * unit * (x - window.raw) for x in estimates]


class Hourglass(nn.Module):
    """Context from a quarter and a sixteenth of the frame rate, and from the whole window."""

    skeleton: Skeleton

    @nn.compact
    def __call__(self, x: Array) -> Array:
        slow = pool(x, 4)
        h = Block(self.skeleton, name="down")(slow)
        slowest = pool(h, 4)
        window = nn.Dense(x.shape[-1], name="window")(slowest.mean(1, keepdims=True))
        h += upsample(Block(self.skeleton, name="bottom")(slowest + 0.5 * window) - slowest, 4)
        return x + upsample(Block(self.skeleton, name="up")(h) - slow, 4)


class Trust(nn.Module):
    """Weigh each sample, and fit a smoothing spline to the weighted samples."""

    context: bool

    @nn.compact
    def __call__(self, window: Window, estimate: Array, h: Array) -> tuple[Array, Array]:
        h += embed(_error_features(window, estimate), h.shape[-1], "features")
        if self.context:
            h = Hourglass(window.skeleton, name="hourglass")(h)
        h = Block(window.skeleton, name="block")(h)
        (score,) = weights_from(h, 1, "trust")
        trust = jnp.exp(10 * jnp.tanh(0.3 * score)) * (30 / window.fps) ** 2
        return smooth(window.raw, trust, window.fps), h


class Refine(nn.Module):
    """Add a weighted sum of corrections, each a vector that turns with the hand."""

    @nn.compact
    def __call__(self, window: Window, estimate: Array, h: Array) -> tuple[Array, Array]:
        lines = ancestry(window.skeleton).astype(np.float32)
        error = ~window.missing * (window.raw - estimate)
        coupled, shape = structure.coupling(estimate, lines @ lines.T), structure.error_shape(error)
        follow = structure.follow(estimate, window.missing, coupled)
        springs = structure.springs(estimate + follow)

        # What smoothing took away and might give back, and what it left and might still take.
        credible = scaled(nn.sigmoid(2 * weights_from(h, 1, "credible")[0]), error)
        taken = low_passes(credible, window.fps, CUTOFFS[1:])
        left = estimate - low_passes(estimate, window.fps, CUTOFFS)
        bands = jnp.concatenate([credible[None], taken, left])
        hand_bands = bands.mean(2, keepdims=True)

        lengths = [*bands[1:], *hand_bands[3::3], follow, springs, across_joints(coupled, left[1])]
        features = [*_error_features(window, estimate), *map(log_length, lengths)]
        features += [share_along(shape, x) for x in (error, left[1], left[2])]
        features += [jnp.sum(shape**2, (0, 1))]
        h += embed(window.measured(features), h.shape[-1], "features")
        h = Block(window.skeleton, name="block")(Hourglass(window.skeleton, name="hourglass")(h))

        # A joint that was moved along its bone still shows where it was across it.
        bone, raw_bone = window.bones(estimate), window.bones(window.raw)
        across = error - raw_bone * dot(error, raw_bone) / norm(raw_bone, 1.0) ** 2
        stretch = bone * (typical(norm(bone)) / norm(bone, 1.0) - 1)
        extras = jnp.stack([2 * follow, 2 * springs, stretch, error, across])

        own, extra, unexplained, noisiest = blends(h, [bands, extras, bands, bands], "joints")
        hand, hand_noisiest = blends(h.mean(0, keepdims=True), [hand_bands] * 2, "hand")
        step = own + extra + hand + across_joints(coupled, unexplained)
        return estimate + 0.5 * (step + along(shape, noisiest + hand_noisiest)), h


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
    """How the samples differ from an estimate, and how plausible each of them is."""
    error, bone = window.raw - estimate, window.bones(estimate)
    vectors = [error, window.bones(error), error - centre(error), velocity(error)]
    vectors += [velocity(estimate), bend(estimate), bend(bone)]
    strains = [norm(x) - typical(norm(bone)) for x in (window.bones(window.raw), bone)]
    return [
        *map(log_length, vectors),
        *(jnp.log(strain**2 + 0.02**2) / 4 for strain in strains),
        strains[0] / jnp.sqrt(strains[0] ** 2 + 4),
    ]

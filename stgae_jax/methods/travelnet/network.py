"""The encoder gathers frames into key poses by mean-shift; the decoder moves between two poses.

Motion is (T, 21) radians, and shapes have the standard size.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.kinematics.anatomy import HIGH, LOW, RELAXED, STANDARD, Shape, flat_shape
from stgae_jax.kinematics.collision import contacts
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.motion.geometry import length
from stgae_jax.motion.shapes import AngleMotion, Features, shape_checked
from stgae_jax.nn.layers import GraphBlock, embed, weights_from

_DILATIONS = (1, 2, 4)
# A pose that comes again is another key, so frames gather only with those nearby in time.
_NEAR, _SHIFTS = 8, 3
_FIRST_BANDWIDTH = 0.2  # radians
_OWN_PATH = 0.15  # how much of a frame's own travel counts beside that of its mode

REACH = 1 + sum(_DILATIONS) + _NEAR * (1 + _SHIFTS)
"""The frames on either side that a frame's mode depends on."""
POSES = 33
"""In a move, both ends included."""

_MARGIN = 1.0  # mm at which a finger starts to feel another


class Modes(NamedTuple):
    poses: Any  # (T, 21) where each frame ends up
    attention: Any  # (T,) from 0 to 1
    travel: Any  # (T,) bandwidths since the frame before


class Encoder(nn.Module):
    width: int

    @nn.compact
    @shape_checked
    def __call__(self, angles: AngleMotion, widening: Array | float = 1.0) -> Modes:
        """`widening` multiplies the learned bandwidth."""
        before, _, after = jnp.unstack(around(angles, 1) - angles[:, None], axis=1)
        steps = [before.T, after.T, (before + after).T]
        sizes = [jnp.log(length(x.T) + 0.01) / 2 + 1 for x in steps]
        features = [(angles - RELAXED).T, *(jnp.arcsinh(20 * x) for x in steps), *sizes]
        h = embed(features, self.width, "embed")
        for dilation in _DILATIONS:
            h = GraphBlock(dilation)(h)
        summary = nn.leaky_relu(nn.Dense(4 * self.width)(jnp.hstack([h.mean(0), h.max(0)])))
        attention = jax.nn.sigmoid(nn.Dense(1, name="attention")(summary))[:, 0]
        pulls = nn.Dense(2 * _NEAR + 1, name="offset")(summary)
        pulls = jax.nn.softmax(pulls + around(jnp.log(attention + 1e-6), _NEAR))
        poses = jnp.einsum("tk,tka->ta", pulls, around(angles, _NEAR))

        growth = jnp.exp(3 * self.param("bandwidth", nn.initializers.zeros, ()))
        bandwidth = _FIRST_BANDWIDTH * growth * widening
        for _ in range(_SHIFTS):
            poses = _shifted(poses, attention, bandwidth)
        travel = [length(jnp.diff(x, axis=0, prepend=x[:1])) for x in (poses, angles)]
        trusted = jnp.minimum(attention / around(attention, _NEAR).mean(1), 1)
        return Modes(poses, attention, (travel[0] + _OWN_PATH * trusted * travel[1]) / bandwidth)


@shape_checked
def clusters_of(travel: Float[Any, " T"], steps: Any) -> Any:
    """(T,) numbers that rise from 0 to about `steps`. NumPy or JAX."""
    xp = travel.__array_namespace__()
    # A move's error grows with both its size and its duration, hence the root.
    shares = xp.sqrt(travel + 1e-9)
    for _ in range(10):
        shares = xp.minimum(shares * (steps / (shares.sum() + 1e-12)), 1)  # a jump is one step
    bands = xp.floor(xp.cumsum(shares) + 0.5)
    return xp.cumsum(xp.diff(bands, prepend=bands[:1]) > 0)


@shape_checked
def misfits(angles: AngleMotion, modes: Modes) -> Float[Any, " T"]:
    """(T,): in each cluster, the frame with the least is the key."""
    return (((angles - modes.poses) ** 2).sum(-1) + 1e-3) / (modes.attention + 1e-6)


def _shifted(poses: Array, attention: Array, bandwidth: Array) -> Array:
    offsets = around(poses, _NEAR) - poses[:, None]
    kernel = jnp.exp(-2 * jnp.sum(offsets**2, -1) / bandwidth**2)
    weights = kernel * (around(attention, _NEAR) + 1e-6)
    return poses + jnp.sum(weights[..., None] * offsets, 1) / weights.sum(1, keepdims=True)


def around(x: Array, reach: int) -> Array:
    """(T, 2 reach + 1, ...): each frame's neighbours. The ends repeat."""
    return x[np.clip(np.arange(len(x))[:, None] + np.arange(-reach, reach + 1), 0, len(x) - 1)]


class Decoder(nn.Module):
    """It bends the straight way, as far as that is blocked."""

    width: int
    levels: int
    passes: int
    pushing: bool

    @nn.compact
    @shape_checked
    def __call__(
        self, start: Float[Array, "21"], end: Float[Array, "21"], shape: Shape
    ) -> AngleMotion:
        straight = jnp.linspace(start, end, POSES)
        fixed = jax.lax.stop_gradient(straight)
        allowed = allowance(fixed, shape)
        blocked = jnp.tanh(excess(fixed[1::2], shape, allowed).max())
        refine = nn.scan(
            _Refiner, variable_broadcast="params", split_rngs={"params": False}, length=self.passes
        )(self.width, self.pushing, shape, allowed, blocked, name="refiner")

        steps = [2**level for level in range(self.levels)][::-1]
        path = straight[:: steps[0]]
        h = jnp.zeros((21, len(path), self.width))
        for step in steps:
            (path, h), _ = refine((path, h), None)
            if step > 1:
                path, h = _doubled(path), jax.vmap(_doubled)(h)
        return path


class _Refiner(nn.Module):
    width: int
    pushing: bool
    shape: Shape
    allowed: Array
    blocked: Array

    @nn.compact
    def __call__(self, carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        path, h = carry
        share = jnp.arange(len(path)) / (len(path) - 1)
        start, end = path[:1].T, path[-1:].T
        bend = path.T - start - share * (end - start)
        push, depths = self._contacts(jax.lax.stop_gradient(path))
        features = [path.T - RELAXED[:, None], end - start, 3 * bend, push, _blurred(push)]
        features += [3 * (_blurred(bend) - bend), 2 * share - 1, 4 * share * (1 - share)]
        features += [depths.max(-1), jnp.log2(len(path) / 17)]
        identity = self.param("identity", nn.initializers.normal(0.3), (21, 1, self.width))
        h = 0.5 * h + embed(features, self.width, "embed") + identity

        own = jnp.concatenate([jnp.ravel(x) for x in self.shape]) - flat_shape(STANDARD)
        own = jnp.append(own * np.repeat([0.1, 3], [30, 1]), end - start)
        whole = jnp.hstack([path - RELAXED, depths, jnp.tile(own, (len(path), 1))])
        h = GraphBlock()(NonLocal(4 * self.width)(GraphBlock()(h), whole))
        if self.pushing:
            free, pushed, smoothed = weights_from(h, 3, "head")
            change = _blurred(0.3 * free + (0.03 + 0.2 * pushed) * push)
        else:
            free, smoothed = weights_from(h, 2, "head")
            change = _blurred(0.3 * free)
        change += jax.nn.sigmoid(3 * smoothed - 1) * (_blurred(bend) - bend)
        moved = jnp.clip(path + self.blocked * change.T, LOW, HIGH)
        return (
            jnp.where((np.arange(len(path)) % (len(path) - 1) > 0)[:, None], moved, path),
            h,
        ), None

    def _contacts(self, path: Array) -> tuple[Array, Array]:
        """(21, T) which way each angle is pushed, and (T, P) how deep each pair is, both tamed."""

        def pressure(path: Array) -> tuple[Array, Array]:
            depths = excess(path, self.shape, self.allowed - _MARGIN)
            return jnp.sum(depths**2) / 2, depths

        slope, depths = jax.grad(pressure, has_aux=True)(path)
        return -jnp.arcsinh(slope.T / 80), jnp.log1p(depths / 2)


def allowance(path: AngleMotion, shape: Shape) -> Float[Array, " P"]:
    """(P,) mm: fingers that overlap at either end may do so on the way."""
    return jnp.maximum(
        contacts(forward_kinematics(path[:: len(path) - 1], shape).points).depths.max(0), 0
    )


@shape_checked
def excess(path: AngleMotion, shape: Shape, allowed: Float[Array, " P"]) -> Float[Array, "T P"]:
    """(T, P) mm."""
    return jax.nn.relu(contacts(forward_kinematics(path, shape).points).depths - allowed)


@shape_checked
def at_shares(path: AngleMotion, shares: Float[Array, " K"]) -> Float[Array, "K 21"]:
    """The poses this far along a move."""
    places = jnp.abs(shares[:, None] * (len(path) - 1) - np.arange(len(path)))
    return jnp.matmul(jax.nn.relu(1 - places), path, precision="highest")


def _doubled(x: Array) -> Array:
    repeated = jnp.repeat(x, 2, axis=0)
    return (repeated[1:] + repeated[:-1]) / 2


def _blurred(x: Array) -> Array:
    padded = jnp.pad(x, ((0, 0), (1, 1)))
    return (padded[:, :-2] + 2 * x + padded[:, 2:]) / 4


class NonLocal(nn.Module):
    """Each whole pose attends to all others of the move."""

    width: int

    @nn.compact
    @shape_checked
    def __call__(self, x: Features, whole: Float[Array, "T D"]) -> Features:
        """`whole` is (T, D): what is known of each pose beside its angles' own features."""
        angles, frames, channels = x.shape
        brief = nn.Dense(4)(x).swapaxes(0, 1).reshape(frames, -1)
        poses = nn.leaky_relu(nn.Dense(self.width)(jnp.concatenate([brief, whole], -1)))
        queries, keys, values = jnp.split(nn.Dense(3 * self.width)(poses), 3, -1)
        poses += jax.nn.softmax(queries @ keys.T / self.width**0.5) @ values
        poses += nn.leaky_relu(nn.Dense(self.width)(poses))
        shares = nn.Dense(4 * angles)(poses).reshape(frames, angles, 4).swapaxes(0, 1)
        return x + 0.5 * nn.Dense(channels)(shares)

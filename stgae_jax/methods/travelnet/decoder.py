"""The way from one pose to another, from coarse to fine. Shapes have the standard size."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.layers import GraphBlock, embed, weights_from
from stgae_jax.methods.travelnet.non_local import NonLocal
from stgae_jax.motion.hand.anatomy import HIGH, LOW, RELAXED, STANDARD, Shape, flat_shape
from stgae_jax.motion.hand.collision import contacts
from stgae_jax.motion.hand.kinematics import posed

POSES = 33
"""In a move, both ends included."""

_BERTH = 1.0  # mm at which a finger starts to feel another


class Decoder(nn.Module):
    """It bends the straight way, as far as that is blocked."""

    width: int
    levels: int
    passes: int

    @nn.compact
    def __call__(self, start: Array, end: Array, shape: Shape) -> Array:
        chex.assert_shape([start, end], (21,))
        straight = jnp.linspace(start, end, POSES)
        fixed = jax.lax.stop_gradient(straight)
        allowed = allowance(fixed, shape)
        blocked = jnp.tanh(excess(fixed[1::2], shape, allowed).max())
        refine = nn.scan(
            _Refiner, variable_broadcast="params", split_rngs={"params": False}, length=self.passes
        )(self.width, shape, allowed, blocked, name="refiner")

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
        free, pushed, smoothed = weights_from(h, 3, "head")
        change = _blurred(0.3 * free + (0.03 + 0.2 * pushed) * push)
        change += jax.nn.sigmoid(3 * smoothed - 1) * (_blurred(bend) - bend)
        moved = jnp.clip(path + self.blocked * change.T, LOW, HIGH)
        return (
            jnp.where((np.arange(len(path)) % (len(path) - 1) > 0)[:, None], moved, path),
            h,
        ), None

    def _contacts(self, path: Array) -> tuple[Array, Array]:
        """(21, T) which way each angle is pushed, and (T, P) how deep each pair is, both tamed."""

        def pressure(path: Array) -> tuple[Array, Array]:
            depths = excess(path, self.shape, self.allowed - _BERTH)
            return jnp.sum(depths**2) / 2, depths

        slope, depths = jax.grad(pressure, has_aux=True)(path)
        return -jnp.arcsinh(slope.T / 80), jnp.log1p(depths / 2)


def allowance(path: Array, shape: Shape) -> Array:
    """(P,) mm: fingers that overlap at either end may do so on the way."""
    return jnp.maximum(contacts(posed(path[:: len(path) - 1], shape).points).depths.max(0), 0)


def excess(path: Array, shape: Shape, allowed: Array) -> Array:
    """(T, P) mm."""
    return jax.nn.relu(contacts(posed(path, shape).points).depths - allowed)


def at_shares(path: Array, shares: Array) -> Array:
    """The poses this far along a move."""
    places = jnp.abs(shares[:, None] * (len(path) - 1) - np.arange(len(path)))
    return jnp.matmul(jax.nn.relu(1 - places), path, precision="highest")


def _doubled(x: Array) -> Array:
    repeated = jnp.repeat(x, 2, axis=0)
    return (repeated[1:] + repeated[:-1]) / 2


def _blurred(x: Array) -> Array:
    padded = jnp.pad(x, ((0, 0), (1, 1)))
    return (padded[:, :-2] + 2 * x + padded[:, 2:]) / 4

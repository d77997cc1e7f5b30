"""The six ways in which a whole hand moves."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.vectors import cross, dot

_AXES = np.eye(3, dtype=np.float32)[..., None]


def rigid_ways(joints: Array, weights: Array) -> tuple[Array, Array]:
    """(6, 3, N) shifts and turns of about unit size, and the radius at which a turn has that."""
    share = weights / jnp.maximum(weights.sum(), 1)
    arms = joints - (share * joints).sum(1, keepdims=True)
    radius = jnp.sqrt(2 / 3 * (share * dot(arms, arms)).sum() + 1e-6)
    turns = [cross(jnp.asarray(axis), arms / radius) for axis in _AXES]
    return jnp.concatenate([jnp.broadcast_to(_AXES, (3, *arms.shape)), jnp.stack(turns)]), radius


def rigid_move(ways: Array, move: Array, weights: Array) -> Array:
    """(6,) the least-squares fit of the ways to a (3, N) move."""
    weighted = (ways * weights / jnp.maximum(weights.sum(), 1)).reshape(6, -1)
    factor = jnp.linalg.cholesky(weighted @ ways.reshape(6, -1).T + 1e-4 * np.eye(6))
    return jax.scipy.linalg.cho_solve((factor, True), weighted @ move.reshape(-1))

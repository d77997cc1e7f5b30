"""OffsetDiff: the part of a tracker's error that never changes. The paper has no such stage.

An offset is SIZE numbers, each scaled so that a level of 1 mm is their usual size: a shift in the
world's axes, and in the palm's axes a turn of the hand, one of each finger joint, and one that all
finger joints share.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.kinematics.arms import axes_from
from stgae_jax.methods.geneoh.network import Trunk, contact_features, dot, speed, turning
from stgae_jax.methods.geneoh.representation import Scene, in_world, spatial_relations
from stgae_jax.motion.geometry import length, rotate
from stgae_jax.motion.linear import solve_positive
from stgae_jax.motion.noise.draws import log_uniform
from stgae_jax.motion.shapes import HandMotion, Scalar, shape_checked

_PARTS = (3, 3, 45, 3)
SIZE = sum(_PARTS)

_EVERY = 3  # frames
_TURN = 0.006  # radians
# Radians about the flexing, twisting and spreading axes. A thumb's lie askew.
_BENDS = 0.01 * np.array([[[0.8] * 3] * 3] + [[[1, 0.2, 0.7], [1, 0.1, 0.1], [1, 0.1, 0.1]]] * 4)


class Evidence(NamedTuple):
    """The normal equations of the offset that mends a hand. Those of several windows add up."""

    curvature: Array  # (SIZE, SIZE)
    pull: Array

    def offset(self) -> Array:
        return solve_positive(self.curvature + jnp.eye(SIZE), self.pull)


@shape_checked
def offset_by(trajectory: HandMotion, rotations: Float[Array, "T 3 3"], offset: Array) -> Array:
    """In the axes of an object that has these rotations. Bones keep their length."""
    shift, turn, own, shared = jnp.split(offset, np.cumsum(_PARTS)[:-1])
    wrist = trajectory[:, :1]
    palm = axes_from(trajectory[:, 5] - trajectory[:, 17], trajectory[:, 9] - wrist[:, 0])
    fingers = ((trajectory[:, 1:] - wrist) @ palm).reshape(-1, 5, 4, 3)
    bends = jnp.cumsum(_BENDS.astype(np.float32) * (own.reshape(5, 3, 3) + shared), 1)
    bones = rotate(jnp.diff(fingers, axis=2), bends)
    fingers = jnp.cumsum(jnp.concatenate([fingers[:, :, :1], bones], 2), 2).reshape(-1, 20, 3)
    points = rotate(jnp.pad(fingers, ((0, 0), (1, 0), (0, 0))), _TURN * turn)
    return wrist + points @ palm.mT + (shift @ rotations)[:, None]


def random_offset(key: Array) -> Array:
    size_key, key = jax.random.split(key)
    sizes = jnp.array(log_uniform(size_key, *[(0.4, 1.6)] * len(_PARTS)))
    return jnp.repeat(sizes, np.array(_PARTS)) * jax.random.normal(key, (SIZE,))


class OffsetDiff(nn.Module):
    """Each joint says how far from the surface it belongs, and whether it should keep still."""

    width: int

    @nn.compact
    def __call__(self, trajectory: HandMotion, scene: Scene, level: Scalar) -> Evidence:
        trajectory = trajectory[::_EVERY]
        scene = Scene(scene.rotations[::_EVERY], scene.translations[::_EVERY], *scene[2:])
        _, normals, offsets = spatial_relations(trajectory, scene)
        gap, centre = dot(offsets, normals), trajectory.mean(1, keepdims=True)
        features = [*contact_features(trajectory, normals, offsets), turning(scene)]
        moving = trajectory, centre, trajectory - centre, in_world(0 * centre, scene)
        features += [*(speed(x) / _EVERY for x in moving), length(trajectory) / 50]
        wanted, belief, trust, stay = Trunk(self.width, 4)(features, level)

        move = jax.nn.sigmoid(belief + 1) * jnp.clip(8 + 5 * wanted - gap, -40, 40)
        trust, stay = (
            usual * jnp.exp(4 * jnp.tanh(x / 2) - jax.nn.relu(gap - 25) / 5)
            for usual, x in ((0.003, trust), (0.001, stay))
        )
        basis = level * jax.jacfwd(offset_by, 2)(trajectory, scene.rotations, jnp.zeros(SIZE))
        along, steps = jnp.sum(normals[..., None] * basis, 2), jnp.diff(trajectory, axis=0)
        rows = jnp.vstack([x.reshape(-1, SIZE) for x in (along, jnp.diff(basis, axis=0))])
        stay = stay[:-1] / (1 + (length(steps) / (level + 2)) ** 2)
        weighted = jnp.append(trust, jnp.repeat(stay, 3))[:, None] * rows
        return Evidence(rows.T @ weighted, jnp.append(move, -steps) @ weighted)

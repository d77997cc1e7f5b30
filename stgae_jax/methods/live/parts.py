"""A move of the hand as (3, N + 2) parts: a change of each bone, then a shift and a turn.

In these terms a lost finger travels with its hand. A turn is given as the distance that it moves a
point at `HAND_SPREAD` from the centre, so that all parts are in millimetres.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.vectors import cross, dot
from stgae_jax.motion.geometry import HAND_SPREAD
from stgae_jax.motion.skeleton import Skeleton, ancestry


class Pose(NamedTuple):
    skeleton: Skeleton
    arms: Array  # (3, N) from the hand's centre to each joint

    @property
    def lines(self) -> np.ndarray:
        return ancestry(self.skeleton).astype(np.float32)

    def bones(self, vectors: Array) -> Array:
        """Each joint's vector less its parent's. A root keeps its own."""
        is_parent = np.array(self.skeleton.parents)[:, None] == np.arange(len(self.skeleton))
        return vectors @ (np.eye(len(self.skeleton), dtype=np.float32) - is_parent).T

    def moves(self, parts: Array) -> Array:
        """How far the parts move each joint, for a small turn."""
        bones, shift, turn = split(parts)
        return bones @ self.lines.T + shift + cross(turn / HAND_SPREAD, self.arms)

    def pulls(self, forces: Array) -> Array:
        """The transpose of `moves`."""
        torque = cross(self.arms / HAND_SPREAD, forces)
        return join(forces @ self.lines, _total(forces), _total(torque))

    def parts(self, moves: Array, seen: Array) -> Array:
        """Roughly the parts of a move, for a network to look at."""
        share = seen / jnp.maximum(seen.sum(), 1)
        shift = _total(share * moves)
        own = seen * (moves - shift)
        return join(self.bones(own), shift, _total(share * cross(self.arms / HAND_SPREAD, own)))


def join(bones: Array, shift: Array, turn: Array) -> Array:
    return jnp.concatenate([bones, shift, turn], -1)


def split(parts: Array) -> list[Array]:
    return jnp.split(parts, [parts.shape[-1] - 2, parts.shape[-1] - 1], -1)


def of_bones(bones: Array) -> Array:
    """Parts with no shift and no turn."""
    return jnp.pad(bones, [(0, 0)] * (bones.ndim - 1) + [(0, 2)])


def turning(vectors: Array, turn: Array) -> Array:
    """How a turn of any size moves vectors, by Cayley's formula."""
    half = turn / (2 * HAND_SPREAD)
    across = cross(half, vectors)
    return 2 / (1 + dot(half, half)) * (across + cross(half, across))


def _total(x: Array) -> Array:
    return x.sum(-1, keepdims=True)

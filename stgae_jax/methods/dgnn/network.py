"""Directed graph blocks over joints and bones, an LSTM over time, and a correction per joint."""

from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.methods.dgnn.initial_guess import distance_constraints, pull, relaxed
from stgae_jax.motion.gaps import gap_ends
from stgae_jax.motion.geometry import HAND_SPREAD, spread
from stgae_jax.motion.shapes import Features, Mask, Motion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, ancestry
from stgae_jax.motion.vectors import centre, log_length, norm
from stgae_jax.nn import structure
from stgae_jax.nn.layers import embed, weights_from
from stgae_jax.nn.time_filters import bend, low_passes, typical, velocity

FPS = 30.0
"""The rate that the network is made for."""

_CUTOFFS = np.array([1.5, 3.5, 7.0])  # Hz
_PER_JOINT = 8  # channels that each joint sends to the LSTM, and gets from it


class DGNN(nn.Module):
    skeleton: Skeleton
    width: int
    blocks: tuple[int, int]  # before the LSTM, and after it
    memory: int
    guided: bool

    @nn.compact
    @shape_checked
    def __call__(self, joints: Motion, missing: Mask, adaptive: Array | bool = True) -> Motion:
        """(T, N, 3) with bridged gaps -> its correction. `adaptive` lets the graph learn."""
        unit = jnp.maximum(spread(joints), 1e-30) / HAND_SPREAD
        raw, lost = (joints - joints.mean((0, 1))).T / unit, missing.T
        if not self.guided:
            h = self._understand(raw, lost, [], adaptive)
            return unit * weights_from(h, 3, "joints").T * 10

        lines = ancestry(self.skeleton).astype(np.float32)
        coupled = structure.coupling(raw, lines @ lines.T)
        constraints = distance_constraints(raw, lost)
        followed = raw + structure.follow(raw, lost, coupled)
        guess = relaxed(constraints, followed, lost)

        def hints(x: Array) -> Array:
            """(K, 3, N, T): what smoothing would change, alone or against the body; the pull."""
            bands = low_passes(x, jnp.float32(FPS), _CUTOFFS) - x
            apart = [structure.across_joints(coupled, band) for band in bands]
            return jnp.stack([*bands, *apart, 2 * pull(constraints, x)])

        def blend(vectors: Array, name: str) -> Array:
            return (weights_from(h, len(vectors), name)[:, None] * vectors).sum(0)

        first = jnp.concatenate([hints(guess), jnp.stack([followed - guess, raw - followed])])
        h = self._understand(guess, lost, first, adaptive)
        result = guess + weights_from(h, 3, "joints") + 0.5 * blend(first, "first")
        result += 0.5 * blend(hints(jax.lax.stop_gradient(result)), "second")
        return unit * (result - raw).T

    def _understand(
        self, joints: Array, lost: Array, hints: Array | Sequence[Array], adaptive: Array | bool
    ) -> Array:
        ends = self.param("incidence", lambda _: jnp.asarray(incidence(self.skeleton)))
        ends = jnp.where(adaptive, ends, jax.lax.stop_gradient(ends))
        nodes = embed(_joint_features(joints, lost, hints), self.width, "nodes")
        edges = embed(_bone_features(joints, lost, self.skeleton), self.width, "edges")
        nodes += self.param("identity", nn.initializers.zeros, (len(nodes), 1, self.width))
        for number in range(self.blocks[0]):
            nodes, edges = DirectedBlock(name=f"encoder_{number + 1}")(nodes, edges, ends)
        nodes += OverTime(self.memory, name="lstm")(nodes)
        for number in range(self.blocks[1]):
            nodes, edges = DirectedBlock(name=f"decoder_{number + 1}")(nodes, edges, ends)
        return nn.relu(nn.Dense(self.width, name="out")(nodes + jnp.tensordot(ends[1], edges, 1)))


class OverTime(nn.Module):
    """An LSTM that reads whole poses, forwards and backwards."""

    memory: int

    @nn.compact
    @shape_checked
    def __call__(self, nodes: Features) -> Features:
        joints, frames, width = nodes.shape
        poses = nn.Dense(_PER_JOINT, name="gather")(nodes).swapaxes(0, 1).reshape(frames, -1)
        forwards, backwards = (nn.RNN(nn.OptimizedLSTMCell(self.memory)) for _ in range(2))
        both = nn.Bidirectional(forwards, backwards)
        states = both(nn.Dense(self.memory, name="pose")(poses)[None])[0]
        shares = nn.Dense(joints * _PER_JOINT, name="share")(states).reshape(frames, joints, -1)
        return nn.Dense(width, name="scatter")(shares.swapaxes(0, 1))


def _joint_features(joints: Array, lost: Array, hints: Array | Sequence[Array]) -> list[Array]:
    before, after = (x.T for x in gap_ends(lost.T))
    frame = jnp.arange(lost.shape[1])
    shake = log_length(bend(joints), 0.05)
    noise = jnp.sum(~lost * shake) / (jnp.sum(~lost) + 1)
    return [
        *(joints - centre(joints)) / HAND_SPREAD,
        *jnp.arcsinh(velocity(joints)) / 2,
        2.0 * lost,
        *(jnp.log1p(span) / 2 for span in (frame - before, after - frame)),
        shake,
        typical(shake),
        noise,
        *(log_length(hint, 0.05) for hint in hints),
        *(axis for hint in hints[-3:] for axis in jnp.arcsinh(hint) / 2),
    ]


def _bone_features(joints: Array, lost: Array, skeleton: Skeleton) -> list[Array]:
    sources, targets = np.transpose(skeleton.bones)
    bones = joints[:, targets] - joints[:, sources]
    lengths = norm(bones)
    return [
        *bones / (typical(lengths) + 5),
        *jnp.arcsinh(velocity(bones)) / 2,
        jnp.arcsinh(lengths - typical(lengths)),
        jnp.log1p(typical(lengths)) / 2,
        log_length(bend(bones), 0.05),
        2.0 * lost[sources],
        2.0 * lost[targets],
    ]


def incidence(skeleton: Skeleton) -> np.ndarray:
    """(2, N, E): the joint that each bone leaves, and the one that it points to."""
    ends = np.array(skeleton.bones, int).reshape(-1, 2).T
    return np.eye(len(skeleton), dtype=np.float32)[ends].swapaxes(1, 2)


class DirectedBlock(nn.Module):
    """A node reads its outgoing and incoming edges. Then an edge reads its two new nodes."""

    @nn.compact
    @shape_checked
    def __call__(
        self, nodes: Features, edges: Float[Array, "E T C"], ends: Float[Array, "2 N E"]
    ) -> tuple[Array, Array]:
        nodes += self._update(nodes, [jnp.tensordot(end, edges, 1) for end in ends], "nodes")
        edges += self._update(edges, [jnp.tensordot(end.T, nodes, 1) for end in ends], "edges")
        return nodes, edges

    def _update(self, own: Array, gathered: list[Array], name: str) -> Array:
        """One layer over all three. A sum of products is quicker than joining them first."""
        h = nn.Dense(own.shape[-1], name=name)(own)
        for end, x in zip(("source", "target"), gathered, strict=True):
            h += nn.Dense(own.shape[-1], use_bias=False, name=f"{name}_{end}")(x)
        return 0.3 * nn.relu(h)

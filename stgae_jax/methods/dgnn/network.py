"""DGNN's network: directed graph blocks over joints and bones, around an LSTM over time.

Joints are the graph's *nodes*, and bones are its *edges*, each directed away from the root. Node
features are (N, T, C) and edge features (E, T, C). *Tracks* are (3, N, T) vectors, scaled to an
ordinary hand's size so that the helpers in `nn` apply. Sections are those of the DGNN paper.

A *guided* network, which is our addition, starts from a geometric guess at the lost joints. It is
also given *hints*: candidate corrections, such as what a low-pass filter would change. It reads
their sizes, and predicts how much of each to apply.
"""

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

_CUTOFFS = np.array([1.5, 3.5, 7.0])  # Hz, of the low-pass filters that give hints
_SMALLEST_LENGTH = 0.05  # mm: features cannot tell shorter vectors apart
_SHORT_BONE = 5  # mm: added to a bone's length before dividing by it, as some bones have none
_UNGUIDED_GAIN = 10  # an unguided network has whole gaps to cross, so its output is scaled up
_HINT_SCALE = 0.5  # of the weights on hints, so that a step of training changes them gently
_RESIDUAL_SCALE = 0.3  # of what a block adds to its input
_PER_JOINT = 8  # channels that each joint sends to the LSTM, and gets from it


class DGNN(nn.Module):
    """The network predicts a correction for each joint in each frame.

    Attributes:
        skeleton: the joints and bones that make the graph.
        width: the channels of each node and edge.
        blocks: how many graph blocks come before the LSTM, and how many after it.
        memory: the units of the LSTM in each direction.
        guided: whether to start from a geometric guess and weigh hints.
    """

    skeleton: Skeleton
    width: int
    blocks: tuple[int, int]
    memory: int
    guided: bool

    @nn.compact
    @shape_checked
    def __call__(self, joints: Motion, missing: Mask, adaptive: Array | bool = True) -> Motion:
        """Return the (T, N, 3) correction to add to the joints.

        Args:
            joints: (T, N, 3) positions in any unit, whose gaps are already bridged.
            missing: (T, N) marks of the lost samples.
            adaptive: whether the incidence matrices get a gradient. Training freezes them at first.
        """
        unit = jnp.maximum(spread(joints), 1e-30) / HAND_SPREAD
        raw = (joints - joints.mean((0, 1))).T / unit
        lost = missing.T
        if not self.guided:
            h = self._features(raw, lost, [], adaptive)
            return unit * weights_from(h, 3, "joints").T * _UNGUIDED_GAIN

        ancestors = ancestry(self.skeleton).astype(np.float32)
        coupled = structure.coupling(raw, ancestors @ ancestors.T)
        constraints = distance_constraints(raw, lost)
        followed = raw + structure.follow(raw, lost, coupled)
        guess = relaxed(constraints, followed, lost)

        def hints(x: Array) -> Array:
            """Return (K, 3, N, T) candidate corrections of the tracks x.

            They are what each low-pass filter would change, the part of that which the other joints
            do not share, and the pull of the springs.
            """
            bands = low_passes(x, jnp.float32(FPS), _CUTOFFS) - x
            apart = [structure.across_joints(coupled, band) for band in bands]
            return jnp.stack([*bands, *apart, 2 * pull(constraints, x)])

        def blend(vectors: Array, name: str) -> Array:
            """Sum (K, 3, N, T) hints, with weights that a new layer predicts from the features."""
            return (weights_from(h, len(vectors), name)[:, None] * vectors).sum(0)

        first = jnp.concatenate([hints(guess), jnp.stack([followed - guess, raw - followed])])
        h = self._features(guess, lost, first, adaptive)
        result = guess + weights_from(h, 3, "joints") + _HINT_SCALE * blend(first, "first")
        # A second round of hints is made from the first result, which is closer to the truth.
        result += _HINT_SCALE * blend(hints(jax.lax.stop_gradient(result)), "second")
        return unit * (result - raw).T

    def _features(
        self, joints: Array, lost: Array, hints: Array | Sequence[Array], adaptive: Array | bool
    ) -> Array:
        """Run the encoder, the LSTM and the decoder, and return (N, T, width) node features."""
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
    """A bidirectional LSTM reads whole poses, and hands a part of its state to each joint.

    Attributes:
        memory: the units in each direction.
    """

    memory: int

    @nn.compact
    @shape_checked
    def __call__(self, nodes: Features) -> Features:
        """Return what to add to the (N, T, C) node features, in the same shape."""
        joints, frames, width = nodes.shape
        poses = nn.Dense(_PER_JOINT, name="gather")(nodes).swapaxes(0, 1).reshape(frames, -1)
        forwards, backwards = (nn.RNN(nn.OptimizedLSTMCell(self.memory)) for _ in range(2))
        both = nn.Bidirectional(forwards, backwards)
        states = both(nn.Dense(self.memory, name="pose")(poses)[None])[0]
        shares = nn.Dense(joints * _PER_JOINT, name="share")(states).reshape(frames, joints, -1)
        return nn.Dense(width, name="scatter")(shares.swapaxes(0, 1))


def _joint_features(joints: Array, lost: Array, hints: Array | Sequence[Array]) -> list[Array]:
    """Return each joint's input channels, as arrays that broadcast to (N, T).

    They are its place in the pose, its velocity, whether it is lost and how far its gap reaches,
    how much it and the whole clip shake, the size of each hint, and the last three hints whole.
    """
    before, after = (x.T for x in gap_ends(lost.T))
    frame = jnp.arange(lost.shape[1])
    shake = log_length(bend(joints), _SMALLEST_LENGTH)
    noise = jnp.sum(~lost * shake) / (jnp.sum(~lost) + 1)
    return [
        *(joints - centre(joints)) / HAND_SPREAD,
        *jnp.arcsinh(velocity(joints)) / 2,
        2.0 * lost,
        *(jnp.log1p(span) / 2 for span in (frame - before, after - frame)),
        shake,
        typical(shake),
        noise,
        *(log_length(hint, _SMALLEST_LENGTH) for hint in hints),
        *(axis for hint in hints[-3:] for axis in jnp.arcsinh(hint) / 2),
    ]


def _bone_features(joints: Array, lost: Array, skeleton: Skeleton) -> list[Array]:
    """Return each bone's input channels, as arrays that broadcast to (E, T).

    They are its vector (Section 3.2), its velocity, its stretch, its usual length, how much it
    shakes, and whether each of its ends is lost.
    """
    sources, targets = np.transpose(skeleton.bones)
    bones = joints[:, targets] - joints[:, sources]
    lengths = norm(bones)
    return [
        *bones / (typical(lengths) + _SHORT_BONE),
        *jnp.arcsinh(velocity(bones)) / 2,
        jnp.arcsinh(lengths - typical(lengths)),
        jnp.log1p(typical(lengths)) / 2,
        log_length(bend(bones), _SMALLEST_LENGTH),
        2.0 * lost[sources],
        2.0 * lost[targets],
    ]


def incidence(skeleton: Skeleton) -> np.ndarray:
    """Return the source and the target incidence matrix (Section 3.3), stacked as (2, N, E).

    The first has a 1 at the joint that each bone leaves, and the second at the one it points to.
    """
    ends = np.array(skeleton.bones, int).reshape(-1, 2).T
    return np.eye(len(skeleton), dtype=np.float32)[ends].swapaxes(1, 2)


class DirectedBlock(nn.Module):
    """The DGN block (Section 3.4) updates each node from its edges, then each edge from its nodes.

    With the source and target incidence matrices S and T, and a dense layer H for each update:

        nodes += H_v([nodes, S edges, T edges])
        edges += H_e([edges, Sᵀ nodes, Tᵀ nodes])
    """

    @nn.compact
    @shape_checked
    def __call__(
        self, nodes: Features, edges: Float[Array, "E T C"], ends: Float[Array, "2 N E"]
    ) -> tuple[Array, Array]:
        """Return the new (N, T, C) nodes and (E, T, C) edges. `ends` is as `incidence` gives it."""
        nodes += self._update(nodes, [jnp.tensordot(end, edges, 1) for end in ends], "nodes")
        edges += self._update(edges, [jnp.tensordot(end.T, nodes, 1) for end in ends], "edges")
        return nodes, edges

    def _update(self, own: Array, gathered: list[Array], name: str) -> Array:
        """Apply H to all three inputs. A sum of products is quicker than joining them first."""
        h = nn.Dense(own.shape[-1], name=name)(own)
        for end, x in zip(("source", "target"), gathered, strict=True):
            h += nn.Dense(own.shape[-1], use_bias=False, name=f"{name}_{end}")(x)
        return _RESIDUAL_SCALE * nn.relu(h)

"""MotionDiff, SpatialDiff and TemporalDiff. Each maps a noisy canonical trajectory to a clean one.

They read lengths and angles, and weigh vectors that the representation gives. So no axes matter,
and what they learn from generated objects carries over to real ones.
"""

from collections.abc import Sequence
from itertools import pairwise

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.kinematics.anatomy import POINTS
from stgae_jax.methods.geneoh.representation import (
    FPS,
    Scene,
    in_world,
    spatial_relations,
    temporal_relations,
)
from stgae_jax.motion.geometry import direction, length
from stgae_jax.motion.linear import solve_positive
from stgae_jax.motion.shapes import HandMotion, Scalar, shape_checked
from stgae_jax.nn.layers import GraphBlock, embed, weights_from

_BLURS = (1.0, 2.5, 6.0, 16.0)  # frames
_DILATIONS = (1, 3, 8, 24)
_DRIFT_HERTZ, _DRIFT_MODES = 0.5, 20
_TRUNK = "_Trunk_0"  # its name in weights files


class MotionDiff(nn.Module):
    """It sees the trajectory alone, and takes out what a held object's hand would not do."""

    width: int

    @nn.compact
    def __call__(self, trajectory: HandMotion, scene: Scene, level: Scalar) -> HandMotion:
        centre = trajectory.mean(1, keepdims=True)
        bands = _bands(centre) + _bands(trajectory - centre)
        speeds = [speed(x) for x in (centre, in_world(centre, scene), in_world(0 * centre, scene))]
        features = [*(length(x) / level for x in bands), *speeds, speed(trajectory - centre)]
        features += [length(trajectory) / 50, turning(scene)]
        shares = jax.nn.sigmoid(Trunk(self.width, len(bands), name=_TRUNK)(features, level) - 1)
        shares = jnp.vstack(
            [jnp.broadcast_to(shares[:4].mean(2, keepdims=True), shares[:4].shape), shares[4:]]
        )
        return trajectory - sum(
            share[..., None] * x for share, x in zip(shares, bands, strict=True)
        )


class SpatialDiff(nn.Module):
    """Each joint says how far it should move along its normal, and the whole hand follows."""

    width: int

    @nn.compact
    def __call__(self, trajectory: HandMotion, scene: Scene, level: Scalar) -> HandMotion:
        _, normals, offsets = spatial_relations(trajectory, scene)
        gap, centre = dot(offsets, normals), trajectory.mean(1, keepdims=True)
        features = [*contact_features(trajectory, normals, offsets), speed(trajectory - centre)]
        features += [
            speed(_blur(centre, 4)),
            *(dot(x, normals) / level for x in _bands(trajectory)[1:]),
        ]
        wanted, belief, trust, own = Trunk(self.width, 4, name=_TRUNK)(features, level)
        move = jax.nn.sigmoid(belief + 1) * jnp.clip(8 + 5 * wanted - gap, -40, 40)
        trust = 0.01 * jnp.exp(4 * jnp.tanh(trust / 2) - jax.nn.relu(gap - 15) / 5)
        basis = _drift_basis(scene, level)
        along = trust[..., None] * normals
        shift = _drift(
            basis, basis, along.swapaxes(1, 2) @ normals, jnp.sum(along * move[..., None], 1)
        )
        left = jax.nn.sigmoid(own - 2 - jax.nn.relu(gap - 15) / 5) * (move - dot(shift, normals))
        return trajectory + shift + left[..., None] * normals


class TemporalDiff(nn.Module):
    """It cleans the relative velocities. The trajectory is then optimised to have them."""

    width: int

    @nn.compact
    def __call__(self, trajectory: HandMotion, scene: Scene, level: Scalar) -> HandMotion:
        spatial = spatial_relations(trajectory, scene)
        carried, distance, velocity, sliding, parting = temporal_relations(
            trajectory, scene, spatial
        )
        normals, steady = spatial.normals[:-1], _blur(velocity, 2)
        whole = steady.mean(1, keepdims=True)
        features = contact_features(trajectory[:-1], normals, spatial.offsets[:-1])
        speeds = (velocity, steady, whole, steady - whole, _blur(velocity, 6), _blur(whole, 10))
        features += [*(5 * length(x) / level for x in speeds), length(carried), distance / 10]
        features += [
            3 * sliding,
            3 * parting,
            3 * dot(steady, normals),
            3 * length(steady - whole),
        ]
        features += [3 * dot(steady, direction(whole))]
        across, along, own, trust, stiffness, stay = Trunk(self.width, 6, name=_TRUNK)(
            features, level
        )

        normal = dot(steady, normals)[..., None] * normals
        kept = [jax.nn.sigmoid(x + 1)[..., None] for x in (across, along, own)]
        wanted = kept[0] * (steady - normal) + kept[1] * normal
        wanted += (1 - kept[2]) * (steady - whole - wanted)
        weights = (jnp.exp(4 * jnp.tanh(x / 2)) for x in (trust, stiffness, stay))
        return matching(trajectory, wanted, scene, level, normals, *weights)


@shape_checked
def matching(
    trajectory: HandMotion,
    velocity: Array,
    scene: Scene,
    level: Array,
    normals: Array,
    trust: Array,
    stiffness: Array,
    stay: Array,
) -> HandMotion:
    """The least-squares trajectory with about these velocities: the whole hand, then each joint.

    The (K - 1, 21) weights count each velocity in those two steps, and keep a joint's height.
    """
    basis, misses = _drift_basis(scene, level), velocity - jnp.diff(trajectory, axis=0)
    held = (0.001 * stay[..., None] * normals).swapaxes(1, 2) @ normals
    moving = 0.1 * trust.sum(1)[:, None, None] * np.eye(3, dtype=np.float32)
    pulls = jnp.pad(0.1 * jnp.sum(trust[..., None] * misses, 1), ((0, len(held)), (0, 0)))
    seen = jnp.vstack([jnp.diff(basis, axis=0), basis[:-1]])
    shifted = trajectory + _drift(basis, seen, jnp.vstack([moving, held]), pulls)

    forces = stiffness[..., None] * (velocity - jnp.diff(shifted, axis=0))
    before, after = (jnp.pad(stiffness, (ends, (0, 0))).T for ends in ((1, 0), (0, 1)))
    loads = -jnp.diff(jnp.pad(forces, ((1, 1), (0, 0), (0, 0))), axis=0).swapaxes(0, 1)
    return shifted + jax.lax.linalg.tridiagonal_solve(
        -before, 1 + before + after, -after, loads
    ).swapaxes(0, 1)


class Trunk(nn.Module):
    """Features that broadcast to (K, 21) -> (outputs, K, 21), which start at zero."""

    width: int
    outputs: int

    @nn.compact
    def __call__(self, features: Sequence[Array], level: Array) -> Array:
        tamed = [jnp.arcsinh(jax.lax.stop_gradient(x)).T for x in features]
        h = embed([*tamed, jnp.log(level / 4)], self.width, "embed")
        h = nn.leaky_relu(
            h + self.param("identity", nn.initializers.normal(0.3), (21, 1, self.width))
        )
        for dilation in _DILATIONS:
            h = GraphBlock(dilation)(h + 0.5 * nn.Dense(self.width)(h.mean(0)))
        return 3 * weights_from(h, self.outputs, "head").swapaxes(1, 2)


def contact_features(trajectory: Array, normals: Array, offsets: Array) -> list[Array]:
    gap = dot(offsets, normals)
    near = jax.nn.sigmoid((14 - gap) / 3)[..., None]
    pushed = jnp.sum(near * normals, 1, keepdims=True) / (near.sum(1, keepdims=True) + 0.5)
    bones = direction(trajectory - trajectory[:, np.maximum(POINTS.parents, 0)])
    palm = direction(
        jnp.cross(trajectory[:, 5:6] - trajectory[:, :1], trajectory[:, 17:18] - trajectory[:, :1])
    )
    usual = _blur(gap[..., None], 8)[..., 0]
    # The gap once the hand is shifted so that the joints near the object are equally far from it.
    pull = jnp.sum(near * (gap[..., None] - 9) * normals, 1, keepdims=True) / (
        near.sum(1, keepdims=True) + 0.5
    )
    gaps = [(x - 8) / 4 for x in (gap, usual, gap - 1.5 * dot(pull, normals))]
    angles = [2 * dot(x, normals) for x in (bones, palm, pushed)]
    return [
        *gaps,
        *angles,
        gap / 20,
        (gap - usual) / 3,
        (length(offsets) - jnp.abs(gap)) / 2,
        2 * length(pushed),
    ]


def _drift_basis(scene: Scene, level: Array) -> Array:
    """(K, 3, M) in the object's axes: the whole hand's slow shifts, each at its usual size."""
    frames, modes = len(scene.rotations), np.arange(_DRIFT_MODES)
    waves = np.cos(np.pi * (np.arange(frames)[:, None] + 0.5) * modes / frames)
    waves /= 1 + (modes * FPS / (2 * frames * _DRIFT_HERTZ)) ** 2
    waves = (waves / np.sqrt(np.mean(np.sum(waves**2, 1)))).astype(np.float32)
    basis = (scene.rotations.swapaxes(1, 2)[..., None] * waves[:, None, None]).reshape(
        frames, 3, -1
    )
    return level * jnp.concatenate([basis, jnp.broadcast_to(0.3 * jnp.eye(3), (frames, 3, 3))], -1)


def _drift(basis: Array, seen: Array, weights: Array, pulls: Array) -> Array:
    """(K, 1, 3): the likeliest drift, given (3, 3) weights and pulls on what is `seen` of it."""
    flat = seen.reshape(-1, seen.shape[-1])
    curvature = flat.T @ (weights @ seen).reshape(flat.shape) + jnp.eye(flat.shape[1])
    return (basis @ solve_positive(curvature, pulls.ravel() @ flat))[:, None]


def _blur(x: Array, sigma: float) -> Array:
    bell = np.exp(-0.5 * ((np.arange(len(x)) - np.arange(len(x))[:, None]) / sigma) ** 2)
    return jnp.tensordot((bell / bell.sum(1, keepdims=True)).astype(np.float32), x, 1)


def _bands(x: Array) -> list[Array]:
    """From the quickest motion to the slowest."""
    blurred = [x, *(_blur(x, sigma) for sigma in _BLURS)]
    return [a - b for a, b in pairwise(blurred)]


def speed(x: Array) -> Array:
    return length(jnp.gradient(x, axis=0))  # type: ignore[arg-type]


def turning(scene: Scene) -> Array:
    return 30 * speed(scene.rotations).mean(1, keepdims=True)


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, -1)

"""The three stages as they are shipped: each diffuses the trajectory, with tracker-like noise.

`model.design="trajectory"` selects them, and `network` has their networks. The spatial and temporal
relations are what those networks read, but are not themselves diffused, as in `paper_stages`.
A trajectory here is canonical: (T, 21, 3) mm in the object's axes. A level is the size of the noise
in mm, and stands for the diffusion's time step.

The noise is Gaussian, and correlated as a tracker's errors are. Under white noise, a hand that has
drifted as a whole is all but impossible, so a model that learned only that noise would trust it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.methods.geneoh.network import MotionDiff, SpatialDiff, TemporalDiff
from stgae_jax.methods.geneoh.representation import FPS, Scene
from stgae_jax.motion.geometry import length
from stgae_jax.motion.noise.draws import coloured, log_uniform
from stgae_jax.motion.shapes import HandMotion, Scalar, shape_checked

LEVELS = (1.0, 14.0)
"""The least and most mm of drift on each axis that the stages learn."""
START_LEVELS = {"motion": 6.0, "spatial": 5.0, "temporal": 3.0}
"""The mm of noise at which each stage starts. They fall, as the paper's numbers of steps do."""

Denoise = Callable[[Array, Array], Array]
"""Maps a trajectory and its level of noise to the clean trajectory."""

_NETWORKS = {"motion": MotionDiff, "spatial": SpatialDiff, "temporal": TemporalDiff}
_STEPS = 2  # of each stage's diffusion
_ADDED_NOISE = 0.1  # the share of a stage's level that is added as new noise, given a key


class NoisyTrajectory(NamedTuple):
    """This is what the stages learn from: a canonical trajectory with `level` mm of noise."""

    trajectory: HandMotion
    level: Scalar


@dataclass(frozen=True)
class TrajectoryStages:
    """These are the three stages that diffuse the trajectory: their parameters, loss and sampler.

    Attributes:
        width: the channels of each stage's network.
        velocity_weight: of a velocity's error in mm per frame, beside 1 for a position's in mm.
    """

    width: int
    velocity_weight: float

    def init(self, key: Array, trajectory: HandMotion, scene: Scene) -> dict[str, Any]:
        """Return fresh parameters by stage. Only the shapes of the hand and the scene matter."""
        keys = jax.random.split(key, len(_NETWORKS))
        return {
            name: network(self.width).init(own_key, trajectory, scene, jnp.float32(1))["params"]
            for own_key, (name, network) in zip(keys, _NETWORKS.items(), strict=True)
        }

    def corrupt(self, key: Array, clean: HandMotion, scene: Scene) -> NoisyTrajectory:
        """Return what `losses` needs beside a clean grasp: a copy with noise of a random level."""
        level_key, noise_key = jax.random.split(key)
        level = log_uniform(level_key, LEVELS)[0]
        return NoisyTrajectory(diffused(noise_key, clean, scene, level), level)

    @shape_checked
    def losses(
        self, params: Any, noisy: NoisyTrajectory, clean: HandMotion, scene: Scene
    ) -> list[Scalar]:
        """Return each stage's error in position and velocity, relative to the level of noise."""
        losses = []
        for stage in _NETWORKS:
            errors = self._denoise(params, stage, scene, *noisy) - clean
            velocity_error = length(jnp.diff(errors, axis=0)).mean()
            error = length(errors).mean() + self.velocity_weight * velocity_error
            losses.append(error / (noisy.level + 1))
        return losses

    @shape_checked
    def run(
        self,
        params: Any,
        stage: str,
        key: Array | None,
        trajectory: HandMotion,
        scene: Scene,
        strength: Scalar,
    ) -> HandMotion:
        """Clean a trajectory by one stage.

        Args:
            params: what `init` gives, once trained.
            stage: a key of START_LEVELS.
            key: draws the noise that is added. With None, none is.
            trajectory: the canonical trajectory to clean.
            scene: the object.
            strength: the share of the stage's START_LEVELS at which it starts.
        """
        denoise = partial(self._denoise, params, stage, scene)
        level = strength * START_LEVELS[stage]
        return denoised_by_diffusion(key, denoise, trajectory, scene, level)

    def _denoise(self, params: Any, stage: str, scene: Scene, noisy: Array, level: Array) -> Array:
        """Return one stage's estimate of the clean trajectory, from one pass of its network.

        `level` is clipped to the range that the stages learned.
        """
        network = _NETWORKS[stage](self.width)
        level = jnp.clip(level, *LEVELS)
        # These networks multiply coordinates in mm, which a GPU's default precision would spoil.
        with jax.default_matmul_precision("highest"):
            return jnp.asarray(network.apply({"params": params[stage]}, noisy, scene, level))


@shape_checked
def unit_noise(key: Array, trajectory: HandMotion, scene: Scene) -> HandMotion:
    """Draw tracker-like noise for a level of 1 mm, to be added to a canonical trajectory.

    The whole hand drifts, shakes, sits off and turns, and each joint wanders and jitters. Every
    draw mixes these in other proportions.
    """
    size_key, slow_key, quick_key = jax.random.split(key, 3)
    cutoff, drift, offset, turn, wander, jitter, shake = log_uniform(
        size_key,
        (0.15, 1),  # Hz above which the slow noise falls off
        (0.5, 1.5),  # mm of the whole hand's slow drift
        (0.1, 0.7),  # mm of its constant offset
        (0.0005, 0.006),  # radians of its slow turn
        (0.05, 0.4),  # mm of each joint's slow wander
        (0.05, 0.4),  # mm of each joint's quick jitter
        (0.03, 0.3),  # mm of the whole hand's quick shake
    )
    frames = len(trajectory)
    fps = jnp.float32(FPS)
    # The first 21 channels are the joints', and the rest the whole hand's. Coloured noise is
    # periodic, so the slow one is drawn twice as long, or it would end where it began.
    slow = coloured(slow_key, (2 * frames, 24, 3), fps, hertz=cutoff, slope=2.5)[:frames]
    quick = coloured(quick_key, (frames, 22, 3), fps, hertz=3, slope=2)
    slow_shift, fixed_shift, slow_turn = slow[:, 21:22], slow[0, 22], slow[:, 23:]

    world_shift = drift * slow_shift + shake * quick[:, 21:]
    shift = world_shift @ scene.rotations + offset * fixed_shift
    turning = turn * jnp.cross(slow_turn, trajectory - trajectory.mean(1, keepdims=True))
    return shift + turning + wander * slow[:, :21] + jitter * quick[:, :21]


def diffused(key: Array, trajectory: HandMotion, scene: Scene, level: Scalar) -> HandMotion:
    """Return the trajectory with `level` mm of tracker-like noise added: the forward diffusion."""
    return trajectory + level * unit_noise(key, trajectory, scene)


@shape_checked
def denoised_by_diffusion(
    key: Array | None, denoise: Denoise, trajectory: HandMotion, scene: Scene, level: Array
) -> HandMotion:
    """Clean a trajectory by the paper's Algorithm 1, lowering its noise from `level` to 0.

    The input's own error counts as most of the noise at `level`. With a key, the share
    _ADDED_NOISE of that level is added first. The equal steps down are deterministic.
    """

    def step(noisy: Array, level_share: Array) -> tuple[Array, None]:
        """Take one DDIM step: find the noise, and keep what the next level has of it."""
        clean = denoise(noisy, level * level_share)
        kept = 1 - 1 / (_STEPS * level_share)  # the next level over this one
        return clean + kept * (noisy - clean), None

    start = trajectory if key is None else diffused(key, trajectory, scene, _ADDED_NOISE * level)
    return jax.lax.scan(step, start, jnp.arange(_STEPS, 0, -1) / _STEPS)[0]

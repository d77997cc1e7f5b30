"""GeneOH Diffusion as a `Method`. The three stages learn side by side, from clean grasps alone."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.errors import check_number
from stgae_jax.methods.geneoh.diffusion import LEVELS, denoised_by_diffusion, diffused
from stgae_jax.methods.geneoh.representation import Scene, canonical
from stgae_jax.methods.geneoh.stages import MotionDiff, SpatialDiff, TemporalDiff
from stgae_jax.methods.interface import Clip, Method, Variables
from stgae_jax.motion.geometry import length
from stgae_jax.motion.noise.draws import log_uniform
from stgae_jax.motion.skeleton import Skeleton

STAGES = {"motion": MotionDiff, "spatial": SpatialDiff, "temporal": TemporalDiff}
WINDOW = 96


@dataclass(frozen=True)
class GeneOHConfig:
    method: ClassVar[str] = "geneoh"
    any_skeleton: ClassVar[bool] = False
    needs_fps: ClassVar[bool] = True
    uses_place: ClassVar[bool] = False
    removes_tremor: ClassVar[bool] = False
    reads_confidence: ClassVar[bool] = False

    width: int = 24
    # Of a velocity's error in mm per frame, beside 1 for a position's.
    velocity_weight: float = 3.0

    def __post_init__(self) -> None:
        check_number("model.width", self.width, 1)
        check_number("model.velocity_weight", self.velocity_weight, 0)

    def denoise(self, params: Any, stage: str, scene: Scene, noisy: Array, level: Array) -> Array:
        network, level = STAGES[stage](self.width), jnp.clip(level, *LEVELS)
        return jnp.asarray(network.apply({"params": params[stage]}, noisy, scene, level))

    def build(self, skeleton: Skeleton) -> Method:
        def init(key: Array) -> Variables:
            hand = jnp.zeros((8, 21, 3))
            blank = hand, Scene(hand[:, :3], hand[:, 0], hand[0], hand[0]), jnp.float32(1)
            keys = dict(zip(STAGES, jax.random.split(key, len(STAGES)), strict=True))
            return {
                "params": {x: STAGES[x](self.width).init(keys[x], *blank)["params"] for x in STAGES}
            }

        def loss(
            variables: Variables, given: Diffused, clean: Array, phase: Array, key: Array | None
        ) -> tuple[Array, Variables]:
            def one(stage: str) -> Array:
                misses = self.denoise(variables["params"], stage, *given) - clean
                slips = length(jnp.diff(misses, axis=0)).mean()
                return (length(misses).mean() + self.velocity_weight * slips) / (given.level + 1)

            return jnp.mean(jnp.array([one(stage) for stage in STAGES])), {}

        return Method(init, _diffuse, loss, None)


class Diffused(NamedTuple):
    scene: Scene
    trajectory: Array
    level: Array


class Schedule(NamedTuple):
    """How the stages are run. A level of 0 leaves its stage out."""

    levels: Any = (6.0, 5.0, 3.0)  # mm, falling as the paper's 400, 200 and 100 steps do
    fresh: Any = 0.1  # the share of each level that is added as new noise


def progressively(
    config: GeneOHConfig,
    params: Any,
    key: Array,
    joints: Array,
    scene: Scene,
    schedule: Schedule,
    steps: int,
) -> Array:
    """What the three stages, one after the other, add to the canonical trajectory."""
    start = trajectory = canonical(joints, scene)
    for stage, level, own_key in zip(
        STAGES, schedule.levels, jax.random.split(key, 3), strict=True
    ):
        denoise = partial(config.denoise, params, stage, scene)
        result = denoised_by_diffusion(
            own_key, denoise, trajectory, scene, level, schedule.fresh, steps
        )
        trajectory = jnp.where(level > 0, result, trajectory)
    return trajectory - start


def _diffuse(key: Array, clip: Clip) -> tuple[Diffused, Array]:
    assert clip.extras is not None
    scene, (level_key, noise_key) = Scene(**clip.extras), jax.random.split(key)
    clean, level = canonical(clip.clean, scene), log_uniform(level_key, LEVELS)[0]
    return Diffused(scene, diffused(noise_key, clean, scene, level), level), clean

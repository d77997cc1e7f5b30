"""GeneOH Diffusion as a `Method`. The stages learn side by side, from clean grasps alone.

The noise is Gaussian, and correlated as a tracker's errors are. Under white noise, a hand that has
drifted as a whole is all but impossible, so a model that learned only that noise would trust it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.errors import check_number
from stgae_jax.interface import Clip, Method, MethodConfig, Variables
from stgae_jax.methods.geneoh.network import MotionDiff, SpatialDiff, TemporalDiff
from stgae_jax.methods.geneoh.offsets import OffsetDiff, offset_by, random_offset
from stgae_jax.methods.geneoh.representation import Scene, canonical
from stgae_jax.motion.geometry import length
from stgae_jax.motion.noise.draws import coloured, log_uniform
from stgae_jax.motion.shapes import HandMotion, Scalar, shape_checked
from stgae_jax.motion.skeleton import Skeleton

if TYPE_CHECKING:
    from stgae_jax.datasets.config import DataConfig
    from stgae_jax.datasets.windows import Sequence
    from stgae_jax.models.weights import Model
    from stgae_jax.report.evaluation import Results
    from stgae_jax.training.config import Config

LEVELS = (1.0, 14.0)
"""The least and most mm of drift on each axis that the stages learn."""

Denoise = Callable[[Array, Array], Array]
"""A trajectory and its level of noise -> the clean trajectory."""
STAGES = {"motion": MotionDiff, "spatial": SpatialDiff, "temporal": TemporalDiff}
WINDOW = 96
_NUISANCE = (0.5, 7.0)  # mm of drift under which OffsetDiff learns


@shape_checked
def unit_noise(key: Array, trajectory: HandMotion, scene: Scene) -> HandMotion:
    """For a level of 1 mm: the whole hand drifts, sits off and turns, and its joints wander."""
    size_key, slow_key, quick_key = jax.random.split(key, 3)
    sizes = [(0.5, 1.5), (0.1, 0.7), (0.0005, 0.006), (0.05, 0.4), (0.05, 0.4), (0.03, 0.3)]
    hertz, drift, offset, turn, wander, jitter, shake = log_uniform(size_key, (0.15, 1), *sizes)
    frames, fps = len(trajectory), jnp.float32(30)
    slow = coloured(slow_key, (2 * frames, 24, 3), fps, hertz, 2.5)[:frames]
    quick = coloured(quick_key, (frames, 22, 3), fps, 3, 2)
    whole = (drift * slow[:, 21:22] + shake * quick[:, 21:]) @ scene.rotations + offset * slow[
        0, 22
    ]
    turning = turn * jnp.cross(slow[:, 23:], trajectory - trajectory.mean(1, keepdims=True))
    return whole + turning + wander * slow[:, :21] + jitter * quick[:, :21]


def diffused(key: Array, trajectory: HandMotion, scene: Scene, level: Scalar) -> HandMotion:
    return trajectory + level * unit_noise(key, trajectory, scene)


@shape_checked
def denoised_by_diffusion(
    key: Array | None,
    denoise: Denoise,
    trajectory: HandMotion,
    scene: Scene,
    level: Array,
    fresh: Array,
    steps: int,
) -> HandMotion:
    """Run Algorithm 1, on an input that counts as most of the noise at `level`.

    With a key, the share `fresh` of that level is added first. All other steps are deterministic.
    """

    def step(noisy: Array, share: Array) -> tuple[Array, None]:
        clean = denoise(noisy, level * share)
        # DDIM: the noise that was found is kept, at the next level.
        return clean + (1 - 1 / (steps * share)) * (noisy - clean), None

    start = trajectory if key is None else diffused(key, trajectory, scene, fresh * level)
    return jax.lax.scan(step, start, jnp.arange(steps, 0, -1) / steps)[0]


@dataclass(frozen=True)
class GeneOHConfig(MethodConfig):
    method: ClassVar[str] = "geneoh"
    command: ClassVar[str] = "denoise IN -o OUT --object MESH --object-poses FILE --object-model"
    use_instead: ClassVar[str] = "GeneOH needs the object: use denoise_grasp, or denoise --object."

    width: int = 24
    # Of a velocity's error in mm per frame, beside 1 for a position's.
    velocity_weight: float = 3.0
    # Whether OffsetDiff comes before the paper's three stages.
    offsets: bool = False

    def __post_init__(self) -> None:
        check_number("model.width", self.width, 1)
        check_number("model.velocity_weight", self.velocity_weight, 0)

    @shape_checked
    def denoise(
        self, params: Any, stage: str, scene: Scene, noisy: HandMotion, level: Scalar
    ) -> HandMotion:
        network, level = STAGES[stage](self.width), jnp.clip(level, *LEVELS)
        return jnp.asarray(network.apply({"params": params[stage]}, noisy, scene, level))

    @shape_checked
    def evidence(self, params: Any, scene: Scene, noisy: HandMotion, level: Scalar) -> Any:
        return OffsetDiff(self.width).apply({"params": params["offset"]}, noisy, scene, level)

    def examples(self, data: "DataConfig", seed: int) -> "list[Sequence]":
        from stgae_jax.methods.geneoh.data import examples

        return examples(data, seed)

    def results(self, config: "Config", model: "Model") -> "Results":
        from stgae_jax.methods.geneoh.evaluation import results

        return results(config, model)

    def build(self, skeleton: Skeleton) -> Method:
        def init(key: Array) -> Variables:
            hand = jnp.zeros((8, 21, 3))
            blank = hand, Scene(hand[:, :3], hand[:, 0], hand[0], hand[0]), jnp.float32(1)
            keys = dict(zip(STAGES, jax.random.split(key, len(STAGES)), strict=True))
            params = {x: STAGES[x](self.width).init(keys[x], *blank)["params"] for x in STAGES}
            if self.offsets:
                own_key = jax.random.fold_in(key, len(STAGES))
                params["offset"] = OffsetDiff(self.width).init(own_key, *blank)["params"]
            return {"params": params}

        @shape_checked
        def loss(
            variables: Variables,
            given: Diffused,
            clean: HandMotion,
            phase: Array,
            key: Array | None,
        ) -> tuple[Scalar, Variables]:
            params, scene, level = variables["params"], given.scene, given.level

            def one(stage: str) -> Array:
                misses = self.denoise(params, stage, scene, given.trajectory, level) - clean
                slips = length(jnp.diff(misses, axis=0)).mean()
                return (length(misses).mean() + self.velocity_weight * slips) / (level + 1)

            losses = [one(stage) for stage in STAGES]
            if self.offsets:
                biased = offset_by(given.drifted, scene.rotations, given.offset)
                found = level * self.evidence(params, scene, biased, level).offset()
                misses = offset_by(biased, scene.rotations, found) - given.drifted
                losses.append(length(misses).mean() / (level + 1))
            return jnp.mean(jnp.array(losses)), {}

        return Method(init, _diffuse, loss, None)


class Diffused(NamedTuple):
    scene: Scene
    trajectory: HandMotion
    level: Scalar
    # For OffsetDiff: a trajectory with drift of another level, and the offset to add to it.
    drifted: HandMotion
    offset: Array


class Schedule(NamedTuple):
    """How the stages are run. A level of 0 leaves its stage out."""

    levels: Any = (6.0, 5.0, 3.0)  # mm, falling as the paper's 400, 200 and 100 steps do
    fresh: Any = 0.1  # the share of each level that is added as new noise


@shape_checked
def progressively(
    config: GeneOHConfig,
    params: Any,
    key: Array | None,
    joints: HandMotion,
    scene: Scene,
    schedule: Schedule,
    steps: int,
) -> HandMotion:
    """What the three stages, one after the other, add to the canonical trajectory."""
    start = trajectory = canonical(joints, scene)
    keys = [None] * len(STAGES) if key is None else jax.random.split(key, len(STAGES))
    for stage, level, own_key in zip(STAGES, schedule.levels, keys, strict=True):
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
    nuisance_key, drift_key, offset_key = jax.random.split(jax.random.fold_in(key, 2), 3)
    drifted = diffused(drift_key, clean, scene, log_uniform(nuisance_key, _NUISANCE)[0])
    noisy, offset = diffused(noise_key, clean, scene, level), level * random_offset(offset_key)
    return Diffused(scene, noisy, level, drifted, offset), clean

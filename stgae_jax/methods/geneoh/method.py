"""GeneOH Diffusion's config, its noise, its training loss, and the sampler that runs its stages.

The training loop gets its functions from `GeneOHConfig.build`, and `api` calls `run_stages`. The
stages learn side by side, from clean grasps alone. A trajectory here is canonical: (T, 21, 3) mm in
the object's axes. A level is the size of the noise in mm, and stands for the diffusion's time step.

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
from stgae_jax.methods.geneoh.representation import FPS, Scene, canonical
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
STAGES = {"motion": MotionDiff, "spatial": SpatialDiff, "temporal": TemporalDiff}
"""The paper's stages in the order in which they run, by their names in a weights file."""
WINDOW = 96
"""The frames that the stages see at once."""

Denoise = Callable[[Array, Array], Array]
"""Maps a trajectory and its level of noise to the clean trajectory."""

_OFFSET_DRIFT_LEVELS = (0.5, 7.0)  # the least and most mm of drift under which OffsetDiff learns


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
    key: Array | None,
    denoise: Denoise,
    trajectory: HandMotion,
    scene: Scene,
    level: Array,
    added_noise: Array,
    steps: int,
) -> HandMotion:
    """Clean a trajectory by the paper's Algorithm 1, lowering its noise from `level` to 0.

    The input's own error counts as most of the noise at `level`. With a key, the share
    `added_noise` of that level is added first. The `steps` equal steps down are deterministic.
    """

    def step(noisy: Array, level_share: Array) -> tuple[Array, None]:
        """Take one DDIM step: find the noise, and keep what the next level has of it."""
        clean = denoise(noisy, level * level_share)
        kept = 1 - 1 / (steps * level_share)  # the next level over this one
        return clean + kept * (noisy - clean), None

    start = trajectory if key is None else diffused(key, trajectory, scene, added_noise * level)
    return jax.lax.scan(step, start, jnp.arange(steps, 0, -1) / steps)[0]


@dataclass(frozen=True)
class GeneOHConfig(MethodConfig):
    """This config sets the size and the loss of GeneOH's networks, and applies them."""

    method: ClassVar[str] = "geneoh"
    command: ClassVar[str] = "denoise IN -o OUT --object MESH --object-poses FILE --object-model"
    use_instead: ClassVar[str] = "GeneOH needs the object: use denoise_grasp, or denoise --object."

    # The channels of each stage's network.
    width: int = 24
    # The weight of a velocity's error in mm per frame, beside 1 for a position's error in mm.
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
        """Return one stage's estimate of the clean trajectory, from one pass of its network.

        `stage` is a key of STAGES. `level` is clipped to the range that the stages learned.
        """
        network = STAGES[stage](self.width)
        level = jnp.clip(level, *LEVELS)
        return jnp.asarray(network.apply({"params": params[stage]}, noisy, scene, level))

    @shape_checked
    def offset_equations(self, params: Any, scene: Scene, noisy: HandMotion, level: Scalar) -> Any:
        """Return OffsetDiff's `NormalEquations` for the constant offset that corrects `noisy`."""
        return OffsetDiff(self.width).apply({"params": params["offset"]}, noisy, scene, level)

    def examples(self, data: "DataConfig", seed: int) -> "list[Sequence]":
        """Generate the grasps to train on."""
        from stgae_jax.methods.geneoh.data import examples

        return examples(data, seed)

    def results(self, config: "Config", model: "Model") -> "Results":
        """Evaluate a model on noisy grasps, and yield the tables that eval.py prints."""
        from stgae_jax.methods.geneoh.evaluation import results

        return results(config, model)

    def build(self, skeleton: Skeleton) -> Method:
        """Return the functions that train all stages together. The skeleton is not used."""

        def init(key: Array) -> Variables:
            """Return fresh parameters for each stage."""
            hand = jnp.zeros((8, 21, 3))
            scene = Scene(hand[:, :3], hand[:, 0], hand[0], hand[0])  # only the shapes matter
            inputs = hand, scene, jnp.float32(1)
            keys = dict(zip(STAGES, jax.random.split(key, len(STAGES)), strict=True))
            params = {
                name: stage(self.width).init(keys[name], *inputs)["params"]
                for name, stage in STAGES.items()
            }
            if self.offsets:
                offset_key = jax.random.fold_in(key, len(STAGES))
                params["offset"] = OffsetDiff(self.width).init(offset_key, *inputs)["params"]
            return {"params": params}

        @shape_checked
        def loss(
            variables: Variables,
            example: Example,
            clean: HandMotion,
            phase: Array,
            key: Array | None,
        ) -> tuple[Scalar, Variables]:
            """Return the mean of the stages' errors, each relative to the example's noise level."""
            params = variables["params"]
            scene, level = example.scene, example.level

            def stage_loss(stage: str) -> Array:
                """Return one stage's error in position and velocity."""
                errors = self.denoise(params, stage, scene, example.noisy, level) - clean
                velocity_error = length(jnp.diff(errors, axis=0)).mean()
                return (length(errors).mean() + self.velocity_weight * velocity_error) / (level + 1)

            losses = [stage_loss(stage) for stage in STAGES]
            if self.offsets:
                # OffsetDiff should undo the offset, and leave the drift to the other stages.
                biased = offset_by(example.drifted, scene.rotations, example.offset)
                correction = level * self.offset_equations(params, scene, biased, level).solve()
                errors = offset_by(biased, scene.rotations, correction) - example.drifted
                losses.append(length(errors).mean() / (level + 1))
            return jnp.mean(jnp.array(losses)), {}

        return Method(init, _noisy_example, loss, None)


class Example(NamedTuple):
    """An example holds the noisy inputs that the stages learn from, made of one clean grasp."""

    scene: Scene
    noisy: HandMotion  # the canonical trajectory, with noise of `level` mm
    level: Scalar
    # For OffsetDiff: a trajectory with drift of another level, and the offset to add to it.
    drifted: HandMotion
    offset: Array


class Schedule(NamedTuple):
    """A schedule says at which noise level each stage starts. A level of 0 leaves its stage out."""

    levels: Any = (6.0, 5.0, 3.0)  # mm, falling as the paper's 400, 200 and 100 steps do
    added_noise: Any = 0.1  # the share of each level that is added as new noise, given a key


@shape_checked
def run_stages(
    config: GeneOHConfig,
    params: Any,
    key: Array | None,
    joints: HandMotion,
    scene: Scene,
    schedule: Schedule,
    steps: int,
) -> HandMotion:
    """Run the three stages in turn on one window, and return the correction that they make.

    The joints are in the world's axes, and the correction is in the object's. Each stage takes
    `steps` steps of diffusion. Without a key, no noise is added.
    """
    start = trajectory = canonical(joints, scene)
    keys = [None] * len(STAGES) if key is None else jax.random.split(key, len(STAGES))
    for stage, level, stage_key in zip(STAGES, schedule.levels, keys, strict=True):
        denoise = partial(config.denoise, params, stage, scene)
        result = denoised_by_diffusion(
            stage_key, denoise, trajectory, scene, level, schedule.added_noise, steps
        )
        trajectory = jnp.where(level > 0, result, trajectory)
    return trajectory - start


def _noisy_example(key: Array, clip: Clip) -> tuple[Example, Array]:
    """Add noise of a random level to a grasp. Return that example and the clean trajectory."""
    assert clip.extras is not None
    scene = Scene(**clip.extras)
    clean = canonical(clip.clean, scene)
    level_key, noise_key = jax.random.split(key)
    level = log_uniform(level_key, LEVELS)[0]
    noisy = diffused(noise_key, clean, scene, level)

    drift_level_key, drift_key, offset_key = jax.random.split(jax.random.fold_in(key, 2), 3)
    drift_level = log_uniform(drift_level_key, _OFFSET_DRIFT_LEVELS)[0]
    drifted = diffused(drift_key, clean, scene, drift_level)
    offset = level * random_offset(offset_key)
    return Example(scene, noisy, level, drifted, offset), clean

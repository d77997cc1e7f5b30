"""GeneOH Diffusion's config, its training loss, and the function that runs its stages in turn.

The training loop gets its functions from `GeneOHConfig.build`, and `api` calls `run_stages`. The
three stages come in two designs, `trajectory_stages` and `paper_stages`, and OffsetDiff may precede
either. All stages learn side by side, from clean grasps alone.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.errors import InputError, check_number
from stgae_jax.interface import Clip, Method, MethodConfig, Variables
from stgae_jax.methods.geneoh.offsets import OffsetDiff, offset_by, random_offset
from stgae_jax.methods.geneoh.paper_networks import HEADS
from stgae_jax.methods.geneoh.paper_stages import PaperStages
from stgae_jax.methods.geneoh.representation import Scene, canonical
from stgae_jax.methods.geneoh.trajectory_stages import LEVELS, TrajectoryStages, diffused
from stgae_jax.motion.geometry import length
from stgae_jax.motion.noise.draws import log_uniform
from stgae_jax.motion.shapes import HandMotion, Scalar, shape_checked
from stgae_jax.motion.skeleton import Skeleton

if TYPE_CHECKING:
    from stgae_jax.datasets.config import DataConfig
    from stgae_jax.datasets.windows import Sequence
    from stgae_jax.models.weights import Model
    from stgae_jax.report.evaluation import Results
    from stgae_jax.training.config import Config

STAGES = ("motion", "spatial", "temporal")
"""The paper's stages in the order in which they run, by their names in a weights file."""
WINDOW = 96
"""The frames that the stages see at once."""
MOST_SAMPLES = 1000
"""The most samples that may be drawn of one window."""

_OFFSET_DRIFT_LEVELS = (0.5, 7.0)  # the least and most mm of drift under which OffsetDiff learns


class OffsetExample(NamedTuple):
    """This is what OffsetDiff learns from."""

    drifted: HandMotion  # a canonical trajectory with drift, which is left to the other stages
    offset: Array  # to be added to it, and found again
    level: Scalar  # the offset's size in mm


class Example(NamedTuple):
    """An example holds the inputs that the stages learn from, made of one clean grasp."""

    scene: Scene
    for_stages: Any  # what the design's `corrupt` gives
    for_offsets: OffsetExample | None


@dataclass(frozen=True)
class GeneOHConfig(MethodConfig):
    """This config sets the design, the size and the loss of GeneOH's networks.

    Attributes:
        design: what the stages diffuse. With "trajectory", all three diffuse the joints. With
            "paper", they diffuse the joints, the spatial and the temporal relations in turn.
        width: the channels of each stage's network.
        velocity_weight: in the design "trajectory", the weight of a velocity's error in mm per
            frame, beside 1 for a position's error in mm.
        offsets: whether OffsetDiff comes before the three stages.
        stride: in the design "paper", the diffusion steps that one pass of a network undoes. The
            paper's is 1. Training does not depend on it.
        test_samples: above 1, eval.py adds rows that keep the nearest of so many samples. The
            paper's Table 1 has 100. Training does not depend on it.
    """

    method: ClassVar[str] = "geneoh"
    command: ClassVar[str] = "denoise IN -o OUT --object MESH --object-poses FILE --object-model"
    use_instead: ClassVar[str] = "GeneOH needs the object: use denoise_grasp, or denoise --object."

    design: Literal["trajectory", "paper"] = "trajectory"
    width: int = 24
    velocity_weight: float = 3.0
    offsets: bool = False
    stride: int = 10
    test_samples: int = 1

    def __post_init__(self) -> None:
        """Raise InputError for a number that is out of its range."""
        check_number("model.width", self.width, 1)
        check_number("model.velocity_weight", self.velocity_weight, 0)
        check_number("model.stride", self.stride, 1)
        check_number("model.test_samples", self.test_samples, 1, MOST_SAMPLES)
        if self.design == "paper" and self.width % (2 * HEADS):
            raise InputError(
                f"model.width must be a multiple of {2 * HEADS} in the paper's design, "
                f"not {self.width}."
            )

    @property
    def stages(self) -> PaperStages | TrajectoryStages:
        """The three stages, in this config's design."""
        if self.design == "paper":
            return PaperStages(self.width, self.stride)
        return TrajectoryStages(self.width, self.velocity_weight)

    @shape_checked
    def offset_equations(self, params: Any, scene: Scene, noisy: HandMotion, level: Scalar) -> Any:
        """Return OffsetDiff's `NormalEquations` for the constant offset that corrects `noisy`."""
        with jax.default_matmul_precision("highest"):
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
            params = self.stages.init(key, hand, scene)
            if self.offsets:
                offset_key = jax.random.fold_in(key, len(STAGES))
                offset_diff = OffsetDiff(self.width).init(offset_key, hand, scene, jnp.float32(1))
                params["offset"] = offset_diff["params"]
            return {"params": params}

        def corrupt(key: Array, clip: Clip) -> tuple[Example, Array]:
            """Return the stages' inputs for a grasp, and its clean canonical trajectory."""
            assert clip.extras is not None
            scene = Scene(**clip.extras)
            clean = canonical(clip.clean, scene)
            stages_key, offset_key = jax.random.split(key)
            for_offsets = _offset_example(offset_key, clean, scene) if self.offsets else None
            return Example(scene, self.stages.corrupt(stages_key, clean, scene), for_offsets), clean

        @shape_checked
        def loss(
            variables: Variables,
            example: Example,
            clean: HandMotion,
            phase: Array,
            key: Array | None,
        ) -> tuple[Scalar, Variables]:
            """Return the mean of the stages' losses."""
            params = variables["params"]
            losses = self.stages.losses(params, example.for_stages, clean, example.scene)
            if example.for_offsets is not None:
                losses.append(self._offset_loss(params, example.for_offsets, example.scene))
            return jnp.mean(jnp.array(losses)), {}

        return Method(init, corrupt, loss, None)

    def _offset_loss(self, params: Any, example: OffsetExample, scene: Scene) -> Array:
        """Return how much of an offset is left after OffsetDiff, relative to its level."""
        drifted, offset, level = example
        with jax.default_matmul_precision("highest"):
            biased = offset_by(drifted, scene.rotations, offset)
            correction = level * self.offset_equations(params, scene, biased, level).solve()
            errors = offset_by(biased, scene.rotations, correction) - drifted
        return length(errors).mean() / (level + 1)


@shape_checked
def run_stages(
    config: GeneOHConfig,
    params: Any,
    key: Array | None,
    joints: HandMotion,
    scene: Scene,
    strengths: Array,
) -> HandMotion:
    """Run the three stages in turn on one window, and return the correction that they make.

    Args:
        config: the stages' design and size.
        params: their weights.
        key: draws one sample. With None, the result is always the same.
        joints: (T, 21, 3) in mm and the world's axes.
        scene: the object.
        strengths: (3,) the share of its usual noise at which each stage starts. 0 leaves it out.

    Returns:
        (T, 21, 3) mm to add to the joints, in the object's axes.
    """
    start = trajectory = canonical(joints, scene)
    keys = [None] * len(STAGES) if key is None else jax.random.split(key, len(STAGES))
    for stage, strength, stage_key in zip(STAGES, strengths, keys, strict=True):
        result = config.stages.run(params, stage, stage_key, trajectory, scene, strength)
        trajectory = jnp.where(strength > 0, result, trajectory)
    return trajectory - start


def _offset_example(key: Array, clean: Array, scene: Scene) -> OffsetExample:
    """Draw a drift of one random level for a clean trajectory, and an offset of another."""
    level_key, drift_key, offset_key = jax.random.split(key, 3)
    level, drift_level = log_uniform(level_key, LEVELS, _OFFSET_DRIFT_LEVELS)
    drifted = diffused(drift_key, clean, scene, drift_level)
    return OffsetExample(drifted, level * random_offset(offset_key), level)

"""STGAE as a `Method`: the paper's Algorithm 1 for noise, and the losses of its Section 3.4.

`StgaeConfig.build` gives the training loop and the denoiser what they need of the network in
`network.py`. Training has two phases: the first has the pose loss alone, and the second adds the
bone and symmetry losses.

*Remainders* concern only the authors' released weights, which are float64. Those are stored as
float32, beside what the rounding took off, so that they can be restored where JAX has float64 on.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.errors import check_number
from stgae_jax.interface import Clip, Framing, Method, MethodConfig, Tracking, Variables, Windowed
from stgae_jax.kinematics.anatomy import RELAXED
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.methods.stgae.baselines import BASELINES
from stgae_jax.methods.stgae.config import Architecture
from stgae_jax.methods.stgae.network import STGAE
from stgae_jax.motion.corruption import algorithm_1
from stgae_jax.motion.geometry import HAND_SPREAD, length, spread
from stgae_jax.motion.layouts import HAND_LAYOUTS, blends_of
from stgae_jax.motion.measures import mse_edges, mse_pose
from stgae_jax.motion.shapes import Motion, Scalar, shape_checked
from stgae_jax.motion.skeleton import Skeleton, layout_name

if TYPE_CHECKING:
    from stgae_jax.models.weights import Model
    from stgae_jax.report.evaluation import Results
    from stgae_jax.training.config import Config

WINDOW = 36
"""The frames that the network cleans at once."""

REMAINDERS = "remainders"
"""The collection of variables that holds what rounding to float32 took off each weight."""


@dataclass(frozen=True)
class StgaeConfig(Architecture, MethodConfig):
    """This config adds, to the network's options, the noise and the loss weights that train it.

    Attributes:
        network: STGAE, or a baseline of Table 1. Of the options in `Architecture`, a baseline
            takes only the normalisation.
        uniform_size: whether each hand is corrupted as if it had the standard hand's size. This is
            our reading of line 1 of Algorithm 1.
        limit_angles: whether a corrupted hand keeps to plausible joint angles (its line 9).
        sigma_o: the standard deviation from which a frame's chance of occlusion is drawn.
        sigma_s: the standard deviation from which a frame's chance of a shift is drawn.
        beta: the largest shift of a coordinate, in mm.
        bone_weight: λ2 of Eq. 15, the weight of the bone length loss after the first phase.
        symmetry_weight: λ3 of Eq. 15, the weight of the symmetry loss after the first phase.
    """

    method: ClassVar[str] = "stgae"
    needs_fps: ClassVar[bool] = False
    uses_place: ClassVar[bool] = True
    config_file: ClassVar[str] = "paper"

    network: Literal["stgae", "ebf", "cnn", "resnet", "cam_gnn"] = "stgae"
    uniform_size: bool = False
    limit_angles: bool = False
    sigma_o: float = 0.1
    sigma_s: float = 0.1
    beta: float = 50.0
    bone_weight: float = 1.0
    symmetry_weight: float = 0.1

    def __post_init__(self) -> None:
        """Refuse an impossible network, and negative noise levels or loss weights."""
        super().__post_init__()
        for name in ("sigma_o", "sigma_s", "beta", "bone_weight", "symmetry_weight"):
            check_number(name, getattr(self, name), 0)

    def results(self, config: "Config", model: "Model") -> "Results":
        """Evaluate a model as any denoiser is evaluated, and also draw the graph it learned."""
        from stgae_jax.methods.stgae.evaluation import results

        return results(config, model)

    def build(self, skeleton: Skeleton) -> Method:
        """Return the functions that initialise, train and run the network on this skeleton."""
        network: nn.Module = (
            STGAE(self, skeleton)
            if self.network == "stgae"
            else BASELINES[self.network](self.normalisation, skeleton)
        )

        def init(key: Array) -> Variables:
            """Return fresh weights and batch statistics."""
            return dict(network.init(key, jnp.zeros((WINDOW, len(skeleton), 3))))

        def corrupt(key: Array, clip: Clip) -> tuple[Tracking, Array]:
            """Return a clip under Algorithm 1's noise as input, and the clean clip as target."""
            # Only the shifts have a length, so scaling them is the same as scaling the hand to the
            # standard size and back.
            beta = self.beta * (_relative_size(clip.clean, skeleton) if self.uniform_size else 1)
            noisy = algorithm_1(
                key, clip.clean, skeleton, self.sigma_o, self.sigma_s, beta, self.limit_angles
            )
            missing = jnp.zeros(noisy.shape[:2], bool)
            return Tracking(noisy, missing, clip.fps, remove_tremor=jnp.array(False)), clip.clean

        @shape_checked
        def denoise(variables: Variables, tracking: Tracking) -> Motion:
            """Clean one window. Weights with remainders run in float64, if JAX has that on."""
            joints = tracking.joints
            if REMAINDERS in variables and jax.config.values["jax_enable_x64"]:
                variables = _float64_variables(variables)
                joints = joints.astype(float)
            return jnp.asarray(network.apply(variables, joints), tracking.joints.dtype)

        def combined_loss(result: Array, clean: Array, phase: Array) -> Array:
            """Return Eq. 15, L_pose + λ2 L_bone + λ3 L_sym, or in phase 0 only L_pose."""
            structure = self.bone_weight * mse_edges(result, clean, skeleton.bones)
            structure += self.symmetry_weight * mse_edges(result, clean, skeleton.symmetry)
            return mse_pose(result, clean) + (phase > 0) * structure

        @shape_checked
        def loss(
            variables: Variables, tracking: Tracking, clean: Motion, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
            """Return one clip's loss and the new batch statistics. With no key, only validate."""
            if key is None:
                return combined_loss(denoise(variables, tracking), clean, phase), {}
            result, updates = network.apply(
                variables, tracking.joints, True, rngs={"dropout": key}, mutable="batch_stats"
            )
            return combined_loss(result, clean, phase), dict(updates)

        inference = Windowed(denoise, lambda fps: Framing(WINDOW, overlap=WINDOW // 2))
        return Method(init, corrupt, loss, inference)


def _relative_size(joints: Array, skeleton: Skeleton) -> Array:
    """Return how many times as large as the standard hand this (T, N, 3) hand in mm is.

    In a known hand layout the mean bone lengths are compared. Otherwise the spreads are: the
    joints' mean distances from their centre.
    """
    if (layout := layout_name(skeleton)) not in HAND_LAYOUTS:
        return spread(joints) / HAND_SPREAD
    standard = blends_of(str(layout)) @ forward_kinematics(RELAXED).points
    parents, children = np.transpose(skeleton.bones)
    mean_bone = length(joints[:, parents] - joints[:, children]).mean()
    return mean_bone / length(standard[parents] - standard[children]).mean()


def with_remainders(variables: Variables) -> Variables:
    """Round float64 variables to float32, and keep the rounding errors in a further collection.

    The authors' attention is so sharp that rounding their weights moves the output by 0.05 mm.
    """
    rounded = jax.tree.map(lambda x: np.asarray(x, np.float32), variables)
    remainders = jax.tree.map(
        lambda exact, near: (exact - near).astype(np.float32), variables, rounded
    )
    return rounded | {REMAINDERS: remainders}


def _float64_variables(variables: Variables) -> Variables:
    """Undo `with_remainders`: add each remainder back to its rounded weight, in float64."""
    remainders = variables[REMAINDERS]
    rounded = {name: variables[name] for name in remainders}
    return jax.tree.map(lambda near, remainder: near.astype(float) + remainder, rounded, remainders)

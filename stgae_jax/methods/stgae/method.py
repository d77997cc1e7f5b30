"""STGAE as a `Method`: Algorithm 1 for noise, and the losses of Section 3.4."""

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
REMAINDERS = "remainders"


@dataclass(frozen=True)
class StgaeConfig(Architecture, MethodConfig):
    """The network's options, with the noise and the loss weights that train it."""

    method: ClassVar[str] = "stgae"
    needs_fps: ClassVar[bool] = False
    uses_place: ClassVar[bool] = True
    config_file: ClassVar[str] = "paper"

    # STGAE, or a baseline of Table 1. Of the options above, those take only the normalisation.
    network: Literal["stgae", "ebf", "cnn", "resnet", "cam_gnn"] = "stgae"
    # Algorithm 1's line 1, and the joint angles of its line 9.
    uniform_size: bool = False
    limit_angles: bool = False
    sigma_o: float = 0.1
    sigma_s: float = 0.1
    beta: float = 50.0
    # λ2 and λ3 of Eq. 15. They count after the first phase.
    bone_weight: float = 1.0
    symmetry_weight: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("sigma_o", "sigma_s", "beta", "bone_weight", "symmetry_weight"):
            check_number(name, getattr(self, name), 0)

    def results(self, config: "Config", model: "Model") -> "Results":
        from stgae_jax.methods.stgae.evaluation import results

        return results(config, model)

    def build(self, skeleton: Skeleton) -> Method:
        network: nn.Module = (
            STGAE(self, skeleton)
            if self.network == "stgae"
            else BASELINES[self.network](self.normalisation, skeleton)
        )

        def init(key: Array) -> Variables:
            return dict(network.init(key, jnp.zeros((WINDOW, len(skeleton), 3))))

        def corrupt(key: Array, clip: Clip) -> tuple[Tracking, Array]:
            # Only the shifts have a length, so scaling them is scaling the hand there and back.
            beta = self.beta * (_size(clip.clean, skeleton) if self.uniform_size else 1)
            noisy = algorithm_1(
                key, clip.clean, skeleton, self.sigma_o, self.sigma_s, beta, self.limit_angles
            )
            missing = jnp.zeros(noisy.shape[:2], bool)
            return Tracking(noisy, missing, clip.fps, jnp.array(False)), clip.clean

        @shape_checked
        def denoise(variables: Variables, tracking: Tracking) -> Motion:
            joints = tracking.joints
            if REMAINDERS in variables and jax.config.values["jax_enable_x64"]:
                variables, joints = _exact(variables), joints.astype(float)
            return jnp.asarray(network.apply(variables, joints), tracking.joints.dtype)

        def errors(result: Array, clean: Array, phase: Array) -> Array:
            """Eq. 15."""
            structure = self.bone_weight * mse_edges(result, clean, skeleton.bones)
            structure += self.symmetry_weight * mse_edges(result, clean, skeleton.symmetry)
            return mse_pose(result, clean) + (phase > 0) * structure

        @shape_checked
        def loss(
            variables: Variables, tracking: Tracking, clean: Motion, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
            if key is None:
                return errors(denoise(variables, tracking), clean, phase), {}
            result, updates = network.apply(
                variables, tracking.joints, True, rngs={"dropout": key}, mutable="batch_stats"
            )
            return errors(result, clean, phase), dict(updates)

        windows = Windowed(denoise, lambda fps: Framing(WINDOW, WINDOW // 2))
        return Method(init, corrupt, loss, windows)


def _size(joints: Array, skeleton: Skeleton) -> Array:
    """Over the standard hand's: by its bones in a known layout, or else by its spread."""
    if (layout := layout_name(skeleton)) not in HAND_LAYOUTS:
        return spread(joints) / HAND_SPREAD
    standard = blends_of(str(layout)) @ forward_kinematics(RELAXED).points
    a, b = np.transpose(skeleton.bones)
    return length(joints[:, a] - joints[:, b]).mean() / length(standard[a] - standard[b]).mean()


def with_remainders(variables: Variables) -> Variables:
    """Each float64 weight as a float32 and a float32 remainder.

    The authors' attention is so sharp that rounding their weights moves the output by 0.05 mm.
    """
    rounded = jax.tree.map(lambda x: np.asarray(x, np.float32), variables)
    remainders = jax.tree.map(lambda x, near: (x - near).astype(np.float32), variables, rounded)
    return rounded | {REMAINDERS: remainders}


def _exact(variables: Variables) -> Variables:
    rounded = {name: variables[name] for name in variables[REMAINDERS]}
    return jax.tree.map(lambda x, rest: x.astype(float) + rest, rounded, variables[REMAINDERS])

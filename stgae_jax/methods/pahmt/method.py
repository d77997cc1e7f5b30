"""PAHMT as a `Method`. The generator and the discriminator take each step together."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from stgae_jax.errors import InputError, check_fields
from stgae_jax.interface import Clip, Method, MethodConfig, Variables
from stgae_jax.kinematics.arms import WRIST, ArmPose, joints_of
from stgae_jax.methods.pahmt.keypoints import Keypoints, RealErrors, detected, random_camera
from stgae_jax.methods.pahmt.network import (
    OUTPUTS,
    Architecture,
    Discriminator,
    Network,
    estimates,
    pose_of,
)
from stgae_jax.motion.geometry import length
from stgae_jax.motion.shapes import Scalar, shape_checked
from stgae_jax.motion.skeleton import Skeleton

if TYPE_CHECKING:
    from stgae_jax.datasets.config import DataConfig
    from stgae_jax.datasets.windows import Sequence
    from stgae_jax.models.weights import Model
    from stgae_jax.report.evaluation import Results
    from stgae_jax.training.config import Config

WINDOW = 32
"""The frames that the network sees at once, as in the paper."""


@dataclass(frozen=True)
class PahmtConfig(MethodConfig):
    """The architecture of a PAHMT network, and the weights of its losses."""

    method: ClassVar[str] = "pahmt"
    command: ClassVar[str] = "lift IN -o OUT.bvh --model"
    use_instead: ClassVar[str] = "PAHMT lifts a video's keypoints: use lift."

    # "ahmt" has no spatial transformer, and "cnn" has convolutions in place of the temporal one.
    architecture: Architecture = "pahmt"
    temporal_width: int = 128
    temporal_layers: int = 2
    spatial_width: int = 16
    spatial_layers: int = 1
    # Whether each side also sees the other hand.
    other_hand: bool = False
    # Whether it sees how long the arms' bones seem, which tells how far off their depth is.
    arm_lengths: bool = False
    # The paper's gamma, beta and lambda, beside 1 for the L1 loss.
    smooth_weight: float = 0.3
    kinematics_weight: float = 1.0
    adversarial_weight: float = 0.002
    # The share of training cameras that are not upright.
    tumbled: float = 0.25

    def __post_init__(self) -> None:
        check_fields(
            self, "model", "temporal_width temporal_layers spatial_width spatial_layers", 1
        )
        check_fields(self, "model", "smooth_weight kinematics_weight adversarial_weight tumbled", 0)
        if self.temporal_width % 4 or self.spatial_width % min(self.spatial_width, 16):
            raise InputError("model.temporal_width must divide by 4, and spatial_width by 16.")

    @property
    def network(self) -> Network:
        """The generator: the network that turns one side's tokens into its pose."""
        widths = self.temporal_width, self.spatial_width
        return Network(
            self.architecture, widths, (self.temporal_layers, self.spatial_layers), OUTPUTS
        )

    def estimate(self, params: Any, keypoints: Keypoints) -> Array:
        """Run the generator on one window, and return (WINDOW, 2, OUTPUTS) for `pose_of`.

        Raises:
            InputError: if the window has another length.
        """
        if len(keypoints.hands) != WINDOW:
            raise InputError(f"For PAHMT, data.window must be {WINDOW}.")
        network: Any = partial(self.network.apply, {"params": params["generator"]})
        return estimates(network, keypoints, self.other_hand, self.arm_lengths)

    def examples(self, data: "DataConfig", seed: int) -> "list[Sequence]":
        """Make the training examples of arms with fingers."""
        from stgae_jax.methods.pahmt.data import examples

        return examples(data, seed)

    def results(self, config: "Config", model: "Model") -> "Results":
        """Compare the model with inverse kinematics on the test motion."""
        from stgae_jax.methods.pahmt.evaluation import results

        return results(config, model)

    def build(self, skeleton: Skeleton) -> Method:
        """Return the method's initialiser, its simulated camera and its loss."""

        def init(key: Array) -> Variables:
            one, other = jax.random.split(key)
            tokens = jnp.zeros((WINDOW, 27 + 21 * self.other_hand + 3 * self.arm_lengths, 3))
            params = {
                "generator": self.network.init(one, tokens)["params"],
                "discriminator": Discriminator().init(other, jnp.zeros((WINDOW, 34)))["params"],
            }
            return {"params": params}

        @shape_checked
        def loss(
            variables: Variables, given: Keypoints, truth: ArmPose, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
            params = variables["params"]
            pose = pose_of(self.estimate(params, given))
            made, real = _rotations(pose), _rotations(truth)
            misses = joints_of(pose) - joints_of(truth)
            of_hands = misses[:, :, WRIST:] - misses[:, :, WRIST, None]
            # In forearms. Each hand also counts about its wrist, where errors are much smaller.
            kinematics = (length(misses).mean() + 6 * length(of_hands).mean()) / 300
            total = _l1(made - real) + jnp.abs(pose.torso - truth.torso).mean()
            total += self.smooth_weight * _l1(jnp.diff(made, axis=0))
            total += self.kinematics_weight * kinematics
            if key is not None and self.adversarial_weight:
                total += self.adversarial_weight * _adversarial_loss(
                    params["discriminator"], made, real
                )
            return total, {}

        return Method(init, partial(filmed, tumbled=self.tumbled), loss, None)


def filmed(key: Array, clip: Clip, tumbled: float) -> tuple[Keypoints, ArmPose]:
    """Film a clip with a random camera, and return the keypoints and the true pose in its axes."""
    assert clip.extras is not None
    camera_key, noise_key = jax.random.split(key)
    pose = ArmPose(*(clip.extras[name] for name in ArmPose._fields))
    errors = None
    if "real" in clip.extras:
        errors = RealErrors(*(clip.extras[name] for name in RealErrors._fields))
    camera = random_camera(camera_key, pose.torso[0], tumbled)
    keypoints = detected(noise_key, clip.clean.reshape(-1, 2, 24, 3) @ camera.T, errors)
    return keypoints, pose._replace(torso=camera @ pose.torso)


def _rotations(pose: ArmPose) -> Array:
    """Describe a pose by (T, 2, 34) numbers that, unlike axis-angle, never jump.

    They are two axes of the shoulder, two of the wrist, and then the angles of all hinges.
    """
    balls = (x[..., :2].reshape(len(x), 2, 6) for x in (pose.arms, pose.wrists))
    return jnp.concatenate([*balls, pose.elbows[..., None], pose.fingers], -1)


def _l1(misses: Array) -> Array:
    """Return the mean absolute error, in which the arms count twice as much as all fingers."""
    return 2 * jnp.abs(misses[..., :13]).mean() + jnp.abs(misses[..., 13:]).mean()


def _adversarial_loss(params: Any, made: Array, real: Array) -> Array:
    """Return both sides of Eq. 14. Each network gets only the gradient of its own loss."""

    def cross_entropy(params: Any, motion: Array, sign: int) -> Array:
        discriminate: Any = partial(Discriminator().apply, {"params": params})
        return jax.nn.softplus(-sign * jax.vmap(discriminate, 1)(motion)).mean()

    discriminator_loss = cross_entropy(params, real, 1) + cross_entropy(
        params, stop_gradient(made), -1
    )
    return cross_entropy(stop_gradient(params), made, 1) + discriminator_loss

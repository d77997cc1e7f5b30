"""PAHMT as a `Method`. The generator and the discriminator take each step together."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.errors import InputError, check_fields
from stgae_jax.interface import Clip, Method, MethodConfig, Variables
from stgae_jax.kinematics.arms import ArmPose
from stgae_jax.methods.pahmt import losses
from stgae_jax.methods.pahmt.keypoints import Keypoints, RealErrors, detected, random_camera
from stgae_jax.methods.pahmt.losses import Target
from stgae_jax.methods.pahmt.network import (
    OUTPUTS,
    Architecture,
    Discriminator,
    Inputs,
    Network,
    estimates,
    pose_of,
)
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

_WITH_HIPS_SHARE = 0.6  # of the training windows, since many videos end above the hips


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
    # Whether it sees the line from the hips to the shoulders, which tells how the trunk leans.
    hips: bool = False
    # Whether Eq. 15 to 17 are as published, in place of our forms of them. See `losses`.
    published_losses: bool = False
    # The paper's gamma, beta and lambda, beside 1 for the L1 loss.
    smooth_weight: float = 0.3
    kinematics_weight: float = 1.0
    adversarial_weight: float = 0.002
    # The weight of a loss of our own, which closes on the rig the pinches that a person closes.
    pinch_weight: float = 0.0
    # The share of training cameras that are not upright.
    tumbled: float = 0.25

    def __post_init__(self) -> None:
        check_fields(
            self, "model", "temporal_width temporal_layers spatial_width spatial_layers", 1
        )
        check_fields(self, "model", "smooth_weight kinematics_weight adversarial_weight", 0)
        check_fields(self, "model", "pinch_weight tumbled", 0)
        if self.temporal_width % 4 or self.spatial_width % min(self.spatial_width, 16):
            raise InputError("model.temporal_width must divide by 4, and spatial_width by 16.")

    @property
    def network(self) -> Network:
        """The generator: the network that turns one side's tokens into its pose."""
        widths = self.temporal_width, self.spatial_width
        return Network(
            self.architecture, widths, (self.temporal_layers, self.spatial_layers), OUTPUTS
        )

    @property
    def inputs(self) -> Inputs:
        """The optional inputs that the generator gets."""
        return Inputs(self.other_hand, self.arm_lengths, self.hips)

    def estimate(self, params: Any, keypoints: Keypoints) -> Array:
        """Run the generator on one window, and return (WINDOW, 2, OUTPUTS) for `pose_of`.

        Raises:
            InputError: if the window has another length.
        """
        if len(keypoints.hands) != WINDOW:
            raise InputError(f"For PAHMT, data.window must be {WINDOW}.")
        network: Any = partial(self.network.apply, {"params": params["generator"]})
        return estimates(network, keypoints, self.inputs)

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
            tokens = jnp.zeros((WINDOW, self.inputs.tokens, 3))
            poses = jnp.zeros((WINDOW, losses.POSE_FEATURES))
            params = {
                "generator": self.network.init(one, tokens)["params"],
                "discriminator": Discriminator().init(other, poses)["params"],
            }
            return {"params": params}

        def corrupt(key: Array, clip: Clip) -> tuple[Keypoints, Target]:
            camera_key, hips_key = jax.random.split(key)
            given, pose = filmed(camera_key, clip, self.tumbled)
            has_hips = jax.random.bernoulli(hips_key, _WITH_HIPS_SHARE)
            gaps = losses.thumb_gaps(clip.clean.reshape(-1, 2, 24, 3))
            return given._replace(spine=has_hips * given.spine), Target(pose, gaps)

        @shape_checked
        def loss(
            variables: Variables, given: Keypoints, target: Target, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
            """Return Eq. 13 with Eq. 18. Validation, which has no `key`, leaves out Eq. 14."""
            params = variables["params"]
            pose = pose_of(self.estimate(params, given))
            terms_of = losses.published_terms if self.published_losses else losses.our_terms
            l1, smooth, kinematics = terms_of(pose, target.pose)
            total = l1 + self.smooth_weight * smooth + self.kinematics_weight * kinematics
            if self.pinch_weight:
                total += self.pinch_weight * losses.pinch_loss(pose, target.gaps)
            if key is not None and self.adversarial_weight:
                adversarial = losses.adversarial_loss(params["discriminator"], pose, target.pose)
                total += self.adversarial_weight * adversarial
            return total, {}

        return Method(init, corrupt, loss, None)


def filmed(key: Array, clip: Clip, tumbled: float) -> tuple[Keypoints, ArmPose]:
    """Film a clip with a random camera, and return the keypoints and the true pose in its axes."""
    assert clip.extras is not None
    camera_key, noise_key = jax.random.split(key)
    pose = ArmPose(*(clip.extras[name] for name in ArmPose._fields))
    errors = None
    if "real" in clip.extras:
        errors = RealErrors(*(clip.extras[name] for name in RealErrors._fields))
    camera = random_camera(camera_key, pose.torso[0], tumbled)
    pose = pose._replace(torso=camera @ pose.torso)
    joints = clip.clean.reshape(-1, 2, 24, 3) @ camera.T
    return detected(noise_key, joints, pose.torso, errors), pose

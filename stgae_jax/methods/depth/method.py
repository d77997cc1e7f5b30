"""The depth prior as a `Method`: its settings, its loss, and the hooks that other layers call.

The trainer gets the examples of `data`, varies them with `variation`, and minimises the loss here.
Lengths are in mm. T counts moments, each a frame with its two neighbours.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from stgae_jax.errors import check_fields
from stgae_jax.interface import Method, MethodConfig, Variables
from stgae_jax.methods.depth.network import Estimate, Moments, Network, Summary, bones_of
from stgae_jax.methods.depth.variation import MIXED_SIDES, WRONG_SIDE, Truth, varied_example
from stgae_jax.motion.shapes import Scalar, shape_checked
from stgae_jax.motion.skeleton import Skeleton

if TYPE_CHECKING:
    from stgae_jax.datasets.config import DataConfig
    from stgae_jax.datasets.windows import Sequence
    from stgae_jax.formats.recording import Recording
    from stgae_jax.models.weights import Model
    from stgae_jax.report.evaluation import Results
    from stgae_jax.training.config import Config

_MM_PER_CM = 10.0
# Weights in the loss, beside 1 for the depth's error in cm.
_BEND_WEIGHT = 2.0  # of the fingers' bends, in radians
_SIZE_WEIGHT = 2.0  # of the size's logarithm
_DEPTH_ERROR_WEIGHT = 0.2  # of the error of depth that the network expects
_SIZE_ERROR_WEIGHT = 0.03  # of the error of size that it expects

_MAX_COSINE = 0.9995  # at 1, the gradient of arccos is infinite


@dataclass(frozen=True)
class DepthConfig(MethodConfig):
    """The sizes of the depth prior's network.

    Attributes:
        palm_width: the features of the palm's node.
        finger_width: the features of each finger's node.
        message_width: the features of the message from the fingers to the palm and back.
        summary_width: the features of each block's summary of the clip.
        blocks: the rounds of messages.
    """

    method: ClassVar[str] = "depth"
    command: ClassVar[str] = "denoise IN -o OUT --correct-depth --depth-model"
    use_instead: ClassVar[str] = "It mends one camera's depth: use correct_depth."

    palm_width: int = 96
    finger_width: int = 40
    message_width: int = 160
    summary_width: int = 32
    blocks: int = 4

    def __post_init__(self) -> None:
        check_fields(self, "model", "palm_width finger_width message_width summary_width blocks", 1)

    @property
    def network(self) -> Network:
        """The Flax module of these sizes."""
        widths = self.palm_width, self.finger_width, self.message_width, self.summary_width
        return Network(*widths, self.blocks)

    @shape_checked
    def estimate(
        self, params: Any, moments: Moments, summary: Summary | None = None
    ) -> tuple[Estimate, Summary]:
        """Run the network on moments of a right hand, and return its estimate and the summary.

        Without a `summary` of the clip, it makes one of these moments.
        """
        answer: Any = self.network.apply({"params": params}, moments, summary)
        return answer

    def correct_recording(
        self, model: "Model", recording: "Recording", aspect: float | None, asked: bool
    ) -> list[str]:
        """Correct the depth of a recording's hands in place, and return notes for the user.

        A recording that is not one camera's image landmarks is refused if the correction was
        `asked` for, and otherwise left alone. `aspect` is the picture's width over its height.
        """
        from stgae_jax.methods.depth.recordings import correct_recording

        return correct_recording(model, recording, aspect, asked)

    def examples(self, data: "DataConfig", seed: int) -> "list[Sequence]":
        """Make the training examples: true hands, each with MediaPipe's landmarks for it."""
        from stgae_jax.methods.depth.data import examples

        return examples(data, seed)

    def results(self, config: "Config", model: "Model") -> "Results":
        """Yield the evaluation: the errors of depth and of angles on the test films."""
        from stgae_jax.methods.depth.evaluation import results

        return results(config, model)

    def build(self, skeleton: Skeleton) -> Method:
        """Return the functions that train the prior. The hand is always MediaPipe's 21 points."""

        def init(key: Array) -> Variables:
            moments = Moments(jnp.zeros((1, 3, 21, 3)), jnp.ones((1, 3), bool))
            return dict(self.network.init(key, moments))

        @shape_checked
        def loss(
            variables: Variables, given: Moments, truth: Truth, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
            """Return the mean of the depth's and the side's losses, with 0 for unseen moments."""
            estimate, _ = self.estimate(variables["params"], given)
            # A mirrored hand teaches only the side.
            depth_loss = truth.right * _depth_loss(estimate, given.landmarks[:, 1], truth.joints)
            return jnp.mean(given.seen[:, 1] * (depth_loss + _side_loss(estimate, truth.right))), {}

        return Method(init, varied_example, loss, None)


def _depth_loss(estimate: Estimate, tracked: Array, truth: Array) -> Array:
    """Return the (T,) loss of an estimate for `tracked` against the `truth`, both (T, 21, 3) mm.

    It adds the absolute errors of depth, finger bends and log size, and a Laplace likelihood for
    each of the two errors that the network expects of itself.
    """
    true_bones = bones_of(truth.mT)
    bones = bones_of(tracked.at[..., 2].set(estimate.depth).mT)
    depth_miss = jnp.abs(estimate.depth - truth[..., 2]) / _MM_PER_CM
    size_miss = jnp.abs(estimate.log_size - jnp.log(_lengths(true_bones).sum(1)))
    return (
        depth_miss.mean(1)
        + _BEND_WEIGHT * jnp.abs(bends(bones) - bends(true_bones)).mean(1)
        + _SIZE_WEIGHT * size_miss
        + _DEPTH_ERROR_WEIGHT * _laplace_loss(depth_miss, estimate.depth_error / _MM_PER_CM).mean(1)
        + _SIZE_ERROR_WEIGHT * _laplace_loss(size_miss, estimate.log_size_error)
    )


def _side_loss(estimate: Estimate, right: Array) -> Array:
    """Return the (T,) cross-entropy of the estimated side, as if both sides were equally common.

    `right` marks the moments that truly are a right hand, as most in training are.
    """
    left_share = WRONG_SIDE + MIXED_SIDES / 2
    sign = jnp.where(right, 1, -1)
    weight = jnp.where(right, left_share, 1 - left_share)
    return 2 * weight * jax.nn.softplus(-sign * estimate.right)


def _laplace_loss(miss: Array, expected: Array) -> Array:
    """Return the negative log-likelihood of an absolute error under a Laplace distribution.

    The distribution's scale is the `expected` error, and only that gets a gradient.
    """
    return stop_gradient(miss) / expected + jnp.log(expected)


def _lengths(bones: Array) -> Array:
    """Return the (T, 20) lengths of (T, 3, 20) bones, with a gradient that is finite at zero."""
    return jnp.sqrt((bones**2).sum(1) + 1e-6)


def bends(bones: Array) -> Array:
    """Return the (T, 15) radians between each finger's successive bones, from (T, 3, 20) bones."""
    directions = (bones / _lengths(bones)[:, None]).reshape(-1, 3, 5, 4)
    cosine = (directions[..., 1:] * directions[..., :-1]).sum(1).reshape(-1, 15)
    return jnp.arccos(_MAX_COSINE * cosine)

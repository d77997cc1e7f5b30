"""The depth prior as a `Method`: its settings, and what it is trained to do."""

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

_CM = 10.0  # mm
# Weights in the loss, beside 1 for the depth's error in cm.
_BEND_WEIGHT = 2.0  # of the fingers' bends, in radians
_SIZE_WEIGHT = 2.0  # of the size's logarithm
_DEPTH_ERROR_WEIGHT, _SIZE_ERROR_WEIGHT = 0.2, 0.03  # of the errors that the network expects


@dataclass(frozen=True)
class DepthConfig(MethodConfig):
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
        widths = self.palm_width, self.finger_width, self.message_width, self.summary_width
        return Network(*widths, self.blocks)

    @shape_checked
    def estimate(
        self, params: Any, moments: Moments, summary: Summary | None = None
    ) -> tuple[Estimate, Summary]:
        answer: Any = self.network.apply({"params": params}, moments, summary)
        return answer

    def correct_recording(
        self, model: "Model", recording: "Recording", aspect: float | None, asked: bool
    ) -> list[str]:
        from stgae_jax.methods.depth.recordings import correct_recording

        return correct_recording(model, recording, aspect, asked)

    def examples(self, data: "DataConfig", seed: int) -> "list[Sequence]":
        from stgae_jax.methods.depth.data import examples

        return examples(data, seed)

    def results(self, config: "Config", model: "Model") -> "Results":
        from stgae_jax.methods.depth.evaluation import results

        return results(config, model)

    def build(self, skeleton: Skeleton) -> Method:
        def init(key: Array) -> Variables:
            moments = Moments(jnp.zeros((1, 3, 21, 3)), jnp.ones((1, 3), bool))
            return dict(self.network.init(key, moments))

        @shape_checked
        def loss(
            variables: Variables, given: Moments, truth: Truth, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
            estimate, _ = self.estimate(variables["params"], given)
            of_depth = truth.right * _depth_loss(estimate, given.landmarks[:, 1], truth.joints)
            return jnp.mean(given.seen[:, 1] * (of_depth + _side_loss(estimate, truth.right))), {}

        return Method(init, varied_example, loss, None)


def _depth_loss(estimate: Estimate, tracked: Array, truth: Array) -> Array:
    """Return each moment's errors of depth, bends and size, and of the errors that it expects."""
    true_bones = bones_of(truth.mT)
    bones = bones_of(tracked.at[..., 2].set(estimate.depth).mT)
    depth_miss = jnp.abs(estimate.depth - truth[..., 2]) / _CM
    size_miss = jnp.abs(estimate.log_size - jnp.log(_lengths(true_bones).sum(1)))
    return (
        depth_miss.mean(1)
        + _BEND_WEIGHT * jnp.abs(bends(bones) - bends(true_bones)).mean(1)
        + _SIZE_WEIGHT * size_miss
        + _DEPTH_ERROR_WEIGHT * _laplace(depth_miss, estimate.depth_error / _CM).mean(1)
        + _SIZE_ERROR_WEIGHT * _laplace(size_miss, estimate.log_size_error)
    )


def _side_loss(estimate: Estimate, right: Array) -> Array:
    """Return the cross-entropy, weighted as if both sides were equally common."""
    rare = WRONG_SIDE + MIXED_SIDES / 2
    sign, weight = jnp.where(right, 1, -1), jnp.where(right, rare, 1 - rare)
    return 2 * weight * jax.nn.softplus(-sign * estimate.right)


def _laplace(miss: Array, expected: Array) -> Array:
    """Return the negative log-likelihood of a miss. It trains only the expected error."""
    return stop_gradient(miss) / expected + jnp.log(expected)


def _lengths(bones: Array) -> Array:
    return jnp.sqrt((bones**2).sum(1) + 1e-6)


def bends(bones: Array) -> Array:
    """Return (T, 15) radians between each finger bone and the one before it."""
    along = (bones / _lengths(bones)[:, None]).reshape(-1, 3, 5, 4)
    cosine = (along[..., 1:] * along[..., :-1]).sum(1).reshape(-1, 15)
    return jnp.arccos(0.9995 * cosine)  # at 1 its gradient is infinite

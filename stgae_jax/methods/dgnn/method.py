"""DGNN as a `Method`: its three losses, its three stages, and its windows."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.errors import InputError, check_number
from stgae_jax.methods.dgnn.examples import BODY_SPREAD, varied, with_losses
from stgae_jax.methods.dgnn.network import DGNN, FPS
from stgae_jax.methods.interface import Clip, Framing, Method, Tracking, Variables, Windowed
from stgae_jax.motion.geometry import edge_lengths, length, spread
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.motion.temporal import blur

WINDOW = 96


@dataclass(frozen=True)
class DgnnConfig:
    method: ClassVar[str] = "dgnn"
    any_skeleton: ClassVar[bool] = False
    needs_fps: ClassVar[bool] = True
    uses_place: ClassVar[bool] = False
    removes_tremor: ClassVar[bool] = False
    reads_confidence: ClassVar[bool] = False

    width: int = 32
    encoder_blocks: int = 2
    decoder_blocks: int = 1
    memory: int = 64
    # Start from a geometric guess, and weigh geometric hints. False regresses coordinates alone.
    guided: bool = True
    # Of a typical training clip: the noise in mm of an ordinary body, and the share that is lost.
    noise: float = 5.0
    lost_share: float = 0.2
    # For each stage, beside a weight of 1 for the position loss. The last holds from then on.
    bone_weights: tuple[float, ...] = (0.04, 0.12, 0.2)
    smooth_weights: tuple[float, ...] = (0.0, 0.03, 0.05)

    def __post_init__(self) -> None:
        for name in ("width", "encoder_blocks", "decoder_blocks", "memory"):
            check_number(f"model.{name}", getattr(self, name), 1)
        check_number("model.noise", self.noise, 0)
        check_number("model.lost_share", self.lost_share, 0, 0.5)
        for name in ("bone_weights", "smooth_weights"):
            check_number(f"model.{name}", min(getattr(self, name), default=None), 0)

    def build(self, skeleton: Skeleton) -> Method:
        if not skeleton.bones:
            raise InputError("DGNN needs a skeleton with bones.")
        blocks = self.encoder_blocks, self.decoder_blocks
        network = DGNN(skeleton, self.width, blocks, self.memory, self.guided)

        def init(key: Array) -> Variables:
            joints = jnp.zeros((8, len(skeleton), 3))
            return dict(network.init(key, joints, jnp.zeros(joints.shape[:2], bool)))

        def corrupt(key: Array, clip: Clip) -> tuple[Tracking, Array]:
            turn_key, loss_key = jax.random.split(key)
            clean = varied(turn_key, clip.clean, skeleton)
            lossy = with_losses(loss_key, clean, skeleton, clip.fps, self.noise, self.lost_share)
            return Tracking(*lossy, clip.fps, jnp.array(False)), clean

        def loss(
            variables: Variables, tracking: Tracking, clean: Array, phase: Array, key: Array | None
        ) -> tuple[Array, Variables]:
            joints = tracking.joints
            result = joints + jnp.asarray(
                network.apply(variables, joints, tracking.missing, phase > 0)
            )
            stretch = edge_lengths(result, skeleton.bones) - edge_lengths(clean, skeleton.bones)
            bone_weight, smooth_weight = (
                jnp.array(weights).take(phase, mode="clip")
                for weights in (self.bone_weights, self.smooth_weights)
            )
            total = length(result - clean).mean() + bone_weight * jnp.abs(stretch).mean()
            total += smooth_weight * length(jnp.diff(result, 2, axis=0)).mean()
            return total * BODY_SPREAD / (spread(clean) + 1e-6), {}

        def denoise(variables: Variables, tracking: Tracking) -> Array:
            """A faster recording is several interleaved ones at the network's rate."""
            joints, phases = tracking.joints, max(1, len(tracking.joints) // WINDOW)
            apart = (x.reshape(-1, phases, *x.shape[1:]) for x in (joints, tracking.missing))
            corrections = jax.vmap(network.apply, (None, 1, 1), 1)(variables, *apart)
            result = joints + jnp.asarray(corrections).reshape(joints.shape)
            return result if phases == 1 else _woven(result, joints, phases)

        return Method(init, corrupt, loss, Windowed(denoise, _framing))


def _woven(result: Array, joints: Array, phases: int) -> Array:
    """Blurred, except where a short recording turns round to fill its window: that is a corner."""
    turns = jnp.pad((joints[2:] == joints[:-2]).all((1, 2)), 1)
    near = jnp.convolve(turns.astype(float), jnp.ones(2 * phases - 1), "same") > 0
    return jnp.where(near[:, None, None], result, blur(result, jnp.float32(0.35 * phases)))


def _framing(fps: float) -> Framing:
    window = WINDOW * max(1, round(fps / FPS))
    return Framing(window, window // 2, fewest=7)

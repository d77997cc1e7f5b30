"""DGNN as a `Method`: its examples, its three losses and stages, and its windows."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.errors import InputError, check_fields, check_number
from stgae_jax.interface import Clip, Framing, Method, MethodConfig, Tracking, Variables, Windowed
from stgae_jax.methods.dgnn.network import DGNN, FPS
from stgae_jax.motion.gaps import fill_gaps
from stgae_jax.motion.geometry import edge_lengths, length, rotate, spread
from stgae_jax.motion.layouts import opposites
from stgae_jax.motion.noise.draws import lost_spans
from stgae_jax.motion.shapes import Mask, Motion, Scalar, shape_checked
from stgae_jax.motion.skeleton import Skeleton, ancestry
from stgae_jax.motion.temporal import blur

WINDOW = 96
BODY_SPREAD = 450.0
"""The `spread` of an ordinary body, in mm."""


@dataclass(frozen=True)
class DgnnConfig(MethodConfig):
    method: ClassVar[str] = "dgnn"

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
        check_fields(self, "model", "width encoder_blocks decoder_blocks memory", 1)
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

        @shape_checked
        def loss(
            variables: Variables, tracking: Tracking, clean: Motion, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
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

        @shape_checked
        def denoise(variables: Variables, tracking: Tracking) -> Motion:
            """A faster recording is several interleaved ones at the network's rate."""
            joints, phases = tracking.joints, max(1, len(tracking.joints) // WINDOW)
            apart = (x.reshape(-1, phases, *x.shape[1:]) for x in (joints, tracking.missing))
            corrections = jax.vmap(network.apply, (None, 1, 1), 1)(variables, *apart)
            result = joints + jnp.asarray(corrections).reshape(joints.shape)
            return result if phases == 1 else _deinterleaved(result, joints, phases)

        return Method(init, corrupt, loss, Windowed(denoise, _framing))


def _deinterleaved(result: Array, joints: Array, phases: int) -> Array:
    """Blurred, except where a short recording turns round to fill its window: that is a corner."""
    reversals = jnp.pad((joints[2:] == joints[:-2]).all((1, 2)), 1)
    near = jnp.convolve(reversals.astype(float), jnp.ones(2 * phases - 1), "same") > 0
    return jnp.where(near[:, None, None], result, blur(result, jnp.float32(0.35 * phases)))


def _framing(fps: float) -> Framing:
    window = WINDOW * max(1, round(fps / FPS))
    return Framing(window, window // 2, fewest=7)


@shape_checked
def varied(key: Array, joints: Motion, skeleton: Skeleton) -> Motion:
    """Turned about the Y axis, which is up in BVH, and perhaps mirrored or played backwards."""
    heading, mirror, reverse = jax.random.uniform(key, (3,))
    partners = np.array(opposites(skeleton.names))
    parents = np.array(skeleton.parents)
    if np.array_equal(np.append(partners, -1)[parents], parents[partners]):
        joints = jnp.where(mirror < 0.5, joints[:, partners] * np.array([-1, 1, 1]), joints)
    joints = jnp.where(reverse < 0.3, joints[::-1], joints)
    return joints @ rotate(jnp.eye(3), 2 * jnp.pi * heading * jnp.array([0, 1, 0]))


@shape_checked
def with_losses(
    key: Array, clean: Motion, skeleton: Skeleton, fps: Array, noise: float, share: float
) -> tuple[Motion, Mask]:
    """Bridged joints, and which were lost. `noise` and `share` are those of a typical clip."""
    keys, shape = jax.random.split(key, 8), (len(clean), len(skeleton))
    chosen = jax.random.uniform(keys[0], (7,)) < np.array([0.85, 0.2, 0.2, 0.1, 0.2, 0.5, 0.5])
    amounts = jax.random.uniform(keys[1], (6,))
    limbs = lost_spans(keys[2], shape, fps, 0.15 * share * amounts[1], (0.2, 1.5))
    losses = [
        lost_spans(keys[3], shape, fps, share * (0.25 + 1.5 * amounts[0]), (0.5, 2.0)),
        limbs.at[:, np.array(skeleton.parents) < 0].set(False) @ ancestry(skeleton).T,
        lost_spans(keys[4], shape, fps, 1.5 * share * amounts[2], (0.1, 0.5)),
        lost_spans(keys[5], (len(clean), 1), fps, 0.5 * share * amounts[3], (0.03, 0.3)),
        jax.random.uniform(keys[6], shape) < 2 * share * amounts[4],
    ]
    missing = jnp.stack(jnp.broadcast_arrays(*losses), -1) @ chosen[:5]
    size = noise * jnp.where(chosen[5], 1, 3 * 0.02 ** amounts[5]) * spread(clean) / BODY_SPREAD
    noisy = clean + size * jax.random.normal(keys[7], clean.shape)
    # In a recording, a gap that crosses a window's end is bridged from beyond it.
    ends = np.isin(np.arange(len(clean)), (0, len(clean) - 1))[:, None]
    unknown = missing & ~(ends & (missing.all(0) | chosen[6]))
    return fill_gaps(noisy, unknown, skeleton), missing

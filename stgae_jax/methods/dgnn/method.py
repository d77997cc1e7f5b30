"""DGNN as a `Method`: how its examples are damaged, its three losses, and its windows.

`DgnnConfig.build` gives the training loop and the denoiser what they need of the network in
`network.py`. The paper's three *stages* of training (its Section 4) are the loop's phases.
"""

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
"""The frames that the network cleans at once, at its own frame rate."""

BODY_SPREAD = 450.0
"""The `spread` of an ordinary body, in mm."""

_BLUR_PER_STREAM = 0.35  # frames of Gaussian sigma for each interleaved stream, to blend them
_MIRRORED_SHARE = 0.5  # of the training examples
_REVERSED_SHARE = 0.3

# The share of the training examples that get each kind of damage, in the order of `with_losses`.
_CHANCES = {
    "long gaps": 0.85,
    "lost limbs": 0.2,
    "short gaps": 0.2,
    "blackouts": 0.1,
    "single samples": 0.2,
    "typical noise": 0.5,  # the others get 0.06 to 3 times as much
    "known ends": 0.5,
}


@dataclass(frozen=True)
class DgnnConfig(MethodConfig):
    """These options give DGNN's size, the damage that it learns to mend, and its losses.

    Attributes:
        width: the channels of each node and edge.
        encoder_blocks: the graph blocks before the LSTM.
        decoder_blocks: the graph blocks after it.
        memory: the units of the LSTM in each direction.
        guided: whether to start from a geometric guess and weigh geometric hints, which are our
            additions. Otherwise the network regresses coordinates alone.
        noise: the white noise of a typical training clip, in mm of an ordinary body.
        lost_share: the share of a typical training clip's samples that are lost.
        bone_weights: the bone length loss's weight in each stage, beside a weight of 1 for the
            position loss. The last one holds for any further stages.
        smooth_weights: the same for the smoothness loss.
    """

    method: ClassVar[str] = "dgnn"

    width: int = 32
    encoder_blocks: int = 2
    decoder_blocks: int = 1
    memory: int = 64
    guided: bool = True
    noise: float = 5.0
    lost_share: float = 0.2
    bone_weights: tuple[float, ...] = (0.04, 0.12, 0.2)
    smooth_weights: tuple[float, ...] = (0.0, 0.03, 0.05)

    def __post_init__(self) -> None:
        """Raise InputError for a number that is out of its range."""
        check_fields(self, "model", "width encoder_blocks decoder_blocks memory", 1)
        check_number("model.noise", self.noise, 0)
        check_number("model.lost_share", self.lost_share, 0, 0.5)
        for name in ("bone_weights", "smooth_weights"):
            check_number(f"model.{name}", min(getattr(self, name), default=None), 0)

    def build(self, skeleton: Skeleton) -> Method:
        """Return the functions that train and run DGNN on this skeleton.

        Raises:
            InputError: if the skeleton has no bones.
        """
        if not skeleton.bones:
            raise InputError("DGNN needs a skeleton with bones.")
        blocks = self.encoder_blocks, self.decoder_blocks
        network = DGNN(skeleton, self.width, blocks, self.memory, self.guided)

        def init(key: Array) -> Variables:
            """Return random weights."""
            joints = jnp.zeros((8, len(skeleton), 3))
            return dict(network.init(key, joints, jnp.zeros(joints.shape[:2], bool)))

        def corrupt(key: Array, clip: Clip) -> tuple[Tracking, Array]:
            """Return a damaged variation of a clean clip, and that variation as its target."""
            turn_key, loss_key = jax.random.split(key)
            clean = varied(turn_key, clip.clean, skeleton)
            lossy = with_losses(loss_key, clean, skeleton, clip.fps, self.noise, self.lost_share)
            return Tracking(*lossy, clip.fps, jnp.array(False)), clean

        @shape_checked
        def loss(
            variables: Variables, tracking: Tracking, clean: Motion, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
            """Return the sum of the position, bone length and smoothness losses (Section 4.1).

            It is in mm of an ordinary body. The incidence matrices are frozen in the first stage.
            """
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
            """Clean a window, split into as many interleaved streams as its frame rate needs."""
            joints = tracking.joints
            streams = max(1, len(joints) // WINDOW)
            apart = (x.reshape(-1, streams, *x.shape[1:]) for x in (joints, tracking.missing))
            corrections = jax.vmap(network.apply, (None, 1, 1), 1)(variables, *apart)
            result = joints + jnp.asarray(corrections).reshape(joints.shape)
            return result if streams == 1 else _blend_streams(result, joints, streams)

        return Method(init, corrupt, loss, Windowed(denoise, _framing))


def _blend_streams(result: Array, joints: Array, streams: int) -> Array:
    """Blur the (T, N, 3) result over time, to hide the differences between its streams.

    A short recording is reflected to fill its window. Frames near such a reversal in `joints` are
    left as they are, since a blur would round off the recording's real end.
    """
    reversals = jnp.pad((joints[2:] == joints[:-2]).all((1, 2)), 1)
    near = jnp.convolve(reversals.astype(float), jnp.ones(2 * streams - 1), "same") > 0
    blurred = blur(result, jnp.float32(_BLUR_PER_STREAM * streams))
    return jnp.where(near[:, None, None], result, blurred)


def _framing(fps: float) -> Framing:
    """Return half-overlapping windows that hold `WINDOW` frames for each interleaved stream."""
    window = WINDOW * max(1, round(fps / FPS))
    return Framing(window, window // 2, fewest=7)


@shape_checked
def varied(key: Array, joints: Motion, skeleton: Skeleton) -> Motion:
    """Return (T, N, 3) joints turned at random, and perhaps mirrored or played backwards.

    They turn about the Y axis, which is up in BVH. Only a skeleton whose left and right sides are
    built alike is ever mirrored.
    """
    heading, mirror, reverse = jax.random.uniform(key, (3,))
    partners = np.array(opposites(skeleton.names))
    parents = np.array(skeleton.parents)
    if np.array_equal(np.append(partners, -1)[parents], parents[partners]):
        is_mirrored = mirror < _MIRRORED_SHARE
        joints = jnp.where(is_mirrored, joints[:, partners] * np.array([-1, 1, 1]), joints)
    joints = jnp.where(reverse < _REVERSED_SHARE, joints[::-1], joints)
    return joints @ rotate(jnp.eye(3), 2 * jnp.pi * heading * jnp.array([0, 1, 0]))


@shape_checked
def with_losses(
    key: Array, clean: Motion, skeleton: Skeleton, fps: Array, noise: float, share: float
) -> tuple[Motion, Mask]:
    """Add white noise to a clip, lose some of its samples, and bridge the gaps.

    Each clip draws its own kinds of damage, and its own amount of each.

    Args:
        key: the PRNG key.
        clean: (T, N, 3) positions in any unit.
        skeleton: says which joints are lost together with a limb.
        fps: frames per second.
        noise: the noise of a typical clip, in mm of an ordinary body.
        share: the share of a typical clip's samples that are lost.

    Returns:
        The (T, N, 3) damaged joints, and (T, N) marks of the samples that were lost.
    """
    keys = jax.random.split(key, 8)
    shape = (len(clean), len(skeleton))
    chosen = jax.random.uniform(keys[0], (len(_CHANCES),)) < np.array(list(_CHANCES.values()))
    # Each amount is from 0 to 1. The last argument of `lost_spans` is a gap's range in seconds.
    amounts = jax.random.uniform(keys[1], (6,))
    limbs = lost_spans(keys[2], shape, fps, 0.15 * share * amounts[1], (0.2, 1.5))
    long_gaps = lost_spans(keys[3], shape, fps, share * (0.25 + 1.5 * amounts[0]), (0.5, 2.0))
    # A joint other than the root takes all joints below it along.
    lost_limbs = limbs.at[:, np.array(skeleton.parents) < 0].set(False) @ ancestry(skeleton).T
    short_gaps = lost_spans(keys[4], shape, fps, 1.5 * share * amounts[2], (0.1, 0.5))
    blackouts = lost_spans(keys[5], (len(clean), 1), fps, 0.5 * share * amounts[3], (0.03, 0.3))
    single_samples = jax.random.uniform(keys[6], shape) < 2 * share * amounts[4]
    losses = [long_gaps, lost_limbs, short_gaps, blackouts, single_samples]
    missing = jnp.stack(jnp.broadcast_arrays(*losses), -1) @ chosen[: len(losses)]
    sigma = noise * jnp.where(chosen[5], 1, 3 * 0.02 ** amounts[5]) * spread(clean) / BODY_SPREAD
    noisy = clean + sigma * jax.random.normal(keys[7], clean.shape)
    # In a recording, a gap that crosses a window's end is bridged from beyond it. Here that is
    # imitated by bridging from the first and last frames, though they are marked as lost.
    ends = np.isin(np.arange(len(clean)), (0, len(clean) - 1))[:, None]
    unknown = missing & ~(ends & (missing.all(0) | chosen[6]))
    return fill_gaps(noisy, unknown, skeleton), missing

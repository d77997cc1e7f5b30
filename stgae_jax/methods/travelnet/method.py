"""TravelNet as a `Method`: the paper's three steps are the loop's three phases."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from stgae_jax.errors import check_number
from stgae_jax.methods.interface import Clip, Method, Variables
from stgae_jax.methods.travelnet.decoder import POSES, Decoder, allowance, at_shares, excess
from stgae_jax.methods.travelnet.encoder import Encoder, clusters_of, misfits
from stgae_jax.methods.travelnet.examples import jittered, sampled
from stgae_jax.motion.hand.anatomy import STANDARD, Shape, as_shape, flat_shape
from stgae_jax.motion.hand.collision import gaussian_overlap
from stgae_jax.motion.hand.kinematics import posed
from stgae_jax.motion.skeleton import Skeleton

_IN_BETWEEN_WEIGHT = 0.75  # λ in Eq. 4
_TUNING_FRAMES, _TUNING_KEYS = 40, 6


@dataclass(frozen=True)
class TravelNetConfig:
    method: ClassVar[str] = "travelnet"
    any_skeleton: ClassVar[bool] = False
    needs_fps: ClassVar[bool] = True
    uses_place: ClassVar[bool] = False
    removes_tremor: ClassVar[bool] = False
    reads_confidence: ClassVar[bool] = False

    decoder_width: int = 16
    # Each level doubles the poses, up to 33, and refines them in this many passes.
    levels: int = 3
    passes: int = 2
    encoder_width: int = 16
    # The paper's w_T and w_C.
    smooth_weight: float = 0.6
    collision_weight: float = 0.05
    # Of each millimetre by which two capsules overlap. The paper has no such term.
    depth_weight: float = 1.0

    def __post_init__(self) -> None:
        for name in ("decoder_width", "passes", "encoder_width"):
            check_number(f"model.{name}", getattr(self, name), 1)
        for name in ("smooth_weight", "collision_weight", "depth_weight"):
            check_number(f"model.{name}", getattr(self, name), 0)
        check_number("model.levels", self.levels, 1, 4)

    def decode(self, params: Any, starts: Array, ends: Array, shape: Shape) -> Array:
        """(M, 21) twice -> (M, POSES, 21)."""
        decoder, own = Decoder(self.decoder_width, self.levels, self.passes), params["decoder"]
        move: Any = partial(decoder.apply, {"params": own})
        return jax.vmap(move, (0, 0, None))(starts, ends, shape)

    def encode(self, params: Any, angles: Array, widening: Array | float = 1.0) -> Any:
        return Encoder(self.encoder_width).apply({"params": params["encoder"]}, angles, widening)

    def build(self, skeleton: Skeleton) -> Method:
        def init(key: Array) -> Variables:
            one, other = jax.random.split(key)
            decoder, poses = (
                Decoder(self.decoder_width, self.levels, self.passes),
                jnp.zeros((8, 21)),
            )
            params = {
                "decoder": decoder.init(one, poses[0], poses[1], STANDARD)["params"],
                "encoder": Encoder(self.encoder_width).init(other, poses)["params"],
            }
            return {"params": params}

        def loss(
            variables: Variables, example: Example, _: None, phase: Array, key: Array | None
        ) -> tuple[Array, Variables]:
            losses = (_decoder_loss, _encoder_loss, _tuning_loss)
            steps = [partial(step, self, example=example) for step in losses]
            if key is None:
                # Validation is not told the phase, so it shows the progress of all three.
                return jnp.array([step(variables["params"]) for step in steps]).sum(), {}
            return jax.lax.switch(phase, steps, variables["params"]), {}

        return Method(init, _example, loss, None)


class Example(NamedTuple):
    shape: Shape
    moves: Array  # (M, POSES, 21) simulated
    probes: Array  # shares of a move at which its depth is measured
    jittery: Array  # (T, 21)
    keys: Array  # (M + 1, 21) that it passes
    captured: Array  # (T, 21)


def _example(key: Array, clip: Clip) -> tuple[Example, None]:
    assert clip.extras is not None
    choice_key, time_key, jitter_key = jax.random.split(key, 3)
    reverse, other_hand, probe, start = jax.random.uniform(choice_key, (4,))
    montage = jnp.where(reverse < 0.5, clip.extras["simulated"][::-1], clip.extras["simulated"])
    # On another hand, the fingers may overlap at the keys, as they do in poses that users give.
    shape = as_shape(jnp.where(other_hand < 0.15, flat_shape(STANDARD), clip.extras["shape"]))
    moves = montage[np.arange(0, len(montage) - 1, POSES - 1)[:, None] + np.arange(POSES)]
    steady, keys = sampled(time_key, montage, len(moves), 24 * len(moves))
    frames = min(_TUNING_FRAMES, len(montage))
    first = (start * (len(montage) - frames)).astype(int)
    captured = jax.lax.dynamic_slice_in_dim(clip.extras["captured"], first, frames)
    probes = (np.arange(POSES - 1) + probe) / (POSES - 1)
    return Example(shape, moves, probes, jittered(jitter_key, steady), keys, captured), None


def _decoder_loss(config: TravelNetConfig, params: Any, example: Example) -> Array:
    """Eq. 2, for each pose."""

    def one(made: Array, simulated: Array) -> Array:
        # Measured between the poses, so that a finger cannot jump through another.
        between = at_shares(made, example.probes)
        depths = excess(between, example.shape, allowance(simulated, example.shape))
        kinks = jnp.sum(jnp.diff(made, 2, axis=0) ** 2, -1).mean()
        ours = config.depth_weight * depths.sum(-1).mean() + 10 * kinks
        return _motion_loss(config, made, simulated, example.shape) + ours

    made = config.decode(params, example.moves[:, 0], example.moves[:, -1], example.shape)
    return jax.vmap(one)(made, example.moves).mean()


def _encoder_loss(config: TravelNetConfig, params: Any, example: Example) -> Array:
    """Eq. 9, with the Chamfer distance both ways: one way, a single key would satisfy it."""
    poses = config.encode(params, example.jittery).poses
    squares = jnp.sum((poses[:, None] - example.keys) ** 2, -1)
    # Small moves count as much as large ones.
    chamfer = (squares.min(1).mean() + squares.min(0).mean()) / (example.keys.var(0).sum() + 0.05)
    overlap = gaussian_overlap(posed(poses[::4], example.shape).points).mean()
    return chamfer + config.collision_weight * overlap


def _tuning_loss(config: TravelNetConfig, params: Any, example: Example) -> Array:
    """Eq. 10. Which frames are keys has no gradient, so it flows through their modes."""
    # The bandwidth would only shrink, since nothing here counts the keys.
    held = {"bandwidth": stop_gradient(params["encoder"]["bandwidth"])}
    angles = example.captured
    modes = config.encode({"encoder": params["encoder"] | held}, angles)
    travel, last = stop_gradient(modes.travel), len(angles) - 1
    clusters = clusters_of(travel, jnp.minimum(travel.sum(), _TUNING_KEYS - 1))
    inner = clusters == np.arange(1, _TUNING_KEYS - 1)[:, None]
    chosen = jnp.where(inner, misfits(angles, modes), jnp.inf).argmin(1)
    keys = jnp.hstack([0, jnp.where(inner.any(1), chosen, last), last])

    poses = modes.poses[keys]
    moves = config.decode(stop_gradient(params), poses[:-1], poses[1:], example.shape)
    progress = jnp.interp(np.arange(last), keys, np.arange(_TUNING_KEYS)) / (_TUNING_KEYS - 1)
    montage = jnp.vstack([moves[:, :-1].reshape(-1, 21), poses[-1]])
    return _motion_loss(config, at_shares(montage, progress), angles[:-1], example.shape)


def _motion_loss(config: TravelNetConfig, made: Array, truth: Array, shape: Shape) -> Array:
    """L_1 + w_T L_T + w_C L_C."""
    travel = _IN_BETWEEN_WEIGHT * jnp.abs(jnp.diff(made, axis=0)).sum(-1).mean()
    overlap = gaussian_overlap(posed(made[2::4], shape).points).mean()
    miss = jnp.abs(made - truth).sum(-1).mean()
    return miss + config.smooth_weight * travel + config.collision_weight * overlap

"""TravelNet as a `Method`: the paper's three steps are the loop's three phases."""

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from stgae_jax.errors import check_fields, check_number
from stgae_jax.interface import Clip, ClipDenoiser, Method, MethodConfig, Variables
from stgae_jax.kinematics.anatomy import HIGH, LOW, STANDARD, Shape, as_shape, flat_shape
from stgae_jax.kinematics.collision import gaussian_overlap
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.methods.travelnet.network import (
    POSES,
    Decoder,
    Encoder,
    Modes,
    allowance,
    at_shares,
    clusters_of,
    excess,
    misfits,
)
from stgae_jax.methods.travelnet.placing import Placer, expected_error
from stgae_jax.motion.noise.draws import log_uniform
from stgae_jax.motion.shapes import AngleMotion, Scalar, shape_checked
from stgae_jax.motion.skeleton import Skeleton

if TYPE_CHECKING:
    from stgae_jax.datasets.config import DataConfig
    from stgae_jax.datasets.windows import Sequence
    from stgae_jax.models.options import Options
    from stgae_jax.models.weights import Model
    from stgae_jax.report.evaluation import Results
    from stgae_jax.training.config import Config

_IN_BETWEEN_WEIGHT = 0.75  # λ in Eq. 4
_TUNING_FRAMES, _TUNING_KEYS = 40, 6
_KEY_SHARES = (0.09, 0.25)  # of the frames, while the placer learns


@dataclass(frozen=True)
class TravelNetConfig(MethodConfig):
    method: ClassVar[str] = "travelnet"
    command: ClassVar[str] = "keyposes IN -o OUT.csv --model"
    use_instead: ClassVar[str] = (
        "TravelNet cleans whole recordings: use denoise, with no lookahead."
    )

    decoder_width: int = 16
    # Each level doubles the poses, up to 33, and refines them in this many passes.
    levels: int = 3
    passes: int = 2
    # Whether contacts push the fingers apart in each pass. If not, the network alone moves them.
    pushing: bool = True
    encoder_width: int = 16
    # Of the network that places the keys. With 0, they are the frames nearest to the modes.
    placer_width: int = 0
    # The paper's w_T and w_C.
    smooth_weight: float = 0.6
    collision_weight: float = 0.05
    # Of each millimetre by which two capsules overlap. The paper has no such term.
    depth_weight: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self, "model", "decoder_width passes encoder_width", 1)
        check_fields(self, "model", "smooth_weight collision_weight depth_weight placer_width", 0)
        check_number("model.levels", self.levels, 1, 4)

    @property
    def decoder(self) -> Decoder:
        return Decoder(self.decoder_width, self.levels, self.passes, self.pushing)

    def decode(
        self, params: Any, starts: Float[Array, "M 21"], ends: Float[Array, "M 21"], shape: Shape
    ) -> Array:
        """(M, 21) twice -> (M, POSES, 21)."""
        move: Any = partial(self.decoder.apply, {"params": params["decoder"]})
        return jax.vmap(move, (0, 0, None))(starts, ends, shape)

    def encode(self, params: Any, angles: AngleMotion, widening: Array | float = 1.0) -> Any:
        return Encoder(self.encoder_width).apply({"params": params["encoder"]}, angles, widening)

    def place(self, params: Any, angles: AngleMotion) -> Any:
        modes = stop_gradient(self.encode(params, angles))
        return Placer(self.placer_width).apply({"params": params["placer"]}, angles, modes)

    def examples(self, data: "DataConfig", seed: int) -> "list[Sequence]":
        from stgae_jax.methods.travelnet.data import examples

        return examples(data, seed)

    def results(self, config: "Config", model: "Model") -> "Results":
        from stgae_jax.methods.travelnet.evaluation import results

        return results(config, model)

    def clip_denoiser(self, model: "Model", options: "Options") -> ClipDenoiser:
        from stgae_jax.methods.travelnet.api import denoise_clip

        return lambda joints, confidence: denoise_clip(model, options, joints)

    def build(self, skeleton: Skeleton) -> Method:
        def init(key: Array) -> Variables:
            one, other = jax.random.split(key)
            poses = jnp.zeros((8, 21))
            params = {
                "decoder": self.decoder.init(one, poses[0], poses[1], STANDARD)["params"],
                "encoder": Encoder(self.encoder_width).init(other, poses)["params"],
            }
            if self.placer_width:
                blank = poses, Modes(poses, poses[:, 0], poses[:, 0])
                placer = Placer(self.placer_width).init(jax.random.fold_in(key, 2), *blank)
                params["placer"] = placer["params"]
            return {"params": params}

        @shape_checked
        def loss(
            variables: Variables, example: Example, _: None, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
            last = _placing_loss if self.placer_width else _tuning_loss
            losses = (_decoder_loss, _encoder_loss, last)
            steps = [partial(step, self, example=example) for step in losses]
            if key is None:
                # Validation is not told the phase, so it shows the progress of all three.
                return jnp.array([step(variables["params"]) for step in steps]).sum(), {}
            return jax.lax.switch(phase, steps, variables["params"]), {}

        return Method(init, _example, loss, None)


class Example(NamedTuple):
    shape: Shape
    moves: Float[Array, "M P 21"]  # simulated, with P = POSES
    probes: Float[Array, " _"]  # shares of a move at which its depth is measured
    jittery: Float[Array, "_ 21"]
    keys: Float[Array, "_ 21"]  # the M + 1 poses that it passes
    captured: Float[Array, "_ 21"]  # a stretch of `whole`
    whole: AngleMotion  # all that was captured
    rough: AngleMotion  # the same, perhaps with jitter
    key_share: Scalar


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
    share_key, rough_key = jax.random.split(jax.random.fold_in(key, 3))
    whole, (share, chance) = clip.extras["captured"], log_uniform(share_key, _KEY_SHARES, (0.5, 1))
    rough = jnp.where(chance > 0.78, jittered(rough_key, whole), whole)
    jittery = jittered(jitter_key, steady)
    return Example(shape, moves, probes, jittery, keys, captured, whole, rough, share), None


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
    overlap = gaussian_overlap(forward_kinematics(poses[::4], example.shape).points).mean()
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


def _placing_loss(config: TravelNetConfig, params: Any, example: Example) -> Array:
    """Eq. 10, with straight ways for the decoder's, as they are wherever nothing blocks them."""
    frames, places = len(example.whole), config.place(params, example.rough)
    steps, most = jnp.ceil(example.key_share * frames), math.ceil(_KEY_SHARES[1] * frames)
    return expected_error(places, example.rough, example.whole, steps, most)


def _motion_loss(config: TravelNetConfig, made: Array, truth: Array, shape: Shape) -> Array:
    """L_1 + w_T L_T + w_C L_C."""
    travel = _IN_BETWEEN_WEIGHT * jnp.abs(jnp.diff(made, axis=0)).sum(-1).mean()
    overlap = gaussian_overlap(forward_kinematics(made[2::4], shape).points).mean()
    miss = jnp.abs(made - truth).sum(-1).mean()
    return miss + config.smooth_weight * travel + config.collision_weight * overlap


@shape_checked
def sampled(key: Array, montage: AngleMotion, moves: int, frames: int) -> tuple[Array, Array]:
    """The montage there and back, each move in its own time. Also the keys that it passes."""
    time_key, ease_key, size_key = jax.random.split(key, 3)
    durations = jnp.exp(0.6 * jax.random.normal(time_key, (2 * moves,)))
    arrivals = jnp.append(0, jnp.cumsum(durations)) / durations.sum()
    progress = jnp.interp(np.linspace(0, 1, frames), arrivals, np.arange(2 * moves + 1.0))
    ease = jax.random.uniform(ease_key) ** 0.3
    progress -= ease * jnp.sin(2 * np.pi * progress) / (2 * np.pi)
    # Most captured moves are much smaller than those between two poses of the archive.
    size = jnp.exp(jax.random.uniform(size_key, minval=np.log(0.15), maxval=0))
    montage = montage[0] + size * (montage - montage[0])
    keys = montage[:: (len(montage) - 1) // moves]
    return at_shares(montage, 1 - jnp.abs(progress / moves - 1)), keys


@shape_checked
def jittered(key: Array, angles: AngleMotion) -> AngleMotion:
    """Eq. 6: bursts of about five frames are multiplied by masks. All frames get a light hiss."""
    level_key, start_key, length_key, mask_key, hiss_key = jax.random.split(key, 5)
    share, strength, hiss = jax.random.uniform(level_key, (3,))
    frames, bursts = np.arange(len(angles)), len(angles) // 10
    starts = jax.random.uniform(start_key, (bursts, 1), maxval=len(angles))
    lengths = jnp.maximum(3 + 2 * jax.random.normal(length_key, (bursts, 1)), 1)
    used = np.arange(bursts)[:, None] < share**2 * bursts
    hit = (used & (frames >= starts) & (frames < starts + lengths)).any(0)
    masks = 1 + hit[:, None] * (0.1 + 0.5 * strength) * jax.random.normal(mask_key, angles.shape)
    noise = 0.04 * hiss**2 * jax.random.normal(hiss_key, angles.shape)
    return jnp.clip(angles * masks + noise, LOW, HIGH)

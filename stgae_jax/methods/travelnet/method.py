"""TravelNet's config, training examples and losses.

The training loop gets its functions from `TravelNetConfig.build`. The paper's three steps are the
loop's three phases:

0. The decoder learns to imitate simulated moves (Eq. 2).
1. The encoder learns to find the key poses of jittery montages (Eq. 9).
2. The placer learns to choose keys that rebuild captured motion (Eq. 10). A model without a placer
   tunes its encoder through the fixed decoder instead, as the paper does.

A model with a joiner has one more phase before these, in which the joiner learns from captured
motion how hands move between keys (Eq. 3 and 4). The decoder then learns to bend its curves.

A move is the motion between two key poses, and a montage is several moves end to end. Captured
motion is not simulated: it is fitted to a recording, or generated. All are (T, 21) radians.
"""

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

from stgae_jax.errors import InputError, check_fields, check_number
from stgae_jax.interface import Clip, ClipDenoiser, Method, MethodConfig, Variables
from stgae_jax.kinematics.anatomy import HIGH, LOW, STANDARD, Shape, as_shape, flat_shape
from stgae_jax.kinematics.collision import gaussian_overlap
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.methods.travelnet.joining import HEADS, Joiner, curve
from stgae_jax.methods.travelnet.keying import draw_keys, remixed
from stgae_jax.methods.travelnet.network import (
    POSES,
    Decoder,
    Encoder,
    Modes,
    allowed_depths,
    at_shares,
    clusters_of,
    excess_depths,
    joined,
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

_IN_BETWEEN_WEIGHT = 0.75  # λ in Eq. 4, at a pose that is no key
_KINK_WEIGHT = 10  # of a move's squared second differences, which the paper does not penalise
_KEY_KINK_WEIGHT = 0.3  # of the change in a detour's velocity at a key, in radians for each pose
_LEAST_STRAIGHT_ERROR = 0.02  # radians over all angles, added to the error that scales a loss
_COLLISION_STRIDE = 4  # L_C is measured on every so many poses
_LEAST_KEY_VARIANCE = 0.05  # radians², added to the variance that the Chamfer distance is over

_OTHER_HAND_SHARE = 0.15  # of examples, whose moves are played on the standard hand
_LONE_SHARE = 0.35  # of examples, whose moves are straight before the decoder bends them
_MOVE_FRAMES = (6, 60)  # the least and most that each of the other examples' moves takes
_FRAMES_PER_MOVE = 24  # in the encoder's examples, there and back together
_SMALLEST_SCALE = 0.15  # to which those examples' moves are shrunk
_TUNING_FRAMES = 40  # of captured motion, on which the encoder is tuned
_TUNING_KEYS = 6  # the most keys in those frames
_KEY_SHARES = (0.09, 0.25)  # the least and most keys for each frame, while the placer learns


@dataclass(frozen=True)
class TravelNetConfig(MethodConfig):
    """This config sets the sizes and loss weights of TravelNet's networks, and applies them."""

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
    # The width of the network that places the keys. With 0, they are the frames nearest the modes.
    placer_width: int = 0
    # The size of the network that curves the motion through the keys. With 0, moves are straight.
    joiner_width: int = 0
    joiner_blocks: int = 3
    # Eq. 4's λ at a key. The paper has 1. Earlier runs had the in-betweens' weight there too.
    key_weight: float = _IN_BETWEEN_WEIGHT
    # The paper's w_T and w_C.
    smooth_weight: float = 0.6
    collision_weight: float = 0.05
    # The weight of each millimetre by which two capsules overlap. The paper has no such term.
    depth_weight: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self, "model", "decoder_width passes encoder_width joiner_blocks", 1)
        check_fields(self, "model", "joiner_width key_weight", 0)
        check_fields(self, "model", "smooth_weight collision_weight depth_weight placer_width", 0)
        check_number("model.levels", self.levels, 1, 4)
        if self.joiner_width % HEADS:
            raise InputError(f"model.joiner_width must be a multiple of {HEADS}.")

    @property
    def decoder(self) -> Decoder:
        """The decoder's Flax module, without its parameters."""
        return Decoder(self.decoder_width, self.levels, self.passes, self.pushing)

    @property
    def joiner(self) -> Joiner:
        """The joiner's Flax module, without its parameters."""
        return Joiner(self.joiner_width, self.joiner_blocks)

    def join(self, params: Any, poses: Float[Array, "K 21"], frames: Float[Array, " K"]) -> Any:
        """Return the joiner's `Tangents` at key poses that lie at these rising frames."""
        return self.joiner.apply({"params": params["joiner"]}, poses, frames)

    def decode(self, params: Any, guides: Float[Array, "M P 21"], shape: Shape) -> Array:
        """Return M moves of P = POSES poses: these guides, bent round their collisions."""
        move: Any = partial(self.decoder.apply, {"params": params["decoder"]})
        return jax.vmap(move, (0, None))(guides, shape)

    def encode(self, params: Any, angles: AngleMotion, bandwidth_scale: Array | float = 1.0) -> Any:
        """Return the encoder's `Modes` of a motion, at this multiple of the learned bandwidth."""
        encoder = Encoder(self.encoder_width)
        return encoder.apply({"params": params["encoder"]}, angles, bandwidth_scale)

    def place(self, params: Any, angles: AngleMotion) -> Any:
        """Return the placer's `Places` for a motion's keys. No gradient reaches the encoder."""
        modes = stop_gradient(self.encode(params, angles))
        return Placer(self.placer_width).apply({"params": params["placer"]}, angles, modes)

    def examples(self, data: "DataConfig", seed: int) -> "list[Sequence]":
        """Simulate the moves to train on, and draw captured motion to go with them."""
        from stgae_jax.methods.travelnet.data import examples

        return examples(data, seed)

    def results(self, config: "Config", model: "Model") -> "Results":
        """Evaluate a model's keys, moves and denoising, and yield what eval.py shows."""
        from stgae_jax.methods.travelnet.evaluation import results

        return results(config, model)

    def clip_denoiser(self, model: "Model", options: "Options") -> ClipDenoiser:
        """Return a function that cleans a clip from its key poses, and ignores confidences."""
        from stgae_jax.methods.travelnet.api import denoise_clip

        return lambda joints, confidence: denoise_clip(model, options, joints)

    def build(self, skeleton: Skeleton) -> Method:
        """Return the functions that train one network in each phase. The skeleton is not used."""

        def init(key: Array) -> Variables:
            """Return fresh parameters for the decoder, the encoder, and any placer and joiner."""
            decoder_key, encoder_key = jax.random.split(key)
            poses = jnp.zeros((POSES, 21))
            params = {
                "decoder": self.decoder.init(decoder_key, poses, STANDARD)["params"],
                "encoder": Encoder(self.encoder_width).init(encoder_key, poses)["params"],
            }
            if self.placer_width:
                modes = Modes(poses, poses[:, 0], poses[:, 0])
                placer = Placer(self.placer_width).init(jax.random.fold_in(key, 2), poses, modes)
                params["placer"] = placer["params"]
            if self.joiner_width:
                joiner = self.joiner.init(jax.random.fold_in(key, 3), poses, poses[:, 0])
                params["joiner"] = joiner["params"]
            return {"params": params}

        @shape_checked
        def loss(
            variables: Variables, example: Example, _: None, phase: Array, key: Array | None
        ) -> tuple[Scalar, Variables]:
            """Return the loss of this phase, or in validation the sum of all phases' losses."""
            first_losses = [_joiner_loss] if self.joiner_width else []
            last_loss = _placing_loss if self.placer_width else _tuning_loss
            phase_losses = [
                partial(function, self, example=example)
                for function in (*first_losses, _decoder_loss, _encoder_loss, last_loss)
            ]
            if key is None:
                # Validation is not told the phase, so it shows the progress of all.
                return jnp.array([f(variables["params"]) for f in phase_losses]).sum(), {}
            return jax.lax.switch(phase, phase_losses, variables["params"]), {}

        return Method(init, _example, loss, None)


class Example(NamedTuple):
    """An example holds the inputs and targets of all phases, for one hand."""

    shape: Shape
    # For the joiner:
    varied: Float[Array, "_ 21"]  # captured motion, remixed
    keys_seed: Array  # a random key, from which its keyframes are drawn
    # For the decoder:
    moves: Float[Array, "M P 21"]  # simulated, with P = POSES
    key_frames: Float[Array, " _"]  # the M + 1 frames at which they start and end
    is_lone: Array  # whether each is made as if it had no neighbours
    probes: Float[Array, " _"]  # shares of a move at which its collisions are measured
    # For the encoder:
    jittery: Float[Array, "_ 21"]  # those moves there and back, unevenly timed and with jitter
    keys: Float[Array, "_ 21"]  # the M + 1 key poses that it passes
    # For the last phase:
    excerpt: Float[Array, "_ 21"]  # a stretch of `captured`, to tune the encoder on
    captured: AngleMotion
    placer_input: AngleMotion  # `captured`, perhaps with jitter
    key_share: Scalar  # how many keys the placer gets for each frame


def _example(key: Array, clip: Clip) -> tuple[Example, None]:
    """Draw the inputs of all phases from a clip's simulated and captured motion.

    The example holds its own targets, so the second result is None.
    """
    assert clip.extras is not None
    simulated, captured = clip.extras["simulated"], clip.extras["captured"]
    choice_key, time_key, jitter_key = jax.random.split(key, 3)
    reverse, other_hand, probe_offset, excerpt_start = jax.random.uniform(choice_key, (4,))
    montage = jnp.where(reverse < 0.5, simulated[::-1], simulated)
    # On another hand, the fingers may overlap at the keys, as they do in poses that users give.
    flat = jnp.where(other_hand < _OTHER_HAND_SHARE, flat_shape(STANDARD), clip.extras["shape"])
    moves = montage[np.arange(0, len(montage) - 1, POSES - 1)[:, None] + np.arange(POSES)]
    retimed, keys = _retimed(time_key, montage, len(moves), _FRAMES_PER_MOVE * len(moves))

    frames = min(_TUNING_FRAMES, len(montage))
    first = (excerpt_start * (len(montage) - frames)).astype(int)
    share_key, placer_key = jax.random.split(jax.random.fold_in(key, 3))
    key_share, jitter_draw = log_uniform(share_key, _KEY_SHARES, (0.5, 1))
    has_jitter = jitter_draw > 0.78  # in about 36% of the examples
    pick_key, keys_seed, frames_key, lone_key = jax.random.split(jax.random.fold_in(key, 4), 4)
    durations = log_uniform(frames_key, *[_MOVE_FRAMES] * len(moves)).round()
    example = Example(
        shape=as_shape(flat),
        varied=remixed(pick_key, clip.extras["varied"]),
        keys_seed=keys_seed,
        moves=moves,
        key_frames=jnp.append(0, jnp.cumsum(durations)),
        is_lone=jax.random.uniform(lone_key) < _LONE_SHARE,
        probes=(np.arange(POSES - 1) + probe_offset) / (POSES - 1),
        jittery=_jittered(jitter_key, retimed),
        keys=keys,
        excerpt=jax.lax.dynamic_slice_in_dim(captured, first, frames),
        captured=captured,
        placer_input=jnp.where(has_jitter, _jittered(placer_key, captured), captured),
        key_share=key_share,
    )
    return example, None


def _joiner_loss(config: TravelNetConfig, params: Any, example: Example) -> Array:
    """Return L_1 + w_T L_T (Eq. 3 and 4) for the curve through the keys of captured motion.

    It is divided by the root of the straight lines' error. So sparse keys of lively motion count
    more than dense keys of calm motion, but do not drown them.
    """
    truth = example.varied
    keys = draw_keys(example.keys_seed, truth)
    poses = truth[keys]
    # Evenly spaced keys may end before the motion does. The frames after them repeat the last key.
    frames = jnp.minimum(np.arange(len(truth)), keys[-1])
    moves = jnp.maximum((keys[:, None] < frames).sum(0) - 1, 0)
    shares = (frames - keys[moves]) / (keys[moves + 1] - keys[moves])
    path = curve(poses, keys, config.join(params, poses, keys.astype(float)), moves, shares)
    straight = poses[moves] + shares[:, None] * (poses[moves + 1] - poses[moves])
    l_1, straight_error = (jnp.abs(x - truth[frames]).sum(-1).mean() for x in (path, straight))
    l_t = _smoothness_loss(config, path, jnp.isin(frames, keys))
    return (l_1 + config.smooth_weight * l_t) / jnp.sqrt(straight_error + _LEAST_STRAIGHT_ERROR)


def _decoder_loss(config: TravelNetConfig, params: Any, example: Example) -> Array:
    """Return Eq. 2 for the decoder's joined moves, plus our penalties on overlaps and kinks."""

    def overlap(decoded: Array, simulated: Array) -> Array:
        """Return the mm by which the capsules overlap too much in one move, on average."""
        # Depths are measured between the poses, so that a finger cannot jump through another.
        between = at_shares(decoded, example.probes)
        depths = excess_depths(between, example.shape, allowed_depths(simulated, example.shape))
        return depths.sum(-1).mean()

    guides, targets = _guides_and_targets(config, stop_gradient(params), example)
    decoded = config.decode(params, guides, example.shape)
    detours = decoded - guides
    loss = config.depth_weight * jax.vmap(overlap)(decoded, example.moves).mean()
    loss += _KINK_WEIGHT * jnp.sum(jnp.diff(detours, 2, axis=1) ** 2, -1).mean()
    if config.joiner_width:
        # The guides pass the keys smoothly, and so should the detours from them.
        key_kinks = jnp.abs(detours[:-1, -2] + detours[1:, 1]).sum() / len(detours)
        loss += _KEY_KINK_WEIGHT * key_kinks
    montage = joined(decoded)
    is_key = np.arange(len(montage)) % (POSES - 1) == 0
    return loss + _motion_loss(config, montage, joined(targets), is_key, example.shape)


def _guides_and_targets(
    config: TravelNetConfig, params: Any, example: Example
) -> tuple[Array, Array]:
    """Return the decoder's (M, POSES, 21) guides, and the moves that it should make of them.

    The simulated moves go round a straight line at an even pace. The target for a curved guide has
    the same detour, wherever the guide has come as far.
    """
    poses = joined(example.moves)[:: POSES - 1]
    straight = _straight_moves(poses)
    if not config.joiner_width:
        return straight, example.moves
    tangents = config.join(params, poses, example.key_frames)
    moves = np.arange(len(straight))[:, None]
    curved = curve(poses, example.key_frames, tangents, moves, jnp.linspace(0, 1, POSES))
    guides = jnp.where(example.is_lone, straight, curved)
    steps = jnp.diff(poses, axis=0)[:, None]
    progress = jnp.sum((guides - poses[:-1, None]) * steps, -1) / (jnp.sum(steps**2, -1) + 1e-9)
    detours = jax.vmap(at_shares)(example.moves - straight, progress.clip(0, 1))
    return guides, jnp.clip(guides + detours, LOW, HIGH)


def _straight_moves(poses: Array) -> Array:
    """Return the (K - 1, POSES, 21) straight moves from each of K poses to the next."""
    return jnp.linspace(poses[:-1], poses[1:], POSES, axis=1)


def _encoder_loss(config: TravelNetConfig, params: Any, example: Example) -> Array:
    """Return Eq. 9, L_cd + w_C L_C: the modes should be the true key poses, and not collide.

    The Chamfer distance L_cd is taken both ways. One way, a single key would satisfy it.
    """
    poses = config.encode(params, example.jittery).poses
    squares = jnp.sum((poses[:, None] - example.keys) ** 2, -1)
    chamfer = squares.min(1).mean() + squares.min(0).mean()
    # Relative to the keys' own variance, small moves count as much as large ones.
    chamfer /= example.keys.var(0).sum() + _LEAST_KEY_VARIANCE
    points = forward_kinematics(poses[::_COLLISION_STRIDE], example.shape).points
    return chamfer + config.collision_weight * gaussian_overlap(points).mean()


def _tuning_loss(config: TravelNetConfig, params: Any, example: Example) -> Array:
    """Return Eq. 10: how badly the fixed decoder rebuilds captured motion from the encoder's keys.

    Which frames are keys has no gradient, so the gradient flows through their modes.
    """
    # The bandwidth would only shrink, since nothing here counts the keys.
    frozen = {"bandwidth": stop_gradient(params["encoder"]["bandwidth"])}
    angles = example.excerpt
    last = len(angles) - 1
    modes = config.encode({"encoder": params["encoder"] | frozen}, angles)
    travel = stop_gradient(modes.travel)
    clusters = clusters_of(travel, jnp.minimum(travel.sum(), _TUNING_KEYS - 1))
    in_cluster = clusters == np.arange(1, _TUNING_KEYS - 1)[:, None]
    best_frames = jnp.where(in_cluster, misfits(angles, modes), jnp.inf).argmin(1)
    # Shapes are fixed when compiling, so keys that are not needed repeat the last frame.
    keys = jnp.hstack([0, jnp.where(in_cluster.any(1), best_frames, last), last])

    poses = modes.poses[keys]
    moves = config.decode(stop_gradient(params), _straight_moves(poses), example.shape)
    progress = jnp.interp(np.arange(last), keys, np.arange(_TUNING_KEYS)) / (_TUNING_KEYS - 1)
    is_key = jnp.isin(np.arange(last), keys)
    rebuilt = at_shares(joined(moves), progress)
    return _motion_loss(config, rebuilt, angles[:-1], is_key, example.shape)


def _placing_loss(config: TravelNetConfig, params: Any, example: Example) -> Array:
    """Return how badly the placer's keys rebuild captured motion, as a ratio to even keys.

    This is Eq. 10's aim. Straight lines stand in for the decoder's moves, which stay near
    them where keys lie at the motion's bends.
    """
    frames = len(example.captured)
    places = config.place(params, example.placer_input)
    moves = jnp.ceil(example.key_share * frames)
    most_moves = math.ceil(_KEY_SHARES[1] * frames)
    return expected_error(places, example.placer_input, example.captured, moves, most_moves)


def _motion_loss(
    config: TravelNetConfig, decoded: Array, truth: Array, is_key: Any, shape: Shape
) -> Array:
    """Return L_1 + w_T L_T + w_C L_C: a motion's error, path length and collisions (Eq. 3-5)."""
    l_t = _smoothness_loss(config, decoded, is_key)
    l_c = gaussian_overlap(forward_kinematics(decoded[2::_COLLISION_STRIDE], shape).points).mean()
    l_1 = jnp.abs(decoded - truth).sum(-1).mean()
    return l_1 + config.smooth_weight * l_t + config.collision_weight * l_c


def _smoothness_loss(config: TravelNetConfig, angles: Array, is_key: Any) -> Array:
    """Return Eq. 4, L_T = Σ λ_i |θ_{i+1} - θ_i|, as a mean. `is_key` marks each key pose θ_i."""
    weights = jnp.where(is_key[:-1], config.key_weight, _IN_BETWEEN_WEIGHT)
    return jnp.mean(weights * jnp.abs(jnp.diff(angles, axis=0)).sum(-1))


@shape_checked
def _retimed(key: Array, montage: AngleMotion, moves: int, frames: int) -> tuple[Array, Array]:
    """Play a montage there and back, shrunk at random, with a random duration for each move.

    Returns:
        The (frames, 21) motion, and the (moves + 1, 21) key poses that it passes.
    """
    time_key, ease_key, scale_key = jax.random.split(key, 3)
    durations = jnp.exp(0.6 * jax.random.normal(time_key, (2 * moves,)))
    arrivals = jnp.append(0, jnp.cumsum(durations)) / durations.sum()
    progress = jnp.interp(np.linspace(0, 1, frames), arrivals, np.arange(2 * moves + 1.0))
    ease = jax.random.uniform(ease_key) ** 0.3  # at 1, the hand stops at each key
    progress -= ease * jnp.sin(2 * np.pi * progress) / (2 * np.pi)
    # Most captured moves are much smaller than those between two unrelated poses.
    scale = jnp.exp(jax.random.uniform(scale_key, minval=np.log(_SMALLEST_SCALE), maxval=0))
    montage = montage[0] + scale * (montage - montage[0])
    keys = montage[:: (len(montage) - 1) // moves]
    there_and_back = 1 - jnp.abs(progress / moves - 1)
    return at_shares(montage, there_and_back), keys


@shape_checked
def _jittered(key: Array, angles: AngleMotion) -> AngleMotion:
    """Multiply bursts of a few frames by random masks (Eq. 6), and add light white noise to all.

    The number of bursts, their strength and the white noise's level are drawn anew in each call.
    """
    level_key, start_key, length_key, mask_key, noise_key = jax.random.split(key, 5)
    burst_share, strength, noise_level = jax.random.uniform(level_key, (3,))
    frames = np.arange(len(angles))
    most_bursts = len(angles) // 10
    starts = jax.random.uniform(start_key, (most_bursts, 1), maxval=len(angles))
    lengths = jnp.maximum(3 + 2 * jax.random.normal(length_key, (most_bursts, 1)), 1)
    used = np.arange(most_bursts)[:, None] < burst_share**2 * most_bursts
    in_burst = (used & (frames >= starts) & (frames < starts + lengths)).any(0)
    mask_deviation = in_burst[:, None] * (0.1 + 0.5 * strength)
    masks = 1 + mask_deviation * jax.random.normal(mask_key, angles.shape)
    white_noise = 0.04 * noise_level**2 * jax.random.normal(noise_key, angles.shape)  # radians
    return jnp.clip(angles * masks + white_noise, LOW, HIGH)

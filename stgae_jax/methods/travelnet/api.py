"""Run TravelNet: find the key poses of a motion, and make motion between key poses.

`key_poses` and `in_between` are the public calls. `stgae inbetween` calls `rebuilt`, and
`denoise(model="travelnet")` calls `denoise_clip`.

A pose is the physical hand's 21 angles in radians. A key is the index of a frame whose pose is
kept, and a move is the decoder's motion from one key pose to the next.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError, check_number
from stgae_jax.kinematics.anatomy import HIGH, LOW, STANDARD, Shape, standard_size
from stgae_jax.kinematics.fitting import can_fit, fit, hand_layout
from stgae_jax.kinematics.hand import Hand, with_steady_wrist
from stgae_jax.methods.travelnet.joining import curve
from stgae_jax.methods.travelnet.method import TravelNetConfig
from stgae_jax.methods.travelnet.network import POSES, clusters_of, joined, misfits
from stgae_jax.methods.travelnet.placing import REACH, keys_at
from stgae_jax.models.options import Options, with_strength
from stgae_jax.models.weights import Model, open_method
from stgae_jax.motion.clock import resample
from stgae_jax.motion.missing import find_missing
from stgae_jax.motion.shapes import AngleMotion, NumpyMotion, shape_checked
from stgae_jax.system import PathLike

_MOST_KEYS = 0.15  # the share of frames that may be keys, at the default bandwidth
# The networks always get so many frames or moves, so that all recordings share compiled programs.
_FRAMES_AT_ONCE = 400
_MOVES_AT_ONCE = 16
# The joiner gets 33 keys at once, as in training. Those in the margins only give it context.
_KEYS_AT_ONCE = 17
_KEY_MARGIN = 8
# In each round of `refine_keyframes`, a key may move by these multiples of the round's stride.
_SHIFTS = np.arange(-2, 3)
_STRIDES = (4, 2, 1, 2, 1, 1)  # frames


def key_poses(
    hand: Hand, bandwidth: float | None = None, *, model: PathLike = "travelnet"
) -> np.ndarray:
    """Return the frames from which `in_between` rebuilds the fingers' motion, with both ends.

    This is keyframe extraction by TravelNet's encoder (Zhao et al., ICCV 2021; trained by Eq. 9
    and 10), after which each keyframe slides to where it rebuilds the motion best.

    Args:
        hand: what `fit_hand` returned.
        bandwidth: a multiple of the default, which keeps at most 15% of the frames. Half of it
            gives about twice as many keys.
        model: the shipped TravelNet, or a run's folder.

    Returns:
        (K,) rising frame indices.

    Raises:
        InputError: if `hand` is no `Hand`, its angles are not radians, or the model is no
            TravelNet.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> fingers = np.mgrid[-40:41:20, 80:171:30].reshape(2, 20).T  # a flat hand, in mm
        >>> joints = np.pad(fingers, ((1, 0), (0, 1))) + np.zeros((30, 1, 3))
        >>> hand = sj.fit_hand(joints)
        >>> sj.key_poses(hand).tolist()  # a still hand needs only its ends
        [0, 29]
    """
    if not isinstance(hand, Hand):
        raise InputError("key_poses takes what fit_hand returns.")
    if not len(hand):
        raise InputError("The hand has no frames.")
    angles = _checked_angles("hand.angles", hand.angles, (len(hand), 21))
    bandwidth = 1.0 if bandwidth is None else check_number("bandwidth", bandwidth, 1e-6, 1e6)
    keys = proposed_keys(open_method(model, TravelNetConfig), angles, bandwidth)
    return refine_keyframes(angles, keys)


def in_between(
    start: ArrayLike,
    end: ArrayLike,
    frames: int,
    *,
    via: Mapping[int, ArrayLike] | None = None,
    hand: Hand | None = None,
    model: PathLike = "travelnet",
) -> np.ndarray:
    """Return the motion between two poses, with fingers that go round each other.

    This is TravelNet's decoder (Zhao et al., ICCV 2021; trained by Eq. 2). A lone move goes at an
    even pace. With further keys in `via`, the motion curves and eases through all of them as
    recorded hands do, so give all the keys of a motion in one call.

    Args:
        start: (21,) radians, in the order of `hand.angle_names`.
        end: likewise.
        frames: at least 2.
        via: key poses to pass on the way, by their frame, from 1 to `frames` - 2.
        hand: whose proportions to use. None: the standard hand's.
        model: the shipped TravelNet, or a run's folder.

    Returns:
        (frames, 21) radians from `start` to `end`. All rows but the keys are within the limits.

    Raises:
        InputError: if a pose is not 21 finite radians, a frame of `via` is not between the ends,
            or the model is no TravelNet.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> sj.in_between(np.zeros(21), np.full(21, 0.2), frames=10).shape
        (10, 21)
        >>> sj.in_between(np.zeros(21), np.zeros(21), 10, via={4: np.full(21, 0.2)})[4, 0].item()
        0.2
    """
    start, end = _checked_angles("start", start, (21,)), _checked_angles("end", end, (21,))
    if check_number("frames", frames, 2, 1e7) % 1:
        raise InputError(f"frames must be a whole number, not {frames!r}.")
    if not isinstance(hand, Hand | None):
        raise InputError("hand must be what fit_hand returns.")
    if not isinstance(via, Mapping | None):
        raise InputError("via must be a dict from frames to poses, such as {10: pose}.")
    poses = {0: start, int(frames) - 1: end}
    for frame, pose in (via or {}).items():
        if check_number("A frame of via", frame, 1, frames - 2) % 1:
            raise InputError(f"A frame of via must be a whole number, not {frame!r}.")
        poses[int(frame)] = _checked_angles(f"via[{frame}]", pose, (21,))
    opened = open_method(model, TravelNetConfig)
    keys = np.array(sorted(poses))
    shape = STANDARD if hand is None else hand.shape
    return rebuilt(opened, np.stack([poses[key] for key in keys]), keys, shape)


@shape_checked
def proposed_keys(model: Model, angles: AngleMotion, bandwidth_scale: float) -> np.ndarray:
    """Return the rising frames that the networks choose as keys, with both ends.

    The encoder says how many there are, and a `bandwidth_scale` of 2 halves that number. The placer
    says where they go. A model without one takes the frame nearest to each cluster's mode.
    """
    modes = _run_in_pieces(_encode, model, angles, 1.0)
    # Lively motion would have too many keys at the learned bandwidth.
    most_keys = max(int(_MOST_KEYS * len(angles)), 2)
    moves = min(modes.travel.sum(dtype=float), most_keys - 1.0) / bandwidth_scale
    if "placer" in model.variables["params"]:
        moves = min(round(moves), len(angles) - 1)
        return keys_at(_run_in_pieces(_place, model, angles), moves)
    if bandwidth_scale != 1:
        modes = _run_in_pieces(_encode, model, angles, bandwidth_scale)
    clusters = clusters_of(modes.travel.astype(float), moves)
    # Sorted by cluster and then by misfit, each cluster starts with its best frame. The first and
    # the last cluster have the ends as their keys.
    order = np.lexsort([misfits(angles, modes), clusters])
    inner_keys = order[np.searchsorted(clusters, np.arange(1, clusters[-1]))]
    return np.unique([0, *inner_keys, len(angles) - 1])


@shape_checked
def rebuilt(model: Model, poses: Float[Any, "K 21"], keys: np.ndarray, shape: Shape) -> AngleMotion:
    """Return a pose for every frame from the first key to the last, made by the decoder.

    Args:
        model: a TravelNet model.
        poses: the key poses, in radians. They are returned as they are, even beyond the limits.
        keys: (K,) their rising frame numbers.
        shape: the hand's proportions, in any unit.
    """
    move_count = len(keys) - 1
    if not move_count:
        return poses.copy()
    ends = np.clip(poses, LOW, HIGH).astype(np.float32)
    shape = jax.tree.map(lambda x: np.asarray(x, np.float32), standard_size(shape))
    guide = _guide(model, ends, keys)
    guides = guide(np.arange(move_count)[:, None], np.linspace(0, 1, POSES)).astype(np.float32)
    decode = partial(_decode, model.config, jax.device_put(model.variables["params"]))
    size = 1 if len(keys) < 3 else _MOVES_AT_ONCE
    # The last batch is filled up by repeating the last move.
    batches = np.minimum(np.arange(0, move_count, size)[:, None] + np.arange(size), move_count - 1)
    moves = np.concatenate([decode(guides[x], shape) for x in batches])[:move_count]

    # The guide is known at every frame. The detours from it have POSES poses, which are stretched.
    progress = np.interp(np.arange(keys[0], keys[-1] + 1), keys, np.arange(len(keys)))
    move = np.minimum(progress.astype(int), move_count - 1)
    detours = resample(joined(moves - guides), (POSES - 1) * progress, 1)
    angles = np.clip(guide(move, progress - move) + detours, LOW, HIGH).astype(poses.dtype)
    angles[keys - keys[0]] = poses
    return angles


def _guide(model: Model, poses: np.ndarray, keys: np.ndarray) -> Callable[..., np.ndarray]:
    """Return the path through the keys, as a function of `joining.curve`'s moves and shares.

    It is straight for a model without a joiner, and for a lone move, which has no neighbours to
    tell how it goes.
    """
    if "joiner" not in model.variables["params"] or len(keys) < 3:
        steps = np.diff(poses, axis=0)
        return lambda moves, shares: poses[moves] + shares[..., None] * steps[moves]
    join = partial(_join, model.config, jax.device_put(model.variables["params"]))
    starts = np.arange(0, len(keys), _KEYS_AT_ONCE)[:, None]
    pieces = np.clip(
        starts + np.arange(-_KEY_MARGIN, _KEYS_AT_ONCE + _KEY_MARGIN), 0, len(keys) - 1
    )
    outputs = [jax.device_get(join(poses[x], np.float32(keys[x] - keys[x[0]]))) for x in pieces]
    # Each key's tangent comes from one piece and serves both its moves, so no seam shows.
    tangents = _without_margins(outputs, _KEY_MARGIN, len(keys))
    return partial(curve, poses, keys, tangents)


def denoise_clip(model: Model, options: Options, joints: NumpyMotion) -> NumpyMotion:
    """Clean a clip by fitting the physical hand, keeping its key poses, and rebuilding the rest.

    The wrist goes through classical filters. A strength above 1 keeps fewer keys, and one below 1
    keeps part of the input. If no frame can be fitted, a copy of the joints is returned.
    """
    layout = hand_layout(options.skeleton)
    missing = find_missing(joints)
    if not can_fit(missing, layout).any():
        return joints.copy()
    hand = fit(joints, layout)
    keys = proposed_keys(model, hand.angles, max(options.strength, 1))
    keys = refine_keyframes(hand.angles, keys)
    hand = replace(hand, angles=rebuilt(model, hand.angles[keys], keys, hand.shape))
    result = with_steady_wrist(hand, options.fps).joints().astype(joints.dtype)
    result = np.where(hand.is_on_hand[:, None], result, joints)
    return with_strength(joints, result, ~missing[..., None], options.strength, options.fps)


_decode = jax.jit(TravelNetConfig.decode, static_argnums=0)
_join = jax.jit(TravelNetConfig.join, static_argnums=0)
_place = jax.jit(TravelNetConfig.place, static_argnums=0)
_encode = jax.jit(TravelNetConfig.encode, static_argnums=0)


def _run_in_pieces(network: Any, model: Model, angles: np.ndarray, *scalars: float) -> Any:
    """Run the encoder or the placer on a motion of any length, and return its per-frame results.

    The motion is cut into pieces of one length. Their margins cover all that a frame's result
    depends on, so no seam shows. `scalars` are the network's further arguments.
    """
    margin = REACH + 1
    starts = np.arange(0, len(angles), _FRAMES_AT_ONCE)[:, None]
    pieces = np.clip(starts + np.arange(-margin, _FRAMES_AT_ONCE + margin), 0, len(angles) - 1)
    run = partial(network, model.config, model.variables["params"])
    outputs = [
        jax.device_get(run(np.float32(angles[piece]), *map(np.float32, scalars)))
        for piece in pieces
    ]
    return _without_margins(outputs, margin, len(angles))


def _without_margins(outputs: list[Any], margin: int, count: int) -> Any:
    """Join the results of a network's pieces, less their margins, and keep the first `count`."""
    return jax.tree.map(
        lambda *parts: np.concatenate([x[margin:-margin] for x in parts])[:count], *outputs
    )


def _checked_angles(name: str, given: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return an argument as floats, or raise InputError unless it is radians of this shape."""
    try:
        angles = np.asarray(given)
        angles = angles if angles.dtype == np.float32 else angles.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers.") from None
    if angles.shape != shape:
        raise InputError(f"{name} must be angles of shape {shape}, and has {angles.shape}.")
    if not np.isfinite(angles).all():
        raise InputError(f"{name} must be finite, and has NaN or inf.")
    if np.abs(angles).max() > np.pi:
        raise InputError(f"{name} must be in radians, and reaches {np.abs(angles).max():.3g}.")
    return angles


@shape_checked
def refine_keyframes(angles: AngleMotion, keys: np.ndarray) -> np.ndarray:
    """Slide each keyframe to where it rebuilds the motion best. The paper has no such step.

    The result has as many keys, with the same ends, and linear interpolation between them fits no
    worse. In each round every key has five candidate frames, and the best combination is chosen.
    """
    if len(keys) <= 2:
        return keys
    for stride in _STRIDES:
        candidates = np.clip(keys[:, None] + stride * _SHIFTS, keys[0], keys[-1])
        candidates[[0, -1]] = keys[[0, -1], None]
        costs = [
            [_interpolation_errors(angles, starts[:-1], ends[1:]) for ends in candidates.T]
            for starts in candidates.T
        ]
        choices = _cheapest_path(np.array(costs).transpose(2, 0, 1))
        keys = candidates[np.arange(len(keys)), choices]
    return keys


def _interpolation_errors(angles: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return for each span of frames how badly a straight line between its end poses fits it.

    The error is the sum of the frames' distances from that line, in radians. It is infinite for a
    span that does not end after it starts.
    """
    counts = np.maximum(ends - starts, 1)
    slopes = (angles[ends] - angles[starts]) / counts[:, None].astype(angles.dtype)
    # All spans' frames are laid end to end in rows, so that no loop is needed.
    first_rows = np.cumsum(counts) - counts
    span = np.repeat(np.arange(len(counts)), counts)
    elapsed = np.arange(len(span)) - first_rows[span]
    moved = angles[starts[span] + elapsed] - angles[starts[span]]
    residuals = moved - elapsed[:, None] * slopes[span]
    errors = np.add.reduceat(np.sqrt(np.einsum("ta,ta->t", residuals, residuals)), first_rows)
    return np.where(ends > starts, errors, np.inf)


def _cheapest_path(costs: np.ndarray) -> list[int]:
    """Choose one candidate for each of K keys so that the total cost is least (Viterbi).

    `costs[k, i, j]` is the cost of going from key k's candidate i to the next key's candidate j.
    """
    totals = np.zeros(len(_SHIFTS))
    best_previous = []
    for step in costs:
        options = totals[:, None] + step
        totals = options.min(0)
        best_previous.append(options.argmin(0))
    path = [int(totals.argmin())]
    for previous in reversed(best_previous):
        path.append(previous[path[-1]])
    return path[::-1]

"""TravelNet at work: key poses from motion, and motion from key poses."""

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
from stgae_jax.methods.travelnet.method import TravelNetConfig
from stgae_jax.methods.travelnet.network import POSES, clusters_of, misfits
from stgae_jax.methods.travelnet.placing import REACH, keys_at
from stgae_jax.models.options import Options, with_strength
from stgae_jax.models.weights import Model, open_method
from stgae_jax.motion.clock import resample
from stgae_jax.motion.missing import find_missing
from stgae_jax.motion.shapes import AngleMotion, NumpyMotion, shape_checked
from stgae_jax.system import PathLike

MOST_KEYS = 0.15  # of the frames, at the default bandwidth
_FRAMES_AT_ONCE, _MOVES_AT_ONCE = 400, 16
_SHIFTS = np.arange(-2, 3)
_STRIDES = (4, 2, 1, 2, 1, 1)  # frames


def key_poses(
    hand: Hand, bandwidth: float | None = None, *, model: PathLike = "travelnet"
) -> np.ndarray:
    """The frames from which `in_between` rebuilds the fingers' motion, with both ends.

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
    widening = 1.0 if bandwidth is None else check_number("bandwidth", bandwidth, 1e-6, 1e6)
    return refine_keyframes(
        angles, proposed_keys(open_method(model, TravelNetConfig), angles, widening)
    )


def in_between(
    start: ArrayLike,
    end: ArrayLike,
    frames: int,
    *,
    hand: Hand | None = None,
    model: PathLike = "travelnet",
) -> np.ndarray:
    """The motion between two poses, with fingers that go round each other.

    This is TravelNet's decoder (Zhao et al., ICCV 2021; trained by Eq. 2).

    Args:
        start: (21,) radians, in the order of `hand.angle_names`.
        end: likewise.
        frames: at least 2.
        hand: whose proportions to use. None: the standard hand's.
        model: the shipped TravelNet, or a run's folder.

    Returns:
        (frames, 21) radians from `start` to `end`. All rows between are within the limits.

    Raises:
        InputError: if a pose is not 21 finite radians, or the model is no TravelNet.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> sj.in_between(np.zeros(21), np.full(21, 0.2), frames=10).shape
        (10, 21)
    """
    ends = np.stack([_checked_angles(*x, (21,)) for x in (("start", start), ("end", end))])
    if check_number("frames", frames, 2, 1e7) % 1:
        raise InputError(f"frames must be a whole number, not {frames!r}.")
    if not isinstance(hand, Hand | None):
        raise InputError("hand must be what fit_hand returns.")
    opened, keys = open_method(model, TravelNetConfig), np.array([0, int(frames) - 1])
    return rebuilt(opened, ends, keys, STANDARD if hand is None else hand.shape)


@shape_checked
def proposed_keys(model: Model, angles: AngleMotion, widening: float) -> np.ndarray:
    """The encoder's own keys. Without a placer: of each cluster, the frame nearest to its mode."""
    modes = _in_pieces(_encode, model, angles, 1.0)
    # Lively motion would have too many keys at the learned bandwidth.
    most = max(int(MOST_KEYS * len(angles)), 2)
    steps = min(modes.travel.sum(dtype=float), most - 1.0) / widening
    if "placer" in model.variables["params"]:
        steps = min(round(steps), len(angles) - 1)
        return keys_at(_in_pieces(_place, model, angles), steps)
    if widening != 1:
        modes = _in_pieces(_encode, model, angles, widening)
    clusters = clusters_of(modes.travel.astype(float), steps)
    order = np.lexsort([misfits(angles, modes), clusters])
    inner = order[np.searchsorted(clusters, np.arange(1, clusters[-1]))]
    return np.unique([0, *inner, len(angles) - 1])


@shape_checked
def rebuilt(model: Model, poses: Float[Any, "K 21"], keys: np.ndarray, shape: Shape) -> AngleMotion:
    """All frames from the first key to the last, given the (K, 21) poses at the keys."""
    count, size = len(keys) - 1, 1 if len(keys) < 3 else _MOVES_AT_ONCE
    if not count:
        return poses.copy()
    ends = np.clip(poses, LOW, HIGH).astype(np.float32)
    shape = jax.tree.map(lambda x: np.asarray(x, np.float32), standard_size(shape))
    decode = partial(_decode, model.config, jax.device_put(model.variables["params"]))
    groups = np.minimum(np.arange(0, count, size)[:, None] + np.arange(size), count - 1)
    moves = np.concatenate([decode(ends[x], ends[x + 1], shape) for x in groups])[:count]
    montage = np.vstack([moves[:, :-1].reshape(-1, 21), ends[-1]])
    places = np.interp(np.arange(keys[0], keys[-1] + 1), keys, (POSES - 1) * np.arange(len(keys)))
    angles = np.clip(resample(montage, places, 1), LOW, HIGH).astype(poses.dtype)
    angles[keys - keys[0]] = poses
    return angles


def denoise_clip(model: Model, options: Options, joints: NumpyMotion) -> NumpyMotion:
    """Fit the hand, keep its key poses, and rebuild the rest."""
    layout, lost = hand_layout(options.skeleton), find_missing(joints)
    if not can_fit(lost, layout).any():
        return joints.copy()
    hand = fit(joints, layout)
    keys = refine_keyframes(
        hand.angles, proposed_keys(model, hand.angles, max(options.strength, 1))
    )
    hand = replace(hand, angles=rebuilt(model, hand.angles[keys], keys, hand.shape))
    result = with_steady_wrist(hand, options.fps).joints().astype(joints.dtype)
    result = np.where(hand.is_on_hand[:, None], result, joints)
    return with_strength(joints, result, ~lost[..., None], options.strength, options.fps)


_decode = jax.jit(TravelNetConfig.decode, static_argnums=0)
_place = jax.jit(TravelNetConfig.place, static_argnums=0)
_encode = jax.jit(TravelNetConfig.encode, static_argnums=0)


def _in_pieces(network: Any, model: Model, angles: np.ndarray, *numbers: float) -> Any:
    """In pieces of one length, whose margins make them agree."""
    starts, margin = np.arange(0, len(angles), _FRAMES_AT_ONCE)[:, None], REACH + 1
    pieces = np.clip(starts + np.arange(-margin, _FRAMES_AT_ONCE + margin), 0, len(angles) - 1)
    run = partial(network, model.config, model.variables["params"])
    found = [jax.device_get(run(np.float32(angles[x]), *map(np.float32, numbers))) for x in pieces]
    return jax.tree.map(
        lambda *parts: np.concatenate([x[margin:-margin] for x in parts])[: len(angles)], *found
    )


def _checked_angles(name: str, given: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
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

    There are as many, with the same ends, and linear interpolation between them fits no worse.
    """
    for stride in _STRIDES if len(keys) > 2 else ():
        places = np.clip(keys[:, None] + stride * _SHIFTS, keys[0], keys[-1])
        places[[0, -1]] = keys[[0, -1], None]
        costs = [[_errors(angles, a[:-1], b[1:]) for b in places.T] for a in places.T]
        keys = places[np.arange(len(keys)), _cheapest(np.array(costs).transpose(2, 0, 1))]
    return keys


def _errors(angles: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each way, the sum of its frames' distances from it."""
    counts = np.maximum(ends - starts, 1)
    firsts, way = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts)
    steps = np.arange(len(way)) - firsts[way]
    slopes = (angles[ends] - angles[starts]) / counts[:, None].astype(angles.dtype)
    misses = angles[starts[way] + steps] - angles[starts[way]] - steps[:, None] * slopes[way]
    errors = np.add.reduceat(np.sqrt(np.einsum("ta,ta->t", misses, misses)), firsts)
    return np.where(ends > starts, errors, np.inf)


def _cheapest(costs: np.ndarray) -> list[int]:
    """Viterbi's path through (K - 1, from, to) costs."""
    total, back = np.zeros(len(_SHIFTS)), []
    for step in costs:
        options = total[:, None] + step
        total = options.min(0)
        back.append(options.argmin(0))
    path = [int(total.argmin())]
    for choices in reversed(back):
        path.append(choices[path[-1]])
    return path[::-1]

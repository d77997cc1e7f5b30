"""TravelNet at work: key poses from motion, and motion from key poses."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.files import PathLike
from stgae_jax.inference.models import open_method
from stgae_jax.inference.options import Options
from stgae_jax.inference.weights import Model
from stgae_jax.methods.travelnet.decoder import POSES
from stgae_jax.methods.travelnet.encoder import REACH, Modes, clusters_of, misfits
from stgae_jax.methods.travelnet.method import TravelNetConfig
from stgae_jax.methods.travelnet.settling import settled
from stgae_jax.motion.gaps import find_lost
from stgae_jax.motion.hand.anatomy import HIGH, LOW, STANDARD, Shape, standard_size
from stgae_jax.motion.hand.fitted import Hand, with_steady_wrist
from stgae_jax.motion.hand.fitting import can_fit, fit, hand_layout

MOST_KEYS = 0.15  # of the frames, at the default bandwidth
_FRAMES_AT_ONCE, _MOVES_AT_ONCE = 400, 16


def key_poses(
    hand: Hand, bandwidth: float | None = None, *, model: PathLike = "travelnet"
) -> np.ndarray:
    """The frames from which `in_between` rebuilds the fingers' motion, with both ends.

    Args:
        hand: what `fit_hand` returned.
        bandwidth: a multiple of the default, which keeps at most 15% of the frames. Half of it
            gives about twice as many keys.
        model: the shipped TravelNet, or a run's folder.
    """
    if not isinstance(hand, Hand):
        raise InputError("key_poses takes what fit_hand returns.")
    angles = _checked_angles("hand.angles", hand.angles, (len(hand), 21))
    widening = 1.0 if bandwidth is None else check_number("bandwidth", bandwidth, 1e-6, 1e6)
    return settled(angles, proposed_keys(open_method(model, TravelNetConfig), angles, widening))


def in_between(
    start: ArrayLike,
    end: ArrayLike,
    frames: int,
    *,
    hand: Hand | None = None,
    model: PathLike = "travelnet",
) -> np.ndarray:
    """(frames, 21) radians from `start` to `end`, with fingers that go round each other.

    Args:
        start, end: (21,) radians, in the order of `hand.angle_names`. They are the first and the
            last row. All other rows are within the limits.
        frames: at least 2.
        hand: whose proportions to use. None: the standard hand's.
        model: the shipped TravelNet, or a run's folder.
    """
    ends = np.stack([_checked_angles(*x, (21,)) for x in (("start", start), ("end", end))])
    if check_number("frames", frames, 2, 1e7) % 1:
        raise InputError(f"frames must be a whole number, not {frames!r}.")
    if not isinstance(hand, Hand | None):
        raise InputError("hand must be what fit_hand returns.")
    opened, keys = open_method(model, TravelNetConfig), np.array([0, int(frames) - 1])
    return rebuilt(opened, ends, keys, STANDARD if hand is None else hand.shape)


def proposed_keys(model: Model, angles: np.ndarray, widening: float) -> np.ndarray:
    """The encoder's own keys: of each cluster, the frame nearest to its mode."""
    modes = _modes(model, angles, 1.0)
    # Lively motion would have too many keys at the learned bandwidth.
    most = max(int(MOST_KEYS * len(angles)), 2)
    steps = min(modes.travel.sum(dtype=float), most - 1.0) / widening
    if widening != 1:
        modes = _modes(model, angles, widening)
    clusters = clusters_of(modes.travel.astype(float), steps)
    order = np.lexsort([misfits(angles, modes), clusters])
    inner = order[np.searchsorted(clusters, np.arange(1, clusters[-1]))]
    return np.unique([0, *inner, len(angles) - 1])


def rebuilt(model: Model, poses: np.ndarray, keys: np.ndarray, shape: Shape) -> np.ndarray:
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
    angles = np.stack([np.interp(places, np.arange(len(montage)), x) for x in montage.T], -1)
    angles = np.clip(angles, LOW, HIGH).astype(poses.dtype)
    angles[keys - keys[0]] = poses
    return angles


def through_key_poses(model: Model, options: Options, joints: np.ndarray) -> np.ndarray:
    """(T, N, 3) -> (T, N, 3): fit the hand, keep its key poses, and rebuild the rest."""
    layout, lost = hand_layout(options.skeleton), find_lost(joints)
    if not can_fit(lost, layout).any():
        return joints.copy()
    hand = fit(joints, layout)
    keys = settled(hand.angles, proposed_keys(model, hand.angles, max(options.strength, 1)))
    hand = replace(hand, angles=rebuilt(model, hand.angles[keys], keys, hand.shape))
    result = with_steady_wrist(hand, options.fps).joints().astype(joints.dtype)
    result = np.where(hand.is_on_hand[:, None], result, joints)
    kept = max(1 - options.strength, 0) * np.where(lost[..., None], 0, joints - result)
    return joints.copy() if not options.strength and not lost.any() else result + kept


@partial(jax.jit, static_argnums=0)
def _decode(config: Any, params: Any, starts: np.ndarray, ends: np.ndarray, shape: Shape) -> Any:
    return config.decode(params, starts, ends, shape)


@partial(jax.jit, static_argnums=0)
def _encode(config: Any, params: Any, angles: np.ndarray, widening: np.float32) -> Modes:
    return config.encode(params, angles, widening)


def _modes(model: Model, angles: np.ndarray, widening: float) -> Modes:
    """In pieces of one length, whose margins make them agree."""
    starts, margin = np.arange(0, len(angles), _FRAMES_AT_ONCE)[:, None], REACH + 1
    pieces = np.clip(starts + np.arange(-margin, _FRAMES_AT_ONCE + margin), 0, len(angles) - 1)
    encode = partial(_encode, model.config, model.variables["params"])
    found = [jax.device_get(encode(np.float32(angles[x]), np.float32(widening))) for x in pieces]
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

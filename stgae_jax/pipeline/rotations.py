"""Cleaning rotations: each carries the ends of its three axes, which go through the pipeline."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby

import numpy as np
import scipy  # which loads each of its parts on first use
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.kinematics.rig import best_rotation
from stgae_jax.kinematics.rotation_forms import as_matrices, in_form_of, nearest_rotations
from stgae_jax.models.options import LONGEST_GAP, SLOWEST_SMOOTHED, Options, checked_options
from stgae_jax.models.weights import Model, open_model
from stgae_jax.motion.clock import checked_clock
from stgae_jax.motion.empirical_wiener import refined
from stgae_jax.motion.missing import as_numbers
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.pipeline.clean import Cleaner, clean_prepared, model_cleaner
from stgae_jax.pipeline.prepare import Clip, clips_by_clock, identify, prepare_axes
from stgae_jax.stream.api import clean_by_frame
from stgae_jax.stream.step import make_live_denoiser
from stgae_jax.system import PathLike

_AXES = Skeleton([-1] * 3)
_PATH = 0.25  # seconds of smoothing
_AGREEMENT = 0.03  # radians: rotations that follow their bones this closely are meant to
_FEWEST_OF_A_HAND = 15  # rotations, as MANO has without its root


def denoise_rotations(
    rotations: ArrayLike,
    fps: float | None = None,
    *,
    lookahead: int | None = None,
    remove_tremor: bool = False,
    strength: float = 1.0,
    time: ArrayLike | None = None,
    max_gap: float | None = LONGEST_GAP,
    model: PathLike = "default",
    mend_swaps: bool = True,
) -> np.ndarray:
    """Clean joint rotations, such as MANO's or SMPL-X's: remove jitter and outliers, fill gaps.

    A quaternion that flips its sign, and a rotation vector that wraps round at π, do no harm.

    Args:
        rotations: (T, J, 3) rotation vectors in radians, (T, J, 4) quaternions in either order,
            or (T, J, 3, 3) matrices. NaN marks a gap, as does a frame of zeros.
        fps: frames per second. If left out, it is taken from `time`.
        lookahead: frames of the future that may be read. None reads the whole recording.
        remove_tremor: also remove a 4-12 Hz shake.
        strength: from 0 to 10, as in `denoise`.
        time: (T,) seconds, where frames are irregular.
        max_gap: gaps of more seconds than this stay NaN, as does a hand before it is first seen
            and after it is last seen. Infinity or None fills them all.
        model: the default model, or a run that takes any skeleton.
        mend_swaps: where the joints are two hands, one after the other, put them back if they
            traded places. It needs the whole recording.

    Returns:
        The same shape and form. Each keeps the sign or the turn that its input had.

    Raises:
        InputError: if these are no rotations, the rate is not known, or an option is out of range.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> pose = np.random.default_rng(0).normal(0, 0.5, (16, 3))  # radians
        >>> noisy = pose + np.random.default_rng(1).normal(0, 0.03, (100, 16, 3))
        >>> clean = sj.denoise_rotations(noisy, fps=30)
        >>> bool(np.abs(clean - pose).mean() < 0.012)
        True
    """
    given, opened = as_numbers(rotations), open_model(model, live=lookahead is not None)
    before = as_matrices(given)
    seconds, fps = checked_clock(time, fps, len(given), live=lookahead is not None)
    options = rotation_options(opened, fps, remove_tremor, strength, max_gap)
    if lookahead is not None:
        live = make_live_denoiser(opened, options, lookahead)
        ends = _axis_ends(before)
        for joint in _changing(before):
            ends[:, joint] = clean_by_frame(live, ends[:, joint], seconds)
        return in_form_of(_rotations_of(ends), given)
    clips = clips_by_clock(slice(0, len(given)), options.fps, seconds)
    hands = two_hands([""] * given.shape[1])
    if mend_swaps:
        given = with_hands_put_back(given, hands, clips)
    return clean_rotations(given, hands, clips, options, opened)[0]


def rotation_options(
    model: Model, fps: float | None, remove_tremor: bool, strength: float, max_gap: float | None
) -> Options:
    """Check the options, and that this model can clean rotations."""
    if not model.config.any_skeleton:
        raise InputError("This model cannot clean rotations. The default model can.")
    return checked_options(model, _AXES, fps, remove_tremor, strength, max_gap)


def two_hands(names: Sequence[str]) -> list[np.ndarray]:
    """Return which rotations are each of two hands, or nothing if they cannot be two.

    Their names may give their sides. Failing that, the hands are the two halves: of all the
    rotations, or of each array, where those have names such as `pose_0`, `pose_1`.
    """
    hands = [np.flatnonzero([side in x.lower() for x in names]) for side in ("left", "right")]
    if not len(hands[0]):
        sizes = [len([*run]) for _, run in groupby(x.rstrip("0123456789") for x in names)]
        if sizes[: len(sizes) // 2] == sizes[len(sizes) // 2 :]:
            sizes = [len(names)]
        is_second = np.concatenate([np.arange(size) >= size / 2 for size in sizes])
        hands = [np.flatnonzero(~is_second), np.flatnonzero(is_second)]
    return hands if len(hands[0]) == len(hands[1]) >= _FEWEST_OF_A_HAND else []


def with_hands_put_back(
    values: np.ndarray, hands: list[np.ndarray], clips: list[Clip]
) -> np.ndarray:
    """Return (T, J, ...) rotations in any form, with each of `hands` in its own slot throughout."""
    if not hands:
        return values
    joints, frames = np.array(hands), np.arange(len(values))[:, None, None]
    ends = _axis_ends(as_matrices(values))[:, joints].reshape(len(values), len(hands), -1, 3)
    result = values.copy()
    result[:, joints] = values[frames, joints[identify(ends, clips, in_space=False)[0]]]
    return result


def clean_rotations(
    values: np.ndarray,
    groups: Sequence[np.ndarray],
    clips: list[Clip],
    options: Options,
    model: Model,
) -> tuple[np.ndarray, np.ndarray]:
    """Clean (T, J, ...) rotations in any form. Returns them in that form, and the (T,) cuts.

    Each of `groups` is a hand, which comes and goes by itself. The other joints are one more.
    """
    rest = np.setdiff1d(range(values.shape[1]), [joint for group in groups for joint in group])
    result = np.full((*values.shape[:2], 3, 3), np.nan)
    cuts = np.zeros(len(values), bool)
    cleaner = partial(_clean_axis_ends, model_cleaner(model))
    for joints in filter(len, (*groups, rest)):
        ends = _axis_ends(as_matrices(values[:, joints]))
        prepared = prepare_axes(ends, clips, options.max_gap)
        cuts |= prepared.cuts
        result[:, joints] = _rotations_of(
            clean_prepared(prepared, options, cleaner).reshape(ends.shape)
        )
    return in_form_of(result, values), cuts


def _axis_ends(matrices: np.ndarray) -> np.ndarray:
    return matrices.mT.copy()


def _rotations_of(ends: np.ndarray) -> np.ndarray:
    return nearest_rotations(ends.mT)


def _changing(matrices: np.ndarray) -> np.ndarray:
    """Return the joints that turn, or have a gap to fill."""
    turns = (np.fmax.reduce(matrices) > np.fmin.reduce(matrices)).any((1, 2))
    lost = np.isnan(matrices[..., 0, 0])
    return np.flatnonzero(turns | (lost.any(0) & ~lost.all(0)))


def _clean_axis_ends(
    cleaner: Cleaner, options: Options, points: np.ndarray, confidence: np.ndarray
) -> np.ndarray:
    """Clean the (T, 3J, 3) ends of one clip's axes, on an even clock."""
    raw = points.reshape(len(points), -1, 3, 3)
    ends = raw.copy()
    # One at a time, since joints differ far more in their pace than a hand's points do.
    for joint in _changing(raw):
        ends[:, joint] = cleaner(options, raw[:, joint], confidence[:, :3])
    if options.strength == 1 and not options.remove_tremor and options.fps >= SLOWEST_SMOOTHED:
        ends = _axis_ends(_sharpened(_rotations_of(raw), _rotations_of(ends), options.fps))
    return ends.reshape(points.shape)


def _sharpened(raw: np.ndarray, clean: np.ndarray, fps: float) -> np.ndarray:
    """Filter (T, J, 3, 3) rotations again, along the few directions in which joints really turn."""
    result, rotation = clean.copy(), scipy.spatial.transform.Rotation
    seen = np.isfinite(raw[..., :1, :1])
    changes = np.abs(np.diff(np.where(seen, raw, clean), 2, axis=0)).max((2, 3)) > 1e-5
    joints = np.isfinite(clean[..., 0, 0]).all(0) & (changes.sum(0) > len(raw) / 2)
    if not joints.any():
        return result
    given, first, seen = raw[:, joints], clean[:, joints], seen[:, joints]
    # Near a smooth path, rotations are nearly vectors.
    path = nearest_rotations(scipy.ndimage.gaussian_filter1d(first, _PATH * fps, 0, mode="nearest"))
    noisy, pilot = (
        rotation.from_matrix(path.mT @ x).as_rotvec() for x in (np.where(seen, given, first), first)
    )
    turns = refined(np.where(seen[..., 0], noisy, np.nan), pilot, fps)
    result[:, joints] = path @ rotation.from_rotvec(turns).as_matrix()
    return result


def along_bones(
    clean: np.ndarray, raw: np.ndarray, clean_bones: np.ndarray, raw_bones: np.ndarray
) -> np.ndarray:
    """One joint's (T, 3, 3) rotations, turned to point its (T, C, 3) bones as they were cleaned.

    Where the tracker's own did not follow the bones, as local rotations do not, they are kept.
    """
    with np.errstate(all="ignore"):
        wanted, before = (
            x / np.linalg.norm(x, axis=-1, keepdims=True) for x in (clean_bones, raw_bones)
        )
    local = before @ raw
    usable = np.isfinite(local).all(-1).mean(0) > 0.1
    local, wanted = local[:, usable], wanted[:, usable]
    local = local[np.isfinite(local).all((1, 2))]
    if not local.size:
        return clean
    usual, result = np.median(local, 0), clean.copy()
    stray = np.median(np.linalg.norm(local - usual, axis=-1), 0)
    # In a still hand anything is steady, so the bones must also be steadier so than in the world.
    world = np.nanmedian(np.linalg.norm(before - np.nanmedian(before, 0), axis=-1), 0)[usable]
    follows = stray < np.minimum(_AGREEMENT, world / 2)
    frames = np.isfinite(wanted[:, follows]).all((1, 2)) & np.isfinite(clean).all((1, 2))
    if follows.any() and frames.any():
        own = np.repeat(usual[follows, None], frames.sum(), 1)
        result[frames] = best_rotation(
            own, wanted[frames][:, follows].swapaxes(0, 1), clean[frames]
        )
    return result

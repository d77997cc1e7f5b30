"""Cleaning rotations: each carries rigid points, which are cleaned and then fitted again."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy  # which loads each of its parts on first use
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.kinematics.rig import best_rotation
from stgae_jax.kinematics.rotation_forms import as_matrices, in_form_of, nearest_rotations
from stgae_jax.models.options import checked_options
from stgae_jax.models.weights import open_model
from stgae_jax.motion.clock import checked_time, rate_of, split_clips
from stgae_jax.motion.empirical_wiener import refined
from stgae_jax.motion.missing import as_numbers
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.pipeline.points import denoise
from stgae_jax.system import PathLike

_AXES = Skeleton([-1] * 3)
_PATH = 0.25  # seconds of smoothing
_AGREEMENT = 0.03  # radians: rotations that follow their bones this closely are meant to


def denoise_rotations(
    rotations: ArrayLike,
    fps: float | None = None,
    *,
    lookahead: int | None = None,
    remove_tremor: bool = False,
    strength: float = 1.0,
    time: ArrayLike | None = None,
    max_gap: float | None = None,
    model: PathLike = "default",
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
        max_gap: gaps of more seconds than this stay NaN. None fills every gap.
        model: the default model, or a run that takes any skeleton.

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
    if not opened.config.any_skeleton:
        raise InputError("This model cannot clean rotations. The default model can.")
    before = as_matrices(given)
    seconds = None if time is None else checked_time(time, len(given))
    rate = fps if seconds is None else rate_of(seconds) or fps
    # Checked here too, since rotations that never change are not cleaned.
    checked_options(opened, _AXES, rate, remove_tremor, strength, max_gap)

    def clean(points: np.ndarray, skeleton: Skeleton) -> np.ndarray:
        return denoise(
            points,
            skeleton,
            fps,
            lookahead=lookahead,
            remove_tremor=remove_tremor,
            strength=strength,
            time=time,
            max_gap=max_gap,
            model=opened,
        )

    after = clean_matrices(before, clean)
    if lookahead is None and rate and strength == 1 and not remove_tremor:
        after = sharpened(before, after, split_clips(len(after), rate, time=seconds), rate)
    return in_form_of(after, given)


def clean_matrices(
    matrices: np.ndarray, clean: Callable[[np.ndarray, Skeleton], np.ndarray]
) -> np.ndarray:
    """(T, J, 3, 3) with NaN. The points are the ends of each rotation's axes."""
    result, frames = matrices.copy(), len(matrices)
    moves = (np.fmax.reduce(matrices) > np.fmin.reduce(matrices)).any((1, 2))
    gappy = np.isnan(matrices[..., 0, 0])
    # One at a time, since joints differ far more in their pace than a hand's points do.
    for joint in np.flatnonzero(moves | (gappy.any(0) & ~gappy.all(0))):
        points = clean(matrices[:, joint].mT, _AXES)
        result[:, joint, None] = nearest_rotations(points.reshape(frames, 1, 3, 3).mT)
    return result


def sharpened(raw: np.ndarray, clean: np.ndarray, clips: Iterable[slice], fps: float) -> np.ndarray:
    """(T, J, 3, 3), filtered again along the few directions in which joints really turn."""
    result, rotation = clean.copy(), scipy.spatial.transform.Rotation
    shown = np.isfinite(clean[..., 0, 0])
    for clip in clips:
        edges = np.flatnonzero(np.diff(shown[clip].any(1), prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2) + clip.start:
            changes = np.abs(np.diff(raw[start:stop], 2, axis=0)).max((2, 3)) > 1e-5
            whole = shown[start:stop].all(0) & (changes.sum(0) > (stop - start) / 2)
            if not whole.any():
                continue
            given, first = raw[start:stop, whole], clean[start:stop, whole]
            # Near a smooth path, rotations are nearly vectors.
            path = scipy.ndimage.gaussian_filter1d(first, _PATH * fps, axis=0, mode="nearest")
            path, seen = nearest_rotations(path), np.isfinite(given[..., :1, :1])
            noisy, pilot = (
                rotation.from_matrix(path.mT @ x).as_rotvec()
                for x in (np.where(seen, given, first), first)
            )
            turns = refined(np.where(seen[..., 0], noisy, np.nan), pilot, fps)
            result[start:stop, whole] = path @ rotation.from_rotvec(turns).as_matrix()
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

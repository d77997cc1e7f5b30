"""Cleaning rotations with a model that knows only points.

A rotation is turned into three points, the ends of its unit axes. Those go through `prepare` and
`clean` as any points do, and the nearest rotation to the result is the clean one. Unlike a
quaternion or a rotation vector, these points neither flip nor wrap round.

`denoise_rotations` is the entry point for an array. `recordings` and `rotation_files` use the other
functions for a file's rotations. J counts the rotations, and a rotation's "form" is a quaternion, a
matrix or a rotation vector.
"""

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
from stgae_jax.models.weights import Model, ModelSource, open_model
from stgae_jax.motion.clock import checked_clock
from stgae_jax.motion.empirical_wiener import refined
from stgae_jax.motion.missing import as_numbers
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.pipeline.clean import Cleaner, clean_prepared, model_cleaner
from stgae_jax.pipeline.prepare import Clip, clips_by_clock, identify, prepare_axes
from stgae_jax.stream.api import clean_by_frame
from stgae_jax.stream.step import make_live_denoiser

_AXES = Skeleton([-1] * 3)  # the ends of one rotation's axes, with no bones between them
_FEWEST_OF_A_HAND = 15  # rotations, as MANO has without its root
_PATH_SECONDS = 0.25  # of smoothing, for the path about which rotations are taken as vectors
_LEAST_CURVATURE = 1e-5  # a matrix whose second difference is smaller is still, or interpolated
_AGREEMENT = 0.03  # radians: rotations that follow their bones this closely are meant to
_LEAST_SEEN = 0.1  # of the frames: a bone that is seen in fewer is not followed


def denoise_rotations(
    rotations: ArrayLike,
    fps: float | None = None,
    *,
    lookahead: int | None = None,
    remove_tremor: bool = False,
    strength: float = 1.0,
    time: ArrayLike | None = None,
    max_gap: float | None = LONGEST_GAP,
    model: ModelSource = "default",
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
    given = as_numbers(rotations)
    is_live = lookahead is not None
    opened = open_model(model, live=is_live)
    matrices = as_matrices(given)
    seconds, fps = checked_clock(time, fps, len(given), live=is_live)
    options = rotation_options(opened, fps, remove_tremor, strength, max_gap)
    if is_live:
        denoiser = make_live_denoiser(opened, options, lookahead)
        ends = _axis_ends(matrices)
        for joint in _joints_to_clean(matrices):
            ends[:, joint] = clean_by_frame(denoiser, ends[:, joint], seconds)
        return in_form_of(_rotations_of(ends), given)

    clips = clips_by_clock(slice(0, len(given)), options.fps, seconds)
    hands = two_hands([""] * given.shape[1])
    if mend_swaps:
        given = with_hands_put_back(given, hands, clips)
    clean, _ = clean_rotations(given, hands, clips, options, opened)
    return clean


def rotation_options(
    model: Model, fps: float | None, remove_tremor: bool, strength: float, max_gap: float | None
) -> Options:
    """Return the checked options with which a model cleans the ends of one rotation's axes.

    Raises:
        InputError: if the model needs its own skeleton, or an option is out of range.
    """
    if not model.config.any_skeleton:
        raise InputError("This model cannot clean rotations. The default model can.")
    return checked_options(model, _AXES, fps, remove_tremor, strength, max_gap)


def two_hands(names: Sequence[str]) -> list[np.ndarray]:
    """Return the indices of each of two hands' rotations, or an empty list if they are not two.

    Their names may give their sides. Failing that, the hands are the two halves: of all the
    rotations, or of each array, where those have names such as `pose_0`, `pose_1`.
    """
    hands = [np.flatnonzero([side in x.lower() for x in names]) for side in ("left", "right")]
    if not len(hands[0]):
        array_names = (name.rstrip("0123456789_") for name in names)
        sizes = [len(list(run)) for _, run in groupby(array_names)]
        # The same sizes twice over are one hand's arrays, and then the other's.
        if sizes[: len(sizes) // 2] == sizes[len(sizes) // 2 :]:
            sizes = [len(names)]
        is_second = np.concatenate([np.arange(size) >= size / 2 for size in sizes])
        hands = [np.flatnonzero(~is_second), np.flatnonzero(is_second)]
    return hands if len(hands[0]) == len(hands[1]) >= _FEWEST_OF_A_HAND else []


def with_hands_put_back(
    values: np.ndarray, hands: list[np.ndarray], clips: list[Clip]
) -> np.ndarray:
    """Return the rotations with each hand in its own slot, where the tracker had traded them.

    Args:
        values: (T, J, ...) rotations in any form. They are not changed.
        hands: the indices of each hand's rotations, from `two_hands`. It may be empty.
        clips: the stretches of frames, each of which is followed by itself.
    """
    if not hands:
        return values
    joints = np.array(hands)
    ends = _axis_ends(as_matrices(values))[:, joints].reshape(len(values), len(hands), -1, 3)
    slots, _ = identify(ends, clips, in_space=False)
    frames = np.arange(len(values))[:, None, None]
    result = values.copy()
    result[:, joints] = values[frames, joints[slots]]
    return result


def clean_rotations(
    values: np.ndarray,
    groups: Sequence[np.ndarray],
    clips: list[Clip],
    options: Options,
    model: Model,
) -> tuple[np.ndarray, np.ndarray]:
    """Prepare and clean a recording's rotations, one group of joints at a time.

    Args:
        values: (T, J, ...) rotations in any form, with NaN for gaps.
        groups: the indices of each hand, which comes and goes by itself. All other joints are one
            more group.
        clips: from `clips_by_clock`.
        options: from `rotation_options`.
        model: a model that takes any skeleton.

    Returns:
        The clean rotations in the form of `values`, and (T,) whether a frame is the first after a
        cut in any group.
    """
    ungrouped = np.setdiff1d(range(values.shape[1]), [joint for group in groups for joint in group])
    result = np.full((*values.shape[:2], 3, 3), np.nan)
    cuts = np.zeros(len(values), bool)
    cleaner = partial(_clean_axis_ends, model_cleaner(model))
    for joints in filter(len, (*groups, ungrouped)):
        ends = _axis_ends(as_matrices(values[:, joints]))
        prepared = prepare_axes(ends, clips, options.max_gap)
        cuts |= prepared.cuts
        clean_ends = clean_prepared(prepared, options, cleaner).reshape(ends.shape)
        result[:, joints] = _rotations_of(clean_ends)
    return in_form_of(result, values), cuts


def _axis_ends(matrices: np.ndarray) -> np.ndarray:
    """Return the ends of the three axes of (..., 3, 3) rotations, one point in each row."""
    return matrices.mT.copy()


def _rotations_of(ends: np.ndarray) -> np.ndarray:
    """Return the rotation matrices whose axes end nearest to these (..., 3, 3) points."""
    return nearest_rotations(ends.mT)


def _joints_to_clean(matrices: np.ndarray) -> np.ndarray:
    """Return the indices of the joints of (T, J, 3, 3) matrices that turn or have a gap to fill."""
    turns = (np.fmax.reduce(matrices) > np.fmin.reduce(matrices)).any((1, 2))
    lost = np.isnan(matrices[..., 0, 0])
    has_gap = lost.any(0) & ~lost.all(0)
    return np.flatnonzero(turns | has_gap)


def _clean_axis_ends(
    cleaner: Cleaner, options: Options, points: np.ndarray, confidence: np.ndarray
) -> np.ndarray:
    """Clean the (T, 3J, 3) ends of one clip's axes, on an even clock.

    `cleaner` takes each joint's three points in turn. At the usual strength, and unless a tremor is
    to be removed or the rate is too low, `_refiltered` then improves on its result.
    """
    raw = points.reshape(len(points), -1, 3, 3)
    ends = raw.copy()
    # One at a time, since joints differ far more in their pace than a hand's points do.
    for joint in _joints_to_clean(raw):
        ends[:, joint] = cleaner(options, raw[:, joint], confidence[:, :3])
    if options.strength == 1 and not options.remove_tremor and options.fps >= SLOWEST_SMOOTHED:
        ends = _axis_ends(_refiltered(_rotations_of(raw), _rotations_of(ends), options.fps))
    return ends.reshape(points.shape)


def _refiltered(raw: np.ndarray, clean: np.ndarray, fps: float) -> np.ndarray:
    """Filter (T, J, 3, 3) rotations again, along the few directions in which joints really turn.

    The filter is an empirical Wiener filter of `raw`, which takes the signal's power from the
    model's `clean` result. A joint keeps that result if it has a gap, or no noise in most frames.
    """
    result = clean.copy()
    seen = np.isfinite(raw[..., :1, :1])
    filled = np.where(seen, raw, clean)
    curves = np.abs(np.diff(filled, 2, axis=0)).max((2, 3)) > _LEAST_CURVATURE
    joints = np.isfinite(clean[..., 0, 0]).all(0) & (curves.sum(0) > len(raw) / 2)
    if not joints.any():
        return result
    filled, clean, seen = filled[:, joints], clean[:, joints], seen[:, joints]

    # Near a smooth path, rotations are nearly vectors.
    blurred = scipy.ndimage.gaussian_filter1d(clean, _PATH_SECONDS * fps, 0, mode="nearest")
    path = nearest_rotations(blurred)
    rotation = scipy.spatial.transform.Rotation
    noisy_turns = rotation.from_matrix(path.mT @ filled).as_rotvec()
    clean_turns = rotation.from_matrix(path.mT @ clean).as_rotvec()
    turns = refined(np.where(seen[..., 0], noisy_turns, np.nan), clean_turns, fps)
    result[:, joints] = path @ rotation.from_rotvec(turns).as_matrix()
    return result


def along_bones(
    clean: np.ndarray, raw: np.ndarray, clean_bones: np.ndarray, raw_bones: np.ndarray
) -> np.ndarray:
    """Turn one joint's clean rotations so that they point along its clean bones.

    Positions and rotations are cleaned apart, and this makes them agree again. It follows only the
    bones that the tracker's own rotations followed. Local rotations follow none, and are kept.

    Args:
        clean: (T, 3, 3) the joint's cleaned rotations.
        raw: (T, 3, 3) the tracker's own.
        clean_bones: (T, B, 3) the joint's B bones, between the cleaned positions.
        raw_bones: (T, B, 3) the same, between the tracker's positions.

    Returns:
        The (T, 3, 3) rotations.
    """
    with np.errstate(all="ignore"):
        clean_directions = clean_bones / np.linalg.norm(clean_bones, axis=-1, keepdims=True)
        raw_directions = raw_bones / np.linalg.norm(raw_bones, axis=-1, keepdims=True)

    # A bone that the rotation follows has a constant direction in the joint's own frame.
    local = raw_directions @ raw
    usable = np.isfinite(local).all(-1).mean(0) > _LEAST_SEEN
    local, clean_directions = local[:, usable], clean_directions[:, usable]
    local = local[np.isfinite(local).all((1, 2))]
    if not local.size:
        return clean
    usual_local = np.median(local, 0)
    local_scatter = np.median(np.linalg.norm(local - usual_local, axis=-1), 0)
    # In a still hand anything is steady, so a bone must also be steadier there than in the world.
    world_offsets = raw_directions - np.nanmedian(raw_directions, 0)
    world_scatter = np.nanmedian(np.linalg.norm(world_offsets, axis=-1), 0)[usable]
    followed = local_scatter < np.minimum(_AGREEMENT, world_scatter / 2)

    result = clean.copy()
    has_bones = np.isfinite(clean_directions[:, followed]).all((1, 2))
    frames = has_bones & np.isfinite(clean).all((1, 2))
    if followed.any() and frames.any():
        in_joint_frame = np.repeat(usual_local[followed, None], frames.sum(), 1)
        in_world = clean_directions[frames][:, followed].swapaxes(0, 1)
        result[frames] = best_rotation(in_joint_frame, in_world, clean[frames])
    return result

"""Running the depth prior on one hand's landmarks: `sj.correct_depth`, and the steps behind it.

`fill_lost_joints` mends frames that lack a few joints. `summarise_clip` finds the hand's side and
proportions from the whole clip. `estimate_depth` then runs the network on every frame, and
`with_depth` writes the result back. `recordings` and `placing` use the same steps.

Landmarks are (T, 21, 3) in pixels. A frame is "whole" if it has all 21 joints, and a "moment" is a
frame with a neighbour on each side. The steps take NumPy's arrays or JAX's, and `xp` is the
library of the one that was given.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError, check_choice, check_number
from stgae_jax.methods.depth.method import DepthConfig
from stgae_jax.methods.depth.network import NEIGHBOUR_SECONDS, Moments, Summary
from stgae_jax.models.programs import host_program
from stgae_jax.models.weights import Model, open_method
from stgae_jax.motion.clock import FPS_RANGE
from stgae_jax.motion.gaps import fill_gaps
from stgae_jax.motion.image_landmarks import WANTED, is_in_pixels, why_not_image_landmarks
from stgae_jax.motion.missing import as_numbers, by_blocks, find_placeholders, find_unusable
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.system import PathLike, usable_cores

LABEL_ODDS = 4.0
"""The log-odds of a label for the side: it is correct about e⁴ times as often as it is wrong."""

SURE_ODDS = 2.0
"""Below these log-odds for either side, a quarter or more of the correction is held back."""

_SUMMARY_MOMENTS = 96  # spread over a clip, from which its summary is made
_MAX_LOST_JOINTS = 6  # a frame that lacks more is left as it is
_HAND = Skeleton.named("mediapipe21")
_CHUNK = 128  # frames that go through the network at once
_MAX_THREADS = 4


class Depth(NamedTuple):
    """The prior's estimate for T frames. Lengths are in pixels, and NaN for a frame it skipped."""

    depth: Any  # (T, 21) behind the wrist
    variance: Any  # (T, 21) of each joint's depth about the hand's middle
    log_size: Any  # (T,) the logarithm of the summed lengths of all 20 bones
    log_size_variance: Any  # (T,)


class Context(NamedTuple):
    """What a whole clip tells about its hand, which the estimate of each frame then uses."""

    summary: Summary  # the network's own, of the hand as a right one
    right: Array  # the log-odds of a right hand, from the label and the shape together
    label: Array  # the same, from the label alone


def correct_depth(
    landmarks: ArrayLike, fps: float, side: str | None = None, *, model: PathLike = "depth"
) -> Any:
    """Give one camera's hand landmarks a truer depth, from what is known of hands.

    It takes the hand's proportions from the whole clip, so give it all frames at once. It does not
    smooth: `denoise` the result. It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        landmarks: (T, 21, 3) MediaPipe's image landmarks in pixels: its x and z times the
            picture's width, and its y times the height. NaN marks a lost joint.
        fps: frames per second.
        side: "left" or "right", as the hand looks in the picture, so a mirror's right hand is
            "left". The hand's shape can overrule it. With None the shape alone decides, and where
            that says little, little is changed.
        model: the folder of a training run, in place of the shipped weights.

    Returns:
        (T, 21, 3) with a new z, as a JAX array if one was given. x, y and the wrist's z stay as
        they are, and so does a frame that lacks more than six joints.

    Raises:
        InputError: if an option is out of range, or the points are not one camera's image
            landmarks in pixels, such as world landmarks, a headset's joints or 2D points. Inside
            a JAX program their values are not known, so only their shape is checked.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> fingers = np.mgrid[260:341:20, 220:129:-30].reshape(2, 20).T  # a flat hand
        >>> picture = np.vstack([[300, 300], fingers])
        >>> landmarks = np.tile(np.c_[picture, (picture[:, 1] - 300) / 5], (30, 1, 1))
        >>> corrected = sj.correct_depth(landmarks, fps=30, side="right")
        >>> corrected.shape, np.array_equal(corrected[..., :2], landmarks[..., :2])
        ((30, 21, 3), True)
    """
    if side is not None:
        check_choice("side", side, ("left", "right"))
    fps = check_number("fps", fps, *FPS_RANGE)
    opened = open_method(model, DepthConfig)
    points = _checked_landmarks(landmarks)
    label = {"left": -LABEL_ODDS, None: 0.0, "right": LABEL_ODDS}[side]
    filled = fill_lost_joints(points)
    context = summarise_clip(opened, filled, fps, label)
    if isinstance(points, jax.Array):  # inside a JAX transformation
        return with_depth(points, estimate_depth(opened, filled, fps, context).depth)
    result = points.copy()
    for frames, estimate in _estimate_in_chunks(opened, filled, fps, context):
        result[frames] = with_depth(points[frames], estimate.depth)
    return jnp.asarray(result) if isinstance(landmarks, jax.Array) else result


def _checked_landmarks(landmarks: ArrayLike) -> Any:
    """Return the landmarks as floats, or refuse them if they are not image landmarks in pixels.

    The result is a NumPy array. Inside a JAX transformation it stays traced, and only its shape is
    checked.
    """
    traced = isinstance(landmarks, jax.core.Tracer)
    points: Any = jnp.asarray(landmarks) * 1.0 if traced else as_numbers(landmarks)
    if points.shape[1:] == (21, 2):
        raise InputError(f"These are 2D points. Depth can be corrected only in {WANTED}.")
    if points.shape[1:] != (21, 3) or not len(points):
        raise InputError(
            f"landmarks must be one hand of MediaPipe's, as (T, 21, 3), not {points.shape}."
        )
    if traced:
        return points
    if reason := why_not_image_landmarks(points, any_origin=True):
        raise InputError(f"{reason}. Depth can be corrected only in {WANTED}.")
    whole = np.flatnonzero(by_blocks(_is_whole, points))
    if len(whole) and not is_in_pixels(points[whole[:_CHUNK]]):
        raise InputError(
            "These are shares of the picture's width and height, so the hand is squeezed. Give "
            "pixels: landmarks * [width, height, width]."
        )
    return points


def fill_lost_joints(landmarks: Any) -> Any:
    """Return the landmarks with the lost joints filled in, in frames that lack at most six.

    Otherwise the network would skip those frames, and the depth of all their other joints would
    jump. Frames that lack more stay as they are.
    """
    xp = landmarks.__array_namespace__()
    lost = _lost_joints(landmarks)
    fillable = lost.any(1) & (lost.sum(1) <= _MAX_LOST_JOINTS)
    fillable = fillable & ~lost.all(0).any()  # a joint that is never seen cannot be filled
    if xp is np and not fillable.any():
        return landmarks
    filled = fill_gaps(landmarks, lost | ~_has_extent(landmarks)[:, None], _HAND)
    return xp.where(fillable[:, None, None], filled, landmarks)


def with_depth(landmarks: Any, depth: Any) -> Any:
    """Return a copy of (T, 21, 3) landmarks whose z is the wrist's z plus a (T, 21) `depth`.

    A joint keeps its z if it is lost, or if its `depth` is NaN.
    """
    xp = landmarks.__array_namespace__()
    lost = _lost_joints(landmarks)
    wrist = xp.where(lost[:, :1], 0, landmarks[:, :1, 2])
    z = xp.where(lost | xp.isnan(depth), landmarks[..., 2], wrist + xp.nan_to_num(depth))
    return xp.concatenate([landmarks[..., :2], z[..., None].astype(landmarks.dtype)], axis=-1)


def _lost_joints(landmarks: Any) -> Any:
    """Mark the (T, 21) joints that are unusable, such as NaN, or are a tracker's placeholder."""
    unusable = by_blocks(find_unusable, landmarks)
    return unusable | find_placeholders(landmarks, unusable, _HAND)


def summarise_clip(model: Model, landmarks: Any, fps: float, label: float) -> Context:
    """Summarise a clip's hand and decide its side, from whole frames spread evenly over the clip.

    Args:
        model: the depth prior.
        landmarks: (T, 21, 3) pixels.
        fps: frames per second.
        label: the log-odds of a right hand before its shape is seen. 0 means unknown.
    """
    xp = landmarks.__array_namespace__()
    # Take evenly spaced ones of the whole frames, in a way whose shapes do not depend on the data.
    whole_so_far = xp.cumsum(by_blocks(_is_whole, landmarks))
    ranks = (xp.arange(_SUMMARY_MOMENTS) + 0.5) / _SUMMARY_MOMENTS * whole_so_far[-1]
    frames = xp.searchsorted(whole_so_far, xp.ceil(ranks).astype(int))
    frames = xp.minimum(frames, len(landmarks) - 1)
    moments = moments_at(landmarks, frames, fps)
    return _summarise_moments(model.config, model.variables["params"], moments, label)


def estimate_depth(model: Model, landmarks: Any, fps: float, context: Context) -> Depth:
    """Estimate the depth and size of a hand in every frame of (T, 21, 3) landmarks.

    `context` comes from `summarise_clip`. The frames go through the network a chunk at a time, so
    that its memory does not grow with T.
    """
    if isinstance(landmarks, np.ndarray):
        chunks = [estimate for _, estimate in _estimate_in_chunks(model, landmarks, fps, context)]
        return Depth(*map(np.concatenate, zip(*chunks, strict=True)))
    count = len(landmarks)
    size = min(_CHUNK, count)

    def estimate_chunk(start: Array) -> Depth:
        moments = moments_at(landmarks, start + np.arange(size), fps)
        return estimate_moments(model.config, model.variables["params"], moments, context)

    stacked = jax.lax.map(jax.checkpoint(estimate_chunk), np.arange(0, count, size))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], stacked)


def _estimate_in_chunks(
    model: Model, landmarks: np.ndarray, fps: float, context: Context
) -> Iterator[tuple[slice, Depth]]:
    """Yield each chunk's slice of the frames and its estimate, computed on several threads.

    All chunks are padded to one size, so that one compiled program serves clips of any length.
    """
    params = _on_device(model.variables["params"])
    run = host_program(estimate_moments, 1)

    def estimate_chunk(start: int) -> tuple[slice, Depth]:
        moments = moments_at(landmarks, start + np.arange(_CHUNK), fps)
        chunk = run(model.config, params, moments, context)
        kept = (np.asarray(x)[: len(landmarks) - start] for x in chunk)
        return slice(start, start + _CHUNK), Depth(*kept)

    yield estimate_chunk(0)  # alone, so that only one thread compiles
    starts = range(_CHUNK, len(landmarks), _CHUNK)
    with ThreadPoolExecutor(min(usable_cores(), _MAX_THREADS)) as pool:
        yield from pool.map(estimate_chunk, starts)


@jax.jit
def _on_device(params: Any) -> Any:
    """Move all weights to the device in one call.

    `jax.device_put` would take a third of a short clip's time.
    """
    return params


def _is_whole(landmarks: Any) -> Any:
    """Mark the frames of (..., 21, 3) landmarks that show a hand with all its joints."""
    return _has_extent(landmarks) & ~find_unusable(landmarks).any(-1)


def _has_extent(landmarks: Any) -> Any:
    """Mark the frames whose joints differ in x. Some trackers give a lost hand one number."""
    return (landmarks[..., 0] != landmarks[..., :1, 0]).any(-1)


def moments_at(landmarks: Any, frames: Any, fps: float) -> Moments:
    """Return the network's input for these frames: each with its two neighbours, about the wrist.

    A frame that lies beyond the clip or is not whole is zeros, and marked as not seen.
    """
    xp = landmarks.__array_namespace__()
    step = max(1, round(NEIGHBOUR_SECONDS * fps))
    frames = frames[:, None] + np.array([-step, 0, step])
    points = landmarks[xp.clip(frames, 0, len(landmarks) - 1)]
    seen = (frames >= 0) & (frames < len(landmarks)) & _is_whole(points)
    points = xp.where(seen[..., None, None], points, 0)
    return Moments((points - points[..., :1, :]).astype(np.float32), seen)


@partial(jax.jit, static_argnums=0)
def _summarise_moments(config: Any, params: Any, moments: Moments, label: float) -> Context:
    """Decide a hand's side from its moments and the label's log-odds, and return its `Context`.

    The network knows only right hands. It is shown the moments and their mirror images, and the
    summary is that of whichever is likelier to be a right hand.
    """

    def score_side(left: Array) -> tuple[Array, Summary]:
        """Return the mean log-odds that the hand has this side, and its summary as such."""
        estimate, summary = config.estimate(params, moments.mirrored(left))
        return jnp.mean(estimate.right * moments.seen[:, 1]), summary

    (as_right, as_left), summaries = jax.vmap(score_side)(jnp.array([False, True]))
    right = (as_right - as_left) / 2 + label
    summary = jax.tree.map(lambda x: jnp.where(right > 0, x[0], x[1]), summaries)
    return Context(summary, right, jnp.asarray(label))


def estimate_moments(config: Any, params: Any, moments: Moments, context: Context) -> Depth:
    """Run the network on moments of a clip, and return each one's corrected depth and its variance.

    A left hand is mirrored first. Where the side is uncertain, the correction shrinks and the
    variance grows. A moment whose own frame is not seen gets NaN.
    """
    left = context.right <= 0
    estimate, _ = config.estimate(params, moments.mirrored(left), context.summary)
    # With the wrong side, the change would be about as large and the wrong way. So the expected
    # change is the network's times P(right) - P(wrong), and in doubt nothing changes.
    odds = estimate.right + jnp.where(left, -1, 1) * context.label
    trust = jnp.maximum(jnp.tanh(odds / 2), 0)[:, None]
    tracked = moments.landmarks[:, 1, :, 2]
    change = estimate.depth - (tracked - tracked.mean(1, keepdims=True))
    depth = tracked + trust * (change - change[:, :1])
    # A Laplace distribution's variance is twice the square of its mean absolute error.
    variance = 2 * estimate.depth_error**2 + (1 - trust**2) * change**2
    result = Depth(depth, variance, estimate.log_size, 2 * estimate.log_size_error**2)
    return jax.tree.map(lambda x: jnp.where(moments.seen[:, 1], x.T, jnp.nan).T, result)

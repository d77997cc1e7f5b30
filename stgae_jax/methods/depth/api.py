"""The depth prior's public call, and the same with all else that the network knows."""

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
"""A tracker's label is right about e⁴ times as often as it is wrong."""

SURE_ODDS = 2.0
"""Below these log-odds for either side, a quarter or more of the correction is held back."""

_SUMMARISED = 96  # moments, spread over the clip
_MOST_LOST = 6  # joints of a frame that is still corrected
_HAND = Skeleton.named("mediapipe21")
_CHUNK = 128  # frames at once
_MOST_THREADS = 4


class Depth(NamedTuple):
    """What the prior knows of T frames. Lengths are in pixels, and NaN where it knows nothing."""

    depth: Any  # (T, 21) behind the wrist
    variance: Any  # (T, 21) of each joint's depth about the hand's middle
    log_size: Any  # (T,) of all 20 bones, end to end
    log_size_variance: Any  # (T,)


class Context(NamedTuple):
    """What a whole clip shows."""

    summary: Summary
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
    fps, opened = check_number("fps", fps, *FPS_RANGE), open_method(model, DepthConfig)
    points = _checked(landmarks)
    label = {"left": -LABEL_ODDS, None: 0.0, "right": LABEL_ODDS}[side]
    whole = bridged(points)
    context = context_of(opened, whole, fps, label)
    if isinstance(points, jax.Array):
        return with_depth(points, estimate_depth(opened, whole, fps, context).depth)
    result = points.copy()
    for frames, estimate in _in_chunks(opened, whole, fps, context):
        result[frames] = with_depth(points[frames], estimate.depth)
    return jnp.asarray(result) if isinstance(landmarks, jax.Array) else result


def _checked(landmarks: ArrayLike) -> Any:
    """Return NumPy's floats, or inside a JAX program its own array, whose values are not known."""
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


def bridged(landmarks: Any) -> Any:
    """Fill in a few lost joints, or the depth of all the others would jump while they are lost."""
    xp = landmarks.__array_namespace__()
    lost = _lost(landmarks)
    few = lost.any(1) & (lost.sum(1) <= _MOST_LOST) & ~lost.all(0).any()
    if xp is np and not few.any():
        return landmarks
    filled = fill_gaps(landmarks, lost | ~_has_extent(landmarks)[:, None], _HAND)
    return xp.where(few[:, None, None], filled, landmarks)


def with_depth(landmarks: Any, depth: Any) -> Any:
    """Return the landmarks with a new (T, 21) depth behind the wrist, where that is not NaN."""
    xp = landmarks.__array_namespace__()
    lost = _lost(landmarks)
    wrist = xp.where(lost[:, :1], 0, landmarks[:, :1, 2])
    z = xp.where(lost | xp.isnan(depth), landmarks[..., 2], wrist + xp.nan_to_num(depth))
    return xp.concatenate([landmarks[..., :2], z[..., None].astype(landmarks.dtype)], axis=-1)


def _lost(landmarks: Any) -> Any:
    unusable = by_blocks(find_unusable, landmarks)
    return unusable | find_placeholders(landmarks, unusable, _HAND)


def context_of(model: Model, landmarks: Any, fps: float, label: float) -> Context:
    """Sum up a clip from frames that are spread over it, and decide its side."""
    xp = landmarks.__array_namespace__()
    counts = xp.cumsum(by_blocks(_is_whole, landmarks))
    ranks = (xp.arange(_SUMMARISED) + 0.5) / _SUMMARISED * counts[-1]
    frames = xp.minimum(xp.searchsorted(counts, xp.ceil(ranks).astype(int)), len(landmarks) - 1)
    moments = moments_at(landmarks, frames, fps)
    return _context(model.config, model.variables["params"], moments, label)


def estimate_depth(model: Model, landmarks: Any, fps: float, context: Context) -> Depth:
    """Run the network on every frame, a chunk at a time, so that its memory does not grow."""
    if isinstance(landmarks, np.ndarray):
        chunks = [estimate for _, estimate in _in_chunks(model, landmarks, fps, context)]
        return Depth(*map(np.concatenate, zip(*chunks, strict=True)))
    count, size = len(landmarks), min(_CHUNK, len(landmarks))

    def of_chunk(start: Array) -> Depth:
        moments = moments_at(landmarks, start + np.arange(size), fps)
        return estimate_moments(model.config, model.variables["params"], moments, context)

    whole = jax.lax.map(jax.checkpoint(of_chunk), np.arange(0, count, size))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], whole)


def _in_chunks(
    model: Model, landmarks: np.ndarray, fps: float, context: Context
) -> Iterator[tuple[slice, Depth]]:
    """Yield frames and their estimates. All chunks have one size, so any length compiles once."""
    params, run = _on_device(model.variables["params"]), host_program(estimate_moments, 1)

    def of_chunk(start: int) -> tuple[slice, Depth]:
        moments = moments_at(landmarks, start + np.arange(_CHUNK), fps)
        chunk = run(model.config, params, moments, context)
        kept = (np.asarray(x)[: len(landmarks) - start] for x in chunk)
        return slice(start, start + _CHUNK), Depth(*kept)

    yield of_chunk(0)  # the first compiles, and not every thread should
    starts = range(_CHUNK, len(landmarks), _CHUNK)
    with ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS)) as pool:
        yield from pool.map(of_chunk, starts)


@jax.jit
def _on_device(params: Any) -> Any:
    """Move the weights at once. `jax.device_put` would take a third of a short clip's time."""
    return params


def _is_whole(landmarks: Any) -> Any:
    return _has_extent(landmarks) & ~find_unusable(landmarks).any(-1)


def _has_extent(landmarks: Any) -> Any:
    """Tell frames from those in which a tracker wrote one number for all of a lost hand."""
    return (landmarks[..., 0] != landmarks[..., :1, 0]).any(-1)


def moments_at(landmarks: Any, frames: Any, fps: float) -> Moments:
    """Gather these frames, each with its neighbours. A frame beyond the clip is not seen."""
    xp = landmarks.__array_namespace__()
    step = max(1, round(NEIGHBOUR_SECONDS * fps))
    frames = frames[:, None] + np.array([-step, 0, step])
    points = landmarks[xp.clip(frames, 0, len(landmarks) - 1)]
    seen = (frames >= 0) & (frames < len(landmarks)) & _is_whole(points)
    points = xp.where(seen[..., None, None], points, 0)
    return Moments((points - points[..., :1, :]).astype(np.float32), seen)


@partial(jax.jit, static_argnums=0)
def _context(config: Any, params: Any, moments: Moments, label: float) -> Context:
    """Show the network the moments and their mirror images, and keep what fits a right hand."""

    def taken_as(left: Array) -> tuple[Array, Summary]:
        estimate, summary = config.estimate(params, moments.mirrored(left))
        return jnp.mean(estimate.right * moments.seen[:, 1]), summary

    (as_right, as_left), summaries = jax.vmap(taken_as)(jnp.array([False, True]))
    right = (as_right - as_left) / 2 + label
    summary = jax.tree.map(lambda x: jnp.where(right > 0, x[0], x[1]), summaries)
    return Context(summary, right, jnp.asarray(label))


def estimate_moments(config: Any, params: Any, moments: Moments, context: Context) -> Depth:
    """Run the network on moments of a clip, and hold its change back where the side is in doubt."""
    left = context.right <= 0
    estimate, _ = config.estimate(params, moments.mirrored(left), context.summary)
    # With the wrong side, the change would be about as large and the wrong way. So the expected
    # change is the network's times P(right) - P(wrong), and in doubt nothing changes.
    odds = estimate.right + jnp.where(left, -1, 1) * context.label
    trust = jnp.maximum(jnp.tanh(odds / 2), 0)[:, None]
    given = moments.landmarks[:, 1, :, 2]
    change = estimate.depth - (given - given.mean(1, keepdims=True))
    depth = given + trust * (change - change[:, :1])
    # A Laplace distribution's variance is twice the square of its mean absolute error.
    variance = 2 * estimate.depth_error**2 + (1 - trust**2) * change**2
    result = Depth(depth, variance, estimate.log_size, 2 * estimate.log_size_error**2)
    return jax.tree.map(lambda x: jnp.where(moments.seen[:, 1], x.T, jnp.nan).T, result)
